"""A time that is written in several columns, such as a year and a month, or a date and a time of day."""

import itertools
import re
from collections.abc import Mapping, Sequence

from jaxcp.data.files import calendars, headers, names
from jaxcp.data.files.cells import Cell, Column, are_most, as_text, is_missing

_WITHIN_A_DAY = ("clock", "hhmm", "hour")

#: The parts that may follow each one, the likeliest first.
_FINER = {
    "year": ("month", "day of the year", "week", "quarter"),
    "month": ("day",),
    "day": _WITHIN_A_DAY,
    "day of the year": _WITHIN_A_DAY,
    "date": _WITHIN_A_DAY,
    "hour": ("minute",),
    "minute": ("second",),
    "clock": ("suffix",),
    "suffix": ("zone",),
}
#: The parts that are joined as they are written, and not as numbers.
_WRITTEN = ("date", "clock", "suffix", "zone")
_SUFFIX = re.compile(rf"[ap]\.?m\.?|[+-]\d\d:\d\d|{'|'.join(calendars.ZONES)}")

_GREATEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "day of the year": 366}
_GREATEST |= {"hhmm": 2400, "hour": 24, "minute": 59, "second": 60}

#: Names that mean a part only straight after another. Elsewhere "HR" is a heart rate, and "min" a minimum.
_AFTER_A_PART = {"day": {"date"}, "hour": {"hr"}, "minute": {"mm", "min"}}

_DURATION = re.compile("duration|elapsed|pace|lap|length|dauer|durée", re.IGNORECASE)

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
    date = re.sub("[ T]00:00(:00)?$", "", date)
    if not number.keys() & {"hour", "hhmm"}:
        return " ".join([date, *(texts[unit] for unit in _WRITTEN[1:] if texts.get(unit))])
    hour, minute = (
        divmod(number["hhmm"], 100) if "hhmm" in number else (number["hour"], number.get("minute", 0))
    )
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
    column = Column(first.place, tuple(labels), "date", cells, first.lines, first.noun)
    if "month" in parts:
        check_calendar_years(column, list(zip(first.cells, parts["month"].cells, strict=True)))
    return column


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
        is_placed = is_next or (bool(named & {"time", "hour"}) and _repeats(before))
        return column.kind == "time" and is_placed and not _DURATION.search(column.name)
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
    greatest = max(number or 0 for number in numbers)
    if unit == "hhmm":
        is_shown = greatest >= 100 or all(len(text) == 4 for text in texts)
        return (
            bool(named & {"hour", "time"})
            and is_shown
            and all((number or 0) % 100 < 60 for number in numbers)
        )
    if (
        is_next
        and before.kind != "date"
        and {label.lower() for label in column.labels} & _AFTER_A_PART.get(unit, set())
    ):
        return True
    if "day" in named:
        return unit == ("day of the year" if greatest > _GREATEST["day"] else "day")
    return unit in named


def _goes_round(column: Column, unit: str) -> bool:
    """With no header, only a column that goes through every month, or every day, shows what it is."""
    least = {"month": 12, "day": 28}.get(unit)
    numbers = set(map(_whole, set(column.cells)))
    return least is not None and {*range(1, least + 1)} <= numbers <= {*range(1, _GREATEST[unit] + 1)}


def _is_coded_date(column: Column) -> bool:
    """Such as 20240131, under a name that says so."""
    is_named = names.unit_of(column.name) == "date"
    return is_named and are_most(re.fullmatch(r"\d{5,8}", as_text(cell)) for cell in column.sample)


def _has_a_clock(column: Column) -> bool:
    found = (moment for cell in column.sample for moment in calendars.moments(as_text(cell)).values())
    return any(moment.clock % calendars.DAY for moment in found)


def check_calendar_years(column: Column, parts: Sequence[tuple[Cell, Cell]]) -> None:
    """A year in which January follows December is a fiscal one, and its months would be put out of order.

    Args:
        column: The joined dates.
        parts: The year and the month of each.
    """
    months = [_number(month, "month") or 0 for _, month in parts]
    if not are_most((later - earlier) % 12 <= 1 for earlier, later in itertools.pairwise(months)):
        return
    for row in range(1, len(parts)):
        if months[row - 1 : row + 1] == [12, 1] and parts[row][0] == parts[row - 1][0]:
            flaw = "follows December of its own year, as in a fiscal one: mend the years, or pass --x none"
            raise column.error(row, flaw)


def find(columns: Sequence[Column], is_stream: bool) -> dict[str, Column]:
    """The columns that make one time between them, by their units; or none."""
    dated = [column for column in columns if column.kind == "date" or _is_coded_date(column)]
    starts = [("date", column) for column in dated[:_MOST_TRIED] if not _has_a_clock(column)]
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
