"""The compiled stages of an analysis, each over a whole batch: scale, learn, filter and smooth.

A stage takes something for each series that needs it, keyed by its problem, and gives a result for
each. A series that fails keeps its error and drops out. A single fit is a batch of one.
"""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxcp.backend.calls import Backend, Call, Kept, Outcome
from jaxcp.backend.programs import shapes_of
from jaxcp.core.keys import FILTER, LEARN, RESAMPLE, SMOOTH
from jaxcp.core.pytree import replace
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.options import gradient_memory, padded_length
from jaxcp.fitting.problem import (
    FEW_SEGMENTS,
    Candidate,
    Problem,
    systematic,
)
from jaxcp.inference.filtering import Filtered, run_filter, settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.smoothing import Draws, smooth_some
from jaxcp.learning import coordinates
from jaxcp.learning.gradient import Learnt, climb, learning_settings
from jaxcp.models import presets
from jaxcp.models.points import describe
from jaxcp.models.protocols import Family
from jaxcp.posterior.draws import Posterior

T = TypeVar("T")
U = TypeVar("U")

#: x, y, the mask and the extras of one series.
Data = tuple[Array, Array, Array, dict[str, Array]]

#: Learning stops when it expects to gain less than this many nats.
_TOLERANCE = np.float32(0.1)


class Run(NamedTuple):
    """A candidate's filter. What the smoother needs of it is `kept` on the device.

    Attributes:
        repeats: The log evidence under each resampling key that was tried, this run's first.
    """

    candidate: Candidate
    kept: Kept
    repeats: list[float]
    log_predictive: np.ndarray
    gave_way: int

    @property
    def capacity(self) -> int:
        return self.kept.arrays.settings.capacity


class Sample(NamedTuple):
    """Draws from one candidate, with their mean log importance weight and effective share."""

    posterior: Posterior
    outliers: np.ndarray | None
    log_correction: float
    ess: float


def each(function: Callable[[Problem, T], U], items: Mapping[Problem, T]) -> dict[Problem, U]:
    """Apply a function on the host to each series that has not failed."""
    results = {}
    for problem, item in items.items():
        try:
            if problem.error is None:
                results[problem] = function(problem, item)
        except (InputError, NumericalError) as error:
            problem.error = error.with_traceback(None)
    return results


def run_stage(
    backend: Backend,
    name: str,
    calls: Mapping[Problem, Sequence[Call]],
    read: Callable[[Problem, list[Outcome]], U],
) -> dict[Problem, U]:
    """Make each series' calls, and read their outcomes as soon as all are in."""
    owners = [(problem, place) for problem in calls for place in range(len(calls[problem]))]
    replies: dict[Problem, dict[int, Outcome]] = collections.defaultdict(dict)
    results: dict[Problem, U] = {}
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


def masked(active: Array, data: Data) -> Data:
    """The data, or all padding for a batch's filler."""
    x, y, mask, extras = data
    return x, y, mask & active, extras


def _scale_program(active: Array, _: None, outline: Family, data: Data) -> tuple[Family, None]:
    return presets.scaled(*describe(outline, *data)), None


def scale(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, Candidate]:
    """Give each preset's outline the hyperparameters that are typical of its series."""

    def ask(problem: Problem, outline: Candidate) -> list[Call]:
        arguments = problem.ready(outline.model), problem.data(outline.seasons)
        return [Call(_scale_program, arguments, {}, problem.memory(outline.model, 1, draws=0))]

    def read(problem: Problem, outcomes: list[Outcome]) -> Candidate:
        return dataclasses.replace(outlines[problem], model=outcomes[0].report)

    return run_stage(backend, "reading", each(ask, outlines), read)


def _learn_program(
    active: Array,
    _: None,
    key: Array,
    model: Family,
    data: Data,
    free: Array,
    search: Array,
    *,
    settings: Settings,
) -> tuple[Learnt, None]:
    # Filler is done after one step, since nothing in it may move.
    return climb(key, model, masked(active, data), free & active, _TOLERANCE, search, settings=settings), None


def learn(
    backend: Backend, starts: Mapping[Problem, Candidate], search: bool = True, fixed: str | None = None
) -> dict[Problem, Candidate]:
    """Learn each candidate's hyperparameters, and score it by its evidence and hyperprior."""
    free: dict[Any, np.ndarray] = {}

    def ask(problem: Problem, start: Candidate) -> list[Call]:
        options = problem.options
        settings = learning_settings(start.model, None, options.resampling, padded_length(problem.n))
        model = problem.ready(start.model)
        # Naming the hyperparameters takes longer than all else here, and a batch has few structures.
        if (structure := shapes_of(model)) not in free:
            free[structure] = coordinates.not_fixed(model, fixed or options.fixed)
        arguments = problem.key(LEARN), model, problem.data(start.seasons), free[structure], np.bool_(search)
        memory = gradient_memory(start.model, problem.n, settings, options.dtype)
        return [Call(_learn_program, arguments, {"settings": settings}, memory)]

    def read(problem: Problem, outcomes: list[Outcome]) -> Candidate:
        learnt = outcomes[0].report
        if not learnt.finite:
            raise problem.failure("the gradient of the log evidence")
        trace = np.array(learnt.trace[: learnt.steps], float)
        score = float(trace[-2:].mean() + learnt.log_hyperprior)
        return dataclasses.replace(
            starts[problem], model=learnt.model, converged=bool(learnt.converged), trace=trace, score=score
        )

    calls = each(ask, starts)
    if not calls:
        return {}
    problem = next(iter(calls))
    start = starts[problem]
    capacity = problem.capacity(start.model)
    backend.compile_ahead(
        calls[problem][0],
        _filter_call(problem, start, capacity),
        lambda kept: _smooth_call(problem, start.model, capacity, kept, 1, 0, FEW_SEGMENTS),
    )
    return run_stage(backend, f"learning {start.name}", calls, read)


def _filter_program(
    active: Array, _: None, key: Array, model: Family, data: Data, *, settings: Settings
) -> tuple[tuple[Array, Array, Array], Filtered]:
    filtered = run_filter(key, model, *masked(active, data), settings=settings)
    return (filtered.log_evidence, filtered.log_predictive, filtered.gave_way), filtered


def _filter_call(problem: Problem, candidate: Candidate, capacity: int) -> Call:
    # Past the padded length, room that a short series cannot fill is not even compiled.
    length = padded_length(problem.n) if capacity <= 1024 else problem.n
    settings = settings_for(candidate.model, capacity, problem.options.resampling, length)
    arguments = problem.key(FILTER, 0), problem.ready(candidate.model), problem.data(candidate.seasons)
    memory = problem.memory(candidate.model, settings.capacity, draws=0)
    return Call(_filter_program, arguments, {"settings": settings}, memory, keep=True)


def filter(
    backend: Backend, candidates: Mapping[Problem, Candidate], repeats: int = 1, growth: int = 1
) -> dict[Problem, Run]:
    """Filter under several resampling keys, with `growth` times the usual capacity."""

    def ask(problem: Problem, candidate: Candidate) -> list[Call]:
        first = _filter_call(problem, candidate, growth * problem.capacity(candidate.model))
        keys = [problem.key(FILTER, repeat) for repeat in range(1, repeats)]
        return [first, *(first._replace(arguments=(key, *first.arguments[1:]), keep=False) for key in keys)]

    def read(problem: Problem, outcomes: list[Outcome]) -> Run:
        values = [float(outcome.report[0]) for outcome in outcomes]
        if not np.isfinite(values).all():
            raise problem.failure("the log evidence")
        (_, log_predictive, gave_way), kept, _ = outcomes[0]
        assert kept is not None
        return Run(candidates[problem], kept, values, log_predictive, int(gave_way))

    return run_stage(backend, "filtering", each(ask, candidates), read)


def _smooth_program(
    active: Array,
    filtered: Filtered,
    key: Array,
    model: Family,
    wanted: Array,
    *,
    draws: int,
    max_segments: int,
) -> tuple[Draws, None]:
    drawn = smooth_some(key, model, filtered, wanted * active, draws=draws, max_segments=max_segments)
    # The host has x, so the knots need not travel.
    return replace(drawn, knots=None), None


def _smooth_call(
    problem: Problem, model: Family, capacity: int, kept: Kept, wanted: int, number: int, max_segments: int
) -> Call:
    arguments = problem.key(SMOOTH, number), problem.ready(model), np.int32(wanted)
    static = {"draws": problem.options.rows, "max_segments": max_segments}
    memory = problem.memory(model, capacity, problem.options.rows, max_segments)
    return Call(_smooth_program, arguments, static, memory, source=kept)


def smooth(
    backend: Backend, runs: Mapping[Problem, Run], wanted: Mapping[Problem, int], number: int = 0
) -> dict[Problem, Sample]:
    """Draw from each run. `number` tells apart the keys of one series' several samples."""

    def ask(problem: Problem, segments: float) -> list[Call]:
        run = runs[problem]
        # Each width of table compiles, so there are few.
        width = FEW_SEGMENTS
        while width < segments:
            width *= 4 if width > FEW_SEGMENTS else 16
        problem.check_memory(run.candidate.model, run.capacity, width)
        return [
            _smooth_call(problem, run.candidate.model, run.capacity, run.kept, wanted[problem], number, width)
        ]

    def read(problem: Problem, outcomes: list[Outcome]) -> Sample | int:
        """The sample, or the segments that it takes if the table overflowed."""
        draws = outcomes[0].report
        if draws.overflowed:
            return int(draws.count.max())
        return _sample(problem, runs[problem].candidate.model, draws, wanted[problem], number)

    samples: dict[Problem, Sample] = {}
    # The first guess is generous, and a table that overflows is drawn again.
    segments = {
        problem: min(2 * presets.expected_changes(run.candidate.model, problem.n) + 20, problem.n)
        for problem, run in runs.items()
    }
    while segments:
        found = run_stage(backend, "drawing", each(ask, segments), read)
        samples |= {problem: result for problem, result in found.items() if isinstance(result, Sample)}
        segments = {problem: result for problem, result in found.items() if isinstance(result, int)}
    return samples


def _sample(problem: Problem, model: Family, draws: Draws, wanted: int, number: int) -> Sample:
    log_weights = np.asarray(draws.log_weights[:wanted], float)
    weights = np.exp(log_weights - log_weights.max())
    rows = np.arange(wanted)
    if problem.options.reweight:
        random = np.random.default_rng(problem.key(RESAMPLE, number))
        rows = random.permutation(systematic(weights, wanted, random.random()))
    posterior = Posterior.from_draws(draws, rows, model, problem.series.x, problem.units)
    posterior = dataclasses.replace(posterior, noise_sd=posterior.noise_sd / problem.bar)
    if not (np.isfinite(posterior.coefficients).all() and np.isfinite(weights).all()):
        raise problem.failure("a posterior draw")
    outliers = None if draws.outliers is None else np.array(draws.outliers[: problem.n], float)
    ess = float(weights.mean() ** 2 / np.mean(weights**2))
    return Sample(posterior, outliers, float(log_weights.max() + np.log(weights.mean())), ess)
