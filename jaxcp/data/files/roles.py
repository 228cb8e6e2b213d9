"""Which column is x, which are y, and which tells the series apart."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxcp.data.files import which_x, which_y
from jaxcp.data.files.cells import Column, named, plain
from jaxcp.data.files.dates import Groups
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError


class Roles:
    """The part that each column plays: as the user said, or else as is plain from the table.

    Args:
        table: The table, or a stream's first rows.
        request: What the user said.
        has_unit: Whether a column's numbers are marked as amounts.
        is_stream: Whether more rows are to come. What is constant or in order so far may not stay so.

    Attributes:
        x: Its column, or None to count rows.
        x_parts: The columns that x was joined from, if several, by their units.
        ys: The columns of values.
        by: The column that names each row's series.
        groups: The rows of each series, by its name.
        sizes: The exposure or the trials.
        covariates: Their columns.
        unused: All the others.
    """

    def __init__(
        self, table: Table, request: Request, has_unit: Callable[[Column], bool], is_stream: bool
    ) -> None:
        columns = table.columns
        self.by = None if request.by is None else named(columns, request.by, "--by")
        sizes = {"exposure": request.exposure, "trials": request.trials}
        self.sizes = {name: named(columns, label, f"--{name}") for name, label in sizes.items() if label}
        self.covariates = [named(columns, label, "--covariate") for label in request.covariates]
        self.ys = [named(columns, name, "--y") for name in request.y]
        self.groups = self._find_groups(len(columns[0].lines))
        beside = [*self.sizes.values(), *self.covariates]
        if twice := [column for column in beside if column in self.ys or beside.count(column) > 1]:
            raise InputError(f"column {twice[0].name!r} is named twice: each column can play one part")

        taken = {*self.ys, *beside, self.by}
        free = [column for column in columns if column not in taken]
        if table.is_turned:
            self.x, self.x_parts = which_x.X(None if request.x == "none" else columns[0], {})
            self.ys = self.ys or [column for column in columns[1:] if column not in taken]
        else:
            self.x, self.x_parts = which_x.Finder(columns, free, request, self.rows, is_stream).find()
        taken |= {self.x, *self.x_parts.values()}
        free = [column for column in free if column not in taken]
        self.ys = self.ys or [which_y.find(columns, free, self.x is not None, has_unit, is_stream)]
        taken |= {*self.ys}
        self.unused = [column for column in columns if column not in taken]

    @property
    def rows(self) -> Groups:
        return list(self.groups.values())

    @property
    def valued(self) -> list[Column]:
        """The columns that are read as numbers, besides x."""
        return [*self.ys, *self.sizes.values(), *self.covariates]

    def _find_groups(self, rows: int) -> dict[str, np.ndarray]:
        if self.by is None:
            return {"": np.arange(rows)}
        groups = pd.Series(self.by.names, dtype=object).groupby(self.by.names, sort=False).indices
        # Names that differ only in case, spacing or a full stop are more likely a slip than two series.
        spellings: dict[str, str] = {}
        for label, own in groups.items():
            if (other := spellings.setdefault(plain(label).rstrip("."), label)) != label:
                raise InputError(
                    f"{self.by.where(own[0])}: {label!r:.40} and {other!r:.40} in column {self.by.name!r} "
                    "look like one name: spell them alike, or make them clearly different"
                )
        return groups

    def telling_apart(self) -> Column | None:
        """A column that shows repeated x to be several series, and not ties."""
        if self.x is None or self.by is not None or not self.unused:
            return None
        places, distinct = pd.factorize(np.array(self.x.cells, object))
        for column in self.unused if len(distinct) < len(places) else ():
            labels, count = pd.factorize(column.names)[0], len(set(column.names))
            if 1 < count <= len(places) / 2 and len(np.unique(places * count + labels)) == len(places):
                return column
        return None
