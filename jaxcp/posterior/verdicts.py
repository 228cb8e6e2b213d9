"""From the votes in a window to a change: its kind, its place and its size. Arrays are as in `votes.py`."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.core import tuned
from jaxcp.core.arrays import AnyArray
from jaxcp.posterior.votes import LEVEL, NOISE, SLOPE, Ballot, Nets, PerVote, PerWindow, Tally, Windows

#: The probability of an interval.
COVERAGE = 0.9

Voters = Bool[AnyArray, "windows draws"]


class Verdicts(NamedTuple):
    """What each window holds.

    Attributes:
        move: In each channel, the move that names the change.
        channel: The channel in which it is plainest.
        is_ramp: Whether the level moves gradually there.
        rows: The row at which each draw has it.
        index: Its most probable point. It lies from `lower` to `upper`, and is complete at `end`.
    """

    move: Int[AnyArray, "windows channels"]
    channel: PerWindow
    is_ramp: Bool[AnyArray, "windows"]
    rows: PerVote
    index: PerWindow  # type: ignore[assignment]
    lower: PerWindow
    upper: PerWindow
    end: PerWindow


def mean_of(values: AnyArray, voters: AnyArray) -> AnyArray:
    """Over some of the draws, which are the second axis."""
    xp: Any = values.__array_namespace__()
    voters = xp.expand_dims(voters, tuple(range(voters.ndim, values.ndim)))
    return xp.where(voters, values, 0).sum(axis=1) / xp.maximum(voters.sum(axis=1), 1)


def _sorted(values: AnyArray, voters: AnyArray, beyond: float) -> tuple[AnyArray, AnyArray]:
    """The values of some draws in increasing order and then `beyond`, and how many they are."""
    xp: Any = values.__array_namespace__()
    voters = xp.broadcast_to(xp.expand_dims(voters, tuple(range(voters.ndim, values.ndim))), values.shape)
    return xp.sort(xp.where(voters, values, beyond), axis=1), voters.sum(axis=1, keepdims=True)


def interval_of(values: AnyArray, voters: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A central interval over some of the draws; 0 if there are none."""
    xp: Any = values.__array_namespace__()
    in_order, count = _sorted(values, voters, np.inf)
    tail = (count * (1 - COVERAGE) / 2).astype(count.dtype)
    ends = (xp.take_along_axis(in_order, xp.maximum(rank, 0), axis=1) for rank in (tail, count - 1 - tail))
    lower, upper = (xp.where(count > 0, end, 0)[:, 0] for end in ends)
    return lower, upper


def _shortest(
    places: PerVote, voters: Voters, share: float, n: int
) -> tuple[PerWindow, PerWindow, PerWindow]:
    """The ends and the median of the shortest range of points that holds a share of some draws' places."""
    xp: Any = places.__array_namespace__()
    in_order, count = _sorted(places, voters, n)
    reach = xp.maximum(xp.ceil(share * count).astype(count.dtype) - 1, 0)
    ranks = xp.arange(places.shape[1])[None]
    far = xp.take_along_axis(in_order, xp.minimum(ranks + reach, places.shape[1] - 1), axis=1)
    # Of ranges that are as short, the one nearest the middle.
    widths = far - in_order + xp.abs(2 * ranks + reach - count) / (4 * places.shape[1])
    best = xp.where(ranks + reach < count, widths, xp.inf).argmin(axis=1, keepdims=True)
    lower, middle, upper = (
        xp.take_along_axis(in_order, best + k * reach // 2, axis=1)[:, 0] for k in range(3)
    )
    return lower, middle, upper


def _pick(table: AnyArray, column: PerWindow) -> AnyArray:
    """For each window, one entry of the last axis."""
    xp: Any = table.__array_namespace__()
    return xp.take_along_axis(table, xp.expand_dims(column, tuple(range(1, table.ndim))), axis=-1)[..., 0]


def in_channel(nets: Nets, channel: PerWindow) -> Float[AnyArray, "windows draws moves"]:
    return _pick(nets.swapaxes(-1, -2), channel)


def verdicts(ballot: Ballot, windows: Windows, tally: Tally, voters: Voters, ramps: bool = True) -> Verdicts:
    """Name and place each window's change, by the draws that have it.

    It is named for the first of these that is about as sure as any: a coefficient, the level, the slope, σ.
    """
    xp = ballot.xp
    sureness = xp.abs(mean_of(tally.signs, voters))
    means = mean_of(tally.nets, voters)
    spreads = mean_of((tally.nets - means[:, None]) ** 2, voters) ** 0.5
    plainness = xp.abs(means) / (xp.abs(means) + spreads + xp.finfo(means.dtype).tiny)
    moves = xp.arange(means.shape[-1])[None, None]
    is_sure = 1 - sureness <= 2 * (1 - sureness.max(axis=-1, keepdims=True)) + tuned.ABOUT_AS_SURE
    move = xp.where(is_sure & (sureness > 0), xp.where(moves > NOISE, plainness, -1 - moves), -xp.inf).argmax(
        axis=-1
    )
    channel = xp.take_along_axis(plainness, move[..., None], axis=-1)[..., 0].argmax(axis=-1)
    lead = _pick(move, channel)

    # Each row counts by its part in the move that names its window.
    window = xp.zeros_like(ballot.starts)
    if len(lead):
        window = xp.maximum(xp.searchsorted(windows.first, ballot.starts, side="right") - 1, 0)
        own = xp.abs(_pick(ballot.moves.swapaxes(1, 2), channel[window]))
        weights = (
            _pick(own, lead[window])
            / xp.maximum(
                xp.abs(_pick(_pick(means.swapaxes(1, 2), channel), lead)), xp.finfo(means.dtype).tiny ** 0.25
            )[window]
        )
        weights = xp.minimum(weights, 1) + 1e-3
    else:
        own, weights = xp.abs(ballot.moves[:, 0]), 0 * ballot.moves[:, 0, 0]
    rows = ballot.row_at(tally, weights)

    # A ramp lies between the two turns that make it.
    turns = [ballot.starts[ballot.row_at(tally, own[:, SLOPE], share)] for share in (0.15, 0.85)]
    steps = ballot.running(ballot.moves[..., LEVEL])
    sudden = _pick(steps[tally.high] - steps[tally.low], channel)
    whole = in_channel(tally.nets, channel)[..., LEVEL]
    in_level = ramps & (lead == LEVEL)[:, None] & (xp.abs(sudden) < xp.abs(whole) / 2)
    is_ramp = mean_of(1.0 * (in_level & (turns[1] - turns[0] > tuned.BRIEF)), voters) > 0.5
    middles = (turns[0] + turns[1] + 1) // 2
    places = xp.where(in_level, xp.where(is_ramp[:, None], turns[0], middles), ballot.starts[rows])
    placing = voters & (in_level | ~is_ramp[:, None])
    lower, _, upper = _shortest(places, placing, COVERAGE, ballot.n)
    index = xp.clip(_shortest(places, placing, 0.5, ballot.n)[1], lower, upper)
    end = xp.where(is_ramp, xp.maximum(_shortest(turns[1], placing, 0.5, ballot.n)[1], index), index)
    return Verdicts(move, channel, is_ramp, rows, index, lower, upper, end)


def sizes(
    law: Any,
    before: Float[AnyArray, "windows draws channels"],
    nets: Nets,
    spreads: Float[AnyArray, "channels covariates"],
) -> Nets:
    """Net moves in the data's units, from a predictor that was `before`. A season's waves become one move."""
    xp: Any = nets.__array_namespace__()
    curve, after = law.inverse_link(before), law.inverse_link(before + nets[..., LEVEL])
    in_level = after - curve if law.has_link else nets[..., LEVEL]
    in_effects, in_waves = xp.split(nets[..., NOISE + 1 :], [spreads.shape[1]], axis=-1)
    amplitude = (in_waves**2).sum(axis=-1) ** 0.5 * law.inverse_link_gradient(after)
    rest = nets[..., SLOPE : NOISE + 1] * law.inverse_link_gradient(curve)[..., None]
    return xp.concatenate(
        [in_level[..., None], rest, in_effects / spreads[None, None], amplitude[..., None]], axis=-1
    )


def _shifted(values: AnyArray, by: int, fill: AnyArray | float) -> AnyArray:
    """The value so many windows on."""
    xp: Any = values.__array_namespace__()
    places = xp.arange(len(values)) + by
    inside = xp.expand_dims((places >= 0) & (places < len(values)), tuple(range(1, values.ndim)))
    return xp.where(inside, xp.roll(values, -by, axis=0), fill)


def with_ramps_joined(ballot: Ballot, windows: Windows) -> Windows:
    """Join neighbours that make one move of the level, if it is brief beside the stretches on either side.

    Only changes that are more likely than not take part. Any others between them are taken in.
    """
    xp = ballot.xp
    sure = ballot.only(windows, ballot.tally(windows).probability >= 0.5)
    tally = ballot.tally(sure)
    found = verdicts(ballot, sure, tally, tally.votes > 0)
    starts = xp.where(sure.first < ballot.n, found.index, ballot.n)
    ends = xp.where(sure.first < ballot.n, found.end, ballot.n)
    before = starts - _shifted(ends, -1, 0)
    steps = ballot.running(ballot.moves[..., LEVEL])
    joins_next = xp.zeros(len(starts), bool)
    for more in range(1, tuned.RAMP_PIECES + 1):
        last = _shifted(ends, more, ballot.n)
        after = _shifted(starts, more + 1, ballot.n) - last
        both = ballot.tally(Windows(sure.first, xp.maximum(_shifted(sure.stop, more, 0), sure.first)))
        at_first, at_last = (
            _pick(each, found.channel) for each in ballot.offsets(both.low, both.high, both.nets)
        )
        sudden = _pick(steps[both.high] - steps[both.low], found.channel)
        # The lines on either side keep their distance across it, and it is mostly the slope that covers that.
        is_move = (xp.abs(at_first - at_last) < xp.abs(at_first + at_last) / 4) & (
            xp.abs(sudden) < xp.abs(at_first + at_last) / 4
        )
        is_brief = last - starts <= tuned.RAMP_LENGTH * xp.minimum(before, after)
        joins = (last < ballot.n) & is_brief & (is_move.mean(axis=1) > 0.5)
        for back in range(more):
            joins_next = joins_next | _shifted(joins, -back, False)
    if not len(starts):
        return windows
    previous = xp.maximum(xp.searchsorted(sure.first, windows.first, side="right") - 1, 0)
    joins_next = joins_next[previous] & (windows.first >= sure.first[0])
    opens, closes = ~_shifted(joins_next, -1, False), ~joins_next
    return Windows(ballot.only(windows, opens).first, ballot.only(windows, closes).stop)


def less_line(x: Float[AnyArray, "n"], trend: Float[AnyArray, "n channels"]) -> Float[AnyArray, "n channels"]:
    """What the best straight line leaves."""
    xp: Any = trend.__array_namespace__()
    x, trend = x - x.mean(), trend - trend.mean(axis=0, keepdims=True)
    return trend - x[:, None] * (x @ trend / xp.maximum(x @ x, xp.finfo(x.dtype).tiny))[None]


def is_slight(
    ballot: Ballot,
    found: Verdicts,
    nets: Nets,
    voters: Voters,
    sds: Float[AnyArray, "windows channels"],
    probable: Bool[AnyArray, "windows"],
    strays: Float[AnyArray, "n channels"],
) -> Bool[AnyArray, "windows"]:
    """Whether each is lost in a plot: within the scatter of the points, and dwarfed by the rest of the curve.

    Args:
        ballot: The shocks.
        found: The changes.
        nets: Their net moves in each draw.
        voters: The draws that have them.
        sds: The standard deviation with which a point shows the predictor there.
        probable: Those that may dwarf others.
        strays: The predictor's mean trend, `less_line`. Its swings may dwarf a change in σ.
    """
    xp = ballot.xp
    index = xp.minimum(found.index, ballot.n - 1)
    marks = xp.sort(xp.concatenate([xp.where(probable, index, 0), xp.array([0, ballot.n - 1])]))
    previous = marks[xp.maximum(xp.searchsorted(marks, index) - 1, 0)]
    following = marks[xp.minimum(xp.searchsorted(marks, index, side="right"), len(marks) - 1)]
    before, after = ballot.x[index] - ballot.x[previous], ballot.x[following] - ballot.x[index]
    reach = before * after / xp.maximum(before + after, xp.finfo(nets.dtype).tiny)
    # The scatter of the points spans about four times σ, and a wave twice its amplitude.
    in_draws = functools.reduce(
        xp.maximum,
        [
            xp.abs(nets[..., LEVEL]),
            xp.abs(nets[..., SLOPE]) * reach[:, None, None],
            4 * xp.abs(nets[..., NOISE]),
            2 * (nets[..., NOISE + 1 :] ** 2).sum(axis=-1) ** 0.5,
        ],
    )
    # A faint change is noticed when the noise exaggerates it, so each counts at the low end of its interval.
    heights = interval_of(in_draws, voters)[0]
    # The two sides of a spike dwarf nothing, and nor does a change in another channel.
    lasts = probable & (xp.minimum(index - previous, following + 1 - index) > tuned.BRIEF)
    tallest = xp.where(lasts[:, None], heights, 0).max(axis=0, initial=0)
    swing = xp.subtract(*xp.quantile(strays, xp.array([0.95, 0.05]), axis=0))
    in_noise = found.move == NOISE
    is_dwarfed = heights < tuned.DWARFED * xp.maximum(tallest[None], in_noise * swing[None])
    return _pick(is_dwarfed & (in_noise | (heights < tuned.SCATTER * sds)), found.channel)
