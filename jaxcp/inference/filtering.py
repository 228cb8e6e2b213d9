"""The filter over a whole series."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.kernel import as_kernel, as_outer_kernel, meshless
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast, pytree, static, whole_number
from jaxcp.errors import InputError
from jaxcp.inference.particles import Change, Particles, Settings, absorb, first_particles, prune
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.points import Extras, as_points, check_arrays, detrended
from jaxcp.models.protocols import Family, Point

#: The points in a stretch. The filter skips a stretch of padding, and keeps its state only at the
#: start of each; the smoother replays one stretch at a time.
STRETCH = 128

#: Past this many points, a gradient too keeps only the state at the start of each stretch.
_LONG = 2**15

#: On an accelerator's portable path, the points that share the launches of one turn of a loop.
_UNROLL = 4

#: Within a block a gradient keeps the results of these, and recomputes the cheap arithmetic between.
_COSTLY = frozenset(["exp", "log", "log1p", "reduce", "reduce_sum", "reduce_max", "jit", "custom_jvp_call"])


class Inputs(NamedTuple):
    """What the filter reads, by stretch, block and point."""

    points: Point
    indices: Array
    uniforms: Array


@pytree
class Filtered:
    """The result of `filter`.

    Attributes:
        log_evidence: The log marginal likelihood.
        log_predictive: Its term for each point: log p(y | the points before), shape (n,).
        particles: The hypotheses about the last segment.
        history: The particles at the start of every 128th point, from which `smooth` recomputes
            the rest.
        gave_way: How many times `SRC` reached the capacity and fell back to `SOR`.
    """

    log_evidence: Array
    log_predictive: Array
    particles: Particles
    history: Particles
    gave_way: Array
    inputs: Inputs = dataclasses.field(repr=False)
    order: Array = dataclasses.field(repr=False)
    settings: Settings = static(repr=False)


def filter(
    key: Array,
    model: Family,
    x: Any,
    y: Any,
    particles: int = 128,
    *,
    mask: Any = None,
    extras: Extras = None,
    resampling: Resampling = SOR(),
) -> Filtered:
    """Run the filter, keeping what `smooth` needs.

    Args:
        key: A JAX random key, used only to prune.
        model: The model. It is cast to the dtype of the data.
        x: Positions in increasing order, shape (n,).
        y: Values, shape (n,); NaN where one is missing.
        particles: The capacity. With at least n × kinds, `SOR` prunes nothing.
        mask: False at padding, which leaves every result as it is without it.
        extras: Further values for each point: `"yerr"`, `"exposure"` or `"covariates"`.
        resampling: The pruning rule.
    """
    check_arrays(x, y, mask, extras)
    settings = settings_for(model, particles, resampling, len(x))
    return run_filter(key, model, jnp.asarray(x), jnp.asarray(y), mask, extras, settings=settings)


def log_evidence(
    key: Array,
    model: Family,
    x: Any,
    y: Any,
    particles: int = 128,
    *,
    mask: Any = None,
    extras: Extras = None,
    resampling: Resampling = SOR(),
) -> Array:
    """The log marginal likelihood, differentiable in the model, x and y.

    The arguments are those of `filter`. When particles are pruned, the value and its gradient are
    both estimates that depend on the key.
    """
    check_arrays(x, y, mask, extras)
    settings = settings_for(model, particles, resampling, len(x))
    return _log_evidence(key, model, jnp.asarray(x), jnp.asarray(y), mask, extras, settings)


def settings_for(model: Family, particles: int, resampling: Resampling, n: int) -> Settings:
    if not hasattr(model, "collapse"):
        raise InputError(f"model must be a model object, such as a PiecewisePolynomial, not {model!r}")
    if not isinstance(resampling, Resampling):
        raise InputError(f"resampling must be jaxcp.SOR(...) or jaxcp.SRC(...), not {resampling!r}")
    kinds = len(model.kinds)
    # Room beyond n × kinds would stay empty.
    return Settings(min(whole_number("particles", particles), max(n, 32) * kinds), kinds, resampling)


@functools.partial(jax.jit, static_argnames="settings")
@meshless
def run_filter(
    key: Array, model: Family, x: Array, y: Array, mask: Any, extras: Extras, *, settings: Settings
) -> Filtered:
    points, order = as_points(x, y, mask, extras, STRETCH)
    model = cast(model, points.y.dtype).for_smoothing()
    inputs = _inputs(key, detrended(model, points), settings)
    run = as_outer_kernel(functools.partial(_run, settings=settings), settings.slots, made_up)
    last, (history, terms, gave_way) = run(model, inputs)
    predictive = jnp.zeros(len(x), terms.dtype).at[order].set(terms.reshape(-1), mode="drop")
    return Filtered(terms.sum(), predictive, last, history, gave_way.sum(), inputs, order, settings)


@functools.partial(jax.jit, static_argnames="settings")
def _log_evidence(
    key: Array, model: Family, x: Array, y: Array, mask: Any, extras: Extras, settings: Settings
) -> Array:
    points, _ = meshless(as_points)(x, y, mask, extras, multiple=STRETCH)
    return log_predictive(key, cast(model, points.y.dtype), points, settings).sum()


def log_predictive(key: Array, model: Family, points: Point, settings: Settings) -> Array:
    """Each point's term of the log evidence, for points already padded to whole stretches."""
    terms = as_outer_kernel(
        lambda model, inputs: _run(model, inputs, settings)[1][1], settings.slots, made_up
    )
    return terms(model, _inputs(key, detrended(model, points), settings)).reshape(-1)


def pruning_uniform(key: Array, block: Array, dtype: Any) -> Array:
    """The one random number that prunes a block. Both dtypes get the same one."""
    return jax.random.uniform(jax.random.fold_in(threefry(key), block), (), jnp.float32).astype(dtype)


def _inputs(key: Array, points: Point, settings: Settings) -> Inputs:
    n, shape = len(points.x), (-1, STRETCH // settings.block, settings.block)
    uniforms = jax.vmap(lambda block: pruning_uniform(key, block, points.y.dtype))(
        jnp.arange(n // settings.block)
    )
    shaped = jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), (points, jnp.arange(n, dtype=jnp.int32)))
    return Inputs(shaped[0], shaped[1], uniforms.reshape(shape[:2]))


def made_up(random: np.random.Generator, model: Family, inputs: Inputs) -> tuple[Family, Inputs]:
    """A model and one stretch of data, in the shapes given, on which to try a fused kernel.

    Numbers near a half are in range for a scale, a probability and a correlation alike.
    """
    model, inputs = jax.tree.map(lambda leaf: random.uniform(0.3, 0.7, leaf.shape), (model, inputs))
    indices = np.arange(inputs.indices.size).reshape(inputs.indices.shape)
    live = indices < STRETCH
    points = inputs.points._replace(
        x=np.minimum(indices, STRETCH - 1) / STRETCH,
        gap=(live & (indices > 0)) / STRETCH,
        observed=live & (random.random(live.shape) < 0.9),
        live=live,
    )
    return model, Inputs(points, jnp.asarray(indices), inputs.uniforms)


def _run(
    model: Family, inputs: Inputs, settings: Settings
) -> tuple[Particles, tuple[Particles, Array, Array]]:
    def work(particles: Particles, inputs: Inputs) -> tuple[Particles, Array, Array]:
        particles, (terms, _, gave_way) = run_stretch(model, particles, inputs, settings, record=False)
        return particles, terms, gave_way

    def skip(particles: Particles, inputs: Inputs) -> tuple[Particles, Array, Array]:
        return particles, jnp.zeros_like(inputs.points.y), jnp.zeros(inputs.uniforms.shape, bool)

    def stretch(before: Particles, inputs: Inputs) -> tuple[Particles, tuple[Particles, Array, Array]]:
        after, terms, gave_way = lax.cond(inputs.points.live[0, 0], work, skip, before, inputs)
        return after, (before, terms, gave_way)

    body = jax.checkpoint(stretch, prevent_cse=False) if inputs.indices.size > _LONG else stretch
    return lax.scan(body, first_particles(model, settings, inputs.points.y.dtype), inputs)


def _is_costly(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive.name in _COSTLY


def run_stretch(
    model: Family, particles: Particles, inputs: Inputs, settings: Settings, record: bool
) -> tuple[Particles, tuple[Array, Change | None, Array]]:
    """Filter one stretch: each point's log predictive density, its record if asked, and SRC's flags."""

    def points(
        model: Family, particles: Particles, each: tuple[Point, Array], wide: bool = False
    ) -> tuple[Particles, Any]:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=_is_costly)
        def step(particles: Particles, each: tuple[Point, Array]) -> tuple[Particles, Any]:
            particles, term, change = absorb(model, particles, *each, settings, wide)
            return particles, (term, change if record else None)

        return lax.scan(step, particles, each, unroll=_UNROLL if wide else 1)

    def block(particles: Particles, inputs: Inputs) -> tuple[Particles, Any]:
        particles, gave_way = prune(particles, inputs.uniforms, settings)
        run = as_kernel(points, wide=functools.partial(points, wide=True))
        particles, outputs = run(model, particles, (inputs.points, inputs.indices))
        return particles, (*outputs, gave_way)

    return lax.scan(block, particles, inputs)
