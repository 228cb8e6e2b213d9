"""The compiled stages of an analysis, each over a whole batch: scale, learn, filter and smooth.

A stage takes something for each series that needs it, keyed by its problem, and gives a result for
each. A series that fails keeps its error and drops out. A single fit is a batch of one.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.backend import elastic
from jaxcp.backend.calls import Backend, Call, Kept, Outcome
from jaxcp.backend.programs import shapes_of
from jaxcp.core.arrays import Flag, Index, Key, PerPoint, Scalar
from jaxcp.core.keys import FILTER, LEARN, PATHS, RESAMPLE, SMOOTH
from jaxcp.core.pytree import replace
from jaxcp.errors import InputError
from jaxcp.fitting.problem import Candidate, Paused, Problem, each
from jaxcp.fitting.sizes import Sizes, padded_length
from jaxcp.inference.filtering import Filtered, run_filter, settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.smoothing import Draws, smooth_some
from jaxcp.learning.coordinates import Free
from jaxcp.learning.gradient import Learnt, learning_settings, maximise
from jaxcp.learning.objective import Hyperprior
from jaxcp.learning.stopping import MOST_STEPS, EarlyStopping, Progress
from jaxcp.models.description import drawn_terms, redraws_by_window, takes_wild_values
from jaxcp.models.lengths import expected_changes
from jaxcp.models.points import Data, as_points, deseasonalised_points
from jaxcp.models.presets.base import Preset
from jaxcp.models.protocols import Family
from jaxcp.models.summary import summarise
from jaxcp.posterior.diagnostics import tolerable_evidence_sd
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.wander import Recipe

T = TypeVar("T")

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


def run_stage(
    backend: Backend,
    name: str,
    calls: Mapping[Problem, Sequence[Call]],
    read: Callable[[Problem, list[Outcome]], T],
) -> dict[Problem, T]:
    """Make each series' calls, and read their outcomes as soon as all are in.

    Args:
        backend: What makes the calls.
        name: What to call the stage in a progress bar.
        calls: Those of each series.
        read: From a series and the outcomes of its calls, in their order, to its result.

    Returns:
        The result of each series that has not failed.
    """
    owners = [(problem, place) for problem in calls for place in range(len(calls[problem]))]
    replies: dict[Problem, dict[int, Outcome]] = collections.defaultdict(dict)
    results: dict[Problem, T] = {}
    if owners:
        backend.announce(name)
    for number, outcome in backend.run([calls[problem][place] for problem, place in owners]):
        problem, place = owners[number]
        if isinstance(outcome, InputError):
            problem.error = outcome
            continue
        problem.kernels.add(outcome.kernel)
        replies[problem][place] = outcome
        if len(replies[problem]) == len(calls[problem]):
            results |= each(read, {problem: [reply for _, reply in sorted(replies.pop(problem).items())]})
    # In the order given, which is the same on every host.
    return {problem: results[problem] for problem in calls if problem in results}


def sizes_for(backend: Backend, model: Family) -> Sizes:
    return Sizes(are_open=backend.leaves_open(model))


def masked(active: Flag, data: Data) -> Data:
    """The data, or all padding for a batch's filler."""
    return data._replace(mask=active & jnp.asarray(data.mask))


# Scale


def _scale_program(
    active: Flag, _: None, outline: Family, data: Data, *, preset: type[Preset]
) -> tuple[Family, None]:
    points = as_points(*data)[0]
    model = outline.aligned(points)
    return preset.scaled(
        model, summarise(deseasonalised_points(model, points), takes_wild_values(model))
    ), None


def scale(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, Candidate]:
    """Give each preset's outline the hyperparameters that are typical of its series."""

    def ask(problem: Problem, outline: Candidate) -> list[Call]:
        sizes = sizes_for(backend, outline.model)
        arguments = problem.cast(outline.model), problem.data(outline.seasons, sizes)
        memory = problem.footprint(outline.model, sizes).working(capacity=1)
        preset: type = type(outline.preset)
        return [Call(_scale_program, arguments, {"preset": preset}, memory)]

    def read(problem: Problem, outcomes: list[Outcome]) -> Candidate:
        return dataclasses.replace(outlines[problem], model=outcomes[0].report)

    return run_stage(backend, "reading", each(ask, outlines), read)


# Learn


def _learn_program(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Free,
    search: Flag,
    stopping: EarlyStopping,
    *,
    settings: Settings,
    hyperprior: Hyperprior,
) -> tuple[tuple[Learnt, Progress], None]:
    # Filler is done after one step, since nothing in it may move.
    learnt = maximise(
        key,
        model,
        masked(active, data),
        free & active,
        _TOLERANCE,
        search,
        stopping,
        settings=settings,
        hyperprior=hyperprior,
    )
    return learnt, None


def learn(
    backend: Backend,
    starts: Mapping[Problem, Candidate],
    search: bool = True,
    to_reach: Mapping[Problem, float] | None = None,
    pause: int = MOST_STEPS,
) -> dict[Problem, Candidate]:
    """Learn each candidate's hyperparameters.

    Args:
        backend: What makes the calls.
        starts: Where each starts. One that has paused goes on from where it was.
        search: Whether a coarse grid may offer a better start.
        to_reach: To stop early, the log evidence that each needs; see `EarlyStopping`. There, learning also
            ends once it gains less than pruning may err by.
        pause: The step at which those that have not finished pause.

    Returns:
        The learnt candidates, each scored by its evidence and its hyperprior.
    """
    free: dict[Hashable, Free] = {}

    def ask(problem: Problem, start: Candidate) -> list[Call]:
        options = problem.options
        sizes = sizes_for(backend, start.model)
        settings = learning_settings(start.model, None, options.resampling, padded_length(problem.n))
        settings = problem.gradient_settings(settings, start.model)
        model = problem.cast(start.paused.start if start.paused else start.model)
        # Naming the hyperparameters takes longer than all else here, and a batch has few structures.
        if (structure := (shapes_of(model), start.preset)) not in free:
            free[structure] = start.free(options.fixed)
        data = problem.data(start.seasons, sizes)
        progress = (
            start.paused.progress if start.paused else Progress.not_begun(len(free[structure]), options.dtype)
        )
        limits = [-np.inf] * 2 if to_reach is None else [to_reach[problem], tolerable_evidence_sd(problem.n)]
        stopping = EarlyStopping._make([progress, np.int32(pause), *np.array(limits, options.dtype)])
        searches = np.bool_(start.paused.search if start.paused else search)
        arguments = problem.key(LEARN), model, data, free[structure], searches, stopping
        memory = problem.footprint(start.model, sizes).gradient(settings)
        return [
            Call(_learn_program, arguments, {"settings": settings, "hyperprior": start.hyperprior}, memory)
        ]

    def read(problem: Problem, outcomes: list[Outcome]) -> Candidate:
        learnt, progress = outcomes[0].report
        start = starts[problem]
        if not learnt.finite:
            raise problem.failure("the gradient of the log evidence")
        trace = np.array(learnt.trace[: learnt.steps], float)
        score = float(trace[-2:].mean() + learnt.log_hyperprior)
        paused = None
        if not learnt.converged and learnt.steps == pause < MOST_STEPS:
            paused = (
                start.paused._replace(progress=progress)
                if start.paused
                else Paused(start.model, search, progress)
            )
        return dataclasses.replace(
            start,
            model=learnt.model,
            converged=bool(learnt.converged),
            trace=trace,
            score=score,
            log_prior=float(learnt.log_hyperprior),
            paused=paused,
        )

    calls = each(ask, starts)
    if not calls:
        return {}
    problem = next(iter(calls))
    # Our own compiler is mostly Python, so a second guess at what will be needed would only slow the first.
    if not (backend.is_compiling_ahead and backend.leaves_open(starts[problem].model)):
        compile_drawing_ahead(backend, problem, starts[problem], calls[problem][0])
    return run_stage(backend, f"learning {starts[problem].name}", calls, read)


def compile_drawing_ahead(
    backend: Backend, problem: Problem, candidate: Candidate, now: Call | None = None
) -> None:
    """Let a spare core compile a candidate's filter and smoother: at once, or only while `now` compiles."""
    capacity = problem.capacity(candidate.model)
    sizes = sizes_for(backend, candidate.model)
    filtering = _filter_call(problem, candidate, capacity, sizes)
    backend.compile_ahead(
        now or filtering,
        filtering,
        lambda kept: _smooth_call(problem, candidate.model, capacity, kept, 1, 0, 1, sizes),
    )


# Filter


def _filter_program(
    active: Flag, _: None, key: Key, model: Family, data: Data, *, settings: Settings
) -> tuple[tuple[Scalar, Float[Array, "padded"], Index], Filtered]:
    filtered = run_filter(key, model, masked(active, data), settings=settings)
    return (filtered.log_evidence, filtered.log_predictive, filtered.gave_way), filtered


def _filter_call(problem: Problem, candidate: Candidate, capacity: int, sizes: Sizes) -> Call:
    length = padded_length(problem.n) if capacity <= _LARGE_CAPACITY else problem.n
    settings = settings_for(candidate.model, capacity, problem.options.resampling, length)
    arguments = problem.key(FILTER, 0), problem.cast(candidate.model), problem.data(candidate.seasons, sizes)
    memory = problem.footprint(candidate.model, sizes).working(settings.capacity)
    return Call(_filter_program, arguments, {"settings": settings}, memory, keep=True)


def filter(
    backend: Backend, candidates: Mapping[Problem, Candidate], repeats: int = 1, growth: int = 1
) -> dict[Problem, Run]:
    """Run each candidate's filter.

    Args:
        backend: What makes the calls.
        candidates: The model for each series.
        repeats: Under how many resampling keys. Only the first run is kept.
        growth: A factor on the usual capacity.

    Returns:
        The runs.
    """

    def ask(problem: Problem, candidate: Candidate) -> list[Call]:
        capacity = growth * problem.capacity(candidate.model)
        first = _filter_call(problem, candidate, capacity, sizes_for(backend, candidate.model))
        keys = [problem.key(FILTER, repeat) for repeat in range(1, repeats)]
        return [first, *(first._replace(arguments=(key, *first.arguments[1:]), keep=False) for key in keys)]

    def read(problem: Problem, outcomes: list[Outcome]) -> Run:
        log_evidences = [float(outcome.report[0]) for outcome in outcomes]
        if not np.isfinite(log_evidences).all():
            raise problem.failure("the log evidence")
        (_, log_predictive, fallbacks), kept, _ = outcomes[0]
        assert kept is not None
        return Run(candidates[problem], kept, log_evidences, log_predictive, int(fallbacks))

    return run_stage(backend, "filtering", each(ask, candidates), read)


def log_evidences(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, float]:
    """Each candidate's log evidence, from the filter run that its draws would come from."""

    def ask(problem: Problem, candidate: Candidate) -> list[Call]:
        model = candidate.model
        return [
            _filter_call(problem, candidate, problem.capacity(model), sizes_for(backend, model))._replace(
                keep=False
            )
        ]

    def read(problem: Problem, outcomes: list[Outcome]) -> float:
        if not np.isfinite(value := float(outcomes[0].report[0])):
            raise problem.failure("the log evidence")
        return value

    return run_stage(backend, "comparing", each(ask, candidates), read)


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


def _smooth_call(
    problem: Problem,
    model: Family,
    capacity: int,
    kept: Kept,
    wanted: int,
    number: int,
    segments: float,
    sizes: Sizes,
) -> Call:
    arguments = problem.key(SMOOTH, number), problem.cast(model), np.int32(wanted)
    rows = sizes.draws(wanted, problem.options.draws)
    columns = sizes.segments(segments)
    static: dict[str, Hashable] = {"draws": rows, "max_segments": columns}
    memory = problem.footprint(model, sizes).working(capacity, int(rows), int(columns))
    return Call(_smooth_program, arguments, static, memory, source=kept)


def smooth(
    backend: Backend,
    runs: Mapping[Problem, Run],
    wanted: Mapping[Problem, int],
    number: int,
    as_sample: Callable[[Problem, Candidate, Draws, int, int], T],
) -> dict[Problem, T]:
    """Draw from each run.

    Args:
        backend: What makes the calls.
        runs: The filter of each series.
        wanted: How many draws to take from each.
        number: Tells apart the random keys of one series' several samples.
        as_sample: What reads the smoother's tables, as `sample` does.

    Returns:
        The samples, in the user's units.
    """

    def ask(problem: Problem, segments: float) -> list[Call]:
        run = runs[problem]
        model = run.candidate.model
        sizes = sizes_for(backend, model)
        problem.check_room_to_draw(model, run.capacity, wanted[problem], int(sizes.segments(segments)), sizes)
        return [
            _smooth_call(problem, model, run.capacity, run.kept, wanted[problem], number, segments, sizes)
        ]

    def read(problem: Problem, outcomes: list[Outcome]) -> T | int:
        """The sample, or the segments that it takes if the table overflowed."""
        draws = outcomes[0].report
        if draws.overflowed:
            return int(draws.count.max())
        return as_sample(problem, runs[problem].candidate, draws, wanted[problem], number)

    samples: dict[Problem, T] = {}
    # The first guess is generous, and a table that overflows is drawn again.
    segments = {
        problem: min(2 * expected_changes(run.candidate.model.lengths, problem.n) + 20, problem.n)
        for problem, run in runs.items()
    }
    while segments:
        found = run_stage(backend, "drawing", each(ask, segments), read)
        samples |= {problem: result for problem, result in found.items() if not isinstance(result, int)}
        segments = {problem: result for problem, result in found.items() if isinstance(result, int)}
    return samples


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
    x, y, _, extras = elastic.fixed(problem.data(candidate.seasons, Sizes(are_open=True)))
    x, y, extras = jax.tree.map(lambda values: values[: problem.n], (x, y, extras))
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
