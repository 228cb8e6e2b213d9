"""The rule for the list: a change is a window in which the draws agree on the sign of the net shock.

Each draw votes for or against the window's consensus, or abstains if nothing in it moves there. The
window's probability is the share for, less the share against. So changes too small to have a sure sign
cancel by themselves, and drift, which is no shock, never counts.

Everything here takes NumPy arrays, or JAX arrays under `jit`. With the first, tables have only the rows that
they need; with the second they have a fixed number, and unused windows lie beyond the last point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxcp.core import tuned
from jaxcp.core.arrays import AnyArray

#: The first of a channel's moves. After them come its effects, and then the waves of its seasons.
LEVEL, SLOPE, NOISE = range(3)

#: Windows are chosen on the votes of at most so many draws, and are then measured on all.
_VOTERS = 250

#: The pooled changes are cut into runs, so many to a change in each draw. Each run offers three edges.
_RUNS = 4

#: The most edges that a window spans: those of two changes and a half.
_WIDEST = 40

#: The tails of a change's position are looked for within this many widths of its window.
_REACH = 3

Nets = Float[AnyArray, "windows draws channels moves"]
PerVote = Int[AnyArray, "windows draws"]
PerWindow = Int[AnyArray, "windows"]


class Shocks(NamedTuple):
    """The changes of all the draws, in order of draw and then of place.

    Attributes:
        draws: The draw that each belongs to.
        starts: Its point; n in a row that is not used.
        moves: What it adds to the level, the slope, σ and each coefficient, in the predictor.
    """

    draws: Int[AnyArray, "rows"]
    starts: Int[AnyArray, "rows"]
    moves: Float[AnyArray, "rows channels moves"]


class Windows(NamedTuple):
    """The first point of each, and the point after its last."""

    first: PerWindow
    stop: PerWindow


class Tally(NamedTuple):
    """How each draw voted in each window.

    Attributes:
        low: Its first row there; and `high`, the row after its last.
        nets: Its net moves. That of the level is from the line before the window to the line after.
        signs: Theirs. That of the level is 0 where those two lines meet, as at a kink.
        votes: 1 for, -1 against, and 0 if it abstains.
    """

    low: PerVote
    high: PerVote
    nets: Nets
    signs: Nets
    votes: Float[AnyArray, "windows draws"]

    @property
    def probability(self) -> Float[AnyArray, "windows"]:
        return self.votes.mean(axis=1)

    @property
    def agreement(self) -> Float[AnyArray, "windows"]:
        """How alike the draws' sizes are, from 0 to 1: the greatest squared mean over mean square."""
        xp: Any = self.nets.__array_namespace__()
        nets = self.nets * xp.abs(self.signs)
        squares = (nets**2).mean(axis=1)
        return (nets.mean(axis=1) ** 2 / xp.where(squares > 0, squares, 1)).max(axis=(1, 2))


class Ballot:
    """Running sums of the shocks, from which the net of any window follows at once.

    Args:
        shocks: The changes.
        x: The positions of the points.
        draws: The number of draws.
    """

    def __init__(self, shocks: Shocks, x: Float[AnyArray, "n"], draws: int) -> None:
        xp: Any = shocks.moves.__array_namespace__()
        self.n, self.draws = len(x), draws
        # A last row that moves nothing keeps every index in range.
        self.starts = xp.append(shocks.starts, self.n)
        self.moves = xp.pad(shocks.moves, [(0, 1), (0, 0), (0, 0)])
        self._line = xp.append(shocks.draws, draws) * (self.n + 1) + self.starts
        self.x = x - x[0]
        self._at = self.x[xp.minimum(self.starts, self.n - 1)]
        self._gaps = self._at - self.x[xp.clip(self.starts - 1, 0, self.n - 1)]
        self._totals = self.running(self.moves)
        self._moments = self.running(self.moves[..., SLOPE] * self._at[:, None])
        self._rounding = 16 * xp.finfo(self.moves.dtype).eps * xp.abs(self._totals).max(axis=0)

    @property
    def xp(self) -> Any:
        return self.moves.__array_namespace__()

    def running(self, values: AnyArray) -> AnyArray:
        """The sum of the rows before each."""
        return self.xp.concatenate([0 * values[:1], self.xp.cumsum(values[:-1], axis=0)])

    def rows_from(self, points: PerWindow, stride: int = 1) -> PerVote:
        """In each draw, or in some, the first row at or after each point."""
        origins = self.xp.arange(0, self.draws, stride) * (self.n + 1)
        return self.xp.searchsorted(self._line, points[:, None] + origins[None])

    def tally(self, windows: Windows) -> Tally:
        return self._tally(self.rows_from(windows.first), self.rows_from(windows.stop))

    def final_tally(self, windows: Windows) -> Tally:
        """A window that is more likely than not also gets the votes of draws whose change fell just outside.

        So the price on width takes nothing from the probability of a certain change.
        """
        xp = self.xp
        core, (first, stop) = self.tally(windows), windows
        is_sure, reach = core.probability > 0.5, _REACH * (stop - first)
        before = xp.roll(xp.maximum.accumulate(xp.where(is_sure, stop, -self.n)), 1)
        after = xp.roll(xp.minimum.accumulate(xp.where(is_sure, first, 2 * self.n)[::-1])[::-1], -1)
        before, after = xp.where(before > first, -self.n, before), xp.where(after < stop, 2 * self.n, after)
        wide_first = xp.maximum(first - reach, (before + first) // 2).clip(0)
        wide_stop = xp.minimum(stop + reach, (stop + after) // 2).clip(max=self.n)
        widens = is_sure[:, None] & (core.votes == 0)
        low = xp.where(widens, self.rows_from(wide_first), core.low)
        high = xp.where(widens, self.rows_from(wide_stop), core.high)
        # The other windows give up what those took.
        taken = xp.maximum.accumulate(xp.where(is_sure[:, None], high, 0), axis=0)
        due = xp.minimum.accumulate(xp.where(is_sure[:, None], low, len(self.starts) - 1)[::-1], axis=0)[::-1]
        low = xp.where(is_sure[:, None], low, xp.maximum(low, taken))
        return self._tally(low, xp.where(is_sure[:, None], high, xp.maximum(xp.minimum(high, due), low)))

    def _tally(self, low: PerVote, high: PerVote) -> Tally:
        xp = self.xp
        nets = self._totals[high] - self._totals[low]
        nets = nets * (abs(nets) > self._rounding[None, None])
        before, after = self.offsets(low, high, nets)
        is_level = (xp.arange(nets.shape[-1]) == LEVEL)[None, None, None]
        nets = xp.where(is_level, (before + after)[..., None] / 2, nets)
        # The lines may meet between two points, and so half a gap before the first that shows it.
        margin = nets[..., SLOPE] * self._gaps[low][..., None]
        meet = (before - 1.5 * margin) * (after + 0.5 * margin) <= 0
        signs = xp.sign(nets) * ~(is_level & meet[..., None])
        # No draw counts towards the consensus it votes on. With many channels that would decide its vote.
        others = signs.sum(axis=1, keepdims=True) - signs
        return Tally(low, high, nets, signs, xp.sign((signs * others).sum(axis=(2, 3))))

    def offsets(self, low: PerVote, high: PerVote, nets: Nets) -> tuple[AnyArray, AnyArray]:
        """How far the line after some rows lies above the line before them: at the first, and at the last."""
        xp = self.xp
        steps = self._totals[high, :, LEVEL] - self._totals[low, :, LEVEL]
        steps = steps * (abs(steps) > self._rounding[None, None, :, LEVEL])
        first, last = self._at[low][..., None], self._at[xp.maximum(high - 1, low)][..., None]
        turned = nets[..., SLOPE] * first - (self._moments[high] - self._moments[low])
        at_first = steps + xp.where(last > first, turned, 0)
        return at_first, at_first + nets[..., SLOPE] * (last - first)

    def windows(self, most: int | None = None) -> Windows:
        """The disjoint windows with the greatest sum of probabilities, less a small price on width.

        Each counts as far as the draws agree on its size. That keeps one change whose place is in doubt from
        being split in two, and a stretch of small changes from passing for one.

        Args:
            most: The number of rows, for JAX arrays.
        """
        xp = self.xp
        edges = self._edges()
        rows = self.rows_from(edges, -(-self.draws // _VOTERS))
        places = xp.arange(len(edges))
        spans = xp.arange(1, (_WIDEST if most else min(_WIDEST, len(edges))) + 1)

        def gains(_: None, span: AnyArray) -> tuple[None, AnyArray]:
            opening = xp.maximum(places - span, 0)
            tally = self._tally(rows[opening], rows)
            probability = tally.probability
            width = xp.maximum(edges - edges[opening], 1)
            gain = (probability - tuned.WIDTH_PRICE * xp.log(width)) * tally.agreement**3
            return None, xp.where((places >= span) & (probability > tuned.FAINT), gain, -xp.inf)

        def forwards(best: AnyArray, gain: AnyArray) -> tuple[AnyArray, AnyArray]:
            """From the best totals at the last few edges, latest first, to the span that ends at this one."""
            totals = xp.concatenate([best[:1], best + gain])
            return xp.concatenate([totals.max()[None], best[:-1]]), totals.argmax()

        def backwards(skip: AnyArray, span: AnyArray) -> tuple[AnyArray, AnyArray]:
            return xp.where(skip > 0, skip, xp.maximum(span, 1)) - 1, span * (skip == 0)

        table = scan(gains, None, spans).T
        best_spans = scan(forwards, 0 * self.x[0] + xp.zeros(len(spans), table.dtype), table)
        chosen = scan(backwards, 0 * best_spans[0], best_spans[::-1])[::-1]
        return self.only(Windows(edges[places - chosen], edges), chosen > 0, most)

    def _edges(self) -> Int[AnyArray, "edges"]:
        """In each run of the pooled changes: either side of its first point, and its widest gap."""
        xp = self.xp
        length = max(self.draws // _RUNS, 1)
        pooled = xp.sort(self.starts)
        pooled = xp.pad(pooled, (0, -len(pooled) % length + 1), constant_values=self.n)
        runs, gaps = pooled[:-1].reshape(-1, length), xp.diff(pooled).reshape(-1, length)
        before_gap = xp.take_along_axis(runs, gaps.argmax(axis=1)[:, None], axis=1)[:, 0]
        last = xp.where(pooled < self.n, pooled, 0).max()[None]
        edges = xp.minimum(xp.concatenate([runs[:, 0], runs[:, 0] + 1, before_gap + 1, last + 1]), self.n)
        return np.unique(edges) if xp is np else xp.unique(edges, size=len(edges), fill_value=self.n)

    def only(self, windows: Windows, kept: Bool[AnyArray, "windows"], most: int | None = None) -> Windows:
        """Some of the windows, in their order."""
        xp = self.xp
        order = xp.argsort(~kept, stable=True)[: kept.sum() if xp is np else most]
        return Windows(*(xp.where(kept[order], edge[order], self.n) for edge in windows))

    def row_at(self, tally: Tally, weights: Float[AnyArray, "rows"], share: float = 0.5) -> PerVote:
        """The row by which each draw has so much of some weights in each window."""
        totals = self.running(weights)
        reached = (1 - share) * totals[tally.low] + share * totals[tally.high]
        found = self.xp.searchsorted(totals, reached, side="right") - 1
        return self.xp.clip(found, tally.low, self.xp.maximum(tally.high - 1, tally.low))


def scan(
    step: Callable[[PyTree, AnyArray], tuple[PyTree, AnyArray]], carry: PyTree, rows: AnyArray
) -> AnyArray:
    """The outputs of `lax.scan`, which is a Python loop for a NumPy array."""
    if isinstance(rows, jax.Array):
        return lax.scan(step, carry, rows)[1]
    outputs = []
    for row in rows:
        carry, output = step(carry, row)
        outputs.append(output)
    return np.array(outputs)
