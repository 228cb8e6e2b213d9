"""`model="auto"`: try the few presets that the data give reason to try, and score them.

The plain presets get a short look each. The others learn only for as long as they could still win, and
then the plain ones go on if they could.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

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
from jaxcp.learning.race import MOST_STEPS
from jaxcp.models.gaussian import variants
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.lengths import expected_changes
from jaxcp.models.presets import AUTO, CURVES, LINES, PAPER, STEPS, WANDER, Preset
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras

#: A candidate that trails by this many nats is not worth simplifying, or learning further.
_HOPELESS = 10.0

#: The steps of a first look. Where a plain preset suits the data, it has nearly always converged by then.
_LOOK = 8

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

#: The paper's model, and the presets that are tried as it with some scales held at 0.
_PLAIN = (PAPER, LINES, STEPS)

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

    def models(self, start: Family, extras: Extras) -> list[Family]:
        return [start, WANDER.outline(extras), CURVES.outline(extras)]

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        if all(problem.options.learn for problem in starts):
            return _search(backend, starts)
        return super().candidates(backend, starts)


def _search(backend: Backend, outlines: Mapping[Problem, Candidate]) -> dict[Problem, list[Candidate]]:
    """Find each series' seasons, and learn the candidates.

    Args:
        backend: What makes the calls.
        outlines: The outline of `AUTO` for each series.

    Returns:
        Every candidate that was tried, scored by its evidence less a penalty on its freedom.
    """
    patterns = each(lambda problem, outline: seasons.estimated(problem, outline.model), outlines)
    tried = _explore(backend, patterns, {problem: {} for problem in patterns})
    # A false season is found out before the costliest model is spent on it, and again if that one wins.
    tried |= _without_false_seasons(backend, tried)
    _try_curves(backend, tried)
    curved = {problem: found for problem, found in tried.items() if _best(found).preset is CURVES}
    tried |= _without_false_seasons(backend, curved)

    best = {problem: _best(found) for problem, found in tried.items()}
    bursty = {
        problem: best[problem] for problem in tried if best[problem].preset is WANDER and _burst(problem) > 1
    }
    # The hazard is held, or it would rise until segments of the least length imitated the noise.
    starts = each(_without_bursts, bursty)
    relearnt = stages.learn(
        backend, starts, search=False, fixed="lengths", to_reach=dict.fromkeys(starts, -np.inf)
    )
    for problem, final in relearnt.items():
        tried[problem][WANDER] = dataclasses.replace(final, score=bursty[problem].score)
    return each(lambda _, found: list(found.values()), tried)


def _explore(
    backend: Backend, patterns: Mapping[Problem, Seasons], tried: Mapping[Problem, Tried]
) -> dict[Problem, Tried]:
    """Add the plain presets to those `tried`, and `wander` where they leave something to explain."""

    def simplify(source: Preset, preset: Preset, orders: Sequence[int], problems: Iterable[Problem]) -> None:
        starts = {problem: _simpler(tried[problem][source], preset, orders) for problem in problems}
        _record(tried, _race(backend, starts, tried, search=False, pause=_LOOK))

    def having(preset: Preset) -> list[Problem]:
        return [problem for problem, found in tried.items() if preset in found and problem.error is None]

    _enter(backend, PAPER, patterns, tried, _LOOK)
    simplify(PAPER, LINES, [2], having(PAPER))
    hopeful = [
        each for each in having(LINES) if tried[each][LINES].score > tried[each][PAPER].score - _HOPELESS
    ]
    simplify(LINES, STEPS, [1, 2], hopeful)

    plain = plain_ones(backend, {problem: _best(tried[problem], _PLAIN) for problem in having(LINES)})
    _enter(
        backend,
        WANDER,
        {problem: patterns[problem] for problem in having(LINES) if problem not in plain},
        tried,
    )
    for preset in _PLAIN:
        paused = {
            problem: tried[problem][preset] for problem in having(preset) if tried[problem][preset].paused
        }
        _record(tried, _race(backend, paused, tried))
    return {problem: found for problem, found in tried.items() if problem.error is None}


def _try_curves(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    hopeful = {
        problem: found[WANDER].seasons
        for problem, found in tried.items()
        if problem.error is None and WANDER in found and _may_be_curved(problem, found)
    }
    _enter(backend, CURVES, hopeful, tried)


def _enter(
    backend: Backend,
    preset: Preset,
    patterns: Mapping[Problem, Seasons],
    tried: Mapping[Problem, Tried],
    pause: int = MOST_STEPS,
) -> None:
    """Scale a preset to the series that have not `tried` it, with these seasons taken out, and race it."""
    outlines = {
        problem: _outline(problem, preset, own)
        for problem, own in patterns.items()
        if preset not in tried[problem]
    }
    each(lambda problem, outline: problem.check_room_to_start(outline.model), outlines)
    _record(tried, _race(backend, stages.scale(backend, outlines), tried, pause=pause))


def _record(tried: Mapping[Problem, Tried], learnt: Mapping[Problem, Candidate]) -> None:
    for problem, candidate in learnt.items():
        tried[problem][candidate.preset] = candidate


def _race(
    backend: Backend,
    starts: Mapping[Problem, Candidate],
    rivals: Mapping[Problem, Tried],
    search: bool = True,
    pause: int = MOST_STEPS,
) -> dict[Problem, Candidate]:
    """Learn each candidate for as long as it might come near the best of its rivals, and score it."""

    def needed(problem: Problem, start: Candidate) -> float:
        # A look is never cut short, since even a loser's score says what to try next.
        scores = [
            rival.score for rival in rivals[problem].values() if rival is not start and pause == MOST_STEPS
        ]
        return max(scores, default=-np.inf) - _HOPELESS + _penalty(problem, start)

    def scored(problem: Problem, learnt: Candidate) -> Candidate:
        return dataclasses.replace(learnt, score=learnt.score - _penalty(problem, learnt))

    return each(scored, stages.learn(backend, starts, search, to_reach=each(needed, starts), pause=pause))


def _without_false_seasons(backend: Backend, tried: Mapping[Problem, Tried]) -> dict[Problem, Tried]:
    """A season that was searched for must beat the same model without it. If not, the search starts again."""
    rivals = {}
    for problem, found in tried.items():
        best = _best(found)
        if best.seasons and problem.options.periods is None and best.preset is not None:
            preset = PAPER if best.preset in _PLAIN else best.preset
            rivals[problem] = _outline(problem, preset, Seasons())
    learnt = _race(backend, stages.scale(backend, rivals), tried)
    winners: dict[Problem, Tried] = {
        problem: {rival.preset: rival}
        for problem, rival in learnt.items()
        if rival.score > _best(tried[problem]).score
    }
    return _explore(backend, dict.fromkeys(winners, Seasons()), winners)


def _outline(problem: Problem, preset: Preset, patterns: Seasons) -> Candidate:
    return Candidate(preset.outline(problem.extras), preset, patterns)


def _simpler(learnt: Candidate, preset: Preset, orders: Sequence[int]) -> Candidate:
    """The preset that a candidate becomes without these Taylor coefficients."""
    return Candidate(variants.without_orders(learnt.model, orders), preset, learnt.seasons)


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


def _best(tried: Tried, among: Sequence[Preset] | None = None) -> Candidate:
    candidates = [found for preset, found in tried.items() if among is None or preset in among]
    return max(candidates, key=lambda candidate: candidate.score)


def _penalty(problem: Problem, candidate: Candidate) -> float:
    """Prior odds that fall as 1 / hyperparameters, and the BIC penalty on the seasons' parameters."""
    n = problem.n
    hyperparameters = np.count_nonzero(coordinates.values(candidate.model))
    per_period = _PARAMETERS_OF_A_PERIOD if problem.options.periods is None else 0
    parameters = sum(season.amplitudes.size + per_period for season in candidate.seasons)
    # BIC is asymptotic. On a short series each amplitude also takes from the noise's estimate.
    return np.log(hyperparameters) + 0.5 * parameters * np.log(n) * n / max(n - parameters, 1)
