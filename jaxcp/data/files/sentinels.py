"""Numbers such as -99.99 that may stand for a missing value. Taken as data, they would be false jumps."""

import collections
import functools
import itertools
import math
import re

import numpy as np

#: The ends of the integer types, and the fill values of netCDF and of climate models.
_FILL_VALUES = (-1, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)
_HUGE = 1e20
_REPEATED_DIGIT = re.compile(
    r"-?(9{2,}|9\.9{2,}|([678])\2{2,})(\.9+|\.\2+)?|-9(\.9+)?|-?9{2,}\.?9*[08]|-?9\.9+e\+\d+"
)

#: Fewer distinct values than this show no range to be far from, as in an exact step.
_LEAST_DISTINCT = 3

#: A value is far out if it lies beyond the others by this share of their range.
_FAR = 0.5


@functools.lru_cache(maxsize=1024)
def looks_like_a_code(value: float) -> bool:
    """Whether a number is one that people choose for the purpose. Seven digits is what float32 keeps."""
    is_fill = value in _FILL_VALUES or abs(value) >= _HUGE
    return is_fill or (abs(value) not in (90, 98) and bool(_REPEATED_DIGIT.fullmatch(f"{value:.7g}")))


def is_unmistakable(code: float) -> bool:
    """Whether a code is one that data seldom hold, as they do 99 and -1."""
    return code <= -99 or code >= 999


def _isolated(values: np.ndarray, distinct: np.ndarray, counts: np.ndarray) -> dict[float, int]:
    """Codes that outnumber all the values near them, even if an outlier lies further out."""
    found = {}
    for code, count in zip(distinct[counts > 1].tolist(), counts[counts > 1].tolist(), strict=True):
        if is_unmistakable(code) and abs(code) < _HUGE and looks_like_a_code(code):
            others = values[values != code]
            if len(others) > count > np.count_nonzero(abs(others - code) < _FAR * abs(code)):
                found[code] = count
    return found


class Watch:
    """Watches a column's values for one that looks like a code, lies far from the rest, and repeats."""

    def __init__(self, values: np.ndarray) -> None:
        values = values[~np.isnan(values)]
        distinct, counts = np.unique(values, return_counts=True)
        inner = len([*itertools.takewhile(looks_like_a_code, distinct)])
        outer = len(distinct) - len([*itertools.takewhile(looks_like_a_code, distinct[inner:][::-1])])
        ends = [*range(inner), *range(outer, len(distinct))]
        self._counts = collections.Counter({float(distinct[end]): int(counts[end]) for end in ends})
        self._isolated = _isolated(values, distinct, counts) if len(distinct) > 2 else {}
        self._counts |= collections.Counter(self._isolated)
        self._ordinary = set(distinct[inner:outer][:_LEAST_DISTINCT].tolist())
        self._low = float(distinct[inner]) if self._ordinary else math.inf
        self._high = float(distinct[outer - 1]) if self._ordinary else -math.inf

    def add(self, value: float) -> None:
        """Take in a value that came later."""
        is_usual = self._low < value < self._high and value not in self._counts
        if is_usual and len(self._ordinary) >= _LEAST_DISTINCT:
            return
        if looks_like_a_code(value):
            # A column of huge numbers would otherwise fill the table.
            if value in self._counts or len(self._counts) < 100:
                self._counts[value] += 1
        elif not math.isnan(value):
            self._low, self._high = min(self._low, value), max(self._high, value)
            if len(self._ordinary) < _LEAST_DISTINCT:
                self._ordinary.add(value)

    def is_far(self, value: float) -> bool:
        if value in self._isolated:
            return True
        if value not in self._counts or len(self._ordinary) < _LEAST_DISTINCT:
            return False
        # A code lies further from 0 than the data do. A price that falls to 9.99 is none.
        beyond = self._low - value if value < 0 else value - self._high
        # However wide the range, a negative code stands out among positive amounts, or if it is a long one.
        is_long = "9999" in f"{value:.7g}".replace(".", "")
        stands_out = value < self._low and (is_long or (value < -1 and self._low >= 0))
        return stands_out or beyond > _FAR * (self._high - self._low)

    @property
    def suspects(self) -> list[float]:
        return [value for value in self._counts if self.is_far(value)]

    def doubt(self, value: float) -> str:
        """What is wrong with a value that is in doubt, or ""."""
        if self._counts[value] < 2 or not self.is_far(value):
            return ""
        return (
            f"comes {self._counts[value]:,} times, far from the other values, and looks like a code for "
            f"a missing one: pass --missing {_written(value)}, or --missing none if it is a true value"
        )


def _written(value: float) -> str:
    """The shortest digits that give a value back, in float32 if that is where it came from."""
    with np.errstate(over="ignore"):
        is_single = float(np.float32(value)) == value and not value.is_integer()
    return str(np.float32(value) if is_single else value).removesuffix(".0")


def remark(where: str, value: float) -> str:
    """What the account says of a suspect that has come only once."""
    code = _written(value)
    return f"{code} on {where} as a true value, though --missing {code} would make it a missing one"
