"""A stream's points. Their layout is decided as a file's is, from the lines that have come when it starts."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.axis import Label
from jaxcp.data.files import across, documents, parts, reading, sentinels, sources, text
from jaxcp.data.files.arrivals import Arrivals
from jaxcp.data.files.cells import Cell, CellError, Column, classify, is_missing, listed
from jaxcp.data.files.grids import find_table
from jaxcp.data.files.layout import Layout
from jaxcp.data.files.numbers import without_codes
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import NoDataError, Table
from jaxcp.data.files.text import Row
from jaxcp.errors import InputError

#: Input that has no value in this many lines of text, or of any sort, is not what was meant.
_MOST_TITLES, _MOST_LINES_BEFORE = 50, 100_000

#: A stray quote holds back this many lines, and their alarms.
_MOST_LINES_IN_A_CELL = 20


class Point(NamedTuple):
    """One line's values."""

    where: str
    x: Label | None
    y: float
    extras: dict[str, np.ndarray]  # The keywords of `Stream.update`, each with one row.
    units: tuple[str, ...]  # Those that y and the extras are in.


def points(
    arrivals: Arrivals, request: Request, say: Callable[[str], None], units: Sequence[str] = ()
) -> Iterator[Point | InputError]:
    """Each point as it comes, or the error for a line that cannot be read. Other errors are raised.

    `say` is told the layout, and whatever is taken for granted later on. The `units` are those of the
    stream's earlier points, to which these are converted.
    """
    if arrivals.whole is not None:
        yield from _all_at_once(reading.typed_table(arrivals.whole, request), request, say, units)
        return
    so_far = dataclasses.replace(request, is_stream=True)
    notes = dict(zip(["encoding"], arrivals.notes, strict=False))
    while (start := _start(arrivals, so_far, notes)) is None:
        if len(arrivals.lines) > _MOST_LINES_BEFORE:
            raise InputError(f"the input has no value within the limit of {_MOST_LINES_BEFORE:,} lines")
        if arrivals.has_ended:
            return
        arrivals.wait()
    table, rows = start
    if table is None or across.straightened(table, request)[0] is not table:
        # A document, or a table with time across it, is no series until it is complete.
        lines = sources.gathered(f"{line}\n".encode() for line in arrivals).decode().split("\n")[:-1]
        yield from _all_at_once(reading.table_of_lines(lines, request), request, say, units, arrivals.notes)
        return
    reader = _RowReader(Layout(table, so_far), units, notes, say)
    yield from reader.points(row for row in rows if row.line >= table.columns[0].lines[0] or row.flaw)


def _start(
    arrivals: Arrivals, request: Request, notes: dict[str, str]
) -> tuple[Table | None, Iterator[Row]] | None:
    """The table so far unless the input is one document, and all the rows; None if data are yet to come."""
    head, has_ended = list(arrivals.lines), arrivals.has_ended
    if not any(map(str.strip, head)):
        return None
    is_json = documents.is_json(head, request)
    if is_json and not documents.is_by_line(head):
        # A second line would show that the first is a record.
        return (None, iter(())) if has_ended or sum(map(bool, head)) > 1 else None
    separator = "" if is_json else text.separator_of(head, request)
    rows = [] if is_json else list(text.split(head, separator, {}, _MOST_LINES_IN_A_CELL))
    filled = sum(map(bool, head)) if is_json else sum(not row.is_blank for row in rows)
    try:
        if is_json:
            table, keys = documents.table_of(documents.by_line(head), "line", request)
            return table, documents.rows_of(documents.by_line(arrivals), keys)
        table = find_table(rows, request, Table(separator=separator))
    except NoDataError:
        # A header and no more is an input with no points yet.
        if filled > (1 if has_ended else _MOST_TITLES):
            raise
        return None
    if not has_ended and filled <= _MOST_TITLES and _may_be_titles(table, request):
        return None
    return table, text.split(arrivals, separator, notes, _MOST_LINES_IN_A_CELL)


def _may_be_titles(table: Table, request: Request) -> bool:
    """Whether the rows so far are like "Report 2024", or like the "20d 14n" that gives columns' formats."""
    kinds = [classify(column.cells[0]) for column in table.columns]
    is_alone = len(table.columns[0].lines) == 1
    if table.separator == text.SPACES and "text" in kinds and not request.y:
        return is_alone or not table.header
    return is_alone and bool(table.header) and kinds.count("measure") > 1 and {*kinds} <= {"measure", "text"}


def _all_at_once(
    table: Table,
    request: Request,
    say: Callable[[str], None],
    units: Sequence[str],
    notes: Sequence[str] = (),
) -> Iterator[Point]:
    layout = reading.layout_of(table, request)
    if len(layout.ys) > 1:
        raise InputError(f"the input holds several series ({listed(layout.ys)}): choose one with --y")
    units = layout.keep_units(units)
    (series,), account, (beside,) = reading.read_all(layout, notes)
    say(f"reading {account.replace('; sorted by x', '')}")
    arrays = {name: np.asarray(values) for name, values in beside.items()}
    for row, (x, y) in enumerate(zip(series.index.tolist(), series.tolist(), strict=True)):
        extras = {name: values[row : row + 1] for name, values in arrays.items()}
        yield Point(layout.ys[0].where(row), None if layout.x is None else x, y, extras, units)


class _RowReader:
    """Applies a layout to each row in turn."""

    def __init__(
        self, layout: Layout, units: Sequence[str], notes: dict[str, str], say: Callable[[str], None]
    ) -> None:
        self._layout, self._units, self._own_notes, self._say = layout, layout.keep_units(units), notes, say
        used = [*layout.valued, *layout.x_parts.values(), *filter(None, [layout.x])]
        self._cells_needed = 1 + max(column.place for column in used)
        watched = [] if "none" in layout.request.missing else layout.valued
        self._watches = {column: sentinels.Watch(self._known(column)) for column in watched}
        self._by_topic = [notes, *layout.by_topic()]
        self._noted = 0
        self._said = dict.fromkeys([*notes.values(), *layout.notes()])
        x = "counts the points" if layout.x is None else f"= {layout.x.name!r}"
        facts = [f"data from line {layout.ys[0].lines[0]}", f"y = {listed(layout.ys)}", f"x {x}"]
        say(f"reading {'; '.join([*facts, *layout.facts(), *self._said])}")

    def _known(self, column: Column) -> np.ndarray:
        """The values that the first rows hold. Their flaws are named when their turn comes."""
        values = []
        for cell in column.cells:
            with contextlib.suppress(CellError):
                values.append(self._layout.numbers(column).read(cell))
        return np.array(values, float)

    def _remark(self, note: str) -> None:
        if note not in self._said:
            self._said[note] = None
            self._say(f"reading {note}")

    def points(self, rows: Iterator[Row]) -> Iterator[Point | InputError]:
        for row in (row for row in rows if row.flaw or not row.is_blank):
            if row.cells and row.cells == self._layout.table.header:
                self._remark("past the header, which comes again")
                continue
            try:
                point: Point | InputError = self._point(row)
            except InputError as error:
                point = error
            if (count := sum(map(len, self._by_topic))) != self._noted:
                self._noted = count
                for note in (*self._own_notes.values(), *self._layout.notes()):
                    self._remark(note)
            yield point

    def _point(self, row: Row) -> Point:
        layout, where, x = self._layout, f"line {row.line}", None
        layout.table.check(row)
        (cells,) = without_codes([row.cells], layout.request.missing)
        if len(cells) < self._cells_needed:
            raise InputError(f"{where} has too few cells: {len(cells)} of {self._cells_needed}")
        if layout.x is not None and layout.x_format is not None:
            own = {unit: cells[column.place] for unit, column in layout.x_parts.items()}
            if is_missing(cell := parts.join(own) if own else cells[layout.x.place]):
                raise reading.missing_x(where, layout.x)
            try:
                x = layout.x_format.read(cell)
            except CellError as flaw:
                raise layout.x.error_at(row.line, cell, flaw) from None
        values = {column: self._value(column, cells[column.place], row.line) for column in layout.valued}
        extras = {name: np.array([values[column]]) for name, (column,) in layout.sizes.items()}
        if layout.covariates:
            extras["covariates"] = np.array([[values[column] for column in layout.covariates]])
        return Point(where, x, values[layout.ys[0]], extras, self._units)

    def _value(self, column: Column, cell: Cell, line: int) -> float:
        try:
            value = self._layout.numbers(column).read(cell)
        except CellError as flaw:
            raise column.error_at(line, cell, flaw) from None
        if (watch := self._watches.get(column)) and not math.isnan(value):
            if is_new := line > column.lines[-1]:
                watch.add(value)
            # The next points may show 99 to be the start of a new level, and a monitor must go on.
            if (not is_new or sentinels.is_unmistakable(value)) and (doubt := watch.doubt(value)):
                raise column.error_at(line, cell, doubt)
            if watch.is_far(value):
                self._remark(sentinels.remark(f"line {line}", value))
        return value
