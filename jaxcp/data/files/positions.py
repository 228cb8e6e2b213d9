"""How the column that is x is written: as numbers, dates or times of day."""

import datetime
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcp.data.files import calendars, codes, dates, names
from jaxcp.data.files.cells import Cell, CellError, Column, as_text
from jaxcp.data.files.dates import DateFormat
from jaxcp.data.files.numbers import NumberFormat, quantities_in, roughly
from jaxcp.data.files.order import Groups, out_of_order, runs_one_way
from jaxcp.data.files.patterns import Pattern
from jaxcp.data.files.request import Request

#: Each has `read` for one cell of a stream, `read_all` for its column, and `notes` of what it assumed.
PositionFormat: TypeAlias = "NumberFormat | DateFormat | _SplitYears | _Clock"

#: The words of an x whose numbers fall as time goes on.
_COUNTS_BACK = re.compile(
    r".*\b((?i:b\.? ?[cp]\.?(e\.?)?|ago|before|[kmg]y[ar]|v\. ?chr\.?|av\. j.*|до н.*)|a\.? ?C\.?|[kMG]a)"
)


def format_of(
    column: Column, request: Request, groups: Groups, epoch: int, as_numbers: Callable[[], NumberFormat]
) -> PositionFormat:
    """Decide how x is written, from the column or from as much of it as has arrived."""
    if request.date_format == "none" and column.is_numeric:
        return as_numbers()
    if request.date_format is not None and request.date_format != "none":
        if (pattern := Pattern(request.date_format)).has_date:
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
    words = (word for each in quantities_in(column.sample) for word in (each.before, each.after))
    if word := next(filter(_COUNTS_BACK.fullmatch, words), None):
        flaw = f"is among numbers that {word!r} counts back in time: write them as negative, or pass --x none"
        raise column.error(0, flaw)
    spellings = codes.spellings_of(column, request.dates, groups, epoch)
    return DateFormat(column, spellings, groups) if spellings else as_numbers()


def check_numbers(column: Column, x: pd.Index, request: Request, groups: Groups) -> None:
    """Numbers are sorted without a word, unless they may be dates or a part of one that starts again."""
    if request.date_format is None and not runs_one_way(values := roughly(column), groups):
        unit = names.unit_of(column.name)
        is_cyclic = request.x is None and np.nanmax(values) < names.GREATEST.get(unit, -np.inf) + 1
        is_padded = any(re.match(r"0\d", cell) for cell in column.sample if isinstance(cell, str))
        is_day_and_month = unit == "date" and np.nanmax(values) < 3113
        if (is_cyclic and unit != "second") or is_day_and_month or (is_padded and unit):
            remedy = "it may be part of a date: give its --date-format, or --date-format none for a number"
            raise out_of_order(column, values, groups, remedy)
    # Whole numbers of over 16 digits, such as nanoseconds from 1970, may round to one float.
    if abs(x).max() > 2**53 and x.nunique() < len(set(column.cells)):
        flaw = "has more digits than a float holds: pass --date-format %s for Unix time, or subtract a start"
        raise column.error(int(np.argmax(x.duplicated())), flaw)


def _split_year(cell: Cell) -> int | None:
    """The first year of 2005-06, which would pass for a month."""
    found = re.fullmatch(r"(\d{4})[/\u2013-](\d\d|\d{4})", as_text(cell))
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


class _MonthsSoFar(DateFormat):
    """A stream that began with a month which may be a pair of years. Its next x shows which."""

    _is_settled = False

    def read(self, cell: Cell) -> pd.Timestamp:
        if not self._is_settled and cell != self.column.sample[0]:
            if _split_year(cell):
                raise CellError("seems to be a pair of years, but the first was read as a month: write one")
            self._is_settled = True
        return super().read(cell)


class _SplitYears:
    def __init__(self, column: Column) -> None:
        self._column, self.notes = column, {"split": "years such as 2005-06 by the year they start in"}

    def read(self, cell: Cell) -> float:
        if (year := _split_year(cell)) is None:
            raise CellError("is not a pair of years, as the others are: correct it")
        return float(year)

    def read_all(self) -> list[float]:
        return self._column.read_by(self.read)


class _Clock:
    """Times of day, as the time since midnight."""

    def __init__(
        self, column: Column, request: Request, groups: Groups, pattern: Pattern | None = None
    ) -> None:
        self._column, self._request, self._groups, self._pattern = column, request, groups, pattern
        self.notes: dict[str, str] = {}

    def _nanoseconds(self, cell: Cell) -> int:
        if isinstance(cell, datetime.timedelta) and abs(cell.days) < 10**5:
            return pd.Timedelta(cell).value
        if self._pattern and isinstance(cell, str | int | float):
            time = moment.clock % calendars.DAY if (moment := self._pattern.read(cell)) else None
        else:
            time = calendars.clock_time(as_text(cell))
        if time is None:
            raise CellError("is not a time of day: correct it, or give its --date-format")
        return time

    def read(self, cell: Cell) -> pd.Timedelta:
        return pd.Timedelta(self._nanoseconds(cell), "ns")

    def read_all(self) -> np.ndarray:
        column, times = self._column, np.array(self._column.read_by(self._nanoseconds), np.int64)
        for rows in self._groups if times.max() <= calendars.DAY else ():
            if (wraps := np.flatnonzero(abs(np.diff(times[rows])) > calendars.DAY / 2)).size:
                flaw = "seems to pass midnight: add the dates, or pass --x none to count rows"
                raise column.error(rows[wraps[0] + 1], flaw)
        if self._request.x is None and not runs_one_way(times, self._groups):
            remedy = f"may be of another day: add the dates, pass --x {column.name!r} if all are of one day"
            raise out_of_order(column, times, self._groups, remedy)
        return times.astype("timedelta64[ns]")
