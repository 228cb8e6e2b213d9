"""Which of the probable changes are worth listing.

A flexible model follows a wandering or smooth curve with many changes, all quite sure, and none of
them of interest. A change is listed if it is clear-cut, or else if it is prominent.
"""

import dataclasses
import heapq
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.models.description import traits
from jaxcp.models.protocols import Family
from jaxcp.posterior.changes import Changepoint, Cluster
from jaxcp.posterior.draws import Posterior

#: The prominence that a change needs if it is not clear-cut.
_PROMINENCE = 0.1

#: A change with this many others expected nearby is not clear-cut.
_CROWD = 2.5

#: On a curve that moves by itself, a jump below this share of its range cannot be seen in a plot.
_LEAST_JUMP = 0.02

#: A straight line is fitted to about this many of a long stretch's points.
_LINE_POINTS = 2000


def has_moving_background(models: Sequence[Family], posterior: Posterior) -> bool:
    """Whether the data have shown that the curve drifts or bends between its jumps and kinks.

    They have not if straight segments do well enough to have a share of the draws.

    Args:
        models: The candidates that have a share, the best first.
        posterior: Their draws.

    Returns:
        Whether kinks and small jumps are routine.
    """
    bends = max(posterior.orders) > 1
    straight = any(each.terms in (1, 2) and not each.drifts for each in map(traits, models))
    return (traits(models[0]).drifts or bends) and not straight


def worth_listing(
    clusters: Sequence[Cluster],
    x: PerPoint,
    trend: PerPoint,
    moving_background: bool,
    noisy: Bool[np.ndarray, "n"],
    least: float | None,
) -> list[Changepoint]:
    """Choose among the probable changes.

    Args:
        clusters: The probable changes.
        x: The positions of the points.
        trend: The posterior mean.
        moving_background: See `has_moving_background`.
        noisy: The points in long stretches of larger noise, where no change is clear-cut.
        least: The prominence that every change needs, or None for the default rule.

    Returns:
        The changes to list, each with its prominence.
    """
    shares = prominences(x, trend, [cluster.change.index for cluster in clusters])
    least_jump = _LEAST_JUMP * np.ptp(trend)
    chosen = []
    for (change, _, crowd), share in zip(clusters, shares, strict=True):
        gentle = change.order > 0 or (change.order == 0 and abs(change.size) < least_jump)
        routine = moving_background and gentle
        clear_cut = least is None and crowd < _CROWD and not routine and not noisy[change.index]
        if clear_cut or share >= (_PROMINENCE if least is None else least):
            chosen.append(dataclasses.replace(change, prominence=float(share)))
    return chosen


def prominences(x: PerPoint, trend: PerPoint, indices: Sequence[int]) -> Float[np.ndarray, "changes"]:
    """For each change, the share of the trend's departure from one line that it accounts for.

    The trend is described by a straight line between each two changes. The change whose removal
    costs least goes first, and so on; each is credited with the greatest cost paid by its turn.
    """
    trend = trend / (np.ptp(trend) or 1.0)
    count = len(indices)
    edges = [0, *indices, len(x)]
    # The edges that remain, as a linked list.
    before = list(range(-1, count + 1))
    after = list(range(1, count + 3))

    def squared_error(first: int, end: int) -> float:
        step = max((end - first) // _LINE_POINTS, 1)
        u, v = (values[first:end:step] - values[first:end:step].mean() for values in (x, trend))
        slope = u @ v / (u @ u) if u.any() else 0.0
        return float(np.mean((v - slope * u) ** 2)) * (end - first)

    def removal(edge: int) -> tuple[float, int, int, int]:
        low, middle, high = (edges[each] for each in (before[edge], edge, after[edge]))
        cost = squared_error(low, high) - squared_error(low, middle) - squared_error(middle, high)
        return cost, edge, before[edge], after[edge]

    queue = sorted(removal(edge) for edge in range(1, count + 1))
    costs = np.zeros(count)
    paid = 0.0
    while queue:
        cost, edge, left, right = heapq.heappop(queue)
        if (left, right) == (before[edge], after[edge]):
            costs[edge - 1] = paid = max(paid, cost)
            after[left] = right
            before[right] = left
            for neighbour in {left, right} - {0, count + 1}:
                heapq.heappush(queue, removal(neighbour))
    return np.minimum(costs / max(squared_error(0, len(x)), 1e-300), 1)
