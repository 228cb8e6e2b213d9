"""The table inside a grid of cells: its header, its rows, and what each column holds."""

import collections
import dataclasses
import itertools
import re

import numpy as np
import pandas as pd

from jaxcp.data.files import parsing
from jaxcp.data.files.cells import Grid
from jaxcp.data.files.parsing import classify
from jaxcp.errors import InputError

_VALUES = ("number", "date", "time")
_UNIT = re.compile(r"[(\[].*[)\]]|-+")
_FLAWED = re.compile(r"[<>≤≥~]=? ?[+-]?[\d.,]+|[+-]?[\d.,]+\S*|#[A-Z/0]+[!?]")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average) ?:?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column. `labels` are the header cells above it, the one that names it first."""

    place: int
    labels: tuple[str, ...]
    kind: str
    cells: pd.Series

    @property
    def name(self) -> str:
        return self.labels[0] if self.labels else f"column {self.place + 1}"

    @property
    def varies(self) -> bool:
        return sum(not parsing.is_missing(cell) for cell in self.cells.unique()[:50]) > 1


def _kind(cells: pd.Series) -> str:
    filled = cells[cells != ""]
    sample = filled.iloc[np.linspace(0, len(filled) - 1, min(len(filled), 400)).astype(int)]
    votes = collections.Counter(map(classify, sample))
    kind = max(_VALUES, key=votes.__getitem__)
    if votes[kind] and (
        votes[kind] >= votes["text"] or (classify(sample.iloc[-1]) == kind and votes["text"] < 6)
    ):
        return kind
    return "text" if votes["text"] > 1 or (votes["text"] and len(cells) < 3) else "missing"


def _lines(numbers: pd.Index) -> str:
    if len(numbers) == 1:
        return f"line {numbers[0]}"
    return (
        f"lines {numbers[0]} to {numbers[-1]}"
        if numbers[-1] - numbers[0] < len(numbers)
        else f"{len(numbers)} lines from line {numbers[0]}"
    )


def find_table(grid: Grid) -> tuple[list[Column], list[str]]:
    """The columns, and a note of every row that was left out."""
    cells = grid.cells
    skipped = {}
    empty = (cells == "").all(axis=1)
    comment = (cells[0] == "#") & (cells.iloc[:, 1:] == "").all(axis=1)
    skipped["empty"] = cells.index[empty]
    skipped["comment"] = cells.index[comment]
    cells = cells[~empty & ~comment]
    kinds = {place: _kind(cells[place].iloc[int(grid.has_header) :]) for place in cells.columns}
    if "number" not in kinds.values():
        raise InputError("the file holds no column of numbers" if len(cells) else "the file is empty")
    rows = _Rows(cells, {place: kind for place, kind in kinds.items() if kind in _VALUES})

    first, last = (1, len(cells)) if grid.has_header else rows.body()
    body = cells.iloc[first:last]
    headers = cells.iloc[[row for row in range(first) if grid.has_header or rows.is_header(row)][:-4:-1]]
    if len(headers):
        repeated = (body == headers.iloc[0]).all(axis=1)
        skipped["repeated header"] = body.index[repeated]
        body = body[~repeated]
    skipped["title"] = cells.index[:first].difference(headers.index[:1])
    skipped["footer"] = cells.index[last:]

    if grid.separator == " " and body.shape[1] > 2:
        counts = (body != "").sum(axis=1)
        if (short := counts < counts.mode().max()).any() and counts.mode().max() > 2:
            raise InputError(
                f"line {short.idxmax()} lacks a cell, and spaces do not show which: write NA in its place"
            )

    columns = []
    for place, kind in kinds.items():
        labels = sorted(filter(None, headers[place]), key=lambda label: bool(_UNIT.fullmatch(label)))
        filled = body[place] != ""
        beyond = not (headers.iloc[:, place:] != "").any(axis=None) if len(headers) else filled.mean() < 0.5
        if beyond and filled.any() and kind != "text" and grid.separator == ",":
            raise InputError(
                f"line {filled.idxmax()} has more cells than the table has columns: "
                "put quotes around numbers that hold commas"
            )
        if filled.any() or labels:
            columns.append(
                Column(place, tuple(labels), _kind(body[place]) if kind == "text" else kind, body[place])
            )
    notes = [f"skipped {_lines(lines)} ({why})" for why, lines in skipped.items() if len(lines)]
    return _with_times_joined(columns), notes + ([] if len(headers) else ["no header"])


class _Rows:
    """Tells rows of data from the titles, headers and footers around them.

    A row that is partly data counts as data, so that its flaw is refused by name and not dropped.
    """

    def __init__(self, cells: pd.DataFrame, typed: dict[int, str]) -> None:
        self._cells = cells
        self._typed = typed

    def _found(self, row: int) -> list[str]:
        """For each column of values: "fits", or what the cell holds instead."""
        kinds = ((classify(self._cells.iat[row, place]), kind) for place, kind in self._typed.items())
        return ["fits" if found == kind else found for found, kind in kinds]

    def is_header(self, row: int) -> bool:
        found = self._found(row)
        return bool(self._cells.iat[row, max(self._typed)]) and ("text" in found or found[0] == "missing")

    def _starts_data(self, row: int) -> bool:
        found = self._found(row)
        if len(found) == 1:
            cell = self._cells.iat[row, min(self._typed)]
            return bool(cell) and (found[0] != "text" or bool(_FLAWED.fullmatch(cell)))
        if "fits" not in found:
            return False
        if found[0] != "fits":  # Columns may be named by numbers, but not under another header.
            return row > 0 and self.is_header(row - 1) and "fits" not in self._found(row - 1)
        # A title that is a date or a number stands alone, above more text.
        lone = (self._cells.iloc[row] != "").sum() == 1
        return not (lone and row + 1 < len(self._cells) and self._found(row + 1)[0] == "text")

    def _is_gap(self, row: int) -> bool:
        """Whether every value is missing. A row of nothing but dashes gives the units instead."""
        return set(self._found(row)) == {"missing"} and not _UNIT.fullmatch("".join(self._cells.iloc[row]))

    def _is_footer(self, row: int) -> bool:
        found = self._found(row)
        filled = [cell for cell in self._cells.iloc[row] if cell]
        # A total has no x. A row with every value in place belongs to a series called "Total".
        is_total = _TOTAL.fullmatch(filled[0]) and (len(found) == 1 or found[0] != "fits")
        if is_total or (min(self._typed) > 0 and filled == [self._cells.iat[row, 0]]):
            return True
        return "fits" not in found and "text" in found and not _FLAWED.fullmatch(filled[0])

    def body(self) -> tuple[int, int]:
        """The first row of data, and the row after the last."""
        last = len(self._cells)
        first = next((row for row in range(min(last, 1000)) if self._starts_data(row)), 0)
        # Rows with no values between a header and the first value are data too.
        above = first
        while above > 0 and self._is_gap(above - 1):
            above -= 1
        if above > 0 and set(self._found(above - 1)) == {"text"}:
            first = above
        while last > first + 1 and self._is_footer(last - 1):
            last -= 1
        return first, last


def _with_times_joined(columns: list[Column]) -> list[Column]:
    """A column of dates and one of times beside it are one column."""
    for number, (left, right) in enumerate(itertools.pairwise(columns)):
        if (left.kind, right.kind) == ("date", "time"):
            joined = dataclasses.replace(
                left, cells=left.cells + " " + right.cells, labels=left.labels + right.labels
            )
            return [*columns[:number], joined, *columns[number + 2 :]]
    return columns
