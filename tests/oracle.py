"""Exact answers by enumeration and dense algebra. It shares no code with the engine."""

import dataclasses
import itertools
import math

import numpy as np
from scipy import special


@dataclasses.dataclass
class Dense:
    """A piecewise polynomial model. A configuration gives each point a kind, or None for no change."""

    x: np.ndarray
    scales: tuple
    hazard: object = 0.2
    carries: tuple = (0, 1)
    chances: tuple = (0.5, 0.5)
    level: float = 0.0
    nu: float = 4.0
    gamma: float = 4.0
    kind_scales: dict = dataclasses.field(default_factory=dict)
    transitions: object = None
    paces: dict = dataclasses.field(default_factory=dict)
    drift: tuple = ()
    correlation: float = 0.0
    share: float = 0.0
    yerr: object = 1.0
    steps: dict = dataclasses.field(default_factory=dict)
    mean_steps: dict = dataclasses.field(default_factory=dict)
    relative: tuple = ()

    def configurations(self):
        """Every configuration with a prior probability above 0, and that probability."""
        for kinds in itertools.product([None, *range(len(self.carries))], repeat=len(self.x) - 1):
            prior, age, previous = 1.0, 1, None
            for i, kind in enumerate(kinds, start=1):
                hazard = self.hazard(age, i) if callable(self.hazard) else self.hazard
                if previous in self.paces:
                    hazard = special.expit(special.logit(hazard) + np.log(self.paces[previous]))
                hazard *= self.x[i] > self.x[i - 1]
                if kind is None:
                    prior, age = prior * (1 - hazard), age + 1
                else:
                    row = (
                        self.chances
                        if previous is None or self.transitions is None
                        else self.transitions[previous]
                    )
                    prior, age, previous = prior * hazard * row[kind], 1, kind
            if prior > 0:
                yield (None, *kinds), prior

    def curve_covariance(self, kinds):
        """Of the curve at the points, over σ², from the joint law of all the coefficients."""
        n, terms = len(self.x), len(self.scales)
        joint = np.zeros((n, terms, n, terms))
        joint[0, :, 0] = np.diag(np.square(self.scales))
        nodes, weights = np.polynomial.legendre.leggauss(4)

        def pascal(d):
            return np.array(
                [[math.comb(j, i) * d ** max(j - i, 0) for j in range(terms)] for i in range(terms)]
            )

        for t in range(1, n):
            gap = self.x[t] - self.x[t - 1]
            move, added = pascal(gap), np.zeros((terms, terms))
            for order, rate in enumerate(self.drift):
                for node, weight in zip(nodes, weights, strict=True):
                    reach = pascal(gap * (node + 1) / 2)[:, order]
                    added += rate**2 * weight * gap / 2 * np.outer(reach, reach)
            if kinds[t] is not None:
                keep = np.diag(np.arange(terms) < self.carries[kinds[t]]).astype(float)
                fresh = np.diag(np.square(self.kind_scales.get(kinds[t], self.scales)))
                fresh = (np.eye(terms) - keep) @ fresh
                keep = np.eye(terms) if kinds[t] in self.relative else keep
                move, added = keep @ move, keep @ added @ keep + fresh
                added[0, 0] += self.steps.get(kinds[t], 0) ** 2
            joint[t, :, :t] = np.tensordot(move, joint[t - 1, :, :t], 1)
            joint[:t, :, t] = joint[t, :, :t].transpose(1, 2, 0)
            joint[t, :, t] = move @ joint[t - 1, :, t - 1] @ move.T + added
        return joint[:, 0, :, 0]

    def noise_covariance(self):
        rank = np.unique(self.x, return_inverse=True)[1]
        white = np.eye(len(self.x)) * (1 - self.share) * np.square(self.yerr)
        return white + self.share * self.correlation ** abs(rank[:, None] - rank)

    def given(self, kinds, ys, extra_noise=0.0):
        """For each row of ys: the log marginal likelihood, and the curve's mean and variance."""
        seen = ~np.isnan(ys[0])
        curve = self.curve_covariance(kinds)
        total = (curve + self.noise_covariance() + extra_noise * np.eye(len(seen)))[np.ix_(seen, seen)]
        # Mean steps add up, so they are only for models in which every kind carries the level.
        level = self.level + np.cumsum([self.mean_steps.get(kind, 0) for kind in kinds])
        residuals, count = (ys - level)[:, seen], seen.sum()
        solved = np.linalg.solve(total, residuals.T).T
        nu, gamma = self.nu + count, self.gamma + (solved * residuals).sum(axis=1)
        constant = self.nu / 2 * np.log(self.gamma) - special.gammaln(self.nu / 2) if self.nu else 0
        log_likelihood = constant + special.gammaln(nu / 2) - nu / 2 * np.log(gamma)
        log_likelihood -= (count * np.log(np.pi) + np.linalg.slogdet(total)[1]) / 2
        left = np.diag(curve - curve[:, seen] @ np.linalg.solve(total, curve[seen]))
        return log_likelihood, level + solved @ curve[seen], np.outer(gamma / max(nu - 2, 1e-9), left)

    def posterior(self, ys):
        ys = np.atleast_2d(ys)
        kinds, priors = zip(*self.configurations(), strict=True)
        likelihoods, means, variances = map(np.array, zip(*(self.given(k, ys) for k in kinds), strict=True))
        return mix(kinds, np.log(priors)[:, None] + likelihoods, means, len(self.carries), variances)


@dataclasses.dataclass
class Exact:
    """By data set: the log evidence; P(change) by kind and point; the curve's mean and sd."""

    log_evidence: np.ndarray
    probabilities: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def mix(kinds, log_joint, means, kind_count, variances=0.0):
    weights = special.softmax(log_joint, axis=0)
    marks = np.array([[[each == kind for each in row] for kind in range(kind_count)] for row in kinds])
    mean = np.einsum("cd,cdn->dn", weights, means)
    variance = np.einsum("cd,cdn->dn", weights, variances + (means - mean) ** 2)
    return Exact(
        special.logsumexp(log_joint, axis=0),
        np.einsum("cd,ckn->dkn", weights, marks),
        mean,
        np.sqrt(variance),
    )
