"""What counts against a candidate of `auto`, besides its evidence and its hyperprior."""

import dataclasses

import numpy as np

from jaxcp.core.tuned import BRIEF, BUSY, HOPELESS, MANY_CHANGES, NEARBY
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem
from jaxcp.learning import coordinates
from jaxcp.models.presets import sizing, variants

#: A period that was searched for is determined to n^(-3/2), and so counts as this many parameters.
PARAMETERS_OF_A_PERIOD = 3

#: A change has a place and a size.
_PARAMETERS_OF_A_CHANGE = 2


def penalty(problem: Problem, candidate: Candidate) -> float:
    """Prior odds of 1 / hyperparameters, BIC's penalty on those with no hyperprior, and `crowding`."""
    n = problem.n
    model = candidate.model
    # The hazard that a variant holds at 0 still counts, so that it has the prior weight of its source.
    hyperparameters = np.count_nonzero(coordinates.values(model)) + (candidate.variant == NO_CHANGE_NAME)
    hyperparameters -= sum(np.count_nonzero(season.amplitudes) for season in model.seasons)
    per_period = PARAMETERS_OF_A_PERIOD if problem.options.periods is None else 0
    parameters = sum(season.amplitudes.size + per_period for season in (*candidate.seasons, *model.seasons))
    # The state of a season that drifts has a prior, so the evidence has paid for it.
    parameters -= sum(season.size for season in model.seasons)
    parameters += sum(bool(kind.mean_step) for kind in model.kinds)
    # A drift in the slope or in σ is a smooth likeness of a change, and so costs as much.
    found = model.model_traits()
    parameters += _PARAMETERS_OF_A_CHANGE * np.count_nonzero([*found.drift_rates[1:], found.noise_drift])
    # BIC is asymptotic. On a short series each parameter also takes from the noise's estimate.
    bic = 0.5 * parameters * np.log(n) * n / max(n - parameters, 1)
    # Where that is every amplitude, it pays no more than it does in a regression.
    width = sum(own.size * sizing.log_width_of_a_wave(own.spread) for own in model.seasons if own.reshapes)
    return np.log(hyperparameters) + bic - width + crowding(n, candidate)


def crowding(n: int, candidate: Candidate, length: float | None = None) -> float:
    """Minus the log of a prior against many short segments: a power of their mean length.

    A fresh level every few points has the autocorrelation of AR(1) noise. On a few hundred points the
    evidence can hardly tell them apart, and correlated noise is by far the commoner. The prior starts where
    changes are both many and near, and costs `HOPELESS` where segments are too `BRIEF` for a level.
    `length` is as for `is_busy`.
    """
    model = candidate.model
    # Steps from the old level are kept too large to imitate noise; see `log_barrier`.
    if candidate.variant == NO_CHANGE_NAME or any(kind.step is not None for kind in model.kinds):
        return 0.0
    length = variants.segment_length(model) if length is None else length
    shortness = min(NEARBY, n / MANY_CHANGES) / length
    return HOPELESS * np.log(max(shortness, 1)) / np.log(NEARBY / BRIEF)


def least_penalty(problem: Problem, candidate: Candidate) -> float:
    """What the simplest of a candidate's variants would lose from its evidence. That may be below 0."""
    model = variants.without_drift(candidate.model) if candidate.model.drift is not None else candidate.model
    simplest = dataclasses.replace(candidate, model=variants.with_steady_noise(model))
    # Where σ is steady, a filter that lets it drift loses 1 / 4ν at each point, with ν = 1 / (√2 drift).
    regained = problem.n * model.model_traits().noise_drift / 8**0.5
    return penalty(problem, simplest) - regained


def is_busy(candidate: Candidate, length: float | None = None) -> bool:
    """Whether its segments are so short that its changes are drift by another name.

    Args:
        candidate: A learnt one.
        length: The mean points in a segment; by default what its model expects.

    Returns:
        Whether they are too few for the coefficients that each segment has.
    """
    length = variants.segment_length(candidate.model) if length is None else length
    coefficients = int(np.count_nonzero(candidate.model.scales))
    return length < min(BRIEF * coefficients, 1 / BUSY)
