"""Frozen dataclasses as pytrees, with fields that say how they may be learnt."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, Literal, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

T = TypeVar("T")
Support = Literal["positive", "probability", "weights", "correlation", "real"]


def static(**options: Any) -> Any:
    """Declare a field that is structure, not a number: changing it compiles again.

    Args:
        **options: Passed to `dataclasses.field`.

    Returns:
        The field, to assign in the body of a `pytree` class.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def held(**options: Any) -> Any:
    """Declare a field in which nothing is learnt, even if its parts have hyperparameters of their own."""
    return dataclasses.field(metadata={"held": True}, **options)


def hyperparameter(support: Support, *, width: float = 3.0, **options: Any) -> Any:
    """Declare a field that `learn` may move.

    Args:
        support: Where the values live. `"weights"` are positive, and only their ratios count.
        width: The default hyperprior's standard deviation, in unconstrained coordinates.
        **options: Passed to `dataclasses.field`.

    Returns:
        The field, to assign in the body of a `pytree` class.
    """
    return dataclasses.field(metadata={"support": support, "width": width}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, held, hyperparameter, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree.

    JAX rebuilds pytrees around gradients, batches and placeholders, none of which need be valid
    values, so rebuilding skips `__post_init__` and its checks.

    Args:
        cls: A class with annotated fields. Those declared `static` are structure, and the rest leaves.

    Returns:
        The same class.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static_names = tuple(field.name for field in fields if field.metadata.get("static"))
    child_names = tuple(field.name for field in fields if field.name not in static_names)
    keys = tuple(jax.tree_util.GetAttrKey(name) for name in child_names)

    def flatten(node: T) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        values = node.__dict__
        return [values[name] for name in child_names], tuple(values[name] for name in static_names)

    def flatten_with_keys(node: T) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        return unchecked(cls, zip(static_names + child_names, (*structure, *children), strict=True))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def unchecked(cls: type[T], fields: Iterable[tuple[str, object]]) -> T:
    """A dataclass with these fields, made without its `__init__` and so without its checks."""
    node = object.__new__(cls)
    node.__dict__.update(fields)
    return node


def replace(node: T, **changes: object) -> T:
    """Copy a dataclass with some fields changed, without checking them."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **changes)
    return copy


def hyperparameters(node: Any) -> list[str]:
    """The fields of a `pytree` that are hyperparameters, or whose parts have any."""

    def has_any(value: object) -> bool:
        if isinstance(value, tuple):
            return any(map(has_any, value))
        return dataclasses.is_dataclass(value) and bool(hyperparameters(value))

    return [
        field.name
        for field in dataclasses.fields(node)
        if (value := vars(node)[field.name]) is not None and "held" not in field.metadata
        if "support" in field.metadata or has_any(value)
    ]


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf stands for a value that is not yet known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every leaf the dtype of the data."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
