"""The filter over a whole series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PyTree

from jaxcp.backend.kernel import as_kernel, as_outer_kernel, meshless
from jaxcp.core.arrays import GivenFloats, GivenMask, Index, Key, Scalar
from jaxcp.core.checks import whole_number
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast, pytree, static
from jaxcp.errors import InputError
from jaxcp.inference import examples
from jaxcp.inference.particles import Change, Particles, Settings, absorb, first_particles, is_costly, prune
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.checking import check_arrays
from jaxcp.models.description import is_family
from jaxcp.models.points import Data, as_points, deseasonalised_points
from jaxcp.models.protocols import ChangePrior, Family, Filterable, Smoothable
from jaxcp.models.records import Extras, Point

#: The points in a stretch. The filter skips a stretch of padding, and keeps its state only at the
#: start of each; the smoother replays one stretch at a time.
STRETCH = 128

#: Past this many points, a gradient is `frugal`, whatever its settings say.
_LONG = 2**15

#: On an accelerator's portable path, the points that share the launches of one turn of a loop.
_UNROLL = 4


class Inputs(NamedTuple):
    """What the filter reads, by stretch, interval and point."""

    points: Point
    indices: Int[Array, "*stretches intervals interval"]
    uniforms: Float[Array, "*stretches intervals"]


@pytree
class Filtered:
    """The result of `filter`.

    Attributes:
        log_evidence: The log marginal likelihood.
        log_predictive: Its term for each point: log p(y | the points before).
        particles: The hypotheses about the last segment.
        history: The particles at the start of every 128th point, from which `smooth` recomputes
            the rest.
        gave_way: How many times `SRC` reached the capacity and fell back to `SOR`.
    """

    log_evidence: Scalar
    log_predictive: Float[Array, "n"]
    particles: Particles
    history: Particles
    gave_way: Index
    inputs: Inputs = dataclasses.field(repr=False)
    order: Int[Array, "padded"] = dataclasses.field(repr=False)
    settings: Settings = static(repr=False)


def filter(
    key: Key,
    model: Family,
    x: GivenFloats,
    y: GivenFloats,
    particles: int = 128,
    *,
    mask: GivenMask = None,
    extras: Extras | None = None,
    resampling: Resampling = SOR(),
) -> Filtered:
    """Run the filter, keeping what `smooth` needs.

    Args:
        key: A JAX random key, used only to prune.
        model: The model. It is cast to the dtype of the data.
        x: Positions in increasing order, shape (n,).
        y: Values, shape (n,), or (n, channels) for `Channels`; NaN where one is missing.
        particles: The capacity. With at least n × kinds, `SOR` prunes nothing.
        mask: False at padding, which leaves every result as it is without it.
        extras: Further values for each point: `"yerr"`, `"exposure"` or `"covariates"`.
        resampling: The pruning rule.

    Returns:
        The log evidence, the last particles, and the history.
    """
    check_arrays(x, y, mask, extras, model)
    settings = settings_for(model, particles, resampling, np.size(x))
    return run_filter(key, model, Data(jnp.asarray(x), jnp.asarray(y), mask, extras), settings=settings)


def log_evidence(
    key: Key,
    model: Family,
    x: GivenFloats,
    y: GivenFloats,
    particles: int = 128,
    *,
    mask: GivenMask = None,
    extras: Extras | None = None,
    resampling: Resampling = SOR(),
) -> Scalar:
    """The log marginal likelihood, differentiable in the model, x and y.

    Args:
        key: A JAX random key, used only to prune.
        model: The model. It is cast to the dtype of the data.
        x: Positions in increasing order, shape (n,).
        y: As for `filter`.
        particles: As for `filter`.
        mask: As for `filter`.
        extras: As for `filter`.
        resampling: As for `filter`.

    Returns:
        The value. When particles are pruned, it and its gradient are estimates that depend on the key.

    Examples:
        A step of 6 calls for a larger scale than 1:

        >>> import jax, jaxcp, numpy as np
        >>> x = np.arange(200.0)
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (x >= 120)
        >>> model = jaxcp.PiecewisePolynomial((1.0,), jaxcp.Geometric(0.01))
        >>> gradient = jax.grad(jaxcp.log_evidence, argnums=1)(jax.random.key(0), model, x, y)
        >>> bool(gradient.scales[0] > 0)
        True
    """
    check_arrays(x, y, mask, extras, model)
    settings = settings_for(model, particles, resampling, np.size(x))
    return _log_evidence(key, model, Data(jnp.asarray(x), jnp.asarray(y), mask, extras), settings)


def check_model(model: object) -> None:
    """Refuse what is no model object. The functional core takes no presets."""
    if not is_family(model):
        raise InputError(f"model must be a model object, such as a PiecewisePolynomial, not {model!r}")


def settings_for(model: ChangePrior, particles: int, resampling: Resampling, n: int) -> Settings:
    """The shape of a filter over n points, from the user's arguments, which it checks."""
    check_model(model)
    if not isinstance(resampling, Resampling):
        raise InputError(f"resampling must be jaxcp.SOR(...) or jaxcp.SRC(...), not {resampling!r}")
    kinds = len(model.kinds)
    # Room beyond n × kinds would stay empty.
    return Settings(min(whole_number("particles", particles), max(n, 32) * kinds), kinds, resampling)


@functools.partial(jax.jit, static_argnames="settings")
@meshless
def run_filter(key: Key, model: Smoothable, data: Data, *, settings: Settings) -> Filtered:
    """`filter`, after its checks."""
    points, order = as_points(*data, STRETCH)
    model = cast(model, points.y.dtype).for_smoothing()
    inputs = _inputs(key, deseasonalised_points(model, points), settings)
    run = _as_loop(functools.partial(_run, settings=settings), settings)
    last, (history, terms, fallbacks) = run(model, inputs)
    predictive = jnp.zeros(np.shape(data.x), terms.dtype).at[order].set(terms.reshape(-1), mode="drop")
    return Filtered(terms.sum(), predictive, last, history, fallbacks.sum(), inputs, order, settings)


@functools.partial(jax.jit, static_argnames="settings")
def _log_evidence(key: Key, model: Filterable, data: Data, settings: Settings) -> Scalar:
    points, _ = meshless(as_points)(*data, multiple=STRETCH)
    return log_predictive(key, cast(model, points.y.dtype), points, settings).sum()


# Learning calls this for a value and for a gradient, and `jit` lets both share one trace.
@functools.partial(jax.jit, static_argnames="settings", inline=True)
def log_predictive(key: Key, model: Filterable, points: Point, settings: Settings) -> Float[Array, "padded"]:
    """Each point's term of the log evidence, for points already padded to whole stretches."""

    def run(model: Filterable, inputs: Inputs) -> tuple[Array, PyTree]:
        last, (_, terms, _) = _run(model, inputs, settings)
        # The survivors are for a fused kernel's trial, since a fault in pruning barely shows in the terms.
        return terms, (last.starts, lax.stop_gradient(last.log_weights))

    inputs = _inputs(key, deseasonalised_points(model, points), settings)
    return _as_loop(run, settings)(model, inputs)[0].reshape(-1)


def pruning_uniform(key: Key, interval: Index, dtype: DTypeLike) -> Scalar:
    """The one random number that prunes an interval. Both dtypes get the same one."""
    return jax.random.uniform(jax.random.fold_in(threefry(key), interval), (), jnp.float32).astype(dtype)


def _inputs(key: Key, points: Point, settings: Settings) -> Inputs:
    n = points.x.size
    shape = (-1, STRETCH // settings.interval, settings.interval)
    intervals = jnp.arange(n // settings.interval)
    uniforms = jax.vmap(lambda interval: pruning_uniform(key, interval, points.y.dtype))(intervals)
    return Inputs(
        points=jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), points),
        indices=jnp.arange(n, dtype=jnp.int32).reshape(shape),
        uniforms=uniforms.reshape(shape[:2]),
    )


def trial_arguments(
    settings: Settings, random: np.random.Generator, series: int, model: PyTree, inputs: Inputs, room: int
) -> list[tuple[PyTree, Inputs]]:
    """`examples.made_up`, as the filter reads it."""
    model, points, uniforms = examples.made_up(random, series, model, inputs.points, settings, room)
    indices: Any = np.arange(inputs.indices.size).reshape(inputs.indices.shape)
    return [(model, Inputs(points, indices, each)) for each in uniforms]  # type: ignore[arg-type]


def _as_loop(function: Callable[[Filterable, Inputs], PyTree], settings: Settings) -> Callable[..., PyTree]:
    example = functools.partial(trial_arguments, settings, room=settings.capacity)
    return as_outer_kernel(function, settings.slots, example)


def _run(
    model: Filterable, inputs: Inputs, settings: Settings
) -> tuple[Particles, tuple[Particles, Array, Array]]:
    """The last particles; and for each stretch, those before it, its log predictive terms and SRC's flags."""

    def work(particles: Particles, inputs: Inputs) -> tuple[Particles, Array, Array]:
        particles, (terms, _, fallbacks) = run_stretch(model, particles, inputs, settings, record=False)
        return particles, terms, fallbacks

    def skip(particles: Particles, inputs: Inputs) -> tuple[Particles, Array, Array]:
        return particles, jnp.zeros_like(inputs.points.x), jnp.zeros(inputs.uniforms.shape, bool)

    def stretch(before: Particles, inputs: Inputs) -> tuple[Particles, tuple[Particles, Array, Array]]:
        after, terms, fallbacks = lax.cond(inputs.points.live[0, 0], work, skip, before, inputs)
        return after, (before, terms, fallbacks)

    size = inputs.indices.size
    frugal = settings.frugal or (isinstance(size, int) and size > _LONG)
    body = jax.checkpoint(stretch, prevent_cse=False) if frugal else stretch
    return lax.scan(body, first_particles(model, settings, inputs.points.y.dtype), inputs)


def run_stretch(
    model: Filterable, particles: Particles, inputs: Inputs, settings: Settings, record: bool
) -> tuple[Particles, tuple[Array, Change | None, Array]]:
    """Filter one stretch: each point's log predictive density, its record if asked, and SRC's flags."""

    def points(
        model: Filterable, particles: Particles, each: tuple[Point, Array], wide: bool = False
    ) -> tuple[Particles, PyTree]:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=is_costly)
        def step(particles: Particles, each: tuple[Point, Index]) -> tuple[Particles, PyTree]:
            particles, term, change = absorb(model, particles, *each, settings, wide)
            return particles, (term, change if record else None)

        return lax.scan(step, particles, each, unroll=_UNROLL if wide else 1)

    def interval(particles: Particles, inputs: Inputs) -> tuple[Particles, PyTree]:
        particles, fallbacks = prune(particles, inputs.uniforms, settings)
        run = as_kernel(points, wide=functools.partial(points, wide=True))
        particles, outputs = run(model, particles, (inputs.points, inputs.indices))
        return particles, (*outputs, fallbacks)

    return lax.scan(interval, particles, inputs)
