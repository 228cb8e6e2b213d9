"""The changes of one fit: the votes of its draws, as `Changepoint` objects."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.models.kinds import EFFECT, RAMP, SEASON
from jaxcp.posterior import verdicts
from jaxcp.posterior.changes import Changepoint, Move, first_point_at
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.prominence import prominences
from jaxcp.posterior.readout import Readout
from jaxcp.posterior.verdicts import Verdicts, interval_of, mean_of
from jaxcp.posterior.votes import LEVEL, NOISE, SLOPE, Ballot, Shocks, Tally, Windows

#: For each of the first moves: the kind of change that it names, the order of that, and its own name.
_FIRST_MOVES = (("jump", 0, "level"), ("kink", 1, "slope"), ("noise", -1, "noise"))


class Marks(NamedTuple):
    """Changes in order of draw and then of place: each one's draw, segment, first point and kind."""

    draws: Int[np.ndarray, "changes"]
    rows: Int[np.ndarray, "changes"]
    starts: Int[np.ndarray, "changes"]
    names: np.ndarray


class _Counted(NamedTuple):
    """Some windows, with the draws that have each one's change and what it is."""

    tally: Tally
    voters: Bool[np.ndarray, "windows draws"]
    found: Verdicts
    changes: list[Changepoint]


class Listing:
    """Every window that the draws vote for, however few of them do.

    Args:
        posterior: The draws. With channels, those of the changes that they share.
        readouts: That of each channel, or of the one series.
        channels: Their labels; none for one series.
        literal: Whether a change keeps the kind with which it was drawn, and is never joined into a ramp.
        required: The x of each change that the model requires.
        bends: Whether to count only the kinds that keep the slope, or else all the others.
    """

    def __init__(
        self,
        posterior: Posterior,
        readouts: Sequence[Readout],
        channels: Sequence[str | int],
        literal: bool,
        required: Sequence[float],
        bends: bool,
    ) -> None:
        self._posterior = posterior
        self._readouts = readouts
        self._channels = channels
        self._literal = literal or bends
        self._bends = bends
        self._series = series = readouts[0].series
        self._required = sorted({index for x in required if (index := first_point_at(series, x))})

        line = _on_one_line(posterior)
        moves, levels = zip(*(readout.moves(bends) for readout in readouts), strict=True)
        self._moves = np.zeros((len(line), len(readouts), moves[0].shape[1]))
        # A last row, as the ballot has.
        self._before = np.zeros((len(line) + 1, len(readouts)))
        for channel, readout in enumerate(readouts):
            own = _on_one_line(readout.posterior)
            self._moves[np.searchsorted(line, own), channel] = moves[channel]
            # Where a channel takes no part in a change, its level is as before the next that it does.
            self._before[:-1, channel] = levels[channel].take(np.searchsorted(own, line), mode="clip")

    def _ballot(self, wanted: Bool[np.ndarray, "segments"]) -> tuple[Ballot, Int[np.ndarray, "rows"]]:
        """That of some of the segments' changes, and the segment of each of its rows."""
        posterior = self._posterior
        rows = np.flatnonzero(wanted)
        shocks = Shocks(
            posterior.draw_of[rows].astype(np.int64),
            posterior.starts[rows].astype(np.int64),
            self._moves[rows],
        )
        return Ballot(shocks, posterior.x, posterior.draws), np.append(rows, 0)

    @functools.cached_property
    def _voted(self) -> tuple[Ballot, Int[np.ndarray, "rows"], _Counted]:
        ballot, rows = self._ballot(
            self._moves.any(axis=(1, 2)) & ~np.isin(self._posterior.starts, self._required)
        )
        windows = ballot.windows()
        windows = windows if self._literal else verdicts.with_ramps_joined(ballot, windows)
        tally = ballot.final_tally(windows)
        kept = tally.probability > 0
        windows, tally = ballot.only(windows, kept), Tally(*(column[kept] for column in tally))
        return ballot, rows, self._counted(ballot, rows, windows, tally, tally.votes > 0, self._literal)

    def at(self, index: int) -> Changepoint:
        """The change that every draw has at a point, as it was drawn."""
        ballot, rows = self._ballot(self._posterior.starts == index)
        window = Windows(np.array([index]), np.array([index + 1]))
        tally = ballot.tally(window)
        (change,) = self._counted(ballot, rows, window, tally, tally.high > tally.low, literal=True).changes
        return dataclasses.replace(change, probability=1.0)

    @functools.cached_property
    def marks(self) -> Marks:
        """Each draw's part in the changes that it votes for, and those that are required."""
        posterior = self._posterior
        _, rows, (_, voters, found, changes) = self._voted
        names = np.array([change.kind for change in changes], str)[np.nonzero(voters)[0]]
        required = np.flatnonzero(np.isin(posterior.starts, self._required))
        own = np.append(rows[found.rows[voters]], required)
        names = np.append(names, np.array(posterior.names)[posterior.kinds[required]])
        order = np.argsort(own, kind="stable")
        return Marks(posterior.draw_of[own[order]], own[order], posterior.starts[own[order]], names[order])

    def listed(self, threshold: float, least: float | None) -> list[Changepoint]:
        """The changes so probable that have the `least` prominence or else are not lost in a plot."""
        ballot, _, (tally, voters, found, changes) = self._voted
        probable = tally.probability >= threshold
        sds = np.column_stack([readout.scatter.take(found.index, mode="clip") for readout in self._readouts])
        slight = verdicts.is_slight(ballot, found, tally.nets, voters, sds, probable, self._parts[0])
        slight = slight & (not self._bends)
        entries = [
            (change, own) for change, own, wanted in zip(changes, slight, probable, strict=True) if wanted
        ]
        entries += [(self.at(index), None) for index in self._required]
        entries.sort(key=lambda entry: entry[0].index)
        # A ramp divides the series at its middle.
        middles = np.maximum.accumulate(
            [(change.index + change.end + 1) // 2 for change, _ in entries], dtype=int
        )
        shares = prominences(self._series.x, *self._ranked_by, middles.tolist()).tolist()
        return [
            dataclasses.replace(change, prominence=share)
            for (change, is_slight), share in zip(entries, shares, strict=True)
            if is_slight is None or (not is_slight if least is None else share >= least)
        ]

    @functools.cached_property
    def _parts(self) -> tuple[Float[np.ndarray, "n channels"], Float[np.ndarray, "n columns channels"]]:
        """How far each channel's trend strays from one straight line; and its effects and then its noise."""
        each = zip(*(readout.ranked_by() for readout in self._readouts), strict=True)
        trend, levels = (np.stack(own, axis=-1) for own in each)
        return np.asarray(verdicts.less_line(self._series.x, trend)), levels

    @functools.cached_property
    def _ranked_by(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel counts in units of how far its values stray from one straight line."""
        strays, levels = self._parts
        units = np.hypot(abs(strays).mean(axis=0), levels[:, -1].mean(axis=0)).clip(np.finfo(float).tiny)
        return strays / units, (levels / units).reshape(len(strays), -1)

    def _counted(
        self,
        ballot: Ballot,
        rows: Int[np.ndarray, "rows"],
        windows: Windows,
        tally: Tally,
        voters: Any,
        literal: bool,
    ) -> _Counted:
        found = verdicts.verdicts(ballot, windows, tally, voters, ramps=not literal)
        spreads = np.array([readout.spreads for readout in self._readouts])
        sizes = verdicts.sizes(self._readouts[0].law, self._before[rows[tally.low]], tally.nets, spreads)
        changes = [
            self._change(
                Verdicts(*(column[window] for column in found)),
                float(tally.probability[window]),
                np.asarray(sizes[window, voters[window]]),
                np.asarray(tally.signs[window, voters[window]]),
                self._posterior.kinds[rows[found.rows[window, voters[window]]]] if literal else None,
            )
            for window in range(len(voters))
        ]
        return _Counted(tally, voters, found, changes)

    def _change(
        self,
        found: Verdicts,
        probability: float,
        sizes: Float[np.ndarray, "voters channels sizes"],
        signs: Float[np.ndarray, "voters channels moves"],
        drawn: Int[np.ndarray, "voters"] | None,
    ) -> Changepoint:
        """One window's change, from the draws that have it. `drawn` are their kinds, if those name it."""
        posterior, channel = self._posterior, int(found.channel)
        labels = self._series.covariates[: sizes.shape[-1] - NOISE - 2]
        names = [*_FIRST_MOVES, *((EFFECT, 0, label) for label in labels), (SEASON, 0, SEASON)]
        leads = np.minimum(found.move, len(names) - 1)
        kinds = [names[lead][:2] for lead in leads]
        alike = np.ones(len(sizes), bool)
        if drawn is not None:
            pairs = [*zip(posterior.names, posterior.orders, strict=True)]
            drawn = np.array([pairs.index(pair) for pair in pairs])[drawn]
            alike = drawn == np.bincount(drawn).argmax()
            kinds = [pairs[drawn[alike][0]]] * len(leads)
            leads = np.array([_move_of(kinds[0], lead) for lead in leads])
        elif found.is_ramp:
            kinds[channel] = RAMP, 0

        # Draws that see another kind of change say nothing of this one's size.
        own = np.take_along_axis(sizes, leads[None, :, None], axis=-1)[..., 0]
        sizing = alike[:, None] & ((own != 0) | (np.arange(len(leads)) != channel))
        means, (lowers, uppers) = mean_of(own[None], sizing[None])[0], interval_of(own[None], sizing[None])
        intervals = tuple(zip(lowers[0].tolist(), uppers[0].tolist(), strict=True))
        moves = {names[leads[channel]][2]: Move(float(means[channel]), intervals[channel])}
        if not self._bends:
            moves = (
                moves
                | _plain_moves(sizes[:, channel], signs[:, channel], [name for *_, name in names])
                | moves
            )

        def label(point: Any) -> object:
            return self._series.axis.label(posterior.x[point])

        change = Changepoint(
            index=int(found.index),
            x=label(found.index),
            kind=kinds[channel][0],
            probability=probability,
            interval=(label(found.lower), label(found.upper)),
            size=float(means[channel]),
            size_interval=intervals[channel],
            order=kinds[channel][1],
            prominence=0.0,
            end=int(found.end),
            moves=moves,
        )
        if NOISE < leads[channel] <= NOISE + len(labels):
            chances = abs(signs[:, channel, NOISE + 1 :][:, : len(labels)].mean(axis=0))
            change = dataclasses.replace(
                change, covariate=names[leads[channel]][2], covariates=tuple(chances.tolist())
            )
        if not self._channels:
            return change
        return dataclasses.replace(
            change,
            channel=self._channels[channel],
            channels=tuple(abs(signs.mean(axis=0)).max(axis=-1).tolist()),
            channel_kinds=tuple(kind for kind, _ in kinds),
            channel_sizes=tuple(means.tolist()),
            channel_size_intervals=intervals,
        )


def _on_one_line(posterior: Posterior) -> Int[np.ndarray, "segments"]:
    return posterior.draw_of.astype(np.int64) * len(posterior.x) + posterior.starts


def _move_of(kind: tuple[str, int], plainest: int) -> int:
    """The move that sizes a change of the kind that was drawn: its name and its order."""
    name, order = kind
    if name in (EFFECT, SEASON) and plainest > NOISE:
        return plainest
    return {0: LEVEL, 1: SLOPE}.get(order, NOISE)


def _plain_moves(
    sizes: Float[np.ndarray, "voters sizes"],
    signs: Float[np.ndarray, "voters moves"],
    names: Sequence[str | int],
) -> dict[str | int, Move]:
    """Those whose sign is as sure as an interval that leaves out 0 would make it."""
    sureness = abs(signs.mean(axis=0))
    sureness = np.append(sureness[: len(names) - 1], sureness[len(names) - 1 :].max(initial=0))
    lowers, uppers = interval_of(sizes[None], np.ones((1, len(sizes)), bool))
    return {
        name: Move(float(mean), (float(lower), float(upper)))
        for name, sure, mean, lower, upper in zip(
            names, sureness, sizes.mean(axis=0), lowers[0], uppers[0], strict=True
        )
        if sure >= verdicts.COVERAGE
    }
