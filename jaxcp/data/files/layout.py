"""How a table is to be read. It is decided once, for a whole file or from the first lines of a stream."""

import collections
import functools
import itertools
from collections.abc import Sequence

from jaxcp.data.files import numbers, positions
from jaxcp.data.files.cells import Column, listed
from jaxcp.data.files.numbers import NumberFormat
from jaxcp.data.files.request import Request
from jaxcp.data.files.roles import Roles
from jaxcp.data.files.table import Table
from jaxcp.errors import InputError

#: The cells of each column that may show the table's decimal mark.
_CELLS_CONSULTED = 1000


class Layout:
    """The part that each column plays, and how each is written.

    Attributes:
        x: How x is written, or None if the rows are counted.
        watches_codes: Whether a value that looks like a code for a missing one is a doubt.
    """

    def __init__(self, table: Table, request: Request, is_stream: bool = False) -> None:
        self.table = table
        self.request = request
        self.watches_codes = "none" not in request.missing
        self._formats: dict[Column, NumberFormat] = {}
        self._marks = functools.cache(self._table_marks)
        self.roles = Roles(table, request, lambda column: self.numbers(column).has_unit, is_stream)
        self.x: positions.PositionFormat | None = None
        if (column := self.roles.x) is not None:
            as_numbers = functools.partial(
                NumberFormat, column, request.decimal, table.separator, self._marks
            )
            try:
                self.x = positions.format_of(column, request, self.roles.rows, table.epoch, as_numbers)
            except InputError as error:
                raise self.with_hint(error) from None

    def numbers(self, column: Column) -> NumberFormat:
        """How a column of values is written."""
        if column not in self._formats:
            request = self.request
            self._formats[column] = NumberFormat(
                column, request.decimal, self.table.separator, self._marks, request.missing
            )
        return self._formats[column]

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(self.numbers(column).unit for column in self.roles.valued)

    def keep_units(self, units: Sequence[str]) -> None:
        """Convert to the units of an earlier piece of the input."""
        for column, unit in zip(self.roles.valued, units, strict=False):
            self.numbers(column).unit = unit or self.numbers(column).unit

    def _table_marks(self) -> frozenset[str]:
        texts = (column.cells for column in self.table.columns if column.is_numeric and not column.is_typed)
        own = (numbers.possible_marks(itertools.islice(cells, _CELLS_CONSULTED)) for cells in texts)
        return numbers.BOTH_MARKS.intersection(*own)

    def with_hint(self, error: InputError) -> InputError:
        """An x that seems out of order may only belong to several series."""
        if (column := self.roles.telling_apart()) is None:
            return error
        return InputError(
            f"{error}. If the file holds a series for each {column.name!r}, pass --by {column.name!r}"
        )

    def facts(self) -> list[str]:
        """The columns besides x and y, for the account."""
        roles = self.roles
        facts = [f"{name} = {column.name!r}" for name, column in roles.sizes.items()]
        return facts + [f"covariates = {listed(roles.covariates)}"] * bool(roles.covariates)

    def notes(self) -> list[str]:
        """All that was left out or taken for granted, in the cells read so far."""
        by_topic = collections.ChainMap(*(each.notes for each in (self.x, *self._formats.values()) if each))
        notes = [*self.table.notes, *by_topic.values()]
        return notes + [f"not used: {listed(self.roles.unused)}"] * bool(self.roles.unused)
