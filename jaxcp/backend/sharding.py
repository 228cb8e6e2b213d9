"""One function over a batch of series, spread across devices and hosts."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PyTree

from jaxcp.backend.kernel import meshless
from jaxcp.backend.spreading import series_mesh, spread

T = TypeVar("T")


def sharded(function: Callable[..., T], mesh: Mesh | None = None) -> Callable[..., T]:
    """Like `jax.vmap(function)`, with the batch split across the devices of a mesh.

    Every argument is mapped over its first axis, whose length need not divide by the number of
    devices. Every device, on every host, ends up with the whole result, so return scores rather
    than draws where you can.

    Args:
        function: The work for one series.
        mesh: The devices, along any axes. By default those of a sharded argument, or of
            `jax.set_mesh`, or else all of `jax.devices()`.

    Returns:
        The function of a whole batch.
    """

    @jax.jit(static_argnames="flat")
    @meshless
    def over_mesh(*arguments: PyTree, flat: Mesh) -> T:
        size = len(jax.tree.leaves(arguments)[0])
        rows = jnp.minimum(jnp.arange(-(-size // flat.size) * flat.size), size - 1)
        padded = jax.tree.map(lambda a: a[rows], arguments)
        results, _ = spread(lambda *each: (function(*each), None), flat, *padded)
        return jax.tree.map(lambda a: a[:size], results)

    def mapped(*arguments: PyTree) -> T:
        try:
            ambient = jax.sharding.get_mesh()
        except ValueError:  # Under `jit` a mesh can be neither read nor left.
            ambient = None
        shardings = [leaf.sharding for leaf in jax.tree.leaves(arguments) if _is_on_a_mesh(leaf)]
        known = [each for each in (mesh, *(s.mesh for s in shardings), ambient) if each and not each.empty]
        flat = series_mesh(known[0].devices if known else jax.devices())
        with jax.set_mesh(None) if ambient and not ambient.empty else contextlib.nullcontext():
            return over_mesh(*arguments, flat=flat)

    return mapped


def _is_on_a_mesh(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    return isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh.size > 1
