"""Hyperparameters from the gradient of the log evidence."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from jaxcp.backend.batching import batch_max
from jaxcp.backend.kernel import meshless
from jaxcp.core.arrays import Flag, Index, Key, PooledFloats, PooledMask, Scalar
from jaxcp.core.checks import whole_number
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import is_traced, replace
from jaxcp.errors import InputError, NumericalError
from jaxcp.inference.filtering import check_model, settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.learning import coordinates
from jaxcp.learning.coordinates import Coordinates, Free
from jaxcp.learning.objective import Hyperprior, Objective, check_series, shape_by_point
from jaxcp.learning.optimizer import secant_steps, with_extra_arguments
from jaxcp.models.kinds import normalised
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family, Learnable
from jaxcp.models.records import Extras

if TYPE_CHECKING:
    import optax

#: The most steps that learning takes, unless the user says otherwise.
MOST_STEPS = 100

#: A gradient that changed sign within this many steps is taken to have found its optimum.
_SIGN_WINDOW = 4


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
    trace: Float[Array, "most_steps"]
    converged: Flag
    steps: Index
    log_hyperprior: Scalar
    finite: Flag


class _Progress(NamedTuple):
    """The state of learning.

    Attributes:
        moved: The distance from its start, in units of `Objective.unit`.
        same_sign: For how many steps each coordinate's gradient has kept its sign.
        trace: The log evidence at each step so far, and then the last value again.
    """

    step: Index
    moved: Coordinates
    optimizer: PyTree
    gradient: Coordinates
    same_sign: Int[Array, "coordinates"]
    trace: Float[Array, "most_steps"]
    converged: Flag
    finite: Flag


def learn(
    key: Key,
    model: Family,
    x: PooledFloats,
    y: PooledFloats,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    fixed: str | Sequence[str] = (),
    hyperprior: Hyperprior = "weak",
    search: bool = True,
    steps: int = MOST_STEPS,
    tolerance: float = 0.1,
    particles: int | None = None,
    mask: PooledMask = None,
    extras: Extras | None = None,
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
            `Channels` take one more axis, the last.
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

    Returns:
        The learnt model, and how learning went.

    Raises:
        NumericalError: If a gradient is not finite. Under `jit` or `vmap`, see `Learnt.finite`.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> x = np.arange(200.0)
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (x >= 120)
        >>> start = jaxcp.PiecewisePolynomial((100.0,), jaxcp.Geometric(0.2))
        >>> learnt = jaxcp.learn(jax.random.key(0), start, x, y)
        >>> bool(learnt.converged), bool(learnt.model.lengths.p < 0.02)
        (True, True)
    """
    check_series(model, x, y, mask, extras, hyperprior)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}")
    settings = learning_settings(model, particles, resampling, shape_by_point(model, y)[-1])
    learnt = maximise(
        key,
        model,
        Data(jnp.asarray(x), jnp.asarray(y), mask, extras),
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


def learning_settings(model: Learnable, particles: int | None, resampling: Resampling, n: int) -> Settings:
    """The filter's shape while learning. A gradient needs fewer particles than draws do."""
    check_model(model)
    default = max(32, min(8 * len(model.kinds), 64), 4 * len(model.kinds))
    return settings_for(model, default if particles is None else particles, resampling, n)


@functools.partial(jax.jit, static_argnames=("settings", "optimizer", "hyperprior", "steps", "mesh"))
@meshless
def maximise(
    key: Key,
    model: Learnable,
    data: Data,
    free: Free,
    tolerance: Scalar | float,
    search: Flag | bool,
    *,
    settings: Settings,
    optimizer: "optax.GradientTransformation | None" = None,
    hyperprior: Hyperprior = "weak",
    steps: int = MOST_STEPS,
    mesh: Mesh | None = None,
) -> Learnt:
    """`learn`, after its checks."""
    objective = Objective(model, data, free, hyperprior, settings, mesh, align=search)
    stepper = secant_steps() if optimizer is None else with_extra_arguments(optimizer)
    search_key, step_key = jax.random.split(threefry(key))

    def best_start() -> Coordinates:
        grid = jnp.stack([objective.given, *map(objective.locate, objective.model.starts(objective.summary))])
        scores = lax.map(lambda place: objective.value(search_key, place), grid)
        # A start far from the data may overflow. It loses, and if all do the first step says so.
        return grid[jnp.argmax(jnp.where(jnp.isfinite(scores), scores, -jnp.inf))]

    # In a batch, the grid is scored if any series wants it.
    searched = lax.cond(batch_max(jnp.asarray(search)), best_start, lambda: objective.given)
    start = jnp.where(search, searched, objective.given)

    def goes_on(state: _Progress) -> Flag:
        return (state.step < steps) & ~state.converged & state.finite

    def step(state: _Progress) -> _Progress:
        this_key = jax.random.fold_in(step_key, state.step)
        # Under `vmap` a series that has stopped takes steps too, which are thrown away.
        place = start + objective.unit * state.moved
        evidence, prior, gradient = objective.with_gradient(this_key, place, wanted=goes_on(state))
        gradient = gradient * objective.unit
        update, inner = stepper.update(
            -gradient,
            state.optimizer,
            state.moved,
            value=-evidence - prior,
            grad=-gradient,
            value_fn=lambda moved: -objective.value(this_key, start + objective.unit * moved),
        )
        update = jnp.where(objective.free, jnp.asarray(update, start.dtype), 0)
        # Each step has its own key, so a gradient keeps changing sign once it is within its spread
        # over keys. One that has not is credited with all it could gain at a curvature of 1.
        same_sign = jnp.where(gradient * state.gradient < 0, 0, state.same_sign + 1)
        gain = 0.5 * jnp.where(same_sign < _SIGN_WINDOW, abs(gradient * update), gradient**2).sum()
        return _Progress(
            step=state.step + 1,
            moved=state.moved + update,
            optimizer=inner,
            gradient=gradient,
            same_sign=same_sign,
            trace=jnp.where(jnp.arange(steps) >= state.step, evidence, state.trace),
            converged=gain < tolerance,
            finite=jnp.isfinite(evidence + prior) & jnp.isfinite(gradient).all(),
        )

    zero = jnp.zeros_like(start)
    first = _Progress(
        step=jnp.int32(0),
        moved=zero,
        optimizer=stepper.init(zero),
        gradient=zero,
        same_sign=jnp.full(len(zero), _SIGN_WINDOW, jnp.int32),
        trace=jnp.zeros(steps, zero.dtype),
        converged=jnp.array(False),
        finite=jnp.array(True),
    )
    last = lax.while_loop(goes_on, step, first)
    place = jnp.where(last.finite, start + objective.unit * last.moved, jnp.nan)
    learnt = objective.at(place)
    return Learnt(
        model=replace(learnt, kinds=normalised(learnt.kinds)),
        trace=last.trace,
        converged=last.converged & last.finite,
        steps=last.step,
        log_hyperprior=objective.log_hyperprior(place),
        finite=last.finite,
    )
