"""The compiled stages that one model of one series goes through: learn, filter and smooth."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.backend.calls import Call, Kept
from jaxcp.core.arrays import Flag, Index, Key, PerPoint, Scalar
from jaxcp.core.keys import FILTER, LEARN, PATHS, RESAMPLE, SMOOTH
from jaxcp.core.pytree import replace
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.sizes import padded_length
from jaxcp.fitting.work import Stage, Work
from jaxcp.inference.filtering import Filtered, run_filter, settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.smoothing import Draws, smooth_some
from jaxcp.learning import coordinates
from jaxcp.learning.coordinates import Free
from jaxcp.learning.gradient import Learnt, learning_settings, maximise
from jaxcp.models.description import drawn_terms, redraws_by_window
from jaxcp.models.lengths import expected_changes
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family
from jaxcp.posterior.diagnostics import tolerable_evidence_sd
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.wander import Recipe

#: Learning stops when it expects to gain less than this many nats.
_TOLERANCE = np.float32(0.1)

#: Beyond this capacity, room that a short series cannot fill is not even compiled.
_LARGE_CAPACITY = 1024


class Run(NamedTuple):
    """A candidate's filter.

    Attributes:
        kept: What the smoother needs of it, on the device.
        log_evidences: Under each resampling key that was tried, this run's first.
        log_predictive: This run's term for each point, padded.
        resampling_fallbacks: See `Filtered.gave_way`.
    """

    candidate: Candidate
    kept: Kept
    log_evidences: list[float]
    log_predictive: Float[np.ndarray, "padded"]
    resampling_fallbacks: int

    @property
    def capacity(self) -> int:
        return self.kept.arrays.settings.capacity

    @property
    def evidence_sd(self) -> float:
        """The error that pruning makes in the log evidence."""
        return float(np.std(self.log_evidences, ddof=1))


class Sample(NamedTuple):
    """Draws from one candidate.

    Attributes:
        outliers: Each point's probability of being one, if the model has any.
        log_correction: The log of the draws' mean importance weight.
        ess: Their effective sample size, as a share of their number.
        recipe: If only the changes and σ have been drawn so far, what `redrawing.py` draws the rest from.
    """

    posterior: Posterior
    outliers: PerPoint | None
    log_correction: float
    ess: float
    recipe: Recipe | None

    @property
    def outlying(self) -> PerPoint:
        """`outliers`, or zeros."""
        return np.zeros(len(self.posterior.x)) if self.outliers is None else self.outliers


def masked(active: Flag, data: Data) -> Data:
    """The data, or all padding for a batch's filler."""
    return data._replace(mask=active & jnp.asarray(data.mask))


# Learn


def _learn_program(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Free,
    search: Flag,
    *,
    settings: Settings,
) -> tuple[Learnt, None]:
    # Filler is done after one step, since nothing in it may move.
    return maximise(
        key, model, masked(active, data), free & active, _TOLERANCE, search, settings=settings
    ), None


def learn(problem: Problem, start: Candidate) -> Work[Mixture]:
    """Learn one model's hyperparameters, for as long as a further round of steps still gains."""
    options, model = problem.options, start.model
    sizes = problem.sizes(model)
    settings = learning_settings(model, None, options.resampling, padded_length(problem.n))
    settings = problem.gradient_settings(settings, model)
    data = problem.data(start.seasons, sizes.points(problem.n))
    free = coordinates.not_fixed(model, options.fixed)
    memory = problem.footprint(model, sizes).gradient(settings)
    traces: list[np.ndarray] = []
    while True:
        key = problem.key(LEARN, len(traces)) if traces else problem.key(LEARN)
        arguments = key, problem.cast(model), data, free, np.bool_(not traces)
        (outcome,) = yield from problem.call(
            Stage.LEARNING, [Call(_learn_program, arguments, {"settings": settings}, memory)]
        )
        learnt = outcome.report
        if not learnt.finite:
            raise problem.failure("the gradient of the log evidence")
        model = learnt.model
        traces.append(np.array(learnt.trace[: learnt.steps], float))
        # The trace is noisy, so the halves of a round are compared.
        early, late = np.array_split(traces[-1], 2) if learnt.steps > 1 else traces[-1:] * 2
        if learnt.converged or np.median(late) - np.median(early) < tolerable_evidence_sd(problem.n):
            best = Candidate(model, start.name, start.seasons)
            return Mixture(problem, [best], [1.0], best, np.concatenate(traces))


# Filter


def _filter_program(
    active: Flag, _: None, key: Key, model: Family, data: Data, *, settings: Settings
) -> tuple[tuple[Scalar, Float[Array, "padded"], Index], Filtered]:
    filtered = run_filter(key, model, masked(active, data), settings=settings)
    return (filtered.log_evidence, filtered.log_predictive, filtered.gave_way), filtered


def filter(
    problem: Problem, candidate: Candidate, capacity: int, number: int = 0, repeats: int = 1, alike: int = 1
) -> Work[Run]:
    """Run a candidate's filter.

    Args:
        problem: The series.
        candidate: The model.
        capacity: The particles to keep.
        number: Tells apart the random keys of one series' several samples.
        repeats: Under how many resampling keys. Only the first run is kept.
        alike: As for `Call`.
    """
    model, sizes = candidate.model, problem.sizes(candidate.model)
    length = padded_length(problem.n) if capacity <= _LARGE_CAPACITY else problem.n
    settings = settings_for(model, capacity, problem.options.resampling, length)
    arguments = problem.cast(model), problem.data(candidate.seasons, sizes.points(problem.n))
    memory = problem.footprint(model, sizes).working(settings.capacity)
    keys = [problem.key(FILTER, repeat, *([number] if number else [])) for repeat in range(repeats)]
    calls = [
        Call(
            _filter_program,
            (key, *arguments),
            {"settings": settings},
            memory,
            keep=key is keys[0],
            alike=alike,
        )
        for key in keys
    ]
    outcomes = yield from problem.call(Stage.FILTERING, calls)
    log_evidences = [float(outcome.report[0]) for outcome in outcomes]
    if not np.isfinite(log_evidences).all():
        raise problem.failure("the log evidence")
    (_, log_predictive, fallbacks), kept, _ = outcomes[0]
    assert kept is not None
    return Run(candidate, kept, log_evidences, log_predictive, int(fallbacks))


# Smooth


def _smooth_program(
    active: Flag,
    filtered: Filtered,
    key: Key,
    model: Family,
    wanted: Index,
    *,
    draws: int,
    max_segments: int,
) -> tuple[Draws, None]:
    curves = not redraws_by_window(model)
    drawn = smooth_some(
        key, model, filtered, wanted * active, draws=draws, max_segments=max_segments, curves=curves
    )
    # The host has x, so the knots need not travel.
    return replace(drawn, knots=None), None


def smooth(problem: Problem, run: Run, wanted: int, number: int = 0, alike: int = 1) -> Work[Draws]:
    """Draw from a run. `number` and `alike` are as for `filter`."""
    model = run.candidate.model
    sizes = problem.sizes(model)
    arguments = problem.key(SMOOTH, number), problem.cast(model), np.int32(wanted)
    rows = sizes.draws(wanted, max(wanted, -(-problem.options.draws // alike)))
    # The first guess is generous, and a table that overflows is drawn again.
    segments = min(2 * expected_changes(model.lengths, problem.n) + 20, problem.n)
    while True:
        columns = sizes.segments(segments)
        problem.check_room_to_draw(model, run.capacity, wanted, int(columns), sizes)
        static: dict[str, Hashable] = {"draws": rows, "max_segments": columns}
        memory = problem.footprint(model, sizes).working(run.capacity, int(rows), int(columns))
        call = Call(_smooth_program, arguments, static, memory, source=run.kept, alike=alike)
        (outcome,) = yield from problem.call(Stage.SMOOTHING, [call])
        if not outcome.report.overflowed:
            return outcome.report
        segments = int(outcome.report.count.max())


def chosen_rows(problem: Problem, draws: Draws, wanted: int, number: int) -> Int[np.ndarray, "wanted"]:
    """The rows of the smoother's tables to keep: the first, or a resample of them by their weights."""
    if not problem.options.reweight:
        return np.arange(wanted)
    log_weights = np.asarray(draws.log_weights[:wanted], float)
    random = np.random.default_rng(problem.key(RESAMPLE, number))
    weights = np.exp(log_weights - log_weights.max())
    return random.permutation(systematic_resample(weights, wanted, random.random()))


def sample(
    problem: Problem, candidate: Candidate, draws: Draws, wanted: int, number: int, *channel: int
) -> Sample:
    """The smoother's tables in the user's units. A channel's number keeps its random keys apart."""
    log_weights = np.asarray(draws.log_weights[:wanted], float)
    weights = np.exp(log_weights - log_weights.max())
    rows = chosen_rows(problem, draws, wanted, number)
    model = candidate.for_user(problem.standardisation)
    by_window = redraws_by_window(candidate.model)
    terms = candidate.model.model_traits().terms if by_window else None
    posterior = Posterior.from_draws(
        draws, rows, candidate.model.kinds, model, problem.series.x, problem.standardisation, terms
    )
    if not (np.isfinite(posterior.coefficients).all() and np.isfinite(weights).all()):
        raise problem.failure("a posterior draw")
    return Sample(
        posterior=posterior,
        outliers=None if draws.outliers is None else np.array(draws.outliers[: problem.n], float),
        log_correction=float(log_weights.max() + np.log(weights.mean())),
        ess=float(weights.mean() ** 2 / np.mean(weights**2)),
        recipe=_recipe(problem, candidate, draws, rows, problem.key(PATHS, number, *channel))
        if by_window
        else None,
    )


def _recipe(
    problem: Problem, candidate: Candidate, draws: Draws, rows: Int[np.ndarray, "chosen"], key: np.ndarray
) -> Recipe:
    data: Any = problem.data(candidate.seasons, problem.n)
    x, y, _, extras = data
    used = np.arange(draws.starts.shape[1]) < draws.count[rows, None]
    noise_sd = np.asarray(draws.segment_noise_sd)[rows][used]
    state = np.asarray(draws.coefficients)[rows][used].T
    effects = state[len(state) - candidate.model.model_traits().coefficients :]
    trend = state[: drawn_terms(candidate.model)]
    return Recipe(candidate.model, x, y, extras, noise_sd, key, tuple(trend), tuple(effects))


def systematic_resample(
    weights: Float[np.ndarray, "choices"], count: int, uniform: float
) -> Int[np.ndarray, "chosen"]:
    """`count` indices in order, each appearing in proportion to its weight."""
    running = np.cumsum(weights)
    chosen = np.searchsorted(running, (np.arange(count) + uniform) / count * running[-1])
    return np.minimum(chosen, len(weights) - 1)
