"""Tables in which time runs across the columns, turned so that it runs down."""

import dataclasses
import itertools
from typing import NamedTuple

from jaxcp.data.files import headers, names, parts
from jaxcp.data.files.cells import Cell, Column, classify, kind_of, listed, named, plain
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError

#: The parts of a year. Fewer columns than this may be a choice of months, and no calendar.
_IN_A_YEAR = {"month": 12, "quarter": 4}

_TURNED = "time across the columns, and a series in each row"

#: The time that each of some columns holds.
Times = dict[Column, Cell]


class _Calendar(NamedTuple):
    """A table in which each row is a year or a day, and the columns are its parts."""

    outer: Column
    unit: str
    within: Times


def straightened(table: Table, request: Request) -> tuple[Table, Request]:
    """A table whose time runs down, and what is left of the request for it."""
    labels = {plain(label) for column in table.columns for label in column.labels} if request.y else ()
    if not request.across and any(plain(name) in labels or name.isdecimal() for name in request.y):
        return table, request
    calendar = _calendar(table, request)
    if not calendar and (times := _times(table, request)):
        table = _turned(table, times, request)
        request = dataclasses.replace(request, by=None, x="none" if request.x == "none" else None)
        calendar = _calendar(table, request)  # The months may have run down.
    return (_unrolled(table, calendar, request) if calendar else table), request


def _unused(table: Table, used: set[Column]) -> list[str]:
    others = [column for column in table.columns if column not in used]
    return [f"not used: {listed(others)}"] if others else []


def _is_label(column: Column, request: Request) -> bool:
    """Whether a column says what its row is, and is no part of the row's values."""
    if request.by is not None and plain(request.by) in (plain(column.name), str(column.place + 1)):
        return True
    is_first_and_blank = column.kind == "missing" and column.place == 0
    return column.kind in ("text", "date") or is_first_and_blank or plain(column.name) in names.ROW_NUMBERS


# A series in each row


def _times(table: Table, request: Request) -> Times:
    """The columns that each hold one time, if time runs across."""
    columns = table.columns
    least = 2 if request.across else headers.LEAST_TIMES
    found = headers.times_among([column.name for column in columns], least)
    times: Times = {columns[place]: time for place, time in found.items()}
    if not request.across:
        # With a time down the side too, the columns are series that happen to be named by years.
        return {} if times and any(_is_time(column) for column in columns if column not in times) else times
    times = times or _places([column for column in columns if not _is_label(column, request)])
    if len(times) < 2:
        raise InputError(f"--across needs several columns of numbers; the columns are {listed(columns)}")
    return times


def _is_time(column: Column) -> bool:
    is_numeric_x = column.is_numeric and names.is_position(column.name)
    return column.varies and (column.kind in ("date", "time") or is_numeric_x)


def _places(columns: list[Column]) -> Times:
    """The numbers that the columns are named by, or else their order."""
    numbered = [column for column in columns if classify(column.name) in ("number", "measure", "time")]
    if 2 * len(numbered) > len(columns):
        return {column: column.name for column in numbered}
    return {column: number for number, column in enumerate(columns)}


def _row_names(table: Table, times: Times, request: Request) -> tuple[list[str], list[Column]]:
    """A name for each row, from the fewest columns that tell them apart; and those columns."""
    first = next(iter(times))
    rows = range(len(first.lines))
    others = [column for column in table.columns if column not in times and column.sample]
    options = [column for column in others if not column.is_numeric]
    options += [column for column in others if column.is_numeric and column.place < first.place]
    if request.by is not None:
        options = [named(table.columns, request.by, "--by")]
    distinct = [column for column in options if len(set(column.names) - {""}) == len(rows)]
    used = distinct[:1] or [column for column in options if column.varies]
    found = [", ".join(filter(None, (column.names[row] for column in used))) for row in rows]
    if len(set(found) - {""}) < len(rows):
        found = [f"{found[row]} ({first.where(row)})" if found[row] else first.where(row) for row in rows]
    return found, used


def _turned(table: Table, times: Times, request: Request) -> Table:
    """A column of the times, and one for each row."""
    first = next(iter(times))
    positions = list(times.values())
    kind = kind_of(positions)
    label = "date" if kind == "date" else "year" if all(map(headers.as_time, positions)) else "x"
    columns = [Column(0, (label,), kind, positions, [column.place + 1 for column in times], "column")]
    row_names, used = _row_names(table, times, request)
    for row, cells in enumerate(zip(*(column.cells for column in times), strict=True)):
        lines = [first.lines[row]] * len(cells)
        columns.append(Column(row + 1, (row_names[row],), kind_of(cells), cells, lines, first.noun))
    notes = [*table.notes, _TURNED, *_unused(table, {*times, *used})]
    return dataclasses.replace(table, columns=columns, notes=notes, is_turned=True)


# One series that runs along each row in turn


def _calendar(table: Table, request: Request) -> _Calendar | None:
    years = [
        each
        for each in table.columns[:10]
        if parts.are_years(each) and not headers.month_or_quarter(each.name)
    ]
    years.sort(key=lambda column: names.unit_of(column.name) != "year")
    for unit in _IN_A_YEAR if years else ():
        if within := _parts_of_a_year(table, years[0], unit, request.across):
            return _Calendar(years[0], unit, within)
    clocks: Times = {column: column.name for column in table.columns if classify(column.name) == "time"}
    days = [column for column in table.columns if column.kind == "date"]
    is_daily = len(days) == 1 and len(clocks) >= headers.LEAST_TIMES
    return _Calendar(days[0], "clock", clocks) if is_daily else None


def _parts_of_a_year(table: Table, years: Column, unit: str, is_asked: bool) -> Times:
    """The number of the month, or of the quarter, that each column is for."""
    valued = [column for column in table.columns if column is not years and column.kind != "text"]
    found = ((column, headers.month_or_quarter(column.name)) for column in valued)
    within: Times = {column: part[1] for column, part in found if part and part[0] == unit}
    if len(set(within.values())) < len(within):
        return {}
    if not is_asked:
        # Q1 to Q4 beside other numbers may be anything, such as the answers to questions.
        is_plain = unit == "month" or len(within) == sum(column.is_numeric for column in valued)
        return within if is_plain and len(within) == _IN_A_YEAR[unit] else {}
    counted: Times = {column: number for number, column in enumerate(valued, start=1)}
    is_counted = all(not each.labels or each.name.lstrip("0") == str(counted[each]) for each in valued)
    return within or (counted if is_counted and len(counted) == _IN_A_YEAR[unit] else {})


def _unrolled(table: Table, calendar: _Calendar, request: Request) -> Table:
    outer, unit, within = calendar
    first = next(iter(within))
    outer_unit = "date" if unit == "clock" else "year"
    times = [parts.join({outer_unit: cell, unit: inner}) for cell in outer.cells for inner in within.values()]
    values = [cell for row in zip(*(column.cells for column in within), strict=True) for cell in row]
    lines = [line for line in outer.lines for _ in within]
    columns = [
        Column(outer.place, ("date", *outer.labels), "date", times, lines, outer.noun),
        Column(first.place, ("value",), kind_of(values), values, lines, outer.noun),
    ]
    if unit == "month" and request.x != "none":
        parts.check_calendar_years(columns[0], list(itertools.product(outer.cells[:1], within.values())))
    others = [column for column in table.columns if column is not outer and column not in within]
    labels = [column for column in others if _is_label(column, request)]
    for column in labels:
        repeated = [name for name in column.names for _ in within]
        columns.append(dataclasses.replace(column, kind="text", values=repeated, lines=lines))
    words = "times of day" if unit == "clock" else f"{unit}s"
    notes = [note for note in table.notes if note != _TURNED]
    notes += [f"one series of the {words} in turn", *_unused(table, {outer, *within, *labels})]
    return dataclasses.replace(table, columns=columns, notes=notes, is_turned=False)
