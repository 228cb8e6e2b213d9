"""From the arrays that a caller gives to the points that a model sees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.core.arrays import (
    GivenFloats,
    GivenMask,
    PerPoint,
    PooledFloats,
    PooledMask,
)
from jaxcp.models.protocols import Offset
from jaxcp.models.records import SEEN, Extras, Point


class Data(NamedTuple):
    """One series, or a pool of them, as the functional core is given it."""

    x: PooledFloats
    y: PooledFloats
    mask: PooledMask = None
    extras: Extras | None = None


def as_points(
    x: GivenFloats, y: GivenFloats, mask: GivenMask, extras: Extras | None, multiple: int = 1
) -> tuple[Point, Int[Array, "padded"]]:
    """Move the padding to the end, and pad further to a multiple.

    Args:
        x: Positions in increasing order.
        y: Values; NaN where one is missing.
        mask: False at padding.
        extras: Further values for each point.
        multiple: What the length must divide by.

    Returns:
        The points, and the caller's index of each; `len(x)` for padding.
    """
    x = jnp.asarray(x)
    y = jnp.asarray(y)
    dtype = jnp.result_type(x, y, float)
    (n,) = x.shape
    places = jnp.arange(-(-n // multiple) * multiple, dtype=jnp.int32)
    if mask is None:
        count = jnp.int32(n)
        order = jnp.minimum(places, n)
    else:
        mask = jnp.asarray(mask, bool)
        rank = jnp.cumsum(mask, dtype=jnp.int32)
        count = rank[-1]
        targets = jnp.where(mask, rank - 1, places.size)
        order = jnp.full(places.shape, n, jnp.int32).at[targets].set(places[:n], mode="drop")
    live = places < count
    source = jnp.where(live, order, order[jnp.maximum(count - 1, 0)] % n)
    x = jnp.where(count > 0, x.astype(dtype)[source], 0)
    y = y.astype(dtype)[source]
    gap = jnp.diff(x, prepend=x[:1])
    channels = tuple(range(1, y.ndim))
    seen = jnp.expand_dims(live, channels) & ~jnp.isnan(y)
    observed = seen.any(axis=channels) if channels else seen
    # Traced code cannot raise, so x that is out of order makes every result NaN instead.
    in_order = jnp.expand_dims(gap >= 0, channels)
    y = jnp.where(in_order, jnp.where(seen, y, 0), jnp.nan)

    def gathered(values: GivenFloats) -> Float[Array, "padded ..."]:
        values = jnp.asarray(values, dtype)[source]
        unused = ~observed.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(jnp.isnan(values) & unused, 1, values)

    more = {name: gathered(values) for name, values in (extras or {}).items()}
    if channels:
        more[SEEN] = (seen | ~in_order).astype(dtype)
    return Point(x, gap, y, observed | ~(gap >= 0), live, more), order


def with_value(point: Point, y: Float[Array, "*channels"]) -> Point:
    """One point with this y, in which NaN is a missing value."""
    seen = ~jnp.isnan(y)
    extras = {**point.extras, SEEN: seen.astype(y.dtype)} if y.ndim else point.extras
    return point._replace(y=jnp.where(seen, y, 0), observed=seen.any() if y.ndim else seen, extras=extras)


def host_points(x: PerPoint, y: PerPoint, extras: Extras, x_before: float | None = None) -> Point:
    """Points of NumPy arrays, with no padding. The first gap is from `x_before`, or else 0."""
    gap = np.diff(x, prepend=x[0] if x_before is None else x_before)
    return Point._make([x, gap, np.nan_to_num(y), ~np.isnan(y), np.ones(len(x), bool), dict(extras)])


def deseasonalised_points(model: Offset, points: Point) -> Point:
    """The points, with the seasons and the covariates' effect taken out of y."""
    return points._replace(y=model.without_offset(points.x, points.y, points.extras))
