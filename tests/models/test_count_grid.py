"""Counts and proportions against an exact filter and smoother on a grid of levels.

The method replaces each posterior by a normal law. What that costs is computed here without the engine, by
doing it on the grid for every segmentation. The tolerances are for all else: the quadrature, the collapse
and the draws.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("x64", "optimised")

HAZARD, STEP, DRAWS = 0.2, 0.8, 40_000
GRID, SPACING = np.linspace(-7, 7, 1401, retstep=True)


class Case(NamedTuple):
    """`size` is the exposure or the number of trials."""

    family: type
    y: list[int]
    size: float
    dispersion: float

    def likelihoods(self):
        y, shape = np.array(self.y)[:, None], 1 / self.dispersion
        if self.family is jaxcp.PiecewiseCounts:
            return stats.nbinom.pmf(y, shape, shape / (shape + self.size * np.exp(GRID)))
        p = special.expit(GRID)
        return stats.betabinom.pmf(y, self.size, (shape - 1) * p, (shape - 1) * (1 - p))

    def tilts(self):
        """Half the excess of failures over successes, out of one more than the trials that each is worth."""
        y = np.array(self.y)
        if self.family is jaxcp.PiecewiseCounts:
            return (1 / self.dispersion - y) / (1 / self.dispersion + y + 1) / 2
        return (self.size - 2 * y) / (self.size + 1 + (self.size - 1) * self.dispersion) / 2


CASES = {
    "few counts": Case(jaxcp.PiecewiseCounts, [0, 1, 0, 0, 4, 7, 3, 5], 1, 0.1),
    "many counts": Case(jaxcp.PiecewiseCounts, [90, 115, 104, 160, 150, 171, 140, 166], 100, 0.002),
    "successes": Case(jaxcp.PiecewiseProportions, [3, 8, 5, 20, 14, 25, 19, 30], 40, 0.05),
    "0/1": Case(jaxcp.PiecewiseProportions, [0, 0, 0, 1, 0, 1, 1, 1], 1, 0.05),
}


class Answer(NamedTuple):
    """At each point: the probability of a change, and the mean and sd of the log rate or the log odds."""

    log_evidence: float
    probabilities: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def exact(case):
    likelihoods, n = case.likelihoods(), len(case.y)
    stepped = HAZARD * stats.norm.pdf(GRID[:, None], GRID, STEP) * SPACING
    move = stepped + (1 - HAZARD) * np.eye(len(GRID))
    forward, backward = [stats.norm.pdf(GRID) * SPACING * likelihoods[0]], [np.ones_like(GRID)]
    for t in range(1, n):
        forward.append(move @ forward[-1] * likelihoods[t])
        backward.insert(0, move @ (backward[0] * likelihoods[n - t]))
    evidence = forward[-1].sum()
    changes = (forward[:-1] @ stepped * (likelihoods * backward)[1:]).sum(axis=1) / evidence
    posterior = np.array(forward) * backward / evidence
    mean = posterior @ GRID
    return Answer(np.log(evidence), np.append(0, changes), mean, np.sqrt(posterior @ GRID**2 - mean**2))


def moment_matched(case):
    """Tilted assumed density filtering and the Rauch-Tung-Striebel smoother, for every segmentation."""
    n = len(case.y)
    changes = np.array(list(itertools.product([0], *[[0, 1]] * (n - 1))))
    log_joint = np.log(np.where(changes[:, 1:], HAZARD, 1 - HAZARD)).sum(axis=1)
    means, variances = np.zeros((2, n, len(changes)))
    mean, variance = np.zeros(len(changes)), np.ones(len(changes))
    for t, (likelihood, tilt) in enumerate(zip(case.likelihoods(), case.tilts(), strict=True)):
        prior = stats.norm.pdf(GRID[:, None], mean, np.sqrt(variance + STEP**2 * changes[:, t])) * SPACING
        mass, first, second = likelihood * np.exp(tilt * GRID) * [GRID**0, GRID, GRID**2] @ prior
        centre = first / mass
        variance = variances[t] = second / mass - centre**2
        mean = means[t] = centre - tilt * variance
        log_joint += np.log(mass) - tilt * (mean + centre) / 2
    for t in reversed(range(n - 1)):
        predicted = variances[t] + STEP**2 * changes[:, t + 1]
        gain = variances[t] / predicted
        means[t] += gain * (means[t + 1] - means[t])
        variances[t] += gain**2 * (variances[t + 1] - predicted)
    weights = special.softmax(log_joint)
    mean = means @ weights
    sd = np.sqrt((variances + means**2) @ weights - mean**2)
    return Answer(special.logsumexp(log_joint), weights @ changes, mean, sd)


@jax.jit
def _reweighted(model, y, extras):
    x = jnp.arange(len(y)) * 1.0
    filtered = jaxcp.filter(KEY, model, x, y, 32, extras=extras)
    drawn = jaxcp.smooth(KEY, model, filtered, DRAWS, len(y))
    weights, curves = jax.nn.softmax(drawn.log_weights), drawn.curves(x)
    starts = jnp.zeros(len(y) + 1).at[drawn.starts].add(weights[:, None])
    mean = weights @ curves
    return Answer(
        filtered.log_evidence + jax.nn.logsumexp(drawn.log_weights) - np.log(DRAWS),
        starts[:-1].at[0].set(0),
        mean,
        jnp.sqrt(weights @ (curves - mean) ** 2),
    )


def engine(case):
    kinds = [jaxcp.Kind("jump", step=STEP)]
    model = case.family((1.0,), jaxcp.Geometric(HAZARD), kinds, dispersion=case.dispersion)
    per = "exposure" if case.family is jaxcp.PiecewiseCounts else "trials"
    extras = {per: np.full(len(case.y), float(case.size))}
    return jax.device_get(_reweighted(model, np.array(case.y, float), extras))


#: Where moment matching itself costs more than the tolerance. Few events give a skewed posterior, and when
#: the level then rises, the normal law has too much mass on the side that the later values favour.
SKEWED = {"few counts": ("probabilities", "mean", "sd"), "successes": ("probabilities", "sd")}


@pytest.mark.parametrize("name", CASES)
def test_counts_and_proportions_match_an_exact_filter_on_a_grid(name):
    case = CASES[name]
    truth, matched, found = exact(case), moment_matched(case), engine(case)
    tolerances = Answer(0.05, 0.02, 0.1 * truth.sd, 0.06 * truth.sd)
    for field, tolerance in tolerances._asdict().items():
        target, value = getattr(truth, field), getattr(found, field)
        if field in SKEWED.get(name, ()):
            # Anything from the matched answer to the exact one is right.
            target = np.clip(value, *np.sort([target, getattr(matched, field)], axis=0))
        np.testing.assert_array_less(abs(value - target), tolerance, field)
