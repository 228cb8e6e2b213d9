"""From rows of cells to a table: its columns, their names, and a note of every row that was left out."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxcp.data.files import headers, limits
from jaxcp.data.files.body import Judge
from jaxcp.data.files.cells import NUMERIC, VALUES, Cell, Column, Kind, classify, kind_of, plain, spread
from jaxcp.data.files.numbers import without_codes
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import FEW_ROWS, NoDataError, Table, refuse_flaws
from jaxcp.data.files.text import SPACES, Row
from jaxcp.errors import InputError

#: The rows of a wide table are told apart by this many of their first cells.
_CELLS_JUDGED = 1000


def find_table(grid: list[Row], request: Request, source: Table) -> Table:
    """The table among a file's rows, with what `source` knows of the file.

    A stream's first rows have no footer, and their flaws wait until each is read.
    """
    noun, separator = source.noun, source.separator
    refuse_flaws([] if request.is_stream else grid, noun)
    if not (filled := [row for row in grid if not row.is_blank]):
        raise NoDataError("the file is empty")
    rows = without_codes([row.cells for row in filled], request.missing)
    limits.check_table(len(rows), widest := max(map(len, rows)))

    judged = rows if widest <= _CELLS_JUDGED else [row[:_CELLS_JUDGED] for row in rows]
    given = 0 if request.header else headers.row_of_times(judged, request.across)
    kinds = _kinds(judged[0 if given is None else given + 1 :], request.is_stream)
    judge = Judge(judged, kinds, separator)
    first = judge.first_of_data() if given is None else given + 1
    last = len(rows) if request.is_stream or request.header else judge.end_of_data(first)
    above = judge.headers(first) if given is None else [given]
    header_rows = [rows[row] for row in above]
    if not (kept := [row for row in range(first, last) if rows[row] not in header_rows]):
        raise NoDataError("the file holds no column of numbers")
    if len(kept) <= 2 < len(rows) - last:
        where = f"{noun} {filled[last].line}"
        raise InputError(f"{where} and those after it hold no numbers: correct them, or pass --sep")

    body, lines = [rows[row] for row in kept], [filled[row].line for row in kept]
    *_, comment = "", *(row.comment for row in grid[: lines[0]] if row.comment and row.line < lines[0])
    named_by = header_rows or _commented_header(comment, separator, len(body[0]), request)
    names = headers.Names(named_by, kinds, body[0], separator)
    width = _width(body, names.width, separator)
    columns = []
    for place, cells in enumerate(columns_of(body, len(kinds))):
        kind = kinds[place] if place < len(kinds) and kinds[place] != "text" else kind_of(cells)
        labels = names.labels(place)
        if place < width if request.is_stream else labels or kind in VALUES or cells.count("") < len(cells):
            columns.append(Column(place, labels, kind, cells, lines, noun))

    naming = [above[row] for row in names.used if above]
    skipped = {
        "empty": [row for row in grid if row.is_blank and not (row.flaw or row.comment)],
        "comment": [row for row in grid if row.comment],
        "repeated header": [filled[row] for row in range(first, last) if rows[row] in header_rows],
        "title": [filled[row] for row in range(kept[0]) if row not in naming],
        "footer": filled[last:],
    }
    notes = [*source.notes, *(f"skipped {_span(own, noun)} ({why})" for why, own in skipped.items() if own)]
    header = header_rows[0] if above else []
    table = Table(columns, notes + names.notes, separator, noun, source.epoch, header, width)
    for line, row in zip(lines, body, strict=True):
        if len(row) != width and not request.is_stream:
            table.check(Row(line, row))
    return table


def _commented_header(comment: str, separator: str | None, width: int, request: Request) -> list[list[Cell]]:
    """The last comment above the data, as NumPy writes a header, if it has a name that the user gave."""
    cells = [cell.strip() for cell in comment[1:].split(None if separator == SPACES else separator)]
    wanted = {plain(name) for name in (request.x, request.by, *request.y) if name}
    return [[*cells]] if len(cells) == width and wanted.intersection(map(plain, cells)) else []


def columns_of(rows: Sequence[Sequence[Cell]], least: int = 0) -> list[tuple[Cell, ...]]:
    columns: list[tuple[Cell, ...]] = list(itertools.zip_longest(*rows, fillvalue=""))
    return columns + [("",) * len(rows)] * (least - len(columns))


def _kinds(rows: list[list[Cell]], is_stream: bool) -> list[Kind]:
    columns = columns_of(rows)
    kinds = list(map(kind_of, columns))
    if is_stream and rows:
        # So few rows may have come that the flaws outnumber the values, or that all are missing.
        for place, cells in enumerate(() if {*kinds} & {*NUMERIC} else columns):
            kinds[place] = "number" if "number" in map(classify, spread(cells)) else kinds[place]
        latest = list(map(classify, rows[-1]))
        is_unread = latest[-1] == "missing" or (latest[-1] == "text" and len(rows) <= FEW_ROWS)
        if len(latest) <= 2 and is_unread and latest[0] != "text" and kinds[len(latest) - 1] not in VALUES:
            kinds[len(latest) - 1] = "number"
    if not {*kinds} & {*NUMERIC}:
        lasts = [str(own[-1]) for own in reversed(columns) if classify(own[-1]) == "text"]
        nearest = next((cell for cell in lasts if re.search(r"\d", cell)), None)
        hint = f": {nearest!r:.60} is not one; if it is several cells, pass --sep" if nearest else ""
        raise NoDataError(f"the file holds no column of numbers{hint}")
    return kinds


def _width(rows: list[list[Cell]], named: int, separator: str | None) -> int:
    """That of the header, or with none the width that most of the rows reach."""
    counts = np.bincount(list(map(len, rows)))
    if separator == ",":
        return named or int(np.searchsorted(np.cumsum(counts), len(rows) / 2, side="right"))
    if separator != SPACES:
        return len(counts) - 1
    # Some rows may end in a remark.
    beyond = spread([cell for row in rows for cell in row[named:]]) if named else [0]
    if len(counts) > named and all(classify(cell) == "text" for cell in beyond):
        return named
    return int(np.flatnonzero(counts == counts.max())[-1])


def _span(rows: Sequence[Row], noun: str) -> str:
    first, last = rows[0].line, rows[-1].line
    if last - first >= len(rows):
        return f"{len(rows)} {noun}s from {noun} {first}"
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"
