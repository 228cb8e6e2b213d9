"""Which column is x."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import calendars, codes, names, parts
from jaxcp.data.files.cells import Cell, Column, are_most, as_text, listed, named, plain, shown
from jaxcp.data.files.dates import Groups, runs_one_way
from jaxcp.data.files.numbers import roughly
from jaxcp.data.files.request import Request
from jaxcp.errors import InputError

#: A column that has each value this many times over in each series labels groups of rows.
_REPEATS_OF_A_LABEL = 4

_WEEKDAYS = {name: number for number, name in enumerate(("mon", "tue", "wed", "thu", "fri", "sat", "sun"), 1)}


class X(NamedTuple):
    """The column, or None to count rows; and those that it was joined from, if several, by their units."""

    column: Column | None
    parts: dict[str, Column]


def only_numbers_rows(column: Column) -> bool:
    """Whether a column is the row numbers that pandas, R or a spreadsheet added."""
    if column.is_index and column.name == "index":
        return True
    if column.labels and plain(column.name) not in names.ROW_NUMBERS:
        return False
    first = list(map(as_text, column.cells[:50]))
    return any(first == [str(row + start) for row in range(len(first))] for start in (0, 1))


def counts_forward(column: Column) -> bool:
    """Whether labels such as "Jan", "Mon" or "Week 1" go on by even steps, so that the row numbers serve."""
    texts = [as_text(cell).lower() for cell in column.cells]
    if len(texts) < 2:
        return False
    for places, cycle in (
        (map(calendars.month_named, texts), 12),
        ((_WEEKDAYS.get(text[:3]) for text in texts), 7),
        ((int(text[1]) if re.fullmatch("q[1-4]", text) else None for text in texts), 4),
    ):
        known = list(itertools.takewhile(bool, places))
        if len(known) == len(texts):
            return bool((np.diff(np.array(known)) % cycle == 1).all())
    if len({re.sub(r"\d{1,9}", "0", text) for text in texts}) > 1:
        return False
    steps = np.diff([list(map(int, re.findall(r"\d{1,9}", text))) for text in texts], axis=0)
    return bool(steps.size and steps[0, 0] > 0 and (steps == steps[0, 0]).all())


class Finder:
    """Finds x among a table's columns.

    Args:
        columns: All of them.
        free: Those that play no other part.
        request: What the user said.
        groups: The rows of each series.
        is_stream: Whether more rows are to come. What is constant or in order so far may not stay so.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        free: Sequence[Column],
        request: Request,
        groups: Groups,
        is_stream: bool,
    ) -> None:
        self._columns = columns
        self._free = free
        self._request = request
        self._groups = groups
        self._is_stream = is_stream

    def find(self) -> X:
        name = self._request.x
        if name == "none":
            return X(None, {})
        found = parts.find(self._free, self._is_stream)
        others = [column for column in self._free if column not in found.values()]
        if not (self._request.y or any(column.kind not in ("date", "time", "text") for column in others)):
            found = {}  # In "year, day" the day is what was measured.
        return self._unnamed(found) if name is None else self._named(name, found)

    def _named(self, name: str, found: dict[str, Column]) -> X:
        if "," in name and all(plain(name) != plain(column.name) for column in self._columns):
            found = parts.named_by_user(
                [named(self._columns, part.strip(), "--x") for part in name.split(",")]
            )
            if not found:
                raise InputError(f"--x {name!r}: list a year or a date, and then each finer part of the time")
            return X(parts.joined(found), found)
        column = named(self._columns, name, "--x")
        # One part of a time stands for them all, unless it tells the rows apart by itself.
        if column in found.values() and ("clock" in found or self._is_stream or self._repeats(column)):
            return X(parts.joined(found), found)
        return X(column, {})

    def _unnamed(self, found: dict[str, Column]) -> X:
        others = [column for column in self._free if column not in found.values()]
        dated = [X(parts.joined(found), found)] if found else []
        dated += [X(column, {}) for column in others if column.kind in ("date", "time")]
        varying = [each for each in dated if each.column and each.column.varies]
        # Beside dates that vary, a column of times that is no part of them holds durations.
        varying = [each for each in varying if each.column and each.column.kind == "date"] or varying
        if self._is_stream and dated:
            return (varying or dated)[0]
        if len(varying) > 1:
            columns = [each.column for each in varying if each.column]
            raise InputError(f"several columns hold dates: {listed(columns)}. Choose with --x")
        if varying:
            return varying[0]
        x = self._among_numbers([column for column in others if column.is_numeric])
        unread = next((column for column in others if self._is_unread_date(column, x)), None)
        if unread and self._request.date_format in (None, "none"):
            raise InputError(
                f"column {unread.name!r} seems to hold dates, but {shown(unread.sample[0])} cannot be read "
                "as one: say how they are written with --date-format, choose another column with --x, or "
                "pass --x none to count rows"
            )
        return X(unread or x, {})

    def _is_unread_date(self, column: Column, x: Column | None) -> bool:
        """Row numbers in its place might run time backwards, or close its gaps."""
        if column.kind not in ("text", "missing") or not (
            column.varies or (self._is_stream and column.sample)
        ):
            return False
        if self._request.date_format in (None, "none") and counts_forward(column):
            return False
        texts = list(map(as_text, column.sample))
        if x is not None and self._sounds_like_x(x) and not self._repeats(x):
            return names.unit_of(column.name) == "date" and are_most(re.search(r"\d", text) for text in texts)
        return names.is_temporal(column.name) or (
            not self._labels_groups(texts) and are_most(map(calendars.resembles_a_date, texts))
        )

    def _labels_groups(self, cells: Sequence[Cell]) -> bool:
        return len(set(cells)) * _REPEATS_OF_A_LABEL * len(self._groups) <= len(cells)

    def _repeats(self, column: Column) -> bool:
        return any(len({column.cells[row] for row in rows}) < len(rows) for rows in self._groups)

    def _is_ordered(self, column: Column) -> bool:
        """Whether a column runs one way in each series, as an x does."""
        values = roughly(column)
        if np.isnan(values).any():
            return False
        return runs_one_way(values, self._groups) or codes.puts_in_order(column, self._groups)

    def _sounds_like_x(self, column: Column) -> bool:
        """A name such as "time (s)"; or such as "time_s", if the values run in order too."""
        if names.is_position(column.name) or column.is_index:
            return True
        is_hinted = names.starts_like_a_position(column.name) or names.is_calendar(column.name)
        return is_hinted and self._is_ordered(column)

    def _among_numbers(self, numeric: list[Column]) -> Column | None:
        needed_for_y = 0 if self._request.y else 1
        if len(numeric) <= needed_for_y:
            return None
        if self._is_stream:
            return self._of_a_stream(numeric)
        sounding = [column for column in numeric if column.varies and self._sounds_like_x(column)]
        rivals = numeric if len(numeric) == 2 else sounding
        running = [column for column in rivals if self._is_ordered(column) and not self._repeats(column)]
        if not any(column in running for column in sounding):
            # In "run, time" the times are what was measured.
            is_swapped = (
                len(numeric) == 2 and needed_for_y and running and not all(map(self._is_ordered, sounding))
            )
            is_shuffled = any(only_numbers_rows(each) and not self._is_ordered(each) for each in sounding)
            if is_swapped and not numeric[0].labels and only_numbers_rows(numeric[0]):
                return numeric[0]  # R calls a lone column "x".
            if len(sounding) > 1 or is_swapped or is_shuffled:
                raise InputError(
                    f"several columns could be x: {listed(sounding if len(sounding) > 1 else numeric)}. "
                    "Choose with --x, or pass --x none to count rows"
                )
        has_others = len(numeric) > 1 + needed_for_y
        sounding.sort(key=lambda column: (has_others and only_numbers_rows(column), column not in running))
        leading = [column for column in numeric[:2] if self._could_lead(column)]
        if len(numeric) > 2 and len(leading) == 2 and only_numbers_rows(leading[0]):
            leading.reverse()
        return next(iter(sounding + leading), None)

    def _could_lead(self, column: Column) -> bool:
        return column.varies and not self._labels_groups(column.cells) and self._is_ordered(column)

    def _of_a_stream(self, numeric: list[Column]) -> Column | None:
        """By names and places alone, so that it is the same however many lines have come."""
        sounding = [
            column
            for column in numeric
            if names.is_position(column.name) or names.is_calendar(column.name) or codes.may_be_dates(column)
        ]
        units = [column for column in sounding if names.unit_of(column.name) not in ("", "time", "date")]
        if len(units) > 1 and len(self._columns) > 2:
            raise InputError(
                f"several columns could be x: {listed(sounding)}. Choose with --x, or pass --x none"
            )
        if len(self._columns) > 2:
            return min(sounding, key=only_numbers_rows, default=None)
        if not self._request.y and sounding == numeric[1:]:
            raise InputError(f"{numeric[0].where(0)}: either column could be x: choose with --x or --y")
        return numeric[0]
