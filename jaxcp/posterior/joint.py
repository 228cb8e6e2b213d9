"""The changes that several channels share, read off the draws of each channel.

A change can be seen if it stands out of one channel's background, or if what it does to all of them together
stands out as far.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.core.numerics import chi_square_score
from jaxcp.core.tuned import BRIEF, NEARBY, VISIBLE
from jaxcp.inference.smoothing import Draws
from jaxcp.models.kinds import EFFECT, RAMP, SEASON, broken_order
from jaxcp.models.protocols import Family
from jaxcp.posterior import events
from jaxcp.posterior.background import Indices
from jaxcp.posterior.changes import Changepoint, Cluster, with_sizes
from jaxcp.posterior.draws import Posterior, Source
from jaxcp.posterior.events import Events
from jaxcp.posterior.readout import Readout

#: What a change is called by what it most plainly breaks, and the order of that, as `Measured` lists them.
_NAMES = np.array(["jump", "kink", "noise"])
_ORDERS = np.array([0, 1, -1])

#: A channel counts as having taken part in a change if that moves it by so many standard errors.
_LEAST_MOVE = 1.0


def _only(draws: Draws, kept: Bool[np.ndarray, "draws max_segments"]) -> Draws:
    """The draws on the host, with only some segments. Each runs on to the next that is kept."""
    order = np.argsort(~kept, axis=1, kind="stable")
    rows = np.arange(len(kept))[:, None]
    fields = "starts", "kinds", "coefficients", "segment_noise_sd", "effects"
    tables = {
        name: np.asarray(table)[rows, order] for name in fields if (table := vars(draws)[name]) is not None
    }
    return dataclasses.replace(draws, count=kept.sum(axis=1), **tables)  # type: ignore[arg-type]


def in_channel(draws: Draws, channel: int) -> Draws:
    """One channel's draws, with the changes that it took part in."""
    assert draws.took_part is not None
    own = dataclasses.replace(
        draws,
        coefficients=draws.coefficients[:, :, channel],
        segment_noise_sd=draws.segment_noise_sd[..., channel],
        paths=None if draws.paths is None else draws.paths[:, :, channel],
        effects=None if draws.effects is None else draws.effects[:, :, channel],
        outliers=None if draws.outliers is None else draws.outliers[:, channel],
    )
    return _only(own, np.asarray(draws.took_part[..., channel]))


def shared(
    draws: Draws, rows: Int[np.ndarray, "chosen"], model: Family, x: np.ndarray, terms: int
) -> Posterior:
    """Where some draws have changes, and of which kinds. It has no curve: each channel has its own.

    A change in which no channel took part is none, unless every draw has it, as when it is required.
    """
    starts = np.asarray(draws.starts)[rows]
    used = np.arange(starts.shape[1]) < np.asarray(draws.count)[rows, None]
    everywhere = np.flatnonzero(np.bincount(starts[used]) == len(rows))
    kept = np.asarray(draws.took_part)[rows].any(axis=2) | (used & np.isin(starts, everywhere))
    return Posterior(
        x=x,
        offsets=np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32),
        starts=starts[kept],
        kinds=np.asarray(draws.kinds)[rows][kept].astype(np.int16),
        coefficients=np.zeros((kept.sum(), terms)),
        noise_sd=np.zeros(kept.sum()),
        names=tuple(kind.name for kind in model.kinds),
        orders=tuple(-1 if kind.name == "noise" else broken_order(kind, terms) for kind in model.kinds),
        sources=(Source(model, 0, np.zeros((len(rows), 0))),),
        paths=None,
    )


class _Channel(NamedTuple):
    """One channel's changes: those that are visible in it, and all as they were drawn.

    Attributes:
        own_rows: Those of the visible ones in the channel's own draws.
    """

    readout: Readout
    own_rows: Indices
    visible: Events
    drawn: events.Measured
    drawn_places: Indices


class JointChanges:
    """The visible changes of the shared draws, and what each does to each channel.

    Args:
        posterior: The shared draws.
        readouts: Those of each channel.
        own_shares: The share of each channel's noise variance that is its own.
        wanders: As for `Background`.
        bends: As for `events.find`.

    Attributes:
        events: The visible changes. They have no size of their own.
    """

    def __init__(
        self,
        posterior: Posterior,
        readouts: Sequence[Readout],
        own_shares: Float[np.ndarray, "channels"],
        wanders: bool,
        bends: bool,
    ) -> None:
        self._posterior = posterior
        self._literal = readouts[0].literal
        self._places = self._place(posterior.draw_of, posterior.starts)
        # Chance has as many more tries as there are channels.
        self._least_score = (VISIBLE**2 + 2 * np.log(len(readouts))) ** 0.5
        self._series = readouts[0].series
        self._channels = [self._read(readout, wanders, bends) for readout in readouts]
        found = [channel.visible for channel in self._channels]
        found += [] if bends else [self._together(own_shares)]
        self.events, self._spans = self._merged(Events(*map(np.concatenate, zip(*found, strict=True))))

    def _place(self, draws: Indices, points: Indices) -> Indices:
        """Points of all the draws on one line, with the draws far apart."""
        return draws.astype(np.int64) * 2 * (len(self._posterior.x) + NEARBY) + points

    def _read(self, readout: Readout, wanders: bool, bends: bool) -> _Channel:
        """With rows that are those of the shared draws."""
        own = readout.posterior
        places = self._place(own.draw_of, own.starts)
        rows = np.searchsorted(self._places, places)
        visible = readout.events(wanders, bends)
        visible = Events(*(column[visible.scores >= self._least_score] for column in visible))
        drawn = readout.measured(wanders)
        return _Channel(
            readout,
            visible.rows,
            visible._replace(rows=rows[visible.rows]),
            drawn._replace(rows=rows[drawn.rows]),
            places[drawn.rows],
        )

    def _together(self, own_shares: Float[np.ndarray, "channels"]) -> Events:
        """The changes that stand out over all the channels in which they cannot be seen alone.

        Noise that the channels have in common can be taken out of each, and so is not held against it.
        """
        posterior = self._posterior
        squares = np.zeros((len(_NAMES), len(self._places)))
        counts = np.zeros(len(self._places))
        for (*_, visible, drawn, places), share in zip(self._channels, own_shares, strict=True):
            firsts, lasts = (self._place(visible.draws, each) for each in (visible.starts, visible.ends))
            within = np.searchsorted(np.sort(firsts) - BRIEF, places, "right")
            faint = within == np.searchsorted(np.sort(lasts) + BRIEF, places)
            squares[:, drawn.rows[faint]] += drawn.scores[:, faint].clip(0, self._least_score) ** 2 / share
            counts[drawn.rows[faint]] += 1
        scores = chi_square_score(squares, np.maximum(counts, 1)) * (squares > counts)
        rows = np.flatnonzero(scores.max(axis=0) > self._least_score)
        # As in one series, a change is called by the lowest derivative that is seen to break.
        broken = (scores[:, rows] >= VISIBLE).argmax(axis=0)
        names, orders = _NAMES[broken], _ORDERS[broken]
        if self._literal:
            names, orders = (
                np.array(each)[posterior.kinds[rows]] for each in (posterior.names, posterior.orders)
            )
        starts = posterior.starts[rows]
        nothing = np.zeros(len(rows))
        return Events(
            posterior.draw_of[rows],
            rows,
            starts,
            starts,
            names,
            orders,
            nothing,
            scores.max(axis=0)[rows],
            nothing,
        )

    def _merged(self, found: Events) -> tuple[Events, Int[np.ndarray, "2 segments"]]:
        """One change for each run of them that come together: the plainest.

        Also gives, for each segment, the first and the last place of the run that it stands for.
        """
        spans = np.stack([self._places, self._places])
        if not len(found.rows):
            return found, spans
        firsts = self._place(found.draws, found.starts)
        order = np.argsort(firsts, kind="stable")
        found, firsts = Events(*(column[order] for column in found)), firsts[order]
        # A long ramp in one channel does not take in all that the others do meanwhile.
        reach = np.maximum.accumulate(firsts + np.minimum(found.ends - found.starts, NEARBY))
        begins = np.append(True, firsts[1:] > reach[:-1] + BRIEF)
        heads = np.flatnonzero(begins)
        plainest = np.lexsort((-found.scores, np.cumsum(begins)))[heads]
        merged = Events(*(column[plainest] for column in found))
        spans[0, merged.rows] = np.minimum(firsts[heads], self._places[merged.rows])
        spans[1, merged.rows] = np.maximum(np.maximum.reduceat(reach, heads), self._places[merged.rows])
        return merged._replace(sizes=np.ones(len(heads))), spans

    def described(self, cluster: Cluster, labels: Sequence[str | int]) -> Cluster:
        """A cluster with its part in each channel, and the kind and the size that it has in the plainest."""
        rows = np.sort(cluster.rows)
        # A draw may give a channel its part a few points away, where the change's place is in doubt.
        interval = np.searchsorted(self._series.x, self._series.axis.numbers(list(cluster.change.interval)))
        earliest, latest = self._place(self._posterior.draw_of[rows][None], interval[:, None])
        spans = np.stack(
            [np.minimum(self._spans[0, rows], earliest), np.maximum(self._spans[1, rows], latest)]
        )
        parts = [self._part(channel, cluster.change, spans) for channel in self._channels]
        chances = np.array([part.change.probability for part in parts])
        lead = int(np.argmax([part.visible for part in parts]))
        plainest = parts[lead].change
        change = dataclasses.replace(
            plainest,
            probability=cluster.change.probability,
            channel=labels[lead],
            channels=tuple(chances.tolist()),
            channel_kinds=tuple(part.change.kind for part in parts),
            channel_sizes=tuple(part.change.size for part in parts),
            channel_size_intervals=tuple(part.change.size_interval for part in parts),
        )
        took_part = chances >= min(0.5, chances.max())
        return cluster._replace(
            change=change, height=np.where(took_part, np.array([part.height for part in parts]), -np.inf)
        )

    def _part(self, channel: _Channel, change: Changepoint, spans: Int[np.ndarray, "2 draws"]) -> Cluster:
        """What a change does to a channel, in the draws that have it. `visible` is its mean score there."""
        readout, own_rows, visible, drawn, places = channel
        count = spans.shape[1]

        def inside(places: Indices) -> tuple[Indices, Indices]:
            """Which of these lie in a span, and in which."""
            span = np.searchsorted(spans[0], places, "right") - 1
            which = np.flatnonzero((span >= 0) & (places <= spans[1, span]))
            return which, span[which]

        seen, seen_in = inside(self._place(visible.draws, visible.starts))
        slight, slight_in = inside(places)
        # A kink in a channel that has no slope to speak of, say, is drawn but is no change.
        moved = drawn.scores[:, slight].max(axis=0) >= _LEAST_MOVE
        took_part = np.union1d(seen_in, slight_in[moved])
        kind, order, end = ("jump" if change.kind == RAMP else change.kind), change.order, change.index
        if is_seen := 2 * len(seen) > len(took_part):
            names, votes = np.unique(visible.names[seen], return_counts=True)
            kind = str(names[votes.argmax()])
            alike = seen[visible.names[seen] == kind]
            order = int(np.median(visible.orders[alike]))
            end = max(int(np.median(visible.ends[alike])), end) if kind == RAMP else end

        sizes, scores, heights = np.zeros((3, count))
        if order in _ORDERS:
            np.add.at(sizes, slight_in, drawn.sizes[order, slight])
        scores[slight_in] = drawn.scores[:, slight].max(axis=0)
        heights[slight_in] = drawn.heights[slight]
        in_coefficients = np.isin(visible.names[seen], (EFFECT, SEASON))
        agrees = (visible.orders[seen] == order) & (in_coefficients == (kind in (EFFECT, SEASON)))
        sizes[seen_in[agrees]] = visible.sizes[seen[agrees]]
        scores[seen_in] = visible.scores[seen]
        heights[seen_in] = visible.heights[seen]
        if is_seen:
            # As in one series, draws that see another kind of change say nothing of this one's size.
            sizes = np.delete(sizes, np.setdiff1d(took_part, seen_in[agrees]))
        own = dataclasses.replace(change, kind=kind, order=order, end=end, probability=len(took_part) / count)
        part = Cluster(
            with_sizes(own, sizes), float(scores.mean()), float(np.median(heights)), own_rows[seen]
        )
        return part._replace(change=readout.described(part)) if is_seen and kind in (EFFECT, SEASON) else part
