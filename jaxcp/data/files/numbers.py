"""A column of numbers: its decimal mark, its unit, and its codes for a missing value."""

import collections
import math
import re
import shlex
import statistics
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcp.data.files import quantities
from jaxcp.data.files.cells import (
    BARE_FORMULA,
    PLAIN_NUMBER,
    TRUTH,
    Cell,
    CellError,
    Column,
    as_text,
    is_missing,
    shown,
    spread,
)
from jaxcp.data.files.quantities import Quantity

BOTH_MARKS = frozenset(".,")

#: Marks that send the reader to a footnote, such as Eurostat's "p" for provisional.
_FOOTNOTE = re.compile(r"[*†‡]+|[(\[][a-z]{1,3}[)\]]|\[\d+\]|(?!dr)[bdepru]{1,2}")

#: Letters that are multipliers of money, but otherwise as likely to be units or flags.
_LOOSE_MULTIPLIERS = re.compile(r"[mb]| [A-Za-z]")

_EITHER_MARK = (
    "has a mark that may be a decimal one or lie between thousands: pass --decimal , or --decimal ."
)


def possible_marks(cells: Iterable[Cell]) -> frozenset[str]:
    """The decimal marks under which the numbers can be read, going by the first that shows it."""
    for cell in cells:
        if (quantity := _marked(cell)) and len(quantity.marks) == 1:
            return quantity.marks
    return BOTH_MARKS


def _marked(cell: Cell) -> Quantity | None:
    """The parts of a number, if it has a point or a comma."""
    if isinstance(cell, str) and ("." in cell or "," in cell):
        quantity = quantities.split(cell)
        return quantity if quantity and re.search("[.,]", quantity.digits) else None
    return None


def _quantities_in(cells: Iterable[Cell]) -> list[Quantity]:
    return [each for cell in cells if isinstance(cell, str) and (each := quantities.split(cell))]


def roughly(column: Column) -> np.ndarray:
    """The numbers of a column well enough to tell whether they are in order; NaN for any other cell."""
    if isinstance(column.values, pd.Series):
        return column.values.to_numpy(float, na_value=np.nan)

    def number(cell: Cell) -> float:
        try:
            return float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            if not (quantity := quantities.split(as_text(cell))):
                return math.nan
            return quantity.value(min(quantity.marks))

    return np.fromiter(map(number, column.cells), float, len(column.cells))


class NumberFormat:
    """How one column writes its numbers. What the cells so far leave open, a later one may settle.

    Args:
        column: The column, or as much of it as has arrived.
        decimal: The decimal mark, if the user gave it.
        separator: That of the cells; None if they were not split from text.
        table_marks: Gives the decimal marks that the table's other columns allow.
        missing: The user's codes for a missing value.

    Attributes:
        has_unit: Whether the numbers are marked as amounts, by a currency, a multiplier or any unit but %.
        unit: The one that the numbers are given in; "" for none.
        notes: What was taken for granted in the cells read so far, by its topic.
    """

    def __init__(
        self,
        column: Column,
        decimal: str | None,
        separator: str | None,
        table_marks: Callable[[], frozenset[str]],
        missing: Sequence[str] = (),
    ) -> None:
        self.column = column
        self.notes: dict[str, str] = {}
        self._separator = separator
        self._currency = ""
        texts = [] if column.is_typed else column.cells
        self._marks = frozenset(decimal) if decimal else possible_marks(texts)
        self._is_hinted_comma = False
        self._seems_grouped = False
        if len(self._marks) == 2 and not column.is_typed:
            self._consult(table_marks())
        self._codes = {value for code in missing for value in _values_of(code, self._marks)}
        written = _quantities_in(column.sample)
        marked = [each for each in written if each.before or each.after not in ("", "%")]
        self.has_unit = 2 * len(marked) > len(column.sample)
        self._multiplies_loosely = _multiplies_loosely(written)
        self.unit = self._usual_unit(written)
        words = (
            each.before
            for each in written
            if each.before[:1].isalpha() and column.kind in ("measure", "text")
        )
        self._word = next(words, "")
        self._has_words = bool(self.unit) and self.unit != "%" and not quantities.is_currency(self.unit)

    def _consult(self, others: frozenset[str]) -> None:
        """No cell of the column shows its mark. The other columns may, and so may the numbers' sizes."""
        pointed = [cell for cell in self.column.cells if isinstance(cell, str) and "." in cell]
        self._seems_grouped = _seem_grouped([*self.column.sample, *spread(pointed)])
        if self._separator in (",", None):
            # A decimal point is the rule here, and another column's comma only casts doubt on it.
            self._is_hinted_comma = others == {","}
        elif others == {","} or (others == {"."} and not self._seems_grouped):
            self._marks = others

    def _usual_unit(self, written: list[Quantity]) -> str:
        """The unit that most of the numbers have. One that only a few have is a flaw."""
        counted = [each for each in written if each.after or each.digits.strip("0.,")]
        units = collections.Counter(self._power_and_unit(each)[1] for each in counted)
        bare = sum(units.pop(unit) for unit in [*units] if not unit or unit[0] in "[*†‡")
        return units.most_common(1)[0][0] if units.total() > bare else ""

    def _power_and_unit(self, quantity: Quantity) -> tuple[int, str]:
        if _is_loose(quantity) and not self._multiplies_loosely:
            return 0, quantity.after
        return quantities.without_multiplier(quantity.after)

    def read_all(self) -> np.ndarray:
        """The column's own numbers."""
        column = self.column
        if isinstance(column.values, pd.Series) and column.is_numeric:
            values = column.values.to_numpy(float, na_value=np.nan, copy=True)
            # A code is as near to its digits as the column's type can be.
            stored = getattr(column.values.dtype, "numpy_dtype", column.values.dtype)
            with np.errstate(over="ignore"):
                codes = np.array([*self._codes]).astype(stored if stored.kind == "f" else float)
            values[np.isin(values, codes)] = np.nan
            if (infinite := np.flatnonzero(np.isinf(values))).size:
                raise column.error(infinite[0], _infinite(values[infinite[0]]))
            return values
        return np.array(column.read_by(self.read), float)

    def read(self, cell: Cell) -> float:
        """One number, or NaN if it is missing."""
        if isinstance(cell, str):
            value = self._from_text(cell)
        elif isinstance(cell, int | float):
            value = float(cell) if abs(cell) < 2**1023 or cell != cell else math.inf
        else:
            raise _not_a_number(cell)
        if value in self._codes:
            return math.nan
        if math.isinf(value):
            raise _infinite(cell)
        return value

    def _from_text(self, text: str) -> float:
        if not self._has_words and "_" not in text:
            # Nearly every cell is a bare number, which needs no taking apart.
            try:
                if "." not in text and self._marks == {","} and "comma" in self.notes:
                    return float(text.replace(",", "."))
                if "." not in text or self._marks == {"."}:
                    return float(text)
            except ValueError:
                pass
        if is_missing(text):
            return math.nan
        if quantity := quantities.split(text):
            return self._from_quantity(quantity, text)
        if quantities.is_accounting_zero(text):
            self.notes.setdefault("zero", f"{shown(text)} as 0")
            return 0.0
        if text.lower() in TRUTH:
            return TRUTH[text.lower()]
        if text == BARE_FORMULA:
            raise CellError("has no result stored: open the workbook in a spreadsheet, and save it")
        if PLAIN_NUMBER.fullmatch(text) and "." in self._marks:
            return float(text)  # It is infinite, or has more digits than any quantity.
        raise _not_a_number(text)

    def _from_quantity(self, quantity: Quantity, text: str) -> float:
        power = self._power(quantity, text)
        value = quantity.value(self._mark(quantity), power)
        if quantity.bound:
            # An amount below a limit of detection lies between 0 and the limit.
            is_halved = quantity.bound[0] in "<≤" and value > 0
            value /= 1 + is_halved
            how = "half the limit" if is_halved else "the number alone"
            self.notes.setdefault(quantity.bound, f"{shown(text)} as {value:g}, {how}, and likewise its kind")
        return value

    def _mark(self, quantity: Quantity) -> str:
        has_point, has_comma = "." in quantity.digits, "," in quantity.digits
        if not (marks := self._marks & quantity.marks):
            raise CellError("is not a number: correct it, or set the decimal mark with --decimal")
        if len(marks) == 1:
            self._marks = marks
        elif (has_comma and self._separator not in (",", None)) or (
            has_point and (self._separator == ";" or self._is_hinted_comma or self._seems_grouped)
        ):
            raise CellError(_EITHER_MARK)
        mark = "," if marks == {","} else "."
        if has_comma:
            self.notes["comma"] = "decimal commas" if mark == "," else "commas between thousands"
        if has_point and mark == ",":
            self.notes["point"] = "points between thousands"
        return mark

    def _power(self, quantity: Quantity, text: str) -> int:
        """The power of ten that brings a number to the column's unit."""
        power, unit = self._power_and_unit(quantity)
        if power:
            self.notes.setdefault(f"1e{power}", f"the multiplier in {shown(text)} as {10**power:,}")
        if quantity.before and quantity.before != self._word and not quantities.is_currency(quantity.before):
            raise _not_a_number(text)
        is_sign = unit == "%" or quantities.is_currency(unit)
        if sign := quantity.before or unit * is_sign:
            self._currency = self._currency or sign
            if sign != self._currency:
                raise CellError(f"is in {sign}, and earlier ones in {self._currency}: use one unit for all")
            self.notes.setdefault("sign", f"{self.column.name!r} in {sign}")
        if self._has_words and not unit and quantity.digits.strip("0.,"):
            self.notes.setdefault("bare", f"{shown(text)}, which has no unit, as in {self.unit}")
        if not unit or is_sign:
            return power
        if (step := quantities.power_between(unit, self.unit)) is not None:
            self.notes.setdefault("unit", f"{self.column.name!r} in {self.unit}")
            if step:
                self.notes.setdefault(unit, f"1 {unit} as {10.0**step:g} {self.unit}")
            return power + step
        is_flag = quantity.is_spaced_after and not self._has_words
        if _FOOTNOTE.fullmatch(unit) and (is_flag or not unit.isalpha()):
            self.notes.setdefault("footnote", f"marks such as that in {shown(text)} as footnotes")
            return power
        if self.unit:
            raise CellError(f"is not in {self.unit}, as the others are: use one unit for all")
        raise _not_a_number(text)


def _is_loose(quantity: Quantity) -> bool:
    return bool(_LOOSE_MULTIPLIERS.fullmatch(" " * quantity.is_spaced_after + quantity.after))


def _multiplies_loosely(written: list[Quantity]) -> bool:
    """Whether "5m" and "5 K" are millions and thousands: in money, or among other multipliers."""
    if any(quantities.is_currency(each.before) for each in written):
        return True
    multiplied = [each for each in written if quantities.without_multiplier(each.after)[0]]
    return len({each.after for each in multiplied}) > 1 or not all(map(_is_loose, multiplied))


def _seem_grouped(sample: list[Cell]) -> bool:
    """Whether the marked numbers are nearer to the others as thousands, as 1.200 is to 900; or are money.

    Prices seldom have three decimals, except those of fuel and of other currencies, in dollars or pounds.
    """
    written = _quantities_in(sample)
    signs = {word for each in written for word in (each.before, each.after) if quantities.is_currency(word)}
    if signs - {"$", "£", "USD", "GBP"}:
        return True
    # 1.200K and 900 are not to be compared.
    suffixes = {each.after for each in written if "." in each.digits}
    sizes: dict[bool, list[float]] = {True: [], False: []}
    for each in written:
        if suffixes == {each.after} and 0 < (size := each.magnitude(".")) < math.inf:
            sizes["." in each.digits].append(math.log10(size))
    if not (sizes[True] and sizes[False]):
        return False
    # Halfway between the two readings, which are three powers of ten apart.
    return statistics.median(sizes[False]) - statistics.median(sizes[True]) > 1.5


def _values_of(code: str, marks: frozenset[str] = BOTH_MARKS) -> list[float]:
    """The number that a code for a missing value is, if it is one."""
    quantity = quantities.split(code)
    if not quantity or quantity.before or quantity.after or quantity.bound:
        return []
    mark = "," if "," in code and quantity.marks & marks == {","} else max(quantity.marks)
    return [quantity.value(mark)]


def is_numeric_code(code: str) -> bool:
    """Whether a code is found by its value, so that -99.9 also stands for -99.90."""
    return bool(_values_of(code))


def missing_flag(cell: Cell) -> str:
    return f"--missing {shlex.quote(as_text(cell)[:40])}"


def _not_a_number(cell: Cell) -> CellError:
    return CellError(f"is not a number: correct it, or if it stands for no value, pass {missing_flag(cell)}")


def _infinite(cell: Cell) -> CellError:
    return CellError("is infinite: empty the cell to mark it missing")
