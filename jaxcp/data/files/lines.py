"""A stream's points. Their layout is decided as a file's is, from the lines that have come when it starts."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.axis import Label
from jaxcp.data.files import across, documents, parts, reading, sentinels, sources, text
from jaxcp.data.files.arrivals import Arrivals
from jaxcp.data.files.cells import Cell, CellError, Column, classify, is_missing, listed
from jaxcp.data.files.documents import RecordSplitter
from jaxcp.data.files.grids import Grid, find_table
from jaxcp.data.files.layout import Layout
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import NoDataError, Table, without_codes, word_codes
from jaxcp.data.files.text import Row, Splitter
from jaxcp.errors import InputError

#: Input that has no value in this many lines of text is not what was meant.
_MOST_TITLES = 50

#: A stray quote holds back this many lines, and their alarms.
_MOST_LINES_IN_A_CELL = 20


class Point(NamedTuple):
    """One line's values.

    Attributes:
        extras: The keywords of `Stream.update`, each with one row.
        units: Those that y and the extras are in.
    """

    where: str
    x: Label | None
    y: float
    extras: dict[str, np.ndarray]
    units: tuple[str, ...]


def points(
    arrivals: Arrivals, request: Request, say: Callable[[str], None], units: Sequence[str] = ()
) -> Iterator[Point | InputError]:
    """Each point as it comes, or the error for a line that cannot be read. Other errors are raised.

    Args:
        arrivals: The input.
        request: What the user said about it.
        say: Is told the layout, and whatever is taken for granted later on.
        units: Those of the stream's earlier points, to which these are converted.
    """
    if arrivals.whole is not None:
        yield from _all_at_once(reading.table_in(arrivals.whole, request), request, say, units)
        return
    head: list[str] = []
    for batch in arrivals:
        head += batch
        if not any(map(str.strip, head)):
            continue
        is_json = documents.is_json(head, request)
        if is_json and not documents.is_by_line(head):
            if sum(map(bool, head)) == 1 and not arrivals.has_ended:
                continue  # A second line would show that the first is a record.
            break
        splitter = (
            RecordSplitter()
            if is_json
            else Splitter(text.separator_of(head, request, is_stream=True), _MOST_LINES_IN_A_CELL)
        )
        rows = list(splitter.rows(head, arrivals.has_ended))
        if (table := _table_so_far(splitter, rows, request, arrivals.has_ended)) is None:
            continue
        if across.straightened(table, request)[0] is not table:
            break
        layout = Layout(table, request, is_stream=True)
        layout.keep_units(units)
        reader = _RowReader(layout, splitter, say)
        yield from reader.points(row for row in rows if row.line >= table.columns[0].lines[0] or row.flaw)
        for batch in arrivals:
            yield from reader.points(splitter.rows(batch, arrivals.has_ended))
        return
    else:
        return
    # A document, or a table with time across it, is no series until it is complete.
    size = 0
    for batch in arrivals:
        head += batch
        sources.check_size(size := size + sum(map(len, batch)))
    yield from _all_at_once(reading.table_of_lines(head, request), request, say, units)


def _table_so_far(
    splitter: Splitter | RecordSplitter, rows: list[Row], request: Request, has_ended: bool
) -> Table | None:
    """The table, or None if its first row of data may be yet to come."""
    filled = [row for row in rows if not row.is_blank]
    try:
        if isinstance(splitter, RecordSplitter):
            return splitter.table(rows, "line", request, is_stream=True)
        table = find_table(Grid(rows, splitter.separator), request, is_stream=True)
    except NoDataError:
        # A header and no more is an input with no points yet.
        if len(filled) > (1 if has_ended else _MOST_TITLES):
            raise
        return None
    return table if has_ended or len(filled) > _MOST_TITLES or not _may_be_titles(table, request) else None


def _may_be_titles(table: Table, request: Request) -> bool:
    """Whether the rows so far are like "Report 2024", or like the "20d 14n" that gives columns' formats."""
    kinds = [classify(column.cells[0]) for column in table.columns]
    is_alone = len(table.columns[0].lines) == 1
    if table.separator == text.SPACES and "text" in kinds and not request.y:
        return is_alone or not table.header
    return (
        is_alone and bool(table.header) and kinds.count("measure") > 1 and set(kinds) <= {"measure", "text"}
    )


def _all_at_once(
    table: Table, request: Request, say: Callable[[str], None], units: Sequence[str]
) -> Iterator[Point]:
    layout = reading.layout_of(table, request)
    if len(layout.roles.ys) > 1:
        raise InputError(f"the input holds several series ({listed(layout.roles.ys)}): choose one with --y")
    layout.keep_units(units)
    ((series,), account), (beside,) = reading.read_all(layout)
    say(f"reading {account.replace('; sorted by x', '')}")
    arrays = {name: np.asarray(values) for name, values in beside.items()}
    units = layout.units
    for row, (x, y) in enumerate(zip(series.index.tolist(), series.tolist(), strict=True)):
        extras = {name: values[row : row + 1] for name, values in arrays.items()}
        yield Point(layout.roles.ys[0].where(row), None if layout.x is None else x, y, extras, units)


class _RowReader:
    """Applies a layout to each row in turn."""

    def __init__(
        self, layout: Layout, splitter: Splitter | RecordSplitter, say: Callable[[str], None]
    ) -> None:
        roles = layout.roles
        self._layout = layout
        self._splitter = splitter
        self._say = say
        self._codes = word_codes(layout.request)
        self._valued = roles.valued
        used = [*self._valued, *roles.x_parts.values(), *([] if roles.x is None else [roles.x])]
        self._cells_needed = 1 + max(column.place for column in used)
        self._last_known = roles.ys[0].lines[-1]
        self._watches = {
            column: sentinels.Watch(self._known(column)) for column in self._valued if layout.watches_codes
        }
        self._units = layout.units
        self._by_topic = [splitter.notes, *(layout.numbers(column).notes for column in self._valued)]
        self._by_topic += [] if layout.x is None else [layout.x.notes]
        self._noted = 0
        self._said = set(notes := self._notes())
        x = "counts the points" if roles.x is None else f"= {roles.x.name!r}"
        facts = [
            f"data from line {roles.ys[0].lines[0]}",
            f"y = {listed(roles.ys)}",
            f"x {x}",
            *layout.facts(),
        ]
        say(f"reading {'; '.join([*facts, *notes])}")

    def _known(self, column: Column) -> np.ndarray:
        """The values that the first rows hold. Their flaws are named when their turn comes."""
        values = []
        for cell in column.cells:
            with contextlib.suppress(CellError):
                values.append(self._layout.numbers(column).read(cell))
        return np.array(values, float)

    def _notes(self) -> list[str]:
        return [*self._splitter.notes.values(), *self._layout.notes()]

    def _remark(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            self._say(f"reading {note}")

    def points(self, rows: Iterator[Row]) -> Iterator[Point | InputError]:
        for row in rows:
            if row.is_blank and not row.flaw:
                continue
            if row.cells and row.cells == self._layout.table.header:
                self._remark("past the header, which comes again")
                continue
            try:
                point: Point | InputError = self._point(row)
            except InputError as error:
                point = error
            if (count := sum(map(len, self._by_topic))) != self._noted:
                self._noted = count
                for note in self._notes():
                    self._remark(note)
            yield point

    def _point(self, row: Row) -> Point:
        layout = self._layout
        roles = layout.roles
        layout.table.check(row)
        cells = without_codes(row.cells, self._codes)
        if len(cells) < self._cells_needed:
            raise InputError(
                f"line {row.line} has too few cells: {len(cells)}, where {self._cells_needed} are needed"
            )
        x = None
        if layout.x is not None and roles.x is not None:
            own = {unit: cells[column.place] for unit, column in roles.x_parts.items()}
            cell = parts.join(own) if own else cells[roles.x.place]
            if is_missing(cell):
                raise reading.missing_x(f"line {row.line}", roles.x)
            try:
                x = layout.x.read(cell)
            except CellError as flaw:
                raise roles.x.error_at(row.line, cell, flaw) from None
        values = {column: self._value(column, cells[column.place], row.line) for column in self._valued}
        extras = {name: np.array([values[column]]) for name, column in roles.sizes.items()}
        if roles.covariates:
            extras["covariates"] = np.array([[values[column] for column in roles.covariates]])
        return Point(f"line {row.line}", x, values[roles.ys[0]], extras, self._units)

    def _value(self, column: Column, cell: Cell, line: int) -> float:
        try:
            value = self._layout.numbers(column).read(cell)
            if (watch := self._watches.get(column)) and not math.isnan(value):
                if line > self._last_known:
                    watch.add(value)
                # The next points may show 99 to be the start of a new level, and a monitor must go on.
                if line <= self._last_known or sentinels.is_unmistakable(value):
                    watch.check(value)
                if watch.is_far(value):
                    self._remark(sentinels.remark(f"line {line}", value))
        except CellError as flaw:
            raise column.error_at(line, cell, flaw) from None
        return value
