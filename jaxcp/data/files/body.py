"""Where a table's data start and end."""

import itertools
import re

import numpy as np

from jaxcp.data.files import headers
from jaxcp.data.files.cells import NUMERIC, VALUES, Cell, Kind, as_text, classify, may_be_an_amount
from jaxcp.data.files.text import SPACES

#: The first row of data is looked for among this many.
_MOST_TITLES = 1000

_FLAWED = re.compile(r"[<>≤≥~]=? ?[+-]?[\d.,]+|[+-]?[\d.,]+\S*|#[A-Z/0]+[!?]")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average) ?:?", re.IGNORECASE)


class Judge:
    """Tells rows of data from the titles, headers and footers around them.

    A row that is partly data counts as data, so that its flaw is refused by name and not dropped.
    """

    def __init__(self, rows: list[list[Cell]], kinds: list[Kind], separator: str | None) -> None:
        self._rows = rows
        # The columns of values, but for any that only a few overlong rows reach.
        reached = len(rows) - np.cumsum(np.bincount(list(map(len, rows))))
        first = next(place for place, kind in enumerate(kinds) if kind in NUMERIC)
        places = (at for at in range(len(kinds)) if at <= first or 4 * reached[at] > reached[first])
        self._typed = {place: kinds[place] for place in places if kinds[place] in VALUES}
        self._is_blank_separated = separator in (SPACES, "\t")

    def _cell(self, row: int, place: int) -> Cell:
        return self._rows[row][place] if place < len(self._rows[row]) else ""

    def _filled(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self._rows[row] if cell != ""]

    def _found(self, row: int) -> list[str]:
        """For each column of values: "fits", or what the cell holds instead."""
        return [_fit(self._cell(row, place), kind) for place, kind in self._typed.items()]

    def _is_header(self, row: int) -> bool:
        found = self._found(row)
        # A header may be one name short: by custom between blanks, or else because numbers hold commas.
        may_be_short = self._is_blank_separated or self._typed.get(0) == "date"
        is_short = may_be_short and len(self._rows[row]) == max(self._typed) > 1 and "fits" not in found
        is_wide = is_short or self._cell(row, max(self._typed)) != ""
        return is_wide and not self._is_total(row) and ("text" in found or found[0] == "missing")

    def headers(self, first: int) -> list[int]:
        """The rows above the data that may name the columns, the nearest first."""
        found = list(itertools.islice(filter(self._is_header, range(first - 1, -1, -1)), headers.MOST_ROWS))
        # Under several rows of names, pandas gives the index's name a row of its own.
        is_index_name = (
            found and found[0] == first - 2 and self._filled(first - 1) == self._rows[first - 1][:1]
        )
        return [first - 1, *found] if is_index_name and len(self._rows[first - 1]) > 1 else found

    def _starts_data(self, row: int) -> bool:
        found = self._found(row)
        if len(found) == 1:
            cell = as_text(self._cell(row, min(self._typed)))
            return bool(cell) and (found[0] != "text" or bool(_FLAWED.fullmatch(cell)))
        if "fits" not in found or self._is_total(row):
            return False
        if found[0] != "fits":  # Columns may be named by numbers, but not under another header.
            above = (each for each in range(row - 1, -1, -1) if not self._gives_units(each))
            return any(
                self._is_header(each) and "fits" not in self._found(each)
                for each in itertools.islice(above, 1)
            )
        # A title that is a date or a number stands alone, above more text.
        is_lone = len(self._filled(row)) == 1
        return not (is_lone and row + 1 < len(self._rows) and self._found(row + 1)[0] == "text")

    def _gives_units(self, row: int) -> bool:
        return all(map(headers.is_unit, self._filled(row)))

    def _is_labelled_like(self, row: int, data: int) -> bool:
        """Whether a row's label differs only in its digits from that of a row of data."""
        if 0 in self._typed or len(self._rows[row]) != len(self._rows[data]):
            return False
        own, known = (re.sub(r"\d+", "0", as_text(self._rows[each][0])) for each in (row, data))
        return own == known and "0" in own

    def _is_gap(self, row: int) -> bool:
        """Whether every value is missing. A row of nothing but dashes gives the units instead."""
        return set(self._found(row)) == {"missing"} and not headers.is_unit("".join(self._filled(row)))

    def first_of_data(self) -> int:
        first = next(filter(self._starts_data, range(min(len(self._rows), _MOST_TITLES))), 0)
        first = self._after_any_preamble(first)
        # Rows with no values between a header and the first value are data too.
        above = first
        while above > 0 and (self._is_gap(above - 1) or self._is_labelled_like(above - 1, first)):
            above -= 1
        is_headed = above > 0 and (set(self._found(above - 1)) == {"text"} or self._gives_units(above - 1))
        return above if is_headed else first

    def _after_any_preamble(self, first: int) -> int:
        """A line such as "Latitude, 51.8" is partly data, but not if a header comes before the first x."""
        if len(self._typed) == 1 or self._found(first)[0] == "fits":
            return first
        later = range(first + 1, min(len(self._rows), _MOST_TITLES))
        start = next(
            (row for row in later if self._found(row)[0] == "fits" and self._starts_data(row)), first
        )
        return start if start > first + 1 and set(self._found(start - 1)) == {"text"} else first

    def _is_total(self, row: int) -> bool:
        """A total has no x. A row with every value in place belongs to a series called "Total"."""
        found = self._found(row)
        has_no_x = len(found) == 1 or found[0] != "fits"
        return has_no_x and "fits" in found and bool(_TOTAL.fullmatch(self._filled(row)[0]))

    def _is_footer(self, row: int) -> bool:
        found = self._found(row)
        filled = self._filled(row)
        if self._is_total(row) or (min(self._typed) > 0 and filled == self._rows[row][:1]):
            return True
        return "fits" not in found and "text" in found and not _FLAWED.fullmatch(filled[0])

    def end_of_data(self, first: int) -> int:
        last = len(self._rows)
        while last > first + 1 and self._is_footer(last - 1) and not self._is_labelled_like(last - 1, first):
            last -= 1
        return last


def _fit(cell: Cell, kind: Kind) -> str:
    found = classify(cell)
    if found == kind or (kind == "measure" and (found == "number" or may_be_an_amount(cell))):
        return "fits"
    return "text" if found == "measure" else found
