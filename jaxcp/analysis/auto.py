"""`model="auto"`: try the few models that the data give reason to try, and weigh them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp.analysis import presets, seasons
from jaxcp.analysis.problem import Candidate, Problem
from jaxcp.analysis.running import Job
from jaxcp.analysis.screening import is_plain
from jaxcp.core.pytree import replace
from jaxcp.errors import InputError
from jaxcp.learning import coordinates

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


def choose(problem: Problem, outline: Any) -> Job[list[Candidate]]:
    """Learn the candidates. Each is scored by its evidence, less a charge for its freedom."""
    if problem.options.fixed:
        raise InputError(
            "fixed= names the hyperparameters of one model, and auto tries several: choose a preset or a "
            "model"
        )
    extras = problem.series.extras

    def learn(name: str, patterns: tuple[Any, ...]) -> Job[Candidate]:
        model = presets.scaled(*(yield from problem.summary(presets.outline(name, extras), patterns)))
        return _charged(problem, (yield from problem.learn(Candidate(name, model, seasons=patterns))))

    def simplify(candidate: Candidate, name: str, orders: Sequence[int]) -> Job[Candidate]:
        simpler = dataclasses.replace(candidate, name=name, model=presets.without(candidate.model, orders))
        return _charged(problem, (yield from problem.learn(simpler, search=False)))

    patterns = seasons.outlines(problem, problem.options.periods)
    if patterns:
        patterns = (yield from problem.summary(replace(outline, seasons=patterns)))[0].seasons
    found = [(yield from learn("paper", patterns))]
    found.append((yield from simplify(found[0], "lines", [2])))
    if found[1].score > found[0].score - _HOPELESS:
        found.append((yield from simplify(found[1], "steps", [1, 2])))

    if not (yield from is_plain(problem, _best(found))):
        problem.check_memory(presets.outline("wander", extras), problem.capacity(outline))
        found.append((yield from learn("wander", patterns)))
        if _may_be_curved(problem, {candidate.name: candidate for candidate in found}):
            found.append((yield from learn("curves", patterns)))

    if patterns and problem.options.periods is None:
        name = _best(found).name
        bare = yield from learn("paper" if name in ("steps", "lines") else name, ())
        if bare.score > _best(found).score:
            problem.options = dataclasses.replace(problem.options, periods=())
            return (yield from choose(problem, outline))
    best, burst = _best(found), min(problem.n // _POINTS_PER_BURST, _LONGEST_BURST)
    if best.name == "wander" and burst > 1:
        model = replace(best.model, lengths=replace(best.model.lengths, min_length=float(burst)))
        # The hazard is held, or it would rise until segments of the least length imitated the noise.
        final = yield from problem.learn(dataclasses.replace(best, model=model), False, fixed="lengths")
        found[found.index(best)] = dataclasses.replace(final, score=best.score)
    return found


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


def _best(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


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
