"""`PiecewiseRegression`: normal noise around a linear predictor whose coefficients change."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Key, Lanes, Scalar
from jaxcp.core.pytree import pytree, replace
from jaxcp.core.tuned import LEAST_STEP
from jaxcp.errors import InputError
from jaxcp.models.gaussian.belief import innovate, log_cauchy
from jaxcp.models.gaussian.noise import NoisePrior, Variance
from jaxcp.models.gaussian.outliers import Outliers
from jaxcp.models.linear import belief as beliefs
from jaxcp.models.linear.belief import Stacked
from jaxcp.models.linear.family import Lesson, LinearFamily
from jaxcp.models.records import Extras, Point, Summary, Traits, Units

_HEAVY = Outliers(persistence=0.0, heavy=True)


@pytree
class PiecewiseRegression(LinearFamily):
    """A regression in which the level, the coefficients and the seasons may each change.

    Every scale and step is in noise standard deviations. Those of the coefficients are for each
    `spreads` of their covariates, and a coefficient's step turns the line about its covariate's `centres`.

    Attributes:
        scales: The prior standard deviation of the level; and of the slope, if segments are to have one.
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change. By default a `"jump"`, a `"kink"` if there is a slope, an `"effect"` that
            moves every coefficient, and a `"season"`, all equally likely. See `Kind` for others.
        level: The prior mean of the level, with the covariates at their `centres`.
        effects: The prior mean of each covariate's coefficient in the first segment. Its length is the
            number of covariates. The posterior is `Fit.coefficients`.
        effect_scale: The prior standard deviation of each.
        centres: What each covariate is counted from; by default 0.
        spreads: And the unit that it is counted in; by default 1.
        seasons: Periodic patterns. Their amplitudes are the prior mean of those of the first segment.
        season_scale: The prior standard deviation of each amplitude.
        outliers: The share of points that are outliers, of any size. They tell nothing of the curve.
        noise: The prior on the noise variance. It must be proper.

    Examples:
        Two covariates, of which only the first may change its effect:

        >>> import jaxcp
        >>> kinds = [jaxcp.Kind("jump"), jaxcp.Kind("effect", effect_step=2.0, covariates=[0])]
        >>> model = jaxcp.PiecewiseRegression((5.0,), jaxcp.Geometric(0.01), kinds, effects=(0.0, 0.0))
        >>> model.kinds[1].covariates
        (0,)
    """

    reads: ClassVar = ("yerr", "covariates")
    quantity: ClassVar = "level"

    noise: NoisePrior = dataclasses.field(default=NoisePrior(2.0, 2.0), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.noise, NoisePrior):
            raise InputError(f"noise must be a jaxcp.NoisePrior, not {self.noise!r}")
        self.noise.require_proper("PiecewiseRegression")

    @property
    def takes_wild_values(self) -> bool:
        """Whether a wild value should set none of the scales. The share of outliers may be traced."""
        return True

    def curve(self, predictor: ArrayT) -> ArrayT:
        return predictor

    def rise(self, curve: ArrayT) -> ArrayT:
        return 0 * curve + 1

    def scatter(self, curve: ArrayT, extras: Extras) -> ArrayT:
        return 0 * curve + extras.get("yerr", 1.0)

    def baseline(self) -> Float[AnyArray, "covariates"]:
        return -self.centres / self.spreads

    def noise_prior(self) -> Variance:
        return Variance.of(self.noise.nu, self.noise.gamma)

    def lesson(self, variance: Variance | None, mean: Lanes, spread: Lanes, point: Point) -> Lesson:
        assert variance is not None
        error = point.y - mean
        outliers = replace(_HEAVY, probability=self.outliers)
        found = innovate(variance, error, spread + point.extras.get("yerr", 1.0) ** 2, None, outliers, 0.0)
        return Lesson(found.gain * error, found.shrink, variance.after(found.gamma), found.log_density)

    def outlier_log_odds(self, predictor: Lanes, sd: Lanes, points: Point) -> Lanes:
        square = ((points.y - predictor) / sd) ** 2
        usual = points.extras.get("yerr", jnp.ones_like(square)) ** 2
        log_usual = -0.5 * (square / usual + jnp.log(2 * math.pi * usual))
        return log_cauchy(square, 1 / (usual + _HEAVY.scale**2)) - log_usual

    def observe(self, key: Key, predictor: Scalar, sd: Scalar, outlier: Scalar, point: Point) -> Scalar:
        normal, divisor = jax.random.normal(key, (2,), predictor.dtype)
        usual = point.extras.get("yerr", 1.0) ** 2
        # A normal variable over another is Cauchy.
        wide = (usual + _HEAVY.scale**2) / jnp.maximum(divisor**2, jnp.finfo(divisor.dtype).eps)
        return predictor + sd * jnp.sqrt(jnp.where(outlier, wide, usual)) * normal

    def least_step(self, summary: Summary) -> float:
        return LEAST_STEP

    def moments(self, belief: Stacked) -> list[tuple[Lanes, Lanes]]:
        assert belief.variance is not None
        noise = belief.variance.gamma / jnp.maximum(belief.variance.nu - 2, 1)
        rows = jnp.eye(self.terms, self.size, dtype=noise.dtype)
        if self.columns:
            rows = rows.at[0, self.terms : self.terms + self.columns].set(self.baseline())
        return [(mean, noise * spread) for mean, spread, _ in (beliefs.project(belief, row) for row in rows)]

    def in_units(self, units: Units) -> Self:
        noise = replace(self.noise, gamma=self.noise.gamma * units.y_scale**2)
        return replace(self.rescaled(units), noise=noise)

    def model_traits(self) -> Traits:
        own = {"centre": float(np.asarray(self.level)), "has_noise_scale": True, "normal_residuals": True}
        return dataclasses.replace(super().model_traits(), **own)  # type: ignore[arg-type]

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        return [*super().in_words(x_unit, outliers), "independent noise"]
