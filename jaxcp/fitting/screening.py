"""A cheap look at whether a plain model leaves anything for the costly ones to explain."""

from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.models.presets import expected_changes
from jaxcp.posterior.diagnostics import autocorrelation
from jaxcp.posterior.draws import Posterior

_DRAWS = 128


def plain_ones(backend: Backend, candidates: Mapping[Problem, Candidate]) -> set[Problem]:
    """The series in which a few draws show long segments, few kinks, and white, normal residuals.

    Wander, smooth curvature and outliers that the model has no place for show up either in the
    residuals or as changes that it spent on them. The tests err towards looking further.
    """
    calm = {
        problem: candidate
        for problem, candidate in candidates.items()
        if expected_changes(candidate.model, problem.n) <= np.clip(problem.n / 20, 6, 22)
    }
    wanted = {problem: min(_DRAWS, problem.options.rows) for problem in calm}
    samples = stages.smooth(backend, stages.filter(backend, calm), wanted)
    return {
        problem for problem, sample in samples.items() if _is_plain(problem, calm[problem], sample.posterior)
    }


def _is_plain(problem: Problem, candidate: Candidate, posterior: Posterior) -> bool:
    series, units = problem.series, problem.units
    y = problem.adjusted(candidate.seasons) - candidate.model.regression(problem.x, series.extras)
    residuals = (units.y_origin + units.y_scale * y - posterior.mean()[0]) / series.extras.get("yerr", 1)
    scores = residuals[series.observed] / posterior.noise_sd.mean()
    n = len(scores)

    rows = posterior.changes(None)
    steps = np.abs(posterior.steps()[rows]) / (series.bar * posterior.noise_sd[rows, None])
    lengths = posterior.starts[rows] - posterior.starts[rows - 1]
    # Changes too small to see come from the prior, and say nothing about the data.
    reach = (lengths * series.spacing)[:, None] ** np.arange(posterior.terms)
    visible = (steps * reach).max(axis=1, initial=0) * np.sqrt(lengths) > 4
    count, brief, gradual = (
        np.count_nonzero(visible & chosen) / posterior.draws
        for chosen in (True, lengths < 8, steps[:, 0] < 3)
    )
    noisy = scores.std() > 0.2
    return not (
        (noisy and abs(autocorrelation(scores)) > 2.5 / np.sqrt(n))
        or np.abs(scores).max() > np.sqrt(2 * np.log(n + 1)) + 1
        or (noisy and np.mean(scores**4) / np.mean(scores**2) ** 2 > 3 + 3 * np.sqrt(24 / n))
        or count > max(n / 25, 2)
        or brief > 0.5
        or gradual > 2.5
    )
