"""The methods of `Family`, for any sum of blocks."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.core import algebra
from jaxcp.core.algebra import Symmetric, Vector, at, symmetric
from jaxcp.core.arrays import AnyArray, Flag, Index, Key, Lanes, Scalar
from jaxcp.core.pytree import replace
from jaxcp.errors import InputError
from jaxcp.models.gaussian import belief as beliefs, generate, redraw_points, redraw_segments
from jaxcp.models.gaussian.belief import Conditioned, Gaussian, State
from jaxcp.models.gaussian.noise import Opening, Variance, remembered
from jaxcp.models.gaussian.structure import Structure
from jaxcp.models.points import host_points
from jaxcp.models.protocols import Family
from jaxcp.models.records import FIRST, Curves, Extras, Point, Segments, Traits, Window

#: The level is too far when it lies this many of the data's standard deviations from their mean.
_FAR = 30

#: Fewer values than this say too little of their standard deviation to judge that by.
_FEW_VALUES = 10


class GaussianFamily(Structure, Family):
    """A subclass gives the fields and the `blocks` of `Structure`, and gets the rest.

    Attributes:
        anchored: Whether beliefs hold anchors; see `belief.py`. A static field.
    """

    reads: ClassVar = ("yerr", "covariates", "repeated")

    anchored: bool

    # The filter

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        return sum(block.offset(x, extras) for block in self.blocks())

    def prior(self) -> Gaussian:
        space = self.state_space()
        variances = space.fresh_variances()[FIRST]
        zero = jnp.zeros_like(self.level)
        cov = symmetric(space.size, lambda i, j: variances[i] if i == j else zero)
        outlier = None if self.outliers is None else self.outliers.probability
        return self._newborn(self.fresh_mean(), cov, Variance.of(self.noise.nu, self.noise.gamma), outlier)

    def advance(self, belief: Gaussian, gap: Scalar) -> Gaussian:
        space = self.state_space()
        cov = space.transition_covariance(belief.cov, gap)
        belief = belief._replace(mean=tuple(space.transition(belief.mean, gap)), cov=cov)
        if self.noise_drift is None:
            return belief
        share = remembered(belief.variance.nu, self.noise_step(gap))
        opening = belief.opening and belief.opening._replace(weight=belief.opening.weight * share)
        return belief._replace(variance=belief.variance.drifted(share), opening=opening)

    def update(self, belief: Gaussian, point: Point) -> tuple[Gaussian, Float[Array, "slots"]]:
        space = self.state_space()
        row = space.observation(point)
        return beliefs.observe(
            belief, point.y, row, space.white_noise(point), self.outliers, self.blur(point)
        )

    def collapse(self, belief: Gaussian, weights: Float[Array, "#kinds slots"]) -> Gaussian:
        space = self.state_space()
        match = beliefs.match if self.noise_drift is None else beliefs.match_in_logs
        mean, cov, nu, gamma, outlier = match(belief, weights, space.ever_carried)
        if self.noise_changes:
            # The carried values keep their spread, which is now counted in the new noise's units. The best
            # guess at those is the prior's; or if σ drifts, and so has no typical value, the old σ.
            fresh = np.array([kind.fresh_noise for kind in self.kinds])
            if self.noise_drift is None:
                stretch = jnp.where(fresh, gamma / nu * self.noise.nu / self.noise.gamma, 1)
                cov = {pair: entry * stretch for pair, entry in cov.items()}
            nu = jnp.where(fresh, self.noise.nu, nu)
            gamma = jnp.where(fresh, self.noise.gamma, gamma)
        if (steps := space.step_variances()) is not None:
            cov[0, 0] = cov[0, 0] + steps[:FIRST]
        if (shifts := space.step_means()) is not None:
            mean[0] = mean[0] + shifts[:FIRST]
        kept = space.carried[:FIRST]
        variances = space.fresh_variances()[:FIRST]

        def entry(i: int, j: int) -> Lanes:
            afresh = variances[:, i] if i == j else jnp.zeros_like(variances[:, i])
            return jnp.where(kept[:, i] & kept[:, j], cov[i, j], afresh) if (i, j) in cov else afresh

        centre = self.fresh_mean()
        for i, carried in mean.items():
            centre[i] = jnp.where(kept[:, i], carried, centre[i])
        return self._newborn(centre, symmetric(space.size, entry), Variance.of(nu, gamma), outlier)

    def is_proper(self, belief: Gaussian) -> Flag:
        return belief.variance.is_proper[0]

    def _newborn(self, mean: Vector, cov: Symmetric, variance: Variance, outlier: Lanes | None) -> Gaussian:
        """A belief at a segment's first point, where the anchors equal the state."""
        size = len(mean)
        copies = 2 if self.anchored else 1
        tiled = symmetric(size * copies, lambda i, j: at(cov, i % size, j % size))
        opening = None
        if self.anchored and self.noise_drift is not None:
            opening = Opening(variance.nu, variance.gamma, jnp.ones_like(variance.nu))
        return Gaussian(tuple(mean) * copies, tiled, variance, outlier, opening)

    # The smoother

    def for_smoothing(self) -> Self:
        return replace(self, anchored=self.state_space().wanders or self.noise_drift is not None)

    def log_carried(self, belief: Gaussian, kind: Index, following: State) -> Lanes:
        known = self._given(belief, kind, following)
        shared = beliefs.log_normal(known, following.variance)
        shared = shared + belief.variance.log_density(following.variance)
        if not self.noise_changes:
            return shared
        if self.noise_drift is None:
            apart = beliefs.log_student(known, belief.variance)
        else:
            # `collapse` let the spread of the carried values grow with σ, and so must this.
            nu, gamma = belief.variance.usable()
            apart = beliefs.log_normal(known, jnp.maximum(following.variance, gamma / nu))
        return jnp.where(self.draws_noise(kind), apart, shared)

    def log_collapsed(self, newborn: Gaussian, kind: Index, value: State) -> Scalar:
        normal = beliefs.log_normal(beliefs.given(newborn, self._carried(kind), value.z), value.variance)
        return normal + jnp.where(self.draws_noise(kind), 0, newborn.variance.log_density(value.variance))

    def draw(self, key: Key, belief: Gaussian, kind: Index | int, following: State, span: Scalar) -> State:
        space = self.state_space()
        noise_key, state_key = jax.random.split(key)
        # Across a fresh σ that drifts, the carried values are in other units, and are not conditioned on.
        linked = kind if self.noise_drift is None else jnp.where(self.draws_noise(kind), FIRST, kind)
        known = self._given(belief, linked, following)
        variance = following.variance
        if self.noise_changes or isinstance(kind, int):
            drawn = belief.variance.draw(noise_key, known.squares, known.entries)
            variance = jnp.where(self.draws_noise(kind), drawn, variance)
        if belief.opening is not None:
            variance = belief.opening.draw(jax.random.fold_in(noise_key, 1), variance)
        # The anchors if there are any, and otherwise the state itself.
        entries = range(len(belief.mean))[-space.size :]
        z = beliefs.sample(state_key, known, variance, algebra.rounding_floors(belief.cov), entries)
        return State(tuple(z if self.anchored else space.transition(z, -span)), variance)

    def blank(self) -> State:
        return State(tuple(self.fresh_mean()), jnp.ones_like(self.level))

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        method = redraw_points if self._keeps_paths() else redraw_segments
        return method.redraw(key, self, segments, points)

    def redraws_by_window(self) -> bool:
        """Whether `redraw_window` gives the paths of `curves`, as it does unless a subclass has its own."""
        return self._keeps_paths() and type(self).curves is GaussianFamily.curves

    def redraw_window(self, key: Key, points: Point, window: Window) -> redraw_points.Redrawn:
        """Draw the state at some of the points; see `redraw_points.redraw_window`."""
        return redraw_points.redraw_window(key, self, points, window)

    def blank_edges(self, zero: Lanes) -> redraw_points.Edges:
        """What has the structure of a `Window`'s edges."""
        return redraw_points.blank_edges(self, zero)

    def _keeps_paths(self) -> bool:
        """Whether there is more to a draw than one polynomial in each segment."""
        space = self.state_space()
        more_noise = self.outliers is not None or self.noise_drift is not None
        return space.wanders or space.size > space.terms or more_noise

    def _given(self, belief: Gaussian, kind: Index | int, following: State) -> Conditioned:
        """An ending segment's belief, given what the next one carries."""
        space = self.state_space()
        level, *rest = following.z
        steps = space.step_variances()
        if (shifts := space.step_means()) is not None:
            level = level - shifts[kind]
        return beliefs.given(
            belief, self._carried(kind), [level, *rest], None if steps is None else steps[kind]
        )

    def _carried(self, kind: Index | int) -> dict[int, Flag]:
        """For each entry that any kind carries, whether this one does."""
        space = self.state_space()
        kept = jnp.asarray(space.carried)[kind]
        return {i: kept[i] for i in space.ever_carried}

    # Simulation and streams

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Scalar | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n"], ...]:
        return generate.series(key, self, kinds, points, noise_sd, start)

    def snapshot(self, value: State) -> tuple[Float[Array, "state"], Scalar]:
        return jnp.stack(value.z), jnp.sqrt(value.variance)

    def moments(self, belief: Gaussian) -> list[tuple[Lanes, Lanes]]:
        nu, gamma, _ = belief.variance
        noise = jnp.where(nu > 2, gamma / (nu - 2), jnp.inf)
        if self.noise_changes or self.noise_drift is not None:
            # Some unlikely particle has always just forgotten σ, and must not make the whole spread infinite.
            noise = gamma / jnp.maximum(nu - 2, 1)
        orders = range(min(self.state_space().terms, 2))
        return [(belief.mean[i], noise * at(belief.cov, i, i)) for i in orders]

    # Description

    def loadings(self, x: Float[np.ndarray, "n"], extras: Extras) -> Float[np.ndarray, "n hidden"]:
        """See `Loaded`. This runs on the host."""
        space = self.state_space()
        row = space.observation(host_points(x, np.zeros_like(x), extras)) if len(x) else {}
        table = np.zeros((len(x), space.size))
        for entry in row.keys() & space.signals:
            table[:, entry] = row[entry]
        return table[:, space.terms :]

    def model_traits(self) -> Traits:
        space = self.state_space()
        traits = Traits(
            hidden=space.size - space.terms,
            centre=float(self.level),
            keeps_paths=self._keeps_paths(),
            has_noise_scale=True,
            normal_residuals=True,
            noise_drift=float(self.noise_drift or 0.0),
            rounding_sd=float(self.resolution.variance(0.0)) ** 0.5 if self.resolution else 0.0,
            reads_repeats=bool(self.resolution and self.resolution.repeat_sd),
        )
        for block in self.blocks():
            traits = block.added_to(traits)
        return traits

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        blocks = self.blocks()
        phrases = [phrase for block in blocks if block.size for phrase in block.in_words(x_unit)]
        if all(block.noise_share() is None for block in blocks):
            phrases.append("independent noise")
        if self.noise_drift:
            phrases.append("noise that drifts in size")
        if self.outliers is not None:
            phrases.append(f"outliers ({outliers:,} found)")
        return phrases + [phrase for block in blocks if not block.size for phrase in block.in_words(x_unit)]

    def check_prior(self, y: Float[AnyArray, "observed"]) -> list[str]:
        if self.noise.nu == 0 and (y == self.level).all():
            raise InputError(
                "every y equals the model's level, so NoisePrior(0, 0) leaves σ undefined: "
                "give a proper prior"
            )
        # Every jump draws its level around the model's, so one far from the data makes jumps too dear.
        if len(y) >= _FEW_VALUES and abs(y.mean() - self.level) > _FAR * y.std() > 0:
            return [
                "the data lie far from the model's level, which can hide jumps: "
                "give the model a level= near their mean"
            ]
        return []
