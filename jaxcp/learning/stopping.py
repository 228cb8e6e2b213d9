"""Learning that can pause, go on later, and give up, for a search among several models."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcp.core.arrays import Flag, Index, Scalar
from jaxcp.learning.coordinates import Coordinates
from jaxcp.learning.optimizer import SecantState

#: The most steps that learning takes, unless the user says otherwise.
MOST_STEPS = 100

#: A model's pace is what its last so many steps have added to the best evidence that it has had.
_PACE_STEPS = 4

#: It is credited with that much again, this many times. The pace of most halves within as many steps,
#: which would add it only once, but some cross a plateau.
_PACES_TO_COME = 3


class Progress(NamedTuple):
    """The state of learning.

    Attributes:
        start: Where it began.
        moved: The distance from there, in units of `Objective.unit`.
        same_sign: For how many steps each coordinate's gradient has kept its sign.
        trace: The log evidence at each step so far, and then the last value again.
    """

    step: Index
    start: Coordinates
    moved: Coordinates
    optimizer: PyTree
    gradient: Coordinates
    same_sign: Int[Array, "coordinates"]
    trace: Float[Array, "most_steps"]
    converged: Flag
    finite: Flag

    @classmethod
    def not_begun(cls, coordinates: int, dtype: str) -> "Progress":
        """For the default optimiser, on the host."""
        zero = np.zeros(coordinates, dtype)
        counts = np.zeros(coordinates, np.int32)
        trace = np.zeros(MOST_STEPS, dtype)
        return cls._make(
            [
                np.int32(0),
                zero,
                zero,
                SecantState._make([zero, zero]),
                zero,
                counts,
                trace,
                np.False_,
                np.True_,
            ]
        )

    def _best_and_pace(self) -> tuple[Scalar, Scalar]:
        early = jnp.arange(len(self.trace)) < jnp.maximum(self.step - _PACE_STEPS, 1)
        best = self.trace.max()
        return best, best - jnp.where(early, self.trace, -jnp.inf).max()

    def has_stalled(self, least_pace: Scalar) -> Flag:
        """Whether it is at its best, and that has all but stopped rising."""
        best, pace = self._best_and_pace()
        return (self.step >= 2 * _PACE_STEPS) & (pace < least_pace) & (self.trace[-1] > best - least_pace)

    def cannot_reach(self, evidence: Scalar) -> Flag:
        best, pace = self._best_and_pace()
        return (self.step >= _PACE_STEPS) & (best + _PACES_TO_COME * pace < evidence)


class EarlyStopping(NamedTuple):
    """Where learning takes up, and when it stops short of its own tolerance.

    Attributes:
        progress: What an earlier call with the same arguments gave, or else `Progress.not_begun`.
        pause: The step at which to stop for now.
        to_reach: The log evidence that the model needs. It gives up once that is out of reach.
        least_pace: Below this pace it counts as having converged.
    """

    progress: Progress
    pause: Index
    to_reach: Scalar
    least_pace: Scalar
