"""Dates read by a `strftime` format: the user's own, or that of a code such as 202401."""

import datetime
import re
from decimal import Decimal

from jaxcp.data.files.calendars import SECOND, Moment, moment_of
from jaxcp.data.files.cells import Cell, as_text
from jaxcp.errors import InputError

#: The year of dates that name none. It has a 29 February.
NOMINAL_YEAR = 2000

_EXAMPLE = datetime.datetime(2001, 3, 12, 13, 14, 15)

#: A count from 1970 is in the largest of seconds, ms, µs and ns that puts it before the year 5138.
_MOST_SECONDS = 10**11


class Pattern:
    """A format for `strptime`, which may also have %q for a quarter, or be %s for Unix time.

    Attributes:
        has_year: Whether it reads a year.
        has_date: Whether it reads more than a time of day.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        text = text.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%D", "%m/%d/%y")
        text = re.sub("%[-#](?=[a-zA-Z])", "%", text).replace("%e", "%d").replace("%:z", "%z")
        fields = set(re.findall("%(.)", text))
        self.has_year = bool(fields & set("YyGcxs"))
        self.has_date = self.has_year or bool(fields & set("mbBdjUWVq"))
        self._is_short = "y" in fields
        self._has_quarter = "q" in fields
        self._format = text.replace("%q", "%m").replace("%Y", "%G" if "V" in fields else "%Y")
        # strptime passes over a week that has no weekday, and knows no 29 February without a year.
        self._suffix = ""
        if fields & set("UWV") and not fields & set("aAuw"):
            self._format += "|%w"
            self._suffix += "|0" if "U" in fields else "|1"
        if not self.has_year:
            self._format += "|%G" if "V" in fields else "|%Y"
            self._suffix += f"|{NOMINAL_YEAR}"
        self._digits = 0
        if self.text != "%s":
            self._check(fields)
            if re.fullmatch("(%[YyGmdjHMSV])+", text):
                self._digits = len(_EXAMPLE.strftime(text))

    def _check(self, fields: set[str]) -> None:
        """`strptime` finds fault with the format before it looks at the text."""
        try:
            datetime.datetime.strptime("", self._format)
        except (ValueError, re.error) as error:
            if not fields or "does not match" not in str(error):
                raise InputError(
                    f"--date-format {self.text!r} is not a format for dates, such as '%d.%m.%Y %H:%M'"
                ) from None

    def read(self, cell: Cell) -> Moment | None:
        """A cell's date, if it is in this format."""
        if isinstance(cell, datetime.date):
            return moment_of(cell)
        text = as_text(cell)
        if self.text == "%s":
            return _unix_time(text)
        if text.isdecimal() and len(text) == self._digits - 1 and not self._format.startswith(("%Y", "%G")):
            text = "0" + text  # A spreadsheet drops a leading zero.
        try:
            date = datetime.datetime.strptime(text + self._suffix, self._format)
            if self._has_quarter:
                date = date.replace(month=3 * date.month - 2)
        except (ValueError, OverflowError):
            return None
        return moment_of(date)._replace(is_short=self._is_short)


def _unix_time(text: str) -> Moment | None:
    if not re.fullmatch(r"-?\d{1,19}(\.\d{1,20})?(e\+\d\d)?", text):
        return None
    count = Decimal(text)
    tick = SECOND
    while tick > 1 and abs(count) * tick >= _MOST_SECONDS * SECOND:
        tick //= 1000
    return Moment(int(count * tick), offset=0) if -(10**19) < count * tick < _MOST_SECONDS * SECOND else None
