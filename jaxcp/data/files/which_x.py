"""Which column is x."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import calendars, codes, names, parts
from jaxcp.data.files.cells import VALUES, Cell, Column, are_most, as_text, listed, named, plain, shown
from jaxcp.data.files.numbers import roughly
from jaxcp.data.files.order import Groups, runs_one_way, unevenness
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


def _is_timestamp(column: Column) -> bool:
    """Whether numbers are like 20240131, or like Unix time from 2001 to 2038 in s, ms, µs or ns."""
    values = roughly(column)
    is_unix = any(((values >= 1e9 * 1000**unit) & (values < 2**31 * 1000**unit)).all() for unit in range(4))
    return is_unix or any(code.is_evident for code in codes.valid_codes(column))


@dataclasses.dataclass(frozen=True)
class Finder:
    """Finds x among a table's `columns`, of which those that are `free` play no other part."""

    columns: Sequence[Column]
    free: Sequence[Column]
    request: Request
    groups: Groups

    def find(self) -> X:
        name = self.request.x
        if name == "none":
            return X(None, {})
        found = parts.find(self.free, self.request.is_stream)
        others = [column for column in self.free if column not in found.values()]
        if not (self.request.y or any(column.kind not in ("date", "time", "text") for column in others)):
            found = {}  # In "year, day" the day is what was measured.
        return self._unnamed(found) if name is None else self._named(name, found)

    def _named(self, name: str, found: dict[str, Column]) -> X:
        if "," in name and all(plain(name) != plain(column.name) for column in self.columns):
            chosen = [named(self.columns, part.strip(), "--x") for part in name.split(",")]
            if not (found := parts.named_by_user(chosen)):
                raise InputError(f"--x {name!r}: list a year or a date, and then each finer part of the time")
            return X(parts.joined(found), found)
        column = named(self.columns, name, "--x")
        # One part of a time stands for them all, unless it tells the rows apart by itself.
        if column in found.values() and ("clock" in found or self.request.is_stream or self._repeats(column)):
            return X(parts.joined(found), found)
        return X(column, {})

    def _unnamed(self, found: dict[str, Column]) -> X:
        others = [column for column in self.free if column not in found.values()]
        dated = [X(parts.joined(found), found)] if found else []
        dated += [X(column, {}) for column in others if column.kind in ("date", "time")]
        varying = [each for each in dated if each.column and each.column.varies]
        # Beside dates that vary, a column of times that is no part of them holds durations.
        varying = [each for each in varying if each.column and each.column.kind == "date"] or varying
        if self.request.is_stream and dated:
            return (varying or dated)[0]
        if len(varying) > 1:
            columns = [each.column for each in varying if each.column]
            raise InputError(f"several columns hold dates: {listed(columns)}. Choose with --x")
        if varying:
            return varying[0]
        x = self._among_numbers([column for column in others if column.is_numeric])
        unread = next((column for column in others if self._is_unread_date(column, x)), None)
        if unread and self.request.date_format in (None, "none"):
            raise InputError(
                f"column {unread.name!r} seems to hold dates, but {shown(unread.sample[0])} cannot be read "
                "as one: say how they are written with --date-format, choose another column with --x, or "
                "pass --x none to count rows"
            )
        return X(unread or x, {})

    def _is_unread_date(self, column: Column, x: Column | None) -> bool:
        """Row numbers in its place might run time backwards, or close its gaps."""
        if column.kind in VALUES or not (column.sample if self.request.is_stream else column.varies):
            return False
        if self.request.date_format in (None, "none") and counts_forward(column):
            return False
        texts = list(map(as_text, column.sample))
        if x is not None and self._sounds_like_x(x) and not self._repeats(x):
            return names.unit_of(column.name) == "date" and are_most(re.search(r"\d", text) for text in texts)
        looks_dated = not self._labels_groups(texts) and are_most(map(calendars.resembles_a_date, texts))
        return looks_dated or bool(names.unit_of(column.name))

    def _labels_groups(self, cells: Sequence[Cell]) -> bool:
        return len(set(cells)) * _REPEATS_OF_A_LABEL * len(self.groups) <= len(cells)

    def _repeats(self, column: Column) -> bool:
        return any(len({column.cells[row] for row in rows}) < len(rows) for rows in self.groups)

    def _is_ordered(self, column: Column) -> bool:
        """Whether a column runs one way in each series, as an x does."""
        if np.isnan(values := roughly(column)).any():
            return False
        coded = (code.spelling.instants(column.cells) for code in codes.valid_codes(column))
        return any(runs_one_way(each, self.groups) for each in itertools.chain([values], coded))

    def _sounds_like_x(self, column: Column) -> bool:
        """A name such as "time (s)"; or such as "time_s", if the values run in order too."""
        if names.is_position(column.name) or column.is_index:
            return True
        is_hinted = names.starts_like_a_position(column.name) or names.is_calendar(column.name)
        return is_hinted and self._is_ordered(column)

    def _among_numbers(self, numeric: list[Column]) -> Column | None:
        needed_for_y = 0 if self.request.y else 1
        if len(numeric) <= needed_for_y:
            return None
        if self.request.is_stream:
            return self._of_a_stream(numeric)
        sounding = [column for column in numeric if self._sounds_like_x(column) and column.varies]
        rivals = numeric if len(numeric) == 2 else sounding
        running = [column for column in rivals if self._is_ordered(column) and not self._repeats(column)]
        if not any(column in running for column in sounding):
            # In "run, time" the times are what was measured.
            is_pair = len(numeric) == 2 and needed_for_y
            is_swapped = is_pair and running and not all(map(self._is_ordered, sounding))
            is_shuffled = any(only_numbers_rows(each) and not self._is_ordered(each) for each in sounding)
            if is_swapped and not numeric[0].labels and only_numbers_rows(numeric[0]):
                return numeric[0]  # R calls a lone column "x".
            if len(sounding) > 1 or is_swapped or is_shuffled:
                raise _several(sounding if len(sounding) > 1 else numeric)
        has_others = len(numeric) > 1 + needed_for_y
        sounding.sort(key=lambda column: (has_others and only_numbers_rows(column), column not in running))
        leading = [column for column in numeric[:2] if self._could_lead(column)]
        if len(numeric) > 2 and len(leading) == 2 and only_numbers_rows(leading[0]):
            leading.reverse()
        elif len(leading) == 2 and not sounding and self._may_be_swapped(*leading):
            raise _several(leading)
        return next(iter(sounding + leading), None)

    def _may_be_swapped(self, first: Column, second: Column) -> bool:
        """Some programs write [value, time], and a value that only rises would pass for x."""
        if _is_timestamp(first):
            return False
        uneven = [unevenness(roughly(column), self.groups) for column in (first, second)]
        is_more_even = len(first.lines) > 3 and uneven[1] < 1 + 1e-6 < uneven[0]
        return _is_timestamp(second) or (is_more_even and not codes.valid_codes(first))

    def _could_lead(self, column: Column) -> bool:
        return column.varies and not self._labels_groups(column.cells) and self._is_ordered(column)

    def _of_a_stream(self, numeric: list[Column]) -> Column | None:
        """By names and places alone, so that it is the same however many lines have come."""
        sounding = list(filter(_may_be_a_time, numeric))
        units = [column for column in sounding if names.unit_of(column.name) not in ("", "time", "date")]
        if len(units) > 1 and len(self.columns) > 2:
            raise _several(sounding)
        if len(self.columns) > 2:
            return min(sounding, key=only_numbers_rows, default=None)
        if not self.request.y and (sounding == numeric[1:] if sounding else self._may_be_swapped(*numeric)):
            raise InputError(f"{numeric[0].where(0)}: either column could be x: choose with --x or --y")
        return numeric[0]


def _may_be_a_time(column: Column) -> bool:
    """By its name; or because its numbers can only be dates, or can be and are named for a time."""
    is_coded = any(code.is_evident or names.unit_of(column.name) for code in codes.valid_codes(column))
    return is_coded or names.is_position(column.name) or names.is_calendar(column.name)


def _several(columns: Sequence[Column]) -> InputError:
    return InputError(f"several columns could be x: {listed(columns)}. Choose with --x, or pass --x none")
