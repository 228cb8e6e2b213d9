"""A whole file as series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.core import collector
from jaxcp.data.axis import to_text
from jaxcp.data.files import across, documents, positions, sentinels, sources, text, typed
from jaxcp.data.files.cells import CellError, Column, is_missing, listed
from jaxcp.data.files.grids import Grid, find_table
from jaxcp.data.files.layout import Layout
from jaxcp.data.files.numbers import NumberFormat
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError

#: The keywords of `fit` that a file gives for one series besides y: its exposure, trials and covariates.
Beside = dict[str, np.ndarray | pd.DataFrame]


class Reading(NamedTuple):
    """The series in a file, each indexed by its x, and one line on how they were read.

    Joint ones are tables with a column for each channel, and their `columns.name` is that of their group.
    """

    series: list[pd.Series | pd.DataFrame]
    account: str


def table_in(content: bytes, request: Request) -> Table:
    """The columns of a file of any type, once it is unpacked."""
    if content.startswith(sources.NUMPY):
        return typed.read_numpy(content, request)
    if content.startswith(sources.PARQUET):
        return typed.read_parquet(content, request)
    if content.startswith(sources.ZIP):
        return find_table(typed.read_workbook(content, request.sheet), request)
    whole, notes = sources.decode(content)
    return table_of_lines(sources.LINE_END.split(whole.rstrip("\r\n")), request, notes)


def table_of_lines(lines: Sequence[str], request: Request, notes: Sequence[str] = ()) -> Table:
    if documents.is_json(lines, request):
        return documents.read_json(lines, request)
    splitter = text.Splitter(text.separator_of(lines, request))
    rows = list(splitter.rows(lines, is_last=True))
    return find_table(Grid(rows, splitter.separator, [*notes, *splitter.notes.values()]), request)


def layout_of(table: Table, request: Request) -> Layout:
    return Layout(*across.straightened(table, request))


def read_file(source: sources.Source, request: Request) -> Reading:
    """Read every series that the request asks for."""
    return read_with_extras(source, request)[0]


def read_with_extras(source: sources.Source, request: Request) -> tuple[Reading, list[Beside]]:
    """And for each, the other columns that it names."""
    content = sources.unpacked(sources.read_bytes(source))
    with collector.paused():
        return read_all(layout_of(table_in(content, request), request))


def read_all(layout: Layout) -> tuple[Reading, list[Beside]]:
    roles = layout.roles
    remarks: list[str] = []
    x = _positions(layout)
    sizes = {name: _values(layout, column, remarks) for name, column in roles.sizes.items()}
    covariates = pd.DataFrame({column.name: _values(layout, column, remarks) for column in roles.covariates})
    series = []
    extras: list[Beside] = []
    missing = 0
    for column in roles.ys:
        values = _values(layout, column, remarks)
        missing += int(np.isnan(values).sum())
        _check_covariates(roles.covariates, covariates, values)
        for group, rows in roles.groups.items():
            series.append(
                pd.Series(values[rows], None if x is None else x[rows], name=_name(layout, column, group))
            )
            extras.append({part: numbers[rows] for part, numbers in sizes.items()})
            if roles.covariates:
                extras[-1]["covariates"] = covariates.iloc[rows].set_axis(series[-1].index)
    if layout.request.joint:
        count = len(roles.groups)
        series = [
            _as_channels(series[number::count], roles.ys, None if roles.by is None else group or "(blank)")
            for number, group in enumerate(roles.groups)
        ]
        extras = extras[:count]

    facts = [f"{len(roles.ys[0].lines):,} rows", f"y = {listed(roles.ys)}"]
    facts.append(
        "x = the row, from 0" if x is None else f"x = {x.name!r}, {to_text(x.min())} to {to_text(x.max())}"
    )
    facts += layout.facts()
    if roles.by is not None:
        facts.append(f"{len(roles.groups):,} series by {roles.by.name!r}")
    if not all(each.index.is_monotonic_increasing for each in series):
        facts.append("sorted by x")
    notes = dict.fromkeys([*layout.notes(), *remarks[:5]])
    return Reading(series, "; ".join([*facts, f"{missing:,} missing", *notes])), extras


def _name(layout: Layout, column: Column, group: str) -> str | None:
    roles = layout.roles
    if roles.by is None:
        return column.name if column.labels or len(roles.ys) > 1 else None
    return (group or "(blank)") + f": {column.name}" * (len(roles.ys) > 1)


def _as_channels(series: Sequence[pd.Series], columns: Sequence[Column], group: str | None) -> pd.DataFrame:
    names = pd.Index([column.name for column in columns], name=group)
    return pd.DataFrame(np.column_stack(series), series[0].index, names)


def missing_x(where: str, column: Column) -> InputError:
    return InputError(
        f"{where}: x is missing in column {column.name!r}: fill it in, remove the row, or pass --x none"
    )


def _positions(layout: Layout) -> pd.Index | None:
    roles = layout.roles
    if (column := roles.x) is None or layout.x is None:
        return None
    values = column.values
    absent = values.isna().to_numpy() if isinstance(values, pd.Series) else list(map(is_missing, values))
    if any(absent):
        raise missing_x(column.where(int(np.argmax(absent))), column)
    try:
        x = pd.Index(layout.x.read_all()).rename(column.name)
        if isinstance(layout.x, NumberFormat):
            positions.check_order(column, layout.request, roles.rows)
            positions.check_distinct(column, x)
    except InputError as error:
        raise layout.with_hint(error) from None
    if not x.is_unique and (other := roles.telling_apart()) is not None:
        raise InputError(
            f"x repeats because the file holds {len(set(other.names))} series, told apart by {other.name!r}: "
            f"pass --by {other.name!r} to fit each, or remove that column to fit them as one"
        )
    return x


def _values(layout: Layout, column: Column, remarks: list[str]) -> np.ndarray:
    values = layout.numbers(column).read_all()
    watch = sentinels.Watch(values if layout.watches_codes else values[:0])
    for suspect in watch.suspects:
        row = int(np.argmax(values == suspect))
        try:
            watch.check(suspect)
        except CellError as doubt:
            raise column.error(row, doubt) from None
        remarks.append(sentinels.remark(column.where(row), suspect))
    return values


def _check_covariates(columns: Sequence[Column], table: pd.DataFrame, y: np.ndarray) -> None:
    for column in columns:
        if (absent := np.flatnonzero(table[column.name].isna() & ~np.isnan(y))).size:
            raise InputError(
                f"{column.where(absent[0])}: covariate {column.name!r} is missing: fill it in, or "
                "remove the row"
            )
