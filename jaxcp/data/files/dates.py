"""A column of dates: the ways to read it that fit every cell so far, and the choice among them."""

import datetime
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data.files import calendars
from jaxcp.data.files.calendars import CENTURY, DAY, ORDERS, Moment
from jaxcp.data.files.cells import Cell, CellError, Column, as_text
from jaxcp.data.files.patterns import NOMINAL_YEAR, Pattern
from jaxcp.errors import InputError

#: The rows of each series in a table.
Groups = Sequence[np.ndarray]

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_PLAINLY_CLOCKED = re.compile(
    r"(?P<day>[\d/.-]{8,10})[T ](?P<clock>(?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?)"
    r"(?P<zone>Z?|[+-]\d\d:\d\d)"
)
_YEAR = 365.25 * DAY


class Spelling(NamedTuple):
    """One way to read a column as dates.

    Attributes:
        read: A cell's date under it, if it has one.
        flag: What chooses it.
        words: What the account says of it.
    """

    read: Callable[[Cell], Moment | None]
    flag: str
    words: str = ""

    def instants(self, cells: Sequence[Cell]) -> np.ndarray:
        """Each cell's date as a float, or NaN."""
        return np.array([moment.instant if (moment := self.read(cell)) else np.nan for cell in cells], float)


def _in_order_of(order: str, cell: Cell) -> Moment | None:
    if isinstance(cell, datetime.date):
        return calendars.moment_of(cell)
    return calendars.moments(as_text(cell)).get(order)


WRITTEN = {order: Spelling(functools.partial(_in_order_of, order), f"--dates {order}") for order in ORDERS}


def by_pattern(pattern: Pattern, words: str = "") -> Spelling:
    words = words or ("" if pattern.has_year else f"dates with no year as in {NOMINAL_YEAR}")
    return Spelling(pattern.read, f"--date-format {pattern.text!r}", words)


def steps_within(values: np.ndarray, groups: Groups) -> list[np.ndarray]:
    """For each series, the steps from each value that could be read to the next."""
    with np.errstate(invalid="ignore", over="ignore"):
        return [np.diff(own[np.isfinite(own)]) for own in (values[rows] for rows in groups)]


def runs_one_way(values: np.ndarray, groups: Groups) -> bool:
    """Whether each series is in order, oldest or newest first."""
    return all((steps >= 0).all() or (steps <= 0).all() for steps in steps_within(values, groups))


def first_turn(values: np.ndarray, groups: Groups) -> int:
    """The first row that goes against the way that most of its series runs."""
    for rows in groups:
        known = rows[np.isfinite(values[rows])]
        signs = np.sign(np.diff(values[known]))
        if (against := np.flatnonzero(signs == (-1 if signs.sum() >= 0 else 1))).size:
            return int(known[against[0] + 1])
    return 0


def either(flags: Sequence[str]) -> str:
    *others, last = dict.fromkeys(flags)
    return f"{', '.join(others)} or {last}" if others else last


def written_spellings(column: Column, order: str | None, groups: Groups) -> list[Spelling]:
    """The orders of day, month and year that a column of written dates leaves open."""
    _check_years(column, groups)
    if order:
        return [WRITTEN[order]]
    orders = _reading_most(list(ORDERS), column.sample)
    if len({tuple(map(WRITTEN[order].read, column.sample)) for order in orders}) == 1:
        return [WRITTEN[order] for order in orders]
    orders = _reading_most(orders, column.cells)
    if "ymd" in orders and len(orders) > 1:
        in_order = [order for order in orders if runs_one_way(WRITTEN[order].instants(column.cells), groups)]
        if in_order == ["ymd"]:
            orders = in_order
        elif _is_year_last_by_custom(column.sample) or (in_order and "ymd" not in in_order):
            orders.remove("ymd")
    return [WRITTEN[order] for order in orders]


def _reading_most(orders: list[str], cells: Sequence[Cell]) -> list[str]:
    counts = dict.fromkeys(orders, 0)
    for cell in cells:
        for order in orders:
            counts[order] += WRITTEN[order].read(cell) is not None
    return [order for order in orders if counts[order] == max(counts.values())]


def _is_year_last_by_custom(sample: list[Cell]) -> bool:
    """As in 13-Jan-24. So too in 13/01/24 and 14/01/24, since no yearly series is dated 24 January."""
    if any(re.match(r"\d\d[ ./-]*[^\W\d]", as_text(cell)) for cell in sample):
        return True
    days = {_timestamp(moment).date() for cell in sample if (moment := WRITTEN["ymd"].read(cell))}
    if len(days) < 2 or len({(day.month, day.day) for day in days}) > 1:
        return False
    day = days.pop()
    return day.day not in (1, 15) and (day + datetime.timedelta(1)).day != 1


def _check_years(column: Column, groups: Groups) -> None:
    """In a list of months "Mar 31" is one of 2031, but otherwise it is a day with no year."""
    if not (column.sample and all(calendars.may_lack_its_year(as_text(cell)) for cell in column.sample)):
        return
    instants = WRITTEN["dmy"].instants(column.cells)
    steps = np.concatenate(steps_within(instants, groups))
    if np.isfinite(instants).all() and runs_one_way(instants, groups) and (abs(steps) < 360 * DAY).all():
        return
    cell = as_text(column.cells[0])
    words = re.sub(
        r"\d+", "%d", re.sub(r"[^\W\d]{3,}", lambda name: "%b" if len(name[0]) == 3 else "%B", cell)
    )
    if words.count("%") == 2:
        remedy = (
            f"--date-format {words!r} if the number is a day, or --date-format {words.replace('%d', '%y')!r}"
        )
        remedy += " if it is a year"
    else:
        remedy = "a --date-format such as '%b %d %H:%M:%S'"
    raise column.error(0, f"seems to have no year: pass {remedy}; or --x none to count rows")


def _timestamp(moment: Moment) -> pd.Timestamp:
    return _index([moment.instant], moment.offset)[0]


def _index(instants: Sequence[int], offset: int | None) -> pd.DatetimeIndex:
    """In microseconds, which reach every year, unless nanoseconds are needed and reach these."""
    if any(instant % 1000 for instant in instants) and max(map(abs, instants)) < 2**63:
        stamps = np.array(instants, "datetime64[ns]")
    else:
        stamps = np.array([instant // 1000 for instant in instants], "datetime64[us]")
    if offset is None:
        return pd.DatetimeIndex(stamps)
    return pd.DatetimeIndex(stamps, tz="UTC").tz_convert(
        datetime.timezone(datetime.timedelta(seconds=offset))
    )


class DateFormat:
    """Reads cells by every spelling that has fitted them all. A cell on which those differ is a doubt.

    Attributes:
        notes: What was taken for granted in the cells read so far, by its topic.
    """

    def __init__(self, column: Column, spellings: Sequence[Spelling], groups: Groups) -> None:
        self.column = column
        self.notes: dict[str, str] = {}
        self._spellings = list(spellings)
        self._groups = groups
        self._first: Moment | None = None
        self._offsets: set[int] = set()

    def _moment(self, cell: Cell) -> Moment:
        found = [(each, moment) for each in self._spellings if (moment := each.read(cell))]
        if not found:
            flag = self._spellings[0].flag
            how = f" under {flag}" if len(self._spellings) == 1 else ""
            raise CellError(
                f"is not a date{how}: correct it, give its --date-format, or pass --x none to count rows"
            )
        spelling, moment = found[0]
        if any(other.clock != moment.clock for _, other in found):
            flags = either([each.flag for each, _ in found])
            raise CellError(f"can be read as more than one date: pass {flags}")
        self._check_alike(moment)
        if len(found) < len(self._spellings):
            self._spellings = [each for each, _ in found]
        if spelling.words or moment.order:
            self.notes["order"] = spelling.words or f"dates {_ORDER_WORDS[moment.order]}"
        if moment.is_short:
            self.notes["century"] = f"two digits as {CENTURY}"
        if moment.period not in ("day", "month"):
            self.notes["period"] = f"each {moment.period} by its first day on the calendar"
        if moment.zone:
            self.notes["zone"] = f"times in {moment.zone} as they stand, with no time zone"
        if moment.offset is not None:
            self._offsets.add(moment.offset)
        return moment

    def _check_alike(self, moment: Moment) -> None:
        self._first = first = self._first or moment
        if moment.period != first.period and {moment.period, first.period} != {"day", "month"}:
            raise CellError(
                f"names a {moment.period}, and the first date a {first.period}: keep the rows of one kind, "
                "or pass --x none to count rows"
            )
        if moment.zone != first.zone:
            raise CellError(
                f"is in another time zone than the first date, and {moment.zone or first.zone} is not "
                "known: write offsets such as +05:30, or pass --x none to count rows"
            )

    def _placed(self, moment: Moment) -> Moment:
        """A time with no offset, among others that all have the same one, has that too."""
        if moment.offset is not None or not self._offsets:
            return moment
        if len(self._offsets) > 1:
            raise CellError(
                "has no offset from UTC, and the others have several: give it one, or pass --x none"
            )
        self.notes["offset"] = "times with no offset from UTC at that of the others"
        return moment._replace(offset=min(self._offsets))

    def read(self, cell: Cell) -> pd.Timestamp:
        """One date of a stream."""
        moment = self._placed(self._moment(cell))
        if moment.offset is not None and self._first and self._first.offset is None:
            raise CellError("has an offset from UTC, and the first date had none: write them all alike")
        return _timestamp(moment)

    def read_all(self) -> pd.DatetimeIndex:
        """The column's own dates. With several offsets they are given in UTC."""
        column = self.column
        if (index := self._read_iso()) is not None:
            return index
        found: list[tuple[Moment, int]] = []
        instants: list[int] = []
        try:
            found.extend(self._days_and_clocks())
            instants.extend(self._placed(day).instant + clock for day, clock in found)
        except CellError as flaw:
            raise column.error(len(instants if len(found) == len(column.cells) else found), flaw) from None
        self._check_guesses(np.array(instants, float))
        return _index(
            instants, None if not self._offsets else min(self._offsets) if len(self._offsets) == 1 else 0
        )

    def _days_and_clocks(self) -> Iterator[tuple[Moment, int]]:
        """Each cell as a moment and the nanoseconds after it. A long file has each day many times over."""
        is_written = self._spellings[0] in WRITTEN.values()
        moment = functools.cache(self._moment)
        clock_time = functools.cache(calendars.clock_time)
        for cell in self.column.cells:
            found = _PLAINLY_CLOCKED.fullmatch(cell) if is_written and isinstance(cell, str) else None
            if found:
                yield moment(f"{found['day']} 00:00{found['zone']}"), clock_time(found["clock"]) or 0
            else:
                yield moment(cell), 0

    def _read_iso(self) -> pd.DatetimeIndex | None:
        """The commonest form, all at once."""
        cells = self.column.cells
        if self._spellings[0] in WRITTEN.values() and all(
            isinstance(c, str) and _ISO.fullmatch(c) for c in cells
        ):
            try:
                return pd.DatetimeIndex(np.array(cells, "datetime64[us]"))
            except ValueError:
                pass
        return None

    def _check_guesses(self, instants: np.ndarray) -> None:
        """What was filled in must not move a row."""
        for rows in self._groups if "century" in self.notes else ():
            if (leaps := np.flatnonzero(abs(np.diff(instants[rows])) > 80 * _YEAR)).size:
                raise self.column.error(
                    rows[leaps[0] + 1],
                    f"has an unclear century, since two digits stand for {CENTURY}: write the years in full, "
                    "or pass --x none to count rows",
                )
        lacks = (
            "offset from UTC"
            if "offset" in self.notes
            else "year" * ("no year" in self.notes.get("order", ""))
        )
        if lacks and not runs_one_way(instants, self._groups):
            raise out_of_order(self.column, instants, self._groups, f"not every date has its {lacks}: add it")


def out_of_order(column: Column, values: np.ndarray, groups: Groups, remedy: str) -> InputError:
    flaw = f"would be moved out of the file's order, and {remedy}, or pass --x none to count rows"
    return column.error(first_turn(values, groups), flaw)
