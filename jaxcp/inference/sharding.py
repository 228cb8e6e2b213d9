"""One function over a batch of series, spread across devices and hosts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec


def sharded(function: Callable[..., Any], mesh: Mesh | None = None) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, with the batch split across the devices of a mesh.

    Every argument is mapped over its first axis, whose length need not divide by the number of
    devices. Every device, on every host, ends up with the whole result, so return scores rather
    than draws where you can.

    Args:
        function: The work for one series.
        mesh: The devices, along any axes. By default, all of `jax.devices()`.
    """
    devices = jax.devices() if mesh is None else mesh.devices.reshape(-1)
    flat = Mesh(devices, ("series",), axis_types=(AxisType.Auto,))

    def local(*arguments: Any) -> Any:
        return lax.all_gather(jax.vmap(function)(*arguments), "series", tiled=True)

    spread = jax.shard_map(
        local, mesh=flat, in_specs=PartitionSpec("series"), out_specs=PartitionSpec(), check_vma=False
    )

    @jax.jit
    def mapped(*arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        rows = jnp.minimum(jnp.arange(-(-size // flat.size) * flat.size), size - 1)
        return jax.tree.map(lambda a: a[:size], spread(*jax.tree.map(lambda a: a[rows], arguments)))

    return mapped
