"""JAX's random keys and bits, as nodes. They are the same bits that XLA gives."""

import math

import jax
import numpy as np

from jaxcp.backend.jaxprs import Equation, UnsupportedError
from jaxcp.backend.native.builder import Builder
from jaxcp.backend.native.graph import Shape, View
from jaxcp.backend.native.indexing import concatenated
from jaxcp.backend.native.rules import KEY, Rule, dtype_of

_WORD = np.dtype(np.uint32)


def _halves(build: Builder, pair: View) -> tuple[View, View]:
    """The low word and the high."""
    return build.convert(pair, _WORD), build.convert(
        build.apply("lshr", pair, build.constant(32, KEY)), _WORD
    )


def _pair(build: Builder, low: View, high: View) -> View:
    raised = build.apply("shl", build.convert(high, KEY), build.constant(32, KEY))
    return build.apply("or", build.convert(low, KEY), raised)


def _wrap(build: Builder, equation: Equation, words: View) -> View:
    dtype_of(equation.result)  # Only Threefry's keys have one.
    outer = range(len(words.shape) - 1)
    second = words.window((0,) * len(outer) + (1,), words.shape)
    return _pair(build, words.axes(outer), second.axes(outer))


def _unwrap(build: Builder, equation: Equation, keys: View) -> View:
    words = [build.reshape(word, (*keys.shape, 1)) for word in _halves(build, keys)]
    return concatenated(build, words, len(keys.shape), equation.result.shape)


def _seed(build: Builder, equation: Equation, seed: View) -> View:
    unsigned = build.convert(seed, np.dtype(f"u{seed.dtype.itemsize}"))
    low, high = _halves(build, build.convert(unsigned, dtype_of(equation.result)))
    return _pair(build, high, low)


def _hashed(build: Builder, keys: View, shape: Shape) -> View:
    """Each key's hash of 0, 1, 2, ..., laid out in a shape."""
    if not jax.threefry_partitionable.value:
        raise UnsupportedError("jax_threefry_partitionable is off")
    whole = (*keys.shape, *shape)
    counters = build.reshape(build.iota((math.prod(shape),), 0, KEY), shape)
    return build.apply("threefry", keys.spread(whole, range(len(keys.shape))), counters.broadcast(whole))


def _bits(build: Builder, equation: Equation, keys: View) -> View:
    first, second = _halves(build, _hashed(build, keys, equation.params["shape"]))
    if equation.params["bit_width"] == 64:
        return _pair(build, second, first)
    return build.convert(build.apply("xor", first, second), dtype_of(equation.result))


RULES: dict[str, Rule] = {
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_seed": _seed,
    "random_split": lambda build, equation, keys: _hashed(build, keys, equation.params["shape"]),
    "random_fold_in": lambda build, _, keys, data: build.apply("threefry", keys, build.convert(data, KEY)),
    "random_bits": _bits,
}
