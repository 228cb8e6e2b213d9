"""One date or time of day as people write it.

A general parser such as dateutil's picks one reading of each cell and fills in what is absent. Here a
cell gives every reading that it has, and the column decides between them.
"""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

SECOND = 10**9
DAY = 86_400 * SECOND

#: The orders of the day, the month and the year.
ORDERS = ("dmy", "mdy", "ymd")
CENTURY = "years from 1969 to 2068"

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LONGEST = 80

#: In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # It begins both June and July.
}

#: Hours east of Greenwich. Names that several zones share, such as IST, are left out, except the American.
ZONES = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
    **{
        "akdt": -8,
        "akst": -9,
        "hst": -10,
        "jst": 9,
        "kst": 9,
        "aest": 10,
        "aedt": 11,
        "nzst": 12,
        "nzdt": 13,
    },
}

_ZONE = (
    r"(?: ?(?P<zone>[a-z]{1,5}))?"
    r"(?: ?(?P<east>[+-]\d\d?)(?::?(?P<east_minutes>\d\d))?)?"
    r"(?: ?\[[a-z_/]+\]| \([a-z ]+\)| (?<=\d )[a-z]{3,4})?"
)
_HALF_DAY = r" ?(?P<half>[ap])\.? ?m\b\.?"
_SECONDS = r"(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9})\d*)?"
_CLOCK = rf"(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::{_SECONDS})?(?:{_HALF_DAY})?"
_CLOCKS = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<date>.+?)(?:(?<=\d)[t_]|(?<=\d{{4}}):|,? (?:at |- |@ )?){_CLOCK}{_ZONE}(?P<year> \d{{4}})?",
        rf"(?P<date>.+?),? (?:at )?(?P<hour>\d\d?){_HALF_DAY}{_ZONE}",
        rf"(?P<date>.{{8,10}})[t_ ](?P<hour>\d\d)(?:[.-]?(?P<minute>\d\d)(?:[.-]?{_SECONDS})?)?{_ZONE}",
        rf"{_CLOCK},? (?P<date>.+)",
    )
]
_CLOCKS_ALONE = [
    re.compile(pattern)
    for pattern in (
        rf"(?:(?P<days>\d{{1,5}}) days?,? )?{_CLOCK}",
        r"(?P<hour>\d{3}):(?P<minute>\d\d):(?P<second>\d\d)",
        rf"(?P<hour>\d\d?){_HALF_DAY}",
    )
]
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? | \(?(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\)?$"
)

_PIECES = {
    "Y": r"(?P<year>\d{4})",
    "y": r"'?(?P<year>\d{4}|\d\d)",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<name>[a-z]{3,10})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?",
    "_": r"(?:[ ,./-]{0,3}| de | of )",
    "sep": r"[/.-] ?",
    "FY": r"(?:fy ?)?",
}


def _forms(*rows: tuple[str, str]) -> list[tuple[str, re.Pattern[str]]]:
    return [
        (key, re.compile(re.sub(r"<<(\w+)>>", lambda piece: _PIECES[piece[1]], form))) for key, form in rows
    ]


#: Each form with the period that it names. All orders read these alike.
_PLAIN_FORMS = _forms(
    ("day", r"<<Y>>(?:<<sep>>|[ _年년] ?)<<M>>(?:<<sep>>|[ _月월] ?)<<D>>[.日일]?"),
    ("day", r"<<Y>>(?P<month>\d\d)(?P<day>\d\d)"),
    ("day", r"<<Y>>m<<M>>d<<D>>"),
    ("day", r"<<Y>><<_>><<N>><<_>><<D>>"),
    ("day", r"<<D>><<_>><<N>><<_>><<Y>>"),
    ("day", r"<<N>><<_>><<D>>(?!\d)<<_>><<y>>"),
    ("day", r"<<Y>>-?w(?P<week>\d\d)-?(?P<weekday>\d)"),
    ("day", r"<<Y>>-(?P<ordinal>\d{3})"),
    # The Dutch "KW" is a quarter, and the German one a week. A column with a fifth is refused as mixed.
    ("quarter", r"<<Y>>kw0(?P<quarter>[1-4])"),
    ("week", r"<<Y>>[ /-]?(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)"),
    ("week", r"(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)(?!\d)<<_>><<Y>>"),
    ("month", r"<<Y>>(?:[ -]?mm?|[/年년-] ?)<<M>>[月월]?"),
    ("month", r"<<M>>[/-]<<Y>>"),
    ("month", r"<<Y>><<_>><<N>>"),
    ("month", r"<<N>><<_>><<y>>"),
    ("quarter", r"<<FY>><<y>>[ /:-]?q0?(?P<quarter>[1-4])"),
    ("quarter", r"<<Y>>[ -]?[tk](?P<quarter>[1-4])"),
    ("quarter", r"q(?P<quarter>[1-4])[ /-]?<<FY>><<y>>"),
    ("quarter", r"(?P<quarter>[1-4])q[ /-]?<<FY>><<y>>"),
    ("half year", r"<<FY>><<Y>>[ -]?[hs](?P<half>[12])"),
    ("half year", r"h(?P<half>[12])[ /-]?<<FY>><<y>>"),
    ("year", r"(?:[fc]y ?)<<y>>(?:[/-](?P<until>\d{4}|\d\d))?"),
    ("year", r"<<Y>>(?:年|[/-](?P<until>\d{4}|\d\d))?"),
)
_DAY_FIRST_NAMED, _YEAR_FIRST_NAMED, *_YEARLESS = (
    pattern
    for _, pattern in _forms(
        ("day", r"<<D>><<_>><<N>><<_>>'?(?P<year>\d\d)"),
        ("day", r"(?P<year>\d\d)<<_>><<N>><<_>><<D>>"),
        ("day", r"<<N>><<_>><<D>>"),
        ("day", r"<<D>><<_>><<N>>"),
    )
)
_THREE_NUMBERS = re.compile(r"(\d\d?)[/.-] ?(\d\d?)[/.-] ?(\d{4}|\d\d?)\.?")


class Moment(NamedTuple):
    """One reading of a cell.

    Attributes:
        clock: Nanoseconds from 1970, on the local clock.
        offset: That clock's seconds east of Greenwich, if known.
        zone: The name of a time zone whose offset is not known.
        period: What the cell names the start of, such as a "quarter".
        is_short: Whether the year had only two digits.
        order: Which of the `ORDERS` it took, if the cell leaves that open.
    """

    clock: int
    offset: int | None = None
    zone: str = ""
    period: str = "day"
    is_short: bool = False
    order: str = ""

    @property
    def instant(self) -> int:
        """Nanoseconds from 1970 at Greenwich, or on the local clock if that is all that is known."""
        return self.clock - (self.offset or 0) * SECOND


def moment_of(value: datetime.date) -> Moment:
    """That of a date that was never text."""
    clock = (value.toordinal() - _EPOCH) * DAY
    if not isinstance(value, datetime.datetime):
        return Moment(clock)
    offset = value.utcoffset()
    within = since_midnight(value.time()) + getattr(value, "nanosecond", 0)
    return Moment(clock + within, None if offset is None else int(offset.total_seconds()))


def since_midnight(time: datetime.time) -> int:
    return ((time.hour * 60 + time.minute) * 60 + time.second) * SECOND + time.microsecond * 1000


def _simplified(text: str) -> str:
    """In lower case, with plain spaces and dashes, and no accents."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2014\u2212]", "-", unicodedata.normalize("NFC", text)).replace("\u2019", "'")
    return " ".join(text.lower().split())


def month_named(text: str) -> int | None:
    """The number of a month, from its name or the start of it."""
    return _MONTHS.get(_simplified(text).rstrip("."))


def _nanoseconds(parts: dict[str, str | None], most_hours: int) -> int | None:
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if parts.get("half"):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (parts["half"] == "p")
    if minute > 59 or second > 60 or (hour, minute, second) > (most_hours, 0, 0):
        return None
    fraction = int((parts.get("fraction") or "").ljust(9, "0"))
    return int(parts.get("days") or 0) * DAY + ((hour * 60 + minute) * 60 + second) * SECOND + fraction


def clock_time(text: str) -> int | None:
    """The nanoseconds of a time of day or an elapsed time, if the cell holds one and no more."""
    text = _simplified(text[:_LONGEST])
    for pattern in _CLOCKS_ALONE:
        if found := pattern.fullmatch(text):
            # "45:30" may be minutes and seconds, but "45:30:00" is an elapsed time.
            return _nanoseconds(found.groupdict(), 1000 if found.groupdict().get("second") else 24)
    return None


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)


def _first_day(parts: dict[str, str | None], period: str, order: str = "") -> Moment | None:
    """The start of the period that some fields name, if there is such a one."""
    digits = parts["year"] or ""
    year = full_year(digits)
    number = {name: int(text) for name, text in parts.items() if text and text.isdecimal()}
    month = number.get("month", 3 * number.get("quarter", 1) + 6 * number.get("half", 1) - 8)
    if "until" in number and number["until"] not in (year + 1, (year + 1) % 100):
        return None
    try:
        if "week" in number:
            day = datetime.date.fromisocalendar(year, number["week"], number.get("weekday", 1))
        elif "ordinal" in number:
            day = datetime.date.fromordinal(datetime.date(year, 1, 1).toordinal() + number["ordinal"] - 1)
            if day.year != year:
                return None
        else:
            month = _MONTHS.get(name, 0) if (name := parts.get("name")) else month
            day = datetime.date(year, month, number.get("day", 1))
    except ValueError:
        return None
    return Moment((day.toordinal() - _EPOCH) * DAY, period=period, is_short=len(digits) == 2, order=order)


@functools.lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, Moment]:
    """A date with no time of day, under each order that can read it."""
    text = _WEEKDAY.sub("", text)
    fields: dict[str, dict[str, str | None]] = {}
    if found := _THREE_NUMBERS.fullmatch(text):
        for order in ORDERS:
            year, month, day = (found[1 + order.index(letter)] for letter in "ymd")
            if len(year) > 1 and len(day) < 3:
                fields[order] = {"year": year, "month": month, "day": day}
    elif found := _DAY_FIRST_NAMED.fullmatch(text):
        fields = dict.fromkeys(("dmy", "mdy"), found.groupdict())
        if found := _YEAR_FIRST_NAMED.fullmatch(text):
            fields["ymd"] = found.groupdict()
    else:
        for period, pattern in _PLAIN_FORMS:
            if (found := pattern.fullmatch(text)) and (moment := _first_day(found.groupdict(), period)):
                return dict.fromkeys(ORDERS, moment)
    moments = {
        order: _first_day(parts, "day", "dmy" if "name" in parts and order == "mdy" else order)
        for order, parts in fields.items()
    }
    return {order: moment for order, moment in moments.items() if moment}


def _zone(parts: dict[str, str | None]) -> tuple[int | None, str]:
    """The offset, or else the name of a zone that is not known."""
    name = parts.get("zone") or ""
    if east := parts.get("east"):
        minutes = 60 * abs(int(east)) + int(parts.get("east_minutes") or 0)
        if minutes < 24 * 60:
            return minutes * (-60 if east[0] == "-" else 60), ""
        return None, east
    return (3600 * ZONES[name], "") if name in ZONES else (None, name.upper())


def _with_clock(text: str) -> list[tuple[str, dict[str, str | None]]]:
    """The ways to split a cell into a date and the fields of a time of day."""
    splits = (found.groupdict() for pattern in _CLOCKS if (found := pattern.fullmatch(text)))
    return [(f"{parts['date']}{parts.get('year') or ''}", parts) for parts in splits]


@functools.lru_cache(maxsize=64)
def moments(text: str) -> dict[str, Moment]:
    """A cell under each order that can read it: none if it is no date."""
    if len(text) > _LONGEST:
        return {}
    text = _simplified(text)
    start, dash, end = text.partition(" - ")
    if dash and len(start) == len(end) and (first := moments(start)) and moments(end):
        return first  # An interval is placed at its start.
    if ":" not in text and (days := _days(text)):
        return days
    for date, parts in _with_clock(text):
        within = _nanoseconds(parts, 24)
        days = {order: day for order, day in _days(date).items() if day.period == "day"}
        if days and within is not None:
            offset, zone = _zone(parts)
            return {
                order: Moment(day.clock + within, offset, zone, "day", day.is_short, day.order)
                for order, day in days.items()
            }
    return {}


def may_lack_its_year(text: str) -> bool:
    """Such as "3 March", or "Mar 31", which may also be a month of 2031."""
    text = _simplified(text[:_LONGEST])
    dates = [_WEEKDAY.sub("", date) for date in (text, *(date for date, _ in _with_clock(text)))]
    found = (pattern.fullmatch(date) for date in dates for pattern in _YEARLESS)
    return any(each and each["name"] in _MONTHS and 1 <= int(each["day"]) <= 31 for each in found)


def resembles_a_date(text: str) -> bool:
    """Whether text has the marks of a date or a time, even if it cannot be read as one."""
    text = _simplified(text[:_LONGEST])
    if not re.search(r"\d", text) or len(text.split()) > 8:
        return False
    marks = r"(?<![\d.])(1[89]|20)\d\d(?!\d)|\d:\d\d|^\d\d?[/.-]\d\d?([/.-]\d\d)?\.?$|^(q|w|wk|week|day) ?\d"
    return bool(re.search(marks, text)) or any(word in _MONTHS for word in re.findall("[a-z]+", text))
