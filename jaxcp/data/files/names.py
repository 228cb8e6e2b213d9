"""What the name of a column says that it holds."""

import functools
import re

from jaxcp.data.files.cells import plain

_POSITION = re.compile(
    r"(x|t|i|index|time|timestamp|epoch|date|year|month|week|day|hour|step|position|depth)s?( ?[(\[].*)?"
)

#: Columns with these names may only number the rows.
ROW_NUMBERS = ("id", "#", "no", "no.", "row", "index", "unnamed: 0")

#: The words for each unit of time, with those of a few other languages.
_UNITS = {
    "date": "date dates datetime datum fecha yyyymmdd 日期 日付",
    "time": "time timestamp ts dt when period zeit uhrzeit zeitstempel hora heure 时间",
    "year": "year years yr yy yyyy fy jahr année annee año ano anno jaar 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month months mon mo mm yyyymm yearmonth monat mois mes mês mese maand 月",
    "week": "week wk yyyyww yearweek isoweek woche kw semaine semana",
    "day": "day dy dd tag jour día dia giorno dag 日",
    "day of the year": "doy yday dayofyear",
    "hour": "hour hh stunde",
    "minute": "minute mn",
    "second": "second sec ss",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}

#: The value after which each part of a time starts again.
GREATEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "day of the year": 366}
GREATEST |= {"hhmm": 2400, "hour": 24, "minute": 59, "second": 60}

#: Words that may stand beside one of those, as in "fiscal year" or "time (UTC)", and leave it a time.
_QUALIFIERS = re.compile(
    "fiscal|calendar|iso|utc|gmt|local|start|end|ending|of|the|no|number|name|obs|observation"
)


def is_position(name: str) -> bool:
    """Such as "x", "year" or "time (s)"."""
    return bool(_POSITION.fullmatch(plain(name))) or _UNIT_OF.get(plain(name)) == "date"


def starts_like_a_position(name: str) -> bool:
    """Such as "time_s", but also "day_temp"."""
    return is_position(re.split(r"[ _.]", plain(name))[0])


@functools.lru_cache(maxsize=1024)
def unit_of(name: str) -> str:
    """The unit of time that a column is named for; "" if it is named for something else."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", name[:100])[0])
    words = [word for word in re.findall(r"[^\W_]+", plain(spaced)) if not _QUALIFIERS.fullmatch(word)]
    if words in (["day", "year"], ["julian", "day"]):
        return "day of the year"
    units = [_UNIT_OF.get(word, "") for word in words]
    if units and (units[-1] == "date" or (units[0] == "date" and all(units))):
        return "date"
    return units[-1] if units and all(units) else ""


def is_calendar(name: str) -> bool:
    """Such as "order date" or "Jahr", which unlike "period" or "second" can only say when."""
    return unit_of(name) in ("date", "year")
