"""How large the compiled programs' arrays are, and roughly the memory that they take."""

from typing import NamedTuple

import numpy as np

from jaxcp.inference.filtering import STRETCH
from jaxcp.inference.particles import Settings
from jaxcp.models.description import traits
from jaxcp.models.protocols import Family

#: The narrowest table of segments that the smoother is compiled for.
FEW_SEGMENTS = 64


def default_capacity(model: Family) -> int:
    """The particles that a filter keeps unless the user says otherwise."""
    return max(128, 32 * len(model.kinds))


def padded_length(n: int) -> int:
    """The least of 1,024 × 4ᵏ that holds n points. With so few lengths, a new one seldom compiles."""
    length = 1024
    while length < n:
        length *= 4
    return length


def table_width(segments: float) -> int:
    """The columns of a table that holds so many segments. Each width compiles, so there are few."""
    return FEW_SEGMENTS if segments <= FEW_SEGMENTS else padded_length(int(np.ceil(segments)))


class Footprint(NamedTuple):
    """What sets the memory that one series takes. Each method gives bytes."""

    terms: int
    keeps_paths: bool
    points: int
    itemsize: int

    @classmethod
    def of(cls, model: Family, n: int, dtype: str) -> "Footprint":
        found = traits(model)
        return cls(found.terms or 1, found.keeps_paths, padded_length(n), np.dtype(dtype).itemsize)

    @property
    def _per_belief(self) -> int:
        """The numbers that one particle or one drawn segment holds, with a copy."""
        return (self.terms + 3) ** 2

    def working(self, capacity: int, draws: int = 0, max_segments: int = FEW_SEGMENTS) -> float:
        """The peak while it is filtered, and then smoothed for so many draws."""
        numbers = capacity * self._per_belief * (2 * self.points / STRETCH + 4 * STRETCH)
        numbers += self.points * (20 + 12 * self.terms)
        numbers += draws * (max_segments * self._per_belief + 4 * capacity)
        if draws and self.keeps_paths:
            numbers += self.points * (64 * 40 + 2 * draws * (self.terms + 1))
        return numbers * self.itemsize

    def gradient(self, settings: Settings) -> float:
        """The peak of its gradient, which keeps the particles once in each block."""
        kept = settings.slots * self._per_belief * self.points / settings.block
        return kept * self.itemsize + self.working(settings.capacity)

    def history(self, capacity: int) -> float:
        """What its filter keeps for the smoother: the points, and the particles once a stretch."""
        return (capacity * self._per_belief / STRETCH + 8) * self.points * self.itemsize
