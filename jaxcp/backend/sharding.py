"""One function over a batch of series, spread across devices and hosts."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding

from jaxcp.backend.kernel import meshless
from jaxcp.backend.spreading import series_mesh, spread


def sharded(function: Callable[..., Any], mesh: Mesh | None = None) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, with the batch split across the devices of a mesh.

    Every argument is mapped over its first axis, whose length need not divide by the number of
    devices. Every device, on every host, ends up with the whole result, so return scores rather
    than draws where you can.

    Args:
        function: The work for one series.
        mesh: The devices, along any axes. By default those of a sharded argument, or of
            `jax.set_mesh`, or else all of `jax.devices()`.
    """

    @jax.jit(static_argnames="flat")
    @meshless
    def over_mesh(*arguments: Any, flat: Mesh) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        rows = jnp.minimum(jnp.arange(-(-size // flat.size) * flat.size), size - 1)
        padded = jax.tree.map(lambda a: a[rows], arguments)
        results, _ = spread(lambda *each: (function(*each), None), flat, *padded)
        return jax.tree.map(lambda a: a[:size], results)

    def mapped(*arguments: Any) -> Any:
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


def _is_on_a_mesh(leaf: Any) -> bool:
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return concrete and isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh.size > 1
