"""Rough sizes of a series, by which models scale themselves."""

import jax.numpy as jnp
from jax import lax

from jaxcp.core.arrays import Index, Scalar
from jaxcp.models.records import Point, Summary

#: The noise is estimated from the second differences that lie within this many of its standard deviations.
_TRIM = 2.5

#: For Gaussian noise, their mean size in standard deviations.
_TRIMMED_MEAN = 0.7726

#: Rounds in which the estimate and the trimming are made to agree.
_TRIMMINGS = 6


def summarise(points: Point) -> Summary:
    """Rough sizes of a series. They carry no gradient."""
    points = lax.stop_gradient(points)
    dtype = points.y.dtype
    seen = points.observed
    count = jnp.maximum(seen.sum(), 1).astype(dtype)
    centre = jnp.where(seen, points.y, 0).sum() / count
    spread = jnp.sqrt(jnp.where(seen, (points.y - centre) ** 2, 0).sum() / count)
    spread = jnp.where(spread > 0, spread, jnp.where(centre != 0, abs(centre), 1))
    noise = jnp.where(count > 4, _robust_noise(points, count), spread)
    span = points.x[-1] - points.x[0]
    return Summary(
        n=jnp.maximum(points.live.sum(), 1).astype(dtype),
        span=jnp.where(span > 0, span, 1),
        centre=centre,
        spread=spread,
        noise=jnp.maximum(noise, spread * jnp.finfo(dtype).eps ** (1 / 3)),
        exposure=jnp.where(seen, points.extras.get("exposure", 1.0), 0).sum(dtype=dtype) / count,
    )


def _robust_noise(points: Point, count: Scalar) -> Scalar:
    """The noise's standard deviation, from the second differences of the `count` observed values."""
    dtype = points.y.dtype
    seen = points.observed
    targets = jnp.where(seen, jnp.cumsum(seen) - 1, seen.size)
    packed = jnp.zeros_like(points.y).at[targets].set(points.y, mode="drop")
    differences = abs(packed[2:] - 2 * packed[1:-1] + packed[:-2]) / 6**0.5
    usable = jnp.arange(differences.size) + 2 < count

    def trim(_: Index, sd: Scalar) -> Scalar:
        inside = usable & (differences <= _TRIM * sd)
        mean = jnp.where(inside, differences, 0).sum() / jnp.maximum(inside.sum(), 1).astype(dtype)
        return mean / _TRIMMED_MEAN

    return lax.fori_loop(0, _TRIMMINGS, trim, jnp.asarray(jnp.inf, dtype))
