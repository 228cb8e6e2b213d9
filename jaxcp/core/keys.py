"""Random keys: from a seed, and from a key of whatever type the user has."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: Separate uses of a seed.
LEARN, FILTER, SMOOTH, RESAMPLE, SPREAD, PREDICT, PATHS, OFFSETS = range(8)


def key_for(seed: int, *purpose: int) -> np.ndarray:
    """A raw JAX key for one use of a seed, made without compiling anything."""
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2)


def threefry(key: Array) -> Array:
    """A Threefry key with the same seed, from a typed or a raw key of any kind.

    Under `vmap` the other kinds take all their numbers from the first key of the batch, so a
    series' result would depend on its neighbours, and a stream's would differ from the filter's.
    """
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    folded = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:], folded)
