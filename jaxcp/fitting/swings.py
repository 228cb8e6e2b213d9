"""`auto`'s candidates for a pattern that does not repeat exactly: a season that drifts, and a cycle."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import CYCLE_BAND, SEASON_DRIFT
from jaxcp.data.spectrum import cycle_period
from jaxcp.fitting import stages
from jaxcp.fitting.looks import Look
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.fitting.racing import Tried, race
from jaxcp.models.gaussian.blocks.cycle import Cycle
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.points import deseasonalised
from jaxcp.models.presets import CYCLING, EVOLVING
from jaxcp.posterior.stability import unsteadiness


def try_drifting_seasons(backend: Backend, tried: Mapping[Problem, Tried], looks: Mapping[Problem, Look]) -> None:
    """Let the least steady season of each series drift."""

    def outline(problem: Problem, seen: Look) -> Candidate:
        seasons = tried[problem].seasons
        drifting = max(seasons, key=lambda season: unsteadiness(season.waves(problem.x), seen.scores))
        sd = np.median(seen.sample.posterior.mean_noise_sd()) / problem.standardisation.noise_sd_out(np.array(1.0))
        size = max(float(np.sqrt(np.sum(drifting.amplitudes**2) / 2) / sd), 1.0)
        rate = SEASON_DRIFT * size / np.ptp(problem.x) ** 0.5
        start = problem.outline(EVOLVING, Seasons(season for season in seasons if season is not drifting))
        own = replace(drifting, drift=np.array([rate, rate / 2]), spread=size)
        return dataclasses.replace(start, model=replace(start.model, seasons=(own,)))

    _enter(backend, each(outline, looks), tried)


def try_cycles(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Give a cycle to each series whose spectrum has a broad peak. It takes the place of any season found there."""
    outlines = {}
    for problem, found in tried.items():
        observed = problem.series.observed
        if "yerr" in problem.extras:  # Error bars describe independent noise.
            continue
        y = deseasonalised(found.best.model, problem.x, problem.y, problem.extras)
        y = deseasonalised(found.best.seasons, problem.x, y, problem.extras)
        if (period := cycle_period(problem.x[observed], y[observed])) is None:
            continue
        given = problem.options.periods is not None
        kept = (each for each in found.seasons if given or abs(np.log(each.period / period)) > np.log(CYCLE_BAND))
        start = problem.outline(CYCLING, Seasons(kept))
        outlines[problem] = dataclasses.replace(start, model=replace(start.model, cycle=Cycle(period)))
    _enter(backend, outlines, tried)


def _enter(backend: Backend, outlines: Mapping[Problem, Candidate], tried: Mapping[Problem, Tried]) -> None:
    each(lambda problem, outline: problem.check_room_to_start(outline.model), outlines)
    race(backend, stages.scale(backend, outlines), tried)
