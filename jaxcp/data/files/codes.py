"""Dates that pass for numbers, such as 202401, 29122023 and 12.2023.

Taken as numbers they would be unevenly spaced, or sorted by the day or the month. But they may be numbers.
So a code is believed only for a reason: its shape, the column's name, or the order that it gives the rows.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import dates, names
from jaxcp.data.files.calendars import DAY, Moment
from jaxcp.data.files.cells import Cell, Column, as_text, classify
from jaxcp.data.files.dates import Spelling
from jaxcp.data.files.numbers import roughly
from jaxcp.data.files.order import Groups, out_of_order, runs_one_way, unevenness
from jaxcp.data.files.patterns import Pattern

#: Steps are even if the longest is within this many times the median, as those of months are.
_EVEN = 1.2

#: The share of a column's numbers that must be dates for the rest to count as flaws, in a code of 8 digits.
_MOSTLY = 0.75


class _Code(NamedTuple):
    """One way to write dates in digits."""

    spelling: Spelling
    unit: str  # A column with this in its name is believed to be in the code.
    is_evident: bool  # Whether valid dates are reason enough, since numbers would seldom be.
    needs_name: bool  # Whether numbers often are, so that the column must at least be named like a time.
    order: str  # That of the day, the month and the year.


def _code(shape: str, form: str, words: str, unit: str = "", named: bool = False, width: int = 0) -> _Code:
    pattern, fits = Pattern(form), re.compile(shape.replace("Y", r"(?:1[89]|20)\d\d")).fullmatch

    def read(cell: Cell) -> Moment | None:
        return pattern.read(text.ljust(width, "0")) if fits(text := as_text(cell)) else None

    order = "".join(re.findall("%([dmy])", form.lower().replace("%h%m", "")))
    return _Code(Spelling(read, f"--date-format {form!r}", f"dates as {words}"), unit, not unit, named, order)


_CODES = (
    _code(r"Y\d{4}", "%Y%m%d", "year, month and day"),
    _code(r"(?:19|20)\d{8}", "%Y%m%d%H", "year to hour"),  # Unix time starts with 18 from 2027 to 2030.
    _code(r"Y\d{8}", "%Y%m%d%H%M", "year to minute"),
    _code(r"Y\d{10}", "%Y%m%d%H%M%S", "year to second"),
    _MONTHS := _code(r"Y\d\d", "%Y%m", "year and month", "month"),
    _code(r"Y\d\d", "%G%V", "year and ISO week", "week"),
    _code(r"Y0?[1-4]", "%Y%q", "year and quarter", "quarter", named=True),
    _code(r"Y\d{3}", "%Y%j", "year and day of the year", "date"),
    _code(r"\d{3,4}Y", "%d%m%Y", "day, month and year", "date"),
    _code(r"\d{3,4}Y", "%m%d%Y", "month, day and year", "date"),
    _code(r"\d{6}", "%y%m%d", "year, month and day", "date", named=True),
    _code(r"\d{6}", "%d%m%y", "day, month and year", "date", named=True),
    _code(r"\d{6}", "%m%d%y", "month, day and year", "date", named=True),
    _code(r"\d\d?Y", "%m%Y", "month and year", "month", named=True),
    _code(r"\d\d?\.Y", "%m.%Y", "month.year", "month date"),
    _code(r"Y\.\d\d?", "%Y.%m", "year.month", "month"),
    _code(r"Y\.\d\d?", "%Y.%m", "year.month", "month", width=7),  # A spreadsheet writes 2023.10 as 2023.1.
    _code(r"Y\.[1-4]", "%Y.%q", "year.quarter", "quarter"),
    _YEARS := _code(r"\d\d?", "%y", "years", "years", named=True),
)


def valid_codes(column: Column) -> list[_Code]:
    numbers = [cell for cell in column.sample if classify(cell) == "number"]
    unit = names.unit_of(column.name)

    def fits(code: _Code) -> bool:
        if code.is_evident and unit:
            return sum(map(bool, map(code.spelling.read, numbers))) >= _MOSTLY * len(numbers)
        is_named = unit == "year" if code is _YEARS else bool(unit) or not code.needs_name
        return is_named and all(map(code.spelling.read, numbers))

    return list(filter(fits, _CODES)) if numbers else []


def spellings_of(column: Column, order: str | None, groups: Groups, epoch: int) -> list[Spelling]:
    """The ways to read a column of numbers as dates that there is reason for; none if they are numbers.

    The `order` is the user's, if any, and the `epoch` is a spreadsheet's day 0, in days from 1970.
    """
    unit, codes = names.unit_of(column.name), valid_codes(column)
    is_bare_date = unit == "date" and all(classify(cell) == "number" for cell in column.sample)
    if is_bare_date and (abs(roughly(column) - 50_000) < 30_000).all():  # From 1954 to 2119.
        return [_day_numbers(epoch)]
    if chosen := [code for code in codes if code.order == order or (code.is_evident and len(codes) == 1)]:
        return [chosen[0].spelling]
    if not codes:
        return []
    numbers = roughly(column)
    instants = {code: code.spelling.instants(column.cells) for code in codes}
    ordered = [code for code in codes if runs_one_way(instants[code], groups)]
    uneven = {code: unevenness(instants[code], groups) for code in codes}
    has_years = np.nanmax(numbers) // 100 > np.nanmin(numbers) // 100
    evident = [code for code in codes if code.is_evident or (code is _MONTHS and has_years)]

    def explains(code: _Code) -> bool:
        is_more_even = (bool(unit) or uneven[code] < _EVEN) and 2 * uneven[code] < unevenness(numbers, groups)
        return is_more_even or not runs_one_way(numbers, groups)

    # From the best reason to the weakest.
    believed = (
        [code for code in ordered if unit in code.unit.split() and unit != "date"]
        or [code for code in ordered if code in evident]
        or [code for code in ordered if unit in code.unit.split() or explains(code)]
        or evident
    )
    if not believed and unit and not runs_one_way(numbers, groups):
        flags = dates.either(code.spelling for code in codes)
        remedy = f"it may be a date: pass {flags}, or --date-format none if it is a number"
        raise out_of_order(column, numbers, groups, remedy)
    # Those whose steps are not clearly less even than another's. Order never tells a day from a month.
    best = [code for code in believed if uneven[code] <= 2 * min(map(uneven.__getitem__, believed))]
    rivals = ("dmy", "mdy") if any(code.order in ("dmy", "mdy") for code in best) else ()
    return [code.spelling for code in codes if code in best or code.order in rivals]


def _day_numbers(epoch: int) -> Spelling:
    def read(cell: Cell) -> Moment | None:
        if not re.fullmatch(r"\d{5}([.,]\d+)?", text := as_text(cell)):
            return None
        return Moment(epoch * DAY + round(float(text.replace(",", ".")) * 86_400_000) * 10**6)

    return Spelling(read, "a spreadsheet's day numbers", "dates as a spreadsheet's day numbers")
