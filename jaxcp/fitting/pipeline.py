"""The analysis of a batch of series: from candidates, through draws, to a `Fit` for each."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import LEAST_SHARE
from jaxcp.fitting import assembly, propagation, stages
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.joint import assembly as joint_assembly
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem, Weighted
from jaxcp.fitting.stages import Run
from jaxcp.posterior.diagnostics import tolerable_evidence_sd
from jaxcp.results.fit import Fit, Refit

T = TypeVar("T")

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

#: Where that error is too large, an open capacity grows once, by this factor.
_GROWTH = 4


def analyse(
    backend: Backend, choice: Choice, starts: Mapping[Problem, Candidate], refit: Refit
) -> dict[Problem, Fit]:
    """Draw from each series' candidates in proportion to their weights, and report on the best.

    Args:
        backend: What makes the calls.
        choice: How the series get their candidates.
        starts: What `choice.prepare` gave for each.
        refit: What each fit is to call for `change_at`.

    Returns:
        The fits. A series that fails is left out, and has its `error`.
    """
    parts = joint_assembly if choice.is_joint else assembly
    waiting = choice.candidates(backend, starts)
    fits: dict[Problem, Fit] = {}
    while waiting:
        ranked = {problem: _ranked(found) for problem, found in waiting.items()}
        # The candidate that each series is at work on, and so the one to blame if it fails.
        busy = {problem: found[0].candidate for problem, found in ranked.items()}
        runs = _accurate_filters(backend, busy)
        mixtures = {problem: ranked[problem] for problem in runs}
        uncertain = {problem: ranked[problem][0] for problem in runs if problem.options.propagate}
        for problem, around_best in propagation.spread(backend, uncertain).items():
            mixtures[problem] = [*around_best, *ranked[problem][1:]]
        samples = _draw(backend, parts.draw, mixtures, runs, busy)
        for problem in (problem for problem in runs if problem.error is None):
            fits[problem] = parts.fit(
                problem, choice, ranked[problem], runs[problem], samples[problem], backend.device, refit
            )
        others = {
            problem: [other for other in found if other.name != busy[problem].name]
            for problem, found in waiting.items()
        }
        waiting = {
            problem: found
            for problem, found in others.items()
            if any(other.variant != NO_CHANGE_NAME for other in found)
            and problem.drop_if_failed(busy[problem])
        }
    return fits


def _ranked(candidates: Sequence[Candidate]) -> list[Weighted]:
    """The candidates with their shares of the draws. The first is the best that allows for changes."""
    candidates = sorted(
        candidates, key=lambda candidate: (candidate.variant == NO_CHANGE_NAME, -candidate.score)
    )
    scores = np.array([candidate.score for candidate in candidates])
    weights = np.exp(scores - scores.max())
    weights[1:] *= weights[1:] >= LEAST_SHARE * weights.sum()
    return list(map(Weighted, candidates, (weights / weights.sum()).tolist()))


def _accurate_filters(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, Run]:
    """Filter, and again with more particles where pruning errs too much, if the user and memory allow."""
    runs = stages.filter(backend, candidates, _REPEATS)
    noisy = {
        problem: run.candidate
        for problem, run in runs.items()
        if problem.options.particles is None
        and run.evidence_sd > tolerable_evidence_sd(problem.n)
        and problem.memory_needed(run.candidate.model, _GROWTH * run.capacity) <= problem.options.memory
    }
    return runs | stages.filter(backend, noisy, _REPEATS, _GROWTH)


def _draw(
    backend: Backend,
    draw: Callable[[Backend, Mapping[Problem, Run], Mapping[Problem, int], int], Mapping[Problem, T]],
    mixtures: Mapping[Problem, Sequence[Weighted]],
    runs: Mapping[Problem, Run],
    busy: dict[Problem, Candidate],
) -> dict[Problem, list[T]]:
    """Share each series' draws among its candidates: every series' first, then its second, and so on."""
    counts = {}
    for problem, found in mixtures.items():
        running = np.cumsum([weighted.share for weighted in found])
        totals = np.floor(running / running[-1] * problem.options.draws + 0.5)
        # The reported model's sample comes first, and is never empty.
        totals = np.maximum(totals, 1)
        counts[problem] = np.trim_zeros(np.diff(totals, prepend=0), "b")
    samples: dict[Problem, list[T]] = {problem: [] for problem in mixtures}
    for turn in range(max(map(len, counts.values()), default=0)):
        wanted = {problem: int(own[turn]) for problem, own in counts.items() if turn < len(own) and own[turn]}
        candidates = {problem: mixtures[problem][turn].candidate for problem in wanted}
        busy |= {problem: candidate for problem, candidate in candidates.items() if problem.error is None}
        ready = {
            problem: runs[problem] for problem in wanted if candidates[problem] is runs[problem].candidate
        }
        others = stages.filter(
            backend, {problem: candidates[problem] for problem in wanted if problem not in ready}
        )
        for problem, sample in draw(backend, ready | others, wanted, turn).items():
            samples[problem].append(sample)
        del others  # The next turn's filters need the room.
    return samples
