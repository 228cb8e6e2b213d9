"""The table inside a grid of cells: its header, its rows, and what each column holds."""

import collections
import dataclasses
import itertools
import re

import numpy as np
import pandas as pd

from jaxcp.errors import InputError
from jaxcp.io import parsing
from jaxcp.io.cells import Grid
from jaxcp.io.parsing import classify

_VALUES = ("number", "date", "time")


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
    cells, skipped = grid.cells, {}
    empty, comment = (cells == "").all(axis=1), cells[0] == "#"
    skipped["empty"], skipped["comment"] = cells.index[empty], cells.index[comment]
    cells = cells[~empty & ~comment]
    kinds = {place: _kind(cells[place].iloc[int(grid.has_header) :]) for place in cells.columns}
    typed = [place for place, kind in kinds.items() if kind in _VALUES]
    if "number" not in kinds.values():
        raise InputError("the file holds no column of numbers" if len(cells) else "the file is empty")
    key = typed[0]

    def is_data(row: int) -> bool:
        found = {place: classify(cells.iat[row, place]) for place in typed}
        fitting = all(kind in (kinds[place], "missing") for place, kind in found.items())
        # A title that is a date or a number fills only its first cell.
        width = (cells.iloc[row] != "").sum()
        lone = (
            width == 1
            and len(typed) > 1
            and row + 1 < len(cells)
            and classify(cells.iat[row + 1, key]) == "text"
        )
        return (
            fitting
            and not lone
            and (found[key] != "missing" or (len(typed) == 1 and cells.iat[row, key] != ""))
        ) or (
            row > 0
            and fitting
            and width > 0
            and found[key] == "missing"
            and _is_header(cells.iloc[row - 1], typed)
        )

    first = 1 if grid.has_header else next((row for row in range(min(len(cells), 1000)) if is_data(row)), 0)
    # The first rows may be flawed data and not titles. Those go on, to be refused by name.
    while (
        not grid.has_header
        and first > 0
        and len(typed) > 1
        and classify(cells.iat[first - 1, key]) == kinds[key]
    ):
        first -= 1
    last = len(cells)
    while last > first + 1 and not grid.has_header and _is_footer(cells.iloc[last - 1], typed, kinds):
        last -= 1
    body, above = cells.iloc[first:last], cells.iloc[:first]
    headers = (
        above[[_is_header(row, typed) for _, row in above.iterrows()]]
        if first and not grid.has_header
        else above
    )
    headers = headers.iloc[::-1].iloc[:3]
    if len(headers):
        repeated = (body == headers.iloc[0]).all(axis=1)
        skipped["repeated header"], body = body.index[repeated], body[~repeated]
    skipped["title"], skipped["footer"] = above.index.difference(headers.index[:1]), cells.index[last:]

    columns = []
    for place, kind in kinds.items():
        labels = sorted(
            (label for label in headers[place] if label),
            key=lambda label: bool(re.fullmatch(r"[(\[].*[)\]]", label)),
        )
        filled = body[place] != ""
        if (
            filled.any()
            and not labels
            and place > key
            and (len(headers) or filled.mean() < 0.5)
            and kind in (*_VALUES, "missing")
        ):
            if grid.separator == "," and not (headers.iloc[:, place:] != "").any(axis=None):
                raise InputError(
                    f"line {filled.idxmax()} has more cells than the table has columns: put quotes "
                    "around numbers that hold commas"
                )
        if filled.any() or labels:
            columns.append(
                Column(place, tuple(labels), _kind(body[place]) if kind == "text" else kind, body[place])
            )
    notes = [f"skipped {_lines(lines)} ({why})" for why, lines in skipped.items() if len(lines)]
    return _with_times_joined(columns), notes


def _is_header(row: pd.Series, typed: list[int]) -> bool:
    return bool(row[typed[-1]]) and (
        any(classify(row[place]) == "text" for place in typed) or not row[typed[0]]
    )


def _is_footer(row: pd.Series, typed: list[int], kinds: dict[int, str]) -> bool:
    """Text where x should be, a total, or a remark in the first cell alone."""
    first = next(cell for cell in row if cell)
    if re.match(r"(grand )?(totals?|sum|mean|average)\s*:?$", first, re.IGNORECASE):
        return True
    if typed[0] > 0 and (row != "").sum() == 1 and row.iloc[0]:
        return True
    found = classify(row[typed[0]])
    return found == "text" and (len(typed) > 1 or not re.match(r"[+-]?[\d.,]+\S*$", row[typed[0]]))


def _with_times_joined(columns: list[Column]) -> list[Column]:
    """A column of dates and one of times beside it are one column."""
    for number, (left, right) in enumerate(itertools.pairwise(columns)):
        if (left.kind, right.kind) == ("date", "time"):
            joined = dataclasses.replace(
                left, cells=left.cells + " " + right.cells, labels=left.labels + right.labels
            )
            return [*columns[:number], joined, *columns[number + 2 :]]
    return columns
