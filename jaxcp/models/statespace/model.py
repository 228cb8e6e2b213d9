"""The methods of `Family`, for any blocks under any law."""

import functools
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.core.algebra import Symmetric, at, symmetric
from jaxcp.core.arrays import Flag, Index, Key, Lanes, Scalar
from jaxcp.core.pytree import replace
from jaxcp.models.laws.noise import Opening, Variance, discount_factor
from jaxcp.models.protocols import Family
from jaxcp.models.records import FIRST, NO_CHANGE, Curves, Point, Segments, Window
from jaxcp.models.statespace import generate, redraw_points, redraw_segments
from jaxcp.models.statespace.belief import Belief, State, log_normal, log_student, match, merged
from jaxcp.models.statespace.gaussian import Distance, Gaussian, Row, Stacked, Weights
from jaxcp.models.statespace.system import HasStateSpace


class StateSpaceModel(Family, HasStateSpace):
    """A subclass gives a `state_space`, and gets the filter, the smoother and the simulator.

    Attributes:
        anchored: Whether beliefs hold anchors; see `belief.py`. A static field.
    """

    anchored: bool

    # The filter

    def prior(self) -> Belief:
        space = self.state_space()
        law = space.law
        variances = space.fresh_variances()[FIRST]
        zero = jnp.zeros_like(space.level)
        cov = symmetric(space.size, lambda i, j: variances[i] if i == j else zero)
        stacked = None
        if space.coefficients is not None and space.coefficient_count:
            steps = space.coefficient_steps()[FIRST] ** 2
            stacked = Stacked.independent(space.coefficients.prior_mean(), steps, space.size)
        bursts = law.outliers is not None and law.outliers.persistence is not None
        return self._newborn(
            Gaussian(tuple(space.fresh_mean()), cov, stacked),
            None if law.noise is None else Variance.of(law.noise.nu, law.noise.gamma),
            law.outliers.probability if law.outliers and bursts else None,
        )

    def advance(self, belief: Belief, gap: Scalar) -> Belief:
        """The Kalman filter's predict step."""
        space = self.state_space()
        cov = space.transition_covariance(belief.state.cov, gap)
        belief = belief._replace(
            state=belief.state.predict(functools.partial(space.transition, gap=gap), cov)
        )
        if belief.variance is None or space.law.noise_drift is None:
            return belief
        share = discount_factor(belief.variance.nu, space.law.noise_step(gap))
        factor = space.law.noise_factor(gap) ** 2
        if (opening := belief.opening) is not None:
            opening = Opening(opening.nu, opening.gamma * factor, opening.weight * share)
        return belief._replace(variance=belief.variance.discounted(share, factor), opening=opening)

    def update(self, belief: Belief, point: Point) -> tuple[Belief, Float[Array, "slots"]]:
        space = self.state_space()
        return belief.condition_on(space.law, point, space.row(point))

    def collapse(self, belief: Belief, weights: Weights) -> Belief:
        space = self.state_space()
        law = space.law
        mean, cov, coefficients, nu, gamma, outlier = match(
            belief, weights, space.ever_carried, in_logs=law.noise_drift is not None
        )
        stretch = None
        if law.noise is not None and space.noise_changes:
            # The carried values keep their spread, which is now counted in the new noise's units. The best
            # guess at those is the prior's; or if σ drifts, and so has no typical value, the old σ.
            fresh = np.array([kind.fresh_noise for kind in self.kinds])
            if law.noise_drift is None:
                stretch = jnp.where(fresh, gamma / nu * law.noise.nu / law.noise.gamma, 1)
                cov = {pair: entry * stretch for pair, entry in cov.items()}
            nu = jnp.where(fresh, law.noise.nu, nu)
            gamma = jnp.where(fresh, law.noise.gamma, gamma)
        for i, steps in space.step_variances().items():
            cov[i, i] = cov[i, i] + steps[:FIRST]
        if (shifts := space.step_means()) is not None:
            mean[0] = mean[0] + shifts[:FIRST]
        kept = space.carried[:FIRST]
        variances = space.fresh_variances()[:FIRST]

        def entry(i: int, j: int) -> Lanes:
            afresh = variances[:, i] if i == j else jnp.zeros_like(variances[:, i])
            return jnp.where(kept[:, i] & kept[:, j], cov[i, j], afresh) if (i, j) in cov else afresh

        centre = space.fresh_mean()
        for i, carried in mean.items():
            centre[i] = jnp.where(kept[:, i], carried, centre[i])
        stacked = None
        if coefficients is not None:
            means, cross, own = coefficients
            factor = jnp.ones_like(nu[:1]) if stretch is None else stretch
            with_entries = tuple(
                jnp.where(kept[None, :, i], cross[i] * factor[None], 0)
                if i in cross
                else jnp.zeros_like(means)
                for i in range(space.size)
            )
            deferred = space.coefficient_steps()[:NO_CHANGE].T ** 2
            stacked = Stacked(means, with_entries, own * factor[None, None], deferred)
        state = Gaussian(tuple(centre), symmetric(space.size, entry), stacked)
        return self._newborn(state, None if law.noise is None else Variance.of(nu, gamma), outlier)

    def merge(self, one: Belief, other: Belief, share: Lanes) -> Belief:
        return merged(one, other, share)

    def is_proper(self, belief: Belief) -> Flag | bool:
        return belief.variance is None or belief.variance.is_proper[0]

    def _newborn(self, state: Gaussian, variance: Variance | None, outlier: Lanes | None) -> Belief:
        """A belief at a segment's first point, where the anchors equal the state."""
        if not self.anchored:
            return Belief(state, variance, outlier)
        opening = None
        if variance is not None and self.state_space().law.noise_drift is not None:
            opening = Opening(variance.nu, variance.gamma, jnp.ones_like(variance.nu))
        return Belief(state.select([*range(len(state.mean))] * 2), variance, outlier, opening)

    # The smoother

    def for_smoothing(self) -> Self:
        space = self.state_space()
        return replace(self, anchored=space.wanders or space.law.noise_drift is not None)

    def log_carried(self, belief: Belief, kind: Index, following: State) -> Lanes:
        space = self.state_space()
        known, distance = self._given_entries(self._widened(belief, kind, following), kind, following, {})
        if following.coefficients is not None:
            steps = space.coefficient_steps()[kind] ** 2
            distance = known.distance_of_coefficients(following.coefficients, steps, distance)
        shared = log_normal(distance, following.variance)
        if belief.variance is None:
            return shared
        shared = shared + belief.variance.log_density(following.variance)
        if not space.noise_changes:
            return shared
        nu, gamma = belief.variance.usable()
        if space.law.noise_drift is None:
            apart = log_student(distance, nu, gamma)
        else:
            # `collapse` let the spread of the carried values grow with σ, and so must this.
            apart = log_normal(distance, jnp.maximum(following.variance, gamma / nu))
        return jnp.where(space.draws_noise(kind), apart, shared)

    def log_collapsed(self, newborn: Belief, kind: Index, value: State) -> Scalar:
        state = self._widened(newborn, kind, value).state
        known, distance = state.with_steps().given_entries(self._carried(kind), value.z)
        if value.coefficients is not None:
            distance = known.distance_of_coefficients(value.coefficients, None, distance)
        normal = log_normal(distance, value.variance)
        if newborn.variance is None:
            return normal
        in_noise = newborn.variance.log_density(value.variance)
        return normal + jnp.where(self.state_space().draws_noise(kind), 0, in_noise)

    def draw(self, key: Key, belief: Belief, kind: Index | int, following: State, span: Scalar) -> State:
        space = self.state_space()
        noise_key, state_key = jax.random.split(key)
        is_last = isinstance(kind, int)
        is_loose = jnp.zeros((), bool)
        slack: dict[int, Scalar] = {}
        if belief.variance is not None and space.law.noise_drift is not None:
            # Across a fresh σ that drifts, the carried entries are in other units. So they count only
            # to within their doubt, and say nothing of this σ. The redraw joins them up.
            nu, gamma = belief.variance.usable()
            is_loose = space.draws_noise(kind)
            factor = jnp.where(is_loose, following.variance * nu / gamma, 0)
            slack = {i: factor * own for i, own in zip(space.ever_carried, following.doubts, strict=True)}
        known, distance = self._given_entries(belief, kind, following, slack)
        distance = Distance(*(jnp.where(is_loose, 0, own) for own in distance))
        # The anchors if there are any, and otherwise the state itself.
        entries = range(len(known.mean))[-space.size :]
        known = known.select(entries)
        steps = None if is_last or following.coefficients is None else space.coefficient_steps()[kind] ** 2
        if steps is not None and following.coefficients is not None:
            known, distance = known.given_coefficients(following.coefficients, steps, distance)

        variance = following.variance
        if belief.variance is not None and (space.noise_changes or is_last):
            drawn = belief.variance.draw(noise_key, distance.squares, distance.entries)
            variance = jnp.where(space.draws_noise(kind), drawn, variance)
        if belief.opening is not None:
            variance = belief.opening.draw(jax.random.fold_in(noise_key, 1), variance)
            variance = variance * space.law.noise_factor(-span) ** 2
        normals = jax.random.normal(state_key, (space.size + space.coefficient_count,), variance.dtype)
        z, coefficients = known.sample(normals, jnp.sqrt(variance), belief.state.select(entries).floors())
        if steps is not None:
            coefficients = jnp.where(steps == 0, following.coefficients, coefficients)  # type: ignore[arg-type]

        def at_start(state: Gaussian) -> Symmetric:
            return state.cov if self.anchored else space.transition_covariance(state.cov, -span)

        # What the next segment carries is in as much doubt as it is there, or as this one's own data leave.
        alone, given = at_start(belief.state.select(entries)), at_start(known)
        doubts = tuple(
            jnp.clip(at(given, i, i) + jnp.where(is_carried & ~is_loose, doubt, 0), 0, abs(at(alone, i, i)))
            for (i, is_carried), doubt in zip(self._carried(kind).items(), following.doubts, strict=True)
        )
        return State(
            z if self.anchored else tuple(space.transition(z, -span)), variance, coefficients, doubts
        )

    def _widened(self, belief: Belief, kind: Index, following: State) -> Belief:
        """A segment may know exactly what a change carries, as a flat one knows its slope.

        That has no density. It is weighed by whether it lies within the doubt about the next segment's value.
        """
        space = self.state_space()
        doubts = dict(zip(space.ever_carried, following.doubts, strict=True))
        for i, steps in space.step_variances().items():
            doubts[i] = jnp.where(steps[kind] > 0, 0, doubts[i])
        return belief._replace(state=belief.state.widened(doubts))

    def _given_entries(
        self, belief: Belief, kind: Index | int, following: State, slack: Mapping[int, Scalar]
    ) -> tuple[Gaussian, Distance]:
        """An ending segment's state, given the unrolled entries that the next one carries, with any slack."""
        space = self.state_space()
        level, *rest = following.z
        if (shifts := space.step_means()) is not None:
            level = level - shifts[kind]
        steps = dict(slack) | {i: own[kind] + slack.get(i, 0) for i, own in space.step_variances().items()}
        return belief.state.with_steps().given_entries(self._carried(kind), [level, *rest], steps)

    def _carried(self, kind: Index | int) -> dict[int, Flag]:
        """For each unrolled entry that any kind carries, whether this one does."""
        space = self.state_space()
        kept = jnp.asarray(space.carried)[kind]
        return {i: kept[i] for i in space.ever_carried}

    def blank(self) -> State:
        space = self.state_space()
        coefficients = jnp.zeros_like(space.level, shape=space.coefficient_count)
        return State(
            tuple(space.fresh_mean()),
            jnp.ones_like(space.level),
            coefficients if len(coefficients) else None,
            (jnp.zeros_like(space.level),) * len(space.ever_carried),
        )

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        space = self.state_space()
        if space.coefficients is None:
            method = redraw_points if space.keeps_paths else redraw_segments
            return method.redraw(key, self, segments, points)
        method_of_linear = redraw_points.redraw if space.keeps_paths else redraw_segments.as_drawn
        coefficients = segments.values.coefficients
        none = jnp.zeros((*segments.starts.shape, 0), points.x.dtype)
        curves = method_of_linear(key, self, segments, points)
        return curves._replace(effects=none if coefficients is None else coefficients)

    def redraws_by_window(self) -> bool:
        """Whether `redraw_window` gives the paths of `curves`, as it does unless a subclass has its own."""
        return self.state_space().keeps_paths and type(self).curves is StateSpaceModel.curves

    def redraw_window(self, key: Key, points: Point, window: Window) -> redraw_points.Redrawn:
        """Draw the state at some of the points; see `redraw_points.redraw_window`."""
        return redraw_points.redraw_window(key, self, points, window)

    def blank_edges(self, zero: Lanes) -> redraw_points.Edges:
        """What has the structure of a `Window`'s edges."""
        return redraw_points.blank_edges(self, zero)

    # Simulation and streams

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Scalar | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n"], ...]:
        offset = self.regression(points.x, points.extras)
        y, curve, sds = generate.series(key, self.state_space(), kinds, points, noise_sd, start)
        if self.state_space().law.has_link:
            # Such a law has drawn its values with any offset.
            return y, curve * jnp.exp(offset), sds * jnp.exp(offset)
        return y + offset, curve + offset, sds

    def snapshot(self, value: State) -> tuple[Float[Array, "state"], Scalar]:
        z = jnp.stack(value.z)
        return z if value.coefficients is None else jnp.append(z, value.coefficients), jnp.sqrt(
            value.variance
        )

    def moments(self, belief: Belief) -> list[tuple[Lanes, Lanes]]:
        space = self.state_space()
        noise: Lanes | float = 1.0
        if belief.variance is not None:
            nu, gamma, _ = belief.variance
            noise = jnp.where(nu > 2, gamma / (nu - 2), jnp.inf)
            if space.noise_changes or space.law.noise_drift is not None or space.coefficients is not None:
                # Some unlikely particle may know little of σ, and must not make the whole spread infinite.
                noise = gamma / jnp.maximum(nu - 2, 1)
        level = belief.state.project(space.trend_row())
        curve, spread = space.law.curve_moments(level.mean, noise * level.variance)
        if space.terms == 1:
            return [(curve, spread)]
        slope = belief.state.project(Row({1: 1}))
        gradient = space.law.inverse_link_gradient(curve)
        return [(curve, spread), (gradient * slope.mean, gradient**2 * noise * slope.variance)]
