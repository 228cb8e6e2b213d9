"""From rows of cells to a table: its columns, their names, and a note of every row that was left out."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import headers
from jaxcp.data.files.body import Judge
from jaxcp.data.files.cells import Cell, Column, Kind, as_text, classify, kind_of, plain, spread
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import (
    FEW_ROWS,
    USUAL_EPOCH,
    NoDataError,
    Table,
    check_cells,
    without_codes,
    word_codes,
)
from jaxcp.data.files.text import SPACES, Row, refuse_flaws
from jaxcp.errors import InputError

_VALUES = ("number", "measure", "date", "time")


class Grid(NamedTuple):
    """A file's rows. `separator` is None where they were not split from text."""

    rows: list[Row]
    separator: str | None = None
    notes: Sequence[str] = ()
    noun: str = "line"
    epoch: int = USUAL_EPOCH


class _Division(NamedTuple):
    """The numbers of the rows of each sort, and what each column holds. The nearest header comes first."""

    headers: list[int]
    body: list[int]
    repeated: list[int]
    footer: range
    kinds: list[Kind]


def find_table(grid: Grid, request: Request, is_stream: bool = False) -> Table:
    """The table in a file. A stream's first rows have no footer, and their flaws wait until each is read."""
    if not is_stream:
        refuse_flaws(grid.rows, grid.noun)
    filled = [row for row in grid.rows if not row.is_blank]
    if not filled:
        raise NoDataError("the file is empty")
    rows = [row.cells for row in filled]
    if codes := word_codes(request):
        rows = [without_codes(row, codes) for row in rows]
    check_cells(len(rows), max(map(len, rows)))
    found = _divided(rows, request, grid.separator, is_stream)
    if len(found.body) <= 2 < len(found.footer):
        where = f"{grid.noun} {filled[found.footer[0]].line}"
        raise InputError(f"{where} and those after it hold no numbers: correct them, or pass --sep")

    body = [rows[row] for row in found.body]
    lines = [filled[row].line for row in found.body]
    above = [rows[row] for row in found.headers] or _commented_header(grid, lines[0], len(body[0]), request)
    names = headers.Names(above, found.kinds, body[0], grid.separator)
    naming = [found.headers[row] for row in names.used if found.headers]
    blank = [row for row in grid.rows if row.is_blank and not row.flaw]
    skipped = {
        "empty": [row for row in blank if not row.comment],
        "comment": [row for row in blank if row.comment],
        "repeated header": [filled[row] for row in found.repeated],
        "title": [filled[row] for row in range(found.body[0]) if row not in naming],
        "footer": [filled[row] for row in found.footer],
    }
    notes = [
        f"skipped {_span([row.line for row in own], grid.noun)} ({why})"
        for why, own in skipped.items()
        if own
    ]
    width = _width(body, names.width, grid.separator)

    columns = []
    for place, (kind, cells) in enumerate(zip(found.kinds, _columns(body, len(found.kinds)), strict=True)):
        labels = names.labels(place)
        is_present = labels or cells.count("") < len(cells) or kind in _VALUES
        if place < width if is_stream else is_present:
            columns.append(
                Column(place, labels, kind_of(cells) if kind == "text" else kind, cells, lines, grid.noun)
            )
    header = rows[found.headers[0]] if found.headers else []
    table = Table(columns, [*grid.notes, *notes, *names.notes], grid.separator, grid.epoch, header, width)
    for line, row in zip(lines, body, strict=True):
        if len(row) != width and not is_stream:
            table.check(Row(line, row))
    return table


def _commented_header(grid: Grid, start: int, width: int, request: Request) -> list[list[Cell]]:
    """The last comment above the data, as NumPy writes a header, if it has a name that the user gave."""
    comments = [
        row.comment for row in itertools.takewhile(lambda row: row.line < start, grid.rows) if row.comment
    ]
    if not comments:
        return []
    text = comments[-1].removeprefix("#")
    cells = [cell.strip() for cell in text.split(None if grid.separator == SPACES else grid.separator)]
    wanted = {plain(name) for name in (request.x, request.by, *request.y) if name}
    return [[*cells]] if len(cells) == width and wanted.intersection(map(plain, cells)) else []


def _divided(rows: list[list[Cell]], request: Request, separator: str | None, is_stream: bool) -> _Division:
    given = 0 if request.header else headers.row_of_times(rows, request.across)
    kinds = _kinds(rows[0 if given is None else given + 1 :], is_stream)
    judge = Judge(rows, _typed(rows, kinds), separator)
    first = judge.first_of_data() if given is None else given + 1
    last = len(rows) if is_stream or request.header else judge.end_of_data(first)
    above = judge.headers(first) if given is None else [given]
    header_rows = [rows[row] for row in above]
    repeated = [row for row in range(first, last) if rows[row] in header_rows]
    body = sorted({*range(first, last)}.difference(repeated))
    if not body:
        raise NoDataError("the file holds no column of numbers")
    return _Division(above, body, repeated, range(last, len(rows)), kinds)


def _columns(rows: Sequence[Sequence[Cell]], least: int = 0) -> list[tuple[Cell, ...]]:
    columns: list[tuple[Cell, ...]] = list(itertools.zip_longest(*rows, fillvalue=""))
    return columns + [("",) * len(rows)] * (least - len(columns))


def _kinds(rows: list[list[Cell]], is_stream: bool) -> list[Kind]:
    columns = _columns(rows)
    kinds = list(map(kind_of, columns))
    if is_stream and rows:
        # So few rows may have come that the flaws outnumber the values, or that all are missing.
        for place, cells in enumerate(columns if not _has_numbers(kinds) else ()):
            kinds[place] = "number" if "number" in map(classify, spread(cells)) else kinds[place]
        latest = list(map(classify, rows[-1]))
        is_unread = latest[-1] == "missing" or (latest[-1] == "text" and len(rows) <= FEW_ROWS)
        is_gap = len(latest) <= 2 and is_unread and latest[0] != "text"
        if is_gap and kinds[len(latest) - 1] not in _VALUES:
            kinds[len(latest) - 1] = "number"
    if not _has_numbers(kinds):
        raise NoDataError(_without_numbers(columns))
    return kinds


def _has_numbers(kinds: list[Kind]) -> bool:
    return "number" in kinds or "measure" in kinds


def _typed(rows: list[list[Cell]], kinds: list[Kind]) -> dict[int, Kind]:
    """The columns of values, but for any that only a few overlong rows reach."""
    reached = len(rows) - np.cumsum(np.bincount(list(map(len, rows))))
    places = [place for place, kind in enumerate(kinds) if kind in _VALUES]
    first = next(place for place in places if kinds[place] in ("number", "measure"))
    return {place: kinds[place] for place in places if place <= first or 4 * reached[place] > reached[first]}


def _without_numbers(columns: list[tuple[Cell, ...]]) -> str:
    """The message for a file with no numbers, which shows the cell that comes nearest to one."""
    lasts = [as_text(cell) for own in reversed(columns) for cell in own[-1:] if classify(cell) == "text"]
    nearest = next((cell for cell in lasts if re.search(r"\d", cell)), None)
    if nearest is None:
        return "the file holds no column of numbers"
    return (
        f"the file holds no column of numbers: {nearest!r:.60} is not one; if it is several cells, pass --sep"
    )


def _width(rows: list[list[Cell]], named: int, separator: str | None) -> int:
    """That of the header, or with none the width that most of the rows reach."""
    if named and separator == ",":
        return named
    counts = np.bincount(list(map(len, rows)))
    if separator == SPACES:
        # Some rows may end in a remark.
        beyond = spread([cell for row in rows for cell in row[named:]]) if named else [0]
        if len(counts) > named and all(classify(cell) == "text" for cell in beyond):
            return named
        return int(np.flatnonzero(counts == counts.max())[-1])
    if separator != ",":
        return len(counts) - 1
    return int(np.searchsorted(np.cumsum(counts), len(rows) / 2, side="right"))


def _span(numbers: Sequence[int], noun: str) -> str:
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    if numbers[-1] - numbers[0] < len(numbers):
        return f"{noun}s {numbers[0]} to {numbers[-1]}"
    return f"{len(numbers)} {noun}s from {noun} {numbers[0]}"
