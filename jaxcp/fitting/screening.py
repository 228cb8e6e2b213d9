"""A cheap look at whether a plain model leaves anything for the costly ones to explain."""

from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.data.series import Series
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.models.lengths import expected_changes
from jaxcp.posterior import residuals
from jaxcp.posterior.draws import Posterior

_DRAWS = 128


def plain_ones(backend: Backend, candidates: Mapping[Problem, Candidate]) -> set[Problem]:
    """The series in which a few draws show long segments, few kinks, and white, normal residuals.

    Wander, smooth curvature and outliers that the model has no place for show up either in the
    residuals or as changes that it spent on them. The tests err towards looking further.
    """
    sparse = {
        problem: candidate
        for problem, candidate in candidates.items()
        if expected_changes(candidate.model.lengths, problem.n) <= np.clip(problem.n / 20, 6, 22)
    }
    wanted = {problem: min(_DRAWS, problem.options.draws) for problem in sparse}
    samples = stages.smooth(backend, stages.filter(backend, sparse), wanted)
    return {
        problem
        for problem, sample in samples.items()
        if _has_plain_residuals(problem.series, sample.posterior)
        and _has_plain_changes(problem.series, sample.posterior)
    }


def _has_plain_residuals(series: Series, posterior: Posterior) -> bool:
    curve = posterior.mean()[0] + posterior.mean_regression(series.x, series.extras)
    scores = residuals.standardised(series, curve, posterior.noise_sd.mean())[series.observed]
    n = len(scores)
    if np.abs(scores).max() > np.sqrt(2 * np.log(n + 1)) + 1:
        return False
    if scores.std() <= 0.2:
        return True  # There is next to no noise whose shape could be judged.
    correlated = abs(residuals.autocorrelation(scores)) > 2.5 / np.sqrt(n)
    kurtosis = np.mean(scores**4) / np.mean(scores**2) ** 2
    return not (correlated or kurtosis > 3 + 3 * np.sqrt(24 / n))


def _has_plain_changes(series: Series, posterior: Posterior) -> bool:
    rows = posterior.changes(None)
    breaks = np.abs(posterior.breaks()[rows]) / (series.error_bar * posterior.noise_sd[rows, None])
    lengths = posterior.starts[rows] - posterior.starts[rows - 1]
    # Changes too small to see come from the prior, and say nothing about the data.
    reach = (lengths * series.spacing)[:, None] ** np.arange(posterior.terms)
    visible = (breaks * reach).max(axis=1, initial=0) * np.sqrt(lengths) > 4

    count = np.count_nonzero(visible) / posterior.draws
    brief = np.count_nonzero(visible & (lengths < 8)) / posterior.draws
    gradual = np.count_nonzero(visible & (breaks[:, 0] < 3)) / posterior.draws
    return bool(count <= max(series.observed.sum() / 25, 2) and brief <= 0.5 and gradual <= 2.5)
