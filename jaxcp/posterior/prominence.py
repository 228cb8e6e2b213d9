"""How prominent each change is."""

import heapq
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.posterior.changes import Changepoint

Levels = Float[np.ndarray, "n *columns"]

#: A straight line is fitted to about this many of a long stretch's points, which only saves time.
_LINE_POINTS = 2000


def most_prominent(changes: Sequence[Changepoint], top: int | None) -> list[Changepoint]:
    """So many of the changes, or all, in the order given."""
    ranked = sorted(range(len(changes)), key=lambda k: (-changes[k].prominence, -abs(changes[k].size)))
    return [changes[k] for k in sorted(ranked[:top])]


def prominences(
    x: PerPoint, trend: Levels, levels: Levels, indices: Sequence[int]
) -> Float[np.ndarray, "changes"]:
    """For each change, the share that it accounts for of the departure from one line and constant levels.

    The trend is described by a straight line between each two changes, and each level by a constant. The
    change whose removal costs least goes first, and so on; each is credited with the greatest cost paid by
    its turn.
    """
    unit = max(np.ptp(trend, axis=0).max(), np.ptp(levels, axis=0).max()) or 1.0
    trend = trend / unit
    levels = levels / unit
    count = len(indices)
    edges = [0, *indices, len(x)]
    # The edges that remain, as a linked list.
    before = list(range(-1, count + 1))
    after = list(range(1, count + 3))

    def squared_error(first: int, end: int) -> float:
        if end == first:
            return 0.0
        step = max((end - first) // _LINE_POINTS, 1)
        u, v = (values[first:end:step] - values[first:end:step].mean(axis=0) for values in (x, trend))
        line = np.multiply.outer(u, u @ v / (u @ u)) if u.any() else 0.0
        return float(np.sum((v - line) ** 2) / len(u) + levels[first:end:step].var(axis=0).sum()) * (
            end - first
        )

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
