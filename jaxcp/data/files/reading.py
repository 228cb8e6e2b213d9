"""A whole file as series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.core import collector
from jaxcp.data import zones
from jaxcp.data.axis import to_text
from jaxcp.data.files import across, documents, positions, sentinels, sources, text, typed
from jaxcp.data.files.cells import Column, is_missing, listed
from jaxcp.data.files.grids import find_table
from jaxcp.data.files.layout import Layout
from jaxcp.data.files.numbers import NumberFormat
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError

#: The keywords of `fit` that a file gives for one series besides y: its exposure, trials and covariates.
Beside = dict[str, np.ndarray | pd.DataFrame]


_AS_BYTES = 'check the file, and pass its path or open it with "rb"'


class Reading(NamedTuple):
    """The series in a file, each indexed by its x; one line on how they were read; and the other columns.

    Joint ones are tables with a column for each channel, and their `columns.name` is that of their group.
    """

    series: list[pd.Series | pd.DataFrame]
    account: str
    extras: list[Beside]


def read_file(source: sources.Source, request: Request) -> Reading:
    """Read every series that the request asks for."""
    with sources.opened(source) as file, sources.failing_as("cannot read the file", _AS_BYTES):
        content = sources.unpacked(sources.gathered(sources.pieces_of(file)))
        given = "utf-8" if isinstance(file.read(0), str) else request.encoding
    with collector.paused():
        if content.startswith(sources.TYPED):
            return read_all(layout_of(typed_table(content, request), request))
        encoding = sources.encoding_of(content, given)
        with sources.failing_as(f"the file is not text in {encoding}", sources.NAME_IT):
            whole = content.decode(encoding).rstrip("\x1a\0\r\n")
        if "\0" in whole:
            raise InputError(f"the file is not .xlsx, .parquet, .npy or {encoding} text: {sources.NAME_IT}")
        lines, notes = sources.lines_of(whole, encoding, given), sources.encoding_notes(encoding, given)
        del content, whole
        try:
            return read_all(layout_of(table_of_lines(lines, request), request), notes)
        except InputError as error:
            raise InputError(". It was read in ".join([str(error), *notes])) from None


def typed_table(content: bytes, request: Request) -> Table:
    if content.startswith(sources.OLD_WORKBOOK):
        raise InputError("the file is an .xls workbook, or has a password: save it as .xlsx or CSV")
    if content.startswith(sources.ZIP):
        return typed.read_workbook(content, request)
    return (typed.read_numpy if content.startswith(sources.NUMPY) else typed.read_parquet)(content, request)


def table_of_lines(lines: Sequence[str], request: Request) -> Table:
    if documents.is_json(lines, request):
        return documents.read_json(lines, request)
    notes: dict[str, str] = {}
    rows = list(text.split(lines, separator := text.separator_of(lines, request), notes))
    return find_table(rows, request, Table(notes=[*notes.values()], separator=separator))


def layout_of(table: Table, request: Request) -> Layout:
    return Layout(*across.straightened(table, request))


def read_all(layout: Layout, notes: Sequence[str] = ()) -> Reading:
    remarks: list[str] = []
    x = _positions(layout)
    groups: dict[str, tuple[np.ndarray, pd.Index | None]] = {}
    for group, rows in layout.groups.items():
        order, index, note = (slice(None), None, "") if x is None else zones.unfolded(x[rows])
        groups[group] = rows[order], index
        remarks += [note] * bool(note)
    values = {column: _values(layout, column, remarks) for column in layout.valued}
    covariates = pd.DataFrame({column.name: values[column] for column in layout.covariates})
    for column, y in ((column, y) for y in layout.ys for column in layout.covariates):
        if (absent := np.flatnonzero(np.isnan(values[column]) & ~np.isnan(values[y]))).size:
            where = column.where(absent[0])
            raise InputError(f"{where}: covariate {column.name!r} is missing: fill it in, or remove the row")

    series: list[pd.Series | pd.DataFrame] = []
    extras: list[Beside] = []
    for ys in [layout.ys] if layout.request.joint else [[column] for column in layout.ys]:
        for group, (rows, index) in groups.items():
            label = None if layout.by is None else group or "(blank)"
            series.append(_series(layout, ys, [values[column][rows] for column in ys], index, label))
            sizes = {name: [values[layout.size_of(name, y)][rows] for y in ys] for name in layout.sizes}
            extras.append({name: np.column_stack(own) if ys[1:] else own[0] for name, own in sizes.items()})
            if layout.covariates:
                extras[-1]["covariates"] = covariates.iloc[rows].set_axis(series[-1].index)

    where = "the row, from 0" if x is None else f"{x.name!r}, {to_text(x.min())} to {to_text(x.max())}"
    facts = [f"{len(layout.ys[0].lines):,} rows", f"y = {listed(layout.ys)}", f"x = {where}", *layout.facts()]
    facts += [] if layout.by is None else [f"{len(groups):,} series by {layout.by.name!r}"]
    facts += ["sorted by x"] * (not all(each.index.is_monotonic_increasing for each in series))
    facts += [f"{sum(np.isnan(values[column]).sum() for column in layout.ys):,} missing"]
    return Reading(series, "; ".join(dict.fromkeys([*facts, *notes, *layout.notes(), *remarks[:5]])), extras)


def _series(
    layout: Layout, ys: list[Column], values: list[np.ndarray], x: pd.Index | None, group: str | None
) -> pd.Series | pd.DataFrame:
    if layout.request.joint:
        return pd.DataFrame(np.column_stack(values), x, pd.Index([each.name for each in ys], name=group))
    own = ys[0].name if len(layout.ys) > 1 or (ys[0].labels and not group) else None
    return pd.Series(values[0], x, name=": ".join(filter(None, (group, own))) or None)


def missing_x(where: str, column: Column) -> InputError:
    return InputError(
        f"{where}: x is missing in column {column.name!r}: fill it in, remove the row, or pass --x none"
    )


def _positions(layout: Layout) -> pd.Index | None:
    if (column := layout.x) is None:
        return None
    values = column.values
    absent = values.isna().to_numpy() if isinstance(values, pd.Series) else list(map(is_missing, values))
    if any(absent):
        raise missing_x(column.where(int(np.argmax(absent))), column)
    try:
        x = pd.Index(values if layout.x_format is None else layout.x_format.read_all()).rename(column.name)
        if isinstance(layout.x_format, NumberFormat):
            positions.check_numbers(column, x, layout.request, layout.rows)
    except InputError as error:
        raise layout.with_hint(error) from None
    if not x.is_unique and (other := layout.telling_apart()) is not None:
        raise InputError(
            f"x repeats because the file holds {len(set(other.names))} series, told apart by {other.name!r}: "
            f"pass --by {other.name!r} to fit each, or remove that column to fit them as one"
        )
    return x


def _values(layout: Layout, column: Column, remarks: list[str]) -> np.ndarray:
    values = layout.numbers(column).read_all()
    watch = sentinels.Watch(values[: 0 if "none" in layout.request.missing else None])
    for suspect in watch.suspects:
        row = int(np.argmax(values == suspect))
        if doubt := watch.doubt(suspect):
            raise column.error(row, doubt)
        remarks.append(sentinels.remark(column.where(row), suspect))
    return values
