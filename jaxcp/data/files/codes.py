"""Dates that pass for numbers, such as 202401, 29122023 and 12.2023.

Taken as numbers they would be unevenly spaced, or sorted by the day or the month. But they may be numbers.
So a code is believed only for a reason: its shape, the column's name, or the order that it gives the rows.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import dates, names
from jaxcp.data.files.calendars import DAY, Moment
from jaxcp.data.files.cells import Cell, Column, as_text, classify
from jaxcp.data.files.dates import Groups, Spelling, runs_one_way, steps_within
from jaxcp.data.files.numbers import roughly
from jaxcp.data.files.patterns import Pattern

#: Steps are even if the longest is within this many times the median, as those of months are.
_EVEN = 1.2

#: The share of a column's numbers that must be dates for the rest to count as flaws, in a code of 8 digits.
_MOSTLY = 0.75

_Y = r"(?:1[89]|20)\d\d"


class _Code(NamedTuple):
    """One way to write dates in digits.

    Attributes:
        shape: What each cell must look like.
        unit: A column with this in its name is believed to be in the code.
        is_evident: Whether valid dates are reason enough, since numbers would seldom be.
        needs_name: Whether numbers often are, so that the column must at least be named like a time.
        order: That of the day, the month and the year, if it has them all.
    """

    shape: re.Pattern[str]
    spelling: Spelling
    unit: str
    is_evident: bool
    needs_name: bool
    order: str

    def read(self, cell: Cell) -> Moment | None:
        return self.spelling.read(cell) if self.shape.fullmatch(as_text(cell)) else None

    @property
    def strict(self) -> Spelling:
        return self.spelling._replace(read=self.read)


def _code(
    shape: str, form: str, words: str, unit: str = "", evident: bool = False, named: bool = False
) -> _Code:
    order = "".join(re.findall("%([dmy])", form.lower().replace("%h%m", "")))
    spelling = dates.by_pattern(Pattern(form), f"dates as {words}")
    return _Code(re.compile(shape), spelling, unit, evident, named, order if len(order) == 3 else "")


def _in_hundredths(cell: Cell) -> Moment | None:
    """A spreadsheet writes the October of 2023.09, 2023.10 as 2023.1."""
    return _YEAR_POINT_MONTH.spelling.read(as_text(cell).ljust(7, "0"))


_YEAR_POINT_MONTH = _code(rf"{_Y}\.\d\d?", "%Y.%m", "year.month", "month")
_MONTHS = _code(rf"{_Y}\d\d", "%Y%m", "year and month", "month")
_CODES = (
    _code(rf"{_Y}\d{{4}}", "%Y%m%d", "year, month and day", evident=True),
    # Unix time starts with 18 from 2027 to 2030.
    _code(r"(?:19|20)\d{8}", "%Y%m%d%H", "year to hour", evident=True),
    _code(rf"{_Y}\d{{8}}", "%Y%m%d%H%M", "year to minute", evident=True),
    _code(rf"{_Y}\d{{10}}", "%Y%m%d%H%M%S", "year to second", evident=True),
    _MONTHS,
    _code(rf"{_Y}\d\d", "%G%V", "year and ISO week", "week"),
    _code(rf"{_Y}0?[1-4]", "%Y%q", "year and quarter", "quarter", named=True),
    _code(rf"{_Y}\d{{3}}", "%Y%j", "year and day of the year", "date"),
    _code(rf"\d{{3,4}}{_Y}", "%d%m%Y", "day, month and year", "date"),
    _code(rf"\d{{3,4}}{_Y}", "%m%d%Y", "month, day and year", "date"),
    _code(r"\d{6}", "%y%m%d", "year, month and day", "date", named=True),
    _code(r"\d{6}", "%d%m%y", "day, month and year", "date", named=True),
    _code(r"\d{6}", "%m%d%y", "month, day and year", "date", named=True),
    _code(rf"\d\d?{_Y}", "%m%Y", "month and year", "month", named=True),
    _code(rf"\d\d?\.{_Y}", "%m.%Y", "month.year", "month|date"),
    _YEAR_POINT_MONTH,
    _YEAR_POINT_MONTH._replace(spelling=_YEAR_POINT_MONTH.spelling._replace(read=_in_hundredths)),
    _code(rf"{_Y}\.[1-4]", "%Y.%q", "year.quarter", "quarter"),
    _code(r"\d\d?", "%y", "years", named=True),
)


def _valid_codes(column: Column) -> list[_Code]:
    numbers = [cell for cell in column.sample if classify(cell) == "number"]
    has_name = names.is_temporal(column.name)

    def fits(code: _Code) -> bool:
        if code.needs_name and not has_name:
            return False
        if code.is_evident and has_name:
            return sum(code.read(cell) is not None for cell in numbers) >= _MOSTLY * len(numbers)
        return all(map(code.read, numbers))

    codes = list(filter(fits, _CODES)) if numbers else []
    return [code for code in codes if code is not _CODES[-1] or names.unit_of(column.name) == "year"]


def _unevenness(values: np.ndarray, groups: Groups) -> float:
    """The longest step over the median one, or over the shorter of the middle two."""
    steps = np.sort(abs(np.concatenate(steps_within(values, groups))))
    steps = steps[steps > 0]
    return float(steps[-1] / steps[(len(steps) - 1) // 2]) if len(steps) else 1.0


def puts_in_order(column: Column, groups: Groups) -> bool:
    """Whether a column of numbers runs one way once it is read as dates."""
    return any(runs_one_way(code.strict.instants(column.cells), groups) for code in _valid_codes(column))


def spellings_of(column: Column, order: str | None, groups: Groups, epoch: int) -> list[Spelling]:
    """The ways to read a column of numbers as dates that there is reason for; none if they are numbers.

    Args:
        column: The column.
        order: That of the day, the month and the year, if the user gave it.
        groups: The rows of each series.
        epoch: A spreadsheet's day 0, in days from 1970.
    """
    if _are_day_numbers(column):
        return [_day_numbers(epoch)]
    codes = _valid_codes(column)
    if chosen := [code for code in codes if code.order and code.order == order]:
        return [chosen[0].strict]
    if len(codes) == 1 and codes[0].is_evident:
        return [codes[0].strict]
    if not codes:
        return []
    numbers = roughly(column)
    instants = {code: code.strict.instants(column.cells) for code in codes}
    ordered = [code for code in codes if runs_one_way(instants[code], groups)]
    unevenness = {code: _unevenness(instants[code], groups) for code in codes}
    unit = names.unit_of(column.name)

    def is_named(code: _Code) -> bool:
        return unit in code.unit.split("|") and bool(unit)

    def shows_itself(code: _Code) -> bool:
        return code.is_evident or (code is _MONTHS and np.nanmax(numbers) // 100 > np.nanmin(numbers) // 100)

    def explains(code: _Code) -> bool:
        if not runs_one_way(numbers, groups):
            return True
        is_plausible = names.is_temporal(column.name) or unevenness[code] < _EVEN
        return is_plausible and 2 * unevenness[code] < _unevenness(numbers, groups)

    # From the best reason to the weakest.
    for believed in (
        [code for code in ordered if is_named(code) and unit != "date"],
        [code for code in ordered if shows_itself(code)],
        [code for code in ordered if is_named(code) or explains(code)],
        [code for code in codes if shows_itself(code)],
    ):
        if believed:
            return [code.strict for code in _most_even(believed, codes, unevenness)]
    if names.is_temporal(column.name) and not runs_one_way(numbers, groups):
        flags = dates.either([code.spelling.flag for code in codes])
        remedy = f"it may be a date: pass {flags}, or --date-format none if it is a number"
        raise dates.out_of_order(column, numbers, groups, remedy)
    return []


def _most_even(believed: list[_Code], valid: list[_Code], unevenness: dict[_Code, float]) -> Sequence[_Code]:
    """Those whose steps are not clearly less even than another's. Order never tells a day from a month."""
    least = min(unevenness[code] for code in believed)
    best = [code for code in believed if unevenness[code] <= 2 * least]
    if any(code.order in ("dmy", "mdy") for code in best):
        return [code for code in valid if code in best or code.order in ("dmy", "mdy")]
    return best


def _are_day_numbers(column: Column) -> bool:
    """A spreadsheet's counts of days, from 1954 to 2119, in a column named as dates."""
    if names.unit_of(column.name) != "date" or not all(classify(cell) == "number" for cell in column.sample):
        return False
    numbers = roughly(column)
    return bool(((numbers > 20_000) & (numbers < 80_000)).all())


def _day_numbers(epoch: int) -> Spelling:
    def read(cell: Cell) -> Moment | None:
        if not re.fullmatch(r"\d{5}([.,]\d+)?", text := as_text(cell)):
            return None
        milliseconds = round(float(text.replace(",", ".")) * 86_400_000)
        return Moment(epoch * DAY + milliseconds * 10**6)

    return Spelling(read, "a spreadsheet's day numbers", "dates as a spreadsheet's day numbers")


def may_be_dates(column: Column) -> bool:
    """Whether a column of numbers can only be dates, or is named for a time and can be."""
    return any(code.is_evident or names.is_temporal(column.name) for code in _valid_codes(column))
