"""Linear algebra on a handful of coefficients, unrolled in Python.

A vector is a sequence of arrays and a symmetric matrix is its upper triangle. Every entry holds
many particles or draws, so each line is one elementwise operation that XLA can fuse.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxcp.core.arrays import ArrayT, Lanes

Vector: TypeAlias = Sequence[Lanes]
Symmetric: TypeAlias = tuple[tuple[Lanes, ...], ...]

#: A vector by index, without the entries that are always 0. One that is always 1 is the plain number.
Sparse: TypeAlias = Mapping[int, Lanes | float]


def symmetric(size: int, entry: Callable[[int, int], Lanes]) -> Symmetric:
    """The matrix whose entry in row i and column j, with i ≤ j, is `entry(i, j)`."""
    return tuple(tuple(entry(i, j) for j in range(i, size)) for i in range(size))


def at(matrix: Symmetric, i: int, j: int) -> Lanes:
    """The entry in row i and column j."""
    return matrix[i][j - i] if i <= j else matrix[j][i - j]


def column(matrix: Symmetric, j: int) -> list[Lanes]:
    return [at(matrix, i, j) for i in range(len(matrix))]


def total(terms: Iterable[Lanes]) -> Lanes:
    """The sum of one term or more, with no 0 to start from."""
    return reduce(add, terms)


def dot(left: Vector, right: Vector) -> Lanes:
    return total(a * b for a, b in zip(left, right, strict=True))


def is_one(weight: Lanes | float) -> bool:
    """Whether an entry of a sparse vector is known to be 1 before any tracing."""
    return isinstance(weight, int | float) and weight == 1


def times(weight: Lanes | float, value: Lanes) -> Lanes:
    """The product, which costs no operation where the weight is known to be 1."""
    return value if is_one(weight) else weight * value


def sparse_dot(weights: Sparse, vector: Vector) -> Lanes:
    return total(times(weight, vector[i]) for i, weight in weights.items())


def shift(coefficients: Iterable[ArrayT], distance: ArrayT) -> list[ArrayT]:
    """Move Taylor coefficients along x: multiply by the Pascal matrix, by Horner's rule."""
    moved = list(coefficients)
    for low in range(len(moved) - 1):
        for j in range(len(moved) - 2, low - 1, -1):
            moved[j] = moved[j] + distance * moved[j + 1]
    return moved


def shift_transposed(vector: Vector, distance: Lanes) -> list[Lanes]:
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


def downdate(matrix: Symmetric, vector: Vector, factor: Lanes) -> Symmetric:
    """M - factor v vᵀ."""
    scaled = [factor * entry for entry in vector]
    return symmetric(len(matrix), lambda i, j: at(matrix, i, j) - scaled[i] * vector[j])


def condition(
    mean: Vector,
    cov: Symmetric,
    index: int,
    value: Lanes,
    active: Bool[Array, "*#lanes"] | bool,
    floor: Lanes,
    noise: Lanes | None = None,
) -> tuple[list[Lanes], Symmetric, Lanes, Lanes]:
    """Condition a Gaussian on one coordinate.

    Args:
        mean: The Gaussian's mean.
        cov: Its covariance.
        index: The coordinate.
        value: What it is known to be.
        active: The lanes in which to condition.
        floor: A coordinate whose variance is down to this is already determined, and rounding is
            all that is left of it, so it moves nothing.
        noise: The variance of any error in `value`.

    Returns:
        The new mean and covariance, the coordinate's variance, and its squared standard score.
        The last two are 1 and 0 where nothing was conditioned on.
    """
    variance = seen_variance(cov, index, noise)
    informative = active & (variance > floor)
    variance = jnp.where(informative, variance, 1)
    precision = jnp.where(informative, 1 / variance, 0)
    error = value - mean[index]
    covariance = column(cov, index)
    step = precision * error
    moved = [m + c * step for m, c in zip(mean, covariance, strict=True)]
    return moved, downdate(cov, covariance, precision), variance, step * error


def seen_variance(cov: Symmetric, index: int, noise: Lanes | None) -> Lanes:
    """The variance of one coordinate, with that of any error in seeing it."""
    return at(cov, index, index) if noise is None else at(cov, index, index) + noise


def rounding_floors(cov: Symmetric) -> list[Lanes]:
    """For each coordinate, the variance that rounding could leave after conditioning."""
    return [4 * jnp.finfo(row[0].dtype).eps * row[0] for row in cov]
