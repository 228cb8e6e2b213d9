"""`model="auto"`: try the few models that the data give reason to try, and weigh them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.fitting.screening import plain_ones
from jaxcp.learning import coordinates
from jaxcp.models import presets

#: A candidate with less of the weight than this is left out of the average.
_LEAST_SHARE = 0.1

#: A candidate that trails by this many nats is not worth simplifying.
_HOPELESS = 10.0

#: Slopes matter if they gain this many nats a point, which is a cut of 2% in the predictive error.
_SLOPES_GAIN = 0.02

#: A wandering model that needs more changes than this has not explained the curve by its wander.
_MANY_CHANGES = 10

#: The evidence can hardly tell a burst of outliers from a pair of jumps. Once it has called for
#: outliers, a level that lasts less than 1% of the series, and less than 20 points, is a burst.
_POINTS_PER_BURST, _LONGEST_BURST = 100, 20


#: For each series, the candidates that were tried, by name.
Tried = dict[Problem, dict[str, Candidate]]


def choose(backend: Backend, outlines: Mapping[Problem, Any]) -> dict[Problem, list[Candidate]]:
    """Learn the candidates. Each is scored by its evidence, less a charge for its freedom."""
    patterns = stages.each(seasons.estimated, outlines)
    tried = _explore(backend, patterns)

    # A season that was searched for must beat the same model without it.
    searched = {p: _best(tried[p]) for p in tried if patterns[p] and p.options.periods is None}
    names = {p: "paper" if best.name in ("steps", "lines") else best.name for p, best in searched.items()}
    bare = _learn(backend, {p: _outline(p, name, ()) for p, name in names.items()})
    seasonless = [p for p in bare if bare[p].score > searched[p].score]
    for problem in seasonless:
        problem.options = dataclasses.replace(problem.options, periods=())
    tried |= _explore(backend, dict.fromkeys(seasonless, ()))

    bursty = {p: _best(tried[p]) for p in tried if _best(tried[p]).name == "wander" and _burst(p) > 1}
    # The hazard is held, or it would rise until segments of the least length imitated the noise.
    relearnt = stages.learn(backend, stages.each(_without_bursts, bursty), search=False, fixed="lengths")
    for problem, final in relearnt.items():
        tried[problem]["wander"] = dataclasses.replace(final, score=bursty[problem].score)
    return stages.each(lambda _, found: list(found.values()), tried)


def _explore(backend: Backend, patterns: Mapping[Problem, tuple[Any, ...]]) -> Tried:
    """Try each model on the series that give reason to, with these seasons taken out."""
    tried: Tried = {problem: {} for problem in patterns}

    def record(learnt: dict[Problem, Candidate]) -> dict[Problem, Candidate]:
        for problem, candidate in learnt.items():
            tried[problem][candidate.name] = candidate
        return learnt

    paper = record(_learn(backend, {p: _outline(p, "paper", patterns[p]) for p in patterns}))
    lines = record(_simplify(backend, paper, "lines", [2]))
    hopeful = {p: lines[p] for p in lines if lines[p].score > paper[p].score - _HOPELESS}
    record(_simplify(backend, hopeful, "steps", [1, 2]))

    plain = plain_ones(backend, {p: _best(tried[p]) for p in lines})
    rough = {p: _outline(p, "wander", patterns[p]) for p in lines if p not in plain}
    stages.each(lambda p, outline: p.check_memory(outline.model, p.capacity(outline.model)), rough)
    wander = record(_learn(backend, rough))
    curved = {p: _outline(p, "curves", patterns[p]) for p in wander if _may_be_curved(p, tried[p])}
    record(_learn(backend, curved))
    return {problem: found for problem, found in tried.items() if problem.error is None}


def _outline(problem: Problem, name: str, patterns: tuple[Any, ...]) -> Candidate:
    return Candidate(name, presets.outline(name, problem.series.extras), seasons=patterns)


def _learn(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, Candidate]:
    return stages.each(_charged, stages.learn(backend, stages.scale(backend, outlines)))


def _simplify(
    backend: Backend, learnt: Mapping[Problem, Candidate], name: str, orders: Sequence[int]
) -> dict[Problem, Candidate]:
    simpler = {
        problem: dataclasses.replace(candidate, name=name, model=presets.without(candidate.model, orders))
        for problem, candidate in learnt.items()
    }
    return stages.each(_charged, stages.learn(backend, simpler, search=False))


def _burst(problem: Problem) -> int:
    return min(problem.n // _POINTS_PER_BURST, _LONGEST_BURST)


def _without_bursts(problem: Problem, wander: Candidate) -> Candidate:
    lengths = replace(wander.model.lengths, min_length=float(_burst(problem)))
    return dataclasses.replace(wander, model=replace(wander.model, lengths=lengths))


def _may_be_curved(problem: Problem, tried: dict[str, Candidate]) -> bool:
    """Whether `curves`, the costliest model, stands a chance.

    It does if curvature helped and wander added little. It also does if, in nearly independent noise,
    wander must spend many changes on sloping features: their steepness may vary more than one set of
    scales allows.
    """
    paper, lines, wander = (tried[name].score for name in ("paper", "lines", "wander"))
    sloping = "steps" not in tried or max(paper, lines) > tried["steps"].score + _SLOPES_GAIN * problem.n
    busy = presets.expected_changes(tried["wander"].model, problem.n) > _MANY_CHANGES
    model, spacing = tried["wander"].model, problem.series.spacing / problem.units.x_scale
    # Correlated noise and a drifting level would each make neighbouring points differ less than distant ones.
    shared = model.autoregression.share * model.autoregression.correlation if model.autoregression else 0.0
    independent = shared + model.drift[0] ** 2 * spacing < 0.5
    return paper > max(lines, wander - _HOPELESS) or (sloping and busy and independent)


def _best(tried: dict[str, Candidate]) -> Candidate:
    return max(tried.values(), key=lambda candidate: candidate.score)


def _charged(problem: Problem, candidate: Candidate) -> Candidate:
    """Prior odds that fall as 1 / hyperparameters, and Schwarz's charge for seasonal amplitudes."""
    count = np.count_nonzero(coordinates.values(candidate.model))
    # A period that was searched for is determined to n^(-3/2), and so counts as three.
    searched = 3 * (problem.options.periods is None)
    amplitudes = sum(season.amplitudes.size + searched for season in candidate.seasons)
    # The charge is asymptotic. On a short series each amplitude also takes from the noise's estimate.
    charge = 0.5 * amplitudes * np.log(problem.n) * problem.n / max(problem.n - amplitudes, 1)
    return dataclasses.replace(candidate, score=candidate.score - np.log(count) - charge)


def shares(candidates: list[Candidate]) -> np.ndarray:
    """The share of the draws for each candidate."""
    scores = np.array([candidate.score for candidate in candidates])
    weights = np.exp(scores - scores.max())
    weights *= weights >= _LEAST_SHARE * weights.sum()
    return weights / weights.sum()
