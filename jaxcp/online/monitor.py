"""The compiled loop behind `Stream`: filter some points, read off the state, raise alarms."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.kernel import as_kernel
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import pytree, static
from jaxcp.inference.online import OnlineState, init, take
from jaxcp.models.protocols import Point

#: Points in one call. Single points use the same program, so chunking cannot change a result.
CHUNK = 64


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    """How to unpack. It is compared by identity, which is all that a call has time for."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]


_layout = functools.cache(_Layout)


@pytree
class Packed:
    """A model and a filter's state as two flat arrays. A call costs microseconds for each array.

    Beside them go `rule`, the alarm's threshold and window, and `quiet`, the first index at which
    a change has had no alarm.
    """

    numbers: Array
    labels: Array
    layout: _Layout = static()

    @classmethod
    def of(cls, model: Any, state: OnlineState, rule: Any, quiet: Any) -> "Packed":
        leaves, structure = jax.tree.flatten((rule, quiet, model, state))
        numbers = [leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"]
        labels = [leaf.ravel().view("int32") for leaf in leaves if leaf.dtype.kind != "f"]
        join = rule.__array_namespace__().concat
        return cls(
            join(numbers),
            join(labels),
            _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)),
        )

    def parts(self) -> tuple[Any, OnlineState, Array, Array]:
        """The arguments of `of`."""
        used, leaves = {True: 0, False: 0}, []
        for shape, dtype in self.layout.leaves:
            real = dtype.kind == "f"
            first, used[real] = used[real], used[real] + math.prod(shape)
            leaves.append(
                (self.numbers if real else self.labels)[first : used[real]].view(dtype).reshape(shape)
            )
        rule, quiet, model, state = jax.tree.unflatten(self.layout.structure, leaves)
        return model, state, rule, quiet


@functools.partial(jax.jit, static_argnames="capacity")
def begin(key: Array, model: Any, rule: Array, capacity: int) -> Packed:
    return Packed.of(model, init(key, model, capacity, dtype=rule.dtype), rule, jnp.int32(1))


@jax.jit
@as_kernel
def watch(packed: Packed, table: Array, extras: dict[str, Array]) -> tuple[Packed, Array]:
    """Take in the rows (x, gap, y, live) of a table, up to the first that is not live.

    Each point's reading is: its log predictive density; the level, the slope, and the sd after
    each; whether an alarm fired; the change's age; and its probability by kind.
    """
    model, state, rule, quiet = packed.parts()

    def body(row: Array, carry: tuple[OnlineState, Array, Array]) -> tuple[OnlineState, Array, Array]:
        state, quiet, readings = carry
        x, gap, y, _ = table[row]
        seen = ~jnp.isnan(y)
        point = Point(
            x, gap, jnp.where(seen, y, 0), seen, jnp.array(True), {k: v[row] for k, v in extras.items()}
        )
        state, term = take(model, state, point)
        reading, quiet = _read(model, state.particles, state.count, quiet, rule, term)
        return state, quiet, lax.dynamic_update_index_in_dim(readings, reading, row, 0)

    readings = jnp.zeros((len(table), 7 + len(model.kinds)), table.dtype)
    state, quiet, readings = lax.fori_loop(
        0, table[:, 3].astype(jnp.int32).sum(), body, (state, quiet, readings)
    )
    return Packed.of(model, state, rule, quiet), readings


def _read(
    model: Any, particles: Any, count: Array, quiet: Array, rule: Array, term: Array
) -> tuple[Array, Array]:
    weights = jnp.exp(particles.log_weights)
    summaries = []
    for means, variances in model.moments(particles.belief):
        mean = (weights * means).sum()
        summaries += [
            mean,
            jnp.sqrt(jnp.where(weights > 0, weights * (variances + (means - mean) ** 2), 0).sum()),
        ]
    summaries += [jnp.zeros_like(term) + (0 if summaries else jnp.nan)] * (4 - len(summaries))

    news = jnp.where(particles.starts >= jnp.maximum(quiet, count - rule[1].astype(count.dtype)), weights, 0)
    chances = [jnp.where(particles.kinds == number, news, 0).sum() for number in range(len(model.kinds))]
    # Bends are how a flexible model follows a smooth curve, and raise no alarm.
    alarming = [kind.carries < 2 or kind.fresh_noise for kind in model.kinds]
    chances = [chance * counts for chance, counts in zip(chances, alarming, strict=True)]
    alarm = sum(chances) >= rule[0]
    delay = count - 1 - jnp.where(news == news.max(), particles.starts, 0).max()
    reading = jnp.stack([term, *summaries, alarm.astype(term.dtype), delay.astype(term.dtype), *chances])
    return reading, jnp.where(alarm, count, quiet)


@functools.partial(jax.jit, static_argnames="draws")
def present(key: Array, packed: Packed, draws: int) -> tuple[Array, ...]:
    """Draws of the current segment: its state, σ, age and kind."""
    (model, state, _, _), (pick_key, draw_key) = packed.parts(), jax.random.split(threefry(key))
    slots = jax.random.categorical(pick_key, state.particles.log_weights, shape=(draws,))
    chosen = jax.tree.map(lambda leaf: leaf[slots], state.particles)

    def draw(key: Array, belief: Any) -> tuple[Array, Array]:
        return model.snapshot(model.draw(key, belief, -1, model.blank(), jnp.zeros_like(state.x)))

    return (
        *jax.vmap(draw)(jax.random.split(draw_key, draws), chosen.belief),
        state.count - chosen.starts,
        chosen.kinds,
    )
