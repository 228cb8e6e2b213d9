"""The fields that the linear families share, their checks, and the state that they lay out.

The state is the level, perhaps the slope, and then the *effects*: the coefficient of each standardised
covariate, and the amplitude of each wave of the seasons.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core.arrays import AnyArray, Field, Scalar
from jaxcp.core.checks import FINITE, NON_NEGATIVE, POSITIVE, SHARE, check_field, set_field
from jaxcp.core.pytree import held, hyperparameter, pytree, replace
from jaxcp.errors import InputError
from jaxcp.models.gaussian.blocks.covariates import Covariates
from jaxcp.models.gaussian.blocks.season import Season
from jaxcp.models.kinds import EFFECT, SEASON, Kind, as_kinds, rescaled
from jaxcp.models.protocols import Family, LengthLaw
from jaxcp.models.records import Extras, Units


@pytree
class LinearStructure(Family):
    """See `PiecewiseRegression` for the fields."""

    scales: Float[Field, "terms"] = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Field = None
    _: dataclasses.KW_ONLY
    level: Float[Field, ""] = 0.0
    effects: Float[Field, "covariates"] = ()
    effect_scale: Float[Field, ""] = 3.0
    centres: Float[Field, "covariates"] = None
    spreads: Float[Field, "covariates"] = None
    seasons: tuple[Season, ...] = held(default=())
    season_scale: Float[Field, ""] = 3.0
    outliers: Float[Field, ""] = hyperparameter("probability", width=1.0, default=0.0)

    @property
    def terms(self) -> int:
        """1 for level segments, and 2 for those with a slope."""
        return self.scales.shape[-1]

    @property
    def columns(self) -> int:
        """The number of covariates."""
        return self.effects.shape[-1]

    @property
    def waves(self) -> int:
        return sum(2 * season.harmonics for season in self.seasons)

    @property
    def size(self) -> int:
        return self.terms + self.columns + self.waves

    def loadings(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n effects"]:
        """The weight of each effect in the predictor at each x, on the host or traced."""
        Covariates(self.effects).check_columns(extras)
        xp = x.__array_namespace__()
        parts = [season.waves(x) for season in self.seasons]
        if self.columns:
            parts.insert(0, (extras["covariates"] - self.centres[None]) / self.spreads[None])
        return xp.concat(parts, axis=1) if parts else xp.zeros((x.size, 0), dtype=x.dtype)

    def fresh_mean(self) -> Float[Array, "state"]:
        """The prior mean of the state."""
        trend = jnp.stack([self.level, jnp.zeros_like(self.level)][: self.terms])
        effects = [self.effects * self.spreads] if self.columns else []
        return jnp.concatenate([trend, *effects, *(season.amplitudes.reshape(-1) for season in self.seasons)])

    def carried(self) -> Bool[np.ndarray, "kinds+2 state"]:
        """Which entries each kind carries. The last rows are for `NO_CHANGE` and `FIRST`."""
        entries = np.arange(self.size)
        rows = [(entries < kind.carries) | (entries >= self.terms) for kind in self.kinds]
        return np.array([*rows, entries >= 0, entries < 0])

    def moved(self, kind: Kind) -> Bool[np.ndarray, "effects"]:
        """Which effects a kind moves."""
        named = range(self.columns) if kind.covariates is None else kind.covariates
        effects = np.isin(np.arange(self.columns), named) & (kind.effect_step is not None)
        return np.append(effects, np.full(self.waves, kind.season_step is not None))

    def steps(self) -> Float[Array, "kinds+2 state"]:
        """The standard deviation, over σ, with which each kind moves each entry or draws it afresh."""
        zero = jnp.zeros_like(self.level)

        def column(field: str, first: Scalar) -> Float[Array, "kinds+2 1"]:
            values = (getattr(kind, field) for kind in self.kinds)
            return jnp.stack([*(zero if value is None else value for value in values), zero, first])[:, None]

        own = [self.scales if kind.scales is None else kind.scales for kind in self.kinds]
        stepping = column("step", zero) * (np.arange(self.terms) == 0)[None]
        trend = jnp.where(
            self.carried()[:, : self.terms], stepping, jnp.stack([*own, self.scales, self.scales])
        )
        if self.size == self.terms:
            return trend
        entries = np.arange(self.size - self.terms)
        moved = np.array([*map(self.moved, self.kinds), entries < 0, entries >= 0])
        sizes = column("effect_step", self.effect_scale), column("season_step", self.season_scale)
        return jnp.concatenate([trend, jnp.where((entries < self.columns)[None], *sizes) * moved], axis=1)

    # Units

    def rescaled(self, units: Units) -> Self:
        """The model after a change in the units of x and of the predictor."""
        factors = float(units.x_scale) ** -np.arange(self.terms)
        return replace(
            self,
            scales=self.scales * factors,
            lengths=self.lengths.in_units(units),
            kinds=rescaled(self.kinds, factors),
            level=units.y_origin + units.y_scale * self.level,
            effects=self.effects * units.y_scale,
            seasons=tuple(season.in_units(units) for season in self.seasons),
        )

    # Checks

    def __post_init__(self) -> None:
        name = type(self).__name__
        check_field(self, "scales", NON_NEGATIVE, ndim=1)
        if self.terms not in (1, 2):
            raise InputError(
                f"{name}: scales must hold the scale of the level, and perhaps that of the slope"
            )
        if not hasattr(self.lengths, "hazard"):
            raise InputError(f"lengths must be a length law, such as Geometric(0.01), not {self.lengths!r}")
        check_field(self, "level", FINITE)
        check_field(self, "effects", FINITE, ndim=1)
        check_field(self, "effect_scale", NON_NEGATIVE)
        check_field(self, "season_scale", NON_NEGATIVE)
        check_field(self, "outliers", SHARE)
        for field, default, allowed in (("centres", 0.0, FINITE), ("spreads", 1.0, POSITIVE)):
            if getattr(self, field) is None:
                set_field(self, field, np.full(self.columns, default))
            check_field(self, field, allowed, ndim=1)
            if len(getattr(self, field)) != self.columns:
                raise InputError(f"{name}: {field} must hold {self.columns} numbers, as effects does")
        set_field(
            self, "seasons", (self.seasons,) if isinstance(self.seasons, Season) else tuple(self.seasons)
        )
        if not all(isinstance(season, Season) and season.drift is None for season in self.seasons):
            raise InputError(f"{name}: seasons must be jaxcp.Season objects with no drift")
        present = {"jump": True, "kink": self.terms > 1, EFFECT: self.columns, SEASON: self.waves}
        default_kinds = {kind: 1.0 for kind, wanted in present.items() if wanted}
        set_field(self, "kinds", as_kinds(default_kinds if self.kinds is None else self.kinds))
        for kind in self.kinds:
            if problem := self._problem_with(kind):
                raise InputError(f"{name}: kind {kind.name!r} {problem}")

    def _problem_with(self, kind: Kind) -> str | None:
        if kind.fresh_noise or kind.mean_step is not None:
            return "cannot have fresh_noise or a mean_step"
        if kind.scales is not None and len(kind.scales) != self.terms:
            return f"must have {self.terms} scales, as the model does"
        if max(kind.covariates or (-1,)) >= self.columns:
            return f"names a column beyond the {self.columns} that effects has"
        if kind.carries >= self.terms and kind.step is None and not self.moved(kind).any():
            return (
                "would change nothing: drop it, or give the model the slope, effects or seasons that it moves"
            )
        return None
