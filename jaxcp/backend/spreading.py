"""A batch of series, split evenly among devices."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

#: How a batch lies on a `series_mesh`.
SERIES = PartitionSpec("series")


def series_mesh(devices: Sequence[jax.Device] | np.ndarray) -> Mesh:
    """The devices along one axis."""
    return Mesh(np.asarray(devices).reshape(-1), ("series",), axis_types=(AxisType.Auto,))


def spread(
    function: Callable[..., tuple[PyTree, PyTree]], mesh: Mesh, *arguments: PyTree
) -> tuple[PyTree, PyTree]:
    """`vmap` a function with two results, each device of a `series_mesh` taking its share.

    Returns:
        The first result, whole on every device; and the second, still split among them.
    """
    if mesh.size == 1:
        return jax.vmap(function)(*arguments)
    size = len(jax.tree.leaves(arguments)[0])

    def on_each_device(shares: PyTree) -> tuple[PyTree, PyTree]:
        whole, split = _hidden(jax.vmap(function)(*_restored(shares, size // mesh.size)))
        return lax.all_gather(whole, "series", tiled=True), split

    specs = PartitionSpec(), SERIES
    run = jax.shard_map(on_each_device, mesh=mesh, in_specs=SERIES, out_specs=specs, check_vma=False)
    return _restored(run(_hidden(arguments)), size)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Empty:
    """Stands for an array with no elements. XLA can crash on one that enters or leaves a `shard_map`."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _hidden(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if leaf.size else _Empty(leaf.shape[1:], leaf.dtype), tree)


def _restored(tree: PyTree, rows: int) -> PyTree:
    def restore(node: PyTree) -> PyTree:
        return jnp.zeros((rows, *node.shape), node.dtype) if isinstance(node, _Empty) else node

    return jax.tree.map(restore, tree, is_leaf=lambda node: isinstance(node, _Empty))
