"""From draws, each with its own changes, to clusters that each stand for one change."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcp.data.axis import Label
from jaxcp.data.series import Series
from jaxcp.posterior.draws import Posterior

#: Indices into a list of the changes in all the draws, or a value for each of those.
PerChange = Int[np.ndarray, "changes"]

#: A change smaller than this many standard errors came from the prior, not from the data.
_VISIBLE = 2.0

#: The points on either side of a change in which others crowd it.
_NEIGHBOURHOOD = 15

#: Windows that hold a change in a smaller share of the draws are not looked into.
_FAINT = 0.02

#: The probability of a change's interval.
_COVERAGE = 0.9

#: A place stands out if it holds this share of a cluster's draws.
_CLEAR_MODE = 0.15


@dataclasses.dataclass(frozen=True)
class Changepoint:
    """One change.

    Attributes:
        index: The first point of the new segment, at its most probable place.
        x: That point's x.
        kind: Its most probable kind.
        probability: That there is a change within `interval`.
        interval: The shortest range of x that holds it with probability 0.9, if it happened.
        size: The posterior mean change in the lowest derivative that breaks: the level for a jump,
            the slope for a kink. For a change in the noise alone, the change in σ.
        size_interval: A 90% interval for the size.
        order: Which derivative that is; -1 for the noise.
        prominence: The share of the trend's departure from one straight line that it accounts for.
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


class Cluster(NamedTuple):
    """A change, with how many draws show it and how busy the curve is around it.

    Attributes:
        visible: The share of the draws in which it stands out of the noise.
        crowd: The expected number of other such changes within `_NEIGHBOURHOOD` points.
    """

    change: Changepoint
    visible: float
    crowd: float


def locate(posterior: Posterior, series: Series, bends: bool, correlation_time: float) -> list[Cluster]:
    """Gather the draws' changes into clusters.

    Args:
        posterior: The draws.
        series: The data.
        bends: Whether to look at the kinds that keep the slope, or else at all the others.
        correlation_time: How many points of the noise are worth one independent point.

    Returns:
        Every cluster, in order. Prominence depends on which changes are kept, so it is left at 0.
    """
    order_of_kind = np.array(posterior.orders)
    rows = posterior.changes(None)
    rows = rows[(order_of_kind[posterior.kinds[rows]] > 1) == bends]
    draws = posterior.draw_of[rows]
    starts = posterior.starts[rows]
    names = np.array(posterior.names)[posterior.kinds[rows]]
    orders = order_of_kind[posterior.kinds[rows]]
    sizes, scores = _measure(posterior, rows, series.error_bar, correlation_time)
    visible = scores > _VISIBLE
    by_start = np.argsort(starts, kind="stable")
    sorted_starts = starts[by_start]

    def between(low: int, high: int) -> PerChange:
        first = np.searchsorted(sorted_starts, low)
        return by_start[first : np.searchsorted(sorted_starts, high, side="right")]

    def strongest_of_each_draw(changes: PerChange) -> PerChange:
        changes = changes[visible[changes]]
        changes = changes[np.argsort(-scores[changes], kind="stable")]
        return changes[np.unique(draws[changes], return_index=True)[1]]

    def label(point: int) -> Label:
        return series.axis.label(posterior.x[point])

    found = []
    for low, high in sorted(_windows(draws[visible], starts[visible], posterior.draws, len(posterior.x))):
        members = strongest_of_each_draw(between(low, high))
        if len(members) < _FAINT * posterior.draws:
            continue
        candidates, votes = np.unique(names[members], return_counts=True)
        kind = str(candidates[votes.argmax()])
        alike = members[names[members] == kind]
        order = int(np.bincount(orders[alike] + 1).argmax()) - 1
        alike = alike[orders[alike] == order]
        first, last = _shortest(starts[members], _COVERAGE)
        index = _mode(starts[members], first, last)
        lower, upper = np.quantile(sizes[alike], [0.05, 0.95])
        change = Changepoint(
            index=index,
            x=label(index),
            kind=kind,
            probability=len(np.unique(draws[between(first, last)])) / posterior.draws,
            interval=(label(first), label(last)),
            size=float(sizes[alike].mean()),
            size_interval=(float(lower), float(upper)),
            order=order,
            prominence=0.0,
        )
        nearby = np.count_nonzero(visible[between(index - _NEIGHBOURHOOD, index + _NEIGHBOURHOOD)])
        crowd = (nearby - len(members)) / posterior.draws
        found.append(Cluster(change, len(members) / posterior.draws, crowd))
    return found


def _measure(
    posterior: Posterior, rows: PerChange, error_bar: float, correlation_time: float
) -> tuple[Float[np.ndarray, "changes"], Float[np.ndarray, "changes"]]:
    """For each change in each draw: its size, and its effect on the curve in standard errors."""
    x = posterior.x
    breaks = posterior.breaks()[rows]
    first = posterior.starts[rows - 1]
    start = posterior.starts[rows]
    following = np.append(posterior.starts[1:], 0)[rows]
    end = np.where(following > 0, following, len(x))

    # A kink lies this far times its change of slope from the chord across its two segments.
    before = x[start] - x[first]
    after = x[np.minimum(end, len(x) - 1)] - x[start]
    reach = before * after / (before + after)
    effects = np.abs(breaks * reach[:, None] ** np.arange(posterior.terms)).max(axis=1, initial=0)

    old_sd = posterior.noise_sd[rows - 1]
    new_sd = posterior.noise_sd[rows]
    in_curve = effects / (error_bar * np.maximum(old_sd, new_sd))
    in_noise = np.sqrt(2) * np.abs(np.log(new_sd / old_sd))
    variance = sum(np.minimum(correlation_time / count, 1) for count in (start - first, end - start))
    scores = variance**-0.5 * np.maximum(in_curve, in_noise)

    orders = np.array(posterior.orders, int)[posterior.kinds[rows]]
    factorials = np.array([math.factorial(order) for order in range(posterior.terms)])
    sizes = np.where(orders < 0, new_sd - old_sd, (breaks * factorials)[np.arange(len(rows)), orders])
    return sizes, scores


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

    def far_edge(line: PerChange, near: int, least: int, most: int) -> int:
        following = np.searchsorted(line, origins + near)[None] + np.array([[0], [1]])
        beyond_all = 2 * n * total * (following >= len(line))
        firsts, seconds = np.sort(line.take(following, mode="clip") - origins + beyond_all, axis=1)
        edges = np.append(least, firsts[(firsts > least) & (firsts <= most)])
        singles = np.searchsorted(firsts, edges, side="right") - np.searchsorted(seconds, edges, side="right")
        return int(edges[np.argmax(singles / total - penalty * edges)])

    height = np.convolve(density, [1, 2, 1])[1:-1] * (density > 0)
    open_ranges = [(0, n - 1)]
    while open_ranges:
        floor, ceiling = open_ranges.pop()
        if floor > ceiling or mass[ceiling + 1] - mass[floor] < _FAINT:
            continue
        low = high = peak = floor + int(height[floor : ceiling + 1].argmax())
        for _ in range(2):
            high = far_edge(forwards, low, peak, ceiling)
            low = n - 1 - far_edge(backwards, n - 1 - high, n - 1 - peak, n - 1 - floor)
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
    if counts.max() < _CLEAR_MODE * len(places):
        half = min((last - first) // 8, 2000)
        smoothed = np.convolve(counts, np.bartlett(2 * half + 3))[half + 1 : half + 1 + len(counts)]
        counts = smoothed * (counts > 0)
    return first + int(counts.argmax())
