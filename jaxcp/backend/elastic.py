"""Lengths that a compiled program leaves open, so that it serves arrays of any size."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True)
class Length:
    """Some multiple of a unit. Lengths that differ only in `value` are equal, and so share a program."""

    name: str
    unit: int
    value: int = dataclasses.field(compare=False, repr=False)

    @classmethod
    def holding(cls, count: int, name: str, unit: int) -> "Length":
        return cls(name, unit, -(-count // unit) * unit)

    def __index__(self) -> int:
        return self.value


@dataclasses.dataclass(frozen=True, eq=False)
class Elastic:
    """An array with a `Length` for some of its axes."""

    array: np.ndarray
    shape: tuple[int | Length, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


def elastic(array: np.ndarray, *leading: int | Length) -> PyTree:
    """An array whose first axes have these lengths."""
    if all(isinstance(length, int) for length in leading):
        return array
    return Elastic(array, (*leading, *array.shape[len(leading) :]))


def fixed(tree: PyTree) -> PyTree:
    """The same arrays and lengths, with nothing left open."""

    def plain(leaf: object) -> object:
        return leaf.array if isinstance(leaf, Elastic) else leaf.value if isinstance(leaf, Length) else leaf

    return jax.tree.map(plain, tree)
