"""Piecewise polynomials with Gaussian noise of unknown variance."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.core import algebra
from jaxcp.core.algebra import Vector, at, symmetric
from jaxcp.core.pytree import pytree, replace
from jaxcp.models.gaussian import (
    belief as gaussian,
    defaults,
    generate,
    redraw_points as pointwise,
    redraw_segments as redraw,
)
from jaxcp.models.gaussian.belief import Gaussian, State
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.gaussian.specification import Specification
from jaxcp.models.protocols import Curves, Family, Point, Segments, Summary


@pytree
class PiecewisePolynomial(Specification, Family):
    """Polynomial segments that jump, kink or bend into one another.

    Only `scales` and `lengths` are required. Every scale is in noise standard deviations and in
    the user's units of x.

    Attributes:
        scales: The prior standard deviation of the level, the slope, half the second derivative
            and so on. Its length sets the degree.
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change: `{name: probability}` or `Kind` objects. By default jumps and
            kinks are equally likely, and constant segments only jump.
        level: The prior mean of a fresh level.
        noise: The prior on the noise variance.
        transitions: P(kind | the previous change's kind), a row for each previous kind. The first
            change follows `kinds`.
        drift: The standard deviation, per root unit of x, with which the level, the slope and
            so on wander between changes.
        autoregression: Correlation in the noise.
        outliers: A second, wider part of the noise.
        seasons: Periodic patterns added to the curve.
        effects: The coefficient of each covariate, in units of y.
    """

    reads: ClassVar = ("yerr", "covariates")

    def prior(self) -> Gaussian:
        mean, variances = self.fresh_mean(), self.fresh_variances()[-1]
        zero = jnp.zeros_like(self.level)
        cov = symmetric(self.size, lambda i, j: variances[i] if i == j else zero)
        outlier = None if self.outliers is None else self.outliers.probability
        return self._born(mean, cov, Variance.of(self.noise.nu, self.noise.gamma), outlier)

    def update(self, belief: Gaussian, point: Point) -> tuple[Gaussian, Array]:
        outliers = None
        if self.outliers is not None:
            outliers = self.outliers.chance(belief.outlier), self.outliers.scale**2
        return gaussian.observe(belief, point.y, self.seen, self.white_noise(point), outliers)

    def collapse(self, belief: Gaussian, weights: Array) -> Gaussian:
        kept = self.carried_table()[:-1]
        mean, cov, nu, gamma, outlier = gaussian.match(belief, weights, self.ever_carried)
        if self.noise_changes:
            # The carried values keep their spread, which is now counted in the new noise's units.
            fresh = np.array([kind.fresh_noise for kind in self.kinds])
            stretch = jnp.where(fresh, gamma / nu * self.noise.nu / self.noise.gamma, 1)
            cov = {pair: entry * stretch for pair, entry in cov.items()}
            nu, gamma = jnp.where(fresh, self.noise.nu, nu), jnp.where(fresh, self.noise.gamma, gamma)
        variances = self.fresh_variances()[:-1]

        def entry(i: int, j: int) -> Array:
            afresh = variances[:, i] if i == j else jnp.zeros_like(variances[:, i])
            return jnp.where(kept[:, i] & kept[:, j], cov[i, j], afresh) if (i, j) in cov else afresh

        centre = [
            jnp.where(kept[:, i], mean[i], m) if i in mean else m for i, m in enumerate(self.fresh_mean())
        ]
        return self._born(centre, symmetric(self.size, entry), Variance.of(nu, gamma), outlier)

    def log_carried(self, belief: Gaussian, kind: Array, following: State) -> Array:
        known = self._given(belief, kind, following)
        shared = gaussian.log_normal(known, following.variance)
        shared = shared + belief.variance.log_density(following.variance)
        if not self.noise_changes:
            return shared
        return jnp.where(self.draws_noise(kind), gaussian.log_student(known, belief.variance), shared)

    def log_collapsed(self, newborn: Gaussian, kind: Array, value: State) -> Array:
        normal = gaussian.log_normal(self._given(newborn, kind, value), value.variance)
        return normal + jnp.where(self.draws_noise(kind), 0, newborn.variance.log_density(value.variance))

    def draw(self, key: Array, belief: Gaussian, kind: Array | int, following: State, span: Array) -> State:
        noise_key, state_key = jax.random.split(key)
        known, variance = self._given(belief, kind, following), following.variance
        if self.noise_changes or isinstance(kind, int):
            drawn = belief.variance.draw(noise_key, known.squares, known.entries)
            variance = jnp.where(self.draws_noise(kind), drawn, variance)
        entries = range(len(belief.mean))[-self.size :]
        floors = algebra.rounding_floors(belief.cov)
        z = gaussian.sample(state_key, known.mean, known.cov, variance, floors, entries)
        return State(tuple(z if self.anchored else self.move(z, -span)), variance)

    def blank(self) -> State:
        return State(tuple(self.fresh_mean()), jnp.ones_like(self.level))

    def curves(self, key: Array, segments: Segments, points: Point) -> Curves:
        if self.is_pointwise:
            return pointwise.redraw(key, self, segments, points)
        return redraw.redraw(key, self, segments, points)

    def kind_probabilities(self, previous: Array) -> Array:
        first = Family.kind_probabilities(self, previous)
        if self.transitions is None:
            return first
        rows = self.transitions / self.transitions.sum(axis=1, keepdims=True)
        for index in range(len(self.kinds)):
            first = jnp.where(previous[None] == index, rows[index][:, None], first)
        return first

    def is_proper(self, belief: Gaussian) -> Array:
        return belief.variance.gamma[0] > 0

    def for_smoothing(self) -> Self:
        return replace(self, anchored=self.drift is not None or self.autoregression is not None)

    def simulate(
        self, key: Array, kinds: Array, points: Point, noise_sd: Any, start: Any = None
    ) -> tuple[Array, ...]:
        return generate.series(key, self, kinds, points, noise_sd, start)

    def snapshot(self, value: State) -> tuple[Array, Array]:
        return jnp.stack(value.z), jnp.sqrt(value.variance)

    def moments(self, belief: Gaussian) -> list[tuple[Array, Array]]:
        nu, gamma = belief.variance.nu, belief.variance.gamma
        noise = jnp.where(nu > 2, gamma / (nu - 2), jnp.inf)
        return [(belief.mean[i], noise * at(belief.cov, i, i)) for i in range(min(self.terms, 2))]

    def aligned(self, points: Point) -> Self:
        return defaults.aligned(self, points)

    def typical(self, summary: Summary) -> Self:
        return defaults.typical(self, summary)

    def starts(self, summary: Summary) -> list[Self]:
        return defaults.starts(self, summary)

    def _given(self, belief: Gaussian, kind: Array | int, following: State) -> gaussian.Conditioned:
        kept = jnp.asarray(self.carried_table())[kind]
        return gaussian.given(belief, {i: kept[i] for i in self.ever_carried}, following.z)

    def _born(self, mean: Vector, cov: Any, variance: Variance, outlier: Array | None) -> Gaussian:
        """A belief at a segment's first point, where the anchors equal the state."""
        size, copies = self.size, 2 if self.anchored else 1
        tiled = symmetric(size * copies, lambda i, j: at(cov, i % size, j % size))
        return Gaussian(tuple(mean) * copies, tiled, variance, outlier)
