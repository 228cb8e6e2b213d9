"""Periodic patterns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcp.core.algebra import Sparse
from jaxcp.core.arrays import AnyArray, Field, Scalar
from jaxcp.core.checks import FINITE, NON_NEGATIVE, POSITIVE, check_field, set_field, whole_number
from jaxcp.core.pytree import hyperparameter, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.blocks.base import Block, Shock
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Extras, Point, Traits, Units


@pytree
class Season(Block):
    """A periodic pattern that runs on through every change.

    Attributes:
        period: Its length in units of x. It is not learnt.
        harmonics: The number of sine waves, at 1, 2, ... cycles in a period.
        amplitudes: The cosine and sine amplitude of each, in units of y: (harmonics, 2).
        origin: The x at which every wave has phase 0.
        drift: For a pattern that changes slowly, the standard deviations with which its size and its timing
            wander, in noise standard deviations for each root unit of x. A change in the timing adds the
            pattern with each wave a quarter of its cycle on. Or, for a pattern whose shape changes too, one
            number: that with which every one of the `amplitudes` wanders. That takes far longer to compile.
        spread: The standard deviation with which each already departs from `amplitudes` at the first point.
    """

    period: Float[Field, ""]
    harmonics: int = static(default=3)
    amplitudes: Float[Field, "harmonics 2"] = hyperparameter("real", width=math.inf, default=None)
    origin: Float[Field, ""] = 0.0
    drift: Float[Field, "drifts"] = hyperparameter("positive", width=1.5, default=None)
    spread: Float[Field, ""] = 1.0

    def __post_init__(self) -> None:
        shape = (whole_number("Season: harmonics", self.harmonics), 2)
        if self.amplitudes is None:
            set_field(self, "amplitudes", np.zeros(shape))
        check_field(self, "period", POSITIVE)
        check_field(self, "amplitudes", FINITE, ndim=2)
        check_field(self, "origin", FINITE)
        if self.amplitudes.shape != shape:
            raise InputError(f"Season: amplitudes must have shape {shape}")
        check_field(self, "spread", NON_NEGATIVE)
        if self.drift is not None:
            check_field(self, "drift", NON_NEGATIVE, ndim=1)
            if len(self.drift) not in (1, 2):
                raise InputError(
                    "Season: drift must hold two numbers, for the size and the timing, or one for the shape"
                )

    @property
    def reshapes(self) -> bool:
        """Whether the state is the departure of every amplitude, and not of the size and the timing."""
        return self.drift is not None and self.drift.shape[-1] == 1

    @property
    def size(self) -> int:
        return 0 if self.drift is None else 2 * self.harmonics if self.reshapes else 2

    @property
    def wanders(self) -> bool:
        return self.drift is not None

    @property
    def is_signal(self) -> bool:
        return True

    def shocks(self, gap: Scalar) -> list[Shock]:
        return [
            Shock(self.drift[entry % len(self.drift)] ** 2 * gap, {entry: 1}) for entry in range(self.size)
        ]

    def observation(self, point: Point) -> Sparse:
        """Each wave; or the pattern and its quadrature, with mean squares of 1 and no regard to y's sign."""
        waves = self.waves(point.x.reshape(-1))
        if self.reshapes:
            return dict(enumerate(waves.T.reshape(self.size, *point.x.shape)))
        xp = point.x.__array_namespace__()
        amplitudes = self.amplitudes.reshape(-1)
        turned = xp.stack([self.amplitudes[:, 1], -self.amplitudes[:, 0]], axis=-1).reshape(-1)
        # No simple amplitudes cancel under these weights.
        sign = xp.sign(
            (amplitudes * xp.asarray(math.pi ** -np.arange(amplitudes.size), amplitudes.dtype)).sum()
        )
        power = (amplitudes**2).sum() / 2
        unit = sign / xp.sqrt(xp.where(power > 0, power, 1))
        patterns = ((waves * each[None]).sum(axis=1) * unit for each in (amplitudes, turned))
        return {entry: pattern.reshape(point.x.shape) for entry, pattern in enumerate(patterns)}

    def fresh_variances(self, kinds: Sequence[Kind | None]) -> Float[Array, "kinds size"]:
        return jnp.full((len(kinds), self.size), self.spread**2)

    def waves(self, x: Float[AnyArray, "n"]) -> Float[AnyArray, "n waves"]:
        """The design matrix at x: the cosine and the sine of each harmonic."""
        xp = x.__array_namespace__()
        cycles = (x - self.origin) / self.period % 1
        phase = 2 * math.pi * cycles[:, None] * xp.arange(1, self.harmonics + 1, dtype=x.dtype)[None]
        return xp.stack([xp.cos(phase), xp.sin(phase)], axis=-1).reshape(x.size, 2 * self.harmonics)

    def pattern(self, x: Float[AnyArray, "n"]) -> Float[AnyArray, "n"]:
        """The waves times their `amplitudes`. The state, if there is any, is the departure from that."""
        return self.waves(x) @ self.amplitudes.reshape(-1)

    def in_units(self, units: Units) -> Self:
        return replace(
            self,
            period=self.period * units.x_scale,
            origin=units.x_origin + self.origin * units.x_scale,
            amplitudes=self.amplitudes * units.y_scale,
            drift=None if self.drift is None else self.drift / units.x_scale**0.5,
        )

    def in_error_bar_units(self, unit: float) -> Self:
        """See `Family.in_error_bar_units`."""
        return (
            self if self.drift is None else replace(self, drift=self.drift / unit, spread=self.spread / unit)
        )

    def added_to(self, traits: Traits) -> Traits:
        return dataclasses.replace(
            traits, periodic=True, hidden_in_curve=traits.hidden_in_curve or self.wanders
        )

    def in_words(self, x_unit: str, has_noise_scale: bool) -> list[str]:
        return [
            f"a season of period {self.period:.5g} {x_unit}".rstrip() + " that changes slowly" * self.wanders
        ]


class Seasons(tuple[Season, ...]):
    """Seasons that are held apart from a model, as an `Offset` of their own."""

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        return sum(season.pattern(x) for season in self)


class ChannelSeasons(tuple[Sequence[Season], ...]):
    """Each channel's seasons, likewise."""

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n channels"] | float:
        if not any(self):
            return 0.0
        return x.__array_namespace__().stack(
            [0 * x + Seasons(own).regression(x, extras) for own in self], axis=1
        )
