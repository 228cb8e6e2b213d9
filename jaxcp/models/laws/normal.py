"""Normal noise around the predictor, in y or in its logarithm. σ² is unknown, and its belief conjugate."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.core.arrays import AnyArray, ArrayT, Key, Lanes, PerPoint, Scalar
from jaxcp.core.numerics import is_positive, log
from jaxcp.errors import InputError
from jaxcp.models.laws.base import Law, Update
from jaxcp.models.laws.noise import Variance
from jaxcp.models.records import Extras, Point


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Normal(Law):
    """y = predictor + N(0, σ² `white` yerr²).

    Attributes:
        white: The share of σ² that the blocks of correlated noise leave.
    """

    has_link: ClassVar = False
    is_conjugate: ClassVar = True
    reads: ClassVar[tuple[str, ...]] = ("yerr", "repeated")

    white: Lanes | float = 1.0

    def inverse_link(self, predictor: ArrayT) -> ArrayT:
        return predictor

    def inverse_link_gradient(self, curve: ArrayT) -> ArrayT:
        return curve.__array_namespace__().ones_like(curve)

    def observation_sd(self, curve: ArrayT, extras: Extras) -> ArrayT:
        return self.inverse_link_gradient(curve)

    def link(self, y: ArrayT, extras: Extras) -> ArrayT:
        return y

    def observation(self, points: Point) -> tuple[Lanes, Lanes]:
        """The value on the predictor's scale, and the variance of its white noise over σ²."""
        return points.y, points.extras.get("yerr", jnp.ones_like(points.x)) ** 2 * self.white

    def pseudo_observation(self, point: Point, mean: Lanes, predictor_variance: Lanes) -> tuple[Lanes, Lanes]:
        return self.observation(point)

    def condition_on(
        self,
        point: Point,
        mean: Lanes,
        predictor_variance: Lanes,
        variance: Variance | None,
        outlier: Lanes | None,
    ) -> Update:
        assert variance is not None
        y, noise = self.observation(point)
        error = y - mean
        square = error * error
        if self.resolution is not None:
            square = square + self.resolution.variance_at(point)
        precision = 1 / (predictor_variance + noise)
        gamma = variance.gamma + square * precision
        log_usual = variance.log_predictive(square, precision)
        if self.outliers is None:
            return Update(
                precision * error, precision, log_usual, variance.after(gamma), remainder=noise * precision
            )

        wide_precision = 1 / (predictor_variance + noise + self.outliers.scale**2)
        if self.outliers.heavy:
            nu, before = variance.usable()
            log_wide = _log_cauchy(square, wide_precision * nu / before)
            # It leaves the state, and the mean of 1 / σ², as they were.
            wide_precision = jnp.zeros_like(wide_precision)
            wide_gamma = before + before / nu
        else:
            log_wide = variance.log_predictive(square, wide_precision)
            wide_gamma = variance.gamma + square * wide_precision
        outlier, log_density = self.outliers.weigh(outlier, log_usual, log_wide)

        # The two posteriors are collapsed as at a change: each by its probability times its mean of 1 / σ².
        proper = is_positive(gamma)
        usual_weight = (1 - outlier) / jnp.where(proper, gamma, 1)
        wide_weight = outlier / jnp.where(proper, wide_gamma, 1)
        gamma = 1 / (usual_weight + wide_weight)
        difference = error * (precision - wide_precision)
        disagreement = (variance.nu + 1) * usual_weight * gamma * wide_weight * difference**2
        return Update(
            step=(usual_weight * precision + wide_weight * wide_precision) * gamma * error,
            shrink=precision + outlier * (wide_precision - precision) - disagreement,
            log_density=log_density,
            variance=variance.after(jnp.where(proper, gamma, 0)),
            outlier=outlier,
        )

    def outlier_log_odds(self, points: Point, predictor: Lanes, sd: Lanes) -> Lanes:
        assert self.outliers is not None
        y, usual = self.observation(points)
        wide = usual + self.outliers.scale**2
        square = ((y - predictor) / sd) ** 2
        log_wide = _log_cauchy(square, 1 / wide) if self.outliers.heavy else _log_normal(square, wide)
        return log_wide - _log_normal(square, usual)

    def draw(
        self, key: Key, normal: Scalar, point: Point, predictor: Scalar, sd: Scalar, outlier: Scalar
    ) -> Scalar:
        _, variance = self.observation(point)
        if self.outliers is not None:
            wide = variance + self.outliers.scale**2
            if self.outliers.heavy:
                # A normal variable over another is Cauchy.
                divisor = jax.random.normal(key, (), normal.dtype)
                wide = wide / jnp.maximum(divisor**2, jnp.finfo(normal.dtype).eps)
            variance = jnp.where(outlier > 0, wide, variance)
        return predictor + sd * jnp.sqrt(variance) * normal


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Lognormal(Normal):
    """log y is `Normal`. The curve is the median of y.

    Attributes:
        offset: From x and the extras, to what is added to the predictor. It cannot be taken out of y first.
    """

    has_link: ClassVar = True
    reads: ClassVar = ("repeated",)

    offset: Callable[[AnyArray, Extras], AnyArray | float] | None = None

    def _offset_at(self, points: Point) -> Lanes | float:
        if self.offset is None:
            return 0.0
        rows = {
            name: values.reshape(points.x.size, *values.shape[points.x.ndim :])
            for name, values in points.extras.items()
        }
        return (0 * points.x.reshape(-1) + self.offset(points.x.reshape(-1), rows)).reshape(points.x.shape)

    def inverse_link(self, predictor: ArrayT) -> ArrayT:
        # A Cauchy outlier's exponential overflows.
        xp = predictor.__array_namespace__()
        limit = 0.98 * float(np.log(np.finfo(predictor.dtype).max))
        return xp.exp(xp.clip(predictor, -limit, limit))

    def inverse_link_gradient(self, curve: ArrayT) -> ArrayT:
        return curve

    def link(self, y: ArrayT, extras: Extras) -> ArrayT:
        return y.__array_namespace__().log(y)

    @staticmethod
    def check(y: PerPoint) -> None:
        if (wrong := np.flatnonzero(y <= 0)).size:
            raise InputError(f"values on the log scale must be above 0, but y[{wrong[0]}] is {y[wrong[0]]}")

    def in_words(self) -> list[str]:
        return ["on the log scale"]

    def observation(self, points: Point) -> tuple[Lanes, Lanes]:
        y, noise = super().observation(points)
        return jnp.log(jnp.where(points.observed, y, 1)) - self._offset_at(points), noise

    def condition_on(
        self,
        point: Point,
        mean: Lanes,
        predictor_variance: Lanes,
        variance: Variance | None,
        outlier: Lanes | None,
    ) -> Update:
        update = super().condition_on(point, mean, predictor_variance, variance, outlier)
        log_y = jnp.log(jnp.where(point.observed, point.y, 1))
        return update._replace(log_density=update.log_density - log_y)

    def draw(
        self, key: Key, normal: Scalar, point: Point, predictor: Scalar, sd: Scalar, outlier: Scalar
    ) -> Scalar:
        return self.inverse_link(
            super().draw(key, normal, point, predictor, sd, outlier) + self._offset_at(point)
        )


def _log_normal(square: Lanes, variance: Lanes) -> Lanes:
    return -0.5 * (square / variance + jnp.log(2 * math.pi * variance))


def _log_cauchy(square: Lanes, precision: Lanes) -> Lanes:
    """The Cauchy log density of an error with this square, at a scale of 1 / √precision."""
    return log(jnp.sqrt(precision) / (math.pi * (1 + square * precision)))
