"""A column of numbers: its decimal mark, its unit, and its codes for a missing value."""

import functools
import math
import re
import shlex
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcp.data.files import cells, quantities
from jaxcp.data.files.cells import Cell, CellError, Column, as_text, is_missing, shown, spread
from jaxcp.data.files.quantities import Quantity, is_currency, without_multiplier

BOTH_MARKS = frozenset(".,")

#: Marks that send the reader to a footnote, such as Eurostat's "p" for provisional. A debit's mark is a sign.
_FOOTNOTE = re.compile(r"(?!.?(?:cr|d[rb]|neg))(?:[*†‡]+|[(\[][a-z]{1,3}[)\]]|\[\d+\]|[bdepru]{1,2})")

#: Multipliers that are also metres, bits, bytes and tonnes.
_ALSO_UNITS = ("m", "b", "B", "T")

_INFINITE = "is infinite: empty the cell to mark it missing"


def quantities_in(texts: Iterable[Cell]) -> Iterator[Quantity]:
    return (each for text in texts if isinstance(text, str) and (each := quantities.split(text)))


def possible_marks(texts: Iterable[Cell]) -> frozenset[str]:
    """The decimal marks under which the numbers can be read, going by the first that shows it."""
    marked = quantities_in(text for text in texts if isinstance(text, str) and ("." in text or "," in text))
    return next((each.marks for each in marked if len(each.marks) == 1), BOTH_MARKS)


def rough_number(cell: Cell) -> float:
    """Well enough to tell whether cells are in order; NaN for any other than a number."""
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return each.value(min(each.marks)) if (each := quantities.split(as_text(cell))) else math.nan


def roughly(column: Column) -> np.ndarray:
    if isinstance(column.values, pd.Series):
        return column.values.to_numpy(float, na_value=np.nan)
    return np.fromiter(map(rough_number, column.cells), float, len(column.cells))


class NumberFormat:
    """How one column writes its numbers. What the cells so far leave open, a later one may settle.

    Args:
        decimal: The decimal mark, if the user gave it.
        separator: That of the cells; None if they were not split from text.
        table_marks: Gives the decimal marks that the table's other columns allow.
        column: The column, or as much of it as has arrived.
        missing: The user's codes for a missing value.

    Attributes:
        has_unit: Whether the numbers are marked as amounts, by a currency, a multiplier or any unit but %.
        unit: The one that the numbers are given in; "" for none.
        notes: What was taken for granted in the cells read so far, by its topic.
    """

    def __init__(
        self,
        decimal: str | None,
        separator: str | None,
        table_marks: Callable[[], frozenset[str]],
        column: Column,
        missing: Sequence[str] = (),
    ) -> None:
        self.column = column
        self.notes: dict[str, str] = {}
        self._marks = frozenset(decimal or possible_marks([] if column.is_typed else column.cells))
        # Where commas separate the cells, or nothing does, the rule is a decimal point.
        has_rule = separator in (",", None)
        self._unclear = {",": not has_rule, ".": separator == ";"}
        if len(self._marks) == 2 and not column.is_typed:
            # No cell of the column shows its mark. The other columns may, and so may the numbers' sizes.
            pointed = [cell for cell in column.cells if isinstance(cell, str) and "." in cell]
            is_grouped, others = _seem_grouped([*column.sample, *spread(pointed)]), table_marks()
            self._unclear["."] |= is_grouped or others == {","}
            if not has_rule and (others == {","} or (others == {"."} and not is_grouped)):
                self._marks = others
        self._codes = {value for code in missing for value in _values_of(code, self._marks)}

        written = list(quantities_in(column.sample))
        amounts = [each for each in written if each.before or each.after.strip("%")]
        self.has_unit = 2 * len(amounts) > len(column.sample)
        self._is_money = any(is_currency(each.before) for each in written)
        self._multipliers = {each.after for each in written if without_multiplier(each.after)[0]}
        self._abbreviated = {each.after for each in written if _is_abbreviated(each)}
        counted = [each for each in written if each.after or not each.is_zero]
        units = [
            unit for each in counted if not _is_footnote(each) and (unit := self._power_and_unit(each)[1])
        ]
        self.unit = statistics.mode(units) if 2 * len(units) > len(counted) else ""
        self._is_known = any(not each.is_zero for each in written)
        words = (each.before for each in written if each.before[:1].isalpha() and column.kind != "number")
        self._word = next((word for word in words if not is_currency(word)), "")
        self._currency = ""

    def carry_on(self, earlier: str) -> str:
        """Read as an earlier piece of the input was read, and return what the next piece must be told.

        That is the unit; or for plain numbers, "×" and their multipliers; or "" if no number has shown which.
        """
        if earlier.startswith("×"):
            self._abbreviated.update(earlier[1:].split())
            self._multipliers.update(earlier[1:].split())
        self.unit = "" if earlier.startswith("×") else earlier or self.unit
        if self.unit or not (earlier or self._is_known):
            return self.unit
        believed = (
            each for each in self._multipliers if each not in _ALSO_UNITS or each in self._abbreviated
        )
        return "×" + " ".join(sorted(believed))

    def _power_and_unit(self, quantity: Quantity) -> tuple[int, str]:
        """Outside money, "5 K" and "5.5m" multiply only among other multipliers, and "900B" seldom."""
        letter, is_spaced = quantity.after, quantity.is_spaced_after
        if len(letter) == 1 and letter.isascii() and not self._is_money:
            is_lone = self._multipliers <= {letter} and (is_spaced or letter in "mb")
            is_whole = letter in _ALSO_UNITS and not (
                letter in self._abbreviated or _is_abbreviated(quantity)
            )
            if is_lone or is_whole:
                return 0, letter
        return without_multiplier(letter)

    def read_all(self) -> np.ndarray:
        """The column's own numbers."""
        column = self.column
        if not (isinstance(column.values, pd.Series) and column.is_numeric):
            return np.array(column.read_by(self.read), float)
        values = column.values.to_numpy(float, na_value=np.nan, copy=True)
        # A code is as near to its digits as the column's type can be.
        stored = getattr(column.values.dtype, "numpy_dtype", column.values.dtype)
        with np.errstate(over="ignore"):
            codes = np.array([*self._codes]).astype(stored if stored.kind == "f" else float)
        values[np.isin(values, codes)] = np.nan
        if np.isinf(values).any():
            raise column.error(int(np.isinf(values).argmax()), _INFINITE)
        return values

    def read(self, cell: Cell) -> float:
        """One number, or NaN if it is missing."""
        if not isinstance(cell, str | int | float):
            raise _not_a_number(cell)
        value = self._from_text(cell) if isinstance(cell, str) else float(cell)
        if math.isinf(value) and value not in self._codes:
            raise CellError(_INFINITE)
        return math.nan if value in self._codes else value

    def _from_text(self, text: str) -> float:
        if not (self.unit or self._word or "_" in text) and ("." not in text or self._marks == {"."}):
            # Nearly every cell is a bare number, which needs no taking apart.
            has_decimal_commas = "comma" in self.notes and self._marks == {","}
            try:
                return float(text.replace(",", ".") if has_decimal_commas else text)
            except ValueError:
                pass
        if is_missing(text):
            return math.nan
        if quantity := quantities.split(text):
            return self._from_quantity(quantity, text)
        if quantities.is_accounting_zero(text):
            self.notes.setdefault("zero", f"{shown(text)} as 0")
            return 0.0
        if text == cells.BARE_FORMULA:
            raise CellError("has no result stored: open the workbook in a spreadsheet, and save it")
        if cells.PLAIN_NUMBER.fullmatch(text) and "." in self._marks:
            return float(text)  # It is infinite, or has more digits than any quantity.
        if text.lower() not in cells.TRUTH:
            raise _not_a_number(text)
        return cells.TRUTH[text.lower()]

    def _from_quantity(self, quantity: Quantity, text: str) -> float:
        power, unit = self._power_and_unit(quantity)
        mark = self._mark(quantity)
        if not (quantity.before or quantity.after or quantity.bound) and quantity.value(mark) in self._codes:
            return math.nan
        value = quantity.value(mark, power + self._conversion(quantity, unit, text))
        if power:
            self.notes.setdefault(f"1e{power}", f"the multiplier in {shown(text)} as {10**power:,}")
        if quantity.bound:
            # An amount below a limit of detection lies between 0 and the limit.
            is_halved = quantity.bound[0] in "<≤" and value > 0
            value /= 1 + is_halved
            how = "half the limit" if is_halved else "the number alone"
            self.notes.setdefault(quantity.bound, f"{shown(text)} as {value:g}, {how}, and likewise its kind")
        return value

    def _mark(self, quantity: Quantity) -> str:
        if not (marks := self._marks & quantity.marks):
            raise CellError("is not a number: correct it, or set the decimal mark with --decimal")
        if len(marks) == 1:
            self._marks = marks
        elif any(is_unclear and mark in quantity.digits for mark, is_unclear in self._unclear.items()):
            raise CellError("has a mark that may be decimal, or not: pass --decimal , or --decimal .")
        if "," in quantity.digits:
            self.notes["comma"] = "decimal commas" if marks == {","} else "commas between thousands"
        if "." in quantity.digits and marks == {","}:
            self.notes["point"] = "points between thousands"
        return max(marks)

    def _conversion(self, quantity: Quantity, unit: str, text: str) -> int:
        """The power of ten that brings a number to the column's unit.

        A mark that only some cells have may be a sign, as ▲ and DR are. Only a currency may be left off.
        """
        if currency := next(filter(is_currency, (quantity.before, unit)), ""):
            self._currency = self._currency or currency
            if currency != self._currency:
                raise CellError(f"is in {currency}, and earlier ones in {self._currency}: use one for all")
        word, unit, usual = (each * (not is_currency(each)) for each in (quantity.before, unit, self.unit))
        if said := " ".join(filter(None, (currency, self._word, usual))):
            self.notes.setdefault("unit", f"{self.column.name!r} in {said}")
        if quantity.is_zero and not word and not unit:
            return 0
        if word == self._word and (step := quantities.power_between(unit, usual)) is not None:
            if step:
                self.notes.setdefault(unit, f"1 {unit} as {10.0**step:g} {usual}")
            return step
        if (letter := unit or usual) in _ALSO_UNITS and {*self._multipliers, quantity.after} & {*"kKM"}:
            raise CellError(
                f"is unclear, since {letter} may be a unit or a multiplier: write numbers in full"
            )
        if (
            word == self._word
            and _is_footnote(quantity._replace(after=unit))
            and not (usual and unit.isalpha())
        ):
            self.notes.setdefault("footnote", f"marks such as that in {shown(text)} as footnotes")
            return 0
        if word != self._word and not word.isascii():
            raise CellError(
                f"is not a number, since {word!r} may be a sign: write a minus for it, or remove it"
            )
        wanted = (usual or self._word) if word in ("", self._word) else ""
        raise _not_a_number(text, f"in {wanted}, as others are" if wanted else "a number")


def _is_footnote(quantity: Quantity) -> bool:
    return bool(_FOOTNOTE.fullmatch(quantity.after)) and (
        quantity.is_spaced_after or not quantity.after.isalpha()
    )


def _is_abbreviated(quantity: Quantity) -> bool:
    """Such as 350.5B and 1.2m. Bytes are whole, and metres beside km have three digits or more."""
    whole, fraction = [*re.split("[.,]", quantity.digits), ""][:2]
    return bool(fraction) and (len(whole) < 3 or quantity.after.isupper())


def _seem_grouped(sample: list[Cell]) -> bool:
    """Whether the marked numbers are nearer to the others as thousands, as 1.200 is to 900; or are money.

    Prices seldom have three decimals, except those of fuel and of other currencies, in dollars or pounds.
    """
    written = list(quantities_in(sample))
    currencies = {word for each in written for word in (each.before, each.after) if is_currency(word)}
    if currencies - {"$", "£", "USD", "GBP"}:
        return True
    suffixes = {each.after for each in written if "." in each.digits}  # 1.200K is not compared with 900.
    sizes: dict[bool, list[float]] = {True: [], False: []}
    for each in written:
        if suffixes == {each.after} and 0 < (size := abs(each.value("."))) < math.inf:
            sizes["." in each.digits].append(math.log10(size))
    # Halfway between the two readings, which are three powers of ten apart.
    return all(sizes.values()) and statistics.median(sizes[False]) - statistics.median(sizes[True]) > 1.5


def _values_of(code: str, marks: frozenset[str] = BOTH_MARKS) -> list[float]:
    """The number that a code for a missing value is, if it is one. So -99.9 also stands for -99.90."""
    quantity = quantities.split(code)
    if not quantity or quantity.before or quantity.after or quantity.bound:
        return []
    return [quantity.value("," if "," in code and quantity.marks & marks == {","} else max(quantity.marks))]


@functools.lru_cache(maxsize=8)
def _word_codes(missing: tuple[str, ...]) -> frozenset[str]:
    """A stream asks for them at every row."""
    return frozenset(code.strip().casefold() for code in missing if not _values_of(code))


def without_codes(rows: list[list[Cell]], missing: Sequence[str]) -> list[list[Cell]]:
    """Rows with the user's words for a missing value respelt."""
    if not (words := _word_codes(tuple(missing))):
        return rows
    return [["NA" if str(cell).casefold() in words else cell for cell in row] for row in rows]


def _not_a_number(cell: Cell, what: str = "a number") -> CellError:
    flag = f"--missing {shlex.quote(as_text(cell)[:40])}"
    return CellError(f"is not {what}: correct it, or if it stands for no value, pass {flag}")
