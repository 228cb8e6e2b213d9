"""Functions that a processor lacks, in arithmetic that vectorises. Each is compiled once in a program."""

import math
import statistics
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from jax import Array, lax, numpy as jnp

from jaxcp.core import numerics

#: B₂, B₄, ...: the Bernoulli numbers in Stirling's series.
_BERNOULLI = [Fraction(text) for text in ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730", "7/6")]

#: From here up, that many terms of the series are exact in float64.
_STIRLING_FROM = 10


def _where(test: Array, if_true: Array | float, if_false: Array) -> Array:
    return lax.select(test, lax.full_like(if_false, if_true), if_false)


def _polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Σ cₖ xᵏ, with the even and the odd terms apart so that a processor works on both at once."""

    def in_square(terms: Sequence[Array | float]) -> Array | float:
        total = terms[-1]
        for term in reversed(terms[:-1]):
            total = total * square + term
        return total

    square = x * x
    return x * in_square(coefficients[1::2]) + in_square(coefficients[::2])


def exp(x: Array) -> Array:
    """2ᵏ eʳ, with |r| ≤ log(2) / 2. A result that would be subnormal is 0."""
    info = np.finfo(x.dtype)
    least = info.minexp * math.log(2)
    most = (info.maxexp + 0.25) * math.log(2)
    x = _where(x > most, most, _where(x < least, least, x))
    # Adding this rounds to a whole number, and leaves the exponent of 2ᵏ⁻¹ in the low bits.
    rounder = 1.5 * 2.0**info.nmant + info.maxexp - 2
    shifted = x * (1 / math.log(2)) + rounder
    k = shifted - rounder
    # The head of log 2 has so few bits that its product with k is exact.
    head = 2839 / 4096
    rest = (x - k * head) - k * 3.1946184945309415e-05
    series = _polynomial([1 / math.factorial(n) for n in range(2, 14 if info.bits == 64 else 8)], rest)
    bits = lax.bitcast_convert_type(shifted, f"int{info.bits}") << info.nmant
    return (1 + (rest + rest * rest * series)) * 2 * lax.bitcast_convert_type(bits, x.dtype)


def _with_edges(logarithm: Array, of: Array) -> Array:
    return _where(of == np.inf, np.inf, _where(of == 0, -np.inf, _where(of < 0, np.nan, logarithm)))


def log(x: Array) -> Array:
    return _with_edges(numerics.log(x), x)


def log1p(x: Array) -> Array:
    """It keeps the sign of a zero. JAX's binomial sampler divides by log1p(-0), and would never end."""
    return jnp.where(abs(x) < jnp.finfo(x.dtype).tiny, x, _with_edges(numerics.log1p(x), 1 + x))


def _half_wave(x: Array) -> Array:
    """sin(π x), for |x| ≤ 1/2."""
    terms = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
    return x * _polynomial(terms, x * x)


def sin_pi(x: Array) -> Array:
    """sin(π x)."""
    whole = lax.round(x)
    return jnp.where(whole == 2 * lax.round(whole / 2), 1, -1) * _half_wave(x - whole)


def _for_stirling(x: Array) -> tuple[Array, Array, Array]:
    """Reflect x to z > 0. Gives z, whether z is too small for the series, and z once it is large enough."""
    z = lax.select(x <= 0, 1 - x, x)
    small = z < _STIRLING_FROM
    return z, small, lax.select(small, z + _STIRLING_FROM, z)


def lgamma(x: Array) -> Array:
    z, small, large = _for_stirling(x)
    rising = math.prod((z + k for k in range(1, _STIRLING_FROM)), start=z)
    terms = [float(number / (2 * k * (2 * k - 1))) for k, number in enumerate(_BERNOULLI, 1)]
    inverse = 1 / large
    series = inverse * _polynomial(terms, inverse * inverse) + 0.5 * math.log(2 * math.pi)
    stirling = (large - 0.5) * jnp.log(large) - large + series
    sine = _where(x > 0, 1, abs(_half_wave(x - lax.round(x))) / math.pi)
    divisor = jnp.log(_where(~small, 1, rising) / sine)
    value = stirling - divisor
    return _where(abs(x) == np.inf, np.inf, lax.select(x > 0, value, -value))


def digamma(x: Array) -> Array:
    z, small, large = _for_stirling(x)
    steps = sum((1 / (z + k) for k in range(1, _STIRLING_FROM)), start=1 / z)
    terms = [float(number / (2 * k)) for k, number in enumerate(_BERNOULLI, 1)]
    inverse = 1 / large
    square = inverse * inverse
    value = jnp.log(large) - 0.5 * inverse - square * _polynomial(terms, square) - _where(~small, 0, steps)
    fraction = x - lax.round(x)
    reflected = value - math.pi * _half_wave(0.5 - abs(fraction)) / _half_wave(fraction)
    return lax.select(x > 0, value, _where(fraction == 0, np.nan, reflected))


def _erf_inv_series(w_of: Callable[[float], float], degree: int) -> list[float]:
    """The polynomial in t, from -1 to 1, that interpolates erf⁻¹(x) / x where -log(1 - x²) = w_of(t)."""

    def ratio(t: float) -> float:
        w = w_of(t)
        x = math.sqrt(-math.expm1(-w))
        return -statistics.NormalDist().inv_cdf(math.exp(-w) / (1 + x) / 2) / (math.sqrt(2) * x)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(ratio), degree)).tolist()


def erf_inv(x: Array) -> Array:
    """Giles's method: a polynomial in w = -log(1 - x²) near the centre, and one in √w in the tails."""
    info = np.finfo(x.dtype)
    degree = 27 if info.bits == 64 else 11
    split = 2.5
    half_width = (math.sqrt(-math.log(info.eps)) - split) / 2
    central = _erf_inv_series(lambda t: split**2 * (t + 1) / 2, degree)
    tail = _erf_inv_series(lambda t: (split + half_width * (t + 1)) ** 2, degree)
    w = -numerics.log((1 - x) * (1 + x))
    near = w < split**2
    t = lax.select(near, w * (2 / split**2), (lax.sqrt(w) - split) * (1 / half_width)) - 1
    terms = [_where(near, a, lax.full_like(x, b)) for a, b in zip(central, tail, strict=True)]
    value = x * _polynomial(terms, t)
    return _where(abs(x) > 1, np.nan, lax.select(abs(x) == 1, x * np.inf, value))


def threefry(key: Array, counter: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon and others, 2011). The first words are the low half of
    the key and of the result, and the high half of the counter.
    """
    word = np.uint32
    keys = [key.astype(word), (key >> 32).astype(word)]
    keys.append(keys[0] ^ keys[1] ^ word(0x1BD11BDA))
    first = (counter >> 32).astype(word) + keys[0]
    second = counter.astype(word) + keys[1]
    for injection in range(1, 6):
        for rotation in (13, 15, 26, 6) if injection % 2 else (17, 29, 16, 24):
            first = first + second
            second = first ^ (second << rotation | second >> 32 - rotation)
        first = first + keys[injection % 3]
        second = second + keys[(injection + 1) % 3] + word(injection)
    return first.astype(key.dtype) | second.astype(key.dtype) << 32


FUNCTIONS: dict[str, Callable[..., Array]] = {
    function.__name__: function for function in (exp, log, log1p, lgamma, digamma, erf_inv, threefry)
}
