"""The filter one point at a time, as pure functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.core.pytree import cast, pytree, replace, static
from jaxcp.inference.filtering import pruning_uniform, settings_for
from jaxcp.inference.particles import Particles, Settings, absorb, first_particles, prune
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.points import Extras
from jaxcp.models.protocols import Family, Point


@pytree
class OnlineState:
    """All that the filter remembers. Its size does not grow.

    Attributes:
        particles: The hypotheses about the current segment.
        count: The number of points so far.
        x: The position of the last one.
        log_evidence: The log marginal likelihood so far.
    """

    particles: Particles
    count: Array
    x: Array
    log_evidence: Array
    key: Array
    settings: Settings = static(repr=False)

    def change_probability(self, within: Any = 10) -> Array:
        """P(the current segment started in the last `within` points), for each kind: (kinds,)."""
        last = self.particles
        recent = jnp.where(last.starts >= self.count - within, jnp.exp(last.log_weights), 0)
        return jnp.where(last.kinds[None] == jnp.arange(self.settings.kinds)[:, None], recent[None], 0).sum(
            axis=1
        )


def init(
    key: Array, model: Family, particles: int = 128, *, dtype: Any = float, resampling: Resampling = SOR()
) -> OnlineState:
    """The state before any data. With the same key, stepping through a series equals `filter`."""
    settings = settings_for(model, particles, resampling, 2**31)
    zero = jnp.zeros((), jnp.result_type(dtype))
    return OnlineState(
        first_particles(cast(model, zero.dtype), settings, zero.dtype),
        jnp.int32(0),
        zero,
        zero,
        key,
        settings,
    )


def step(
    model: Family, state: OnlineState, x: Any, y: Any, *, extras: Extras = None
) -> tuple[OnlineState, Array]:
    """Take in one point; NaN in y is a missing value.

    Returns:
        The new state, and log p(y | the points before). An x that goes backwards makes both NaN.
    """
    model, x, y, extras = cast((model, x, y, dict(extras or {})), state.x.dtype)
    gap, observed = jnp.where(state.count > 0, x - state.x, 0), ~jnp.isnan(y)
    y = jnp.where(observed, y, 0) - jnp.sum(
        model.regression(x[None], jax.tree.map(lambda a: a[None], extras))
    )
    return take(
        model,
        state,
        Point(x, gap, jnp.where(gap >= 0, y, jnp.nan), observed | ~(gap >= 0), jnp.array(True), extras),
    )


def take(model: Family, state: OnlineState, point: Point) -> tuple[OnlineState, Array]:
    """`step`, for a point that has been prepared."""
    settings = state.settings

    def pruned(particles: Particles) -> Particles:
        return prune(
            particles, pruning_uniform(state.key, state.count // settings.block, state.x.dtype), settings
        )[0]

    particles = lax.cond(state.count % settings.block == 0, pruned, lambda same: same, state.particles)
    particles, term, _ = absorb(model, particles, point, state.count, settings)
    return replace(
        state, particles=particles, count=state.count + 1, x=point.x, log_evidence=state.log_evidence + term
    ), term
