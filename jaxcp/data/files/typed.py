"""NumPy, Parquet and Excel files, whose numbers and dates keep the types that they were stored with."""

import datetime
import decimal
import functools
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.files import limits
from jaxcp.data.files.cells import BARE_FORMULA, NUMERIC, Cell, Column, Kind, classify, kind_of, spread
from jaxcp.data.files.grids import columns_of, find_table
from jaxcp.data.files.numbers import without_codes
from jaxcp.data.files.request import Request
from jaxcp.data.files.sources import failing_as
from jaxcp.data.files.table import USUAL_EPOCH, Table
from jaxcp.data.files.text import Row
from jaxcp.errors import InputError

_KINDS: dict[str, Kind] = {**dict.fromkeys("biuf", "number"), "M": "date", "m": "time"}

_DAYS_FROM_1900_TO_1904 = 1462

#: Cells of more bytes than this are no x, value or name.
_BULKY = 10_000


def as_cell(value: Any) -> Cell:
    """A value of any type as one of the few that a cell has."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, np.generic):
        return as_cell(pd.Index([value])[0] if value.dtype.kind in "mM" else value.item())
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(decimal.Decimal(value))
    if isinstance(value, int | float | datetime.date | datetime.time | datetime.timedelta):
        return value
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else f"<{type(value).__name__}>"


def column_of(
    place: int, name: str, cells: Iterable[Cell], lines: Sequence[int], noun: str, request: Request
) -> Column:
    """A named column whose cells may each have their own type."""
    (cells,) = without_codes([list(cells)], request.missing)
    return Column(place, (name,) * bool(name), kind_of(cells), cells, lines, noun)


def _columns_of(frame: pd.DataFrame, request: Request, has_index: bool = False) -> list[Column]:
    if frame.empty:
        raise InputError("the file is empty")
    rows = range(1, len(frame) + 1)
    columns = []
    for place, ((label, values), count) in enumerate(zip(frame.items(), frame.count(), strict=True)):
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        values = values.dt.to_timestamp() if isinstance(values.dtype, pd.PeriodDtype) else values
        if count and (kind := _KINDS.get(values.dtype.kind)):
            columns.append(Column(place, (name,), kind, values, rows, "row", has_index and place == 0))
        else:
            columns.append(column_of(place, name, map(as_cell, values.tolist()), rows, "row", request))
    return columns


def read_numpy(content: bytes, request: Request) -> Table:
    with failing_as("cannot read the file as .npy"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
        if array.ndim not in (1, 2):
            raise InputError(f"the array has shape {array.shape}, and must have one or two axes")
        limits.check_table(len(array), max(*array.shape[1:], len(array.dtype), 1))
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    if not array.dtype.names:
        frame.columns = [f"column {number + 1}" for number in range(frame.shape[1])]
    return Table(_columns_of(frame, request))


def read_parquet(content: bytes, request: Request) -> Table:
    types = optional("pyarrow.types", "files")
    with failing_as("cannot read the file as .parquet"):
        stored = optional("pyarrow.parquet", "files").ParquetFile(io.BytesIO(content))
        facts = stored.metadata
        limits.check_table(facts.num_rows, facts.num_columns)
        size = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        limits.check("bytes once unpacked", size)
        # Many rows may share a text that is stored once, so its size shows only as it is read.
        unused = [field.name for field in stored.schema_arrow if types.is_nested(field.type)]
        for field in stored.schema_arrow:
            if not (field.name in unused or types.is_primitive(field.type)):
                for batch in stored.iter_batches(32, columns=[field.name]):
                    cells = batch[0].dictionary_decode() if types.is_dictionary(field.type) else batch[0]
                    if cells.nbytes > 32 * _BULKY:
                        unused.append(field.name)
                        break
                    limits.check("bytes once unpacked", size := size + cells.nbytes)
        kept = [name for name in stored.schema_arrow.names if name not in unused]
        frame = stored.read(kept, use_pandas_metadata=True).to_pandas()
        is_counted = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
        table = frame if is_counted else frame.reset_index(allow_duplicates=True)
        columns = _columns_of(table, request, has_index=not is_counted and frame.index.nlevels == 1)
    return Table(columns, [f"left out {name!r}, whose cells are long or nested" for name in unused[:20]])


def read_workbook(content: bytes, request: Request) -> Table:
    """The sheet that was named, or the only one with numbers."""
    load = functools.partial(optional("openpyxl", "files").load_workbook, io.BytesIO(content), read_only=True)
    with failing_as("cannot read the file as .xlsx"):
        book = load(data_only=True)
        titles = [each.title for each in book.worksheets]
        numbered = {str(number): title for number, title in enumerate(titles, start=1)}
        if (sheet := request.sheet) is not None and sheet not in titles and sheet not in numbered:
            raise InputError(f"there is no sheet {sheet!r}: the sheets are {', '.join(titles)}")
        wanted = titles if sheet is None else [sheet if sheet in titles else numbered[sheet]]
        notes: dict[str, dict[str, str]] = {title: {} for title in wanted}
        sheets = {title: list(_rows_of(book[title], load, notes[title])) for title in wanted}
    filled = [title for title, rows in sheets.items() if _has_numbers(rows)]
    if len(filled) > 1:
        raise InputError(f"several sheets hold numbers ({', '.join(filled)}): choose one with --sheet")
    title = (filled or wanted)[0]
    epoch = USUAL_EPOCH + _DAYS_FROM_1900_TO_1904 * (book.epoch.year == 1904)
    source = Table(notes=[f"sheet {title!r}", *notes[title].values()], noun="row", epoch=epoch)
    return find_table(sheets[title], request, source)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, and rows would be lost.
    return enumerate(sheet.iter_rows(), start=1)


def _rows_of(sheet: Any, load: Callable[[], Any], notes: dict[str, str]) -> Iterator[Row]:
    """The rows that hold anything. A cell that only has a style counts for nothing."""
    padding = optional("openpyxl.cell.read_only", "files").EMPTY_CELL
    formulas = functools.cache(lambda: _numbered(load()[sheet.title]))
    count = width = 0
    for number, row in _numbered(sheet):
        limits.check("rows", number)
        cells = {place: cell for place, cell in enumerate(row) if cell is not padding}
        values = {place: as_cell(cell.value) for place, cell in cells.items() if cell.value is not None}
        for place in (place for place, cell in cells.items() if cell.data_type == "e"):
            notes.setdefault("errors", f"errors such as {cells[place].value} in row {number} as missing")
            values[place] = "NA"
        # A program may write formulas and not their results, which would pass for missing.
        if empty := [place for place in cells.keys() - values if cells[place].data_type not in ("s", "str")]:
            written = next(own for line, own in formulas() if line == number)
            values |= {place: BARE_FORMULA for place in empty if written[place].data_type == "f"}
        if values:
            limits.check_table(count := count + 1, width := max(width, max(values) + 1))
            yield Row(number, [values.get(place, "") for place in range(max(values) + 1)])


def _has_numbers(rows: list[Row]) -> bool:
    columns = columns_of([row.cells for row in rows])
    return any(sum(classify(cell) in NUMERIC for cell in spread(cells)) > 1 for cells in columns)
