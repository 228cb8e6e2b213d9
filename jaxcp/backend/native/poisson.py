"""Poisson variates, for the versions of JAX that have a primitive for them; see `gamma.py`."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import Key

#: Rejection holds from this mean on, and below it counting arrivals is quick.
_LARGE = 10

Values = Float[Array, "*all"]


def variates(keys: Key, means: Values, dtype: DTypeLike) -> Int[Array, "*all"]:
    """A count for each mean. The keys have the leading axes of those."""
    if keys.ndim:
        return jax.vmap(functools.partial(variates, dtype=dtype))(keys, means)
    is_large = jnp.isfinite(means) & (means >= _LARGE)
    small = _by_arrivals(keys, jnp.where(means < _LARGE, means, 0))
    large = _by_rejection(keys, jnp.where(is_large, means, 1e5))
    return jnp.where(means == 0, 0, jnp.where(is_large, large.astype(dtype), small.astype(dtype)))


def _by_arrivals(key: Key, means: Values) -> Int[Array, "*all"]:
    """Knuth's method: count the exponential waits that end within the mean."""
    State = tuple[Key, Values, Int[Array, "*all"]]

    def wait(state: State) -> State:
        key, time, count = state
        key, own = jax.random.split(key)
        return key, time - jnp.log(jax.random.uniform(own, means.shape, jnp.float32)), count + (time < means)

    first = key, jnp.zeros(means.shape, jnp.float32), jnp.full(means.shape, -1)
    return lax.while_loop(lambda state: (state[1] < means).any(), wait, first)[2]


def _by_rejection(key: Key, means: Values) -> Values:
    """Hörmann's transformed rejection with a squeeze (1993), with his constants."""
    State = tuple[Key, Bool[Array, "*all"], Values]
    b = 0.931 + 2.53 * jnp.sqrt(means)
    a = 0.02483 * b - 0.059

    def attempt(state: State) -> State:
        key, due, counts = state
        key, *own = jax.random.split(key, 3)
        u, v = (jax.random.uniform(each, means.shape, means.dtype) for each in own)
        from_edge = 0.5 - abs(u - 0.5)
        count = jnp.floor((2 * a / from_edge + b) * (u - 0.5) + means + 0.43)
        squeezed = (from_edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        hopeless = (count < 0) | ((from_edge < 0.013) & (v > from_edge))
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / from_edge**2 + b)
        under_law = jnp.log(height) <= count * jnp.log(means) - means - lax.lgamma(count + 1)
        return key, due & ~(squeezed | (under_law & ~hopeless)), jnp.where(due, count, counts)

    return lax.while_loop(lambda state: state[1].any(), attempt, (key, jnp.ones(means.shape, bool), means))[2]
