"""How large the compiled programs' arrays are, and roughly the memory that they take."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcp.backend.elastic import Length
from jaxcp.inference.filtering import STRETCH
from jaxcp.inference.merging import BLOCK
from jaxcp.inference.particles import Settings
from jaxcp.models.description import redraws_by_window
from jaxcp.models.protocols import Family, Joint
from jaxcp.posterior.wander import AT_ONCE, LANES, WINDOW

#: The narrowest table of segments that the smoother is compiled for, where each width compiles.
FEW_SEGMENTS = 64

#: Beyond this many points, padding costs more than compiling does.
_LONG = 2**16

#: A fit's gradient that would keep more bytes than this is made `frugal`, and takes a quarter longer.
#: That is a second program, but by then it compiles in a small part of the time for which it runs.
GRADIENT_BYTES = 1e9

#: Advice never goes below these, with which an answer is still of use.
_FEW_PARTICLES = 32
FEW_DRAWS = 100


def default_capacity(model: Family) -> int:
    """The particles that a filter keeps unless the user says otherwise."""
    return max(128, min(32 * len(model.kinds), 256), 8 * len(model.kinds))


def padded_length(n: int) -> int:
    """One of a few lengths that holds n points: 1,024 × 4ᵏ, or for a long series at most a quarter more."""
    if n > _LONG:
        step = 1 << (n - 1).bit_length() - 3
        return -(-n // step) * step
    length = 1024
    while length < n:
        length *= 4
    return length


class Sizes(NamedTuple):
    """The lengths of a program's arrays. They follow the data if they can be left open, and else are few."""

    are_open: bool

    def points(self, n: int, unit: int = STRETCH) -> int | Length:
        return Length.holding(n, "stretches", unit) if self.are_open else padded_length(n)

    def draws(self, wanted: int, most: int) -> int | Length:
        """The rows for some draws, in a fit that takes at most so many."""
        if self.are_open:
            return Length.holding(wanted, "draws", 16)
        return next((rows for rows in (64, 256) if most <= rows), -(-most // 1000) * 1000)

    def segments(self, count: float) -> int | Length:
        if self.are_open:
            return Length.holding(math.ceil(count), "segments", 16)
        return FEW_SEGMENTS if count <= FEW_SEGMENTS else padded_length(math.ceil(count))


class Footprint(NamedTuple):
    """What sets the memory that one series takes. Each method gives bytes.

    Attributes:
        path_points: At how many points at once each draw holds a state, if it holds any.
        path_draws: The most draws that do so at once.
        beliefs: How many a particle holds. With channels that is two for each, and for each factor.
    """

    terms: int
    points: int
    path_points: int
    path_draws: float
    itemsize: int
    beliefs: int

    @classmethod
    def of(cls, model: Family, points: int, dtype: str) -> "Footprint":
        found = model.model_traits()
        by_window = redraws_by_window(model)
        return cls(
            terms=(found.terms or 1) + found.hidden,
            points=points,
            path_points=min(points, WINDOW) if by_window else points * found.keeps_paths,
            path_draws=LANES if by_window else np.inf,
            itemsize=np.dtype(dtype).itemsize,
            beliefs=2 * model.rows if isinstance(model, Joint) else 1,
        )

    @property
    def _per_belief(self) -> int:
        """The numbers that one particle holds, with a copy."""
        return (self.terms + 3) ** 2 * self.beliefs

    @property
    def _per_segment(self) -> int:
        """And one drawn segment."""
        return (self.terms + 3) * max(self.terms + 3, 2 * self.beliefs)

    def working(self, capacity: int, draws: int = 0, max_segments: int = FEW_SEGMENTS) -> float:
        """The peak while it is filtered, and then smoothed for so many draws."""
        numbers = capacity * self._per_belief * (3 * self.points / STRETCH + 4 * STRETCH)
        numbers += self.points * (20 + 12 * self.terms) * self.beliefs
        numbers += draws * (max_segments * self._per_segment + 4 * capacity)
        if draws:
            drawing = AT_ONCE * LANES * 40 + 2 * min(draws, self.path_draws) * self.terms
            # A band holds every draw's level at those points.
            numbers += self.path_points * (drawing + draws)
        return numbers * self.itemsize

    def kept_by_gradient(self, settings: Settings) -> float:
        """What its gradient keeps: the particles, once in each interval or else in each stretch."""
        times = self.points / (STRETCH if settings.frugal else settings.interval)
        return times * settings.slots * self._per_belief / 2 * self.itemsize

    def gradient(self, settings: Settings) -> float:
        """The peak of its gradient."""
        return self.kept_by_gradient(settings) + self.working(settings.capacity)

    def search(self, slots: int) -> float:
        """The peak of a search, whose gradient keeps the merged particles once in each block."""
        return self.points / BLOCK * slots * self._per_belief * self.itemsize + self.working(slots)

    def history(self, capacity: int) -> float:
        """What its filter keeps for the smoother: the points, and the particles once a stretch."""
        return (capacity * self._per_belief / STRETCH + 8) * self.points * self.itemsize


def advice(
    needed: Callable[[int | None, int | None], float], particles: int, draws: int, limit: float
) -> str:
    """What would bring a fit within a limit.

    Args:
        needed: Its bytes with so many particles and draws; None for either as it was asked for.
        particles: Those that were asked for.
        draws: Likewise.
        limit: The bytes allowed.

    Returns:
        The mildest setting that would do, and the limit that would.
    """

    def halvings(count: int, least: int) -> list[int | None]:
        return [None, *(max(count >> k, least) for k in range(1, 32) if count >> k - 1 > least)]

    # Fewer draws cost only Monte Carlo error, so they go first.
    choices = itertools.product(halvings(particles, _FEW_PARTICLES), halvings(draws, FEW_DRAWS))
    fewer_particles, fewer_draws = next((each for each in choices if needed(*each) <= limit), (None, None))
    named = {"particles": fewer_particles, "draws": fewer_draws}
    lower = " and ".join(f"{name}={value}" for name, value in named.items() if value)
    enough = f"raise the limit to memory={math.ceil(needed(None, None) / 1e7) / 100:g}e9"
    if lower:
        return f"lower draws or particles ({lower} would do), or {enough}"
    return (
        f"no fewer draws or particles would do, so average the series in bins, fit it in parts, or {enough}"
    )
