"""Log probabilities of counts, in forms that keep their digits in float32 and as the dispersion goes to 0.

Each is that of the value at its own best fit, which all the particles share, plus logarithms of ratios.
"""

import jax.numpy as jnp

from jaxcp.core.arrays import Lanes, Scalar
from jaxcp.core.numerics import is_positive, log, log_gamma_height, log_ratio


def _log_poisson_peak(y: Scalar) -> Scalar:
    """y log y - y - log y!."""
    some = jnp.where(is_positive(y), y, 1)
    return jnp.where(is_positive(y), log_gamma_height(some) - log(some), 0)


def _weighted(count: Scalar, top: Lanes, bottom: Lanes, difference: Lanes) -> Lanes:
    """count × `log_ratio`, where the bottom is 0 if the count is."""
    return count * log_ratio(top, jnp.where(count > 0, bottom, 1), difference)


def negative_binomial(y: Scalar, mean: Lanes, shape: Scalar) -> Lanes:
    """A Poisson count whose mean is multiplied by a gamma variable of this shape and of mean 1."""
    peak = _log_poisson_peak(y) + log_gamma_height(shape) - log_gamma_height(shape + y)
    excess = mean - y
    share = (shape + y) / (shape + mean)
    failures = shape * log_ratio(shape + y, shape + mean, -excess)
    return peak + failures + _weighted(y, mean * share, y, excess * (shape / (shape + mean)))


def beta_binomial(successes: Scalar, failures: Scalar, p: Lanes, q: Lanes, concentration: Scalar) -> Lanes:
    """A binomial count whose probability is a beta variable with mean p. q is 1 - p."""
    trials = successes + failures
    total = concentration + trials
    shared = log_gamma_height(total) - log_gamma_height(concentration) - _log_poisson_peak(trials)
    excess = (successes * q - failures * p) / total

    def side(count: Scalar, chance: Lanes, excess: Lanes) -> Lanes:
        prior = concentration * chance
        after = (prior + count) / total
        heights = _log_poisson_peak(count) + log_gamma_height(prior) - log_gamma_height(prior + count)
        in_data = _weighted(count, after, count / trials, -excess * (concentration / trials))
        return heights + prior * log_ratio(after, chance, excess) + in_data

    return shared + side(successes, p, excess) + side(failures, q, -excess)


def heavy_tailed(y: Scalar, mean: Lanes) -> Lanes:
    """The law of an outlying count: P(y or more) = mean / (mean + y)."""
    return log(mean / (mean + y) / (mean + y + 1))
