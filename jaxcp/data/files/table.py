"""A file's columns, whatever its type."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxcp.data.files.cells import Cell, Column, classify
from jaxcp.data.files.text import SPACES, Row
from jaxcp.errors import InputError

#: Day 0 of a spreadsheet's day numbers, in days from 1970. Some workbooks count from 1904 instead.
USUAL_EPOCH = -25_569

#: In no more of a stream's rows than this, a column's words may be flaws and its numbers yet to come.
FEW_ROWS = 2


class NoDataError(InputError):
    """There are no numbers, though in a stream they may yet come."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns, and what else is known of the file."""

    columns: Sequence[Column] = ()
    notes: Sequence[str] = ()  # For the account, such as each row that was left out.
    separator: str | None = None  # None where the cells were not split from text.
    noun: str = "line"  # What the rows are called.
    epoch: int = USUAL_EPOCH
    header: Sequence[Cell] = ()  # The cells of the header's last row, which may come again among the data.
    width: int = 0  # How many cells a row has.
    is_turned: bool = False  # Whether the columns were rows. Each is then a series, after the first.

    def check(self, row: Row) -> None:
        """Refuse a row whose cells may be in the wrong columns."""
        refuse_flaws([row], self.noun)
        if len(row.cells) == self.width or self.separator is None:
            return
        is_spaced = self.separator == SPACES
        is_long = any(classify(cell) not in ("missing", "text") for cell in row.cells[self.width :])
        if is_long and (not is_spaced or self.width <= 2):
            remedy = "correct it" if is_spaced else "put quotes around numbers that hold commas"
            raise InputError(f"line {row.line} has more cells than the table has columns: {remedy}")
        if is_spaced and len(row.cells) < self.width > 2:
            raise InputError(f"line {row.line} lacks a cell, and spaces do not show which: write NA for it")


def refuse_flaws(rows: Iterable[Row], noun: str) -> None:
    if flawed := next((row for row in rows if row.flaw), None):
        raise InputError(f"{noun} {flawed.line} {flawed.flaw}")
