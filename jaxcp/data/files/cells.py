"""What one cell holds, and what a column of them does."""

import collections
import dataclasses
import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcp.data.files import calendars, quantities
from jaxcp.errors import InputError

#: Text, or a value that came with its type. An empty cell is "".
Cell: TypeAlias = str | float | datetime.date | datetime.time | datetime.timedelta

#: A "measure" is a number with a unit, and a "time" is a time of day or an elapsed one.
Kind: TypeAlias = Literal["missing", "number", "measure", "date", "time", "text"]
VALUES: tuple[Kind, ...] = ("number", "date", "time", "measure")
NUMERIC = ("number", "measure")

#: The cells from which a column's kind and style are judged. All are checked when they are read.
_SAMPLE = 400

_MISSING = re.compile(
    r"\**|#?n/?a|n\.a\.|<na>|-?nan|nat|null|none|nil|missing|\\n|\.{1,3}|-{1,3}|[:?…–—]", re.I
)

#: Stands for a workbook's formula whose result was never stored. It counts as a number that cannot be read.
BARE_FORMULA = "=formula"

TRUTH = {"true": 1.0, "false": 0.0}
PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|inf(?:inity)?)", re.IGNORECASE)

T = TypeVar("T")


class CellError(Exception):
    """What is wrong with a cell, in words that follow its name. `Column.error` says where it is."""


def plain(label: str) -> str:
    """A name without regard to its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def as_text(cell: Cell) -> str:
    """A cell as a name, or as digits that may be a date's."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)


def shown(cell: Cell) -> str:
    """A cell in a message."""
    return repr(text if len(text := as_text(cell)) <= 40 else text[:37] + "...")


def is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(cell)) if isinstance(cell, str) else cell != cell


def classify(cell: Cell) -> Kind:
    """What a cell looks like by itself."""
    if is_missing(cell):
        return "missing"
    if isinstance(cell, str):
        return "number" if PLAIN_NUMBER.fullmatch(cell) else _classify_text(cell[:100])
    if isinstance(cell, datetime.date):
        return "date"
    return "time" if isinstance(cell, datetime.time | datetime.timedelta) else "number"


@functools.lru_cache(maxsize=4096)
def _classify_text(text: str) -> Kind:
    if not re.search(r"\d", text):
        is_number = text.lower() in TRUTH or text == BARE_FORMULA or quantities.is_accounting_zero(text)
        return "number" if is_number else "text"
    quantity = quantities.split(text)
    if quantity and quantity.before and not quantities.is_currency(quantity.before):
        quantity = None
    unit = quantities.without_multiplier(quantity.after)[1] if quantity else ""
    if quantity and (unit in ("", "%") or quantities.is_currency(unit)):
        return "number"
    if calendars.moments(text) or calendars.may_lack_its_year(text):
        return "date"
    return "time" if calendars.clock_time(text) is not None else "measure" if quantity else "text"


def are_most(found: Iterable[object]) -> bool:
    votes = list(map(bool, found))
    return 2 * sum(votes) > len(votes)


def spread(cells: Sequence[Cell]) -> Sequence[Cell]:
    """Some of the cells, evenly from the first to the last."""
    last = len(cells) - 1
    return cells if last < _SAMPLE else [cells[step * last // (_SAMPLE - 1)] for step in range(_SAMPLE)]


def _present(cells: Sequence[Cell]) -> Sequence[Cell]:
    """A sample of the cells that are not missing. Only a column with many gaps needs a look at them all."""
    sample = [cell for cell in spread(cells) if not is_missing(cell)]
    is_enough = 2 * len(sample) > min(len(cells), _SAMPLE)
    return sample if is_enough else spread([cell for cell in cells if not is_missing(cell)])


def kind_of(cells: Sequence[Cell]) -> Kind:
    """What a column holds, though a few of its cells be flawed or be its header."""
    if cells and all(isinstance(cell, str) and PLAIN_NUMBER.fullmatch(cell) for cell in spread(cells)):
        return "number"
    sample = _present(cells)
    votes = collections.Counter(map(classify, sample))
    distinct = collections.Counter(map(classify, set(sample)))
    kind = max(VALUES, key=votes.__getitem__)
    # One word that stands for many cells is more likely a code for a missing value than a label.
    is_varied = distinct[kind] > 1 and (2 * distinct[kind] > votes[kind] or distinct[kind] > 10)
    prevails = votes[kind] >= votes["text"] or (is_varied and distinct[kind] >= distinct["text"])
    if votes[kind] and (prevails or (classify(sample[-1]) == kind and votes["text"] < 6)):
        return kind
    # A header and one word, such as "ND", may hide the few numbers from the sample.
    if distinct["text"] <= 2 and [*map(classify, spread([*dict.fromkeys(cells)]))].count("number") > 1:
        return "number"
    if _are_amounts_after_a_word(sample):
        return "measure"
    return "text" if votes["text"] > 1 or (votes["text"] and len(cells) < 3) else "missing"


def may_be_an_amount(cell: Cell) -> bool:
    """Whether text is a number after a word that may be a currency. Only its column can tell."""
    found = quantities.split(cell) if isinstance(cell, str) else None
    return bool(found and found.before and (found.is_spaced_before or not found.digits.isdecimal()))


def _are_amounts_after_a_word(sample: Sequence[Cell]) -> bool:
    """Such as "TZS 1,200" and "R12.50", but not the labels "W17", or "Shop 1" and "Shop 2"."""
    found = [each for cell in sample if (each := quantities.split(as_text(cell))) and each.before]
    if len(found) < 2 or 2 * len(found) < len(sample) or len({each.before for each in found}) > 1:
        return False
    if any(not each.digits.isdecimal() for each in found):
        return True
    numbers = {int(each.digits) for each in found}
    enumerates = max(numbers) - min(numbers) < len(numbers) or 2 * len(numbers) <= len(found)
    return found[0].is_spaced_before and bool(re.fullmatch("[A-Z]{3}", found[0].before) or not enumerates)


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a table."""

    place: int  # Its number from 0.
    labels: tuple[str, ...]  # The header cells above it, the one that names it first.
    kind: Kind
    values: Sequence[Cell] | pd.Series  # Its cells; or a typed column of numbers or dates, as it was stored.
    lines: Sequence[int]  # The number of each cell's line or row in the file.
    noun: str = "line"  # What those are called.
    is_index: bool = False  # Whether the file stored it as the table's index.

    def __post_init__(self) -> None:
        self.name = self.labels[0] if self.labels else f"column {self.place + 1}"
        self.is_numeric = self.kind in NUMERIC
        self.is_typed = isinstance(self.values, pd.Series)

    @functools.cached_property
    def cells(self) -> Sequence[Cell]:
        if isinstance(self.values, pd.Series):
            return self.values.astype(object).where(self.values.notna(), "").tolist()
        return self.values

    @functools.cached_property
    def sample(self) -> Sequence[Cell]:
        """Some of the cells that are not missing."""
        if isinstance(self.values, pd.Series):
            present = self.values.dropna()
            return present.iloc[:: max(len(present) // _SAMPLE, 1)].tolist()
        return _present(self.cells)

    @functools.cached_property
    def varies(self) -> bool:
        if len(set(self.sample)) != 1:
            return bool(self.sample)
        return any(cell != self.sample[0] and not is_missing(cell) for cell in self.cells)

    @functools.cached_property
    def names(self) -> np.ndarray:
        """Each cell as the name of a series."""
        return np.array([as_text(cell) for cell in self.cells], object)

    def read_by(self, read: Callable[[Cell], T]) -> list[T]:
        """Every cell in turn. A `CellError` becomes the error that says where it is."""
        found: list[T] = []
        try:
            found.extend(map(read, self.cells))
        except CellError as flaw:
            raise self.error(len(found), flaw) from None
        return found

    def where(self, row: int) -> str:
        return f"{self.noun} {self.lines[row]}"

    def error(self, row: int, flaw: CellError | str) -> InputError:
        """The error for a flaw in one cell."""
        return self.error_at(self.lines[row], self.cells[row], flaw)

    def error_at(self, line: int, cell: Cell, flaw: CellError | str) -> InputError:
        """The same for a cell that came after the column's own, as in a stream."""
        return InputError(f"{self.noun} {line}: {shown(cell)} in column {self.name!r} {flaw}")


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:20]) + ", ..." * (len(columns) > 20)


def named(columns: Sequence[Column], name: str, flag: str) -> Column:
    """A column by its exact name, by its name loosely, or by its number from 1."""
    matches = (
        [column for column in columns if column.name == name]
        or [column for column in columns if plain(name) in map(plain, (column.name, *column.labels))]
        or [column for column in columns if name == str(column.place + 1)]
    )
    if len(matches) > 1:
        numbers = " and ".join(str(column.place + 1) for column in matches[:20])
        raise InputError(f"{flag} {name!r}: columns {numbers} share that name; give the number")
    if not matches:
        raise InputError(f"{flag} {name!r}: there is no such column; the columns are {listed(columns)}")
    return matches[0]
