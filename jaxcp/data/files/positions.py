"""How the column that is x is written: as numbers, dates or times of day."""

import datetime
import re
from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd

from jaxcp.data.axis import Label
from jaxcp.data.files import calendars, codes, dates, names
from jaxcp.data.files.cells import Cell, CellError, Column, as_text
from jaxcp.data.files.dates import DateFormat, Groups
from jaxcp.data.files.numbers import NumberFormat, roughly
from jaxcp.data.files.patterns import Pattern
from jaxcp.data.files.request import Request

#: The value after which each unit of time starts again.
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 31, "day of the year": 366, "hour": 24, "minute": 59}

_SPLIT_YEAR = re.compile(r"(\d{4})[/\u2013-](\d\d|\d{4})")


class PositionFormat(Protocol):
    """Reads x, and notes what it took for granted."""

    notes: dict[str, str]

    def read(self, cell: Cell) -> Label:
        """One cell of a stream. Raises `CellError`."""

    def read_all(self) -> np.ndarray | pd.Index:
        """The column's own cells."""


def format_of(
    column: Column, request: Request, groups: Groups, epoch: int, as_numbers: Callable[[], NumberFormat]
) -> PositionFormat:
    """Decide how x is written, from the column or from as much of it as has arrived."""
    if column.is_typed and not column.is_numeric:
        return _Stored(column)
    if request.date_format == "none" and column.is_numeric:
        return as_numbers()
    if request.date_format is not None and request.date_format != "none":
        pattern = Pattern(request.date_format)
        if pattern.has_date:
            return DateFormat(column, [dates.by_pattern(pattern)], groups)
        return _Clock(column, request, groups, pattern)
    if column.kind == "time":
        return _Clock(column, request, groups)
    may_be_split = bool(column.sample) and all(map(_split_year, column.sample))
    if may_be_split and column.varies:
        return _SplitYears(column)
    if not column.is_numeric:
        chosen = _MonthsSoFar if may_be_split else DateFormat
        return chosen(column, dates.written_spellings(column, request.dates, groups), groups)
    if spellings := codes.spellings_of(column, request.dates, groups, epoch):
        return DateFormat(column, spellings, groups)
    return as_numbers()


def check_order(column: Column, request: Request, groups: Groups) -> None:
    """Numbers are sorted without a word, unless they may be dates or a part of one that starts again."""
    if request.date_format is not None or dates.runs_one_way(values := roughly(column), groups):
        return
    unit = names.unit_of(column.name)
    is_cyclic = request.x is None and np.nanmax(values) < _CYCLES.get(unit, -np.inf) + 1
    is_padded = any(re.match(r"0\d", cell) for cell in column.sample if isinstance(cell, str))
    is_day_and_month = unit == "date" and np.nanmax(values) < 3113
    if is_cyclic or is_day_and_month or (is_padded and unit):
        remedy = "it may be part of a date: give its --date-format, or --date-format none if it is a number"
        raise dates.out_of_order(column, values, groups, remedy)


def check_distinct(column: Column, x: pd.Index) -> None:
    """Whole numbers of over 16 digits, such as nanoseconds from 1970, may round to one float."""
    if abs(x).max() > 2**53 and x.nunique() < len(set(column.cells)):
        flaw = "has more digits than a float holds: pass --date-format %s for Unix time, or subtract a start"
        raise column.error(int(np.argmax(x.duplicated())), flaw)


class _Stored:
    """Dates or durations that came with their type, and their time zone."""

    def __init__(self, column: Column) -> None:
        self.notes: dict[str, str] = {}
        self._column = column

    def read(self, cell: Cell) -> Label:
        return pd.Index([cell])[0]

    def read_all(self) -> pd.Index:
        return pd.Index(self._column.values)


def _split_year(cell: Cell) -> int | None:
    """The first year of 2005-06, which would pass for a month."""
    found = _SPLIT_YEAR.fullmatch(as_text(cell))
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


class _MonthsSoFar(DateFormat):
    """A stream that began with a month which may be a pair of years. Its next x shows which."""

    _is_settled = False

    def read(self, cell: Cell) -> pd.Timestamp:
        if not self._is_settled and cell != self.column.sample[0]:
            if _split_year(cell):
                raise CellError(
                    "seems to be a pair of years, and the first was taken as a month: write one year"
                )
            self._is_settled = True
        return super().read(cell)


class _SplitYears:
    def __init__(self, column: Column) -> None:
        self.notes = {"split": "years such as 2005-06 by the year they start in"}
        self._column = column

    def read(self, cell: Cell) -> float:
        if (year := _split_year(cell)) is None:
            raise CellError("is not a pair of years, as the others are: correct it")
        return float(year)

    def read_all(self) -> np.ndarray:
        return np.array(self._column.read_by(self.read))


class _Clock:
    """Times of day, as the time since midnight."""

    def __init__(
        self, column: Column, request: Request, groups: Groups, pattern: Pattern | None = None
    ) -> None:
        self.notes: dict[str, str] = {}
        self._column = column
        self._groups = groups
        self._pattern = pattern
        self._was_named = request.x is not None

    def _nanoseconds(self, cell: Cell) -> int:
        if isinstance(cell, datetime.time):
            return calendars.since_midnight(cell)
        if isinstance(cell, datetime.timedelta) and abs(cell.days) < 10**5:
            return cell // datetime.timedelta(microseconds=1) * 1000
        if self._pattern and (moment := self._pattern.read(cell)):
            return moment.clock % calendars.DAY
        if self._pattern or (time := calendars.clock_time(as_text(cell))) is None:
            raise CellError(
                "is not a time of day: correct it, or say how times are written with --date-format"
            )
        return time

    def read(self, cell: Cell) -> pd.Timedelta:
        return pd.Timedelta(self._nanoseconds(cell), "ns")

    def read_all(self) -> pd.TimedeltaIndex:
        times = np.array(self._column.read_by(self._nanoseconds), np.int64)
        for rows in self._groups:
            steps = np.diff(times[rows])
            wraps = np.flatnonzero(abs(steps) > calendars.DAY / 2)
            if wraps.size and times.max() <= calendars.DAY:
                flaw = "seems to pass midnight: add the dates, or pass --x none to count rows"
                raise self._column.error(rows[wraps[0] + 1], flaw)
        if not (self._was_named or dates.runs_one_way(times.astype(float), self._groups)):
            remedy = (
                f"may be of another day: add the dates, pass --x {self._column.name!r} if all are of one day"
            )
            raise dates.out_of_order(self._column, times.astype(float), self._groups, remedy)
        return pd.TimedeltaIndex(times.astype("timedelta64[ns]"))
