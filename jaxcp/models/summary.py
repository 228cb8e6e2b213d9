"""Rough sizes of a series, by which models scale themselves."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.core.arrays import ArrayT, Index, Scalar
from jaxcp.core.tuned import WILD
from jaxcp.models.records import Point, Summary

#: The noise is estimated from the differences that lie within this many of its standard deviations.
_TRIM = 2.5

#: For Gaussian noise, their mean size in standard deviations.
_TRIMMED_MEAN = 0.7726

#: Rounds in which the estimate and the trimming are made to agree.
_TRIMMINGS = 6

#: Evenly spaced, so that under AR(1) noise the ratio of the variogram's rises is a power of the coefficient.
VARIOGRAM_LAGS = (1, 3, 5)


def summarise(points: Point, tame: bool = False) -> Summary:
    """Rough sizes of a series, of its `tamed` values if asked. They carry no gradient.

    Channels are summarised by their mean.
    """
    points = lax.stop_gradient(points)
    exposure = points.extras.get("exposure", points.extras.get("trials", 1.0))
    if points.y.ndim > 1:
        points = points._replace(y=points.y.mean(axis=1))
        exposure = jnp.nanmean(exposure, axis=1) if jnp.ndim(exposure) > 1 else exposure
    dtype = points.y.dtype
    seen = points.observed
    count = jnp.maximum(seen.sum(), 1).astype(dtype)
    targets = jnp.where(seen, jnp.cumsum(seen) - 1, seen.size)
    values = jnp.zeros_like(points.y).at[targets].set(points.y, mode="drop")
    used = jnp.arange(seen.size) < count
    if tame:
        values = jnp.where(count > 4, tamed(values, seen.sum()), values)
    centre = jnp.where(used, values, 0).sum() / count
    spread = jnp.sqrt(jnp.where(used, (values - centre) ** 2, 0).sum() / count)
    spread = jnp.where(spread > 0, spread, jnp.where(centre != 0, abs(centre), 1))
    noise = jnp.where(count > 4, _robust_noise(values, count), spread)
    span = points.x[-1] - points.x[0]
    return Summary(
        n=jnp.maximum(points.live.sum(), 1).astype(dtype),
        span=jnp.where(span > 0, span, 1),
        centre=centre,
        spread=spread,
        noise=jnp.maximum(noise, spread * jnp.finfo(dtype).eps ** 0.5),
        exposure=jnp.where(seen, exposure, 0).sum(dtype=dtype) / count,
        variogram=tuple(_semivariance(values, count, lag) for lag in VARIOGRAM_LAGS),
    )


def tamed(values: ArrayT, count: Index | int) -> ArrayT:
    """The first `count` values, with the running median of five in place of any that lie wildly far from it.

    A code for "missing", or a sensor's fault, would otherwise set every scale. What lasts for three points
    is a level, and stays. This is for judging scales alone: the filter sees every value.
    """
    xp = values.__array_namespace__()
    places = xp.arange(values.shape[0])
    first = xp.maximum(xp.minimum(places - 2, count - 5), 0)
    a, b, c, d, e = (values[xp.minimum(first + k, values.shape[0] - 1)] for k in range(5))
    # Neither the least nor the greatest of four can be the median of five.
    low = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    high = xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
    medians = xp.maximum(xp.minimum(low, high), xp.minimum(xp.maximum(low, high), e))
    used = places < count
    reach = xp.where(used, medians, -xp.inf).max() - xp.where(used, medians, xp.inf).min()
    return xp.where((abs(values - medians) > WILD * reach) & (reach > 0), medians, values)


def _robust_noise(packed: Float[Array, "padded"], count: Scalar) -> Scalar:
    """The noise's standard deviation, from the second differences of the first `count` values."""
    differences = abs(packed[2:] - 2 * packed[1:-1] + packed[:-2]) / 6**0.5
    return _trimmed_sd(differences, jnp.arange(differences.size) + 2 < count)


def _semivariance(packed: Float[Array, "padded"], count: Scalar, lag: int) -> Scalar:
    """Half the variance of the differences at a lag, among the first `count` values."""
    later = jnp.arange(packed.size) + lag
    differences = abs(packed[jnp.minimum(later, packed.size - 1)] - packed)
    return _trimmed_sd(differences, later < count) ** 2 / 2


def _trimmed_sd(differences: Float[Array, "sizes"], usable: Bool[Array, "sizes"]) -> Scalar:
    """The standard deviation of centred normal values, from their sizes. Jumps and outliers are left out."""
    dtype = differences.dtype

    def trim(_: Index, sd: Scalar) -> Scalar:
        inside = usable & (differences <= _TRIM * sd)
        mean = jnp.where(inside, differences, 0).sum() / jnp.maximum(inside.sum(), 1).astype(dtype)
        return mean / _TRIMMED_MEAN

    return lax.fori_loop(0, _TRIMMINGS, trim, jnp.asarray(jnp.inf, dtype))
