"""The trend: a polynomial in each segment, whose coefficients may also drift."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcp.core import algebra
from jaxcp.core.algebra import Sparse, Vector
from jaxcp.core.arrays import Lanes, Scalar
from jaxcp.models.blocks.base import Block, Shock
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Point, Traits, Units

_SHAPES = {0: "constant", 1: "straight", 2: "quadratic", 3: "cubic"}


@dataclasses.dataclass(frozen=True, eq=False)
class Trend(Block):
    """The state is the curve's Taylor coefficients at the current x.

    Attributes:
        scales: The prior standard deviation of each coefficient.
        drift: The rate of Brownian motion in the first few, or None.
        kinds: The kinds of change, for `in_words`.
    """

    scales: Float[Array, "terms"]
    drift: Float[Array, "drifting"] | None
    kinds: tuple[Kind, ...]

    @property
    def size(self) -> int:
        return self.scales.shape[-1]

    @property
    def wanders(self) -> bool:
        return self.drift is not None

    def transition(self, z: Vector, gap: Lanes) -> list[Lanes]:
        return algebra.shift(z, gap)

    def shocks(self, gap: Scalar) -> list[Shock]:
        """Drift in coefficient i is integrated i times down to the level, and so takes i + 1 shocks."""
        if self.drift is None:
            return []
        shocks = []
        for order in range(len(self.drift)):
            variance = self.drift[order] ** 2 * gap
            for first, column in enumerate(_unit_drift_factor(order).T.tolist()):
                loadings = {row: column[row] * gap ** (order - row) for row in range(first, order)}
                shocks.append(Shock(variance, loadings | {order: column[order]}))
        return shocks

    def observation(self, point: Point) -> Sparse:
        return {0: 1}

    def carried(self, kind: Kind) -> list[bool]:
        return [order < kind.carries or kind.relative for order in range(self.size)]

    def fresh_variances(self, kinds: Sequence[Kind | None]) -> Float[Array, "kinds size"]:
        rows = [self.scales if kind is None or kind.scales is None else kind.scales for kind in kinds]
        return jnp.stack(rows) ** 2

    def scale_factors(self, units: Units) -> Float[np.ndarray, "terms"]:
        """What a change of units multiplies each scale by. They count in σ, so only x matters."""
        return float(units.x_scale) ** -np.arange(self.size)

    def in_units(self, units: Units) -> Self:
        factors = self.scale_factors(units)
        drift = None if self.drift is None else self.drift * factors[: len(self.drift)] / units.x_scale**0.5
        return dataclasses.replace(self, scales=self.scales * factors, drift=drift)

    def added_to(self, traits: Traits) -> Traits:
        rates = () if self.drift is None else tuple(map(float, self.drift))
        return dataclasses.replace(traits, terms=self.size, drifts=self.wanders, drift_rates=rates)

    def in_words(self, x_unit: str, has_noise_scale: bool) -> list[str]:
        degree = int(np.flatnonzero(self.scales).max(initial=0))
        names = dict.fromkeys(kind.name for kind in self.kinds if kind.probability > 0)
        segments = f"{_SHAPES.get(degree, f'degree-{degree}')} segments ({', '.join(names)})"
        return [segments, "wander between changes"] if self.wanders else [segments]


@functools.cache
def _unit_drift_factor(order: int) -> Float[np.ndarray, "order+1 order+1"]:
    """The Cholesky factor of the covariance that unit drift in one coefficient builds up over a unit gap."""
    lower = range(order + 1)
    covariance = [
        [math.comb(order, a) * math.comb(order, b) / (2 * order - a - b + 1) for b in lower] for a in lower
    ]
    return np.linalg.cholesky(covariance)
