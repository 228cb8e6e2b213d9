"""`PiecewisePolynomial`: normal noise, with effects and seasons that are offsets and never change."""

import functools
import math
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Field, PerPoint
from jaxcp.core.checks import FINITE, check_field
from jaxcp.core.pytree import hyperparameter, pytree, replace, static
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Season, Seasons
from jaxcp.models.families import defaults, offsets
from jaxcp.models.families.structural import Structural, check_noise, check_part, check_scale
from jaxcp.models.kinds import rescaled, with_steps
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.normal import Lognormal, Normal
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.laws.resolution import Resolution
from jaxcp.models.records import Extras, Point, Summary, Units


@pytree
class PiecewisePolynomial(Structural):
    """Polynomial segments that jump, kink or bend into one another.

    Only `scales` and `lengths` are required. Every scale is in noise standard deviations and in
    the user's units of x.

    Attributes:
        scales: The prior standard deviation of the level, the slope, half the second derivative
            and so on. Its length sets the degree.
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change: `{name: probability}` or `Kind` objects. By default jumps and
            kinks are equally likely, and constant segments only jump.
        level: The prior mean of a fresh level. If none is given it is 0, unless `fit` learns and centres it.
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
        scale: `"linear"`, or `"log"` for lognormal values, whose changes, seasons and noise multiply. The
            other fields then describe log y, and results are in the units of y. It takes no error bars.

    Examples:
        Straight segments of about 100 points, in correlated noise:

        >>> import jaxcp
        >>> model = jaxcp.PiecewisePolynomial(
        ...     scales=(5.0, 0.1), lengths=jaxcp.Geometric(0.01), autoregression=jaxcp.Autoregression(0.6)
        ... )
        >>> [kind.name for kind in model.kinds]
        ['jump', 'kink']
    """

    level: Float[Field, ""] = None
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
    scale: Literal["linear", "log"] = static(default="linear", kw_only=True)

    def law_class(self) -> type[Normal]:
        return Lognormal if self.scale == "log" else Normal

    def law(self) -> Normal:
        law = functools.partial(Lognormal, offset=self.regression) if self.scale == "log" else Normal
        return law(
            noise=self.noise,
            noise_drift=self.noise_drift,
            resolution=self.resolution,
            outliers=self.outliers,
            white=math.prod(1 - share for share in self.noise_shares()),
        )

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        return Seasons(self.seasons).regression(x, extras) + offsets.of_covariates(self.effects, extras)

    def without_offset(self, x: ArrayT, y: ArrayT, extras: Extras) -> ArrayT:
        return y if self.scale == "log" else super().without_offset(x, y, extras)

    def offset_columns(self, x: PerPoint, extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
        columns = {} if self.effects is None else {"effects": np.asarray(extras["covariates"])}
        waves = [season.waves(x) for season in self.seasons if not season.wanders]
        return columns | ({"seasons": np.hstack(waves)} if waves else {})

    # Learning

    def aligned(self, points: Point) -> Self:
        if self.scale == "log":
            points = points._replace(y=jnp.log(jnp.where(points.observed, points.y, 1)))
        seasons, effects = offsets.estimate(self.seasons, self.effects, points)
        return replace(self, seasons=seasons, effects=effects)

    def typical(self, summary: Summary) -> Self:
        return defaults.typical(self, summary)

    def starts(self, summary: Summary) -> list[Self]:
        return defaults.starts(self, summary)

    # Units

    def in_units(self, units: Units) -> Self | None:
        if self.scale == "log" and (units.y_origin, units.y_scale) != (0, 1):
            return None
        return replace(
            self._in_units(units),
            noise=self.noise.in_units(units),
            effects=None if self.effects is None else self.effects * units.y_scale,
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

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        return super().in_words(x_unit, outliers) + ["constant covariate effects"] * (
            self.effects is not None
        )

    # Checks

    def _check_fields(self) -> None:
        check_noise(self, self.noise, self.noise_drift)
        check_scale(self, self.scale)
        check_part("outliers", self.outliers, Outliers, optional=True)
        check_part("resolution", self.resolution, Resolution, optional=True)
        if self.effects is not None:
            check_field(self, "effects", FINITE, ndim=1)
