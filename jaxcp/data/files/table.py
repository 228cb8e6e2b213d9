"""A file's columns, whatever its type."""

import dataclasses
from collections.abc import Sequence

from jaxcp.data.files import sources
from jaxcp.data.files.cells import Cell, Column, classify
from jaxcp.data.files.numbers import is_numeric_code
from jaxcp.data.files.request import Request
from jaxcp.data.files.text import SPACES, Row, refuse_flaws
from jaxcp.errors import InputError

#: Day 0 of a spreadsheet's day numbers, in days from 1970. Some workbooks count from 1904 instead.
USUAL_EPOCH = -25_569


#: In no more of a stream's rows than this, a column's words may be flaws and its numbers yet to come.
FEW_ROWS = 2


class NoDataError(InputError):
    """There are no numbers, though in a stream they may yet come."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns, and what else is known of the file.

    Attributes:
        notes: For the account, such as each row that was left out.
        header: The cells of the header's last row, which may come again among the data.
        width: How many cells a row has.
        is_turned: Whether the columns were rows of the file. Each is then a series, after the first.
    """

    columns: list[Column]
    notes: Sequence[str] = ()
    separator: str | None = None
    epoch: int = USUAL_EPOCH
    header: Sequence[Cell] = ()
    width: int = 0
    is_turned: bool = False

    def check(self, row: Row) -> None:
        """Refuse a row whose cells may be in the wrong columns."""
        refuse_flaws([row])
        cells = row.cells
        if len(cells) == self.width:
            return
        beyond = [cell for cell in cells[self.width :] if classify(cell) not in ("missing", "text")]
        if beyond and self.separator not in (None, SPACES):
            raise InputError(
                f"line {row.line} has more cells than the table has columns: put quotes around numbers that "
                "hold commas"
            )
        if self.separator == SPACES and beyond and self.width <= 2:
            raise InputError(f"line {row.line} has more cells than the table has columns: correct it")
        if self.separator == SPACES and len(cells) < self.width > 2:
            raise InputError(
                f"line {row.line} lacks a cell, and spaces do not show which: write NA in its place"
            )


def without_codes(cells: list[Cell], codes: frozenset[str]) -> list[Cell]:
    """Cells with the user's words for a missing value respelt."""
    return ["NA" if isinstance(cell, str) and cell.casefold() in codes else cell for cell in cells]


def word_codes(request: Request) -> frozenset[str]:
    return frozenset(code.strip().casefold() for code in request.missing if not is_numeric_code(code))


def check_cells(rows: int, width: int) -> None:
    if rows * width > (most := sources.MOST_BYTES // 8):
        raise InputError(
            f"the table has {rows:,} rows of up to {width:,} cells, and the limit is {most:,} cells"
        )
