"""A model's hyperparameters as one unconstrained vector."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcp.errors import InputError
from jaxcp.models.protocols import Learnable

Model = TypeVar("Model", bound=Learnable)

#: A model's hyperparameters as logarithms, logits and the like, and a flag for each.
Coordinates = Float[Array, "coordinates"]
Free = Bool[Array | np.ndarray, "coordinates"]

#: For each support, the map to unconstrained coordinates and the map back.
_TRANSFORMS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "positive": (jnp.log, jnp.exp),
    "weights": (jnp.log, jnp.exp),
    "probability": (jax.scipy.special.logit, jax.nn.sigmoid),
    "correlation": (jnp.arctanh, jnp.tanh),
    "real": (lambda value: value, lambda value: value),
}


class Leaf(NamedTuple):
    """A field that may be learnt, and its place among the model's leaves."""

    position: int
    name: str
    shape: tuple[int, ...]
    support: str
    width: float


def leaves(model: Learnable) -> Iterator[Leaf]:
    """The fields that are declared as `hyperparameter`, at any depth."""
    for position, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        node: PyTree = model
        declared = None
        for step in path:
            if isinstance(step, jax.tree_util.GetAttrKey):
                fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
                declared = next((field.metadata for field in fields if field.name == step.name), None)
                if declared and "held" in declared:
                    break
                node = getattr(node, step.name)
            else:
                node = node[step.idx if isinstance(step, jax.tree_util.SequenceKey) else step.key]
        if declared and "support" in declared:
            name = jax.tree_util.keystr(path)[1:]
            yield Leaf(position, name, np.shape(value), declared["support"], declared["width"])


def names(model: Learnable) -> list[str]:
    """The name of each coordinate, such as `scales[1]` or `lengths.p`."""
    return [
        leaf.name + "".join(f"[{i}]" for i in index)
        for leaf in leaves(model)
        for index in np.ndindex(leaf.shape)
    ]


def each(model: Learnable, value: Callable[[Leaf], float | bool]) -> np.ndarray:
    """Something about each coordinate's field."""
    return np.array([value(leaf) for leaf in leaves(model) for _ in np.ndindex(leaf.shape)])


def not_fixed(model: Learnable, fixed: str | Sequence[str]) -> Bool[np.ndarray, "coordinates"]:
    """False at the coordinates that `fixed` names, whole fields included."""
    labels = names(model)
    free = np.ones(len(labels), bool)
    for name in [fixed] if isinstance(fixed, str) else fixed:
        matches = np.array([bool(re.match(re.escape(name) + r"($|[.\[])", label)) for label in labels], bool)
        if not matches.any():
            raise InputError(f"cannot fix {name!r}: this model's hyperparameters are {', '.join(labels)}")
        free &= ~matches
    return free


def values(model: Learnable) -> Float[np.ndarray, "coordinates"]:
    """The hyperparameters of a concrete model, in the order of `names`."""
    arrays = jax.tree.leaves(model)
    return np.concatenate([np.ravel(arrays[leaf.position]) for leaf in leaves(model)])


def unconstrain(model: Learnable) -> Coordinates:
    """The coordinates of a model. One that is at the edge of its range, such as 0, is infinite."""
    arrays = jax.tree.leaves(model)
    parts = [
        _TRANSFORMS[leaf.support][0](jnp.asarray(arrays[leaf.position])).reshape(-1) for leaf in leaves(model)
    ]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def constrain(model: Model, coordinates: Coordinates, free: Free) -> Model:
    """The model with its free coordinates set."""
    arrays, structure = jax.tree.flatten(model)
    first = 0
    for leaf in leaves(model):
        part = slice(first, first + int(np.prod(leaf.shape)))
        moved = _TRANSFORMS[leaf.support][1](jnp.where(free[part], coordinates[part], 0))
        arrays[leaf.position] = jnp.where(
            free[part].reshape(leaf.shape), moved.reshape(leaf.shape), arrays[leaf.position]
        )
        first = part.stop
    return jax.tree.unflatten(structure, arrays)
