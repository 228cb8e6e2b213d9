"""A cheap look at whether a plain model leaves anything for the costly ones to explain."""

import enum
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import BRIEF, MANY_CHANGES, MANY_GENTLE, NEARBY, SUSPICIOUS, VISIBLE
from jaxcp.data.series import Series
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.fitting.sizes import FEW_DRAWS
from jaxcp.posterior import events, residuals
from jaxcp.posterior.background import Background
from jaxcp.posterior.draws import Posterior


class Verdict(enum.Enum):
    """Whether a plain model explains a series; and if not, whether it took spikes for levels."""

    PLAIN = enum.auto()
    DOUBTFUL = enum.auto()
    SPIKY = enum.auto()


def screen(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, Verdict]:
    """Judge each candidate by a few draws.

    Whatever a model has no place for shows up either in the residuals or as changes that it spent on it.
    """
    return {
        problem: _verdict(problem.series, drawn.posterior)
        for problem, drawn in few_draws(backend, candidates).items()
    }


def mean_changes(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, float]:
    """The number of changes that each candidate spends on its series."""
    return {
        problem: len(drawn.posterior.starts) / drawn.posterior.draws - 1
        for problem, drawn in few_draws(backend, candidates).items()
    }


def few_draws(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, stages.Sample]:
    """Enough draws from each candidate to judge it by."""
    wanted = {problem: min(FEW_DRAWS, problem.options.draws) for problem in candidates}
    return stages.smooth(backend, stages.filter(backend, candidates), wanted, 0, stages.sample)


def _verdict(series: Series, posterior: Posterior) -> Verdict:
    found = events.find(
        posterior, Background(posterior, series, np.zeros(len(series.x)), wanders=False), literal=False
    )
    jumps = found.orders == 0
    returns = jumps[1:] & jumps[:-1] & (found.sizes[1:] * found.sizes[:-1] < 0) & (np.diff(found.draws) == 0)
    before = np.append(0, np.cumsum(series.observed))[found.starts]
    at_an_end = jumps & (np.minimum(before, series.observed.sum() - before) <= BRIEF)
    if 2 * (np.sum(returns & (np.diff(before) <= BRIEF)) + np.sum(at_an_end)) > posterior.draws:
        return Verdict.SPIKY

    noise_sd = posterior.mean_noise_sd()
    sharp = (found.names == "jump") & (abs(found.sizes) > VISIBLE * series.error_bar * noise_sd[found.starts])
    few = len(sharp) <= MANY_CHANGES * posterior.draws and np.sum(~sharp) <= MANY_GENTLE * posterior.draws
    # Changes this close may be the parts of one ramp.
    crowded = np.count_nonzero((np.diff(found.draws) == 0) & (np.diff(found.starts) < NEARBY))
    few = few and 2 * crowded < posterior.draws
    curve = posterior.mean()[0] + posterior.mean_regression(series.x, series.extras)
    scores = residuals.standardised(series, curve, noise_sd)[series.observed]
    # Each change has taken up a place, a level and a slope, and with them some of any correlation.
    departures = residuals.departures(scores, fitted=3 * len(sharp) / posterior.draws + 1)
    white = all(abs(departure.score) < SUSPICIOUS for departure in departures)
    return Verdict.PLAIN if few and white else Verdict.DOUBTFUL
