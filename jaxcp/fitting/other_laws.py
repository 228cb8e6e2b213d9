"""The linear presets, which `auto` compares with its Gaussian ones. The best law takes all the draws."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import MANY_GENTLE, UNDERDISPERSED
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import periodic, seasons
from jaxcp.fitting.candidates import run_dropping_failures
from jaxcp.fitting.linear import LinearSearch, best, typical_exposure
from jaxcp.fitting.pilots import draw_pilots
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.models.kinds import SEASON
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.linear import COUNTS, PROPORTIONS, REGRESSION

Found = dict[Problem, list[Candidate]]


def compare_laws(backend: Backend, found: Found, unsteady: Collection[Problem]) -> Found:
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
    pilots = run_dropping_failures(draw_pilots, backend, {problem: leaders[problem] for problem in discrete})
    for problem, pilot in pilots.items():
        scores[problem] += pilot.log_mass_gain()
        widths[problem] = pilot.log_widths

    to_common_units = {problem: scores[problem] - own.score for problem, own in leaders.items()}
    rivals: dict[Problem, tuple[Problem, list[Candidate]]] = {}
    for preset in (REGRESSION, COUNTS, PROPORTIONS):
        wanting = [
            problem
            for problem in found
            if (problem in unsteady if preset is REGRESSION else discrete.get(problem) is preset)
        ]
        gains = {problem: widths.get(problem, 0.0) * (preset is REGRESSION) for problem in wanting}
        to_beat = {problem: scores[problem] - gain for problem, gain in gains.items()}
        for problem, (alternative, own) in _tried(backend, preset, to_beat).items():
            if (score := best(own).score - _log_jacobian(alternative) + gains[problem]) > scores[problem]:
                scores[problem] = score
                rivals[problem] = alternative, own

    # Many sudden changes in a season may be a slow one in its shape. That model is too costly to try sooner.
    winners = dict(found)
    spreads = _with_many_season_changes(backend, rivals)
    for problem, tried in periodic.with_drifting_shape(backend, found, spreads).items():
        if tried.best.score + to_common_units[problem] > scores[problem]:
            winners[problem] = list(tried.values())
            del rivals[problem]
    for problem, (alternative, own) in rivals.items():
        winners[problem] = own
        problem.become(alternative)
    return {problem: own for problem, own in winners.items() if problem.error is None}


def _with_many_season_changes(
    backend: Backend, rivals: Mapping[Problem, tuple[Problem, list[Candidate]]]
) -> dict[Problem, float]:
    """For each such series, the width of its rival's prior on the amplitudes, in errors of one point."""
    seasonal = {alternative: best(own) for alternative, own in rivals.values() if best(own).model.seasons}
    widths = {}
    for alternative, pilot in run_dropping_failures(draw_pilots, backend, seasonal).items():
        posterior = pilot.sample.posterior
        kinds = [number for number, name in enumerate(posterior.names) if name == SEASON]
        if np.isin(posterior.kinds, kinds).sum() > MANY_GENTLE * posterior.draws:
            model = pilot.candidate.model
            unit = model.standard_error(np.array(typical_exposure(alternative)))
            widths[alternative] = float(model.season_scale / unit)
    return {problem: widths[own] for problem, (own, _) in rivals.items() if own in widths}


def _tried(
    backend: Backend, preset: Preset, to_beat: Mapping[Problem, float]
) -> dict[Problem, tuple[Problem, list[Candidate]]]:
    """For each series, the problem in the units of a preset, and that preset's candidates."""
    choice = LinearSearch(preset)
    alternatives = {}
    for problem in (problem for problem in to_beat if problem.error is None):
        try:
            alternatives[choice.prepare(problem.series, problem.options)[0]] = problem
        except InputError as error:
            problem.dropped[preset.name] = str(error).partition(":")[0]
    bars = {
        alternative: to_beat[problem] + _log_jacobian(alternative)
        for alternative, problem in alternatives.items()
    }
    found = choice.search(
        backend,
        each(lambda alternative, _: seasons.outlines(alternative, may_change=True), alternatives),
        bars,
    )
    for alternative, problem in alternatives.items():
        problem.kernels |= alternative.kernels
        if alternative.error is not None:
            problem.dropped[preset.name] = str(alternative.error).partition(":")[0]
    return {alternatives[alternative]: (alternative, own) for alternative, own in found.items()}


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
