"""The methods of `Family` for a linear predictor, whatever the law of y around it."""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.core.arrays import AnyArray, Index, Key, Lanes, Scalar
from jaxcp.core.numerics import in_lanes
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import WALL
from jaxcp.models.gaussian import belief as unrolled
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.linear import belief as beliefs
from jaxcp.models.linear.belief import Stacked
from jaxcp.models.linear.structure import LinearStructure
from jaxcp.models.protocols import Linear
from jaxcp.models.records import FIRST, NO_CHANGE, Curves, Point, Segments, Summary, Traits

#: Each point's probability of being an outlier is averaged over this many draws, each exact given its curve.
_OUTLIER_DRAWS = 16

#: Learning may start from so many segments in the series.
_SEGMENTS = (3.0, 12.0, 48.0)


class Coefficients(NamedTuple):
    """One draw of the state, and of σ²."""

    z: tuple[Scalar, ...]
    variance: Scalar


class Lesson(NamedTuple):
    """What one value teaches: the arguments of `beliefs.moved`, the belief about σ², and its log density."""

    step: Lanes
    shrink: Lanes
    variance: Variance | None
    log_density: Lanes


class LinearFamily(LinearStructure, Linear):
    """A subclass says how y scatters around the curve, by the methods that are not defined here."""

    quantity: ClassVar[str]

    def noise_prior(self) -> Variance | None:
        """The prior on σ², if that is a parameter."""
        return None

    def lesson(self, variance: Variance | None, mean: Lanes, spread: Lanes, point: Point) -> Lesson:
        """Take in a value, given the mean of its predictor and the variance of that over σ²."""
        raise NotImplementedError

    def outlier_log_odds(self, predictor: Lanes, sd: Lanes, points: Point) -> Lanes:
        """log p(y | an outlier) - log p(y | none), given the predictor and σ."""
        raise NotImplementedError

    def observe(self, key: Key, predictor: Scalar, sd: Scalar, outlier: Scalar, point: Point) -> Scalar:
        """Draw a value."""
        raise NotImplementedError

    def least_step(self, summary: Summary) -> Scalar | float:
        """The scale, over σ, below which a preset's steps would be too small to see."""
        raise NotImplementedError

    def watched_step(self, least: float) -> float:
        """The step, over σ, that a stream should be ready for, if normal noise would call for this one."""
        return least

    def _row(self, point: Point) -> Float[Array, "state"]:
        trend = jnp.asarray(np.arange(self.terms) == 0, point.x.dtype)
        if self.size == self.terms:
            return trend
        extras = {name: value[None] for name, value in point.extras.items()}
        return jnp.concatenate([trend, self.loadings(point.x[None], extras)[0]])

    def regression(self, x: Float[AnyArray, "n"], extras: dict) -> float:  # type: ignore[override]
        """Nothing is known without the state. The covariates are only checked."""
        self.loadings(x[:0], {name: values[:0] for name, values in extras.items()})
        return 0.0

    # The filter

    def prior(self) -> Stacked:
        mean = self.fresh_mean()
        nothing = jnp.zeros((self.size, self.size), mean.dtype)
        return Stacked(mean, nothing, self.steps()[FIRST] ** 2, self.noise_prior())

    def advance(self, belief: Stacked, gap: Scalar) -> Stacked:
        return beliefs.sloped(belief.settled(), gap) if self.terms > 1 else belief.settled()

    def update(self, belief: Stacked, point: Point) -> tuple[Stacked, Float[Array, "slots"]]:
        mean, spread, cross = beliefs.project(belief, self._row(point))
        step, shrink, variance, log_density = self.lesson(belief.variance, mean, spread, point)
        return beliefs.moved(belief, cross, step, shrink)._replace(variance=variance), log_density

    def collapse(self, belief: Stacked, weights: Float[Array, "1 slots"]) -> Stacked:
        tilted = weights[0]
        variance = None
        if belief.variance is not None:
            tilted = tilted * belief.variance.nu / belief.variance.gamma
            matched = unrolled.match(unrolled.Gaussian((), (), belief.variance, None), weights, ())
            variance = Variance.of(matched.nu, matched.gamma)
        mean, cov = beliefs.match(belief, weights[0], tilted)
        kept = self.carried()[:NO_CHANGE].T
        kept = kept[:, :1] if (kept == kept[:, :1]).all() else kept
        if not kept.all():
            mean = jnp.where(kept, mean, self.fresh_mean()[:, None])
            cov = jnp.where(kept[:, None] & kept[None], cov, 0)
        return Stacked(mean, cov, self.steps()[:NO_CHANGE].T ** 2, variance)

    # The smoother

    def log_carried(self, belief: Stacked, kind: Index, following: Coefficients) -> Lanes:
        steps = in_lanes(self.steps()[kind] ** 2, belief.pending)
        return self.log_collapsed(belief._replace(pending=belief.pending + steps), kind, following)

    def log_collapsed(self, newborn: Stacked, kind: Index, value: Coefficients) -> Scalar:
        seen = jnp.asarray(self.carried())[kind]
        log_determinant, squares, count = beliefs.distance(
            newborn.mean, newborn.settled().cov, jnp.stack(value.z), seen
        )
        scale = count * jnp.log(2 * math.pi * value.variance)
        normal = -0.5 * (log_determinant + squares / value.variance + scale)
        return normal if newborn.variance is None else normal + newborn.variance.log_density(value.variance)

    def draw(
        self, key: Key, belief: Stacked, kind: Index | int, following: Coefficients, span: Scalar
    ) -> Coefficients:
        noise_key, state_key = jax.random.split(key)
        variance = following.variance
        if belief.variance is not None and isinstance(kind, int):
            variance = belief.variance.draw(noise_key)
        change = jnp.stack(following.z), self.steps()[kind] ** 2, jnp.asarray(self.carried())[kind]
        level, *rest = beliefs.sample(state_key, belief.settled(), jnp.sqrt(variance), *change)
        return Coefficients((level - span * rest[0] if self.terms > 1 else level, *rest), variance)

    def blank(self) -> Coefficients:
        return Coefficients(tuple(self.fresh_mean()), jnp.ones_like(self.level))

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        states = jnp.stack(segments.values.z, axis=-1)
        sds = jnp.sqrt(segments.values.variance)
        outliers = self._outliers(segments, states, sds[:, 0], points)
        return Curves(states[..., : self.terms], sds, outliers=outliers, effects=states[..., self.terms :])

    def _outliers(
        self,
        segments: Segments,
        states: Float[Array, "draws max_segments state"],
        sds: Float[Array, "draws"],
        points: Point,
    ) -> Float[Array, "n"]:
        rows = jax.vmap(self._row)(points)
        prior = jnp.log(self.outliers) - jnp.log1p(-self.outliers)
        wanted = jnp.maximum((segments.count > 0).sum(), 1)

        def add(turn: Index, total: Float[Array, "n"]) -> Float[Array, "n"]:
            draw = turn % wanted
            starts = segments.starts[draw]
            segment = jnp.cumsum(jnp.zeros(points.x.shape, jnp.int32).at[starts].add(1, mode="drop")) - 1
            state = states[draw][segment]
            predictor = (state * rows).sum(axis=1)
            if self.terms > 1:
                predictor = predictor + state[:, 1] * (points.x - points.x[starts[segment]])
            return total + jax.nn.sigmoid(prior + self.outlier_log_odds(predictor, sds[draw], points))

        total = lax.fori_loop(0, _OUTLIER_DRAWS, add, jnp.zeros_like(points.y))
        return jnp.where(points.observed, total / _OUTLIER_DRAWS, 0)

    # Learning

    def starts(self, summary: Summary) -> list[Self]:
        counts = (jnp.minimum(count, jnp.maximum(summary.n / 8, 1)) for count in _SEGMENTS)
        return [replace(self, lengths=self.lengths.typical(summary, count)) for count in counts]

    def log_walls(self, summary: Summary) -> Scalar:
        """A flat log prior with a steep wall, below which a preset's steps and slopes would only be drift."""
        sizes = []
        for kind in self.kinds:
            if kind.moves_effects:
                moved = self.moved(kind)
                # A wave's mean square is a half.
                entries = moved[: self.columns].sum() + moved[self.columns :].sum() / 2
                sizes.append(
                    float(entries) ** 0.5
                    * (kind.season_step if kind.effect_step is None else kind.effect_step)
                )
            elif kind.step is not None:
                sizes.append(kind.step)
        if self.terms > 1:
            rise = self.scales[1] * summary.span / _SEGMENTS[0]
            sizes.append(jnp.where(rise > 0, rise, self.least_step(summary)))
        margins = jnp.log(jnp.stack(sizes) / self.least_step(summary))
        return -jnp.sum((jnp.minimum(margins, 0) / WALL) ** 2)

    # Simulation and streams

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Scalar | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n"], ...]:
        dtype = points.x.dtype
        self.regression(points.x, points.extras)
        sd_key, point_key = jax.random.split(key)
        sd = jnp.ones((), dtype)
        if (prior := self.noise_prior()) is not None:
            sd = jnp.sqrt(prior.draw(sd_key)) if noise_sd is None else jnp.asarray(noise_sd, dtype)
        centre = self.fresh_mean()
        carried = jnp.asarray(self.carried())
        steps = sd * self.steps()

        def step(z: Float[Array, "state"], inputs: tuple[Point, Index, Index]) -> tuple[Array, list[Scalar]]:
            point, kind, index = inputs
            step_key, outlier_key, value_key = jax.random.split(jax.random.fold_in(point_key, index), 3)
            z = z.at[0].add(point.gap * z[1]) if self.terms > 1 else z
            z = jnp.where(carried[kind], z, centre) + steps[kind] * jax.random.normal(
                step_key, z.shape, dtype
            )
            predictor = (z * self._row(point)).sum()
            outlier = jax.random.bernoulli(outlier_key, self.outliers)
            curve = self.curve(predictor)
            noise = sd if prior is not None else self.scatter(curve, point.extras)
            return z, [self.observe(value_key, predictor, sd, outlier, point), curve, noise]

        # A start that holds only a level stands for the whole predictor.
        first = centre if start is None else jnp.pad(start, (0, self.size - len(start)))
        return tuple(lax.scan(step, first, (points, kinds, jnp.arange(kinds.size)))[1])

    def snapshot(self, value: Coefficients) -> tuple[Float[Array, "state"], Scalar]:
        return jnp.stack(value.z), jnp.sqrt(value.variance)

    # Description

    def model_traits(self) -> Traits:
        return Traits(
            terms=self.terms,
            hidden=self.size - self.terms,
            hidden_in_curve=True,
            periodic=bool(self.seasons),
        )

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        names = ", ".join(dict.fromkeys(kind.name for kind in self.kinds if kind.probability > 0))
        shape = "trending" if self.scales[1:].any() else "constant"
        phrases = [f"a {self.quantity} that is {shape} in each segment ({names})"]
        phrases += [phrase for season in self.seasons for phrase in season.in_words(x_unit)]
        return phrases + [f"outliers ({outliers:,} found)"] * bool(outliers)
