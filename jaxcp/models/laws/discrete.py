"""Counts and proportions. No belief is conjugate to them, so each update matches a normal one to its result.

A value depends on the state through the predictor alone, so that takes an integral in one dimension:
Gauss-Hermite quadrature, around the mode that a few steps of Newton's method find.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.core.arrays import ArrayT, Key, Lanes, PerPoint, Scalar
from jaxcp.core.numerics import in_lanes, log, off_at_zero
from jaxcp.errors import InputError
from jaxcp.models.laws import probabilities
from jaxcp.models.laws.base import NODES, WEIGHTS, Law, Update
from jaxcp.models.laws.noise import Variance
from jaxcp.models.records import Extras, Point

#: Steps of Newton's method, and the furthest that one may move the predictor: a likelihood's flat tail
#: would send it far past the mode.
_NEWTON_STEPS = 3
_LONGEST_STEP = 2.0

#: Added to a dispersion, so that 0 needs no law of its own. No count that float64 holds could show it.
#: A derivative so near 0 would be all rounding, and so none is taken at 0.
_NO_DISPERSION = 1e-14

#: A gamma variable of a greater shape is 1 to within float32, and is drawn as if it had this one.
_GREATEST_SHAPE = 1e12

#: JAX draws Poisson counts in float32, whose digits do not reach to a greater mean's. Those are normal.
_GREATEST_POISSON_MEAN = 1e5


class Logistic(NamedTuple):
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

    def mode(self, mean: Lanes, predictor_variance: Lanes) -> tuple[Lanes, Lanes]:
        """The mode and the standard deviation of the posterior, in standard deviations of a normal prior."""
        sd = jnp.sqrt(predictor_variance)
        centre = mean + self.offset
        successes, failures = self.successes + 0.5, self.failures + 0.5
        weight = 1 / (1 / successes + 1 / failures)
        place = (jnp.log(successes / failures) - centre) * sd * weight / (1 + predictor_variance * weight)
        for _ in range(_NEWTON_STEPS):
            p, q = _chances(centre + sd * place)
            curvature = 1 + predictor_variance * (self.successes + self.failures) * p * q
            step = (sd * (self.successes * q - self.failures * p) - place) / curvature
            place = place + step / jnp.maximum(abs(step) * sd / _LONGEST_STEP, 1)
        return place, 1 / jnp.sqrt(curvature)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Discrete(Law):
    """A subclass gives the probability of a value, and of an outlier. Outliers are always heavy.

    Attributes:
        dispersion: How far independent values vary beyond Poisson's or the binomial law.
        latent_variance: What the blocks of correlated noise add to the variance of the predictor.
        per: The extra by which a count is divided to be in the units of the curve.
    """

    per: ClassVar[str]

    dispersion: Scalar | float
    latent_variance: Scalar | float = 0.0

    def log_probability(self, points: Point, predictor: Lanes) -> Lanes:
        raise NotImplementedError

    def log_outlying(self, points: Point, predictor: Lanes) -> Lanes:
        raise NotImplementedError

    def logistic(self, point: Point) -> Logistic:
        raise NotImplementedError

    def _matched(self, point: Point, mean: Lanes, predictor_variance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """The posterior's mean and variance, in standard units of the prior, and the log predictive mass."""
        sd = jnp.sqrt(predictor_variance)
        logistic = self.logistic(point)
        tilt = logistic.tilt() * sd
        centre = mean + tilt * sd
        mode, width = logistic.mode(centre, predictor_variance)
        nodes, log_weights = (
            in_lanes(jnp.asarray(values, sd.dtype), mode[None])
            for values in (NODES, np.log(WEIGHTS) + NODES**2 / 2)
        )
        places = mode[None] + width[None] * nodes
        logs = log_weights - places**2 / 2 + self.log_probability(point, centre[None] + sd[None] * places)
        top = jax.lax.stop_gradient(logs).max(axis=0)
        masses = jnp.exp(logs - top[None])
        total = masses.sum(axis=0)
        first = (masses * nodes).sum(axis=0) / total
        # A value that a particle can hardly explain may put all the mass on the last node.
        second = jnp.maximum((masses * (nodes - first[None]) ** 2).sum(axis=0) / total, 0.1)
        tilted_shift = mode + width * first
        variance = width**2 * second

        # The tilt is taken out of the normal that was matched, and out of its mass.
        shift = tilted_shift + tilt * (1 - variance)
        return shift, variance, top + log(total * width) - tilt * (tilted_shift + shift) / 2

    def condition_on(
        self,
        point: Point,
        mean: Lanes,
        predictor_variance: Lanes,
        variance: Variance | None,
        outlier: Lanes | None,
    ) -> Update:
        assert self.outliers is not None
        # A predictor that is known exactly moves nothing, since its covariance with the state is 0.
        predictor_variance = predictor_variance + jnp.finfo(predictor_variance.dtype).eps ** 2
        shift, remainder, log_usual = self._matched(point, mean, predictor_variance)
        outlier, log_mass = self.outliers.weigh(outlier, log_usual, self.log_outlying(point, mean))
        shrink = (1 - outlier) * (1 - remainder - outlier * shift**2) / predictor_variance
        return Update((1 - outlier) * shift / jnp.sqrt(predictor_variance), shrink, log_mass, outlier=outlier)

    def pseudo_observation(self, point: Point, mean: Lanes, predictor_variance: Lanes) -> tuple[Lanes, Lanes]:
        """The matched normal divided by the prior: a site of expectation propagation."""
        # What the value does to a narrower prior than this is lost in rounding.
        least = jnp.finfo(predictor_variance.dtype).eps ** 0.5
        predictor_variance = jnp.maximum(predictor_variance, least)
        shift, remainder, _ = self._matched(point, mean, predictor_variance)
        precision = jnp.maximum((1 / remainder - 1) / predictor_variance, least)
        return mean + shift * jnp.sqrt(predictor_variance) * (
            1 + 1 / (precision * predictor_variance)
        ), 1 / precision

    def outlier_log_odds(self, points: Point, predictor: Lanes, sd: Lanes) -> Lanes:
        return self.log_outlying(points, predictor) - self.log_probability(points, predictor)

    @staticmethod
    def check(y: PerPoint) -> None:
        check_counts(y)


def check_counts(y: PerPoint, advice: str = "") -> None:
    if (wrong := np.flatnonzero((y < 0) | (y % 1 > 0))).size:
        raise InputError(
            f"counts must be whole numbers, 0 or more, but y[{wrong[0]}] is {y[wrong[0]]}{advice}"
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NegativeBinomialCounts(Discrete):
    """Counts with mean rate × exposure, and a log link. Correlated noise is a factor whose mean is 1."""

    quantity: ClassVar = "rate"
    per: ClassVar = "exposure"
    reads: ClassVar = (per,)

    def inverse_link(self, predictor: ArrayT) -> ArrayT:
        return _bounded_exp(predictor)

    def inverse_link_gradient(self, curve: ArrayT) -> ArrayT:
        return curve

    def observation_sd(self, curve: ArrayT, extras: Extras) -> ArrayT:
        latent = curve.__array_namespace__().expm1(self.latent_variance + 0 * curve)
        dispersion = self.dispersion + (1 + self.dispersion) * latent
        return (curve / extras.get("exposure", 1.0) + dispersion * curve**2) ** 0.5

    def link(self, y: ArrayT, extras: Extras) -> ArrayT:
        return y.__array_namespace__().log((y + 0.5) / extras.get("exposure", 1.0))

    def in_words(self) -> list[str]:
        overdispersed = f"negative binomial counts, dispersion {self.dispersion:.2g}"
        return [overdispersed if self.dispersion else "Poisson counts"]

    def _shape(self) -> Scalar:
        return 1 / (off_at_zero(self.dispersion) + _NO_DISPERSION)

    def _log_exposure(self, points: Point) -> Lanes:
        return jnp.log(points.extras.get("exposure", 1.0)) - self.latent_variance / 2

    def _mean(self, points: Point, predictor: Lanes) -> Lanes:
        return _bounded_exp(predictor + self._log_exposure(points))

    def log_probability(self, points: Point, predictor: Lanes) -> Lanes:
        return probabilities.negative_binomial(points.y, self._mean(points, predictor), self._shape())

    def log_outlying(self, points: Point, predictor: Lanes) -> Lanes:
        return probabilities.heavy_tailed(points.y, self._mean(points, predictor))

    def logistic(self, point: Point) -> Logistic:
        # The logistic form is exact at any shape. At this one it is Poisson's, and its odds are in range.
        shape = jnp.minimum(self._shape(), 1e4 * (point.y + 1))
        return Logistic(point.y, shape, self._log_exposure(point) - jnp.log(shape))

    def draw(
        self, key: Key, normal: Scalar, point: Point, predictor: Scalar, sd: Scalar, outlier: Scalar
    ) -> Scalar:
        factor_key, count_key, wide_key = jax.random.split(key, 3)
        mean = self._mean(point, predictor)
        expected = mean * _gamma(factor_key, self._shape())
        count = jnp.where(
            expected < _GREATEST_POISSON_MEAN,
            jax.random.poisson(count_key, jnp.minimum(expected, _GREATEST_POISSON_MEAN)).astype(mean.dtype),
            jnp.round(expected + jnp.sqrt(expected) * normal),
        )
        uniform = 1 - jax.random.uniform(wide_key, (), mean.dtype)
        return jnp.where(outlier > 0, jnp.floor(mean * (1 / uniform - 1)), count)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BetaBinomial(Discrete):
    """Successes out of trials, with a logit link. Under correlated noise the curve is the median chance."""

    quantity: ClassVar = "proportion"
    per: ClassVar = "trials"
    reads: ClassVar = (per,)

    def inverse_link(self, predictor: ArrayT) -> ArrayT:
        return _chances(predictor)[0]

    def inverse_link_gradient(self, curve: ArrayT) -> ArrayT:
        return curve * (1 - curve) + np.finfo(curve.dtype).eps ** 2

    def observation_sd(self, curve: ArrayT, extras: Extras) -> ArrayT:
        trials = extras.get("trials", 1.0)
        binomial = self.inverse_link_gradient(curve)
        # To first order, this is the correlation that the correlated noise gives to two trials.
        latent = binomial * self.latent_variance
        correlation = self.dispersion + (1 - self.dispersion) * latent
        return (binomial * (1 + (trials - 1) * correlation) / trials) ** 0.5

    def link(self, y: ArrayT, extras: Extras) -> ArrayT:
        return y.__array_namespace__().log((y + 0.5) / (extras.get("trials", 1.0) - y + 0.5))

    @staticmethod
    def check(y: PerPoint) -> None:
        check_counts(y, ": give the successes and trials=, and not their ratio")

    @staticmethod
    def check_extras(y: PerPoint, extras: Extras) -> None:
        trials = np.broadcast_to(extras.get("trials", 1.0), y.shape)
        if (wrong := np.flatnonzero(y > trials)).size:
            place = wrong[0]
            limit = f"there are {trials[place]:g} trials" if "trials" in extras else "no trials= were given"
            raise InputError(f"y[{place}] is {y[place]:g} successes, but {limit}")

    def in_words(self) -> list[str]:
        law = f"beta-binomial, dispersion {self.dispersion:.2g}" if self.dispersion else "binomial"
        return [f"successes out of trials ({law})"]

    def _concentration(self) -> Scalar:
        dispersion = off_at_zero(self.dispersion)
        return (1 - dispersion) / (dispersion + _NO_DISPERSION)

    def _failures(self, points: Point) -> Scalar:
        return jnp.maximum(points.extras.get("trials", 1.0) - points.y, 0)

    def log_probability(self, points: Point, predictor: Lanes) -> Lanes:
        return probabilities.beta_binomial(
            points.y, self._failures(points), *_chances(predictor), self._concentration()
        )

    def log_outlying(self, points: Point, predictor: Lanes) -> Lanes:
        one = jnp.ones((), predictor.dtype)
        return probabilities.beta_binomial(points.y, self._failures(points), *_chances(predictor), one)

    def logistic(self, point: Point) -> Logistic:
        worth = 1 / (1 + (point.extras.get("trials", 1.0) - 1) * off_at_zero(self.dispersion))
        return Logistic(worth * point.y, worth * self._failures(point), 0.0)

    def draw(
        self, key: Key, normal: Scalar, point: Point, predictor: Scalar, sd: Scalar, outlier: Scalar
    ) -> Scalar:
        success_key, failure_key, count_key = jax.random.split(key, 3)
        concentration = jnp.where(outlier > 0, 1, self._concentration())
        p, q = _chances(predictor)
        success = p * _gamma(success_key, concentration * p)
        total = success + q * _gamma(failure_key, concentration * q)
        chance = jnp.where(total > 0, success / jnp.where(total > 0, total, 1), p)
        return jax.random.binomial(count_key, point.extras.get("trials", 1.0), chance, dtype=p.dtype)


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
