"""What a Gaussian model is made of: blocks, a level, a prior on the noise, and perhaps outliers."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from jaxcp.core.arrays import Scalar
from jaxcp.models.gaussian.blocks.base import Block
from jaxcp.models.gaussian.noise import NoisePrior
from jaxcp.models.gaussian.outliers import Outliers
from jaxcp.models.gaussian.resolution import Resolution
from jaxcp.models.gaussian.state_space import StateSpace
from jaxcp.models.protocols import ChangePrior, Offset
from jaxcp.models.records import Point


class Structure(ChangePrior, Offset, Protocol):
    """What the filter, the redraw and the simulator read of a Gaussian model.

    Attributes:
        level: The prior mean of a fresh level. That of every other entry of the state is 0.
        noise: The prior on σ².
        outliers: The wider part of the white noise, if there is one.
        noise_drift: The standard deviation of the step in log σ from one distinct x to the next, if any.
        resolution: How finely the values are known, if not exactly.
    """

    level: Scalar
    noise: NoisePrior
    outliers: Outliers | None
    noise_drift: Scalar | None = None
    resolution: Resolution | None = None

    def blocks(self) -> tuple[Block, ...]:
        """The terms whose sum is the model, with the trend first."""

    def state_space(self) -> StateSpace:
        """The blocks that have a state, put together."""
        return StateSpace(tuple(block for block in self.blocks() if block.size), self.kinds)

    def fresh_mean(self) -> list[Scalar]:
        """The prior mean of each entry of the state."""
        return [self.level, *[jnp.zeros_like(self.level)] * (self.state_space().size - 1)]

    def blur(self, point: Point) -> Scalar | None:
        """The variance of the values that a point's value stands for."""
        return None if self.resolution is None else self.resolution.variance_at(point)

    def noise_step(self, gap: Scalar) -> Scalar:
        """The standard deviation of the step in a drifting log σ, over a gap."""
        assert self.noise_drift is not None
        return jnp.where(gap > 0, self.noise_drift, 0)

    @property
    def takes_wild_values(self) -> bool:
        """Whether an outlier may be of any size."""
        return self.outliers is not None and self.outliers.heavy

    @property
    def anchors(self) -> int:
        """How many of each segment's drawn coefficients the redraw needs to find the outliers."""
        return self.state_space().terms if self.takes_wild_values else 0

    @property
    def noise_changes(self) -> bool:
        """Whether σ can differ between segments."""
        return any(kind.fresh_noise for kind in self.kinds)

    def draws_noise(self, kind: Int[Array, "*lanes"] | int) -> Bool[Array, "*lanes"]:
        """Whether a segment that starts with this kind, or with `FIRST`, has a σ of its own."""
        return jnp.array([*(each.fresh_noise for each in self.kinds), True])[kind]
