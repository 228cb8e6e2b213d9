"""From the arrays that a caller gives to the points that a model sees."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.core.pytree import is_traced
from jaxcp.errors import InputError
from jaxcp.models.protocols import Family, Point, Summary

Extras = Mapping[str, Any] | None


def as_points(x: Any, y: Any, mask: Any, extras: Extras, multiple: int = 1) -> tuple[Point, Array]:
    """Move the padding to the end, and pad further to a multiple.

    Returns:
        The points, and the caller's index of each; `len(x)` for padding.
    """
    x, y = jnp.asarray(x), jnp.asarray(y)
    dtype, n = jnp.result_type(x, y, float), len(x)
    slots = jnp.arange(-(-n // multiple) * multiple, dtype=jnp.int32)
    if mask is None:
        count, order = jnp.int32(n), jnp.minimum(slots, n)
    else:
        mask = jnp.asarray(mask, bool)
        rank = jnp.cumsum(mask, dtype=jnp.int32)
        count = rank[-1]
        order = (
            jnp.full(len(slots), n, jnp.int32)
            .at[jnp.where(mask, rank - 1, len(slots))]
            .set(slots[:n], mode="drop")
        )
    live = slots < count
    source = jnp.where(live, order, order[jnp.maximum(count - 1, 0)] % n)
    x, y = jnp.where(count > 0, x.astype(dtype)[source], 0), y.astype(dtype)[source]
    gap = jnp.diff(x, prepend=x[:1])
    observed = live & ~jnp.isnan(y)
    # Traced code cannot raise, so x that is out of order makes every result NaN instead.
    y = jnp.where(gap >= 0, jnp.where(observed, y, 0), jnp.nan)
    more = {name: jnp.asarray(values, dtype)[source] for name, values in (extras or {}).items()}
    more = {
        name: jnp.where(jnp.isnan(v) & ~observed.reshape(-1, *[1] * (v.ndim - 1)), 1, v)
        for name, v in more.items()
    }
    return Point(x, gap, y, observed | ~(gap >= 0), live, more), order


def check_arrays(x: Any, y: Any, mask: Any, extras: Extras) -> None:
    """Check the shapes, and the values where they are not traced."""
    shape, extras = np.shape(x), extras or {}
    if len(shape) != 1 or not shape[0]:
        raise InputError(
            f"x must have one axis and at least one point, but has shape {shape}; use vmap for a batch"
        )
    for name, values in {"y": y, "mask": mask, **extras}.items():
        if values is not None and np.shape(values)[: 1 if name in extras else None] != shape:
            raise InputError(
                f"{name} has shape {np.shape(values)} but x has shape {shape}; use vmap for a batch"
            )
    if is_traced(mask):
        return
    live = np.arange(shape[0]) if mask is None else np.flatnonzero(mask)
    if not is_traced(x):
        values = np.asarray(x, float)[live]
        wrong = ~np.isfinite(values) | (np.diff(values, prepend=values[:1]) < 0)
        if wrong.any():
            raise InputError(
                f"x must be finite and in increasing order, and is not at index {live[wrong][0]}"
            )
    if y is not None and not is_traced(y) and (infinite := np.isinf(np.asarray(y, float)[live])).any():
        raise InputError(f"y is infinite at index {live[infinite][0]}; use NaN for a missing value")


def detrended(model: Family, points: Point) -> Point:
    """The points less the model's seasons and covariates."""
    return points._replace(y=points.y - model.regression(points.x, points.extras))


def summarise(points: Point) -> Summary:
    """Rough sizes of a series. They carry no gradient."""
    points = lax.stop_gradient(points)
    dtype, seen = points.y.dtype, points.observed
    count = jnp.maximum(seen.sum(), 1).astype(dtype)
    centre = jnp.where(seen, points.y, 0).sum() / count
    spread = jnp.sqrt(jnp.where(seen, (points.y - centre) ** 2, 0).sum() / count)
    spread = jnp.where(spread > 0, spread, jnp.where(centre != 0, abs(centre), 1))

    slots = jnp.arange(len(seen))
    packed = (
        jnp.zeros_like(points.y)
        .at[jnp.where(seen, jnp.cumsum(seen) - 1, len(seen))]
        .set(points.y, mode="drop")
    )
    bends = abs(packed - 2 * jnp.roll(packed, 1) + jnp.roll(packed, 2)) / 6**0.5
    usable = (slots >= 2) & (slots < count)

    def trim(_: Array, sd: Array) -> Array:
        # The mean size of the second differences within 2.5 sd is 0.7726 sd for Gaussian noise.
        inside = usable & (bends <= 2.5 * sd)
        return jnp.where(inside, bends, 0).sum() / jnp.maximum(inside.sum(), 1).astype(dtype) / 0.7726

    noise = jnp.where(count > 4, lax.fori_loop(0, 6, trim, jnp.asarray(jnp.inf, dtype)), spread)
    span = points.x[-1] - points.x[0]
    floor = spread * jnp.finfo(dtype).eps ** (1 / 3)
    n = jnp.maximum(points.live.sum(), 1).astype(dtype)
    exposure = jnp.where(seen, points.extras.get("exposure", 1.0), 0).sum(dtype=dtype) / count
    return Summary(n, jnp.where(span > 0, span, 1), centre, spread, jnp.maximum(noise, floor), exposure)


@jax.jit
def describe(model: Family, x: Array, y: Array, mask: Any, extras: Extras) -> tuple[Family, Summary]:
    """The model with its regression estimated, and the rough sizes of what that leaves."""
    points, _ = as_points(x, y, mask, extras)
    model = model.aligned(points)
    return model, summarise(detrended(model, points))
