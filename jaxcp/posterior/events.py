"""The changes that can be seen in each draw.

A draw holds changes too slight to see, which come from the prior, and may spend several on what is one to the
eye. Here the slight ones are dissolved into their neighbours, and those that make one move are joined.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.core.tuned import (
    BRIEF,
    MANY_CHANGES,
    MOSTLY,
    NEARBY,
    RAMP_LENGTH,
    RAMP_PIECES,
    RAMP_SLACK,
    VISIBLE,
)
from jaxcp.models.kinds import RAMP
from jaxcp.models.records import FIRST
from jaxcp.posterior.background import Background, Indices, Stretches, Values
from jaxcp.posterior.draws import Posterior

Flags = Bool[np.ndarray, "changes"]

#: The starts, ends, names, orders and sizes of `Events`.
_Described = tuple[Indices, Indices, np.ndarray, Indices, Values]

#: The kinds that are told from what a change does, and the derivative that each breaks.
_KINDS = {"jump": 0, "kink": 1, "noise": -1, RAMP: 0}


class Events(NamedTuple):
    """The visible changes of all the draws, in order of draw and then of place.

    Attributes:
        rows: The posterior's segment that starts with each.
        starts: Its first point.
        ends: The point at which it is complete.
        orders: The lowest derivative that it breaks; -1 for the noise alone.
        sizes: By how much.
        scores: How far it stands out of the background, in standard errors.
        heights: How far it moves the curve, or the edge of the noise, in noise sds.
    """

    draws: Indices
    rows: Indices
    starts: Indices
    ends: Indices
    names: np.ndarray
    orders: Indices
    sizes: Values
    scores: Values
    heights: Values


@dataclasses.dataclass
class _Table:
    """Each draw's first segment and then its changes, as they are thinned and joined.

    Attributes:
        first: The row of the segment that starts with the change.
        last: The row of that which starts once it is complete.
        breaks: How far the level, the slope and log σ then are from where they would have been.
        tails: The points by which it reaches back before `first`, and on past `last`.
        dissolved: The draws of the changes that were taken out, and the squared drift that each would imply.
    """

    posterior: Posterior
    background: Background
    first: Indices
    last: Indices
    breaks: Float[np.ndarray, "3 changes"]
    tails: Int[np.ndarray, "2 changes"]
    dissolved: list[tuple[Indices, Values]] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, posterior: Posterior, background: Background, rows: Indices) -> "_Table":
        """The table of some segments, each as it was drawn."""
        breaks = np.zeros((3, len(rows)))
        breaks[: min(posterior.terms, 2)] = background.breaks[rows, :2].T
        sds = np.maximum(
            [posterior.closing_noise_sd[rows - 1], posterior.noise_sd[rows]], np.finfo(float).tiny
        )
        breaks[2] = np.log(sds[1]) - np.log(sds[0])
        return cls(posterior, background, rows, rows.copy(), breaks, np.zeros((2, len(rows)), int))

    @property
    def is_change(self) -> Flags:
        return self.posterior.kinds[self.first] != FIRST

    @property
    def extents(self) -> tuple[Indices, Indices]:
        """The first point of each change, and that at which it is complete."""
        starts = self.posterior.starts
        return starts[self.first] - self.tails[0], starts[self.last] + self.tails[1]

    @property
    def stretches(self) -> Stretches:
        """Those of a first segment mean nothing, and are only in range."""
        following = np.append(self.first[1:], len(self.posterior.starts))
        first, last = self.extents
        spans = self.background.distance(np.maximum(first - 1, 0), last)
        return Stretches(np.roll(self.last, 1), self.first, self.last, following, spans)

    @property
    def durations(self) -> Values:
        starts = self.posterior.starts
        return self.background.distance(starts[self.first], starts[self.last])

    @property
    def moves(self) -> Values:
        """The change in level, against a line whose slope is midway between those on either side."""
        return self.breaks[0] - self.breaks[1] * self.durations / 2

    @property
    def reaches(self) -> Values:
        """A kink lies this far times its change of slope from the chord across its two stretches."""
        before, after = (self.background.distance(*side) for side in self.background.sides(self.stretches))
        return before * after / np.where(self.is_change, before + after, np.inf)

    @property
    def heights(self) -> Values:
        in_curve = np.maximum(abs(self.moves), abs(self.breaks[1]) * self.reaches)
        # The data lie within about 2 σ of the curve, and a change in σ moves that edge.
        in_noise = 2 * np.expm1(np.minimum(abs(self.breaks[2]), 100))
        return np.maximum(in_curve / self.background.noise(self.stretches), in_noise)

    def keep(self, kept: Flags) -> None:
        self.first = self.first[kept]
        self.last = self.last[kept]
        self.breaks = self.breaks[:, kept]
        self.tails = self.tails[:, kept]

    def scores(self) -> Float[np.ndarray, "3 changes"]:
        """The breaks in standard errors.

        Two lines that cross between the points on either side make a kink there, and no jump. So only the
        part of a break in level that no such crossing explains counts as one.
        """
        level, slope, noise = self.breaks
        starts = self.posterior.starts
        most = slope * self.background.distance(np.maximum(starts[self.first] - 1, 0), starts[self.last])
        jump = level - np.clip(level, np.minimum(most, 0), np.maximum(most, 0))
        errors = np.array(self.background.errors(self.stretches))
        return abs(np.array([jump, slope, noise])) / np.maximum(errors, np.finfo(float).tiny ** 0.5)

    def dissolve_slight(self) -> None:
        """Take out the changes that do not stand out, the weakest first: each shortens its neighbours.

        The two segments become their average, which adds to the breaks at its ends.
        """
        while True:
            is_change = self.is_change
            scores = np.where(is_change, self.scores().max(axis=0), np.inf)
            slight = (scores < VISIBLE) & (scores <= np.roll(scores, 1)) & (scores < np.roll(scores, -1))
            if not slight.any():
                return
            places = np.flatnonzero(slight)
            lengths = [(end - first)[places] for first, end in self.background.sides(self.stretches)]
            drifts = self.background.drifts(self.first[places])
            breaks = np.array([self.moves, *self.breaks[1:]])[:, places]
            for neighbours, length in zip((places - 1, (places + 1) % len(scores)), lengths, strict=True):
                shares = np.tile(1 - length / sum(lengths), (3, 1))
                # On a curve that drifts, a slight move that is not nearby is only more drift.
                shares[0] *= ~drifts | (length < NEARBY)
                self.breaks[:, neighbours] += shares * breaks
            before, after = (
                self.background.distance(*side)[places] for side in self.background.sides(self.stretches)
            )
            as_walk = 3 * breaks[0] ** 2 / (before + after) + breaks[1] ** 2 * self.reaches[places]
            self.dissolved.append((self.posterior.draw_of[self.first[places]], as_walk))
            self.keep(~slight)

    def count_slight_as_drift(self) -> None:
        """A curve that cannot drift wanders by many changes, mostly slight. Those are then its background."""
        if not self.dissolved:
            return
        draws, squares = map(np.concatenate, zip(*self.dissolved, strict=True))
        total = self.posterior.draws
        slight = np.bincount(draws, minlength=total)
        visible = np.bincount(self.posterior.draw_of[self.first[self.is_change]], minlength=total)
        many = (slight > MANY_CHANGES) & (slight > MOSTLY * (slight + visible))
        many &= ~self.background.drifts(self.posterior.offsets[:-1])
        self.background = self.background.with_drift(
            many * np.bincount(draws, squares, total) / np.maximum(slight, 1)
        )
        self.dissolve_slight()

    def join_brief(self) -> bool:
        """Join changes with too few points between them to make a segment. Says whether there were any.

        A large excursion that comes back is left as two changes.
        """
        _, (end, high) = self.background.sides(self.stretches)
        slope = self.breaks[1, :-1] + self.breaks[1, 1:]
        climb = (self.breaks[1, :-1] - slope / 2) * self.background.distance(end, high)[:-1]
        parts = np.array([self.moves[:-1], climb, self.moves[1:]])
        move = parts.sum(axis=0)
        error = self.background.errors(self.stretches).level
        comes_back = (abs(parts).sum(axis=0) - abs(move)) / 2 > VISIBLE * np.minimum(error[:-1], error[1:])
        return self._join(1, ((high - end)[:-1] <= BRIEF) & (_goes_one_way(parts) | ~comes_back), move, slope)

    def join_ramps(self, pieces: int) -> None:
        """Join changes that have so many segments between them, if those make one short and steep move."""
        count = len(self.first) - pieces
        if count < 1:
            return
        members = [slice(k, k + count) for k in range(pieces + 1)]
        opening, closing = members[0], members[-1]
        previous, first, last, following, spans = self.stretches
        before, after = self.background.levels(self.stretches)
        (low, start), (end, high) = self.background.sides(self.stretches)
        distance = self.background.distance
        lengths = distance(end, high)
        climbs = self.background.climbs(self.stretches)
        chords = climbs / np.where(lengths > 0, lengths, np.inf)

        # Everything is measured against a line whose slope is midway between those on either side.
        outer = np.roll(chords, 1)[opening], chords[closing]
        line = (outer[0] + outer[1]) / 2
        inner = np.array([climbs[member] - line * lengths[member] for member in members[:-1]])
        steps = [(after - before)[member] - line * self.durations[member] for member in members]
        parts = np.concatenate([inner, steps])
        move = parts.sum(axis=0)
        slope = outer[1] - outer[0]
        duration = distance(start[opening], end[closing])
        whole = Stretches(
            previous[opening],
            first[opening],
            last[closing],
            following[closing],
            duration + spans[opening] - self.durations[opening],
        )

        visible = abs(move) >= VISIBLE * self.background.errors(whole).level
        sloping = abs(inner).min(axis=0) >= RAMP_SLACK * abs(parts).max(axis=0)
        steep = abs(move) >= abs(slope) * duration
        short = duration <= RAMP_LENGTH * np.minimum(distance(low, start)[opening], lengths[closing])
        # Small changes can shorten the adjacent segments, so level ones need not be long.
        level = np.maximum(abs(outer[0]), abs(outer[1])) * duration <= RAMP_SLACK * abs(move)
        short |= level & (end[closing] - start[opening] < NEARBY)
        self._join(pieces, visible & sloping & steep & short & _goes_one_way(parts), move, slope)

    def join_runs(self) -> None:
        """Where the curve drifts, the drift takes a part of every quick move. Give the whole to its changes.

        The move is then read from the values, with the scatter that the draws have about them.
        """
        runs = self.background.runs
        starts = self.posterior.starts[self.first]
        run = np.where(self.is_change & self.background.drifts(self.first), runs.firsts[starts], -1)
        heads = np.flatnonzero((run >= 0) & (run != np.roll(run, 1)))
        feet = np.flatnonzero((run >= 0) & (run != np.roll(run, -1)))
        previous, first, last, following, _ = self.stretches
        spans = self.background.distance(run[heads] - 1, runs.lasts[starts[heads]])
        errors = self.background.errors(
            Stretches(previous[heads], first[heads], last[feet], following[feet], spans)
        )
        visible = abs(runs.moves[starts[heads]]) >= VISIBLE * errors.level
        heads, feet = heads[visible], feet[visible]
        places = starts[heads]
        in_noise = np.cumsum(self.breaks[2])
        self.breaks[0, heads] = runs.moves[places] + self.background.misses(self.first[heads])
        self.breaks[1, heads] = 0
        self.breaks[2, heads] = in_noise[feet] - in_noise[heads - 1]
        self.tails[:, heads] = places - runs.firsts[places], runs.lasts[places] - starts[feet]
        self.last[heads] = self.last[feet]
        inside = np.bincount(heads + 1, minlength=len(run) + 1) - np.bincount(
            feet + 1, minlength=len(run) + 1
        )
        self.keep(np.cumsum(inside)[:-1] == 0)

    def _join(self, pieces: int, wanted: Flags, move: Values, slope: Values) -> bool:
        """Make one change, with this move and break in slope, of each that is wanted and the next few."""
        runs = np.flatnonzero(wanted)[:, None] + np.arange(pieces + 1)
        runs = runs[self.is_change[runs].all(axis=1)]
        # Of runs that overlap, the first is joined now.
        runs = runs[np.diff(runs[:, 0], prepend=-pieces - 1) > pieces]
        heads = runs[:, 0]
        self.tails[1, heads] = self.tails[1, runs[:, -1]]
        self.last[heads] = self.last[runs[:, -1]]
        level = move[heads] + slope[heads] * self.durations[heads] / 2
        self.breaks[:, heads] = level, slope[heads], self.breaks[2, runs].sum(axis=1)
        self.keep(~np.isin(np.arange(len(self.first)), runs[:, 1:]))
        return bool(len(runs))


def _goes_one_way(parts: Float[np.ndarray, "parts changes"]) -> Flags:
    return abs(parts.sum(axis=0)) >= (1 - RAMP_SLACK) * abs(parts).sum(axis=0)


def find(
    posterior: Posterior,
    background: Background,
    literal: bool,
    bends: bool = False,
    ignored: Flags | bool = False,
) -> Events:
    """The changes that stand out of the background in each draw.

    Args:
        posterior: The draws.
        background: What they are measured against.
        literal: Whether each keeps the kind and the size with which it was drawn. If not, it is called by
            what it does, and several may be joined into one.
        bends: Whether to look at the kinds that keep the slope, or else at all the others.
        ignored: The segments whose changes are left out.

    Returns:
        Those changes.
    """
    orders = np.array([*posterior.orders, 0])[posterior.kinds]
    wanted = ((orders > 1) == bends) & np.logical_not(ignored)
    table = _Table.of(posterior, background, np.flatnonzero(wanted | (posterior.kinds == FIRST)))
    if literal or bends:
        table.breaks[1] = _greatest_turn(table, background.breaks[table.first])
        table.dissolve_slight()
    else:
        table.join_runs()
        # The parts of one move may each be slight, and slight changes may stand between its parts.
        for _ in range(2):
            while table.join_brief():
                pass
            for pieces in range(RAMP_PIECES, 0, -1):
                table.join_ramps(pieces)
            table.dissolve_slight()
    table.count_slight_as_drift()

    scores = table.scores()
    described = _as_drawn(table) if literal or bends else _as_seen(table, scores)
    found = Events(posterior.draw_of[table.first], table.first, *described, scores.max(axis=0), table.heights)
    return Events(*(column[table.is_change] for column in found))


class Measured(NamedTuple):
    """Every change as it was drawn, however slight.

    Attributes:
        rows: The posterior's segment that starts with each.
        scores: Its breaks in the level, the slope and σ, in standard errors.
        sizes: Those breaks.
        heights: As in `Events`.
    """

    rows: Indices
    scores: Float[np.ndarray, "3 changes"]
    sizes: Float[np.ndarray, "3 changes"]
    heights: Values


def measure(posterior: Posterior, background: Background) -> Measured:
    """Hold each change against the background, with none dissolved or joined."""
    table = _Table.of(posterior, background, np.arange(len(posterior.starts)))
    in_noise = background.change_in_noise(np.roll(posterior.closing_noise_sd, 1), posterior.noise_sd)
    sizes = np.array([*table.breaks[:2], in_noise])
    found = table.first, table.scores(), sizes, table.heights
    return Measured(*(column[..., table.is_change] for column in found))


def _as_drawn(table: _Table) -> _Described:
    posterior = table.posterior
    rows = table.first
    starts = posterior.starts[rows]
    names = np.array([*posterior.names, ""])[posterior.kinds[rows]]
    orders = np.array([*posterior.orders, 0])[posterior.kinds[rows]]
    derivatives = table.background.breaks[rows] * [math.factorial(order) for order in range(posterior.terms)]
    in_noise = table.background.change_in_noise(
        posterior.closing_noise_sd[rows - 1], posterior.noise_sd[rows]
    )
    return (
        starts,
        starts,
        names,
        orders,
        np.where(orders < 0, in_noise, derivatives[np.arange(len(rows)), orders]),
    )


def _as_seen(table: _Table, scores: Float[np.ndarray, "3 changes"]) -> _Described:
    posterior = table.posterior
    kinds = _kinds(table, scores)
    names = np.array(list(_KINDS))[kinds]
    orders = np.array(list(_KINDS.values()))[kinds]
    sd_before = posterior.closing_noise_sd[table.first - 1]
    in_noise = table.background.change_in_noise(sd_before, sd_before * np.exp(table.breaks[2]))
    sizes = np.choose(orders + 1, [in_noise, table.moves, table.breaks[1]])

    # A jump that was drawn in parts lies at the part that does most of it. A kink shows a point later.
    first, last = posterior.starts[table.first], posterior.starts[table.last]
    at_first, at_last = (
        abs(table.background.breaks[rows, 0]) >= abs(sizes) / 2 for rows in (table.first, table.last)
    )
    places = np.select([(names != "jump") | at_first, at_last], [first, last], np.minimum(first + 1, last))
    starts, ends = (np.where(names == RAMP, extent, places) for extent in table.extents)
    return starts, ends, names, orders, sizes


def _greatest_turn(table: _Table, breaks: Float[np.ndarray, "changes terms"]) -> Values:
    """The break in slope; or if a higher derivative's turns the curve further, what that comes to."""
    turns = np.zeros((len(breaks), max(breaks.shape[1] - 1, 1)))
    turns[:, : breaks.shape[1] - 1] = breaks[:, 1:] * table.reaches[:, None] ** np.arange(breaks.shape[1] - 1)
    return turns[np.arange(len(turns)), abs(turns).argmax(axis=1)]


def _kinds(table: _Table, scores: Float[np.ndarray, "3 changes"]) -> Indices:
    """An index into `_KINDS`: the lowest derivative that is seen to break."""
    jump, kink, noise, ramp = range(len(_KINDS))
    in_level, in_slope, _ = scores
    turns = in_slope >= VISIBLE
    first, last = table.extents
    gradual = last - first > BRIEF
    # The end of a line with a slope of its own has twice the standard error of its mean.
    moves = in_level >= VISIBLE * (1 + (turns & ~gradual))
    return np.select([moves & gradual, moves, turns], [ramp, jump, kink], noise)
