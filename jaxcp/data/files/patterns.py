"""Dates read by a `strftime` format: the user's own, or that of a code such as 202401."""

import datetime
import re
from decimal import Decimal

from jaxcp.data.files.calendars import SECOND, Moment, moment_of
from jaxcp.data.files.cells import Cell, as_text
from jaxcp.errors import InputError

#: A count from 1970 is in the largest of seconds, ms, µs and ns that puts it before the year 5138.
_MOST_SECONDS = 10**11


class Pattern:
    """A format for `strptime`, which may also have %q for a quarter, or be %s for Unix time."""

    def __init__(self, text: str) -> None:
        self.text = text
        text = text.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%D", "%m/%d/%y")
        text = re.sub("%[-#](?=[a-zA-Z])", "%", text).replace("%e", "%d").replace("%:z", "%z")
        self._fields = fields = set(re.findall("%(.)", text))
        self.has_year = bool(fields & set("YyGcxs"))
        self.has_date = self.has_year or bool(fields & set("mbBdjUWVq"))
        # strptime passes over a week that has no weekday, and knows no 29 February without a year.
        lacks_weekday = bool(fields & set("UWV")) and not fields & set("aAuw")
        whole = text + "|%w" * lacks_weekday + "|%Y" * (not self.has_year)
        self._format = whole.replace("%q", "%m").replace("%Y", "%G" if "V" in fields else "%Y")
        self._suffix = ("|0" if "U" in fields else "|1") * lacks_weekday + "|2000" * (not self.has_year)
        is_padded = re.fullmatch("(?!%[YG])(%[YyGmdjHMSV])+", text)
        self._digits = len(datetime.date(2001, 3, 12).strftime(text)) if is_padded else 0
        try:
            datetime.datetime.strptime("", self._format)  # It finds fault with the format before the text.
        except (ValueError, re.error) as error:
            if text != "%s" and (not fields or "does not match" not in str(error)):
                flaw = f"--date-format {self.text!r} is not a format for dates, such as '%d.%m.%Y %H:%M'"
                raise InputError(flaw) from None

    def read(self, cell: Cell) -> Moment | None:
        """A cell's date, if it is in this format."""
        if isinstance(cell, datetime.date):
            return moment_of(cell)
        text = as_text(cell)
        if self.text == "%s":
            return _unix_time(text)
        if text.isdecimal() and len(text) == self._digits - 1:
            text = "0" + text  # A spreadsheet drops a leading zero.
        try:
            date = datetime.datetime.strptime(text + self._suffix, self._format)
            date = date.replace(month=3 * date.month - 2) if "q" in self._fields else date
        except (ValueError, OverflowError):
            return None
        return moment_of(date)._replace(is_short="y" in self._fields)


def _unix_time(text: str) -> Moment | None:
    if not re.fullmatch(r"-?\d{1,19}(\.\d{1,20})?(e\+\d\d)?", text):
        return None
    counts = (Decimal(text) * tick for tick in (SECOND, 10**6, 10**3, 1))
    count = next((count for count in counts if abs(count) < _MOST_SECONDS * SECOND), None)
    return Moment(int(count), offset=0) if count is not None and count > -(10**19) else None
