"""The types that a schema can give its fields."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class FieldType(NamedTuple):
    """A type in words, and a test of whether a value has it."""

    words: str
    holds: Callable[[object], bool]


def instance(cls: type) -> FieldType:
    return FieldType(f"a {cls.__name__}", lambda value: isinstance(value, cls))


def optional(inner: FieldType) -> FieldType:
    return FieldType(f"{inner.words}, or null", lambda value: value is None or inner.holds(value))


def sequence(inner: FieldType) -> FieldType:
    def holds(value: object) -> bool:
        return isinstance(value, tuple | list) and all(map(inner.holds, value))

    return FieldType(f"a list, each item {inner.words}", holds)


def mapping(inner: FieldType) -> FieldType:
    def holds(value: object) -> bool:
        return isinstance(value, dict) and all(map(inner.holds, value.values()))

    return FieldType(f"a mapping, each value {inner.words}", holds)


def _numeric(words: str, dtype_kinds: str, ndim: int | None) -> FieldType:
    """Numbers of some NumPy kinds, with so many axes or with any."""

    def holds(value: object) -> bool:
        if isinstance(value, int):
            # NumPy has no dtype for a long one, which a seed may be.
            return ndim in (0, None)
        array = np.asarray(value)
        return array.dtype.kind in dtype_kinds and ndim in (array.ndim, None)

    return FieldType(words, holds)


def floats(ndim: int) -> FieldType:
    return _numeric(f"an array of floats with {ndim} axes", "f", ndim)


TEXT = FieldType("text", lambda value: isinstance(value, str))
FLAG = _numeric("true or false", "b", 0)
INTEGER = _numeric("a whole number", "iu", 0)
NUMBER = _numeric("a number", "iuf", 0)
INTEGERS = _numeric("a row of whole numbers", "iu", 1)

#: A model's field, which has more axes than usual in a model that `vmap` gave.
NUMBERS = _numeric("a number or an array", "biuf", None)

#: One of ours, or one of the user's own.
MODEL = FieldType("a model or a part of one", dataclasses.is_dataclass)
