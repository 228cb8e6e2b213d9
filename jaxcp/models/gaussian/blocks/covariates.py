"""Covariates with constant effects."""

import dataclasses
from typing import Self

from jax import Array
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray
from jaxcp.errors import InputError
from jaxcp.models.gaussian.blocks.base import Block
from jaxcp.models.records import Extras, Units


@dataclasses.dataclass(frozen=True, eq=False)
class Covariates(Block):
    """Adds `extras["covariates"] @ effects`. With no effects, it refuses any covariates.

    Attributes:
        effects: The coefficient of each covariate, in units of y.
    """

    effects: Float[Array, "covariates"] | None

    def check_columns(self, extras: Extras) -> None:
        """Refuse a table of covariates that does not match the effects."""
        given = extras["covariates"].shape[1] if "covariates" in extras else 0
        wanted = 0 if self.effects is None else len(self.effects)
        if given != wanted:
            raise InputError(f"the model has effects for {wanted} covariates, but {given} were given")

    def offset(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        self.check_columns(extras)
        if self.effects is None or not len(self.effects):
            return 0
        return extras["covariates"] @ self.effects

    def in_units(self, units: Units) -> Self:
        return (
            self if self.effects is None else dataclasses.replace(self, effects=self.effects * units.y_scale)
        )

    def in_words(self, x_unit: str) -> list[str]:
        return [] if self.effects is None else ["constant covariate effects"]
