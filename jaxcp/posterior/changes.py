"""From draws, each with its own changes, to clusters that each stand for one change."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcp.core.tuned import CLEAR_MODE, FAINT
from jaxcp.data.axis import Label
from jaxcp.data.series import Series
from jaxcp.models.lengths import required_positions
from jaxcp.models.protocols import LengthLaw
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.events import Events

#: Indices into a list of the changes in all the draws, or a value for each of those.
PerChange = Int[np.ndarray, "changes"]

#: The probability of a change's interval.
_COVERAGE = 0.9


@dataclasses.dataclass(frozen=True)
class Changepoint:
    """One change.

    Attributes:
        index: The first point of the new segment, at its most probable place.
        x: That point's x.
        kind: Its most probable kind. Besides a model's own, that may be `"ramp"`: a move of the level
            that takes several points.
        probability: That there is a change within `interval`.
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
        channels: For each channel, in order, the probability that it took part, and moved by more than the
            standard error of such a move.
        channel_kinds: For each, the kind of change that it had if it did.
        channel_sizes: For each, the posterior mean size of that, in its own units. It is near 0 for a channel
            that probably took no part.
        channel_size_intervals: For each, a 90% interval for that size.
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


class Cluster(NamedTuple):
    """A change, and what decides whether it is listed.

    Attributes:
        visible: The share of the draws in which it stands out of the background.
        height: Its median height; see `Events`. With channels, that in each, and -inf in one that it spares.
        rows: The posterior's segments that start with it, in the draws that agree on its kind.
        required: Whether the model requires it.
    """

    change: Changepoint
    visible: float
    height: float | Float[np.ndarray, "channels"]
    rows: PerChange
    required: bool = False


def with_sizes(change: Changepoint, sizes: Float[np.ndarray, "changes"]) -> Changepoint:
    """The change, with the mean and the interval of some draws of its size."""
    lower, upper = np.quantile(sizes, [(1 - _COVERAGE) / 2, (1 + _COVERAGE) / 2])
    return dataclasses.replace(change, size=float(sizes.mean()), size_interval=(float(lower), float(upper)))


def known(posterior: Posterior, series: Series, index: int) -> Cluster:
    """The change that every draw has at a point, of the kind most often drawn. It has yet to be sized."""
    rows = np.flatnonzero(posterior.starts == index)
    labels = [*zip(posterior.names, posterior.orders, strict=True)]
    kinds = np.array([labels.index(label) for label in labels])[posterior.kinds[rows]]
    commonest = np.bincount(kinds).argmax()
    name, order = labels[commonest]
    x = series.axis.label(posterior.x[index])
    change = Changepoint(index, x, name, 1.0, (x, x), 0.0, (0.0, 0.0), order, prominence=0.0, end=index)
    return Cluster(change, 1.0, 0.0, rows[kinds == commonest], required=True)


def first_point_at(series: Series, x: float) -> int | None:
    """The point with which a segment would start at x, as `Constrained` has it; None if none could."""
    index = int(np.searchsorted(series.x + 1e-3 * np.diff(series.x, prepend=series.x[0]), x))
    return index if 0 < index < len(series.x) else None


def with_required(
    clusters: list[Cluster], posterior: Posterior, series: Series, lengths: LengthLaw
) -> list[Cluster]:
    """The clusters, and one for each change that a length law requires, in place of any found there."""
    indices = {first_point_at(series, x) for x in required_positions(lengths)}
    required = [known(posterior, series, index) for index in indices if index]
    others = [each for each in clusters if each.change.index not in indices]
    return sorted(others + required, key=lambda each: each.change.index)


def locate(posterior: Posterior, series: Series, events: Events, bends: bool = False) -> list[Cluster]:
    """Gather the draws' visible changes into clusters.

    Args:
        posterior: The draws.
        series: The data.
        events: Their visible changes.
        bends: Whether those are of the kinds that keep the slope, or else of all the others.

    Returns:
        Every cluster, in order. Prominence depends on which changes are kept, so it is left at 0.
    """
    rows = posterior.changes(None)
    rows = rows[(np.array(posterior.orders)[posterior.kinds[rows]] > 1) == bends]
    draws = posterior.draw_of[rows]
    all_between = _finder(posterior.starts[rows])
    visible_between = _finder(events.starts)

    def label(point: int) -> Label:
        return series.axis.label(posterior.x[point])

    found = []
    for low, high in sorted(_windows(events.draws, events.starts, posterior.draws, len(posterior.x))):
        # The strongest of each draw.
        members = visible_between(low, high)
        members = members[np.argsort(-events.scores[members], kind="stable")]
        members = members[np.unique(events.draws[members], return_index=True)[1]]
        if len(members) < FAINT * posterior.draws:
            continue
        # First whether the curve changes or only the noise, and then how.
        in_curve = events.orders[members] >= 0
        visible = len(members) / posterior.draws
        members = members[in_curve == (in_curve.mean() >= 0.5)]
        names, votes = np.unique(events.names[members], return_counts=True)
        kind = str(names[votes.argmax()])
        alike = members[events.names[members] == kind]
        order = int(np.bincount(events.orders[alike] + 1).argmax()) - 1
        alike = alike[events.orders[alike] == order]
        # Draws that disagree on which way it goes do not show the same change.
        rising = events.sizes[alike] > 0
        contrary = alike[rising != (rising.mean() >= 0.5)]
        alike, members = (np.setdiff1d(each, contrary) for each in (alike, members))
        visible -= len(contrary) / posterior.draws
        first, last = _shortest(events.starts[members], _COVERAGE)
        index = _mode(events.starts[members], first, last)
        # A change that was drawn in parts may start a point or two from any of them.
        within = np.union1d(draws[all_between(first, last)], events.draws[visible_between(first, last)])
        change = Changepoint(
            index=index,
            x=label(index),
            kind=kind,
            probability=len(within) / posterior.draws,
            interval=(label(first), label(last)),
            size=0.0,
            size_interval=(0.0, 0.0),
            order=order,
            prominence=0.0,
            end=max(int(np.median(events.ends[alike])), index)
            if (events.ends[alike] > events.starts[alike]).any()
            else index,
        )
        height = float(np.median(events.heights[members]))
        found.append(Cluster(with_sizes(change, events.sizes[alike]), visible, height, events.rows[alike]))
    return found


def _finder(starts: PerChange) -> Callable[[int, int], PerChange]:
    """What gives the changes from one point to another, both included."""
    by_start = np.argsort(starts, kind="stable")
    in_order = starts[by_start]
    return lambda low, high: by_start[np.searchsorted(in_order, low) : np.searchsorted(in_order, high + 1)]


def _windows(draws: PerChange, starts: PerChange, total: int, n: int) -> Iterator[tuple[int, int]]:
    """Disjoint ranges of points, each of which tends to hold exactly one change in a draw.

    A window grows from a peak to maximise P(exactly one change) less a penalty on its width. So it
    gathers one change whose place is uncertain, and stops short of a second change next to it.

    Args:
        draws: The draw of each change.
        starts: Its place.
        total: The number of draws.
        n: The number of points.

    Yields:
        The first and the last point of each window.
    """
    density = np.bincount(starts, minlength=n) / total
    mass = np.concatenate([[0], np.cumsum(density)])
    penalty = 0.5 * max(density.sum(), 1) / n
    # All the draws on one line, 2 n apart, so that one search finds the next change in each.
    origins = np.arange(total, dtype=np.int64) * 2 * n
    forwards = origins[draws] + starts
    backwards = np.sort(origins[draws] + n - 1 - starts)

    def far_edge(line: PerChange, near: int, least: int, most: int) -> tuple[int, float]:
        """The best other edge for a window, from `least` to `most`, and that window's score."""
        following = np.searchsorted(line, origins + near)[None] + np.array([[0], [1]])
        beyond_all = 2 * n * total * (following >= len(line))
        firsts, seconds = np.sort(line.take(following, mode="clip") - origins + beyond_all, axis=1)
        edges = np.append(least, firsts[(firsts > least) & (firsts <= most)])
        singles = np.searchsorted(firsts, edges, side="right") - np.searchsorted(seconds, edges, side="right")
        scores = singles / total - penalty * (edges - near)
        return int(edges[scores.argmax()]), scores.max()

    def grown(floor: int, peak: int, ceiling: int, later_first: bool) -> tuple[float, int, int]:
        """The score and the edges of a window, once each edge has been moved twice."""
        low = high = peak
        for later in (later_first, not later_first) * 2:
            if later:
                high, score = far_edge(forwards, low, peak, ceiling)
            else:
                mirrored, score = far_edge(backwards, n - 1 - high, n - 1 - peak, n - 1 - floor)
                low = n - 1 - mirrored
        return score, low, high

    height = np.convolve(density, [1, 2, 1])[1:-1] * (density > 0)
    open_ranges = [(0, n - 1)]
    while open_ranges:
        floor, ceiling = open_ranges.pop()
        if floor > ceiling or mass[ceiling + 1] - mass[floor] < FAINT:
            continue
        peak = floor + int(height[floor : ceiling + 1].argmax())
        # If it grows first on the side where little of its change lies, it takes in the next change instead.
        _, low, high = max(grown(floor, peak, ceiling, later) for later in (True, False))
        yield low, high
        open_ranges += [(floor, low - 1), (high + 1, ceiling)]


def _shortest(places: PerChange, share: float) -> tuple[int, int]:
    """The shortest range that holds this share of the places; of equals, the fullest."""
    places = np.sort(places)
    count = math.ceil(share * len(places))
    lows = places[: len(places) - count + 1]
    highs = places[count - 1 :]
    held = np.searchsorted(places, highs, side="right") - np.searchsorted(places, lows)
    best = np.lexsort((-held, highs - lows))[0]
    return int(lows[best]), int(highs[best])


def _mode(places: PerChange, first: int, last: int) -> int:
    """The most frequent place. Where none stands out, sampling noise is smoothed away first."""
    counts = np.bincount(places[(first <= places) & (places <= last)] - first)
    if counts.max() < CLEAR_MODE * len(places):
        half = min((last - first) // 8, 2000)
        smoothed = np.convolve(counts, np.bartlett(2 * half + 3))[half + 1 : half + 1 + len(counts)]
        counts = smoothed * (counts > 0)
    return first + int(counts.argmax())
