"""What the filter, the smoother and the learner ask of a model."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp.models.kinds import Kind

#: A pytree of arrays that describes a distribution over one segment's parameters. In the filter
#: each leaf has one entry for each particle.
Belief = Any

#: A pytree of scalars: one draw of a segment's parameters.
Value = Any

#: In an array with a kind for each point, the mark of a point at which no segment starts.
NO_CHANGE = -2


class Point(NamedTuple):
    """One observation, or a series of them along the first axis.

    Attributes:
        x: Its position.
        gap: The distance from the point before; 0 at the first point, at ties and in padding.
        y: Its value; 0 where it is missing.
        observed: False where the value is missing, and in padding.
        live: False in padding.
        extras: Further values for each point, such as `"yerr"`, `"exposure"` or `"covariates"`.
    """

    x: Array
    gap: Array
    y: Array
    observed: Array
    live: Array
    extras: dict[str, Array]


class Segments(NamedTuple):
    """Draws of a segmentation, as tables of shape (draws, max_segments).

    Attributes:
        starts: The first point of each segment; the number of points in unused places.
        kinds: An index into `model.kinds`; -1 for the first segment and in unused places.
        count: The number of segments in each draw, shape (draws,); 0 in a draw that was not wanted.
        values: Each segment's parameters at its first point.
    """

    starts: Array
    kinds: Array
    count: Array  # type: ignore[assignment]
    values: Value


class Curves(NamedTuple):
    """The curve of each draw.

    Attributes:
        coefficients: Taylor coefficients at each segment's first point, (draws, segments, terms).
        noise_sd: The noise of each segment, (draws, segments).
        paths: For a curve that wanders inside a segment, its coefficients at every point,
            then any other state: (draws, n, at least terms).
        outliers: Each point's probability of being an outlier, (n,).
    """

    coefficients: Array
    noise_sd: Array
    paths: Array | None = None
    outliers: Array | None = None


class Summary(NamedTuple):
    """Rough sizes of a series, from which a model picks typical hyperparameters.

    Attributes:
        n: The number of points.
        span: The range of x.
        centre: The mean of y.
        spread: The standard deviation of y.
        noise: A robust estimate of the noise's standard deviation.
        exposure: The mean exposure; 1 if none is given.
    """

    n: Array
    span: Array
    centre: Array
    spread: Array
    noise: Array
    exposure: Array


class Units(NamedTuple):
    """A change of units: x becomes `x_origin + x_scale * x`, and likewise y."""

    x_origin: float = 0.0
    x_scale: float = 1.0
    y_origin: float = 0.0
    y_scale: float = 1.0

    def inverse(self) -> "Units":
        x_scale, y_scale = 1 / self.x_scale, 1 / self.y_scale
        return Units(-self.x_origin * x_scale, x_scale, -self.y_origin * y_scale, y_scale)


class LengthLaw(Protocol):
    """The prior on where segments end. Subclass it to inherit the optional methods."""

    def hazard(self, age: Array, point: Point) -> Array:
        """The probability that a segment which holds `age` points ends just before `point`."""

    def typical(self, summary: Summary, segments: float) -> Self:
        """Optional: a law of this form that expects about so many segments."""
        return self

    def in_units(self, units: Units) -> Self:
        """Optional: the same law after a change of units. Needed only if it reads x."""
        return self


class Family(Protocol):
    """A changepoint model. Subclass it to inherit the optional methods.

    In the methods that take a `kind`, it is a traced index into `kinds`: that of the segment
    which follows the change.
    """

    lengths: LengthLaw
    kinds: tuple[Kind, ...]

    #: Optional: the names in `Point.extras` that the family reads.
    reads: ClassVar[tuple[str, ...]] = ()

    def prior(self) -> Belief:
        """The belief about the first segment, with scalar leaves."""

    def update(self, belief: Belief, point: Point) -> tuple[Belief, Array]:
        """The belief after seeing `point.y`, and the log predictive density of that value."""

    def collapse(self, belief: Belief, weights: Array) -> Belief:
        """Match the mixture of ending segments with one prior for each kind of new segment.

        Args:
            belief: Leaves of shape (particles,).
            weights: Shape (kinds, particles), or (1, particles) when all kinds share them. Each
                row sums to 1.

        Returns:
            A belief whose leaves broadcast to (kinds,).
        """

    def log_carried(self, belief: Belief, kind: Array, following: Value) -> Array:
        """The log density, under an ending segment's belief, of what the next one carries."""

    def draw(self, key: Array, belief: Belief, kind: Any, following: Value, span: Array) -> Value:
        """Draw an ending segment's parameters, given what the next one carries.

        For the last segment `kind` is the plain integer -1 and `following` is a placeholder. The
        belief stands `span` further along x than the segment's first point, and the result stands
        at that point.
        """

    def blank(self) -> Value:
        """A valid value of the right structure, for use as a placeholder."""

    def curves(self, key: Array, segments: Segments, points: Point) -> Curves:
        """Turn backward draws into curves, redrawing the parameters if that can be done exactly."""

    def advance(self, belief: Belief, gap: Array) -> Belief:
        """Optional: move the belief along x. A gap of 0 must change nothing."""
        return belief

    def log_collapsed(self, newborn: Belief, kind: Array, value: Value) -> Array:
        """Optional: the density that the collapse put in place of `log_carried`'s mixture."""
        return self.log_carried(newborn, kind, value)

    def hazard(self, age: Array, kind: Array, point: Point) -> Array:
        """Optional: the length law's hazard, at the pace of the kind that started the segment."""
        hazard = self.lengths.hazard(age, point)
        paces = {number: each.pace for number, each in enumerate(self.kinds) if each.pace is not None}
        if paces:
            pace = jnp.ones(kind.shape, point.x.dtype)
            for number, value in paces.items():
                pace = jnp.where(kind == number, value, pace)
            hazard = hazard * pace / (1 - hazard + hazard * pace)
        return jnp.where(point.gap > 0, hazard, 0)

    def kind_probabilities(self, previous: Array) -> Array:
        """Optional: P(next kind | previous kind), shape (kinds, particles) or (kinds, 1)."""
        weights = jnp.stack([kind.probability for kind in self.kinds])
        return (weights / weights.sum())[:, None]

    def is_proper(self, belief: Belief) -> Array | bool:
        """Optional: False while the belief is improper. The evidence conditions on such points."""
        return True

    def for_smoothing(self) -> Self:
        """Optional: a variant whose beliefs keep what only `draw` needs."""
        return self

    def simulate(
        self, key: Array, kinds: Array, points: Point, noise_sd: Any, start: Any = None
    ) -> tuple[Array, ...]:
        """Optional: draw (y, curve, noise sd), each of shape (n,).

        `kinds` holds the kind of change at each point: -1 for a first segment, and `NO_CHANGE`
        where there is none. A forecast passes the curve's coefficients so far as `start`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define `simulate`")

    def check(self, y: Any) -> None:
        """Optional: raise `InputError` for a NumPy array of values that the family cannot give."""
        return

    def snapshot(self, value: Value) -> tuple[Array, Array]:
        """Optional, for streams: a value as the `start` and the `noise_sd` of `simulate`."""
        raise NotImplementedError(f"{type(self).__name__} does not define `snapshot`")

    def moments(self, belief: Belief) -> list[tuple[Array, Array]]:
        """Optional, for streams: the mean and variance of the level, and of the slope if any."""
        return []

    def regression(self, x: Any, extras: dict[str, Any]) -> Any:
        """Optional: what is added to the segments' curve at x, a NumPy or JAX array."""
        return 0.0

    def aligned(self, points: Point) -> Self:
        """Optional: the model with a first estimate of the coefficients in `regression`."""
        return self

    def typical(self, summary: Summary) -> Self:
        """Optional: hyperparameters that suit the series. They centre the default hyperprior."""
        return jax.lax.stop_gradient(self)

    def starts(self, summary: Summary) -> list[Self]:
        """Optional: hyperparameters from which `learn` may start, besides the model's own."""
        return []

    def in_units(self, units: Units) -> Self | None:
        """Optional: the same model after a change of units, or None if it cannot follow one."""
        return None
