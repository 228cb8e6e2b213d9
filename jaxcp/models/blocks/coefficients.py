"""The coefficients of covariates and of seasonal waves, which are constant between changes."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core.arrays import AnyArray, Scalar
from jaxcp.errors import InputError
from jaxcp.models.blocks.season import Season
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Extras, Point


def check_columns(wanted: int, extras: Extras) -> None:
    """Refuse a table of covariates that does not have so many columns."""
    given = extras["covariates"].shape[1] if "covariates" in extras else 0
    if given != wanted:
        raise InputError(f"the model has effects for {wanted} covariates, but {given} were given")


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients:
    """The state is the effect of each standardised covariate, and then the amplitude of each wave.

    Unlike a `Block` it has no dynamics, and every change carries it, with a normal step in some entries.
    So the algebra can treat all its entries at once, however many they are.

    Attributes:
        baseline: The standardised covariates at which the trend is reported.

    The other fields are those of `PiecewiseRegression`.
    """

    effects: Float[Array, "covariates"]
    effect_scale: Scalar
    centres: Float[Array, "covariates"]
    spreads: Float[Array, "covariates"]
    seasons: Sequence[Season]
    season_scale: Scalar
    baseline: Float[Array, "covariates"]

    @property
    def columns(self) -> int:
        """The number of covariates."""
        return self.effects.shape[-1]

    @property
    def waves(self) -> int:
        return sum(2 * season.harmonics for season in self.seasons)

    @property
    def size(self) -> int:
        return self.columns + self.waves

    def design(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n size"]:
        """The weight of each coefficient in the predictor at each x, on the host or traced."""
        check_columns(self.columns, extras)
        xp = x.__array_namespace__()
        parts = [season.waves(x) for season in self.seasons]
        if self.columns:
            parts.insert(0, (extras["covariates"] - self.centres[None]) / self.spreads[None])
        return xp.concat(parts, axis=1) if parts else xp.zeros((x.size, 0), dtype=x.dtype)

    def observation(self, point: Point) -> Float[Array, "size"]:
        """The `design` at one point."""
        extras = {name: value[None] for name, value in point.extras.items()}
        return jnp.asarray(self.design(point.x[None], extras)[0])

    def prior_mean(self) -> Float[Array, "size"]:
        effects = [self.effects * self.spreads] if self.columns else []
        return jnp.concatenate([*effects, *(season.amplitudes.reshape(-1) for season in self.seasons)])

    def moved(self, kind: Kind) -> Bool[np.ndarray, "size"]:
        """Which entries a kind of change moves."""
        named = range(self.columns) if kind.covariates is None else kind.covariates
        effects = np.isin(np.arange(self.columns), named) & (kind.effect_step is not None)
        return np.append(effects, np.full(self.waves, kind.season_step is not None))

    def steps(self, kinds: Sequence[Kind]) -> Float[Array, "kinds+2 size"]:
        """The standard deviation, over σ, of the step that each kind gives each entry.

        The last rows are for `NO_CHANGE`, and for `FIRST`, which steps from the prior mean.
        """
        zero = jnp.zeros_like(self.effect_scale)

        def column(steps: list[Scalar | None], first: Scalar) -> Float[Array, "kinds+2 1"]:
            return jnp.stack([*(zero if step is None else step for step in steps), zero, first])[:, None]

        entries = np.arange(self.size)
        in_effects = column([kind.effect_step for kind in kinds], self.effect_scale)
        in_seasons = column([kind.season_step for kind in kinds], self.season_scale)
        moved = np.array([*map(self.moved, kinds), entries < 0, entries >= 0])
        return jnp.where((entries < self.columns)[None], in_effects, in_seasons) * moved
