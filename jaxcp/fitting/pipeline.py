"""From the models of one series to its draws."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxcp.errors import NumericalError
from jaxcp.fitting import redrawing, stages
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.stages import Run, Sample
from jaxcp.fitting.work import Work, together
from jaxcp.posterior.diagnostics import tolerable_evidence_sd

T = TypeVar("T")

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

#: Where that error is too large, an open capacity grows by this factor.
_GROWTH = 4

#: What makes a whole sample from a run. Its other arguments are those of `stages.smooth`.
Draw = Callable[[Problem, Run, int, int, int], Work[T]]


def draw(problem: Problem, run: Run, wanted: int, number: int, alike: int) -> Work[Sample]:
    """The `Draw` of one series."""
    draws = yield from stages.smooth(problem, run, wanted, number, alike)
    return (
        yield from redrawing.redraw(
            problem, stages.sample(problem, run.candidate, draws, wanted, number), alike
        )
    )


def pilot(problem: Problem, candidate: Candidate, wanted: int) -> Work[Sample]:
    """A few draws from one model."""
    run = yield from stages.filter(problem, candidate, problem.capacity(candidate.model, shared=True))
    return (yield from draw(problem, run, wanted, 0, 1))


def share_draws(mixture: Mixture, draw: Draw[T]) -> Work[tuple[Run, list[tuple[Candidate, T]]]]:
    """The best model's run, and a sample from each model that has a share.

    A model other than the best whose arithmetic fails is noted, and the others are drawn from again.
    """
    problem, candidates = mixture.problem, mixture.candidates
    shared = mixture.log_bayes_factor is not None
    first, growth = yield from _accurate_filter(problem, candidates[0], shared, len(candidates))
    shares = np.array(mixture.shares)

    def sample(number: int, wanted: int) -> Work[T | None]:
        own = candidates[number]
        if not number:
            return (yield from draw(problem, first, wanted, number, len(candidates)))
        try:
            run = yield from stages.filter(
                problem, own, growth * problem.capacity(own.model, shared), number, alike=len(candidates)
            )
            return (yield from draw(problem, run, wanted, number, len(candidates)))
        except NumericalError as error:
            problem.log.dropped[own.name] = str(error).partition(":")[0]
            shares[number], shares[0] = 0, shares[0] or shares[number]
            return None

    while True:
        # The best model's sample comes first, and is never empty.
        totals = np.maximum(np.floor(np.cumsum(shares) / shares.sum() * problem.options.draws + 0.5), 1)
        counts = {number: int(count) for number, count in enumerate(np.diff(totals, prepend=0)) if count}
        samples = yield from together(sample(*each) for each in counts.items())
        if all(own is not None for own in samples):
            return first, [
                (candidates[number], own)
                for number, own in zip(counts, samples, strict=True)
                if own is not None
            ]


def _accurate_filter(
    problem: Problem, candidate: Candidate, shared: bool, alike: int
) -> Work[tuple[Run, int]]:
    """Filter, and again with more particles for as long as pruning errs too much and they halve its error.

    Also gives the factor by which they grew. They do so only if the user and the memory allow.
    """
    capacity, growth, before = problem.capacity(candidate.model, shared), 1, np.inf
    while True:
        run = yield from stages.filter(problem, candidate, growth * capacity, repeats=_REPEATS, alike=alike)
        is_free = problem.options.particles is None and run.capacity == growth * capacity
        has_room = problem.memory_needed(candidate.model, _GROWTH * run.capacity) <= problem.options.memory
        if not (is_free and has_room and tolerable_evidence_sd(problem.n) < run.evidence_sd < before):
            return run, growth
        growth, before = growth * _GROWTH, run.evidence_sd / 2
