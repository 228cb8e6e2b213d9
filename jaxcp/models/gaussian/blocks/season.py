"""Periodic patterns."""

import dataclasses
import math
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, Field
from jaxcp.core.checks import FINITE, POSITIVE, check_field, set_field, whole_number
from jaxcp.core.pytree import hyperparameter, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.gaussian.blocks.base import Block
from jaxcp.models.records import Extras, Traits, Units


@pytree
class Season(Block):
    """A periodic pattern that runs on through every change.

    Attributes:
        period: Its length in units of x. It is not learnt.
        harmonics: The number of sine waves, at 1, 2, ... cycles in a period.
        amplitudes: The cosine and sine amplitude of each, in units of y: (harmonics, 2).
        origin: The x at which every wave has phase 0.
    """

    period: Float[Field, ""]
    harmonics: int = static(default=3)
    amplitudes: Float[Field, "harmonics 2"] = hyperparameter("real", width=math.inf, default=None)
    origin: Float[Field, ""] = 0.0

    def __post_init__(self) -> None:
        shape = (whole_number("Season: harmonics", self.harmonics), 2)
        if self.amplitudes is None:
            set_field(self, "amplitudes", np.zeros(shape))
        check_field(self, "period", POSITIVE)
        check_field(self, "amplitudes", FINITE, ndim=2)
        check_field(self, "origin", FINITE)
        if self.amplitudes.shape != shape:
            raise InputError(f"Season: amplitudes must have shape {shape}")

    def waves(self, x: Float[AnyArray, "n"]) -> Float[AnyArray, "n waves"]:
        """The design matrix at x: the cosine and the sine of each harmonic."""
        xp = x.__array_namespace__()
        cycles = (x - self.origin) / self.period % 1
        phase = 2 * math.pi * cycles[:, None] * xp.arange(1, self.harmonics + 1, dtype=x.dtype)[None]
        return xp.stack([xp.cos(phase), xp.sin(phase)], axis=-1).reshape(x.size, 2 * self.harmonics)

    def offset(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"]:
        return self.waves(x) @ self.amplitudes.reshape(-1)

    def in_units(self, units: Units) -> Self:
        return replace(
            self,
            period=self.period * units.x_scale,
            origin=units.x_origin + self.origin * units.x_scale,
            amplitudes=self.amplitudes * units.y_scale,
        )

    def added_to(self, traits: Traits) -> Traits:
        return dataclasses.replace(traits, periodic=True)

    def in_words(self, x_unit: str) -> list[str]:
        return [f"a season of period {self.period:.5g} {x_unit}".rstrip()]


class Seasons(tuple[Season, ...]):
    """Seasons that are held apart from a model, as an `Offset` of their own."""

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        return sum(season.offset(x, extras) for season in self)
