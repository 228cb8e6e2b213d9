"""One particle's belief, with its update and the moments of a mixture of beliefs.

A belief is σ² ~ IG(ν/2, γ/2) and z | σ² ~ N(mean, σ² cov); under a law with no σ, that is 1. The vector z
holds the state, and then the anchors if there are any: copies of its unrolled entries as they were at the
segment's first point. A state that wanders cannot be run backwards, and the anchors are how the smoother gets
from the end of such a segment to its start in one hop: fixed-point smoothing, by an augmented state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxcp.core.algebra import at, is_one
from jaxcp.core.arrays import Lanes, Scalar
from jaxcp.core.numerics import log, safe_log, sums
from jaxcp.models.laws.base import Law
from jaxcp.models.laws.noise import Opening, Variance
from jaxcp.models.records import Point
from jaxcp.models.statespace.gaussian import Distance, Gaussian, Matrices, Projection, Row, Vectors, Weights

ByKind = Float[Array, "#kinds"]


class Belief(NamedTuple):
    """The posterior of one segment's state and noise.

    Attributes:
        outlier: The probability that the last observation was one, if outliers come in bursts.
        opening: What the anchors are to the state, this is to a drifting σ.
    """

    state: Gaussian
    variance: Variance | None
    outlier: Lanes | None
    opening: Opening | None = None

    def condition_on(
        self, law: Law, point: Point, row: Row, offset: Lanes | None = None
    ) -> tuple["Belief", Lanes]:
        """The belief after a value whose predictor is row · z + offset, and that value's log density."""
        seen = self.state.project(row)
        mean = seen.mean if offset is None else seen.mean + offset
        update = law.condition_on(point, mean, seen.variance, self.variance, self.outlier)
        state = self.state.updated(seen, update.step, update.shrink)
        is_level = list(row.entries) == [0] and is_one(row.entries[0]) and row.coefficients is None
        if is_level and update.remainder is not None:
            # The same first row, without the subtraction that cancels under a wide prior.
            state = state._replace(cov=(tuple(c * update.remainder for c in seen.cross), *state.cov[1:]))
        opening = self.opening
        if opening and update.variance and self.variance:
            opening = opening.after(update.variance.gamma - self.variance.gamma)
        outlier = self.outlier if self.outlier is None or update.outlier is None else update.outlier
        return Belief(state, update.variance, outlier, opening), update.log_density

    def degrees_and_squares(self) -> tuple[Lanes, Lanes]:
        """(ν, γ), whose ratio is the mean of 1 / σ². Both are 1 while that is improper, or with no σ."""
        one = jnp.ones_like(self.state.mean[0])
        return (one, one) if self.variance is None else self.variance.usable()


class State(NamedTuple):
    """One draw of the state's unrolled entries, without anchors; of σ²; and of any coefficients.

    Attributes:
        doubts: About the posterior variance of each entry that some kind carries, over σ².
    """

    z: tuple[Lanes, ...]
    variance: Lanes
    coefficients: Float[Array, "*lanes coefficients"] | None = None
    doubts: tuple[Lanes, ...] = ()


class Matched(NamedTuple):
    """The moments of a mixture, with one value for each row of its weights.

    Attributes:
        mean: Of the carried entries, by index.
        cov: Of each pair (i, j) of them, with i ≤ j.
        stacked: The coefficients' mean, their covariance with each of those entries, and their own.
        nu: ν.
        gamma: γ.
        outlier: The probability that the last observation was an outlier.
    """

    mean: dict[int, ByKind]
    cov: dict[tuple[int, int], ByKind]
    stacked: tuple[Vectors, dict[int, Vectors], Matrices] | None
    nu: ByKind
    gamma: ByKind
    outlier: ByKind | None


def match(belief: Belief, weights: Weights, carried: Sequence[int], in_logs: bool) -> Matched:
    """Match the moments of a mixture: those of 1 / σ², and those of the state weighted by it.

    Args:
        belief: The parts of the mixture.
        weights: Rows that each sum to 1.
        carried: The unrolled entries whose moments are wanted.
        in_logs: Whether the parts have σ of any size. One unlikely part with a tiny σ would then decide the
            moments of 1 / σ². So those of its logarithm are matched, whose variance in each part is about
            2 / ν, and no part has more weight for being precise.

    Returns:
        One belief for each row.
    """
    state = belief.state
    nu, gamma = belief.degrees_and_squares()
    inverse_gamma = 1 / gamma[None]
    precision = nu[None] * inverse_gamma
    statistic = log(precision) if in_logs else precision
    for_mean = weights if in_logs else weights * precision
    means = {i: state.mean[i][None] for i in carried}
    flagged = [] if belief.outlier is None else [weights * belief.outlier[None]]
    centre, *first = sums([weights * statistic, *(for_mean * means[i] for i in carried), *flagged])

    # Second moments are centred, and relative to the typical precision, so float32 keeps them.
    if in_logs:
        typical, total = jnp.exp(centre), jnp.ones_like(centre)
        for_spread = weights * jnp.minimum(precision, typical[:, None])
        deviations = 2 / nu[None] + (statistic - centre[:, None]) ** 2
    else:
        typical = total = centre
        for_spread = for_mean
        relative = (1 / typical)[:, None]
        deviations = 2 * (precision * relative) * (inverse_gamma * relative) + (precision * relative - 1) ** 2
    mean = {i: moment / total for i, moment in zip(carried, first, strict=False)}
    offset = {i: means[i] - mean[i][:, None] for i in carried}
    pairs = [(i, j) for i in carried for j in carried if i <= j]
    spreads = (weights * at(state.cov, i, j)[None] + for_spread * offset[i] * offset[j] for i, j in pairs)
    dispersion, *second = sums([weights * deviations, *spreads])

    nu, gamma = 2 / dispersion, 2 / dispersion / typical
    if belief.variance is not None:
        proper = belief.variance.is_proper[0]
        nu, gamma = jnp.where(proper, nu, belief.variance.nu[0]), jnp.where(proper, gamma, 0)
    stacked = state.stacked and state.stacked.matched(weights, for_mean / total[:, None], for_spread, offset)
    outlier = first[-1] if flagged else None
    return Matched(mean, dict(zip(pairs, second, strict=True)), stacked, nu, gamma, outlier)


def merged(one: Belief, other: Belief, share: Lanes) -> Belief:
    """In each lane, the belief that matches a mixture with this share of `other`, as `match` does in logs."""

    def mixed(a: Lanes, b: Lanes) -> Lanes:
        own = jnp.expand_dims(share, range(a.ndim - share.ndim))
        return (1 - own) * a + own * b

    spread = share * (1 - share)
    variance = None
    if one.variance is not None and other.variance is not None:
        precision, other_precision = (own.nu / own.gamma for own in (one.variance, other.variance))
        log_ratio = log(other_precision / precision)
        nu = 1 / (mixed(1 / one.variance.nu, 1 / other.variance.nu) + spread * log_ratio**2 / 2)
        typical = precision * jnp.exp(share * log_ratio)
        variance = Variance.of(nu, nu / typical)
        spread = spread * (
            share * jnp.minimum(precision, typical) + (1 - share) * jnp.minimum(other_precision, typical)
        )
    state, outlier = jax.tree.map(mixed, (one.state, one.outlier), (other.state, other.outlier))
    # The distance between the means adds to the covariance, which is a rank-one update with no step.
    apart = jax.tree.map(jnp.subtract, one.state, other.state)
    distance = Projection(share, share, apart.mean, apart.stacked and apart.stacked.mean)
    return Belief(state.updated(distance, jnp.zeros_like(share), -spread), variance, outlier)


def log_normal(distance: Distance, variance: Scalar) -> Lanes:
    """The log density of some values, given σ²."""
    scale = distance.entries * jnp.log(2 * math.pi * variance)
    return -0.5 * (distance.log_determinant + distance.squares / variance + scale)


def log_student(distance: Distance, nu: Lanes, gamma: Lanes) -> Lanes:
    """Their log density with σ² ~ IG(ν/2, γ/2) integrated out."""
    half = (nu + distance.entries) / 2
    return (
        gammaln(half)
        - gammaln(nu / 2)
        - 0.5 * (distance.log_determinant + distance.entries * safe_log(math.pi * gamma))
        - half * jnp.log1p(distance.squares / gamma)
    )
