"""From a file to series: which column is x, which is y, and which separates the series."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data.axis import to_text
from jaxcp.data.files import parsing
from jaxcp.data.files.cells import read_grid
from jaxcp.data.files.table import Column, find_table
from jaxcp.errors import InputError

X_NAMES = re.compile(
    r"(x|t|i|index|time|timestamp|epoch|date|year|month|week|day|hour|step|position|depth)s?( ?[(\[].*)?"
)


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user said about a file. Everything left as None is worked out or asked for."""

    x: str | None = None
    y: Sequence[str] = ()
    by: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    header: bool = False
    exposure: str | None = None
    trials: str | None = None
    covariates: Sequence[str] = ()
    joint: bool = False


#: The keywords of `fit` that a file gives for one series besides y: its exposure, trials and covariates.
Beside = dict[str, np.ndarray | pd.DataFrame]


class Reading(NamedTuple):
    """The series in a file, each indexed by its x, and one line on how they were read.

    Joint ones are tables with a column for each channel, and their `columns.name` is that of their group.
    """

    series: list[pd.Series | pd.DataFrame]
    account: str


def plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:20]) + (", ..." if len(columns) > 20 else "")


def _named(columns: list[Column], name: str, flag: str) -> Column:
    """A column by its exact name, by its name loosely, or by its number from 1."""
    for matches in (
        [column for column in columns if column.name == name],
        [column for column in columns if plain(name) in map(plain, (column.name, *column.labels))],
        [column for column in columns if name == str(column.place + 1)],
    ):
        if len(matches) > 1:
            raise InputError(
                f"{flag} {name}: columns {' and '.join(str(c.place + 1) for c in matches)} share that "
                "name; give the number"
            )
        if matches:
            return matches[0]
    raise InputError(f"{flag} {name}: there is no such column; the columns are {_listed(columns)}")


class _Reader:
    def __init__(self, path: str, request: Request) -> None:
        grid = read_grid(path, request.separator, request.decimal, request.sheet)
        self.columns, notes = find_table(grid._replace(has_header=grid.has_header or request.header))
        self.request = request
        self.separator = grid.separator
        self.notes = grid.notes + notes
        self.by = None if request.by is None else _named(self.columns, request.by, "--by")
        sizes = {"exposure": request.exposure, "trials": request.trials}
        self.sizes = {
            name: _named(self.columns, label, f"--{name}") for name, label in sizes.items() if label
        }
        self.covariates = [_named(self.columns, label, "--covariate") for label in request.covariates]
        self.beside = [*self.sizes.values(), *self.covariates]

    def numbers(self, column: Column) -> np.ndarray:
        mark = self.request.decimal or self._decimal_mark(column)
        if column.cells.str.contains(",", regex=False).any():
            self.notes.append("decimal commas" if mark == "," else "commas between thousands")
        if mark == "," and column.cells.str.contains(r"\d\.\d").any():
            self.notes.append("points between thousands")
        return parsing.numbers(column.cells, mark, column.name)

    def covariate(self, column: Column) -> np.ndarray:
        values = self.numbers(column)
        if (absent := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(
                f"line {column.cells.index[absent[0]]}: covariate {column.name!r} is missing: fill it in, or "
                "remove the row"
            )
        return values

    def _decimal_mark(self, column: Column) -> str:
        marked = column.cells[column.cells.str.contains(r"\d[.,]|[.,]\d")]
        marks = parsing.decimal_marks(marked)
        if len(marked) and len(marks) == 2:
            others = [parsing.decimal_marks(c.cells.iloc[:1000]) for c in self.columns if c.kind == "number"]
            marks = marks.intersection(*(other for other in others if other))
            has_comma = "," in marked.iloc[0]
            if self.separator in (",", None):
                # A decimal point is the rule here, and another column's comma only casts doubt on it.
                doubtful = marks == {","} and not has_comma
            else:
                doubtful = len(marks) != 1 and (self.separator == ";" or has_comma)
            if doubtful:
                raise InputError(
                    f"line {marked.index[0]}: in {marked.iloc[0]!r} (column {column.name!r}) the mark "
                    "may be a decimal one or lie between thousands: pass --decimal , or --decimal ."
                )
        return "," if marks == {","} else "."

    def positions(self, column: Column) -> pd.Index:
        if (absent := column.cells.map(parsing.is_missing)).any():
            raise InputError(
                f"line {absent.idxmax()}: x is missing in column {column.name!r}: fill it in, remove the "
                "row, or pass --x none"
            )
        if column.kind == "time":
            groups = None if self.by is None else self.by.cells
            return parsing.clock_times(column.cells, column.name, groups).rename(column.name)
        if parsing.are_split_years(column.cells):
            self.notes.append("years such as 2005-06 by the year they start in")
            return pd.Index(column.cells.str[:4].astype(float), name=column.name)
        if parsing.are_compact_months(column.cells):
            self.notes.append("dates as year and month")
            return pd.DatetimeIndex(pd.to_datetime(column.cells, format="%Y%m"), name=column.name)
        if column.kind != "number" or all(map(parsing.is_compact_date, column.cells)):
            dates, how = parsing.dates(column.cells, self.request.dates, column.name)
            self.notes += [f"dates {how}"] if how else []
            return dates.rename(column.name)
        values = self.numbers(column)
        if plain(column.name) == "date" and ((values > 20_000) & (values < 80_000)).all():
            self.notes.append("dates as a spreadsheet's day numbers")
            return pd.to_datetime(values, unit="D", origin="1899-12-30").round("ms").rename(column.name)
        return pd.Index(values, name=column.name)

    def is_ordered(self, column: Column) -> bool:
        """Whether a column runs one way in each series, as an x does."""
        values = pd.to_numeric(column.cells.str.replace(",", ".", regex=False), errors="coerce")
        groups = [values] if self.by is None else [group for _, group in values.groupby(self.by.cells)]
        return all(group.is_monotonic_increasing or group.is_monotonic_decreasing for group in groups)

    def choose(self) -> tuple[Column | None, list[Column]]:
        request = self.request
        ys = [_named(self.columns, name, "--y") for name in request.y]
        free = [column for column in self.columns if column not in (*ys, *self.beside, self.by)]
        if twice := [column for column in self.beside if column in ys or self.beside.count(column) > 1]:
            raise InputError(f"column {twice[0].name!r} is named twice: each column can play one part")
        if request.x is None:
            x = self._find_x(free, spare=bool(ys))
        else:
            x = None if request.x == "none" else _named(self.columns, request.x, "--x")
        if ys:
            return x, ys
        numeric = [column for column in free if column.kind == "number" and column is not x]
        options = [column for column in numeric if column.varies] or numeric
        options = [column for column in options if not _counts_rows(column)] or options
        if not options:
            raise InputError(f"no column of numbers is left for y; the columns are {_listed(self.columns)}")
        blank = [column for column in free if column.kind == "missing" and column.place > options[-1].place]
        if x is None and blank and X_NAMES.fullmatch(plain(options[0].name)):
            raise InputError(
                f"column {blank[0].name!r} has no values; to analyse {options[0].name!r}, name it with --y"
            )
        if len(options) > 1:
            raise InputError(
                f"several columns could be y: {_listed(options)}. Choose with --y, and with --x or --by "
                "if one of them is x or names the series"
            )
        return x, options

    def _sounds_like_x(self, column: Column) -> bool:
        """A name such as "time (s)"; or such as "time_s", if the values run in order too."""
        name = plain(column.name)
        first_word = re.split(r"[ _.]", name)[0]
        return bool(X_NAMES.fullmatch(name) or (X_NAMES.fullmatch(first_word) and self.is_ordered(column)))

    def _find_x(self, free: list[Column], spare: bool) -> Column | None:
        dated = [column for column in free if column.kind in ("date", "time") and column.varies]
        if len(dated) > 1:
            raise InputError(f"several columns hold dates: {_listed(dated)}. Choose with --x")
        numeric = [column for column in free if column.kind == "number"]
        if dated or len(numeric) < (1 if spare else 2):
            return next(iter(dated), None)
        named = [column for column in numeric if column.varies and self._sounds_like_x(column)]
        rivals = numeric if len(numeric) == 2 else named
        running = [column for column in rivals if self.is_ordered(column) and column.cells.is_unique]
        # In "run, time" the times are what was measured.
        swapped = len(numeric) == 2 and not spare and running and any(not self.is_ordered(c) for c in named)
        if (len(named) > 1 or swapped) and not any(column in running for column in named):
            raise InputError(
                f"several columns could be x: {_listed(numeric if swapped else named)}. Choose with --x, "
                "or pass --x none to count rows"
            )
        named.sort(
            key=lambda column: (_counts_rows(column) and len(numeric) > 2 - spare, column not in running)
        )
        # A column with a few values in long runs labels groups.
        groups = 1 if self.by is None else self.by.cells.nunique()
        ordered = [
            column
            for column in numeric[:2]
            if column.varies
            and self.is_ordered(column)
            and 4 * groups * column.cells.nunique() > len(column.cells)
        ]
        if len(numeric) > 2 and len(ordered) == 2 and _counts_rows(ordered[0]):
            ordered.reverse()
        return next(iter(named + ordered), None)

    def check_single(self, x: pd.Index, used: list[Column | None]) -> None:
        """Repeated x that one column tells apart is several series, not ties."""
        if self.by is not None or x.is_unique:
            return
        for column in self.columns:
            few = 1 < column.cells.nunique() <= len(x) / 2
            if column not in used and few and not pd.MultiIndex.from_arrays([x, column.cells]).has_duplicates:
                raise InputError(
                    f"x repeats because the file holds {column.cells.nunique()} series, told apart by "
                    f"{column.name!r}: "
                    f"pass --by {column.name!r} to fit each, or remove that column to fit them as one"
                )


def _check_labels(by: Column) -> None:
    """Names that differ only in case, spacing or a full stop are more likely a slip than two series."""
    spellings: dict[str, str] = {}
    for line, label in by.cells.drop_duplicates().items():
        if (other := spellings.setdefault(plain(label).rstrip("."), label)) != label:
            raise InputError(
                f"line {line}: {label!r:.40} and {other!r:.40} in column {by.name!r} look like one name: "
                "spell them alike, or make them clearly different"
            )


def _counts_rows(column: Column) -> bool:
    """Whether a column is only the row numbers that pandas, R or a spreadsheet added."""
    unnamed = not column.labels or plain(column.name) in (
        "id",
        "#",
        "no",
        "no.",
        "row",
        "index",
        "unnamed: 0",
    )
    return unnamed and column.cells.iloc[:50].tolist() in [
        [str(i + s) for i in range(min(50, len(column.cells)))] for s in (0, 1)
    ]


def read_file(path: str, request: Request) -> Reading:
    """Read every series that the request asks for."""
    return read_with_extras(path, request)[0]


def _as_channels(series: Sequence[pd.Series], columns: Sequence[Column], group: str | None) -> pd.DataFrame:
    names = pd.Index([column.name for column in columns], name=group)
    return pd.DataFrame(np.column_stack(series), series[0].index, names)


def read_with_extras(path: str, request: Request) -> tuple[Reading, list[Beside]]:
    """And for each, the other columns that it names."""
    reader = _Reader(path, request)
    x_column, y_columns = reader.choose()
    x = None if x_column is None else reader.positions(x_column)
    if x is not None:
        reader.check_single(x, [x_column, *y_columns, *reader.beside])
    groups = {"": np.arange(len(y_columns[0].cells))}
    if reader.by is not None:
        _check_labels(reader.by)
        groups = reader.by.cells.groupby(reader.by.cells.to_numpy(), sort=False).indices
    sizes = {name: reader.numbers(column) for name, column in reader.sizes.items()}
    covariates = pd.DataFrame({column.name: reader.covariate(column) for column in reader.covariates})
    series = []
    extras: list[Beside] = []
    missing = 0
    for column in y_columns:
        values = reader.numbers(column)
        missing += int(np.isnan(values).sum())
        for group, rows in groups.items():
            parts = ([] if reader.by is None else [group or "(blank)"]) + (
                [column.name] if reader.by is None or len(y_columns) > 1 else []
            )
            name = ": ".join(parts) if column.labels or reader.by or len(y_columns) > 1 else None
            series.append(pd.Series(values[rows], None if x is None else x[rows], name=name))
            extras.append({part: numbers[rows] for part, numbers in sizes.items()})
            if reader.covariates:
                extras[-1]["covariates"] = covariates.iloc[rows].set_axis(series[-1].index)
    if request.joint:
        series = [
            _as_channels(
                series[number :: len(groups)], y_columns, None if reader.by is None else group or "(blank)"
            )
            for number, group in enumerate(groups)
        ]
        extras = extras[: len(groups)]

    facts = [f"{len(y_columns[0].cells):,} rows", f"y = {_listed(y_columns)}"]
    if x is None:
        facts.append("x = the row, from 0")
    else:
        facts.append(f"x = {x.name!r}, {to_text(x.min())} to {to_text(x.max())}")
    facts += [f"{name} = {column.name!r}" for name, column in reader.sizes.items()]
    if reader.covariates:
        facts.append(f"covariates = {_listed(reader.covariates)}")
    if reader.by is not None:
        facts.append(f"{len(groups):,} series by {reader.by.name!r}")
    if x is not None and not all(each.index.is_monotonic_increasing for each in series):
        facts.append("sorted by x")
    if unused := [
        column for column in reader.columns if column not in (x_column, reader.by, *y_columns, *reader.beside)
    ]:
        reader.notes.append(f"not used: {_listed(unused)}")
    return Reading(series, "; ".join([*facts, f"{missing:,} missing", *dict.fromkeys(reader.notes)])), extras
