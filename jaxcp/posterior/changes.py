"""One change, as the user gets it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcp.data.axis import Label
from jaxcp.data.series import Series


class Move(NamedTuple):
    """How far one thing moved at a change.

    Attributes:
        size: The posterior mean, in the units that `Changepoint.size` has for that thing.
        interval: A 90% interval for it.
    """

    size: float
    interval: tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Changepoint:
    """One change.

    Attributes:
        index: The first point of the new segment, at its most probable place.
        x: That point's x.
        kind: Its most probable kind. Besides a model's own, that may be `"ramp"`: a move of the level
            that takes several points.
        probability: That there is a change here that goes this way, less that of one that goes the other.
        interval: The shortest range of x that holds it with probability 0.9, if it happened.
        size: The posterior mean change in the lowest derivative that breaks: the level for a jump,
            the slope for a kink. For a ramp, the whole move; for the noise alone, the change in σ.
            For counts and proportions it is in units of the rate or the proportion. For an `"effect"` it is
            the change in the coefficient of `covariate`, and for a `"season"` the amplitude of the pattern
            that is added.
        size_interval: A 90% interval for the size.
        order: Which derivative that is; -1 for the noise.
        prominence: The share of the trend's departure from one straight line that it accounts for.
            Where the noise changes, the departure of σ from one value counts too.
        end: The index at which a ramp is complete; for any other kind, `index`.
        covariate: For an `"effect"`, the covariate whose coefficient most plainly moved: its name if it has
            one, or else its number from 0.
        covariates: For an `"effect"`, the probability that each covariate's coefficient moved, in order.
        channel: With several channels, that which most plainly changed: its name if it has one, or else its
            number from 0. The `kind`, `size`, `size_interval` and `order` are this channel's.
        channels: For each channel, in order, the probability that it took part, counted as `probability` is.
        channel_kinds: For each, the kind of change that it had if it did.
        channel_sizes: For each, the posterior mean size of that, in its own units. It is near 0 for a channel
            that probably took no part.
        channel_size_intervals: For each, a 90% interval for that size.
        moves: For each thing that plainly moved, its `size` and its `interval`. The keys are `"level"`,
            `"slope"`, `"noise"`, `"season"` and the covariates' names. The first is that of
            `size`. With channels they are `channel`'s.
    """

    index: int
    x: Label
    kind: str
    probability: float
    interval: tuple[Label, Label]
    size: float
    size_interval: tuple[float, float]
    order: int
    prominence: float
    end: int = -1
    covariate: str | int | None = None
    covariates: tuple[float, ...] = ()
    channel: str | int | None = None
    channels: tuple[float, ...] = ()
    channel_kinds: tuple[str, ...] = ()
    channel_sizes: tuple[float, ...] = ()
    channel_size_intervals: tuple[tuple[float, float], ...] = ()
    moves: dict[str | int, Move] = dataclasses.field(default_factory=dict, hash=False)


def first_point_at(series: Series, x: float) -> int | None:
    """The point with which a segment would start at x, as `Constrained` has it; None if none could."""
    index = int(np.searchsorted(series.x + 1e-3 * np.diff(series.x, prepend=series.x[0]), x))
    return index if 0 < index < len(series.x) else None
