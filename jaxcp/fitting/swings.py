"""What `auto` does about patterns once it has a leader: weak seasons, seasons that drift, and cycles."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import CYCLE_BAND, SEASON_DRIFT, SUSPICIOUS
from jaxcp.data.spectrum import cycle_period
from jaxcp.fitting import stages
from jaxcp.fitting.looks import Look, look
from jaxcp.fitting.penalties import penalty
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.fitting.racing import Tried, forgiving, leaders, race
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.points import deseasonalised
from jaxcp.models.presets.polynomial import CYCLING, EVOLVING
from jaxcp.posterior.stability import unsteadiness


def drop_weak_seasons(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Where several seasons were found, a true one must not carry a false one in with it."""
    having = {
        problem: own
        for problem, own in leaders(tried).items()
        if len(own.seasons) > 1 and problem.options.periods is None
    }
    fewer = {
        problem: dataclasses.replace(own, seasons=Seasons(own.seasons[:-1]))
        for problem, own in having.items()
    }
    before, after = (forgiving(stages.log_evidences, backend, own) for own in (having, fewer))
    dropped = {}
    for problem in (problem for problem in before if problem in after):
        saved = penalty(problem, having[problem]) - penalty(problem, fewer[problem])
        if (gain := after[problem] - before[problem] + saved) > 0:
            dropped[problem] = found = tried[problem]
            found.refine(having[problem].seasons, fewer[problem].seasons)
            for name in list(found):
                found[name] = dataclasses.replace(found[name], score=found[name].score + gain)
    if dropped:
        drop_weak_seasons(backend, dropped)


def look_at_offsets(backend: Backend, tried: Mapping[Problem, Tried]) -> set[Problem]:
    """Refine the seasons, and let unsteady ones drift. Gives the series with unsteady seasons or effects."""
    having = {
        problem: own for problem, own in leaders(tried).items() if own.seasons or problem.series.covariates
    }
    looks = forgiving(look, backend, having)
    for problem, seen in looks.items():
        if seen.candidate.seasons:
            tried[problem].refine(seen.candidate.seasons, seen.refined_seasons())
    found = {problem: seen.instability() for problem, seen in looks.items()}
    drifting = {problem: looks[problem] for problem, own in found.items() if own.in_seasons > SUSPICIOUS}
    _try_drifting_seasons(backend, tried, drifting)
    return {problem for problem, own in found.items() if max(own.in_effects, own.in_seasons) > SUSPICIOUS}


def _try_drifting_seasons(
    backend: Backend, tried: Mapping[Problem, Tried], looks: Mapping[Problem, Look]
) -> None:
    """Let the least steady season of each series drift."""

    def outline(problem: Problem, seen: Look) -> Candidate:
        seasons = tried[problem].seasons
        drifting = max(seasons, key=lambda own: unsteadiness(np.asarray(own.waves(problem.x)), seen.scores))
        unit = problem.standardisation.noise_sd_out(np.array(1.0))
        sd = np.median(seen.sample.posterior.mean_noise_sd()) / unit
        size = max(float(np.sqrt(np.sum(drifting.amplitudes**2) / 2) / sd), 1.0)
        rate = SEASON_DRIFT * size / np.ptp(problem.x) ** 0.5
        start = problem.outline(EVOLVING, Seasons(season for season in seasons if season is not drifting))
        own = replace(drifting, drift=np.array([rate, rate / 2]), spread=size)
        return dataclasses.replace(start, model=replace(start.model, seasons=(own,)))

    _enter(backend, each(outline, looks), tried)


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
    race(backend, stages.scale(backend, outlines), tried)
