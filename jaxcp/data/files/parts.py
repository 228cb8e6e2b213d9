"""A time that is written in several columns, such as a year and a month, or a date and a time of day."""

import itertools
import re
from collections.abc import Mapping, Sequence

from jaxcp.data.files import calendars, headers, names
from jaxcp.data.files.cells import Cell, Column, are_most, as_text, is_missing

#: The parts that may follow each one, the likeliest first.
_FINER = {
    "year": ("month", "day of the year", "week", "quarter"),
    "month": ("day",),
    "day": ("clock", "hour"),
    "day of the year": ("clock", "hour"),
    "date": ("clock", "hour"),
    "hour": ("minute",),
    "minute": ("second",),
    "clock": ("suffix",),
    "suffix": ("zone",),
}
#: The parts that are joined as they are written, and not as numbers.
_WRITTEN = ("date", "clock", "suffix", "zone")
_SUFFIX = re.compile(rf"[ap]\.?m\.?|[+-]\d\d:\d\d|{'|'.join(calendars.ZONES)}")

#: An hour may be written 2330.
_GREATEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "day of the year": 366}
_GREATEST |= {"hour": 2400, "minute": 59, "second": 60}

#: The columns that are tried as the coarsest part. A wide table may have thousands.
_MOST_TRIED = 10


def _whole(cell: Cell) -> int | None:
    found = re.fullmatch(r"(?:[A-Za-z]{1,4} ?)?(\d{1,4})(?:\.0*)?", as_text(cell))
    return int(found[1]) if found else None


def _number(cell: Cell, unit: str) -> int | None:
    return (unit == "month" and calendars.month_named(as_text(cell))) or _whole(cell)


def join(parts: Mapping[str, Cell]) -> Cell:
    """One cell for the parts, by their units. If one is flawed, it is text that shows them all."""
    texts = {unit: as_text(cell) for unit, cell in parts.items()}
    if any(is_missing(cell) for unit, cell in parts.items() if unit not in ("suffix", "zone")):
        return ""
    found = {unit: _number(cell, unit) for unit, cell in parts.items() if unit not in _WRITTEN}
    number = {unit: value for unit, value in found.items() if value is not None}
    if len(number) < len(found):
        return " | ".join(texts.values())
    date = texts.get("date") or _date(number, len(texts["year"]) <= 2)
    if "hour" not in number:
        return " ".join([date, *(texts[unit] for unit in _WRITTEN[1:] if texts.get(unit))])
    hour, minute = number["hour"], number.get("minute", 0)
    if hour > 24 or re.fullmatch(r"\d{4}", texts["hour"]):
        hour, minute = divmod(hour, 100)
    return f"{date} {hour}:{minute:02}:{number.get('second', 0):02}"


def _date(number: Mapping[str, int], is_short: bool) -> str:
    year = f"{calendars.full_year(str(number['year'])) if is_short else number['year']:04}"
    if "quarter" in number:
        return f"{year}Q{number['quarter']}"
    if "week" in number:
        return f"{year}-W{number['week']:02}"
    if "day of the year" in number:
        return f"{year}-{number['day of the year']:03}"
    return f"{year}-{number['month']:02}" + (f"-{number['day']:02}" if "day" in number else "")


def joined(parts: Mapping[str, Column]) -> Column:
    """One column for several. It has the first one's place, and answers to all their names."""
    first, *others = parts.values()
    cells = [
        join(dict(zip(parts, row, strict=True)))
        for row in zip(*(each.cells for each in parts.values()), strict=True)
    ]
    labels = [label for each in (first, *others) for label in each.labels]
    if "date" not in parts and labels:
        labels.insert(0, ", ".join(each.name for each in parts.values()))
    return Column(first.place, tuple(labels), "date", cells, first.lines, first.noun)


def _units_named(column: Column) -> set[str]:
    return set(map(names.unit_of, column.labels))


def are_years(column: Column) -> bool:
    """Whether a column holds years of four digits, or of two under a name that says so."""
    if column.kind != "number":
        return False
    may_be_short = "year" in _units_named(column)
    years = map(_whole, column.sample)
    return are_most(
        year is not None and (1000 <= year < 3000 or (may_be_short and year < 100)) for year in years
    )


def _holds(column: Column, unit: str, before: Column) -> bool:
    """Whether a column is a part: by its name, or by its cells and its place after the part before."""
    is_next = column.place == before.place + 1
    named = _units_named(column)
    texts = [as_text(cell).lower() for cell in column.sample]
    if unit == "clock":
        return column.kind == "time" and (is_next or bool(named & {"time", "hour"}))
    if unit in ("suffix", "zone"):
        return is_next and are_most(map(_SUFFIX.fullmatch, texts))
    if are_most(part and part[0] == unit for part in map(headers.month_or_quarter, texts)):
        # "Jan" and "Q1" say what they are, unless the column's name and place say otherwise.
        return bool(named & {unit, "time"}) or not column.labels or (is_next and len(set(texts)) > 2)
    numbers = [_whole(text) for text in texts]
    if not are_most(number is not None and number <= _GREATEST[unit] for number in numbers):
        return False
    if not column.labels:
        return is_next and _goes_round(column, unit)
    if unit == "minute" and is_next and {"mm", "min"} & {label.lower() for label in column.labels}:
        return True  # Elsewhere these are a month and a minimum.
    is_beyond_a_month = any(number and number > _GREATEST["day"] for number in numbers)
    return (unit in named and not (unit == "day" and is_beyond_a_month)) or (
        unit == "day of the year" and "day" in named and is_beyond_a_month
    )


def _goes_round(column: Column, unit: str) -> bool:
    """With no header, only a column that goes through every month, or every day, shows what it is."""
    least = {"month": 12, "day": 28}.get(unit)
    numbers = set(map(_whole, set(column.cells)))
    return least is not None and {*range(1, least + 1)} <= numbers <= {*range(1, _GREATEST[unit] + 1)}


def find(columns: Sequence[Column], is_stream: bool) -> dict[str, Column]:
    """The columns that make one time between them, by their units; or none."""
    dated = [column for column in columns if column.kind == "date" or names.unit_of(column.name) == "date"]
    starts = [("date", column) for column in dated[:_MOST_TRIED]]
    if not any(column.varies for column in dated):
        years = [column for column in columns if "year" in _units_named(column) or not column.labels]
        starts += [("year", column) for column in years[:_MOST_TRIED] if are_years(column)]
    for unit, column in starts:
        parts = {unit: column}
        while finer := _next_part(columns, parts, is_stream):
            parts |= finer
        # A year and a month that never changes are a yearly series.
        if len(parts) > 1 and (
            is_stream or "clock" in parts or any(each.varies for each in [*parts.values()][1:])
        ):
            return parts
    return {}


def _next_part(columns: Sequence[Column], parts: dict[str, Column], is_stream: bool) -> dict[str, Column]:
    last, before = next(reversed(parts.items()))
    others = [column for column in columns if column not in parts.values()]
    for unit in _FINER.get(last, ()):
        column = next((column for column in others if _holds(column, unit, before)), None)
        # Where the coarser parts already tell the rows apart, a month or a day only describes them.
        if column and (is_stream or unit in _WRITTEN or len(parts) > 1 or _repeats(before)):
            return {unit: column}
    return {}


def _repeats(column: Column) -> bool:
    return len(set(column.cells)) < len(column.cells)


def named_by_user(columns: Sequence[Column]) -> dict[str, Column]:
    """Columns that the user listed, from the coarsest. One whose name says no unit takes the likeliest."""
    parts = {"year" if are_years(columns[0]) else "date": columns[0]}
    for before, column in itertools.pairwise(columns):
        options = [
            unit
            for unit in _FINER.get(next(reversed(parts)), ())
            if (unit == "clock") == (column.kind == "time")
        ]
        if not options:
            return {}
        parts[next((unit for unit in options if _holds(column, unit, before)), options[0])] = column
    return parts
