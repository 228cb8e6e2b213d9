"""Brownian drift in a polynomial's coefficients."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.core.algebra import total


def shocks(drift: Array, gap: Array) -> list[dict[int, Array]]:
    """Vectors g such that the drift over a gap is Σ g ε, with ε independent N(0, σ²).

    Drift in coefficient i is integrated i times on its way down to the level, which takes i + 1
    shocks to describe exactly.
    """
    positive = gap > 0
    root = jnp.where(positive, jnp.sqrt(jnp.where(positive, gap, 1)), 0)
    return [
        {a: float(factor[a, k]) * drift[i] * root * gap ** (i - a) for a in range(k, i + 1)}
        for i, factor in enumerate(np.linalg.cholesky(_unit(i)) for i in range(len(drift)))
        for k in range(i + 1)
    ]


def covariance(drift: Array, gap: Array, a: int, b: int) -> Array:
    """The covariance, over σ², that a gap adds between coefficients a and b, with a ≤ b."""
    return total(
        float(_unit(i)[a, b]) * drift[i] ** 2 * gap ** (2 * i - a - b + 1) for i in range(b, len(drift))
    )


def _unit(i: int) -> np.ndarray:
    """The covariance that unit drift in coefficient i builds up over a unit gap."""
    orders = range(i + 1)
    return np.array(
        [[math.comb(i, a) * math.comb(i, b) / (2 * i - a - b + 1) for b in orders] for a in orders]
    )
