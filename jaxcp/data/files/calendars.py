"""One date or time of day as people write it.

A general parser such as dateutil's picks one reading of each cell and fills in what is absent. Here a
cell gives every reading that it has, and the column decides between them.
"""

import datetime
import functools
import re
import unicodedata
import zoneinfo
from typing import NamedTuple, TypeAlias

SECOND = 10**9
DAY = 86_400 * SECOND

#: The orders of the day, the month and the year.
ORDERS = ("dmy", "mdy", "ymd")

Fields: TypeAlias = dict[str, str | None]

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LONGEST = 80
_LANGUAGES = ("en", "de", "de_AT", "fr", "es", "it", "pt", "nl")

#: The places whose abbreviations are known. Those that several zones share, such as IST, are left out.
_PLACES = """UTC GMT Europe/London Europe/Lisbon Europe/Berlin Europe/Athens Europe/Moscow Asia/Tokyo
    Asia/Seoul America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage
    Pacific/Honolulu Pacific/Auckland Australia/Sydney"""

_PIECES = {
    "Y": r"(?P<year>\d{4})",
    "y": r"'?(?P<year>\d{4}|\d\d)",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<name>[a-z]{3,10})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?",
    "_": r"(?:[ ,./-]{0,3}| de | of )",
    "sep": r"[/.-] ?",
    "FY": r"(?:fy ?)?",
    "clock": r"(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::<<seconds>>)?(?:<<pm>>)?",
    "digital": r"(?P<hour>\d\d)(?:[.-]?(?P<minute>\d\d)(?:[.-]?<<seconds>>)?)?",
    "seconds": r"(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9})\d*)?",
    "pm": r" ?(?P<half>[ap])\.? ?m\b\.?",
    "zone": r"(?: ?(?P<zone>[a-z]{1,5}))?(?: ?(?P<east>[+-]\d\d?)(?::?(?P<east_minutes>\d\d))?)?<<place>>",
    "place": r"(?: ?\[[a-z_/]+\]| \([a-z ]+\)| (?<=\d )[a-z]{3,4})?",
    "weekday": "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}",
}


def _form(form: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"<<(\w+)>>", lambda piece: _form(_PIECES[piece[1]]).pattern, form))


_WITH_A_CLOCK = [
    _form(r"(?P<date>.+?)(?:(?<=\d)[t_]|(?<=\d{4}):|,? (?:at |- |@ )?)<<clock>><<zone>>(?P<year> \d{4})?"),
    _form(r"(?P<date>.+?),? (?:at )?(?P<hour>\d\d?)<<pm>><<zone>>"),
    _form(r"(?P<date>.{8,10})[t_ ]<<digital>>(?:<<pm>>)?<<zone>>"),
    _form(r"<<clock>>,? (?P<date>.+)"),
]
_CLOCKS = [
    _form(r"(?:(?P<days>\d{1,5}) days?,? )?<<clock>>"),
    _form(r"(?P<hour>\d{3}):(?P<minute>\d\d):(?P<second>\d\d)"),
    _form(r"(?P<hour>\d\d?)<<pm>>"),
]
_WEEKDAY = _form(r"^<<weekday>>\.?,? | \(?<<weekday>>\)?$")

#: Each form with the period that it names. All orders read these alike.
_PLAIN_FORMS = [
    ("day", _form(r"<<Y>>(?:<<sep>>|[ _年년] ?)<<M>>(?:<<sep>>|[ _月월] ?)<<D>>[.日일]?")),
    ("day", _form(r"<<Y>>(?P<month>\d\d)(?P<day>\d\d)")),
    ("day", _form(r"<<Y>>(?:m<<M>>d|<<_>><<N>><<_>>)<<D>>")),
    ("day", _form(r"<<D>><<_>><<N>><<_>><<Y>>")),
    ("day", _form(r"<<N>><<_>><<D>>(?!\d)<<_>><<y>>")),
    ("day", _form(r"<<Y>>(?:-?w(?P<week>\d\d)-?(?P<weekday>\d)|-(?P<ordinal>\d{3}))")),
    # The Dutch "KW" is a quarter, and the German one a week. A column with a fifth is refused as mixed.
    ("quarter", _form(r"<<Y>>(?:kw0|[ -]?[tk])(?P<quarter>[1-4])")),
    ("week", _form(r"<<Y>>[ /-]?(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)")),
    ("week", _form(r"(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)(?!\d)<<_>><<Y>>")),
    ("month", _form(r"<<Y>>(?:(?:[ -]?mm?|[/年년-] ?)<<M>>[月월]?|<<_>><<N>>)")),
    ("month", _form(r"(?:<<M>>[/-](?=\d{4})|<<N>><<_>>)<<y>>")),
    ("quarter", _form(r"<<FY>><<y>>[ /:-]?q0?(?P<quarter>[1-4])")),
    ("quarter", _form(r"(?=q[1-4]|[1-4]q)q?(?P<quarter>[1-4])q?[ /-]?<<FY>><<y>>")),
    ("half year", _form(r"<<FY>><<Y>>[ -]?[hs](?P<half>[12])")),
    ("half year", _form(r"h(?P<half>[12])[ /-]?<<FY>><<y>>")),
    ("year", _form(r"(?:[fc]y ?|(?=\d{4}))<<y>>(?:年|[/-](?P<until>\d{4}|\d\d))?")),
]
_THREE_NUMBERS = _form(r"(\d\d?)<<sep>>(\d\d?)<<sep>>(\d{4}|\d\d?)\.?")
_DAY_FIRST, _YEAR_FIRST = _form(r"<<D>><<_>><<N>><<_>><<y>>"), _form(r"(?P<year>\d\d)<<_>><<N>><<_>><<D>>")
_YEARLESS = _form(r"<<N>><<_>><<D>>"), _form(r"<<D>><<_>><<N>>")


class Moment(NamedTuple):
    """One reading of a cell."""

    clock: int  # Nanoseconds from 1970, on the local clock.
    offset: int | None = None  # That clock's seconds east of Greenwich, if known.
    zone: str = ""  # The name of a time zone whose offset is not known.
    period: str = "day"  # What the cell names the start of, such as a "quarter".
    is_short: bool = False  # Whether the year had only two digits.
    order: str = ""  # Which of the `ORDERS` it took, if the cell leaves that open.

    @property
    def instant(self) -> int:
        """Nanoseconds from 1970 at Greenwich, or on the local clock if that is all that is known."""
        return self.clock - (self.offset or 0) * SECOND


def moment_of(value: datetime.date) -> Moment:
    """That of a date that was never text."""
    clock = (value.toordinal() - _EPOCH) * DAY
    if not isinstance(value, datetime.datetime):
        return Moment(clock)
    clock += ((value.hour * 60 + value.minute) * 60 + value.second) * SECOND
    clock += value.microsecond * 1000 + getattr(value, "nanosecond", 0)
    return Moment(clock, None if (offset := value.utcoffset()) is None else int(offset.total_seconds()))


def _simplified(text: str) -> str:
    """In lower case, with plain spaces and dashes, and no accents."""
    if not (text := text[:_LONGEST]).isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2014\u2212]", "-", unicodedata.normalize("NFC", text)).replace("\u2019", "'")
    return " ".join(text.lower().split())


@functools.cache
def _months() -> dict[str, int]:
    """By each beginning of a name that only one month has. Excel's German March is not Babel's."""
    from babel.dates import get_month_names

    lists = (get_month_names(width, locale=each) for each in _LANGUAGES for width in ("wide", "abbreviated"))
    names = {_simplified(name).rstrip("."): month for each in lists for month, name in each.items()}
    starts = {name[:end]: month for name, month in names.items() for end in range(3, len(name) + 1)}
    return {start: month for start, month in starts.items() if start != "jui"} | {"mrz": 3}


def month_named(text: str) -> int | None:
    """The number of a month, from its name or the start of it."""
    return _months().get(_simplified(text).rstrip(".")) if text[:1].isalpha() else None


@functools.cache
def zones() -> dict[str, int]:
    """Seconds east of Greenwich, by the abbreviations for winter and summer."""
    places = map(zoneinfo.ZoneInfo, _PLACES.split())
    times = [datetime.datetime(2024, month, 1, tzinfo=place) for place in places for month in (1, 7)]
    known = {f"{time:%Z}".lower(): moment_of(time).offset or 0 for time in times}
    return known | {"z": 0, "ut": 0, "mez": known["cet"], "mesz": known["cest"]}


def _nanoseconds(fields: Fields, most_hours: int) -> int | None:
    days, hour, minute, second = (int(fields.get(name) or 0) for name in ("days", "hour", "minute", "second"))
    if minute > 59 or second > 60 or (hour, minute, second) > (most_hours, 0, 0):
        return None
    if half := fields.get("half"):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    fraction = int((fields.get("fraction") or "").ljust(9, "0"))
    return days * DAY + ((hour * 60 + minute) * 60 + second) * SECOND + fraction


def clock_time(text: str) -> int | None:
    """The nanoseconds of a time of day or an elapsed time, if the cell holds one and no more."""
    text = _simplified(text)
    fields = next((found.groupdict() for form in _CLOCKS if (found := form.fullmatch(text))), None)
    # "45:30" may be minutes and seconds, but "45:30:00" is an elapsed time.
    return None if fields is None else _nanoseconds(fields, 1000 if fields.get("second") else 24)


def full_year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else 1969 + (int(digits) - 69) % 100


def _first_day(fields: Fields, period: str, order: str = "") -> Moment | None:
    """The start of the period that some fields name, if there is such a one."""
    year = full_year(digits := fields["year"] or "")
    number = {name: int(text) for name, text in fields.items() if text and text.isdecimal()}
    month = number.get("month", 3 * number.get("quarter", 1) + 6 * number.get("half", 1) - 8)
    month = (month_named(name) or 0) if (name := fields.get("name")) else month
    try:
        if "week" in number:
            day = datetime.date.fromisocalendar(year, number["week"], number.get("weekday", 1))
        else:
            day = datetime.date(year, month, number.get("day", 1))
        dated = day + datetime.timedelta(number.get("ordinal", 1) - 1)
    except (ValueError, OverflowError):
        return None
    if dated.year != day.year or number.get("until", year + 1) not in (year + 1, (year + 1) % 100):
        return None
    return Moment(moment_of(dated).clock, period=period, is_short=len(digits) == 2, order=order)


@functools.lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, Moment]:
    """A date with no time of day, under each order that can read it."""
    text = _WEEKDAY.sub("", text)
    for period, form in _PLAIN_FORMS:
        if (found := form.fullmatch(text)) and (moment := _first_day(found.groupdict(), period)):
            return dict.fromkeys(ORDERS, moment)
    readings: dict[str, Moment | None] = {}
    if found := _THREE_NUMBERS.fullmatch(text):
        for order in ORDERS:
            year, month, day = (found[1 + order.index(letter)] for letter in "ymd")
            if len(year) > 1 and len(day) < 3:
                readings[order] = _first_day({"year": year, "month": month, "day": day}, "day", order)
    elif found := _DAY_FIRST.fullmatch(text):
        readings = dict.fromkeys(("dmy", "mdy"), _first_day(found.groupdict(), "day", "dmy"))
        if found := _YEAR_FIRST.fullmatch(text):
            readings["ymd"] = _first_day(found.groupdict(), "day", "ymd")
    return {order: moment for order, moment in readings.items() if moment}


def _zone(fields: Fields) -> tuple[int | None, str]:
    """The offset, or else the name of a zone that is not known."""
    if east := fields.get("east"):
        minutes = 60 * abs(int(east)) + int(fields.get("east_minutes") or 0)
        return (minutes * (-60 if east[0] == "-" else 60), "") if minutes < 24 * 60 else (None, east)
    name = fields.get("zone") or ""
    return (zones()[name], "") if name and name in zones() else (None, name.upper())


def _with_clock(text: str) -> list[tuple[str, Fields]]:
    """The ways to split a cell into a date and the fields of a time of day."""
    splits = (found.groupdict() for form in _WITH_A_CLOCK if (found := form.fullmatch(text)))
    return [(f"{fields['date']}{fields.get('year') or ''}", fields) for fields in splits]


@functools.lru_cache(maxsize=64)
def moments(text: str) -> dict[str, Moment]:
    """A cell under each order that can read it: none if it is no date."""
    text = _simplified(text) if len(text) <= _LONGEST else ""
    start, dash, end = text.partition(" - ")
    if dash and len(start) == len(end) and (first := moments(start)) and moments(end):
        return first  # An interval is placed at its start.
    if ":" not in text and (days := _days(text)):
        return days
    for date, fields in _with_clock(text):
        days = {order: day for order, day in _days(date).items() if day.period == "day"}
        if days and (within := _nanoseconds(fields, 24)) is not None:
            offset, zone = _zone(fields)
            return {order: Moment(day.clock + within, offset, zone, *day[3:]) for order, day in days.items()}
    return {}


def may_lack_its_year(text: str) -> bool:
    """Such as "3 March", or "Mar 31", which may also be a month of 2031."""
    text = _simplified(text)
    dates = [_WEEKDAY.sub("", date) for date in (text, *(date for date, _ in _with_clock(text)))]
    found = (form.fullmatch(date) for date in dates for form in _YEARLESS)
    return any(each and month_named(each["name"]) and 1 <= int(each["day"]) <= 31 for each in found)


def resembles_a_date(text: str) -> bool:
    """Whether text has the marks of a date or a time, even if it cannot be read as one."""
    if not re.search(r"\d", text := _simplified(text)) or len(text.split()) > 8:
        return False
    marks = r"(?<![\d.])(1[89]|20)\d\d(?!\d)|\d:\d\d|^\d\d?[/.-]\d\d?([/.-]\d\d)?\.?$|^(q|w|wk|week|day) ?\d"
    return bool(re.search(marks, text)) or any(map(month_named, re.findall("[a-z]+", text)))
