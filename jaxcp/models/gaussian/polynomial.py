"""`PiecewisePolynomial`: its fields, their checks, and the blocks that they make."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.core.arrays import AnyArray, Field, Scalar
from jaxcp.core.checks import FINITE, NON_NEGATIVE, check_field, set_field
from jaxcp.core.pytree import hyperparameter, is_traced, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.gaussian import defaults, regression
from jaxcp.models.gaussian.blocks.autoregression import Autoregression
from jaxcp.models.gaussian.blocks.base import Block
from jaxcp.models.gaussian.blocks.covariates import Covariates
from jaxcp.models.gaussian.blocks.cycle import Cycle
from jaxcp.models.gaussian.blocks.season import Season
from jaxcp.models.gaussian.blocks.trend import Trend
from jaxcp.models.gaussian.family import GaussianFamily
from jaxcp.models.gaussian.noise import NoisePrior
from jaxcp.models.gaussian.outliers import Outliers
from jaxcp.models.gaussian.resolution import Resolution
from jaxcp.models.kinds import Kind, as_kinds, rescaled, with_steps
from jaxcp.models.protocols import LengthLaw
from jaxcp.models.records import FIRST, Extras, Point, Summary, Units


@pytree
class PiecewisePolynomial(GaussianFamily):
    """Polynomial segments that jump, kink or bend into one another.

    Only `scales` and `lengths` are required. Every scale is in noise standard deviations and in
    the user's units of x.

    Attributes:
        scales: The prior standard deviation of the level, the slope, half the second derivative
            and so on. Its length sets the degree.
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change: `{name: probability}` or `Kind` objects. By default jumps and
            kinks are equally likely, and constant segments only jump.
        level: The prior mean of a fresh level.
        noise: The prior on the noise variance.
        transitions: P(kind | the previous change's kind), a row for each previous kind. The first
            change follows `kinds`.
        drift: The standard deviation, per root unit of x, with which the level, the slope and
            so on wander between changes.
        autoregression: Correlation in the noise.
        outliers: A second, wider part of the noise.
        seasons: Periodic patterns added to the curve.
        effects: The coefficient of each covariate, in units of y.
        noise_drift: The standard deviation of the step in log σ from one distinct x to the next, for
            noise whose size changes slowly.
        resolution: How finely the values are known.
        cycle: Noise that swings with a wandering period.

    Examples:
        Straight segments of about 100 points, in correlated noise:

        >>> import jaxcp
        >>> model = jaxcp.PiecewisePolynomial(
        ...     scales=(5.0, 0.1), lengths=jaxcp.Geometric(0.01), autoregression=jaxcp.Autoregression(0.6)
        ... )
        >>> [kind.name for kind in model.kinds]
        ['jump', 'kink']
    """

    scales: Float[Field, "terms"] = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Field = None
    level: Float[Field, ""] = 0.0
    noise: NoisePrior = NoisePrior()
    transitions: Float[Field, "kinds kinds"] = hyperparameter("weights", width=1.0, default=None)
    drift: Float[Field, "drifting"] = hyperparameter("positive", default=None)
    autoregression: Autoregression | None = None
    outliers: Outliers | None = None
    seasons: tuple[Season, ...] = ()
    effects: Float[Field, "covariates"] = hyperparameter("real", width=math.inf, default=None)
    noise_drift: Float[Field, ""] = hyperparameter("positive", width=1.5, default=None)
    resolution: Resolution | None = None
    cycle: Cycle | None = None
    anchored: bool = static(default=False, init=False, repr=False)

    @property
    def terms(self) -> int:
        """The number of polynomial coefficients."""
        return self.scales.shape[-1]

    def _trend(self) -> Trend:
        return Trend(self.scales, self.drift, tuple(kind.name for kind in self.kinds))

    def blocks(self) -> tuple[Block, ...]:
        noise = (block for block in (self.autoregression, self.cycle) if block is not None)
        return self._trend(), *noise, *self.seasons, Covariates(self.effects)

    def kind_probabilities(self, previous: Int[Array, "slots"]) -> Float[Array, "kinds #slots"]:
        chances = super().kind_probabilities(previous)
        if self.transitions is None:
            return chances
        rows = self.transitions / self.transitions.sum(axis=1, keepdims=True)
        for index in range(len(self.kinds)):
            chances = jnp.where(previous[None] == index, rows[index][:, None], chances)
        return chances

    def offset_columns(self, x: Float[AnyArray, "n"], extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
        """What `regression` is linear in, on the host: the columns of `effects` and the steady `seasons`."""
        columns = {} if self.effects is None else {"effects": np.asarray(extras["covariates"])}
        waves = [season.waves(x) for season in self.seasons if not season.wanders]
        return columns | ({"seasons": np.hstack(waves)} if waves else {})

    # Learning

    def aligned(self, points: Point) -> Self:
        seasons, effects = regression.estimate(self.seasons, Covariates(self.effects), points)
        return replace(self, seasons=seasons, effects=effects)

    def typical(self, summary: Summary) -> Self:
        return defaults.typical(self, summary)

    def starts(self, summary: Summary) -> list[Self]:
        return defaults.starts(self, summary)

    def log_walls(self, summary: Summary) -> Scalar:
        return defaults.log_walls(self, summary)

    # Units

    def in_units(self, units: Units) -> Self:
        trend = self._trend().in_units(units)
        return replace(
            self,
            scales=trend.scales,
            drift=trend.drift,
            kinds=with_steps(rescaled(self.kinds, trend.scale_factors(units)), mean_factor=units.y_scale),
            lengths=self.lengths.in_units(units),
            level=units.y_origin + units.y_scale * self.level,
            noise=replace(self.noise, gamma=self.noise.gamma * units.y_scale**2),
            autoregression=self.autoregression and self.autoregression.in_units(units),
            cycle=self.cycle and self.cycle.in_units(units),
            seasons=tuple(season.in_units(units) for season in self.seasons),
            effects=Covariates(self.effects).in_units(units).effects,
            resolution=self.resolution and self.resolution.in_units(units),
        )

    def in_error_bar_units(self, unit: float) -> Self | None:
        # Correlated noise does not follow the bars, and is tied to σ.
        if self.autoregression is not None or self.cycle is not None:
            return None
        return replace(
            self,
            scales=self.scales / unit,
            kinds=with_steps(rescaled(self.kinds, 1 / unit), 1 / unit),
            drift=None if self.drift is None else self.drift / unit,
            seasons=tuple(season.in_error_bar_units(unit) for season in self.seasons),
            outliers=self.outliers and replace(self.outliers, scale=self.outliers.scale / unit),
            noise=replace(self.noise, gamma=self.noise.gamma * unit**2),
        )

    # Checks

    def __post_init__(self) -> None:
        set_field(self, "anchored", False)
        check_field(self, "scales", NON_NEGATIVE, ndim=1)
        check_field(self, "level", FINITE)
        if not self.terms:
            raise InputError("scales must hold at least one number, the scale of the level")
        if not hasattr(self.lengths, "hazard"):
            raise InputError(f"lengths must be a length law, such as Geometric(0.01), not {self.lengths!r}")
        default = {"jump": 1.0, "kink": 1.0} if self.terms > 1 else {"jump": 1.0}
        set_field(self, "kinds", as_kinds(default if self.kinds is None else self.kinds))
        set_field(
            self, "seasons", (self.seasons,) if isinstance(self.seasons, Season) else tuple(self.seasons)
        )
        self._check_parts()
        for kind, carried in zip(self.kinds, self.state_space().carried[:FIRST], strict=True):
            self._check_kind(kind, carries_all=carried.all())
        if self.transitions is not None:
            self._check_transitions()
        if self.drift is not None:
            self._check_drift()
        if self.effects is not None:
            check_field(self, "effects", FINITE, ndim=1)
        if self.noise_drift is not None:
            check_field(self, "noise_drift", NON_NEGATIVE)
            self.noise.require_proper("noise_drift")

    def _check_parts(self) -> None:
        parts: list[tuple[str, object, type]] = [("noise", self.noise, NoisePrior)]
        parts += [("seasons", season, Season) for season in self.seasons]
        if self.autoregression is not None:
            parts.append(("autoregression", self.autoregression, Autoregression))
        if self.cycle is not None:
            parts.append(("cycle", self.cycle, Cycle))
        if self.outliers is not None:
            parts.append(("outliers", self.outliers, Outliers))
        if self.resolution is not None:
            parts.append(("resolution", self.resolution, Resolution))
        for name, part, wanted in parts:
            if not isinstance(part, wanted):
                raise InputError(f"{name} must be a jaxcp.{wanted.__name__}, not {part!r}")

    def _check_kind(self, kind: Kind, carries_all: bool) -> None:
        if kind.moves_effects:
            raise InputError(
                f"kind {kind.name!r} moves effects or seasons, and those of a PiecewisePolynomial are fixed: "
                "use a PiecewiseRegression"
            )
        if carries_all and not kind.fresh_noise and kind.step is None:
            raise InputError(
                f"a {kind.name!r} would redraw nothing in segments of degree {self.terms - 1}: "
                "drop that kind, or give more scales"
            )
        if kind.scales is not None and len(kind.scales) != self.terms:
            raise InputError(
                f"the scales of kind {kind.name!r} must hold {self.terms} numbers, as the model's do"
            )
        if kind.fresh_noise:
            self.noise.require_proper(f"kind {kind.name!r}, which draws the noise afresh,")

    def _check_transitions(self) -> None:
        check_field(self, "transitions", NON_NEGATIVE, ndim=2)
        rows = self.transitions
        if rows.shape != (len(self.kinds),) * 2 or not (is_traced(rows) or rows.any(axis=1).all()):
            raise InputError(
                f"transitions must have a row and a column for each of the {len(self.kinds)} kinds, "
                "and no row of zeros"
            )

    def _check_drift(self) -> None:
        check_field(self, "drift", NON_NEGATIVE, ndim=1)
        if not 0 < len(self.drift) <= self.terms:
            raise InputError(f"drift must hold from 1 to {self.terms} numbers, as scales has {self.terms}")
