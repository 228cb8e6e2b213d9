"""What an observation law says of itself. The filter and the smoother read nothing else."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import ArrayT, Key, Lanes, PerPoint, Scalar
from jaxcp.core.numerics import in_lanes
from jaxcp.models.laws.noise import NoisePrior, Variance
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.laws.resolution import Resolution
from jaxcp.models.records import Extras, Point

#: Gauss-Hermite quadrature against the standard normal density.
NODES, _UNSCALED = np.polynomial.hermite_e.hermegauss(7)
WEIGHTS: Float[np.ndarray, "nodes"] = _UNSCALED / _UNSCALED.sum()


class Update(NamedTuple):
    """What one value does to a belief. With c the covariance of the state and the predictor, over σ²:

    Attributes:
        step: The mean moves by step × c.
        shrink: The covariance falls by shrink × c cᵀ.
        log_density: The log predictive density of the value, or its log probability.
        variance: The belief about σ² after it.
        outlier: The probability that it was an outlier.
        remainder: The share of the predictor's variance that is left, if that is known with no subtraction.
    """

    step: Lanes
    shrink: Lanes
    log_density: Lanes
    variance: Variance | None = None
    outlier: Lanes | None = None
    remainder: Lanes | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Law:
    """The law of y given the *predictor*, which is the sum of the blocks. The *curve* is its inverse link.

    Attributes:
        noise: The prior on σ², the unit of every block's variances. None if σ is 1 and no parameter.
        noise_drift: The standard deviation of the step in log σ from one distinct x to the next, if any.
        resolution: How finely the values are known, if not exactly.
        outliers: The values that follow a wider law, if any do.
        has_link: Whether the curve differs from the predictor.
        is_conjugate: Whether a value, or a function of it, is normal around the predictor.
        quantity: What the curve is called.
        reads: The names in `Point.extras` that the law reads.
    """

    has_link: ClassVar[bool] = True
    is_conjugate: ClassVar[bool] = False
    quantity: ClassVar[str] = "level"
    reads: ClassVar[tuple[str, ...]] = ()

    noise: NoisePrior | None = None
    noise_drift: Scalar | None = None
    resolution: Resolution | None = None
    outliers: Outliers | None = None

    # On the host or traced

    def inverse_link(self, predictor: ArrayT) -> ArrayT:
        """The curve: the centre of y, for each unit of any exposure or trials."""
        raise NotImplementedError

    def inverse_link_gradient(self, curve: ArrayT) -> ArrayT:
        """The derivative of `inverse_link`, where it has this value."""
        raise NotImplementedError

    def observation_sd(self, curve: ArrayT, extras: Extras) -> ArrayT:
        """The standard deviation with which a point shows the curve, over σ and any error bar."""
        raise NotImplementedError

    def link(self, y: ArrayT, extras: Extras) -> ArrayT:
        """A finite estimate of the predictor from each value alone."""
        raise NotImplementedError

    # On the host

    @staticmethod
    def check(y: PerPoint) -> None:
        """Raise `InputError` for values that the law cannot give."""

    @staticmethod
    def check_extras(y: PerPoint, extras: Extras) -> None:
        """Or cannot give with these extras."""

    def in_words(self) -> list[str]:
        """Its phrases in a summary."""
        return []

    # Traced

    def condition_on(
        self,
        point: Point,
        mean: Lanes,
        predictor_variance: Lanes,
        variance: Variance | None,
        outlier: Lanes | None,
    ) -> Update:
        """Take in a value.

        Args:
            point: The observation.
            mean: The mean of its predictor.
            predictor_variance: The variance of that, over σ².
            variance: The belief about σ².
            outlier: The probability that the value before was an outlier.
        """
        raise NotImplementedError

    def pseudo_observation(self, point: Point, mean: Lanes, predictor_variance: Lanes) -> tuple[Lanes, Lanes]:
        """A normal observation of the predictor, and its variance over σ², to stand for a value.

        It updates a predictor of this mean and predictor_variance as the value would, if that is no outlier.
        """
        raise NotImplementedError

    def outlier_log_odds(self, points: Point, predictor: Lanes, sd: Lanes) -> Lanes:
        """log p(y | an outlier) - log p(y | none), given the predictor and σ."""
        raise NotImplementedError

    def draw(
        self, key: Key, normal: Scalar, point: Point, predictor: Scalar, sd: Scalar, outlier: Scalar
    ) -> Scalar:
        """Draw a value, given σ and 1 if it is an outlier or else 0. `normal` is a standard normal draw."""
        raise NotImplementedError

    def curve_moments(self, mean: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
        """The mean and the variance of the curve, from those of a normal predictor."""
        if not self.has_link:
            return mean, variance
        nodes, weights = (in_lanes(jnp.asarray(each, mean.dtype), mean[None]) for each in (NODES, WEIGHTS))
        curves = self.inverse_link(mean[None] + jnp.sqrt(variance)[None] * nodes)
        level = (weights * curves).sum(axis=0)
        return level, (weights * (curves - level[None]) ** 2).sum(axis=0)

    def noise_step(self, gap: Scalar) -> Scalar:
        """The standard deviation of the step in a drifting log σ, over a gap."""
        assert self.noise_drift is not None
        return jnp.where(gap > 0, self.noise_drift, 0)

    def noise_factor(self, distance: Lanes) -> Lanes | float:
        """What σ grows by over a distance in x."""
        return (
            1.0 if self.noise is None or self.noise.growth is None else jnp.exp(self.noise.growth * distance)
        )

    @property
    def has_heavy_outliers(self) -> bool:
        """Whether an outlier may be of any size, and so tells nothing of the curve."""
        return self.outliers is not None and self.outliers.heavy
