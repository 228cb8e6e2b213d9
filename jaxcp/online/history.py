"""What a stream remembers of its points on the host. Its size does not grow."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Axis, Positions, is_single, read_axis, to_text
from jaxcp.errors import InputError

#: The filter counts points in 32 bits.
_MOST_POINTS = 2**31 - 2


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
    """

    axis: Axis = Axis()
    points: int = 0
    steps: int = 0
    first: float = 0.0
    last: float = 0.0
    log_evidence: float = 0.0
    reading: tuple[float, ...] = (math.nan,) * 4
    last_value: float | np.ndarray = math.nan

    @property
    def spacing(self) -> float:
        """The mean distance between distinct values of x."""
        return (self.last - self.first) / self.steps if self.steps else 1.0

    def ready_for(self, x: Positions | None) -> "History":
        """Until x has moved, there was no telling whether its dates need an origin of their own."""
        if x is None or self.steps or not self.points:
            return self
        axis, first = self.axis.fitted_to(self.first, x)
        return self._replace(axis=axis, first=first, last=first)

    def read_positions(self, x: Positions | None, count: int) -> tuple[PerPoint, Axis]:
        """Numbers for the user's x, and their axis. With no x, `count` more steps of the mean spacing."""
        if x is None:
            begun = bool(self.points)
            return np.array([self.last + self.spacing * (step + begun) for step in range(count)]), self.axis
        if self.points:
            return self.axis.numbers(x), self.axis
        return read_axis([x] if is_single(x) else x)

    def gaps(self, x: Sequence[float], axis: Axis) -> list[float]:
        """The distance of each new point from the one before. Raises if the stream cannot take them."""
        places = [self.last if self.points else x[0], *x]
        gaps = [now - before for before, now in itertools.pairwise(places)]
        if min(gaps) < 0:
            row = next(row for row, gap in enumerate(gaps) if gap < 0)
            before, now = (to_text(axis.label(place)) for place in places[row : row + 2])
            raise InputError(
                f"x goes backwards at position {row}, from {before} to {now}: a stream takes points in order"
            )
        if self.points + len(x) > _MOST_POINTS:
            raise InputError(
                f"a stream takes at most {_MOST_POINTS:,} points: start a new one from this one's model"
            )
        return gaps
