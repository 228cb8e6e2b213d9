"""The last step of `auto`: each contender and its simpler variants, scored by the same filter run."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import HOPELESS
from jaxcp.fitting import stages
from jaxcp.fitting.candidates import Tried, alive, enter, leaders, run_dropping_failures
from jaxcp.fitting.penalties import least_penalty, penalty
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem
from jaxcp.models.presets import variants
from jaxcp.models.presets.polynomial import CORRELATED, CYCLING, EVOLVING, WANDER
from jaxcp.posterior.diagnostics import tolerable_evidence_sd

Candidates = Mapping[Problem, Candidate]


def compare(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Score the contenders again, and add their variants.

    No change at all is one of those, with as much prior weight as the model that it is a variant of.
    """
    contenders = {problem: _contenders(problem, found) for problem, found in tried.items()}
    # In an order that is the same on every host.
    for name in sorted({name for names in contenders.values() for name in names}):
        learnt = {problem: tried[problem].pop(name) for problem, names in contenders.items() if name in names}
        _with_either_noise(backend, tried, learnt)
    wandering = {
        problem: found[WANDER.name]
        for problem, found in alive(tried).items()
        if WANDER.name in found and WANDER.name in contenders[problem]
    }
    _with_less_drift(backend, tried, wandering)
    for name in (CYCLING.name, EVOLVING.name):
        swinging = {
            problem: found[name]
            for problem, found in alive(tried).items()
            if name in contenders[problem] and name in found
        }
        for order in (1, 0):
            _keep_better(
                backend, tried, _varied(swinging, functools.partial(variants.without_drift, order=order))
            )
    _keep_better(backend, tried, _varied(leaders(tried), variants.without_changes, NO_CHANGE_NAME))


def _contenders(problem: Problem, tried: Tried) -> list[str]:
    """The candidates that, in their simplest variant, might come near the best."""
    return [
        name
        for name, own in tried.items()
        if own.score + penalty(problem, own) - least_penalty(problem, own) > tried.score() - HOPELESS
    ]


def _with_either_noise(backend: Backend, tried: Mapping[Problem, Tried], learnt: Candidates) -> None:
    _keep_better(backend, tried, learnt)
    drifting = {problem: own for problem, own in learnt.items() if own.model.noise_drift}
    _keep_better(backend, tried, _varied(drifting, variants.with_steady_noise))


def _with_less_drift(backend: Backend, tried: Mapping[Problem, Tried], wandering: Candidates) -> None:
    """Try `wander` with no drift in the slope, and with none at all."""
    _keep_better(backend, tried, _varied(wandering, lambda model: variants.without_drift(model, 1)))
    _keep_better(backend, tried, _varied(wandering, variants.without_drift, CORRELATED.name))
    # Where the drift seems to be needed, the rest was learnt to suit it. So that variant learns afresh.
    apart = {
        problem: Tried(own.seasons, leader=tried[problem].best)
        for problem, own in wandering.items()
        if tried[problem].score(CORRELATED) < tried[problem].score(WANDER) - tolerable_evidence_sd(problem.n)
    }
    enter(backend, CORRELATED, apart)
    hopeful = {
        problem: found[CORRELATED.name]
        for problem, found in apart.items()
        if CORRELATED.name in _contenders(problem, found)
    }
    _with_either_noise(backend, tried, hopeful)


def _varied(
    candidates: Candidates,
    vary: Callable[[variants.Polynomial], variants.Polynomial],
    name: str | None = None,
) -> Candidates:
    return {
        problem: dataclasses.replace(own, model=vary(own.model), variant=name)
        for problem, own in candidates.items()
    }


def _keep_better(backend: Backend, tried: Mapping[Problem, Tried], candidates: Candidates) -> None:
    """Score each candidate, and let it take the place of any worse one of its name."""
    for problem, evidence in run_dropping_failures(stages.log_evidences, backend, candidates).items():
        own = candidates[problem]
        scored = dataclasses.replace(own, score=evidence + own.log_prior - penalty(problem, own))
        if tried[problem].setdefault(own.name, scored).score < scored.score:
            tried[problem][own.name] = scored
