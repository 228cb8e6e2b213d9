"""Normal-inverse-gamma beliefs: the arithmetic of the filter and the backward step.

A belief is σ² ~ IG(ν/2, γ/2) and z | σ² ~ N(mean, σ² cov). The state z holds the curve's Taylor
coefficients at the current x, then the correlated noise if there is any, then the anchors if
there are any: copies of the earlier entries as they were at the segment's first point. A state
that wanders cannot be run backwards, and the anchors are how the smoother gets from the end of
such a segment to its start in one hop.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcp.core import algebra
from jaxcp.core.algebra import Symmetric, Vector, at, symmetric
from jaxcp.core.numerics import log, safe_log, sums
from jaxcp.models.gaussian.noise import Variance


class Gaussian(NamedTuple):
    """A belief. `outlier` is the probability that the last observation was one, if any can be."""

    mean: tuple[Array, ...]
    cov: Symmetric
    variance: Variance
    outlier: Array | None


class State(NamedTuple):
    """One draw of z, without anchors, and of σ²."""

    z: tuple[Array, ...]
    variance: Array


def observe(
    belief: Gaussian, y: Array, seen: Sequence[int], noise: Array, outliers: tuple[Array, Array] | None
) -> tuple[Gaussian, Array]:
    """Update on y = Σ z[seen] + N(0, σ² noise).

    `outliers` is the probability of extra noise and its variance. The two posteriors that it
    leads to are collapsed into one, as at a change.
    """
    size, variance = len(belief.mean), belief.variance
    shared = [algebra.total(at(belief.cov, i, j) for j in seen) for i in range(size)]
    error = y - algebra.total(belief.mean[j] for j in seen)
    spread = jnp.maximum(algebra.total(shared[j] for j in seen), 0) + noise
    gain = shrink = 1 / spread
    gamma = variance.gamma + error * error * gain
    log_density, outlier = variance.log_predictive(error, gain), None

    if outliers is not None:
        chance, extra = outliers
        wide = 1 / (spread + extra)
        plain = log_density + log(1 - chance)
        wild = variance.log_predictive(error, wide) + jnp.where(
            chance > 0, log(jnp.where(chance > 0, chance, 1)), -jnp.inf
        )
        lesser = jnp.exp(-abs(wild - plain))
        log_density = jnp.maximum(wild, plain) + log(1 + lesser)
        outlier = jnp.where(wild > plain, 1, lesser) / (1 + lesser)
        proper = gamma > 0
        calm = (1 - outlier) / jnp.where(proper, gamma, 1)
        rough = outlier / jnp.where(proper, variance.gamma + error * error * wide, 1)
        pooled = 1 / (calm + rough)
        disagreement = (variance.nu + 1) * calm * pooled * rough * (error * (gain - wide)) ** 2
        shrink = gain + outlier * (wide - gain) - disagreement
        gain, gamma = (calm * gain + rough * wide) * pooled, jnp.where(proper, pooled, 0)

    step = gain * error
    mean = tuple(m + s * step for m, s in zip(belief.mean, shared, strict=True))
    cov = algebra.downdate(belief.cov, shared, shrink)
    if outliers is None and len(seen) == 1:
        # The same first row, without the subtraction that cancels under a wide prior.
        cov = (tuple(s * (noise * gain) for s in shared), *cov[1:])
    return Gaussian(mean, cov, variance.after(gamma), outlier), log_density


def match(
    belief: Gaussian, weights: Array, carried: Sequence[int]
) -> tuple[dict, dict, Array, Array, Array | None]:
    """Match the moments of a mixture, weighting the state by its precision 1 / σ².

    Returns:
        The mean and covariance of the `carried` entries, by index; ν and γ; and the probability
        that the last observation was an outlier. Each has one entry for each row of `weights`.
    """
    nu, gamma = belief.variance.usable()
    inverse = 1 / gamma[None]
    precision = nu[None] * inverse
    means = {i: belief.mean[i][None] for i in carried}
    tilted = weights * precision
    flagged = [] if belief.outlier is None else [weights * belief.outlier[None]]
    level, *first = sums([tilted, *(tilted * means[i] for i in carried), *flagged])
    mean = {i: moment / level for i, moment in zip(carried, first, strict=False)}

    # Second moments are centred, and relative to the mean precision, so float32 keeps them.
    relative = (1 / level)[:, None]
    offset = {i: means[i] - mean[i][:, None] for i in carried}
    pairs = [(i, j) for i in carried for j in carried if i <= j]
    ratio = precision * relative
    dispersion, *second = sums(
        [
            weights * (2 * ratio * (inverse * relative) + (ratio - 1) ** 2),
            *(weights * at(belief.cov, i, j)[None] + tilted * offset[i] * offset[j] for i, j in pairs),
        ]
    )
    proper = belief.variance.gamma[0] > 0
    matched = jnp.where(proper, 2 / dispersion, belief.variance.nu[0])
    cov = dict(zip(pairs, second, strict=True))
    return mean, cov, matched, jnp.where(proper, matched / level, 0), first[-1] if flagged else None


class Conditioned(NamedTuple):
    """A belief given some entries of z, with what their density needs."""

    mean: Vector
    cov: Symmetric
    log_determinant: Array
    squares: Array
    entries: Array


def given(belief: Gaussian, carried: dict[int, Array | bool], z: Vector) -> Conditioned:
    """Condition on z[i] wherever carried[i] is true."""
    mean, cov = list(belief.mean), belief.cov
    floors = algebra.rounding_floors(cov)
    log_determinant = squares = count = jnp.zeros_like(mean[0])
    for i, active in carried.items():
        count = count + (active & (at(cov, i, i) > floors[i])).astype(count.dtype)
        mean, cov, variance, square = algebra.condition(mean, cov, i, z[i], active, floors[i])
        log_determinant, squares = log_determinant + log(variance), squares + square
    return Conditioned(mean, cov, log_determinant, squares, count)


def log_normal(known: Conditioned, variance: Array) -> Array:
    """The log density of the entries conditioned on, given σ²."""
    scale = known.entries * jnp.log(2 * math.pi * variance)
    return -0.5 * (known.log_determinant + known.squares / variance + scale)


def log_student(known: Conditioned, variance: Variance) -> Array:
    """The log density of the entries conditioned on, with σ² integrated out."""
    nu, gamma = variance.usable()
    half = (nu + known.entries) / 2
    return (
        gammaln(half)
        - gammaln(nu / 2)
        - 0.5 * (known.log_determinant + known.entries * safe_log(math.pi * gamma))
        - half * jnp.log1p(known.squares / gamma)
    )


def sample(
    key: Array, mean: Vector, cov: Symmetric, variance: Array, floors: Vector, entries: Sequence[int]
) -> list[Array]:
    """Draw some entries of z, one after another. The covariance may be singular."""
    shocks = jax.random.normal(key, (len(entries),), variance.dtype)
    mean, cov = (
        [mean[i] for i in entries],
        symmetric(len(entries), lambda i, j: at(cov, entries[i], entries[j])),
    )
    for i, entry in enumerate(entries):
        value = mean[i] + shocks[i] * jnp.sqrt(variance * jnp.maximum(at(cov, i, i), 0))
        mean, cov, _, _ = algebra.condition(mean, cov, i, value, True, floors[entry])
    return list(mean)
