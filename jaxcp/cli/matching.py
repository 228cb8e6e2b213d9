"""Aligning an input with the rows that a stream remembers, and how likely a match is by chance."""

import collections
import decimal
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcp.data.axis import Label
from jaxcp.data.files.lines import Point
from jaxcp.errors import InputError

#: What a row of data gives.
Item: TypeAlias = Point | InputError

#: A row's x, which is NaN if it had none, and its y.
Entry: TypeAlias = tuple[float, float]

#: No point has an infinite y.
REFUSED = (math.nan, math.inf)

_LOG_CHANCE_ANYWHERE = math.log(1e-12)


def number_of(x: Label | None) -> float:
    """Times are in seconds."""
    if isinstance(x, pd.Timestamp):
        return x.timestamp()
    return x.total_seconds() if isinstance(x, pd.Timedelta) else math.nan if x is None else x


class Matcher:
    """Follows an input along some remembered rows, in every alignment at once.

    This is the shift-and algorithm. A set of alignments is an integer, in which bit j says that the next row
    of input should be remembered row j. A row that was refused may since have been corrected or removed, so
    it matches any point or none. So does a row that can no longer be read, which may depend on later ones.

    Args:
        entries: The remembered rows.
        by_x: Whether x must match as well as y.
        is_vague: Whether the one entry has only the last y that was observed, which missing ones may follow.
    """

    def __init__(self, entries: Sequence[Entry], by_x: bool, is_vague: bool = False) -> None:
        self.size = len(entries)
        self._by_x, self._is_vague = by_x, is_vague
        self._observed = entries[-1][1] if entries else math.nan
        self._places: dict[object, int] = collections.defaultdict(int)
        points = [place for place, (_, y) in enumerate(entries) if not math.isinf(y)]
        keys = [self._key(*entries[place]) for place in points]
        for place, key in zip(points, keys, strict=True):
            self._places[key] |= 1 << place
        #: The alignments at any point.
        self.anywhere = sum(self._places.values())
        self._refused = (1 << self.size) - 1 - self.anywhere

        log_chances = _log_chances(np.array([entries[place][1] for place in points]), is_vague)
        #: That new values would equal all the entries by chance.
        self.log_chance = float(log_chances.sum())
        is_rare = np.cumsum(log_chances[::-1])[::-1] < _LOG_CHANCE_ANYWHERE
        #: The alignment at the shortest run of last points that no input would hold by chance, if any.
        self.tail = 1 << points[np.count_nonzero(is_rare) - 1] if is_rare.any() else 0
        # By the point before and the point itself; and the greatest, whatever came before.
        ranked = np.argsort(log_chances).tolist()
        self._alone = {keys[at]: log_chances[at] for at in ranked}
        self._after: dict[object, float] = {(keys[at - 1], keys[at]): log_chances[at] for at in ranked if at}

    def _key(self, x: float, y: float) -> tuple[float | None, ...]:
        return x if self._by_x else None, None if math.isnan(y) else y

    def step(self, alignments: int, item: Item) -> tuple[int, bool]:
        """The alignments that one more row leaves, and whether one has just matched the last entry."""
        if isinstance(item, Point):
            alignments |= ((alignments & self._refused) + self._refused) ^ self._refused  # Past removed rows.
            is_unknown = self._is_vague and math.isnan(item.y + self._observed)
            key = self._key(number_of(item.x), self._observed if is_unknown else item.y)
            alignments = (alignments & (self._places.get(key, 0) | self._refused)) << 1
        else:
            alignments = alignments << 1 | alignments & ~self._refused
        return alignments & ~(1 << self.size), bool(alignments >> self.size)

    def log_chance_of(self, point: Point, before: Point | None) -> float:
        """That a new point would match as this one does."""
        key = self._key(number_of(point.x), point.y)
        pair = before and self._key(number_of(before.x), before.y), key
        return self._after.get(pair, self._alone.get(key, 0.0))


class Track:
    """The alignments of an input that are still possible.

    Args:
        matcher: The rows that it is aligned with.
        start: The alignments of the input's first row.
        anew: Those at which any row may start, whatever came before.

    Attributes:
        is_at_end: Whether the latest row matched the last entry.
        has_ended: Whether any has.
        log_chance: That new points would have matched as far.
    """

    def __init__(self, matcher: Matcher, start: int = 0, anew: int = 0) -> None:
        self._matcher, self.alignments, self._anew = matcher, start, anew
        self.is_at_end = self.has_ended = False
        self.log_chance = 0.0
        self._before: Point | None = None

    def advance(self, item: Item) -> None:
        self.is_at_end = False
        if alignments := self.alignments | self._anew:
            self.alignments, self.is_at_end = self._matcher.step(alignments, item)
            self.has_ended |= self.is_at_end
        if isinstance(item, Point) and not self._anew and (self.alignments or self.is_at_end):
            self.log_chance += self._matcher.log_chance_of(item, self._before)
            self._before = item


def _log_chances(y: np.ndarray, is_vague: bool) -> np.ndarray:
    """For each value, how likely a new point is to have it too, given the value before.

    It is the greatest of four estimates, so that it errs towards doubt: how often the other points have the
    value; how often they do after the same value; how often a value is held; and, for one that has come only
    once, its last digit's unit over the spread of all.
    """
    if not len(y):
        return y
    values = pd.factorize(y, use_na_sentinel=False)[0]
    before = np.append(-1, values[:-1])

    def others_like(keys: np.ndarray) -> np.ndarray:
        _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return counts[which] - 1

    alone = others_like(values) / max(len(y) - 1, 1)
    after = others_like(before * len(y) + values) / np.maximum(others_like(before), 1)
    # Until one is seen, the chance of a held value is as if one source in ten held them, at any rate.
    rate = max(np.mean(values == before), 0.0 if is_vague else 0.1 / (len(y) * (len(y) + 1)))
    held = rate * ((values == before) | (values == values[-1]))
    known = np.nan_to_num(y)
    units = [
        10.0 ** int(decimal.Decimal(repr(value)).normalize().as_tuple().exponent) for value in known.tolist()
    ]
    with np.errstate(all="ignore"):
        digits = np.where(np.isnan(y), 1, np.divide(units, pd.Series(y).std(ddof=0) or abs(known)))
    return np.log(np.clip(np.fmax.reduce([alone, after, held, np.fmin(digits, 1 / len(y))]), 1e-16, 1))


def is_distinctive(y: Sequence[float]) -> bool:
    """Whether no input would hold these values by chance."""
    return _log_chances(np.array(y), False).sum() < _LOG_CHANCE_ANYWHERE
