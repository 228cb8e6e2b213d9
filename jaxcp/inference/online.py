"""The filter one point at a time, as pure functions."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxcp.backend.kernel import as_kernel
from jaxcp.core.arrays import Index, Key, Scalar
from jaxcp.core.pytree import cast, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.inference.filtering import pruning_uniform, settings_for
from jaxcp.inference.particles import Particles, Settings, absorb, first_particles, prune
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.description import shape_of_a_value
from jaxcp.models.points import with_value
from jaxcp.models.protocols import Family, Filterable
from jaxcp.models.records import Point


@pytree
class OnlineState:
    """All that the filter remembers. Its size does not grow.

    Attributes:
        particles: The hypotheses about the current segment.
        count: The number of points so far.
        x: The position of the last one.
        log_evidence: The log marginal likelihood so far.
        key: The key that `init` was given.
    """

    particles: Particles
    count: Index
    x: Scalar
    log_evidence: Scalar
    key: Key
    settings: Settings = static(repr=False)

    def change_probability(self, within: Index | int = 10) -> Float[Array, "kinds"]:
        """How probable a recent change is.

        Args:
            within: How many of the last points count as recent.

        Returns:
            For each kind, the probability that the current segment started with one among those points.
        """
        last = self.particles
        recent = jnp.where(last.starts >= self.count - within, jnp.exp(last.log_weights), 0)
        of_kind = last.kinds[None] == jnp.arange(self.settings.kinds)[:, None]
        return jnp.where(of_kind, recent[None], 0).sum(axis=1)


def init(
    key: Key,
    model: Family,
    particles: int = 128,
    *,
    dtype: DTypeLike = float,
    resampling: Resampling = SOR(),
) -> OnlineState:
    """Start a filter that takes one point at a time. With the same key, it equals `filter`.

    Args:
        key: A JAX random key, used only to prune.
        model: The model.
        particles: The capacity.
        dtype: The precision; by default JAX's.
        resampling: The pruning rule.

    Returns:
        The state before any data, to pass to `step`.
    """
    settings = settings_for(model, particles, resampling, 2**31)
    zero = jnp.zeros((), jnp.result_type(dtype))
    first = first_particles(cast(model, zero.dtype), settings, zero.dtype)
    return OnlineState(first, count=jnp.int32(0), x=zero, log_evidence=zero, key=key, settings=settings)


def step(
    model: Family,
    state: OnlineState,
    x: Scalar | float,
    y: ArrayLike,
    *,
    extras: Mapping[str, ArrayLike] | None = None,
) -> tuple[OnlineState, Scalar]:
    """Take in one point.

    Args:
        model: The model that `init` was given.
        state: The state so far.
        x: The point's position.
        y: Its value, or one for each of the `Channels`; NaN if it is missing.
        extras: Its `"yerr"`, `"exposure"` or row of `"covariates"`.

    Returns:
        The new state, and log p(y | the points before). An x that goes backwards makes both NaN.
    """
    dtype = state.x.dtype
    model = cast(model, dtype)
    x = jnp.asarray(x, dtype)
    y = jnp.asarray(y, dtype)
    own = {name: jnp.asarray(value, dtype) for name, value in (extras or {}).items()}
    gap = jnp.where(state.count > 0, x - state.x, 0)
    in_order = gap >= 0
    if y.shape != shape_of_a_value(model):
        raise InputError(f"y has shape {y.shape}, and one point of this model has {shape_of_a_value(model)}")
    point = with_value(Point(x, gap, y, in_order, jnp.array(True), own), jnp.where(in_order, y, 0))
    as_series = jax.tree.map(lambda leaf: leaf[None], (x, point.y, own))
    y = jnp.where(in_order, model.without_offset(*as_series)[0], jnp.nan)
    return take(model, state, point._replace(y=y))


@functools.partial(jax.jit, inline=True)
def take(model: Filterable, state: OnlineState, point: Point) -> tuple[OnlineState, Scalar]:
    """`step`, for a point that has been prepared."""
    settings = state.settings

    def pruned(particles: Particles) -> Particles:
        uniform = pruning_uniform(state.key, state.count // settings.interval, state.x.dtype)
        return prune(particles, uniform, settings)[0]

    particles = lax.cond(state.count % settings.interval == 0, pruned, lambda same: same, state.particles)
    # As a kernel, it keeps its higher derivatives inside a user's own `scan`.
    absorbed = as_kernel(functools.partial(absorb, settings=settings))
    particles, term, _ = absorbed(model, particles, point, state.count)
    log_evidence = state.log_evidence + term
    return replace(
        state, particles=particles, count=state.count + 1, x=point.x, log_evidence=log_evidence
    ), term
