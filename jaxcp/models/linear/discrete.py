"""Counts and proportions. No belief is conjugate to them, so each update matches a normal one to its result.

A value depends on the state through the predictor alone, so that takes an integral in one dimension:
Gauss-Hermite quadrature, around the mode that a few steps of Newton's method find.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Field, Key, Lanes, PerPoint, Scalar
from jaxcp.core.checks import NON_NEGATIVE, SHARE, check_field
from jaxcp.core.numerics import in_lanes, log, off_at_zero, safe_log
from jaxcp.core.pytree import hyperparameter, pytree, replace
from jaxcp.core.tuned import LEAST_STEP, LEAST_STEP_IN_LOGS
from jaxcp.errors import InputError
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.linear import belief as beliefs, laws
from jaxcp.models.linear.belief import Stacked
from jaxcp.models.linear.family import Lesson, LinearFamily
from jaxcp.models.records import Extras, Point, Summary, Units

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

#: Steps of Newton's method, and the furthest that one may move the predictor: a likelihood's flat tail
#: would send it far past the mode.
_NEWTON_STEPS = 3
_LONGEST_STEP = 2.0

#: Added to a dispersion, so that 0 needs no law of its own. No count that float64 holds could show it.
#: A derivative so near 0 would be all rounding, and so none is taken at 0.
_NO_DISPERSION = 1e-14

#: A gamma variable of a greater shape is 1 to within float32, and is drawn as if it had this one.
_GREATEST_SHAPE = 1e12


class _Logistic(NamedTuple):
    """A binomial likelihood in the log odds `predictor + offset`, which is close to a value's own."""

    successes: Scalar
    failures: Scalar
    offset: Scalar | float

    def tilt(self) -> Scalar:
        """The moments are matched after the posterior is multiplied by exp(tilt × predictor).

        A value with no successes bounds the predictor on one side only. A normal with the moments of that
        posterior would spill over the bound, and so let a run of zeros share a segment with large counts.
        Jeffreys' half a success moves the match to the bound, and does not alter a posterior that is normal.
        """
        return 0.5 * (self.failures - self.successes) / (self.failures + self.successes + 1)

    def mode(self, mean: Lanes, spread: Lanes) -> tuple[Lanes, Lanes]:
        """The mode and the standard deviation of the posterior, in standard deviations of a normal prior."""
        sd = jnp.sqrt(spread)
        centre = mean + self.offset
        successes, failures = self.successes + 0.5, self.failures + 0.5
        weight = 1 / (1 / successes + 1 / failures)
        place = (jnp.log(successes / failures) - centre) * sd * weight / (1 + spread * weight)
        for _ in range(_NEWTON_STEPS):
            p, q = _chances(centre + sd * place)
            curvature = 1 + spread * (self.successes + self.failures) * p * q
            step = (sd * (self.successes * q - self.failures * p) - place) / curvature
            place = place + step / jnp.maximum(abs(step) * sd / _LONGEST_STEP, 1)
        return place, 1 / jnp.sqrt(curvature)


def _bounded_exp(predictor: ArrayT) -> ArrayT:
    """exp, held where its cube and that of its inverse are still finite."""
    xp = predictor.__array_namespace__()
    limit = 0.28 * float(np.log(np.finfo(predictor.dtype).max))
    return xp.exp(xp.clip(predictor, -limit, limit))


def _chances(log_odds: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The probabilities of a success and of a failure."""
    odds = _bounded_exp(log_odds)
    return odds / (1 + odds), 1 / (1 + odds)


def _gamma(key: Key, shape: Scalar) -> Scalar:
    """A gamma variable with mean 1."""
    shape = jnp.minimum(shape, _GREATEST_SHAPE)
    return jax.random.gamma(key, shape, dtype=shape.dtype) / shape


class DiscreteFamily(LinearFamily):
    """A subclass gives the law of a value, and of an outlier."""

    #: The extra by which a count is divided to be in the units of the curve.
    per: ClassVar[str]

    dispersion: Field

    def predictor(self, count: PerPoint, size: PerPoint) -> PerPoint:
        """A finite estimate from so many events in so much exposure, or so many trials."""
        raise NotImplementedError

    def log_probability(self, predictor: Lanes, point: Point) -> Lanes:
        raise NotImplementedError

    def log_outlying(self, predictor: Lanes, point: Point) -> Lanes:
        raise NotImplementedError

    def logistic(self, point: Point) -> _Logistic:
        raise NotImplementedError

    def lesson(self, variance: Variance | None, mean: Lanes, spread: Lanes, point: Point) -> Lesson:
        # A predictor that is known exactly moves nothing, since its covariance with the state is 0.
        spread = spread + jnp.finfo(spread.dtype).eps ** 2
        sd = jnp.sqrt(spread)
        logistic = self.logistic(point)
        tilt = logistic.tilt() * sd
        centre = mean + tilt * sd
        mode, width = logistic.mode(centre, spread)
        nodes, log_weights = (
            jnp.asarray(values, sd.dtype)[:, None] for values in (_NODES, np.log(_WEIGHTS) + _NODES**2 / 2)
        )
        places = mode[None] + width[None] * nodes
        logs = log_weights - places**2 / 2 + self.log_probability(centre[None] + sd[None] * places, point)
        top = jax.lax.stop_gradient(logs).max(axis=0)
        masses = jnp.exp(logs - top[None])
        total = masses.sum(axis=0)
        first = (masses * nodes).sum(axis=0) / total
        # A value that a particle can hardly explain may put all the mass on the last node.
        second = jnp.maximum((masses * (nodes - first[None]) ** 2).sum(axis=0) / total, 0.1)
        tilted_shift = mode + width * first
        narrowing = 1 - width**2 * second

        # The tilt is taken out of the normal that was matched, and out of its mass.
        shift = tilted_shift + tilt * narrowing
        log_usual = (
            top + log(total * width * (1 - off_at_zero(self.outliers))) - tilt * (tilted_shift + shift) / 2
        )
        log_wide = self.log_outlying(mean, point) + safe_log(self.outliers)
        lesser = jnp.exp(-abs(log_wide - log_usual))
        usual = jnp.where(log_usual > log_wide, 1, lesser) / (1 + lesser)
        shrink = usual * (narrowing - (1 - usual) * shift**2) / spread
        return Lesson(usual * shift / sd, shrink, None, jnp.maximum(log_usual, log_wide) + log(1 + lesser))

    def outlier_log_odds(self, predictor: Lanes, sd: Lanes, points: Point) -> Lanes:
        return self.log_outlying(predictor, points) - self.log_probability(predictor, points)

    def unit(self, exposure: ArrayT) -> ArrayT:
        """The standard error with which one value at the model's `level` gives the predictor."""
        curve = self.curve(self.level + 0 * exposure)
        return self.scatter(curve, {self.per: exposure}) / self.rise(curve)

    def least_step(self, summary: Summary) -> Scalar:
        unit = jax.lax.stop_gradient(self.unit(summary.exposure))
        return jnp.minimum(LEAST_STEP * unit, LEAST_STEP_IN_LOGS)

    def watched_step(self, least: float) -> float:
        return LEAST_STEP_IN_LOGS

    def starts(self, summary: Summary) -> list[Self]:
        return [
            *super().starts(summary),
            *(replace(self, dispersion=self.dispersion * k) for k in (0.1, 0.01)),
        ]

    def moments(self, belief: Stacked) -> list[tuple[Lanes, Lanes]]:
        rows = jnp.eye(self.terms, self.size, dtype=belief.mean.dtype)
        (mean, spread, _), *slopes = (beliefs.project(belief, row) for row in rows)
        nodes, weights = (
            in_lanes(jnp.asarray(values, mean.dtype), belief.mean) for values in (_NODES, _WEIGHTS)
        )
        curves = self.curve(mean[None] + jnp.sqrt(spread)[None] * nodes)
        level = (weights * curves).sum(axis=0)
        rise = self.rise(level)
        in_level = level, (weights * (curves - level[None]) ** 2).sum(axis=0)
        return [in_level, *((rise * slope, rise**2 * variance) for slope, variance, _ in slopes)]

    def baseline(self) -> Float[AnyArray, "covariates"]:
        return 0 * self.centres

    def in_units(self, units: Units) -> Self | None:
        return self.rescaled(units) if (units.y_origin, units.y_scale) == (0, 1) else None

    def check(self, y: PerPoint) -> None:
        if (wrong := np.flatnonzero((y < 0) | (y % 1 > 0))).size:
            raise InputError(f"counts must be whole numbers, 0 or more, but y[{wrong[0]}] is {y[wrong[0]]}")


@pytree
class PiecewiseCounts(DiscreteFamily):
    """Negative binomial counts with mean rate × exposure. The exposure comes with the data, or is 1.

    The other fields are those of `PiecewiseRegression` but for `noise`, and describe the log of the rate.

    Attributes:
        dispersion: A count with mean μ has variance μ + dispersion × μ². At 0 it is Poisson.

    Examples:
        A rate near 20, which changes by about a half:

        >>> import jaxcp, math
        >>> kinds = [jaxcp.Kind("jump", step=0.5)]
        >>> model = jaxcp.PiecewiseCounts((1.0,), jaxcp.Geometric(0.01), kinds, level=math.log(20))
        >>> round(model.rate)
        20
    """

    reads: ClassVar = ("exposure", "covariates")
    quantity: ClassVar = "rate"
    per: ClassVar = "exposure"

    dispersion: Float[Field, ""] = hyperparameter("positive", default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "dispersion", NON_NEGATIVE)

    # What `model="counts"` gave when it was a `PiecewiseRate`, for programs that read those.

    @property
    def rate(self) -> float:
        """The prior median of the first rate."""
        return float(np.exp(self.level))

    @property
    def shape(self) -> float:
        """1 / the prior variance of its logarithm."""
        return float(self.scales[0] ** -2)

    @property
    def stiffness(self) -> float:
        """Likewise for the step that the first kind gives it."""
        return self.shape if self.kinds[0].step is None else float(self.kinds[0].step ** -2)

    def curve(self, predictor: ArrayT) -> ArrayT:
        return _bounded_exp(predictor)

    def rise(self, curve: ArrayT) -> ArrayT:
        return curve

    def scatter(self, curve: ArrayT, extras: Extras) -> ArrayT:
        return (curve / extras.get("exposure", 1.0) + self.dispersion * curve**2) ** 0.5

    def predictor(self, count: PerPoint, size: PerPoint) -> PerPoint:
        return np.log((count + 0.5) / size)

    def _shape(self) -> Scalar:
        return 1 / (off_at_zero(self.dispersion) + _NO_DISPERSION)

    def _mean(self, predictor: Lanes, point: Point) -> Lanes:
        return _bounded_exp(predictor + jnp.log(point.extras.get("exposure", 1.0)))

    def log_probability(self, predictor: Lanes, point: Point) -> Lanes:
        return laws.negative_binomial(point.y, self._mean(predictor, point), self._shape())

    def log_outlying(self, predictor: Lanes, point: Point) -> Lanes:
        return laws.heavy_tailed(point.y, self._mean(predictor, point))

    def logistic(self, point: Point) -> _Logistic:
        # The logistic form is exact at any shape. At this one it is Poisson's, and its odds are in range.
        shape = jnp.minimum(self._shape(), 1e4 * (point.y + 1))
        return _Logistic(point.y, shape, jnp.log(point.extras.get("exposure", 1.0) / shape))

    def observe(self, key: Key, predictor: Scalar, sd: Scalar, outlier: Scalar, point: Point) -> Scalar:
        factor_key, count_key, wide_key = jax.random.split(key, 3)
        mean = self._mean(predictor, point)
        expected = mean * _gamma(factor_key, self._shape())
        uniform = 1 - jax.random.uniform(wide_key, (), mean.dtype)
        return jnp.where(outlier, jnp.floor(mean * (1 / uniform - 1)), _poisson(count_key, expected))

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        law = (
            f"negative binomial counts, dispersion {self.dispersion:.2g}"
            if self.dispersion
            else "Poisson counts"
        )
        return [law, *super().in_words(x_unit, outliers)]


#: JAX draws Poisson counts in float32, whose digits do not reach to a greater mean's. Those are normal.
_GREATEST_POISSON_MEAN = 1e5


def _poisson(key: Key, mean: Scalar) -> Scalar:
    exact = jax.random.poisson(key, jnp.minimum(mean, _GREATEST_POISSON_MEAN)).astype(mean.dtype)
    normal = mean + jnp.sqrt(mean) * jax.random.normal(jax.random.fold_in(key, 1), (), mean.dtype)
    return jnp.where(mean < _GREATEST_POISSON_MEAN, exact, jnp.round(normal))


@pytree
class PiecewiseProportions(DiscreteFamily):
    """Beta-binomial successes out of trials. The trials come with the data, or are 1 at each point.

    The other fields are those of `PiecewiseRegression` but for `noise`, and describe the log odds.

    Attributes:
        dispersion: The correlation between two trials of one point. At 0 the successes are binomial.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> model = jaxcp.PiecewiseProportions((1.0,), jaxcp.Geometric(0.01), dispersion=0.05)
        >>> trials = {"trials": np.full(99, 50)}
        >>> data = jaxcp.simulate(jax.random.key(0), model, np.arange(99.0), extras=trials)
        >>> bool(data.y.max() <= 50)
        True
    """

    reads: ClassVar = ("trials", "covariates")
    quantity: ClassVar = "proportion"
    per: ClassVar = "trials"

    dispersion: Float[Field, ""] = hyperparameter("probability", default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "dispersion", SHARE)

    def curve(self, predictor: ArrayT) -> ArrayT:
        return _chances(predictor)[0]

    def rise(self, curve: ArrayT) -> ArrayT:
        return curve * (1 - curve) + np.finfo(curve.dtype).eps ** 2

    def scatter(self, curve: ArrayT, extras: Extras) -> ArrayT:
        trials = extras.get("trials", 1.0)
        return (self.rise(curve) * (1 + (trials - 1) * self.dispersion) / trials) ** 0.5

    def predictor(self, count: PerPoint, size: PerPoint) -> PerPoint:
        return np.log((count + 0.5) / (size - count + 0.5))

    def _concentration(self) -> Scalar:
        dispersion = off_at_zero(self.dispersion)
        return (1 - dispersion) / (dispersion + _NO_DISPERSION)

    def _failures(self, point: Point) -> Scalar:
        return jnp.maximum(point.extras.get("trials", 1.0) - point.y, 0)

    def log_probability(self, predictor: Lanes, point: Point) -> Lanes:
        return laws.beta_binomial(point.y, self._failures(point), *_chances(predictor), self._concentration())

    def log_outlying(self, predictor: Lanes, point: Point) -> Lanes:
        return laws.beta_binomial(
            point.y, self._failures(point), *_chances(predictor), jnp.ones_like(self.level)
        )

    def logistic(self, point: Point) -> _Logistic:
        worth = 1 / (1 + (point.extras.get("trials", 1.0) - 1) * off_at_zero(self.dispersion))
        return _Logistic(worth * point.y, worth * self._failures(point), 0.0)

    def observe(self, key: Key, predictor: Scalar, sd: Scalar, outlier: Scalar, point: Point) -> Scalar:
        success_key, failure_key, count_key = jax.random.split(key, 3)
        concentration = jnp.where(outlier, 1, self._concentration())
        p, q = _chances(predictor)
        success = p * _gamma(success_key, concentration * p)
        total = success + q * _gamma(failure_key, concentration * q)
        chance = jnp.where(total > 0, success / jnp.where(total > 0, total, 1), p)
        return jax.random.binomial(count_key, point.extras.get("trials", 1.0), chance, dtype=p.dtype)

    def check_extras(self, y: PerPoint, extras: Extras) -> None:
        trials = np.broadcast_to(extras.get("trials", 1.0), y.shape)
        if (wrong := np.flatnonzero(y > trials)).size:
            place = wrong[0]
            limit = f"there are {trials[place]:g} trials" if "trials" in extras else "no trials= were given"
            raise InputError(f"y[{place}] is {y[place]:g} successes, but {limit}")

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        law = f"beta-binomial, dispersion {self.dispersion:.2g}" if self.dispersion else "binomial"
        return [f"successes out of trials ({law})", *super().in_words(x_unit, outliers)]
