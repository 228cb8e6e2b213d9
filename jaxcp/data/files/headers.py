"""The rows above a table's data: which of them names the columns, and whether the names are times."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxcp.data.files import calendars, names
from jaxcp.data.files.cells import NUMERIC, VALUES, Cell, Kind, as_text, classify, is_missing
from jaxcp.data.files.numbers import rough_number

#: The rows of a header, beyond which those above are titles.
MOST_ROWS = 4

#: Fewer times than this in a row are as likely to be data, or the names of a few columns.
LEAST_TIMES = 4

#: A row of times is looked for among this many.
_MOST_TITLES = 100

_UNIT = re.compile(r"[(\[].*[)\]]|[-=]+")
#: A column's width and type, as "14n" in the files of the US Geological Survey.
_FORMAT = re.compile(r"\d+[a-z]")
#: Also as R, the FAO and the World Bank write it.
_YEAR = re.compile(r"(?:X|Y|YR)?((?:1[5-9]|2[01])\d\d)(?: \[YR\d{4}\])?")


def is_unit(label: str) -> bool:
    return bool(_UNIT.fullmatch(label))


def as_time(label: Cell) -> str | None:
    """A column's name as a year or a date, if it is one."""
    text = as_text(label)
    if year := _YEAR.fullmatch(text):
        return year[1]
    return text if classify(text) == "date" else None


def _in_order(values: Sequence[float]) -> bool:
    pairs = list(itertools.pairwise(values))
    return all(before < now for before, now in pairs) or all(before > now for before, now in pairs)


def _is_even(times: Sequence[str]) -> bool:
    return all(map(str.isdecimal, times)) and len(set(np.diff(list(map(int, times))))) == 1


def times_among(labels: Sequence[Cell], least: int = LEAST_TIMES) -> dict[int, str]:
    """The labels that are years or dates, by their places, if they make a series."""
    times = {place: time for place, label in enumerate(labels) if (time := as_time(label))}
    years = [int(time) for time in times.values() if time.isdecimal()]
    is_alike = not years or (len(years) == len(times) and _in_order(years))
    return times if is_alike and len({*times.values()}) == len(times) >= least else {}


def row_of_times(rows: Sequence[Sequence[Cell]], is_asked: bool) -> int | None:
    """The header whose names are times, and so look like data.

    With `is_asked`, the user says that time runs across, and any numbers in order will do.
    """
    least = 2 if is_asked else LEAST_TIMES
    width = max(map(len, rows[:_MOST_TITLES]))
    for number, (row, below) in enumerate(itertools.pairwise(rows[:_MOST_TITLES])):
        if times := times_among(row, least):
            years = [time for place in times if place < len(below) and (time := as_time(below[place]))]
            is_like_the_next = 2 * len(years) > len(times)
            if not is_like_the_next or (_is_even([*times.values()]) and not _is_even(years)):
                return number
        values = [cell for cell in row if classify(cell) in NUMERIC]
        if len(values) >= least and 2 * len(values) > width:
            is_named_above = number > 0 and len(rows[number - 1]) >= len(row)
            are_positions = len(values) > 2 and _in_order(list(map(rough_number, values)))
            return number if is_asked and are_positions and not is_named_above else None
    return None


def month_or_quarter(label: str) -> tuple[str, int] | None:
    """The part of a year that a column is named for."""
    if month := calendars.month_named(label):
        return "month", month
    if found := re.fullmatch(r"(?:q|qtr|quarter) ?0?([1-4])", label.lower()):
        return "quarter", int(found[1])
    found = re.fullmatch(r"m(0?[1-9]|1[0-2])", label.lower())
    return ("month", int(found[1])) if found else None


class Names:
    """The labels of each column, from the rows of a header, given the nearest to the data first.

    Attributes:
        used: Which of those rows the names come from.
        width: How many columns the header names; 0 with no header.
        notes: For the account.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[Cell]],
        kinds: Sequence[Kind],
        first: Sequence[Cell],
        separator: str | None,
    ) -> None:
        self.notes = [] if rows else ["no header"]
        self._rows = [self._aligned([as_text(cell) for cell in row], first, separator) for row in rows]
        self._valued = [place for place, kind in enumerate(kinds) if kind in VALUES]
        self.width = max([0, *(place + 1 for row in self._rows for place, label in enumerate(row) if label)])
        self._has_index_name = len(rows) > 1 and not any(self._rows[0][1:]) and len(self._rows[0]) > 1
        self.used = self._naming_rows()

    def _aligned(self, row: list[str], first: Sequence[Cell], separator: str | None) -> list[str]:
        """Between spaces or tabs, a header one name short lacks that of a time, or of R's row names."""
        if separator not in (" ", "\t") or len(row) != len(first) - 1 or is_missing(first[-1]):
            return row
        kinds = list(map(classify, first))
        for place, pair in enumerate(itertools.pairwise(kinds), start=1):
            if pair == ("date", "time"):
                return [*row[:place], "", *row[place:]]
        # R and pandas give none to the column of row names.
        is_row_name = kinds[0] == "text" or as_text(first[0]).isdecimal()
        if is_row_name and kinds[-1] != "text" and (len(row) > 1 or not names.is_position(row[0])):
            self.notes = ["the header as one name short, with none for the first column"]
            return ["", *row]
        return row

    def _label(self, row: int, place: int) -> str:
        return self._rows[row][place] if place < len(self._rows[row]) else ""

    def _naming_rows(self) -> list[int]:
        """One that tells the columns apart in words, or failing that all of them together."""
        rows = list(range(len(self._rows)))
        places = self._valued[1:] if self._valued[0] == 0 and len(self._valued) > 1 else self._valued

        def tells_apart(row: int) -> bool:
            labels = [self._label(row, place) for place in places]
            is_named = all(label and not is_unit(label) and not _FORMAT.fullmatch(label) for label in labels)
            return is_named and len(set(labels)) == len(labels)

        telling = list(filter(tells_apart, rows))
        if self._has_index_name:
            return [0, *telling[-1:]] if telling else [0, *rows[:0:-1]]
        with_x = [row for row in telling if names.is_position(self._label(row, self._valued[0]))]
        worded = [row for row in rows if not all(is_unit(label) or not label for label in self._rows[row])]
        return (with_x or telling)[:1] or worded[::-1][-2:] or rows[:1]

    def labels(self, place: int) -> tuple[str, ...]:
        """Its name, each cell above it, and those together."""
        if len(self._rows) == 1:
            return (label,) if (label := self._label(0, place)) else ()
        used = self.used[:1] if self._has_index_name and place == 0 else self.used
        name = " ".join(label for row in used if (label := self._label(row, place)) and not is_unit(label))
        others = sorted((self._label(row, place) for row in range(len(self._rows))), key=is_unit)
        whole = " ".join(filter(None, (self._label(row, place) for row in reversed(range(len(self._rows))))))
        return tuple(dict.fromkeys(filter(None, (name, *others, whole))))
