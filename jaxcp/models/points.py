"""From the arrays that a caller gives to the points that a model sees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.backend import forks
from jaxcp.core.arrays import (
    ArrayT,
    GivenFloats,
    GivenMask,
    PerPoint,
    PooledFloats,
    PooledMask,
)
from jaxcp.core.pytree import is_traced
from jaxcp.errors import InputError
from jaxcp.models.protocols import Joint, Offset
from jaxcp.models.records import KNOWN_KINDS, SEEN, Extras, Point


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


def check_arrays(
    x: GivenFloats, y: GivenFloats | None, mask: GivenMask, extras: Extras | None, model: object = None
) -> None:
    """Check the shapes of one series for a model, and its values where they are not traced."""
    forks.check()
    shape = np.shape(x)
    extras = extras or {}
    if len(shape) != 1 or not shape[0]:
        raise InputError(
            f"x must have one axis and at least one point, but has shape {shape}; use vmap for a batch"
        )
    by_point = set(extras)
    if isinstance(model, Joint):
        _check_channels(model, shape[0], y, extras)
        by_point.add("y")
    for name, values in {"y": y, "mask": mask, **extras}.items():
        if values is not None and np.shape(values)[: 1 if name in by_point else None] != shape:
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
        raise InputError(
            f"y is infinite at index {live[np.nonzero(infinite)[0][0]]}; use NaN for a missing value"
        )


def _check_channels(model: Joint, n: int, y: GivenFloats | None, extras: Extras) -> None:
    if y is not None and np.shape(y) != (n, model.channels):
        raise InputError(
            f"y has shape {np.shape(y)}, and must have a row for each of the {n} points and a column "
            f"for each of the model's {model.channels} channels; use vmap for a batch"
        )
    if unread := extras.keys() - {*model.reads, KNOWN_KINDS}:
        raise InputError(f"this model of several channels has no use for {min(unread)}")
    for name in extras.keys() - {"covariates", KNOWN_KINDS}:
        if np.shape(extras[name])[1:] not in ((), (model.channels,)):
            raise InputError(
                f"{name} has shape {np.shape(extras[name])}, and must have one value for each point, or one "
                f"for each point and each of the {model.channels} channels"
            )


def deseasonalised(model: Offset, x: ArrayT, y: ArrayT, extras: Extras) -> ArrayT:
    """Take the seasons and the covariates' effect out of y. Nothing else in the package does.

    Args:
        model: What knows them.
        x: Positions, on the host or traced.
        y: The value at each.
        extras: Further values for each.

    Returns:
        What is left for the segments to explain.
    """
    return y - model.regression(x, extras)


def deseasonalised_points(model: Offset, points: Point) -> Point:
    """The points, with `deseasonalised` values."""
    return points._replace(y=deseasonalised(model, points.x, points.y, points.extras))
