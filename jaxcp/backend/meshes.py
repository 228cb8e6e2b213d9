"""Keeping the user's mesh out of our loops.

Under a mesh, an array's type says how it is split among the devices, and what a loop carries must
keep its type. Our loops work on one whole series, so they are traced and lowered with no mesh at
all, and only their operands and results are typed.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

_NO_MESH = AbstractMesh((), ())


def no_mesh() -> AbstractContextManager[object]:
    """A context in which arrays are traced without one."""
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def plain(aval: ShapedArray) -> ShapedArray:
    return ShapedArray(
        aval.shape, aval.dtype, aval.weak_type, sharding=NamedSharding(_NO_MESH, PartitionSpec())
    )


def _mesh_of(avals: Sequence[ShapedArray]) -> AbstractMesh:
    meshes = (aval.sharding.mesh for aval in avals if not aval.sharding.mesh.empty)
    return next(meshes, jax.sharding.get_abstract_mesh())


def shows_in(tree: PyTree) -> bool:
    """Whether a mesh is set, or these arrays' types say how they are split.

    In a `shard_map` that checks nothing, neither is so.
    """
    avals = map(jax.typeof, jax.tree.leaves(tree))
    typed = any(aval.manual_axis_type.varying or aval.sharding.mesh.explicit_axes for aval in avals)
    ambient = jax.sharding.get_abstract_mesh()
    return typed or len(ambient.manual_axes) < len(ambient.axis_names)


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """In a `shard_map`, the arrays marked as varying along every axis that any of them does."""
    each = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    every = frozenset().union(*each)
    return [
        array if own == every else lax.pcast(array, tuple(sorted(every - own)), to="varying")
        for array, own in zip(arrays, each, strict=True)
    ]


def typed_like(results: Sequence[ShapedArray], operands: Sequence[ShapedArray]) -> list[ShapedArray]:
    """The results' types: whole on every device of the operands' mesh, and varying as those do."""
    sharding = NamedSharding(_mesh_of(operands), PartitionSpec())
    varying = max((aval.manual_axis_type for aval in operands), key=lambda each: len(each.varying))
    return [
        ShapedArray(aval.shape, aval.dtype, aval.weak_type, sharding=sharding, manual_axis_type=varying)
        for aval in results
    ]
