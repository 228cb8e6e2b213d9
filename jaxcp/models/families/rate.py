"""Counts whose rate is constant within a segment and may depend on the rate before."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, xlogy
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import Field, Flag, Index, Key, Lanes, PerPoint, Scalar
from jaxcp.core.checks import POSITIVE, check_field, set_field
from jaxcp.core.numerics import sums
from jaxcp.core.pytree import hyperparameter, pytree, replace
from jaxcp.errors import InputError
from jaxcp.models.kinds import as_kinds
from jaxcp.models.laws.discrete import check_counts
from jaxcp.models.protocols import Family, LengthLaw
from jaxcp.models.records import FIRST, NO_CHANGE, Curves, Point, Segments, Summary

#: The grid over the rate before a shift spans this many of its posterior standard deviations.
_GRID_WIDTH = 14

#: Its nodes: few to weigh every particle, and many to draw from the one that was chosen.
_NODES_TO_WEIGH = 21
_NODES_TO_DRAW = 129


class Gamma(NamedTuple):
    """A belief about the rate: as if so many `events` had been seen in this much `exposure`."""

    events: Lanes
    exposure: Lanes

    def log_density(self, rate: Lanes) -> Lanes:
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

    Examples:
        >>> import jaxcp
        >>> model = jaxcp.PiecewiseRate(5.0, jaxcp.Geometric(0.01), kinds={"jump": 1, "shift": 3})
        >>> [(kind.name, kind.probability) for kind in model.kinds]
        [('jump', 0.25), ('shift', 0.75)]
    """

    reads: ClassVar = ("exposure",)

    rate: Float[Field, ""] = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Field = None
    shape: Float[Field, ""] = hyperparameter("positive", width=0.7, default=1.0)
    stiffness: Float[Field, ""] = hyperparameter("positive", width=1.0, default=8.0)

    def __post_init__(self) -> None:
        for name in ("rate", "shape", "stiffness"):
            check_field(self, name, POSITIVE)
        set_field(self, "kinds", as_kinds({"jump": 1.0, "shift": 1.0} if self.kinds is None else self.kinds))
        if unknown := [kind.name for kind in self.kinds if kind.name not in ("jump", "shift")]:
            raise InputError(f"PiecewiseRate has no kind {unknown[0]!r}: use jump or shift")

    def _shifts(self) -> Bool[np.ndarray, "kinds+1"]:
        """Which kinds are shifts. The last entry is for `FIRST`."""
        return np.array([*(kind.name == "shift" for kind in self.kinds), False])

    def _is_shift(self, kind: Int[Array, "*lanes"] | int) -> Bool[Array, "*lanes"]:
        return jnp.asarray(self._shifts())[kind]

    def check(self, y: PerPoint) -> None:
        check_counts(y)

    def prior(self) -> Gamma:
        return Gamma(self.shape, self.shape / self.rate)

    def update(self, belief: Gamma, point: Point) -> tuple[Gamma, Float[Array, "slots"]]:
        exposure = point.extras.get("exposure", 1.0)
        after = Gamma(belief.events + point.y, belief.exposure + exposure)
        # The predictive law is negative binomial.
        log_coefficient = -betaln(belief.events, point.y + 1) - jnp.log(after.events)
        log_no_event = -belief.events * jnp.log1p(exposure / belief.exposure)
        return after, log_coefficient + log_no_event + xlogy(point.y, exposure / after.exposure)

    def collapse(self, belief: Gamma, weights: Float[Array, "#kinds slots"]) -> Gamma:
        rates = belief.events / belief.exposure
        (mean,) = sums([weights * rates[None]])
        relative = rates[None] / mean[:, None]
        (dispersion,) = sums([weights * (relative**2 / belief.events[None] + (relative - 1) ** 2)])
        events = 1 / (dispersion + (1 + dispersion) / self.stiffness)
        shifts = self._shifts()[:-1]
        fresh = self.prior()
        return Gamma(
            events=jnp.where(shifts, events, fresh.events),
            exposure=jnp.where(shifts, events / mean, fresh.exposure),
        )

    def _rates_before_shift(
        self, belief: Gamma, following: Scalar, nodes: int
    ) -> tuple[Float[Array, "*lanes nodes"], Float[Array, "*lanes nodes"]]:
        """A grid of log rates before a shift to `following`, and the log joint mass at each.

        The joint density is log-concave in the log rate, and its mode solves a quadratic.
        """
        before = Gamma(belief.events[..., None], belief.exposure[..., None])
        order = before.events - self.stiffness
        pull = self.stiffness * following
        root = jnp.sqrt(order**2 + 4 * before.exposure * pull)
        mode = jnp.where(order > 0, (order + root) / (2 * before.exposure), 2 * pull / (root - order))
        spacing = _GRID_WIDTH / (nodes - 1) / jnp.sqrt(jnp.maximum(root, 0.2))
        steps = jnp.arange(nodes, dtype=mode.dtype) - (nodes - 1) / 2
        log_rates = jnp.log(mode) + spacing * jnp.expand_dims(steps, range(belief.events.ndim))
        rates = jnp.exp(log_rates)
        shifted = Gamma(self.stiffness, self.stiffness / rates)
        log_joint = before.log_density(rates) + shifted.log_density(following)
        return log_rates, log_joint + log_rates + jnp.log(spacing)

    def log_carried(self, belief: Gamma, kind: Index, following: Scalar) -> Lanes:
        _, log_masses = self._rates_before_shift(belief, following, _NODES_TO_WEIGH)
        return jnp.where(self._is_shift(kind), jax.nn.logsumexp(log_masses, axis=-1), 0)

    def log_collapsed(self, newborn: Gamma, kind: Index, value: Scalar) -> Scalar:
        return jnp.where(self._is_shift(kind), newborn.log_density(value), 0)

    def draw(self, key: Key, belief: Gamma, kind: Index | int, following: Scalar, span: Scalar) -> Scalar:
        free_key, node_key, jitter_key = jax.random.split(key, 3)
        dtype = following.dtype
        free = jax.random.gamma(free_key, belief.events, dtype=dtype) / belief.exposure
        log_rates, log_masses = self._rates_before_shift(belief, following, _NODES_TO_DRAW)
        jitter = (jax.random.uniform(jitter_key, (), dtype) - 0.5) * (log_rates[1] - log_rates[0])
        tied = jnp.exp(log_rates[jax.random.categorical(node_key, log_masses)] + jitter)
        return jnp.maximum(jnp.where(self._is_shift(kind), tied, free), jnp.finfo(dtype).tiny ** 0.5)

    def blank(self) -> Scalar:
        return self.rate

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        return Curves(segments.values[..., None], jnp.sqrt(segments.values))

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Scalar | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n"], ...]:
        dtype = points.x.dtype
        factor_key, count_key = jax.random.split(key)
        shifts = self._is_shift(jnp.maximum(kinds, FIRST))
        shapes = jnp.where(shifts, self.stiffness, self.shape)
        factors = jax.random.gamma(factor_key, shapes, dtype=dtype) / shapes

        def step(rate: Scalar, inputs: tuple[Index, Flag, Scalar]) -> tuple[Scalar, Scalar]:
            kind, shift, factor = inputs
            rate = jnp.where(kind == NO_CHANGE, rate, factor * jnp.where(shift, rate, self.rate))
            return rate, rate

        _, rates = lax.scan(step, self.rate if start is None else start[0], (kinds, shifts, factors))
        y = jax.random.poisson(count_key, rates * points.extras.get("exposure", 1.0))
        return y.astype(dtype), rates, jnp.sqrt(rates)

    def snapshot(self, value: Scalar) -> tuple[Float[Array, "1"], Scalar]:
        return value[None], jnp.sqrt(value)

    def moments(self, belief: Gamma) -> list[tuple[Lanes, Lanes]]:
        return [(belief.events / belief.exposure, belief.events / belief.exposure**2)]

    def typical(self, summary: Summary) -> Self:
        rate = (summary.centre + 1 / summary.n) / summary.exposure
        return replace(self, rate=rate, shape=1.0, stiffness=8.0, lengths=self.lengths.typical(summary, 3.0))

    def starts(self, summary: Summary) -> list[Self]:
        return [self.typical(summary)]
