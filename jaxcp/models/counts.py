"""Counts whose rate is constant within a segment and may depend on the rate before."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from jaxcp.core.numerics import sums
from jaxcp.core.pytree import POSITIVE, Floats, hyperparameter, pytree, replace, settle
from jaxcp.errors import InputError
from jaxcp.models.kinds import as_kinds
from jaxcp.models.protocols import NO_CHANGE, Curves, Family, LengthLaw, Point, Segments, Summary


class Gamma(NamedTuple):
    """A belief about the rate: as if so many `events` had been seen in this much `exposure`."""

    events: Array
    exposure: Array

    def log_density(self, rate: Array) -> Array:
        scaled = self.exposure * rate
        return self.events * jnp.log(scaled) - scaled - gammaln(self.events) - jnp.log(rate)


@pytree
class PiecewiseRate(Family):
    """y ~ Poisson(rate × exposure). Give the exposure with the data; by default it is 1.

    At a `"jump"` the rate is drawn afresh from a gamma distribution. At a `"shift"` it is
    multiplied by a gamma variable with mean 1.

    Attributes:
        rate: The mean of a fresh rate.
        lengths: The law of the number of points in a segment.
        kinds: The probabilities of `"jump"` and `"shift"`; by default equal.
        shape: The gamma shape of a fresh rate: 1 / its squared coefficient of variation.
        stiffness: The same for a shift's factor.
    """

    reads: ClassVar = ("exposure",)

    rate: Floats = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Any = None
    shape: Floats = hyperparameter("positive", width=0.7, default=1.0)
    stiffness: Floats = hyperparameter("positive", width=1.0, default=8.0)

    def __post_init__(self) -> None:
        for name in ("rate", "shape", "stiffness"):
            settle(self, name, POSITIVE)
        self.__dict__["kinds"] = as_kinds({"jump": 1.0, "shift": 1.0} if self.kinds is None else self.kinds)
        if unknown := [kind.name for kind in self.kinds if kind.name not in ("jump", "shift")]:
            raise InputError(f"PiecewiseRate has no kind {unknown[0]!r}: use jump or shift")

    def _shifts(self) -> np.ndarray:
        return np.array([*(kind.name == "shift" for kind in self.kinds), False])

    def check(self, y: np.ndarray) -> None:
        wrong = np.flatnonzero((y < 0) | (y % 1 > 0))
        if len(wrong):
            raise InputError(f"counts must be whole numbers, 0 or more, but y[{wrong[0]}] is {y[wrong[0]]}")

    def prior(self) -> Gamma:
        return Gamma(self.shape, self.shape / self.rate)

    def update(self, belief: Gamma, point: Point) -> tuple[Gamma, Array]:
        exposure = point.extras.get("exposure", 1.0)
        after = Gamma(belief.events + point.y, belief.exposure + exposure)
        ways = -jax.scipy.special.betaln(belief.events, point.y + 1) - jnp.log(after.events)
        return after, ways - belief.events * jnp.log1p(exposure / belief.exposure) + xlogy(
            point.y, exposure / after.exposure
        )

    def collapse(self, belief: Gamma, weights: Array) -> Gamma:
        rates = belief.events / belief.exposure
        (mean,) = sums([weights * rates[None]])
        relative = rates[None] / mean[:, None]
        (dispersion,) = sums([weights * (relative**2 / belief.events[None] + (relative - 1) ** 2)])
        count = 1 / (dispersion + (1 + dispersion) / self.stiffness)
        shifts, fresh = self._shifts()[:-1], self.prior()
        return Gamma(jnp.where(shifts, count, fresh.events), jnp.where(shifts, count / mean, fresh.exposure))

    def _earlier(self, belief: Gamma, following: Array, nodes: int) -> tuple[Array, Array]:
        """A grid of log rates before a shift to `following`, and the log joint mass at each.

        The joint density is log-concave in the log rate, and its mode solves a quadratic.
        """
        count, exposure = belief.events[..., None], belief.exposure[..., None]
        order, pull = count - self.stiffness, self.stiffness * following
        root = jnp.sqrt(order**2 + 4 * exposure * pull)
        mode = jnp.where(order > 0, (order + root) / (2 * exposure), 2 * pull / (root - order))
        spacing = 14 / (nodes - 1) / jnp.sqrt(jnp.maximum(root, 0.2))
        steps = (
            jnp.arange(nodes, dtype=mode.dtype).reshape((1,) * belief.events.ndim + (-1,)) - (nodes - 1) / 2
        )
        logs = jnp.log(mode) + spacing * steps
        rates = jnp.exp(logs)
        joint = Gamma(count, exposure).log_density(rates) + Gamma(
            self.stiffness, self.stiffness / rates
        ).log_density(following)
        return logs, joint + logs + jnp.log(spacing)

    def log_carried(self, belief: Gamma, kind: Array, following: Array) -> Array:
        carried = jax.nn.logsumexp(self._earlier(belief, following, 21)[1], axis=-1)
        return jnp.where(jnp.asarray(self._shifts())[kind], carried, 0)

    def log_collapsed(self, newborn: Gamma, kind: Array, value: Array) -> Array:
        return jnp.where(jnp.asarray(self._shifts())[kind], newborn.log_density(value), 0)

    def draw(self, key: Array, belief: Gamma, kind: Array, following: Array, span: Array) -> Array:
        free_key, node_key, jitter_key = jax.random.split(key, 3)
        dtype = following.dtype
        free = jax.random.gamma(free_key, belief.events, dtype=dtype) / belief.exposure
        logs, masses = self._earlier(belief, following, 129)
        jitter = (jax.random.uniform(jitter_key, (), dtype) - 0.5) * (logs[1] - logs[0])
        tied = jnp.exp(logs[jax.random.categorical(node_key, masses)] + jitter)
        return jnp.maximum(
            jnp.where(jnp.asarray(self._shifts())[kind], tied, free), jnp.finfo(dtype).tiny ** 0.5
        )

    def blank(self) -> Array:
        return self.rate

    def curves(self, key: Array, segments: Segments, points: Point) -> Curves:
        return Curves(segments.values[..., None], jnp.sqrt(segments.values))

    def simulate(
        self, key: Array, kinds: Array, points: Point, noise_sd: Any, start: Any = None
    ) -> tuple[Array, ...]:
        dtype, (factor_key, count_key) = points.x.dtype, jax.random.split(key)
        shifts = jnp.asarray(self._shifts())[jnp.maximum(kinds, -1)]
        shapes = jnp.where(shifts, self.stiffness, self.shape)
        factors = jax.random.gamma(factor_key, shapes, dtype=dtype) / shapes

        def step(rate: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            kind, shift, factor = inputs
            rate = jnp.where(kind == NO_CHANGE, rate, factor * jnp.where(shift, rate, self.rate))
            return rate, rate

        rates = lax.scan(step, self.rate if start is None else start[0], (kinds, shifts, factors))[1]
        y = jax.random.poisson(count_key, rates * points.extras.get("exposure", 1.0))
        return y.astype(dtype), rates, jnp.sqrt(rates)

    def snapshot(self, value: Array) -> tuple[Array, Array]:
        return value[None], jnp.sqrt(value)

    def moments(self, belief: Gamma) -> list[tuple[Array, Array]]:
        return [(belief.events / belief.exposure, belief.events / belief.exposure**2)]

    def typical(self, summary: Summary) -> Self:
        rate = (summary.centre + 1 / summary.n) / summary.exposure
        return replace(self, rate=rate, shape=1.0, stiffness=8.0, lengths=self.lengths.typical(summary, 3.0))

    def starts(self, summary: Summary) -> list[Self]:
        return [self.typical(summary)]
