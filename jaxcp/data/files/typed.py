"""NumPy, Parquet and Excel files, whose numbers and dates keep the types that they were stored with."""

import contextlib
import datetime
import decimal
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.files.cells import BARE_FORMULA, Cell, Column, Kind, classify, kind_of, spread
from jaxcp.data.files.grids import Grid
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import USUAL_EPOCH, Table, check_cells, without_codes, word_codes
from jaxcp.data.files.text import Row
from jaxcp.errors import InputError

_KINDS: dict[str, Kind] = {**dict.fromkeys("biuf", "number"), "M": "date", "m": "time"}

_DAYS_FROM_1900_TO_1904 = 1462

#: What a workbook's cell holds if its formula has no value.
_ERRORS = frozenset({"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"})


@contextlib.contextmanager
def _damage_named(suffix: str) -> Iterator[None]:
    """The libraries raise whatever the damage leads to, from an XML error to an IndexError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot read the file as {suffix} ({error!s:.200}): save or fetch it again"
        ) from None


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
    place: int, name: str, values: Sequence[Any], lines: Sequence[int], noun: str, request: Request
) -> Column:
    """A named column whose cells may each have their own type."""
    cells = without_codes(list(map(as_cell, values)), word_codes(request))
    return Column(place, (name,) * bool(name), kind_of(cells), cells, lines, noun)


def _table_of(frame: pd.DataFrame, request: Request, has_index: bool = False) -> Table:
    check_cells(*frame.shape)
    if not len(frame):
        raise InputError("the file is empty")
    rows = range(1, len(frame) + 1)
    columns = []
    for place, (label, values) in enumerate(frame.items()):
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        if (kind := _KINDS.get(values.dtype.kind)) and values.notna().any():
            columns.append(Column(place, (name,), kind, values, rows, "row", has_index and place == 0))
        else:
            columns.append(column_of(place, name, values.tolist(), rows, "row", request))
    return Table(columns)


def read_numpy(content: bytes, request: Request) -> Table:
    with _damage_named(".npy"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
        if array.ndim not in (1, 2):
            raise InputError(f"the array has shape {array.shape}, and must have one or two axes")
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    if not array.dtype.names:
        frame.columns = [f"column {number + 1}" for number in range(frame.shape[1])]
    return _table_of(frame, request)


def read_parquet(content: bytes, request: Request) -> Table:
    optional("pyarrow", "files")
    parquet = optional("pyarrow.parquet", "files")
    with _damage_named(".parquet"):
        stored = parquet.ParquetFile(io.BytesIO(content))
        check_cells(stored.metadata.num_rows, stored.metadata.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
        index = frame.index
        if index.names == [None] and index.equals(pd.RangeIndex(len(frame))):
            return _table_of(frame, request)
        return _table_of(frame.reset_index(allow_duplicates=True), request, has_index=index.nlevels == 1)


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    """The sheet that was named, or the only one with numbers."""
    openpyxl = optional("openpyxl", "files")
    with _damage_named(".xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        titles = [each.title for each in book.worksheets]
        numbered = {str(number): title for number, title in enumerate(titles, start=1)}
        sheet = sheet if sheet is None or sheet in titles else numbered.get(sheet, sheet)
        if sheet is not None and sheet not in titles:
            raise InputError(f"there is no sheet {sheet!r}: the sheets are {', '.join(titles)}")
        sheets = {title: _rows_of(book[title]) for title in (titles if sheet is None else [sheet])}
        filled = [title for title, rows in sheets.items() if _has_numbers(rows)]
        if len(filled) > 1:
            raise InputError(f"several sheets hold numbers ({', '.join(filled)}): choose one with --sheet")
        title = filled[0] if filled else next(iter(sheets))
        if any("" in row.cells for row in sheets[title]):
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title]
            sheets[title] = _with_bare_formulas(sheets[title], formulas, book[title])
    epoch = USUAL_EPOCH + _DAYS_FROM_1900_TO_1904 * (book.epoch.year == 1904)
    notes = [f"sheet {title!r}"]
    for row in sheets[title]:
        if errors := _ERRORS.intersection(row.cells):
            notes[1:] = notes[1:] or [f"errors such as {min(errors)} in row {row.line} as missing"]
            row.cells[:] = ["NA" if cell in errors else cell for cell in row.cells]
    return Grid(sheets[title], None, notes, "row", epoch)


def _rows_of(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs state them wrongly, and rows would be lost.
    rows = []
    width = 1
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_cells(number, width := max(width, len(values)))
        rows.append(Row(number, list(map(as_cell, values))))
    while rows and rows[-1].is_blank:
        rows.pop()
    return rows


def _with_bare_formulas(rows: list[Row], formulas: Any, results: Any) -> list[Row]:
    """A program may write formulas and not their results. They would pass for missing, so each is text."""
    formulas.reset_dimensions()
    for row, written, stored in zip(rows, formulas.iter_rows(), results.iter_rows(), strict=False):
        for place, (formula, result) in enumerate(zip(written, stored, strict=False)):
            gave_no_text = result.data_type in ("s", "str")
            if formula.data_type == "f" and result.value is None and not gave_no_text:
                row.cells[place] = BARE_FORMULA
    return rows


def _has_numbers(rows: list[Row]) -> bool:
    width = max((len(row.cells) for row in rows), default=0)
    for place in range(width):
        cells = [row.cells[place] for row in rows if place < len(row.cells)]
        if sum(classify(cell) in ("number", "measure") for cell in spread(cells)) > 1:
            return True
    return False
