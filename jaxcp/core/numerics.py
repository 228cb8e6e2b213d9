"""Small numerical pieces that are safe to differentiate and quick inside a scan."""

import math
import statistics
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

#: The median size of a standard normal variable.
MEDIAN_SIZE = statistics.NormalDist().inv_cdf(0.75)


def in_lanes(values: Array, like: Array) -> Array:
    """An array that has only the first axes of another, with the rest added."""
    return jnp.expand_dims(values, range(values.ndim, like.ndim))


def sums(terms: Sequence[Array]) -> Sequence[Array]:
    """Sum several arrays over their last axis, in one pass."""
    return _sums(tuple(jnp.broadcast_arrays(*terms)))


@jax.custom_jvp
def _sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    if len(terms) == 1:
        # XLA rewrites the reduction of one array as a tree that does not vectorise, and leaves
        # that of several alone.
        forwards, backwards = _sums((terms[0], -terms[0]))
        return (0.5 * (forwards - backwards),)

    def add(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(lax.add(a, b) for a, b in zip(left, right, strict=True))

    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return tuple(lax.reduce(terms, zeros, add, (terms[0].ndim - 1,)))


@_sums.defjvp
def _sums_jvp(primals: tuple, tangents: tuple) -> tuple:
    return _sums(*primals), tuple(jnp.sum(tangent, axis=-1) for tangent in tangents[0])


def largest(values: Array) -> Array:
    """The maximum of a vector, with no derivative. As for a sum, only a pair of them vectorises."""

    def pair(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, Array]:
        return lax.max(left[0], right[0]), lax.min(left[1], right[1])

    infinity = np.array(np.inf, values.dtype)
    highest, lowest = lax.reduce((values, -values), (-infinity, infinity), pair, (0,))
    return jnp.maximum(highest, -lowest)


def log_sum_exp_in_one_pass(values: Array) -> Array:
    """log Σ exp(values), from one reduction that carries the maximum along with the sum.

    On an accelerator that saves launches, and elsewhere it only costs more exponentials.
    """

    def join(*parts: Sequence[Array]) -> tuple[Array, Array]:
        top = lax.max(parts[0][0], parts[1][0])
        left, right = (lax.select(own == top, total, total * lax.exp(own - top)) for own, total in parts)
        return top, left + right

    nothing = np.array(-np.inf, values.dtype), np.zeros((), values.dtype)
    top, total = lax.reduce((values, jnp.ones_like(values)), nothing, join, (0,))
    return top + jnp.log(total)


def is_positive(value: Array) -> Array:
    """value > 0, where a subnormal number counts as 0.

    Some devices flush those and others keep them. Their reciprocals overflow, so a test that guards a
    division or a logarithm must turn them away on all.
    """
    return value >= jnp.finfo(jnp.result_type(value, float)).tiny


def safe_log(value: Array) -> Array:
    """The logarithm, with -inf and a gradient of 0 at 0 and at subnormal numbers."""
    zero = abs(value) < jnp.finfo(jnp.result_type(value, float)).tiny
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, value)))


def safe_sqrt(value: Array) -> Array:
    """The square root, with a gradient of 0 at 0."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def off_at_zero(value: ArrayLike) -> Array:
    """The value, with a gradient of 0 at 0: for a parameter whose 0 turns a part of a model off."""
    return jnp.where(value == 0, 0, value)


@jax.custom_jvp
def log1p(value: Array) -> Array:
    """log(1 + value) for a finite value above -1, in arithmetic that vectorises."""
    return _log(1 + value, value)


@jax.custom_jvp
def log(value: Array) -> Array:
    """The logarithm of a finite value that `is_positive`, in arithmetic that vectorises.

    XLA's own float64 logarithm calls the C library once for each element on a CPU.
    """
    return _log(value, value - 1)


@jax.custom_jvp
def log_of_sum(base: Array, value: Array) -> Array:
    """log(base + value) for a base of 0 or 1: `log` or `log1p`, element by element, at the cost of one."""
    return _log(base + value, (base - 1) + value)


log_of_sum.defjvps(None, lambda tangent, _, base, value: tangent / (base + value))
log.defjvps(lambda tangent, _, value: tangent / value)
log1p.defjvps(lambda tangent, _, value: tangent / (1 + value))


def _log(value: Array, less_one: Array) -> Array:
    """Split value = 2^k m with m near 1, and sum the series of 2 atanh((m - 1) / (m + 1))."""
    info = jnp.finfo(value.dtype)
    integer = np.dtype(f"int{info.bits}")
    digits = info.nmant
    bias = info.maxexp - 1
    one, root_half, large = np.array([1, 0.5**0.5, 2**digits], value.dtype).view(integer)
    bits = lax.bitcast_convert_type(value, integer)
    power = lax.shift_right_logical(bits + (one - root_half), integer.type(digits))
    mantissa = lax.bitcast_convert_type(bits - ((power - bias) << digits), value.dtype)
    exponent = lax.bitcast_convert_type(power | large, value.dtype) - (2.0**digits + bias)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)
    ratio = excess / (2 + excess)
    square = ratio * ratio
    series: Array | float = 2 / (last := 19 if info.bits == 64 else 9)
    for odd in range(last - 2, 0, -2):
        series = series * square + 2 / odd
    # `0 * value` passes a NaN or an infinity on, which the bit arithmetic would turn into a number.
    return exponent * math.log(2) + ratio * series + 0 * value


def log_gamma_height(shape: Array) -> Array:
    """a log a - a - log Γ(a), from Stirling's series at a + 4."""
    high = shape + 4
    inverse = 1 / high
    square = inverse * inverse
    remainder = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    rising = shape * ((shape + 1) * inverse) * ((shape + 2) * inverse) * ((shape + 3) * inverse)
    return 4 - shape * log1p(4 / shape) + 0.5 * log(rising * inverse * rising / (2 * math.pi)) - remainder


def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), to full precision however near 1 or 0 that is, given top - bottom."""
    rises = difference >= 0
    size = log1p(jnp.where(rises, difference, -difference) / jnp.where(rises, bottom, top))
    return jnp.where(rises, size, -size)


def chi_square_score(square: np.ndarray, freedom: np.ndarray | int) -> np.ndarray:
    """The size of a normal score that is about as rare as a χ² variable: its root, at one degree of freedom.

    This is the signed root of the deviance, with its first correction. It keeps growing as the root does.
    """
    square = np.maximum(square, freedom + 1e-3)
    root = np.sqrt(square - freedom - freedom * np.log(square / freedom))
    one_sided = root + np.log((square - freedom) / np.sqrt(2 * freedom) / root) / root
    return one_sided + math.log(2) / np.maximum(one_sided + 0.5, 1)
