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
_SUFFIX = re.compile(r"[ap]\.?m\.?|[+-]\d\d:\d\d")

#: How each is written after the year.
_IN_A_DATE = {
    "quarter": "Q{}",
    "week": "-W{:02}",
    "day of the year": "-{:03}",
    "month": "-{:02}",
    "day": "-{:02}",
}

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
    date = re.sub("[ T]00:00(:00)?$", "", texts.get("date", ""))
    if "year" in number:
        date = f"{calendars.full_year(str(number['year'])) if len(texts['year']) <= 2 else number['year']:04}"
        date += "".join(form.format(number[unit]) for unit, form in _IN_A_DATE.items() if unit in number)
    if not number.keys() & {"hour", "hhmm"}:
        return " ".join([date, *(texts[unit] for unit in _WRITTEN[1:] if texts.get(unit))])
    hour, minute = divmod(number["hhmm"], 100) if "hhmm" in number else (number["hour"], number.get("minute"))
    return f"{date} {hour}:{minute or 0:02}:{number.get('second', 0):02}"


def joined(parts: Mapping[str, Column]) -> Column:
    """One column for several. It has the first one's place, and answers to all their names."""
    first = next(iter(parts.values()))
    rows = zip(*(each.cells for each in parts.values()), strict=True)
    cells = [join(dict(zip(parts, row, strict=True))) for row in rows]
    labels = [label for each in parts.values() for label in each.labels]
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
    short = range(100 if "year" in _units_named(column) else 0)
    years = map(_whole, column.sample) if column.kind == "number" else ()
    return are_most(year is not None and (1000 <= year < 3000 or year in short) for year in years)


def _holds(column: Column, unit: str, before: Column) -> bool:
    """Whether a column is a part: by its name, or by its cells and its place after the part before."""
    is_next = column.place == before.place + 1
    named = _units_named(column)
    texts = [as_text(cell).lower() for cell in column.sample]
    if unit == "clock":
        is_placed = is_next or (bool(named & {"time", "hour"}) and _repeats(before))
        return column.kind == "time" and is_placed and not _DURATION.search(column.name)
    if unit in ("suffix", "zone"):
        return is_next and are_most(_SUFFIX.fullmatch(text) or text in calendars.zones() for text in texts)
    if are_most(part and part[0] == unit for part in map(headers.month_or_quarter, texts)):
        # "Jan" and "Q1" say what they are, unless the column's name and place say otherwise.
        return bool(named & {unit, "time"}) or not column.labels or (is_next and len(set(texts)) > 2)
    numbers = [_whole(text) for text in texts]
    if not are_most(number is not None and number <= names.GREATEST[unit] for number in numbers):
        return False
    if not column.labels:
        return is_next and _goes_round(column, unit)
    greatest = max(number or 0 for number in numbers)
    if unit == "hhmm":
        is_shown = greatest >= 100 or all(len(text) == 4 for text in texts)
        return is_shown and bool(named & {"hour", "time"}) and all((each or 0) % 100 < 60 for each in numbers)
    labels = {label.lower() for label in column.labels}
    if is_next and before.kind != "date" and labels & _AFTER_A_PART.get(unit, set()):
        return True
    if "day" in named:
        return unit == ("day of the year" if greatest > names.GREATEST["day"] else "day")
    return unit in named


def _goes_round(column: Column, unit: str) -> bool:
    """With no header, only a column that goes through every month, or every day, shows what it is."""
    least = {"month": 12, "day": 28}.get(unit)
    numbers = set(map(_whole, set(column.cells)))
    return least is not None and {*range(1, least + 1)} <= numbers <= {*range(1, names.GREATEST[unit] + 1)}


def _is_coded_date(column: Column) -> bool:
    """Such as 20240131, under a name that says so."""
    cells = column.sample if names.unit_of(column.name) == "date" else ()
    return are_most(re.fullmatch(r"\d{5,8}", as_text(cell)) for cell in cells)


def _has_a_clock(column: Column) -> bool:
    found = (moment for cell in column.sample for moment in calendars.moments(as_text(cell)).values())
    return any(moment.clock % calendars.DAY for moment in found)


def check_calendar_years(column: Column, parts: Sequence[tuple[Cell, Cell]]) -> None:
    """A year in which January follows December is a fiscal one. `parts` has each date's year and month."""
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
        finer_parts = [*parts.values()][1:]
        if finer_parts and (is_stream or "clock" in parts or any(each.varies for each in finer_parts)):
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
        finer = _FINER.get(next(reversed(parts)), ())
        if not (options := [unit for unit in finer if (unit == "clock") == (column.kind == "time")]):
            return {}
        parts[next((unit for unit in options if _holds(column, unit, before)), options[0])] = column
    return parts
