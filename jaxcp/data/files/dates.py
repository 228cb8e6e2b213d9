"""A column of dates: the ways to read it that fit every cell so far, and the choice among them."""

import collections
import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data.files import calendars
from jaxcp.data.files.calendars import DAY, ORDERS, Moment
from jaxcp.data.files.cells import Cell, CellError, Column, as_text
from jaxcp.data.files.order import Groups, out_of_order, runs_one_way, steps_within
from jaxcp.data.files.patterns import Pattern

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CENTURY = "years from 1969 to 2068"
_OR_COUNT = "or pass --x none to count rows"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_CLOCKED = re.compile(
    r"([\d/.-]{8,10})[T ]((?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?)(Z?|[+-]\d\d:\d\d)"
)


class Spelling(NamedTuple):
    """One way to read a column as dates."""

    read: Callable[[Cell], Moment | None]
    flag: str  # What chooses it.
    words: str = ""  # What the account says of it.

    def instants(self, cells: Sequence[Cell]) -> np.ndarray:
        """Each cell's date as a float, or NaN."""
        return np.array([moment.instant if (moment := self.read(cell)) else np.nan for cell in cells], float)


def _in_order_of(order: str, cell: Cell) -> Moment | None:
    if isinstance(cell, datetime.date):
        return calendars.moment_of(cell)
    return calendars.moments(as_text(cell)).get(order)


WRITTEN = {order: Spelling(functools.partial(_in_order_of, order), f"--dates {order}") for order in ORDERS}


def by_pattern(pattern: Pattern) -> Spelling:
    words = "" if pattern.has_year else "dates with no year as in 2000"
    return Spelling(pattern.read, f"--date-format {pattern.text!r}", words)


def either(spellings: Iterable[Spelling]) -> str:
    *others, last = dict.fromkeys(each.flag for each in spellings)
    return f"{', '.join(others)} or {last}" if others else last


def written_spellings(column: Column, order: str | None, groups: Groups) -> list[Spelling]:
    """The orders of day, month and year that a column of written dates leaves open."""
    _check_years(column, groups)
    spellings = [WRITTEN[order]] if order else _reading_most([*WRITTEN.values()], column.sample)
    if len({tuple(map(each.read, column.sample)) for each in spellings}) == 1:
        return spellings
    spellings = _reading_most(spellings, column.cells)
    if (year_first := WRITTEN["ymd"]) in spellings and len(spellings) > 1:
        in_order = [each for each in spellings if runs_one_way(each.instants(column.cells), groups)]
        if in_order == [year_first]:
            return in_order
        if _is_year_last_by_custom(column.sample) or (in_order and year_first not in in_order):
            spellings.remove(year_first)
    return spellings


def _reading_most(spellings: list[Spelling], cells: Sequence[Cell]) -> list[Spelling]:
    counts = collections.Counter(each for cell in cells for each in spellings if each.read(cell))
    return [each for each in spellings if counts[each] == max(counts.values(), default=0)]


def _is_year_last_by_custom(sample: Sequence[Cell]) -> bool:
    """As in 13-Jan-24. So too in 13/01/24 and 14/01/24, since no yearly series is dated 24 January."""
    if any(re.match(r"\d\d[ ./-]*[^\W\d]", as_text(cell)) for cell in sample):
        return True
    clocks = [moment.clock for cell in sample if (moment := WRITTEN["ymd"].read(cell))]
    days = _index(clocks, None).normalize().unique()
    is_yearly = len(days) > 1 and len({(day.month, day.day) for day in days}) == 1
    return is_yearly and days[0].day not in (1, 15) and not days[0].is_month_end


def _check_years(column: Column, groups: Groups) -> None:
    """In a list of months "Mar 31" is one of 2031, but otherwise it is a day with no year."""
    if not (column.sample and all(calendars.may_lack_its_year(as_text(cell)) for cell in column.sample)):
        return
    instants = WRITTEN["dmy"].instants(column.cells)
    steps = np.concatenate(steps_within(instants, groups))
    if np.isfinite(instants).all() and runs_one_way(instants, groups) and (abs(steps) < 360 * DAY).all():
        return
    form = re.sub(r"[^\W\d]{3,}", lambda name: "%b" if len(name[0]) == 3 else "%B", as_text(column.cells[0]))
    as_day, as_year = (f"--date-format {re.sub('[0-9]+', field, form)!r}" for field in ("%d", "%y"))
    remedy = f"{as_day} if the number is a day, or {as_year} if it is a year"
    remedy = remedy if as_day.count("%") == 2 else "a --date-format such as '%b %d %H:%M:%S'"
    raise column.error(0, f"seems to have no year: pass {remedy}; or --x none to count rows")


def _index(instants: Sequence[int], offset: int | None) -> pd.DatetimeIndex:
    """In microseconds, which reach every year, unless nanoseconds are needed and reach these."""
    if any(instant % 1000 for instant in instants) and max(map(abs, instants)) < 2**63:
        stamps = np.array(instants, "datetime64[ns]")
    else:
        stamps = np.array([instant // 1000 for instant in instants], "datetime64[us]")
    if offset is None:
        return pd.DatetimeIndex(stamps)
    return pd.DatetimeIndex(stamps, tz="UTC").tz_convert(datetime.timezone(datetime.timedelta(0, offset)))


class DateFormat:
    """Reads cells by every spelling that has fitted them all. A cell on which those differ is a doubt."""

    def __init__(self, column: Column, spellings: Sequence[Spelling], groups: Groups) -> None:
        self.column, self._spellings, self._groups = column, spellings, groups
        self.notes: dict[str, str] = {}
        self._first: Moment | None = None
        self._offsets: set[int] = set()

    def _moment(self, cell: Cell) -> Moment:
        if not (found := {each: moment for each in self._spellings if (moment := each.read(cell))}):
            how = f" under {self._spellings[0].flag}" * (len(self._spellings) == 1)
            raise CellError(f"is not a date{how}: correct it, give its --date-format, {_OR_COUNT}")
        spelling, moment = next(iter(found.items()))
        if any(other.clock != moment.clock for other in found.values()):
            raise CellError(f"can be read as more than one date: pass {either(found)}")
        self._first = first = self._first or moment
        if moment.period != first.period and {moment.period, first.period} != {"day", "month"}:
            mixed = f"names a {moment.period}, and the first date a {first.period}"
            raise CellError(f"{mixed}: keep the rows of one kind, {_OR_COUNT}")
        if moment.zone != first.zone:
            raise CellError(
                f"is in another time zone than the first date, and {moment.zone or first.zone} is not "
                f"known: write offsets such as +05:30, {_OR_COUNT}"
            )
        self._spellings = list(found)
        if spelling.words or moment.order:
            self.notes["order"] = spelling.words or f"dates {_ORDER_WORDS[moment.order]}"
        if moment.is_short:
            self.notes["century"] = f"two digits as {_CENTURY}"
        if moment.period not in ("day", "month"):
            self.notes["period"] = f"each {moment.period} by its first day on the calendar"
        if moment.zone:
            self.notes["zone"] = f"times in {moment.zone} as they stand, with no time zone"
        if moment.offset is not None:
            self._offsets.add(moment.offset)
        return moment

    def _placed(self, moment: Moment) -> Moment:
        """A time with no offset, among others that all have the same one, has that too."""
        if moment.offset is not None or not self._offsets:
            return moment
        if len(self._offsets) > 1:
            raise CellError(f"has no offset from UTC, and the others have several: give it one, {_OR_COUNT}")
        self.notes["offset"] = "times with no offset from UTC at that of the others"
        return moment._replace(offset=min(self._offsets))

    def read(self, cell: Cell) -> pd.Timestamp:
        """One date of a stream."""
        moment = self._placed(self._moment(cell))
        if moment.offset is not None and self._first and self._first.offset is None:
            raise CellError("has an offset from UTC, and the first date had none: write them all alike")
        return _index([moment.instant], moment.offset)[0]

    def read_all(self) -> pd.DatetimeIndex:
        """The column's own dates. With several offsets they are given in UTC."""
        column, is_written = self.column, self._spellings[0] in WRITTEN.values()
        if is_written and all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in column.cells):
            with contextlib.suppress(ValueError):  # The commonest form, all at once.
                return pd.DatetimeIndex(np.array(column.cells, "datetime64[us]"))
        moment, clock_time = functools.cache(self._moment), functools.cache(calendars.clock_time)

        def apart(cell: Cell) -> tuple[Moment, int]:
            """A long file has each day, and each time of day, many times over."""
            if is_written and isinstance(cell, str) and (found := _CLOCKED.fullmatch(cell)):
                return moment(f"{found[1]} 00:00{found[3]}"), clock_time(found[2]) or 0
            return moment(cell), 0

        read = iter(column.read_by(apart))
        instants = column.read_by(lambda _: self._placed((each := next(read))[0]).instant + each[1])
        self._check_guesses(np.array(instants, float))
        return _index(instants, 0 if len(self._offsets) > 1 else min(self._offsets, default=None))

    def _check_guesses(self, instants: np.ndarray) -> None:
        """What was filled in must not move a row."""
        for rows in self._groups if "century" in self.notes else ():
            if (leaps := np.flatnonzero(abs(np.diff(instants[rows])) > 80 * 365.25 * DAY)).size:
                flaw = f"has an unclear century, since two digits stand for {_CENTURY}: write years in full"
                raise self.column.error(rows[leaps[0] + 1], f"{flaw}, {_OR_COUNT}")
        is_yearless = "no year" in self.notes.get("order", "")
        lacks = "offset from UTC" if "offset" in self.notes else "year" * is_yearless
        if lacks and not runs_one_way(instants, self._groups):
            raise out_of_order(self.column, instants, self._groups, f"not every date has its {lacks}: add it")
