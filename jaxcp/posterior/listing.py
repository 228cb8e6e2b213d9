"""Which of the probable changes are worth reporting.

A flexible model follows a wandering or smooth curve with many changes, all quite sure, and none of
them news. A change is reported if it is clear-cut, or else if it is prominent.
"""

import dataclasses
import heapq

import numpy as np

from jaxcp.posterior.changes import Changepoint, Cluster

#: The prominence that a change needs if it is not clear-cut.
PROMINENCE = 0.1

#: A change with this many others expected nearby is not clear-cut.
_CROWD = 2.5

#: On a curve that moves by itself, a jump below this share of its range cannot be seen in a plot.
_LEAST_JUMP = 0.02


def worth_reporting(
    clusters: list[Cluster],
    x: np.ndarray,
    trend: np.ndarray,
    restless: bool,
    turbulent: np.ndarray,
    least: float | None,
) -> list[Changepoint]:
    """The probable changes that are news, each with its prominence.

    Args:
        clusters: The probable changes.
        x: The positions of the points.
        trend: The posterior mean.
        restless: Whether the model lets the curve drift or bend between jumps and kinks.
        turbulent: The points in long stretches of larger noise, where no change is clear-cut.
        least: The prominence that every change needs, or None for the default rule.
    """
    shares, smallest = (
        prominences(x, trend, [cluster.change.index for cluster in clusters]),
        _LEAST_JUMP * np.ptp(trend),
    )
    chosen = []
    for (change, _, crowd), share in zip(clusters, shares, strict=True):
        routine = restless and (change.order > 0 or (change.order == 0 and abs(change.size) < smallest))
        clear_cut = least is None and crowd < _CROWD and not routine and not turbulent[change.index]
        if clear_cut or share >= (PROMINENCE if least is None else least):
            chosen.append(dataclasses.replace(change, prominence=float(share)))
    return chosen


def prominences(x: np.ndarray, trend: np.ndarray, indices: list[int]) -> np.ndarray:
    """For each change, the share of the trend's departure from one line that it accounts for.

    The trend is described by a straight line between each two changes. The change whose removal
    costs least goes first, and so on; each is credited with the greatest cost paid by its turn.
    """

    def misfit(first: int, end: int) -> float:
        step = max((end - first) // 2000, 1)
        u, v = (values[first:end:step] - values[first:end:step].mean() for values in (x, trend))
        slope = u @ v / (u @ u) if u.any() else 0.0
        return float(np.mean((v - slope * u) ** 2)) * (end - first)

    trend = trend / (np.ptp(trend) or 1.0)
    edges, count = [0, *indices, len(x)], len(indices)
    before, after = list(range(-1, count + 1)), list(range(1, count + 3))

    def entry(k: int) -> tuple[float, int, int, int]:
        low, middle, high = edges[before[k]], edges[k], edges[after[k]]
        return misfit(low, high) - misfit(low, middle) - misfit(middle, high), k, before[k], after[k]

    queue, costs, paid = sorted(entry(k) for k in range(1, count + 1)), np.zeros(count), 0.0
    while queue:
        cost, k, left, right = heapq.heappop(queue)
        if (left, right) == (before[k], after[k]):
            costs[k - 1] = paid = max(paid, cost)
            after[left], before[right] = right, left
            for neighbour in {left, right} - {0, count + 1}:
                heapq.heappush(queue, entry(neighbour))
    return np.minimum(costs / max(misfit(0, len(x)), 1e-300), 1)
