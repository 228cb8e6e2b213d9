"""Linear algebra on a handful of coefficients, unrolled in Python.

A vector is a sequence of arrays and a symmetric matrix is its upper triangle. Every entry holds
many particles or draws, so each line is one elementwise operation that XLA can fuse.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import TypeAlias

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
