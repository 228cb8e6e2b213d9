"""Noise that swings."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core.algebra import Sparse, Vector
from jaxcp.core.arrays import Field, Lanes, Scalar
from jaxcp.core.checks import POSITIVE, SHARE, check_field
from jaxcp.core.pytree import hyperparameter, pytree, replace
from jaxcp.models.blocks.base import Block, Shock
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Point, Traits, Units


@pytree
class Cycle(Block):
    """A swing whose size and period wander, as the sunspots' do: a damped rotation, driven at random.

    Like correlated noise it is background. It is left out of the curve, and runs on into forecasts.

    Attributes:
        period: Its typical length, in units of x.
        coherence: The number of periods over which its correlation falls by a factor of e.
        share: The part of the noise variance σ² that swings; for counts and proportions, as in
            `Autoregression`. In a model with both, the white noise has the product of the parts that each
            leaves, so the three add up to more than σ².
    """

    period: Float[Field, ""] = hyperparameter("positive", width=0.3)
    coherence: Float[Field, ""] = hyperparameter("positive", width=1.0, default=1.0)
    share: Float[Field, ""] = hyperparameter("probability", width=2.0, default=0.8)

    def __post_init__(self) -> None:
        check_field(self, "period", POSITIVE)
        check_field(self, "coherence", POSITIVE)
        check_field(self, "share", SHARE)

    @property
    def size(self) -> int:
        return 2

    @property
    def wanders(self) -> bool:
        return True

    def _decay(self, gap: Lanes) -> Lanes:
        return gap / (self.period * self.coherence)

    def transition(self, z: Vector, gap: Lanes) -> list[Lanes]:
        angle = 2 * math.pi * gap / self.period
        kept = jnp.exp(-self._decay(gap))
        cosine, sine = kept * jnp.cos(angle), kept * jnp.sin(angle)
        return [cosine * z[0] + sine * z[1], cosine * z[1] - sine * z[0]]

    def shocks(self, gap: Scalar) -> list[Shock]:
        variance = -self.share * jnp.expm1(-2 * self._decay(gap))
        return [Shock(variance, {0: 1}), Shock(variance, {1: 1})]

    def observation(self, point: Point) -> Sparse:
        return {0: 1}

    def fresh_variances(self, kinds: Sequence[Kind | None]) -> Float[Array, "kinds 2"]:
        return jnp.full((len(kinds), 2), self.share)

    def noise_share(self) -> Scalar:
        return self.share

    def in_units(self, units: Units) -> Self:
        return replace(self, period=self.period * units.x_scale)

    def added_to(self, traits: Traits) -> Traits:
        # A swing cancels over a period, so a change is held against it as against independent noise.
        return dataclasses.replace(traits, swings=True, noise_correlation=traits.noise_correlation or 0.0)

    def in_words(self, x_unit: str, has_noise_scale: bool) -> list[str]:
        return [f"a cycle whose period wanders around {self.period:.3g} {x_unit}".rstrip()]
