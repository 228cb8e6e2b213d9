"""Frozen dataclasses as pytrees, with fields that say how they may be learnt."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.errors import InputError

T = TypeVar("T")
Support = Literal["positive", "probability", "weights", "correlation", "real"]

#: A float or an array of floats, concrete or traced.
Floats = Any


def static(**options: Any) -> Any:
    """Declare a field that is structure, not a number: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


def hyperparameter(support: Support, *, width: float = 3.0, **options: Any) -> Any:
    """Declare a field that `learn` may move.

    Args:
        support: Where the values live. `"weights"` are positive, and only their ratios count.
        width: The default hyperprior's standard deviation, in unconstrained coordinates.
        **options: Passed to `dataclasses.field`.
    """
    return dataclasses.field(metadata={"support": support, "width": width}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, hyperparameter, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree.

    JAX rebuilds pytrees around gradients, batches and placeholders, none of which need be valid
    values, so rebuilding skips `__post_init__` and its checks.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    moving = tuple(field.name for field in fields if field.name not in fixed)
    keys = tuple(jax.tree_util.GetAttrKey(name) for name in moving)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = node.__dict__
        return [values[name] for name in moving], tuple(values[name] for name in fixed)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip(fixed + moving, (*structure, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """Copy a pytree dataclass with some fields changed, without checking them."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **changes)
    return copy


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def cast(tree: T, dtype: Any) -> T:
    """Give every leaf the dtype of the data."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


Rule = tuple[Callable[[np.ndarray], Any], str]
FINITE: Rule = (np.isfinite, "finite")
POSITIVE: Rule = (lambda v: np.isfinite(v) & (v > 0), "positive and finite")
NON_NEGATIVE: Rule = (lambda v: np.isfinite(v) & (v >= 0), "finite and at least 0")
PROBABILITY: Rule = (lambda v: (v > 0) & (v < 1), "between 0 and 1, both excluded")
SHARE: Rule = (lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")


def settle(node: Any, name: str, rule: Rule, ndim: int = 0) -> None:
    """Store a field as floats, and check it unless it is traced."""
    value, label = getattr(node, name), f"{type(node).__name__}: {name}"
    if is_traced(value):
        value = jnp.asarray(value)
    else:
        try:
            value = np.array(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{label} must be numeric, not {value!r}") from None
        if not np.all(rule[0](value)):
            raise InputError(f"{label} must be {rule[1]}, not {value.tolist()}")
    if value.ndim != ndim:
        wanted = ("one number", "a sequence of numbers", "a table of numbers")[ndim]
        raise InputError(f"{label} must be {wanted}, but has shape {value.shape}")
    node.__dict__[name] = float(value) if isinstance(value, np.ndarray) and not ndim else value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Check a count that the user gave."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)
