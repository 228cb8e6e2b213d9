"""Checks of the numbers that a user gives."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxcp.core.pytree import is_traced
from jaxcp.errors import InputError


class Range(NamedTuple):
    """The values that a field may take: a test, and the same in words."""

    holds: Callable[[np.ndarray], np.ndarray]
    words: str


FINITE = Range(np.isfinite, "finite")
POSITIVE = Range(lambda v: np.isfinite(v) & (v > 0), "positive and finite")
NON_NEGATIVE = Range(lambda v: np.isfinite(v) & (v >= 0), "finite and at least 0")
PROBABILITY = Range(lambda v: (v > 0) & (v < 1), "between 0 and 1, both excluded")
SHARE = Range(lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")
CORRELATION = Range(lambda v: abs(v) < 1, "between -1 and 1, both excluded")
COUNT = Range(lambda v: (v >= 1) & (np.floor(v) == v), "a whole number, 1 or more")


def check_field(node: object, name: str, allowed: Range, ndim: int = 0) -> None:
    """Check a field of a frozen dataclass, unless it is traced, and store it as floats.

    Args:
        node: The dataclass, in its `__post_init__`.
        name: The field.
        allowed: The values that it may take.
        ndim: The number of axes that it must have.
    """
    value = getattr(node, name)
    label = f"{type(node).__name__}: {name}"
    if is_traced(value):
        value = jnp.asarray(value)
    else:
        try:
            value = np.array(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{label} must be numeric, not {value!r}") from None
        if not np.all(allowed.holds(value)):
            raise InputError(f"{label} must be {allowed.words}, not {value.tolist()}")
    if value.ndim != ndim:
        wanted = ("one number", "a sequence of numbers", "a table of numbers")[ndim]
        raise InputError(f"{label} must be {wanted}, but has shape {value.shape}")
    set_field(node, name, float(value) if isinstance(value, np.ndarray) and not ndim else value)


def set_field(node: object, name: str, value: object) -> None:
    """Store a field of a frozen dataclass, in its `__post_init__`."""
    vars(node)[name] = value


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check a count that the user gave.

    Args:
        name: What the user calls it.
        value: What was given.
        least: The smallest count that makes sense.

    Returns:
        The count, as a plain `int`.
    """
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def read_dtype(dtype: DTypeLike | None) -> str:
    """The name of a precision that the engine can work in."""
    with contextlib.suppress(TypeError):
        if dtype is not None and np.dtype(dtype).name in ("float64", "float32"):
            return np.dtype(dtype).name
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
