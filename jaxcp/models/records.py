"""What passes between a model and the engine."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcp.core.arrays import AnyArray, ArrayT, Scalar

Belief: TypeAlias = PyTree[Float[Array, "*#slots"]]
"""A pytree of arrays that describes a distribution over one segment's parameters.

In the filter the last axis of each leaf has one entry for each particle. Other axes may come before it,
as for a vector or a matrix.
"""

Value: TypeAlias = PyTree[Float[Array, "*#lanes"]]
"""A pytree of scalars: one draw of a segment's parameters."""

#: Further values for each point, by name: `"yerr"`, `"exposure"`, `"trials"` or `"covariates"`.
Extras: TypeAlias = Mapping[str, Float[AnyArray, "n ..."]]

#: An extra that the engine reads, with a column for each kind. Where a row holds any 1, a change is known to
#: fall at that point and to be of one of those kinds.
KNOWN_KINDS = "known kinds"

#: An extra that the engine makes for a y that has channels: 1 for each that is observed, and else 0.
SEEN = "seen"

#: The extras that, beside channels, may have a column for each. The others are the same for all.
BY_CHANNEL = ("exposure", "trials", "repeated")

NO_CHANGE = -2
"""In an array with a kind for each point, the mark of a point at which no segment starts."""

#: The kind of a first segment, and of the end of the data. Nothing is carried across either.
FIRST = -1


def in_channel(extras: Mapping[str, ArrayT], channel: int) -> dict[str, ArrayT]:
    """The extras of one channel."""
    return {
        name: values[:, channel] if name in BY_CHANNEL and values.ndim > 1 else values
        for name, values in extras.items()
    }


class Point(NamedTuple):
    """One observation, or a series of them along the first axis.

    Attributes:
        x: Its position.
        gap: The distance from the point before; 0 at the first point, at ties and in padding.
        y: Its value; 0 where it is missing. With channels, it has a last axis for them.
        observed: False where the value is missing, in every channel; and in padding.
        live: False in padding.
        extras: Further values for each point, such as `"yerr"`, `"exposure"` or `"covariates"`.
    """

    x: Float[Array, "*points"]
    gap: Float[Array, "*points"]
    y: Float[Array, "*points"]
    observed: Bool[Array, "*points"]
    live: Bool[Array, "*points"]
    extras: dict[str, Float[Array, "..."]]


class Segments(NamedTuple):
    """Draws of a segmentation, as tables with a row for each draw.

    Attributes:
        starts: The first point of each segment; the number of points in unused places.
        kinds: An index into `model.kinds`; -1 for the first segment and in unused places.
        count: The number of segments in each draw; 0 in a draw that was not wanted.
        values: Each segment's parameters at its first point.
    """

    starts: Int[Array, "draws max_segments"]
    kinds: Int[Array, "draws max_segments"]
    count: Int[Array, "draws"]  # type: ignore[assignment]
    values: Value


class Curves(NamedTuple):
    """The curve of each draw.

    Attributes:
        coefficients: Taylor coefficients at each segment's first point.
        noise_sd: The noise of each segment.
        paths: For a curve that wanders inside a segment, its coefficients at every point, and then
            any other state.
        outliers: Each point's probability of being an outlier.
        effects: Each segment's other coefficients, in a model whose effects or seasons are part of its state.
    """

    coefficients: Float[Array, "draws max_segments terms"]
    noise_sd: Float[Array, "draws max_segments"]
    paths: Float[Array, "draws n state"] | None = None
    outliers: Float[Array, "n"] | None = None
    effects: Float[Array, "draws max_segments columns"] | None = None


class Sweep(enum.IntEnum):
    """How far the redraw of a window goes. Each sweep makes those before it too."""

    FILTER = 0
    BACKWARD = 1
    DRAW = 2


class Window(NamedTuple):
    """Some draws' changes within a run of points, and what the points on either side contribute.

    Column 0 of each table is the segment that runs into the window, or else the first, and the others
    start in it.

    Attributes:
        starts: Counted from the window's first point; its length in column 0 and in unused places.
        kinds: An index into `model.kinds`; -1 for the first segment.
        noise_sd: σ in each segment.
        drawn_trend: If the model needs it, each Taylor coefficient that the smoother drew for each segment.
        effects: Each of the `Coefficients` that it drew for each segment.
        edges: For each `Sweep`, what it gave in the window that it comes from.
        sweep: The `Sweep` to stop at.
    """

    starts: Int[Array, "lanes columns"]
    kinds: Int[Array, "lanes columns"]
    noise_sd: Float[Array, "lanes columns"]
    drawn_trend: tuple[Float[Array, "lanes columns"], ...]
    effects: tuple[Float[Array, "lanes columns"], ...]
    edges: tuple[PyTree, PyTree, PyTree]
    sweep: Int[Array, ""]


class Summary(NamedTuple):
    """Rough sizes of a series, from which a model picks typical hyperparameters.

    Attributes:
        n: The number of points.
        span: The range of x.
        centre: The mean of y.
        spread: The standard deviation of y.
        noise: A robust estimate of the noise's standard deviation.
        exposure: The mean exposure, or number of trials; 1 if none is given.
        variogram: Half the variance of the differences at lags 1, 3 and 5, estimated robustly.
    """

    n: Scalar
    span: Scalar
    centre: Scalar
    spread: Scalar
    noise: Scalar
    exposure: Scalar
    variogram: tuple[Scalar, ...] = ()


class Units(NamedTuple):
    """A change of units: x becomes `x_origin + x_scale * x`, and likewise y.

    Attributes:
        x_origin: Where the old x = 0 lies in the new units.
        x_scale: The old unit of x, in the new.
        y_origin: Where the old y = 0 lies in the new units.
        y_scale: The old unit of y, in the new. It may be negative.
    """

    x_origin: float = 0.0
    x_scale: float = 1.0
    y_origin: float = 0.0
    y_scale: float = 1.0

    def inverse(self) -> "Units":
        """Undo the change.

        Returns:
            The change from the new units back to the old.
        """
        x_scale = 1 / self.x_scale
        y_scale = 1 / self.y_scale
        return Units(-self.x_origin * x_scale, x_scale, -self.y_origin * y_scale, y_scale)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What a model says of itself to the code that sizes, checks and reports a fit.

    The defaults assume nothing of the curve or the noise.

    Attributes:
        terms: The number of Taylor coefficients in the curve; None if it is not stated. A fit then
            takes as many as its draws hold, and a stream takes the curve to be level.
        hidden: The number of entries after those that a forecast starts from: the rest of `Curves.paths`, and
            then `Curves.effects`.
        centre: A typical y. A stream counts from it, so that float32 is not spent on an offset.
        keeps_paths: Whether each draw holds a state for every point; see `Curves.paths`.
        drifts: Whether the curve wanders between changes.
        periodic: Whether it has a season, whose phase depends on where x is counted from.
        has_noise_scale: Whether σ is a parameter of its own, and so worth reporting.
        normal_residuals: Whether residuals over σ should be standard normal throughout, outliers
            apart. If so, a fit tests them.
        noise_correlation: The noise's correlation at lag 1; None if it is assumed independent.
        correlation_time: How many points of the noise are worth one independent point.
        drift_rates: The standard deviation with which the level, the slope and so on wander, in units of σ
            for each root unit of x.
        noise_drift: That of log σ, for each root point.
        rounding_sd: The part of σ that is only the rounding of the values.
        reads_repeats: Whether it is to be told, as `extras["repeated"]`, which values equal the one before.
        swings: Whether the noise has a cycle, so that long runs one way are no sign of a change.
        hidden_in_curve: Whether some hidden paths are part of the curve, as a drifting season's are.
        coefficients: How many of the `hidden` entries are `Curves.effects`.
    """

    terms: int | None = None
    hidden: int = 0
    centre: float = 0.0
    keeps_paths: bool = False
    drifts: bool = False
    periodic: bool = False
    has_noise_scale: bool = False
    normal_residuals: bool = False
    noise_correlation: float | None = None
    correlation_time: float = 1.0
    drift_rates: tuple[float, ...] = ()
    noise_drift: float = 0.0
    rounding_sd: float = 0.0
    reads_repeats: bool = False
    swings: bool = False
    hidden_in_curve: bool = False
    coefficients: int = 0
