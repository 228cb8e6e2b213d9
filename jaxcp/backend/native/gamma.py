"""Gamma variates by the method of Marsaglia and Tsang (2000), in operations that have rules.

JAX has one primitive for them, and no public way to take it apart. Keys are spent here in the order
in which it spends them, so that a key gives the same variate on every device.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcp.core.arrays import Flag, Key, Scalar

#: The method's squeeze: below 1 − this × x⁴, a uniform number accepts x.
_SQUEEZE = 0.0331

#: Whether the last value proposed was rejected, the key that is left, and that value.
_Proposal = tuple[Flag, Key, Scalar]


def variates(keys: Key, shapes: Float[Array, "*all"], log_space: bool) -> Float[Array, "*all"]:
    """A variate, or its logarithm, for each shape parameter. The keys have the leading axes of those."""
    split = functools.partial(jax.random.split, num=math.prod(shapes.shape[keys.ndim :]))
    pairs = jax.vmap(split)(keys.ravel()).ravel(), shapes.ravel()
    return lax.map(lambda pair: _variate(pair[0], pair[1], log_space), pairs).reshape(shapes.shape)


def _variate(key: Key, shape: Scalar, log_space: bool) -> Scalar:
    """A shape below 1 is drawn as that plus 1, and shrunk by a uniform number to the power of 1 / shape."""
    key, shrinking_key = jax.random.split(key)
    is_small = shape < 1
    variate = _by_rejection(key, jnp.where(is_small, shape + 1, shape))
    uniform = 1 - jax.random.uniform(shrinking_key, (), shape.dtype)
    shrinks = is_small & (uniform < 1)
    if log_space:
        return jnp.log(variate) + jnp.where(shrinks, jnp.log(uniform) / shape, 0)
    return variate * jnp.where(shrinks, uniform ** (1 / shape), 1)


def _by_rejection(key: Key, shape: Scalar) -> Scalar:
    """d (1 + c x)³ for a normal x, which is nearly gamma where the shape is at least 1."""
    dtype = shape.dtype
    d = shape - 1 / 3
    c = 1 / 3 / jnp.sqrt(d)

    def first_accepted(propose: Callable[[_Proposal], _Proposal], key: Key) -> Scalar:
        return lax.while_loop(lambda proposal: proposal[0], propose, (jnp.array(True), key, d))[2]

    def next_normal(proposal: _Proposal) -> _Proposal:
        left, own = jax.random.split(proposal[1])
        x = jax.random.normal(own, (), dtype)
        return 1 + c * x <= 0, left, x

    def attempt(proposal: _Proposal) -> _Proposal:
        left, normal_key, uniform_key = jax.random.split(proposal[1], 3)
        x = first_accepted(next_normal, normal_key)
        cube = (1 + c * x) ** 3
        uniform = jax.random.uniform(uniform_key, (), dtype)
        outside_squeeze = uniform >= 1 - _SQUEEZE * x**4
        rejected = outside_squeeze & (jnp.log(uniform) >= x**2 / 2 + d * (1 - cube + jnp.log(cube)))
        return rejected, left, d * cube

    return first_accepted(attempt, key)
