"""Linear algebra on a handful of coefficients, unrolled in Python.

A vector is a sequence of arrays and a symmetric matrix is its upper triangle. Every entry holds
many particles or draws, so each line is one elementwise operation that XLA can fuse.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
from jax import Array

Vector = Sequence[Array]
Symmetric = tuple[tuple[Array, ...], ...]


def symmetric(size: int, entry: Callable[[int, int], Array]) -> Symmetric:
    return tuple(tuple(entry(i, j) for j in range(i, size)) for i in range(size))


def at(matrix: Symmetric, i: int, j: int) -> Array:
    return matrix[i][j - i] if i <= j else matrix[j][i - j]


def column(matrix: Symmetric, j: int) -> list[Array]:
    return [at(matrix, i, j) for i in range(len(matrix))]


def total(terms: Any) -> Array:
    return reduce(add, terms)


def dot(left: Vector, right: Vector) -> Array:
    return total(a * b for a, b in zip(left, right, strict=True))


def shift(coefficients: Iterable[Any], distance: Any) -> list[Any]:
    """Move Taylor coefficients along x: multiply by the Pascal matrix, by Horner's rule."""
    moved = list(coefficients)
    for low in range(len(moved) - 1):
        for j in range(len(moved) - 2, low - 1, -1):
            moved[j] = moved[j] + distance * moved[j + 1]
    return moved


def shift_transposed(vector: Vector, distance: Array) -> list[Array]:
    """Multiply by the transpose of `shift`'s matrix."""
    moved = list(vector)
    for low in reversed(range(len(moved) - 1)):
        for j in range(low, len(moved) - 1):
            moved[j + 1] = moved[j + 1] + distance * moved[j]
    return moved


def sandwich(apply: Callable[[Vector], Vector], matrix: Symmetric) -> Symmetric:
    """A M Aᵀ, for the linear map A that `apply` computes."""
    size = len(matrix)
    half = [apply(column(matrix, j)) for j in range(size)]
    rows = [apply([half[j][i] for j in range(size)]) for i in range(size)]
    return symmetric(size, lambda i, j: rows[i][j])


def downdate(matrix: Symmetric, vector: Vector, factor: Array) -> Symmetric:
    """M - factor v vᵀ."""
    scaled = [factor * entry for entry in vector]
    return symmetric(len(matrix), lambda i, j: at(matrix, i, j) - scaled[i] * vector[j])


def condition(
    mean: Vector, cov: Symmetric, index: int, value: Array, active: Array | bool, floor: Array
) -> tuple[list[Array], Symmetric, Array, Array]:
    """Condition a Gaussian on one coordinate, where `active`.

    A coordinate whose variance is down to `floor` is already determined, and rounding is all
    that is left of it, so it moves nothing.

    Returns:
        The new mean and covariance, the coordinate's variance, and its squared standard score.
        The last two are 1 and 0 where nothing was conditioned on.
    """
    informative = active & (at(cov, index, index) > floor)
    variance = jnp.where(informative, at(cov, index, index), 1)
    precision = jnp.where(informative, 1 / variance, 0)
    error, covariance = value - mean[index], column(cov, index)
    step = precision * error
    moved = [m + c * step for m, c in zip(mean, covariance, strict=True)]
    return moved, downdate(cov, covariance, precision), variance, step * error


def rounding_floors(cov: Symmetric) -> list[Array]:
    """For each coordinate, the variance that rounding could leave after conditioning."""
    return [4 * jnp.finfo(row[0].dtype).eps * row[0] for row in cov]
