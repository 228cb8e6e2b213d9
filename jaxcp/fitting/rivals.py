"""`auto`'s rivals from the linear families. The best family takes all the draws."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import UNDERDISPERSED
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import seasons
from jaxcp.fitting.linear import LinearSearch, best
from jaxcp.fitting.looks import look
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.fitting.racing import forgiving
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.linear import COUNTS, PROPORTIONS, REGRESSION

Found = dict[Problem, list[Candidate]]


def challenge(backend: Backend, found: Found, unsteady: Collection[Problem]) -> Found:
    """Put the Gaussian candidates against a regression, and against counts or proportions.

    Args:
        backend: What makes the calls.
        found: Those of each series.
        unsteady: The series whose effects or seasons seem to change.

    Returns:
        The candidates of the family that won. A problem whose family changed has `become` that family's.
    """
    leaders = {problem: best(own) for problem, own in found.items()}
    # Each is the log probability of the values, or their log density if they are not whole numbers.
    scores = {
        problem: own.score - _log_jacobian(problem) - _bic_penalty(problem)
        for problem, own in leaders.items()
    }
    discrete = {problem: preset for problem in found if (preset := _discrete_preset(problem.series))}
    widths: dict[Problem, float] = {}
    looks = forgiving(look, backend, {problem: leaders[problem] for problem in discrete})
    for problem, seen in looks.items():
        scores[problem] += seen.log_mass_gain()
        widths[problem] = seen.log_widths

    winners = dict(found)
    for preset in (REGRESSION, COUNTS, PROPORTIONS):
        wanting = [
            problem
            for problem in found
            if (problem in unsteady if preset is REGRESSION else discrete.get(problem) is preset)
        ]
        gains = {problem: widths.get(problem, 0.0) * (preset is REGRESSION) for problem in wanting}
        to_beat = {problem: scores[problem] - gain for problem, gain in gains.items()}
        for problem, (rival, own) in _tried(backend, preset, to_beat).items():
            if (score := best(own).score - _log_jacobian(rival) + gains[problem]) > scores[problem]:
                scores[problem] = score
                winners[problem] = own
                problem.become(rival)
    return {problem: own for problem, own in winners.items() if problem.error is None}


def _tried(
    backend: Backend, preset: Preset, to_beat: Mapping[Problem, float]
) -> dict[Problem, tuple[Problem, list[Candidate]]]:
    """For each series, the problem in the units of a preset, and that preset's candidates."""
    choice = LinearSearch(preset)
    rivals = {}
    for problem in (problem for problem in to_beat if problem.error is None):
        try:
            rivals[choice.prepare(problem.series, problem.options)[0]] = problem
        except InputError as error:
            problem.dropped[preset.name] = str(error).partition(":")[0]
    bars = {rival: to_beat[problem] + _log_jacobian(rival) for rival, problem in rivals.items()}
    found = choice.search(
        backend, each(lambda rival, _: seasons.outlines(rival, may_change=True), rivals), bars
    )
    for rival, problem in rivals.items():
        problem.kernels |= rival.kernels
        if rival.error is not None:
            problem.dropped[preset.name] = str(rival.error).partition(":")[0]
    return {rivals[rival]: (rival, own) for rival, own in found.items()}


def _discrete_preset(series: Series) -> Preset | None:
    """The family that the values may belong to. Counts vary at least as much as Poisson's do."""
    y = series.y[series.observed]
    if "yerr" in series.extras or y.min() < 0 or y.max() > 2**53 or (y % 1).any() or np.ptp(y) == 0:
        return None
    if y.max() == 1:
        return PROPORTIONS
    return COUNTS if np.mean(np.diff(y) ** 2) / 2 > UNDERDISPERSED * y.mean() else None


def _log_jacobian(problem: Problem) -> float:
    """What a log evidence loses on the way from the engine's units to the user's."""
    return problem.standardisation.log_jacobian(int(problem.series.observed.sum())) + problem.log_excess


def _bic_penalty(problem: Problem) -> float:
    """BIC's penalty for the effects. All the Gaussian candidates have them, and so none has paid it."""
    return 0.5 * len(problem.series.covariates) * np.log(problem.n)
