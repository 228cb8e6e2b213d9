"""Normal-inverse-gamma beliefs: the arithmetic of the filter and the backward step.

A belief is σ² ~ IG(ν/2, γ/2) and z | σ² ~ N(mean, σ² cov). The vector z holds the state, and then
the anchors if there are any: copies of the state as it was at the segment's first point. A state
that wanders cannot be run backwards, and the anchors are how the smoother gets from the end of such
a segment to its start in one hop.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from jaxcp.core import algebra
from jaxcp.core.algebra import Sparse, Symmetric, Vector, at, column, sparse_dot, symmetric
from jaxcp.core.arrays import Key, Lanes, Scalar
from jaxcp.core.numerics import is_positive, log, off_at_zero, safe_log, sums
from jaxcp.models.gaussian.noise import Opening, Variance
from jaxcp.models.gaussian.outliers import Outliers


class Gaussian(NamedTuple):
    """A belief.

    `outlier` is the probability that the last observation was one, if any can be. `opening` is to a
    drifting σ what the anchors are to the state.
    """

    mean: tuple[Lanes, ...]
    cov: Symmetric
    variance: Variance
    outlier: Lanes | None
    opening: Opening | None = None


class State(NamedTuple):
    """One draw of the state z, without anchors, and of σ²."""

    z: tuple[Lanes, ...]
    variance: Lanes


class Innovation(NamedTuple):
    """How one observation moves a belief. With c the covariance of z and y, over σ²:

    Attributes:
        gain: The mean moves by c × gain × error.
        shrink: The covariance falls by shrink × c cᵀ.
        gamma: The new γ.
        log_density: The log predictive density of y.
        outlier: The probability that y was an outlier.
    """

    gain: Lanes
    shrink: Lanes
    gamma: Lanes
    log_density: Lanes
    outlier: Lanes | None


def observe(
    belief: Gaussian, y: Scalar, row: Sparse, noise: Scalar, outliers: Outliers | None, blur: Scalar | None
) -> tuple[Gaussian, Lanes]:
    """Update on y = row · z + N(0, σ² noise).

    Args:
        belief: The belief before.
        y: The value.
        row: The observation row.
        noise: The variance of the white noise, over σ².
        outliers: The extra noise that y may carry.
        blur: The variance of the values that y stands for, if it has a `Resolution`.

    Returns:
        The belief after, and the log predictive density of y.
    """
    cross = [sparse_dot(row, column(belief.cov, i)) for i in range(len(belief.mean))]
    error = y - sparse_dot(row, belief.mean)
    spread = jnp.maximum(sparse_dot(row, cross), 0) + noise
    innovation = innovate(belief.variance, error, spread, blur, outliers, belief.outlier)
    step = innovation.gain * error
    mean = tuple(m + c * step for m, c in zip(belief.mean, cross, strict=True))
    cov = algebra.downdate(belief.cov, cross, innovation.shrink)
    if outliers is None and list(row) == [0] and algebra.is_one(row[0]):
        # The same first row, without the subtraction that cancels under a wide prior.
        cov = (tuple(c * (noise * innovation.gain) for c in cross), *cov[1:])
    opening = belief.opening and belief.opening.after(innovation.gamma - belief.variance.gamma)
    updated = Gaussian(mean, cov, belief.variance.after(innovation.gamma), innovation.outlier, opening)
    return updated, innovation.log_density


def innovate(
    variance: Variance,
    error: Lanes,
    spread: Lanes,
    blur: Scalar | None,
    outliers: Outliers | None,
    was_outlier: Lanes | float | None,
) -> Innovation:
    """What an error does, whose variance is σ² `spread` if it is no outlier. See `observe` for the rest."""
    precision = 1 / spread
    square = error * error if blur is None else error * error + blur
    gamma = variance.gamma + square * precision
    usual = Innovation(precision, precision, gamma, variance.log_predictive(square, precision), None)
    if outliers is None:
        return usual
    assert was_outlier is not None
    return _allowing_for_outliers(
        usual, variance, outliers.chance(was_outlier), error, square, spread, outliers
    )


def _allowing_for_outliers(
    usual: Innovation,
    variance: Variance,
    chance: Lanes,
    error: Lanes,
    square: Lanes,
    spread: Lanes,
    outliers: Outliers,
) -> Innovation:
    """Collapse the posteriors with and without the extra noise into one, as at a change."""
    wide_precision = 1 / (spread + outliers.scale**2)
    possible = is_positive(chance)
    log_chance = jnp.where(possible, log(jnp.where(possible, chance, 1)), -jnp.inf)
    log_usual = usual.log_density + log(1 - off_at_zero(chance))
    if outliers.heavy:
        nu, gamma = variance.usable()
        log_wide = log_cauchy(square, wide_precision * nu / gamma) + log_chance
        # It leaves the state, and the mean of 1 / σ², as they were.
        wide_precision = jnp.zeros_like(wide_precision)
        wide_gamma = gamma + gamma / nu
    else:
        log_wide = variance.log_predictive(square, wide_precision) + log_chance
        wide_gamma = variance.gamma + square * wide_precision
    lesser = jnp.exp(-abs(log_wide - log_usual))
    outlier = jnp.where(log_wide > log_usual, 1, lesser) / (1 + lesser)

    # As in `match`, each part is weighted by its probability times its mean of 1 / σ².
    proper = is_positive(usual.gamma)
    usual_weight = (1 - outlier) / jnp.where(proper, usual.gamma, 1)
    wide_weight = outlier / jnp.where(proper, wide_gamma, 1)
    gamma = 1 / (usual_weight + wide_weight)
    difference = error * (usual.gain - wide_precision)
    disagreement = (variance.nu + 1) * usual_weight * gamma * wide_weight * difference**2
    return Innovation(
        gain=(usual_weight * usual.gain + wide_weight * wide_precision) * gamma,
        shrink=usual.gain + outlier * (wide_precision - usual.gain) - disagreement,
        gamma=jnp.where(proper, gamma, 0),
        log_density=jnp.maximum(log_wide, log_usual) + log(1 + lesser),
        outlier=outlier,
    )


def log_cauchy(square: Lanes, precision: Lanes) -> Lanes:
    """The Cauchy log density of an error with this square, at a scale of 1 / √precision."""
    return log(jnp.sqrt(precision) / (math.pi * (1 + square * precision)))


class Matched(NamedTuple):
    """The moments of a mixture, with one value for each row of its weights.

    Attributes:
        mean: Of the carried entries, by index.
        cov: Of each pair (i, j) of them, with i ≤ j.
        nu: ν.
        gamma: γ.
        outlier: The probability that the last observation was an outlier.
    """

    mean: dict[int, Float[Array, "#kinds"]]
    cov: dict[tuple[int, int], Float[Array, "#kinds"]]
    nu: Float[Array, "#kinds"]
    gamma: Float[Array, "#kinds"]
    outlier: Float[Array, "#kinds"] | None


def match(belief: Gaussian, weights: Float[Array, "#kinds slots"], carried: Sequence[int]) -> Matched:
    """Match the moments of a mixture, weighting the state by its precision 1 / σ².

    Args:
        belief: The parts of the mixture.
        weights: Rows that each sum to 1.
        carried: The entries of z whose moments are wanted.

    Returns:
        One belief for each row.
    """
    nu, gamma = belief.variance.usable()
    inverse_gamma = 1 / gamma[None]
    precision = nu[None] * inverse_gamma
    means = {i: belief.mean[i][None] for i in carried}
    tilted = weights * precision
    flagged = [] if belief.outlier is None else [weights * belief.outlier[None]]
    mean_precision, *first = sums([tilted, *(tilted * means[i] for i in carried), *flagged])
    mean = {i: moment / mean_precision for i, moment in zip(carried, first, strict=False)}

    # Second moments are centred, and relative to the mean precision, so float32 keeps them.
    relative = (1 / mean_precision)[:, None]
    offset = {i: means[i] - mean[i][:, None] for i in carried}
    pairs = [(i, j) for i in carried for j in carried if i <= j]
    ratio = precision * relative
    dispersion, *second = sums(
        [
            weights * (2 * ratio * (inverse_gamma * relative) + (ratio - 1) ** 2),
            *(weights * at(belief.cov, i, j)[None] + tilted * offset[i] * offset[j] for i, j in pairs),
        ]
    )
    proper = belief.variance.is_proper[0]
    matched_nu = jnp.where(proper, 2 / dispersion, belief.variance.nu[0])
    return Matched(
        mean=mean,
        cov=dict(zip(pairs, second, strict=True)),
        nu=matched_nu,
        gamma=jnp.where(proper, matched_nu / mean_precision, 0),
        outlier=first[-1] if flagged else None,
    )


def match_in_logs(belief: Gaussian, weights: Float[Array, "#kinds slots"], carried: Sequence[int]) -> Matched:
    """`match`, for a mixture whose parts have σ of any size. The beliefs must be proper.

    One unlikely part with a tiny σ would decide the moments of 1 / σ². So those of its logarithm are matched,
    whose variance in each part is about 2 / ν, and no part has more weight for being precise.
    """
    nu, gamma, _ = belief.variance
    precision = (nu / gamma)[None]
    log_precision = log(precision)
    means = {i: belief.mean[i][None] for i in carried}
    flagged = [] if belief.outlier is None else [weights * belief.outlier[None]]
    centre, *first = sums([weights * log_precision, *(weights * means[i] for i in carried), *flagged])
    mean = dict(zip(carried, first, strict=False))

    typical = jnp.exp(centre)
    tilted = weights * jnp.minimum(precision, typical[:, None])
    offset = {i: means[i] - mean[i][:, None] for i in carried}
    pairs = [(i, j) for i in carried for j in carried if i <= j]
    dispersion, *second = sums(
        [
            weights * (2 / nu[None] + (log_precision - centre[:, None]) ** 2),
            *(weights * at(belief.cov, i, j)[None] + tilted * offset[i] * offset[j] for i, j in pairs),
        ]
    )
    matched_nu = 2 / dispersion
    cov = dict(zip(pairs, second, strict=True))
    return Matched(mean, cov, matched_nu, matched_nu / typical, first[-1] if flagged else None)


class Conditioned(NamedTuple):
    """A belief given some entries of z, with what their density needs.

    Attributes:
        log_determinant: Of their covariance, over σ².
        squares: The sum of their squared standard scores, times σ².
        entries: How many they are.
    """

    mean: Vector
    cov: Symmetric
    log_determinant: Lanes
    squares: Lanes
    entries: Lanes


def given(
    belief: Gaussian, carried: Mapping[int, Bool[Array, ""]], z: Vector, step: Scalar | None = None
) -> Conditioned:
    """Condition on z[i] wherever carried[i] is true. z[0] is seen through a step of this variance."""
    mean = list(belief.mean)
    cov = belief.cov
    floors = algebra.rounding_floors(cov)
    log_determinant = squares = count = jnp.zeros_like(mean[0])
    for i, active in carried.items():
        noise = step if i == 0 else None
        count = count + (active & (algebra.seen_variance(cov, i, noise) > floors[i])).astype(count.dtype)
        mean, cov, variance, square = algebra.condition(mean, cov, i, z[i], active, floors[i], noise)
        log_determinant = log_determinant + log(variance)
        squares = squares + square
    return Conditioned(mean, cov, log_determinant, squares, count)


def log_normal(known: Conditioned, variance: Scalar) -> Lanes:
    """The log density of the entries conditioned on, given σ²."""
    scale = known.entries * jnp.log(2 * math.pi * variance)
    return -0.5 * (known.log_determinant + known.squares / variance + scale)


def log_student(known: Conditioned, variance: Variance) -> Lanes:
    """The log density of the entries conditioned on, with σ² integrated out."""
    nu, gamma = variance.usable()
    half = (nu + known.entries) / 2
    return (
        gammaln(half)
        - gammaln(nu / 2)
        - 0.5 * (known.log_determinant + known.entries * safe_log(math.pi * gamma))
        - half * jnp.log1p(known.squares / gamma)
    )


def sample(key: Key, known: Conditioned, variance: Scalar, floors: Vector, entries: range) -> list[Scalar]:
    """Draw some entries of z, one after another. The covariance may be singular.

    Args:
        key: A JAX random key.
        known: The law of z, given σ².
        variance: σ².
        floors: For each entry of z, the variance that is only rounding.
        entries: Those to draw.

    Returns:
        Their values.
    """
    normals = jax.random.normal(key, (len(entries),), variance.dtype)
    mean = [known.mean[i] for i in entries]
    cov = symmetric(len(entries), lambda i, j: at(known.cov, entries[i], entries[j]))
    for i, entry in enumerate(entries):
        value = mean[i] + normals[i] * jnp.sqrt(variance * jnp.maximum(at(cov, i, i), 0))
        mean, cov, _, _ = algebra.condition(mean, cov, i, value, True, floors[entry])
    return mean
