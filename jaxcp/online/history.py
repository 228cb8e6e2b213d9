"""What a stream remembers of its points on the host. Its size does not grow."""

import dataclasses
import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.data import zones
from jaxcp.data.axis import NANOSECONDS_A_DAY, Axis, Label, Positions, is_single, read_axis, to_text
from jaxcp.errors import FitWarning, InputError

#: The filter counts points in 32 bits.
_MOST_POINTS = 2**31 - 2


class Places(NamedTuple):
    """The x of some new points. Times also come in whole nanoseconds, from which their gaps are exact."""

    numbers: PerPoint
    axis: Axis
    ticks: list[int] | None = None

    def label(self, row: int) -> Label:
        return self.axis.exact_label(self.ticks[row]) if self.ticks else self.axis.label(self.numbers[row])


class History(NamedTuple):
    """A live stream takes one point at a time, and for that plain Python is quicker than NumPy.

    Attributes:
        axis: How x is written.
        points: How many there have been, missing ones included.
        steps: How many of them moved x on.
        first: The x of the first.
        last: The x of the last.
        log_evidence: The log marginal likelihood of them all.
        reading: The level, its sd, the slope and its sd, at the last. With channels, each for all in turn.
        last_value: The last y that was observed, in each channel.
        last_tick: The last x in nanoseconds, if it was given as a time.
    """

    axis: Axis = Axis()
    points: int = 0
    steps: int = 0
    first: float = 0.0
    last: float = 0.0
    log_evidence: float = 0.0
    reading: tuple[float, ...] = (math.nan,) * 4
    last_value: float | np.ndarray = math.nan
    last_tick: int | None = None

    @property
    def spacing(self) -> float:
        """The mean distance between distinct values of x."""
        return (self.last - self.first) / self.steps if self.steps else 1.0

    @property
    def last_label(self) -> Label:
        return self.axis.label(self.last) if self.last_tick is None else self.axis.exact_label(self.last_tick)

    def ready_for(self, x: Positions | None) -> "History":
        """Until x has moved, there was no telling whether its times need an origin of their own."""
        has_one_time = self.points and not self.steps and self.axis.kind != "number"
        if x is None or not has_one_time or self.axis.origin is not None:
            return self
        axis = self.axis.fitted_to(self.last_label, x)
        first = float(axis.numbers(self.last_label)[0])
        return self._replace(axis=axis, first=first, last=first)

    def read_positions(self, x: Positions | None, count: int) -> Places:
        """The user's x; or with none, `count` more steps of the mean spacing."""
        if x is None:
            steps = range(bool(self.points), count + bool(self.points))
            return Places(np.array([self.last + self.spacing * step for step in steps]), self.axis)
        axis = self.axis
        if not self.points:
            numbers, axis = read_axis([x] if is_single(x) else x)
            if len(np.unique(numbers)) == 1:
                axis = dataclasses.replace(axis, origin=None)  # See `ready_for`.
        if axis.kind == "number":
            return Places(axis.numbers(x), axis)
        numbers, ticks = axis.numbers_and_ticks(x)
        places = Places(numbers, axis, ticks)
        for row in range(0 if self.points else 1, len(numbers)):
            before = numbers[row - 1] if row else self.last
            if numbers[row] < before:
                last = self._label_before(places, row)
                if zones.is_second_pass(last, places.label(row)):
                    warnings.warn(zones.tie_note(last), FitWarning, stacklevel=3)
                    numbers[row], ticks[row] = before, axis.numbers_and_ticks(last)[1][0]
        return places

    def _label_before(self, places: Places, row: int) -> Label:
        return places.label(row - 1) if row else self.last_label

    def gaps(self, places: Places) -> list[float]:
        """The distance of each new point from the one before. Raises if the stream cannot take them."""
        x = places.numbers.tolist()
        gaps = [now - before for before, now in itertools.pairwise([self.last if self.points else x[0], *x])]
        for row, (before, now) in enumerate(itertools.pairwise([self.last_tick, *(places.ticks or ())])):
            if before is not None and now is not None:
                gaps[row] = (now - before) / NANOSECONDS_A_DAY
        if min(gaps) < 0:
            row = next(row for row, gap in enumerate(gaps) if gap < 0)
            earlier = to_text(self._label_before(places, row))
            raise InputError(
                f"x goes backwards at position {row}, from {earlier} to {to_text(places.label(row))}: "
                "a stream takes points in order"
            )
        if self.points + len(x) > _MOST_POINTS:
            raise InputError(
                f"a stream takes at most {_MOST_POINTS:,} points: start a new one from this one's model"
            )
        return gaps
