"""Hyperparameters from the gradient of the log evidence."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxcp.backend.batching import batch_max
from jaxcp.backend.kernel import meshless
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import is_traced, replace, whole_number
from jaxcp.errors import InputError, NumericalError
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.learning import coordinates
from jaxcp.learning.objective import Hyperprior, Objective, check_series
from jaxcp.learning.optimizer import secant_steps
from jaxcp.models.points import Extras
from jaxcp.models.protocols import Family

#: A gradient that changed sign within this many steps is taken to have found its optimum.
_MEMORY = 4


class Learnt(NamedTuple):
    """The result of `learn`.

    Attributes:
        model: The model with its learnt hyperparameters.
        trace: The log evidence at each step. The last value repeats after the stop.
        converged: Whether the expected gain from going on fell below the tolerance.
        steps: The number of steps taken.
        log_hyperprior: The hyperprior's log density at the end; for `"weak"`, 0 at its centre.
        finite: False if a value or a gradient was not finite. The model is then NaN.
    """

    model: Any
    trace: Array
    converged: Array
    steps: Array
    log_hyperprior: Array
    finite: Array


def learn(
    key: Array,
    model: Family,
    x: Any,
    y: Any,
    optimizer: optax.GradientTransformation | None = None,
    *,
    fixed: str | Sequence[str] = (),
    hyperprior: Hyperprior = "weak",
    search: bool = True,
    steps: int = 100,
    tolerance: float = 0.1,
    particles: int | None = None,
    mask: Any = None,
    extras: Extras = None,
    resampling: Resampling = SOR(),
    mesh: Mesh | None = None,
) -> Learnt:
    """Maximise the log evidence plus a hyperprior.

    Args:
        key: A JAX random key.
        model: The structure to learn, and one candidate start. A hyperparameter that is 0 stays 0;
            `level` and `noise` are not learnt.
        x: Positions in increasing order, shape (n,), or (series, n) for a pool.
        y: Values, shape (n,). With shape (series, n), one model is learnt for the whole pool.
        optimizer: Any optax optimiser. It works on logarithms and logits.
        fixed: Hyperparameters to leave alone, such as `"lengths"`, `"kinds"` or `"scales[0]"`.
        hyperprior: `"weak"` for wide normals around values that suit the data, None for none, or
            a function from a model to a log density.
        search: Whether to start from the best of a coarse grid, or else from `model`.
        steps: The most steps to take.
        tolerance: Stop when the expected gain from going on is below this many nats.
        particles: The filter's capacity while learning. By default 32, or more for many kinds.
        mask: False at padding.
        extras: Further values for each point, as for `filter`.
        resampling: The pruning rule.
        mesh: Devices across which to spread a pool.

    Raises:
        NumericalError: If a gradient is not finite. Under `jit` or `vmap`, see `Learnt.finite`.
    """
    check_series(x, y, mask, extras, hyperprior)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}")
    settings = learning_settings(model, particles, resampling, np.shape(y)[-1])
    learnt = climb(
        key,
        model,
        (jnp.asarray(x), jnp.asarray(y), mask, extras),
        coordinates.not_fixed(model, fixed),
        tolerance,
        search,
        settings=settings,
        optimizer=optimizer,
        hyperprior=hyperprior,
        steps=whole_number("steps", steps),
        mesh=mesh,
    )
    if not is_traced(learnt) and not learnt.finite:
        raise NumericalError(
            f"the log evidence or its gradient was not finite at step {learnt.steps}: "
            "rescale x and y, use float64, or take smaller steps"
        )
    return learnt


def learning_settings(model: Family, particles: int | None, resampling: Resampling, n: int) -> Settings:
    default = max(32, 8 * len(getattr(model, "kinds", ())))
    return settings_for(model, default if particles is None else particles, resampling, n)


class _Progress(NamedTuple):
    step: Array
    place: Array
    optimizer: Any
    gradient: Array
    steady: Array
    trace: Array
    converged: Array
    finite: Array


@functools.partial(jax.jit, static_argnames=("settings", "optimizer", "hyperprior", "steps", "mesh"))
@meshless
def climb(
    key: Array,
    model: Family,
    data: tuple[Array, Array, Any, Extras],
    free: Array,
    tolerance: Any,
    search: Any,
    *,
    settings: Settings,
    optimizer: optax.GradientTransformation | None = None,
    hyperprior: Hyperprior = "weak",
    steps: int = 100,
    mesh: Mesh | None = None,
) -> Learnt:
    """`learn`, after its checks."""
    objective = Objective(model, data, free, hyperprior, settings, mesh, align=search)
    stepper = optax.with_extra_args_support(optimizer or secant_steps())
    search_key, step_key = jax.random.split(threefry(key))

    def best_start() -> Array:
        grid = jnp.stack([objective.given, *map(objective.locate, objective.model.starts(objective.summary))])
        scores = lax.map(lambda place: objective.value(search_key, place), grid)
        # A start far from the data may overflow. It loses, and if all do the first step says so.
        return grid[jnp.argmax(jnp.where(jnp.isfinite(scores), scores, -jnp.inf))]

    # In a batch, the grid is scored if any series wants it.
    start = jnp.where(
        search, lax.cond(batch_max(jnp.asarray(search)), best_start, lambda: objective.given), objective.given
    )

    def goes_on(state: _Progress) -> Array:
        return (state.step < steps) & ~state.converged & state.finite

    def step(state: _Progress) -> _Progress:
        this_key = jax.random.fold_in(step_key, state.step)
        # Under `vmap` a series that has stopped takes steps too, which are thrown away.
        place = start + objective.unit * state.place
        evidence, prior, gradient = objective.with_gradient(this_key, place, wanted=goes_on(state))
        gradient = gradient * objective.unit
        update, inner = stepper.update(
            -gradient,
            state.optimizer,
            state.place,
            value=-evidence - prior,
            grad=-gradient,
            value_fn=lambda place: -objective.value(this_key, start + objective.unit * place),
        )
        update = jnp.where(objective.free, jnp.asarray(update, start.dtype), 0)
        # Each step has its own key, so a gradient keeps changing sign once it is within its spread
        # over keys. One that has not is credited with all it could gain at a curvature of 1.
        steady = jnp.where(gradient * state.gradient < 0, 0, state.steady + 1)
        gain = 0.5 * jnp.where(steady < _MEMORY, abs(gradient * update), gradient**2).sum()
        return _Progress(
            step=state.step + 1,
            place=state.place + update,
            optimizer=inner,
            gradient=gradient,
            steady=steady,
            trace=jnp.where(jnp.arange(steps) >= state.step, evidence, state.trace),
            converged=gain < tolerance,
            finite=jnp.isfinite(evidence + prior) & jnp.isfinite(gradient).all(),
        )

    zero, no = jnp.zeros_like(start), jnp.array(False)
    first = _Progress(
        jnp.array(0),
        zero,
        stepper.init(zero),
        zero,
        jnp.full(len(zero), _MEMORY),
        jnp.zeros(steps, zero.dtype),
        no,
        ~no,
    )
    last = lax.while_loop(goes_on, step, first)
    place = jnp.where(last.finite, start + objective.unit * last.place, jnp.nan)
    learnt = objective.at(place)
    total = sum(kind.probability for kind in learnt.kinds)
    learnt = replace(
        learnt, kinds=tuple(replace(kind, probability=kind.probability / total) for kind in learnt.kinds)
    )
    return Learnt(
        learnt,
        last.trace,
        last.converged & last.finite,
        last.step,
        objective.log_hyperprior(place),
        last.finite,
    )
