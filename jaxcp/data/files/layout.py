"""How a table is to be read. It is decided once, for a whole file or from the first lines of a stream."""

import collections
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcp.data.files import positions, which_x, which_y
from jaxcp.data.files.cells import Column, listed, named, plain
from jaxcp.data.files.numbers import BOTH_MARKS, NumberFormat, possible_marks
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError

#: The columns, and the cells of each, that may show the table's decimal mark.
_CONSULTED = 1000


class Layout:
    """The part that each column plays, as the user said or as is plain from the table; and how it is written.

    Attributes:
        x: Its column, or None to count rows.
        x_parts: The columns that x was joined from, if several, by their units.
        x_format: How it is written, unless it came with its type.
        ys: The columns of values.
        by: The column that names each row's series.
        groups: The rows of each series, by its name.
        sizes: The exposure or the trials: one column, or one for each y.
        valued: All the columns that are read as numbers, besides x.
    """

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, columns = table, request, table.columns
        self._formats: dict[Column, NumberFormat] = {}
        marks = functools.cache(self._table_marks)
        self._format = functools.partial(NumberFormat, request.decimal, table.separator, marks)
        self.by = None if request.by is None else named(columns, request.by, "--by")
        sizes = {"exposure": request.exposure, "trials": request.trials}
        self.sizes = {
            name: [named(columns, label, f"--{name}") for label in labels]
            for name, labels in sizes.items()
            if labels
        }
        self.covariates = [named(columns, label, "--covariate") for label in request.covariates]
        self.ys = [named(columns, name, "--y") for name in request.y]
        self.groups = {"": np.arange(len(columns[0].lines))} if self.by is None else _groups(self.by)
        self.rows = list(self.groups.values())
        for name, own in self.sizes.items():
            if len(own) not in (1, len(self.ys)):
                raise InputError(f"--{name} is given {len(own)} times: give it once, or once for each --y")
        beside = [*(column for own in self.sizes.values() for column in dict.fromkeys(own)), *self.covariates]
        if twice := [column for column in beside if column in self.ys or beside.count(column) > 1]:
            raise InputError(f"column {twice[0].name!r} is named twice: each column can play one part")

        taken = {*self.ys, *beside, self.by}
        free = [column for column in columns if column not in taken]
        if table.is_turned:
            self.x, self.x_parts = which_x.X(None if request.x == "none" else columns[0], {})
            self.ys = self.ys or [column for column in free if column is not columns[0]]
        else:
            self.x, self.x_parts = which_x.Finder(columns, free, request, self.rows).find()
        taken |= {self.x, *self.x_parts.values()}
        free = [column for column in free if column not in taken]
        self.ys = self.ys or [which_y.find(columns, free, bool(self.x), self.numbers, request.is_stream)]
        self.valued = [*self.ys, *beside]
        taken.update(self.ys)
        self._unused = [column for column in columns if column not in taken]

        self.x_format: positions.PositionFormat | None = None
        if self.x is not None and (self.x.is_numeric or not self.x.is_typed):
            as_numbers = functools.partial(self._format, self.x)
            try:
                self.x_format = positions.format_of(self.x, request, self.rows, table.epoch, as_numbers)
            except InputError as error:
                raise self.with_hint(error) from None

    def numbers(self, column: Column) -> NumberFormat:
        """How a column of values is written."""
        if column not in self._formats:
            self._formats[column] = self._format(column, self.request.missing)
        return self._formats[column]

    def size_of(self, name: str, y: Column) -> Column:
        """The exposure or the trials of one column of values."""
        own = self.sizes[name]
        return own[self.ys.index(y) % len(own)]

    def keep_units(self, earlier: Sequence[str]) -> tuple[str, ...]:
        """Convert to the units of an earlier piece of the input. Returns those of all the `valued`."""
        units = [*earlier, *[""] * len(self.valued)]
        return tuple(
            self.numbers(each).carry_on(unit) for each, unit in zip(self.valued, units, strict=False)
        )

    def _table_marks(self) -> frozenset[str]:
        texts = [each for each in self.table.columns[:_CONSULTED] if each.is_numeric and not each.is_typed]
        return BOTH_MARKS.intersection(*(possible_marks(column.cells[:_CONSULTED]) for column in texts))

    def telling_apart(self) -> Column | None:
        """A column that shows repeated x to be several series, and not ties."""
        if self.x is None or self.by is not None or not self._unused:
            return None
        places, distinct = pd.factorize(np.array(self.x.cells, object))
        for column in self._unused if len(distinct) < len(places) else ():
            labels, names = pd.factorize(column.names)
            if 1 < len(names) <= len(places) / 2 and pd.Index(places * len(names) + labels).is_unique:
                return column
        return None

    def with_hint(self, error: InputError) -> InputError:
        """An x that seems out of order may only belong to several series."""
        if (column := self.telling_apart()) is None:
            return error
        return InputError(f"{error}. If each {column.name!r} has its own series, pass --by {column.name!r}")

    def facts(self) -> list[str]:
        """The columns besides x and y, for the account."""
        facts = [f"{name} = {listed(own)}" for name, own in self.sizes.items()]
        return facts + [f"covariates = {listed(self.covariates)}"] * bool(self.covariates)

    def notes(self) -> list[str]:
        """All that was left out or taken for granted, in the cells read so far."""
        unused = [f"not used: {listed(self._unused)}"] if self._unused else []
        return [*self.table.notes, *collections.ChainMap(*self.by_topic()).values(), *unused]

    def by_topic(self) -> list[dict[str, str]]:
        """The notes of each column that is read, which grow with its cells."""
        return [each.notes for each in (self.x_format, *map(self.numbers, self.valued)) if each]


def _groups(by: Column) -> dict[str, np.ndarray]:
    groups = pd.Series(by.names, dtype=object).groupby(by.names, sort=False).indices
    # Names that differ only in case, spacing or a full stop are more likely a slip than two series.
    spellings: dict[str, str] = {}
    for label, own in groups.items():
        if (other := spellings.setdefault(plain(label).rstrip("."), label)) != label:
            raise InputError(
                f"{by.where(own[0])}: {label!r:.40} and {other!r:.40} in column {by.name!r} "
                "look like one name: spell them alike, or make them clearly different"
            )
    return groups
