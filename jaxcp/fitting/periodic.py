"""What `auto` does about patterns once it has a leader: weak seasons, seasons that drift, and cycles."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import CYCLE_BAND, MOST_RESHAPING, SEASON_DRIFT, SUSPICIOUS
from jaxcp.data.spectrum import cycle_period
from jaxcp.fitting import stages
from jaxcp.fitting.candidates import Tried, alive, leaders, learn_while_competitive, run_dropping_failures
from jaxcp.fitting.comparing import compare
from jaxcp.fitting.penalties import penalty
from jaxcp.fitting.pilots import Pilot, draw_pilots
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.points import deseasonalised
from jaxcp.models.presets.polynomial import CYCLING, EVOLVING
from jaxcp.posterior.stability import unsteadiness


def drop_weak_seasons(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Where several seasons were found, a true one must not carry a false one in with it."""
    seasonal = {
        problem: own
        for problem, own in leaders(tried).items()
        if len(own.seasons) > 1 and problem.options.periods is None
    }
    fewer = {
        problem: dataclasses.replace(own, seasons=Seasons(own.seasons[:-1]))
        for problem, own in seasonal.items()
    }
    before, after = (run_dropping_failures(stages.log_evidences, backend, own) for own in (seasonal, fewer))
    dropped = {}
    for problem in (problem for problem in before if problem in after):
        saved = penalty(problem, seasonal[problem]) - penalty(problem, fewer[problem])
        if (gain := after[problem] - before[problem] + saved) > 0:
            dropped[problem] = found = tried[problem]
            found.refine(seasonal[problem].seasons, fewer[problem].seasons)
            for name in list(found):
                found[name] = dataclasses.replace(found[name], score=found[name].score + gain)
    if dropped:
        drop_weak_seasons(backend, dropped)


def check_offsets(backend: Backend, tried: Mapping[Problem, Tried]) -> set[Problem]:
    """Refine the seasons, and let unsteady ones drift. Gives the series with unsteady seasons or effects."""
    seasonal = {
        problem: own for problem, own in leaders(tried).items() if own.seasons or problem.series.covariates
    }
    pilots = run_dropping_failures(draw_pilots, backend, seasonal)
    for problem, pilot in pilots.items():
        if pilot.candidate.seasons:
            tried[problem].refine(pilot.candidate.seasons, pilot.refined_seasons())
    found = {problem: pilot.instability() for problem, pilot in pilots.items()}
    drifting = {problem: pilots[problem] for problem, own in found.items() if own.in_seasons > SUSPICIOUS}
    _try_drifting_seasons(backend, tried, drifting)
    return {problem for problem, own in found.items() if max(own.in_effects, own.in_seasons) > SUSPICIOUS}


def _try_drifting_seasons(
    backend: Backend, tried: Mapping[Problem, Tried], pilots: Mapping[Problem, Pilot]
) -> None:
    """Let the least steady season of each series drift."""

    def outline(problem: Problem, pilot: Pilot) -> Candidate:
        seasons = tried[problem].seasons
        drifting = max(seasons, key=lambda own: unsteadiness(np.asarray(own.waves(problem.x)), pilot.scores))
        unit = problem.standardisation.noise_sd_out(np.array(1.0))
        sd = np.median(pilot.sample.posterior.mean_noise_sd()) / unit
        size = max(float(np.sqrt(np.sum(drifting.amplitudes**2) / 2) / sd), 1.0)
        rate = SEASON_DRIFT * size / np.ptp(problem.x) ** 0.5
        start = problem.outline(EVOLVING, Seasons(season for season in seasons if season is not drifting))
        own = replace(drifting, drift=np.array([rate, rate / 2]), spread=size)
        return dataclasses.replace(start, model=replace(start.model, seasons=(own,)))

    _enter(backend, each(outline, pilots), tried)


def with_drifting_shape(
    backend: Backend, found: Mapping[Problem, list[Candidate]], spreads: Mapping[Problem, float]
) -> dict[Problem, Tried]:
    """Try a season whose every wave drifts, where one whose size and timing do has been tried.

    Args:
        backend: What makes the calls.
        found: The Gaussian candidates of each series.
        spreads: For the series that want it, how far the amplitudes may lie from their means, over σ.

    Returns:
        That candidate and its variants, scored.
    """
    outlines = {}
    for problem, spread in spreads.items():
        own = next((own for own in found[problem] if own.preset is EVOLVING), None)
        if own is not None and 1 < (season := own.model.seasons[0]).harmonics <= MOST_RESHAPING:
            rate = SEASON_DRIFT * spread / np.ptp(problem.x) ** 0.5
            start = problem.outline(EVOLVING, own.seasons)
            seasons = (replace(season, drift=np.array([rate]), spread=spread),)
            outlines[problem] = dataclasses.replace(start, model=replace(start.model, seasons=seasons))
    tried = each(lambda _, outline: Tried(outline.seasons), outlines)
    _enter(backend, outlines, tried)
    compare(backend, alive(tried))
    return alive(tried)


def try_cycles(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Give a cycle to each series whose spectrum has a broad peak, in place of any season found there."""
    outlines = {}
    for problem, found in tried.items():
        observed = problem.series.observed
        given = problem.options.periods is not None
        # Error bars describe independent noise, and `period=[]` says that nothing comes round again.
        if "yerr" in problem.extras or (given and not found.seasons):
            continue
        y = deseasonalised(found.best.model, problem.x, problem.y, problem.extras)
        y = deseasonalised(found.best.seasons, problem.x, y, problem.extras)
        if (period := cycle_period(problem.x[observed], y[observed])) is None:
            continue
        kept = (
            each for each in found.seasons if given or abs(np.log(each.period / period)) > np.log(CYCLE_BAND)
        )
        start = problem.outline(CYCLING, Seasons(kept))
        outlines[problem] = dataclasses.replace(start, model=replace(start.model, cycle=Cycle(period)))
    _enter(backend, outlines, tried)


def _enter(backend: Backend, outlines: Mapping[Problem, Candidate], tried: Mapping[Problem, Tried]) -> None:
    each(lambda problem, outline: problem.check_room_to_start(outline.model), outlines)
    learn_while_competitive(backend, stages.scale(backend, outlines), tried)
