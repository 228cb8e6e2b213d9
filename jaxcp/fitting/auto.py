"""`model="auto"`: try the few presets that the data give reason to try, and score them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.choices import OnePreset
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.fitting.screening import plain_ones
from jaxcp.learning import coordinates
from jaxcp.models.gaussian import variants
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.lengths import expected_changes
from jaxcp.models.presets import AUTO, CURVES, LINES, PAPER, STEPS, WANDER, Preset
from jaxcp.models.protocols import Family

#: A candidate that trails by this many nats is not worth simplifying.
_HOPELESS = 10.0

#: Slopes matter if they gain this many nats a point, which is a cut of 2% in the predictive error.
_SLOPES_GAIN = 0.02

#: A wandering model that needs more changes than this has not explained the curve by its wander.
_MANY_CHANGES = 10

#: Below this `neighbour_dependence`, the noise counts as nearly independent.
_NEARLY_INDEPENDENT = 0.5

#: The evidence can hardly tell a burst of outliers from a pair of jumps. Once it has called for
#: outliers, a level that lasts less than 1% of the series, and less than 20 points, is a burst.
_POINTS_PER_BURST = 100
_LONGEST_BURST = 20

#: A period that was searched for is determined to n^(-3/2), and so counts as this many parameters.
_PARAMETERS_OF_A_PERIOD = 3

#: The presets that are tried as the paper's model with some scales held at 0.
_WITHIN_PAPER = (STEPS, LINES)

#: The candidates that were tried on one series.
Tried = dict[Preset | None, Candidate]


@dataclasses.dataclass(frozen=True)
class Search(OnePreset):
    """`model="auto"`. Candidates can be compared only once learnt, so without learning it is one preset."""

    preset: Preset = AUTO

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.learn and options.fixed:
            raise InputError(
                "fixed= names the hyperparameters of one model, and auto tries several: "
                "choose a preset or a model"
            )
        return super().prepare(series, options)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        if all(problem.options.learn for problem in starts):
            return _search(backend, starts)
        return super().candidates(backend, starts)

    def costliest(self, problem: Problem, start: Candidate) -> Family:
        return WANDER.outline(problem.extras)


def _search(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, list[Candidate]]:
    """Find each series' seasons, and learn the candidates.

    Args:
        backend: What makes the calls.
        outlines: The outline of `AUTO` for each series.

    Returns:
        Every candidate that was tried, scored by its evidence less a penalty on its freedom.
    """
    patterns = each(lambda problem, outline: seasons.estimated(problem, outline.model), outlines)
    tried = _explore(backend, patterns)
    tried |= _explore(backend, dict.fromkeys(_better_without_seasons(backend, tried), Seasons()))

    best = {problem: _best(found) for problem, found in tried.items()}
    bursty = {
        problem: best[problem] for problem in tried if best[problem].preset is WANDER and _burst(problem) > 1
    }
    # The hazard is held, or it would rise until segments of the least length imitated the noise.
    relearnt = stages.learn(backend, each(_without_bursts, bursty), search=False, fixed="lengths")
    for problem, final in relearnt.items():
        tried[problem][WANDER] = dataclasses.replace(final, score=bursty[problem].score)
    return each(lambda _, found: list(found.values()), tried)


def _explore(backend: Backend, patterns: Mapping[Problem, Seasons]) -> dict[Problem, Tried]:
    """Try each preset on the series that give reason to, with these seasons taken out."""
    tried: dict[Problem, Tried] = {problem: {} for problem in patterns}

    def outlines(preset: Preset, problems: Sequence[Problem]) -> dict[Problem, Candidate]:
        return {problem: _outline(problem, preset, patterns[problem]) for problem in problems}

    def record(learnt: dict[Problem, Candidate]) -> dict[Problem, Candidate]:
        for problem, candidate in learnt.items():
            tried[problem][candidate.preset] = candidate
        return learnt

    paper = record(_learn(backend, outlines(PAPER, list(patterns))))
    lines = record(_simplify(backend, paper, LINES, orders=[2]))
    hopeful = {
        problem: found for problem, found in lines.items() if found.score > paper[problem].score - _HOPELESS
    }
    record(_simplify(backend, hopeful, STEPS, orders=[1, 2]))

    plain = plain_ones(backend, {problem: _best(tried[problem]) for problem in lines})
    rough = outlines(WANDER, [problem for problem in lines if problem not in plain])
    each(lambda problem, outline: problem.check_memory(outline.model, problem.capacity(outline.model)), rough)
    wander = record(_learn(backend, rough))

    curved = [problem for problem in wander if _may_be_curved(problem, tried[problem])]
    record(_learn(backend, outlines(CURVES, curved)))
    return {problem: found for problem, found in tried.items() if problem.error is None}


def _better_without_seasons(backend: Backend, tried: Mapping[Problem, Tried]) -> list[Problem]:
    """A season that was searched for must beat the same model without it."""
    rivals = {}
    for problem, found in tried.items():
        best = _best(found)
        if best.seasons and problem.options.periods is None and best.preset is not None:
            preset = PAPER if best.preset in _WITHIN_PAPER else best.preset
            rivals[problem] = _outline(problem, preset, Seasons())
    learnt = _learn(backend, rivals)
    return [problem for problem, rival in learnt.items() if rival.score > _best(tried[problem]).score]


def _outline(problem: Problem, preset: Preset, patterns: Seasons) -> Candidate:
    return Candidate(preset.outline(problem.extras), preset, patterns)


def _learn(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, Candidate]:
    return each(_penalised, stages.learn(backend, stages.scale(backend, outlines)))


def _simplify(
    backend: Backend, learnt: Mapping[Problem, Candidate], preset: Preset, orders: Sequence[int]
) -> dict[Problem, Candidate]:
    """Learn on from each candidate, as the preset that it becomes without these Taylor coefficients."""
    simpler = {
        problem: dataclasses.replace(found, preset=preset, model=variants.without_orders(found.model, orders))
        for problem, found in learnt.items()
    }
    return each(_penalised, stages.learn(backend, simpler, search=False))


def _burst(problem: Problem) -> int:
    return min(problem.n // _POINTS_PER_BURST, _LONGEST_BURST)


def _without_bursts(problem: Problem, wander: Candidate) -> Candidate:
    return dataclasses.replace(wander, model=variants.with_min_length(wander.model, _burst(problem)))


def _may_be_curved(problem: Problem, tried: Tried) -> bool:
    """Whether `curves`, the costliest model, stands a chance.

    It does if curvature helped and wander added little. It also does if, in nearly independent noise,
    wander must spend many changes on sloping features: their steepness may vary more than one set of
    scales allows.
    """
    paper = tried[PAPER].score
    lines = tried[LINES].score
    wander = tried[WANDER]
    if paper > max(lines, wander.score - _HOPELESS):
        return True
    sloping = STEPS not in tried or max(paper, lines) > tried[STEPS].score + _SLOPES_GAIN * problem.n
    busy = expected_changes(wander.model.lengths, problem.n) > _MANY_CHANGES
    spacing = problem.standardisation.length_in(problem.series.spacing)
    return sloping and busy and variants.neighbour_dependence(wander.model, spacing) < _NEARLY_INDEPENDENT


def _best(tried: Tried) -> Candidate:
    return max(tried.values(), key=lambda candidate: candidate.score)


def _penalised(problem: Problem, candidate: Candidate) -> Candidate:
    """Prior odds that fall as 1 / hyperparameters, and the BIC penalty on the seasons' parameters."""
    n = problem.n
    hyperparameters = np.count_nonzero(coordinates.values(candidate.model))
    per_period = _PARAMETERS_OF_A_PERIOD if problem.options.periods is None else 0
    parameters = sum(season.amplitudes.size + per_period for season in candidate.seasons)
    # BIC is asymptotic. On a short series each amplitude also takes from the noise's estimate.
    penalty = 0.5 * parameters * np.log(n) * n / max(n - parameters, 1)
    return dataclasses.replace(candidate, score=candidate.score - np.log(hyperparameters) - penalty)
