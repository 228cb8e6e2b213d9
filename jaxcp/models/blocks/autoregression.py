"""Correlated noise."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core.algebra import Sparse, Vector
from jaxcp.core.arrays import Field, Lanes, Scalar
from jaxcp.core.checks import CORRELATION, SHARE, check_field
from jaxcp.core.pytree import hyperparameter, pytree
from jaxcp.models.blocks.base import Block, Shock
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Point, Traits


@pytree
class Autoregression(Block):
    """Noise that is partly AR(1) from one distinct x to the next, and partly independent.

    Attributes:
        correlation: The AR(1) coefficient.
        share: The part of the noise variance σ² that is correlated. Counts and proportions have no σ, and
            for them it is the variance of the AR(1) process, in the log rate or the log odds.
    """

    correlation: Float[Field, ""] = hyperparameter("correlation", width=1.0, default=0.5)
    share: Float[Field, ""] = hyperparameter("probability", width=2.0, default=0.9)

    def __post_init__(self) -> None:
        check_field(self, "correlation", CORRELATION)
        check_field(self, "share", SHARE)

    @property
    def size(self) -> int:
        return 1

    @property
    def wanders(self) -> bool:
        return True

    def _coefficient(self, gap: Lanes) -> Lanes:
        """Tied points share a value."""
        return jnp.where(gap > 0, self.correlation, 1)

    def transition(self, z: Vector, gap: Lanes) -> list[Lanes]:
        return [self._coefficient(gap) * z[0]]

    def shocks(self, gap: Scalar) -> list[Shock]:
        coefficient = self._coefficient(gap)
        return [Shock(self.share * (1 - coefficient * coefficient), {0: 1})]

    def observation(self, point: Point) -> Sparse:
        return {0: 1}

    def fresh_variances(self, kinds: Sequence[Kind | None]) -> Float[Array, "kinds 1"]:
        return jnp.full((len(kinds), 1), self.share)

    def noise_share(self) -> Scalar:
        return self.share

    def added_to(self, traits: Traits) -> Traits:
        at_lag_one = float(self.share * self.correlation)
        over_all_lags = at_lag_one / (1 - float(self.correlation))
        return dataclasses.replace(
            traits, noise_correlation=at_lag_one, correlation_time=1 + 2 * max(over_all_lags, 0.0)
        )

    def in_words(self, x_unit: str, has_noise_scale: bool) -> list[str]:
        if not has_noise_scale:
            sd = self.share**0.5
            return [f"noise of sd {sd:.2g} on the link scale, correlated by {self.correlation:.2f} at lag 1"]
        return [f"noise correlated by {self.correlation * self.share:.2f} at lag 1"]
