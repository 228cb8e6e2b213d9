"""The compiled loop behind `Stream`: filter some points, read off the state, raise alarms."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.core.kernel import as_kernel
from jaxcp.core.pytree import cast
from jaxcp.inference.online import OnlineState, take
from jaxcp.models.protocols import Point

#: Points in one call. Single points use the same program, so chunking cannot change a result.
CHUNK = 64

#: The columns of a reading. The probability of a change of each kind follows them.
LOG_PREDICTIVE, LEVEL, LEVEL_SD, SLOPE, SLOPE_SD, ALARM, DELAY, KINDS = range(8)


@jax.jit
def watch(
    model: Any, state: OnlineState, quiet: Array, rule: Array, table: Array, extras: dict[str, Array]
) -> tuple[OnlineState, Array, Array]:
    """Take in the rows (x, gap, y, live) of a table, up to the first that is not live.

    Args:
        quiet: Changes before this index have had their alarm.
        rule: The probability that raises an alarm, and how many points back a change may lie.
    """

    def body(row: Array, carry: tuple[OnlineState, Array, Array]) -> tuple[OnlineState, Array, Array]:
        state, quiet, readings = carry
        x, gap, y, _ = table[row]
        point = Point(x, gap, jnp.nan_to_num(y), ~jnp.isnan(y), jnp.array(True), {k: v[row] for k, v in extras.items()})
        state, term = take(model, state, point)
        reading, quiet = as_kernel(_read)(model, state.particles, state.count, quiet, rule, term)
        return state, quiet, readings.at[row].set(reading)

    readings = jnp.zeros((len(table), KINDS + len(model.kinds)), table.dtype)
    return lax.fori_loop(0, table[:, 3].sum().astype(jnp.int32), body, (state, quiet, readings))


def _read(model: Any, particles: Any, count: Array, quiet: Array, rule: Array, term: Array) -> tuple[Array, Array]:
    weights = jnp.exp(particles.log_weights)
    summaries = []
    for means, variances in model.moments(particles.belief):
        mean = (weights * means).sum()
        summaries += [mean, jnp.sqrt(jnp.where(weights > 0, weights * (variances + (means - mean) ** 2), 0).sum())]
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
def present(key: Array, model: Any, state: OnlineState, draws: int) -> tuple[Array, ...]:
    """Draws of the current segment: its state, σ, age and kind."""
    model, (pick_key, draw_key) = cast(model, state.x.dtype), jax.random.split(key)
    slots = jax.random.categorical(pick_key, state.particles.log_weights, shape=(draws,))
    chosen = jax.tree.map(lambda leaf: leaf[slots], state.particles)

    def draw(key: Array, belief: Any) -> tuple[Array, Array]:
        return model.snapshot(model.draw(key, belief, -1, model.blank(), jnp.zeros_like(state.x)))

    return *jax.vmap(draw)(jax.random.split(draw_key, draws), chosen.belief), state.count - chosen.starts, chosen.kinds
