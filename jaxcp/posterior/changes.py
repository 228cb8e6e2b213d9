"""From draws, each with its own changes, to one list of the changes worth reporting."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.series import Series
from jaxcp.posterior.draws import Posterior

#: A change smaller than this many standard errors came from the prior, not from the data.
_VISIBLE = 2.0

#: The points on either side of a change in which others crowd it.
NEIGHBOURHOOD = 15

#: Windows that hold a change in a smaller share of the draws are not looked into.
_FAINT = 0.02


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
    x: Any
    kind: str
    probability: float
    interval: tuple[Any, Any]
    size: float
    size_interval: tuple[float, float]
    order: int
    prominence: float


class Cluster(NamedTuple):
    """A change, with how many draws show it and how busy the curve is around it.

    Attributes:
        visible: The share of the draws in which it stands out of the noise.
        crowd: The expected number of other such changes within `NEIGHBOURHOOD` points.
    """

    change: Changepoint
    visible: float
    crowd: float


def locate(posterior: Posterior, series: Series, smooth: bool, memory: float) -> list[Cluster]:
    """Every cluster of changes.

    Prominence depends on which changes are kept, so it is left at 0.

    Args:
        posterior: The draws.
        series: The data.
        smooth: Whether to look at the kinds that keep the slope, or else at all the others.
        memory: How many points of the noise are worth one independent point.
    """
    orders, rows = np.array(posterior.orders), posterior.changes(None)
    rows = rows[(orders[posterior.kinds[rows]] > 1) == smooth]
    axis, (sizes, scores) = series.axis, _measure(posterior, rows, series.bar, memory)
    draws, starts, kinds = posterior.draw_of[rows], posterior.starts[rows], posterior.kinds[rows]
    by_start = np.argsort(starts, kind="stable")
    sorted_starts, names = starts[by_start], np.array(posterior.names)
    visible = scores > _VISIBLE

    def between(low: int, high: int) -> np.ndarray:
        return by_start[
            np.searchsorted(sorted_starts, low) : np.searchsorted(sorted_starts, high, side="right")
        ]

    found = []
    for low, high in sorted(_windows(draws[visible], starts[visible], posterior.draws, len(posterior.x))):
        inside = between(low, high)
        inside = inside[visible[inside]]
        inside = inside[np.argsort(-scores[inside], kind="stable")]
        inside = inside[np.unique(draws[inside], return_index=True)[1]]
        if len(inside) < _FAINT * posterior.draws:
            continue
        labels, votes = np.unique(names[kinds[inside]], return_counts=True)
        alike = inside[names[kinds[inside]] == labels[votes.argmax()]]
        order = int(np.bincount(orders[kinds[alike]] + 1).argmax()) - 1
        alike = alike[orders[kinds[alike]] == order]
        first, last = _shortest(starts[inside], 0.9)
        index = _mode(starts[inside], first, last)
        lower, upper = np.quantile(sizes[alike], [0.05, 0.95])
        change = Changepoint(
            index=index,
            x=axis.label(posterior.x[index]),
            kind=str(labels[votes.argmax()]),
            probability=len(np.unique(draws[between(first, last)])) / posterior.draws,
            interval=(axis.label(posterior.x[first]), axis.label(posterior.x[last])),
            size=float(sizes[alike].mean()),
            size_interval=(float(lower), float(upper)),
            order=order,
            prominence=0.0,
        )
        nearby = np.count_nonzero(visible[between(index - NEIGHBOURHOOD, index + NEIGHBOURHOOD)])
        found.append(Cluster(change, len(inside) / posterior.draws, (nearby - len(inside)) / posterior.draws))
    return found


def _measure(
    posterior: Posterior, rows: np.ndarray, bar: float, memory: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each change in each draw: its size, and its effect on the curve in standard errors."""
    x, starts, steps = posterior.x, posterior.starts, posterior.steps()[rows]
    following = np.append(starts[1:], 0)[rows]
    first, start, end = starts[rows - 1], starts[rows], np.where(following > 0, following, len(x))
    before, after = x[start] - x[first], x[np.minimum(end, len(x) - 1)] - x[start]
    # A kink lies this far times its change of slope from the chord across its two segments.
    reach = before * after / (before + after)
    effects = np.abs(steps * reach[:, None] ** np.arange(posterior.terms)).max(axis=1, initial=0)
    points = sum(np.minimum(memory / count, 1) for count in (start - first, end - start)) ** -0.5
    old, new = posterior.noise_sd[rows - 1], posterior.noise_sd[rows]
    scores = points * np.maximum(
        effects / (bar * np.maximum(old, new)), np.sqrt(2) * np.abs(np.log(new / old))
    )

    orders = np.array(posterior.orders, int)[posterior.kinds[rows]]
    factorials = np.array([math.factorial(order) for order in range(posterior.terms)])
    sizes = np.where(orders < 0, new - old, (steps * factorials)[np.arange(len(rows)), orders])
    return sizes, scores


def _windows(draws: np.ndarray, starts: np.ndarray, total: int, n: int) -> Iterator[tuple[int, int]]:
    """Disjoint ranges of points, each of which tends to hold exactly one change in a draw.

    A window grows from a peak to maximise P(exactly one change) less a charge for its width. So it
    gathers one change whose place is uncertain, and stops short of a second change next to it.
    """
    density = np.bincount(starts, minlength=n) / total
    charge, mass = 0.5 * max(density.sum(), 1) / n, np.concatenate([[0], np.cumsum(density)])
    forwards = draws.astype(np.int64) * 2 * n + starts
    backwards = np.sort(draws.astype(np.int64) * 2 * n + n - 1 - starts)
    origins = np.arange(total, dtype=np.int64) * 2 * n

    def far_edge(keys: np.ndarray, near: int, least: int, most: int) -> int:
        following = np.searchsorted(keys, origins + near)[None] + np.array([[0], [1]])
        ones, twos = np.sort(
            keys.take(following, mode="clip") - origins + 2 * n * (following >= len(keys)) * total, axis=1
        )
        edges = np.append(least, ones[(ones > least) & (ones <= most)])
        singles = np.searchsorted(ones, edges, side="right") - np.searchsorted(twos, edges, side="right")
        return int(edges[np.argmax(singles / total - charge * edges)])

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


def _shortest(places: np.ndarray, share: float) -> tuple[int, int]:
    """The shortest range that holds this share of the places; of equals, the fullest."""
    places, count = np.sort(places), math.ceil(share * len(places))
    lows, highs = places[: len(places) - count + 1], places[count - 1 :]
    held = np.searchsorted(places, highs, side="right") - np.searchsorted(places, lows)
    best = np.lexsort((-held, highs - lows))[0]
    return int(lows[best]), int(highs[best])


def _mode(places: np.ndarray, first: int, last: int) -> int:
    """The most frequent place. Where none stands out, sampling noise is smoothed away first."""
    counts = np.bincount(places[(first <= places) & (places <= last)] - first)
    if counts.max() < 0.15 * len(places):
        half = min((last - first) // 8, 2000)
        smoothed = np.convolve(counts, np.bartlett(2 * half + 3))[half + 1 : half + 1 + len(counts)]
        counts = smoothed * (counts > 0)
    return first + int(counts.argmax())
