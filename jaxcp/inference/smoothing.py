"""Backward simulation: draws of the whole segmentation, from change to change."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxcp.backend.batching import batch_max
from jaxcp.backend.kernel import as_outer_kernel, meshless
from jaxcp.core import algebra
from jaxcp.core.arrays import Flag, GivenFloats, Index, Key, Scalar
from jaxcp.core.checks import whole_number
from jaxcp.core.keys import threefry
from jaxcp.core.numerics import in_lanes, safe_log
from jaxcp.core.pytree import cast, pytree, replace
from jaxcp.inference.examples import crowded
from jaxcp.inference.filtering import STRETCH, Filtered, Inputs, run_stretch, trial_arguments
from jaxcp.inference.particles import Change, Particles, at_slot, first_particles
from jaxcp.models.protocols import Family, Joint, Smoothable
from jaxcp.models.records import FIRST, Belief, Curves, Point, Segments, Value
from jaxcp.models.succession import succession

#: The fewest draws that hop together. Only those whose next hop lies in the current stretch take part.
_LANES = 64

#: Where the number of draws is left open the code is a CPU's, on which idle lanes cost as much as busy ones.
_FEW_LANES = 16


@pytree
class Draws:
    """Posterior draws, as tables with a row for each draw and a column for each segment.

    Attributes:
        starts: The index of each segment's first point; n in unused columns.
        kinds: An index into `model.kinds`; -1 for the first segment and in unused columns.
        coefficients: Taylor coefficients at the first point, (draws, max_segments, terms).
        count: The number of segments, (draws,).
        noise_sd: σ, (draws,); the last segment's where it changes.
        segment_noise_sd: σ in each segment.
        log_weights: Importance weights that remove the collapse's error, (draws,).
        overflowed: Whether any draw has more than `max_segments` segments. Such a draw keeps its
            true `count`, and its coefficients and curve are NaN.
        paths: For a model with drift, AR noise or outliers, the coefficients at every point that
            is not padding, then the AR noise if there is any: (draws, at least n, entries).
        outliers: For a model with outliers, each such point's probability of being one.
        effects: For a regression, counts or proportions: the coefficient of each standardised covariate,
            and then of each wave of the seasons, (draws, max_segments, columns).
        took_part: For `Channels`, whether each took part in the change that starts each segment,
            (draws, max_segments, channels). The coefficients, effects and paths then have an axis of channels
            before their last, and σ and the outliers have one as their last.
    """

    starts: Int[Array, "draws max_segments"]
    kinds: Int[Array, "draws max_segments"]
    coefficients: Float[Array, "draws max_segments terms"]
    count: Int[Array, "draws"]
    noise_sd: Float[Array, "draws"]
    segment_noise_sd: Float[Array, "draws max_segments"]
    log_weights: Float[Array, "draws"]
    overflowed: Flag
    paths: Float[Array, "draws padded state"] | None
    outliers: Float[Array, "padded"] | None
    # The x of each column of `paths`, or else of `coefficients`; infinite where unused.
    knots: Float[Array, "*draws columns"] = dataclasses.field(repr=False)
    effects: Float[Array, "draws max_segments columns"] | None = None
    took_part: Bool[Array, "draws max_segments channels"] | None = None

    def curves(self, x: GivenFloats) -> Float[Array, "draws n"]:
        """Evaluate the draws.

        Args:
            x: Any places.

        Returns:
            Each draw's curve there, without seasons or covariates. Under a link that is the predictor: the
            log of the rate, the log odds or the log of the median. `Channels` add a last axis.
        """
        x = jnp.asarray(x, self.coefficients.dtype)

        def evaluate(knots: Float[Array, "columns"], coefficients: Float[Array, "columns terms"]) -> Array:
            piece = jnp.maximum(jnp.searchsorted(knots, x, side="right") - 1, 0)
            return algebra.shift(list(coefficients[piece].T), x - knots[piece])[0]

        each = evaluate if self.took_part is None else jax.vmap(evaluate, (None, 1), 1)
        if self.paths is None:
            return jax.vmap(each)(self.knots, self.coefficients)
        return jax.vmap(each, (None, 0))(self.knots, self.paths[..., : self.coefficients.shape[-1]])


def smooth(key: Key, model: Family, filtered: Filtered, draws: int = 1000, max_segments: int = 64) -> Draws:
    """Draw from the posterior of the changes and the curve.

    Args:
        key: A JAX random key.
        model: The model that `filter` was given.
        filtered: Its result.
        draws: The number of draws.
        max_segments: The columns of each table. Check `overflowed` in the result.

    Returns:
        The draws.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> x = np.arange(200.0)
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (x >= 120)
        >>> model = jaxcp.PiecewisePolynomial((5.0,), jaxcp.Geometric(0.01))
        >>> filtered = jaxcp.filter(jax.random.key(0), model, x, y)
        >>> drawn = jaxcp.smooth(jax.random.key(1), model, filtered, draws=100)
        >>> int((drawn.starts == 120).sum())
        100
    """
    draws = whole_number("draws", draws)
    max_segments = whole_number("max_segments", max_segments)
    return smooth_some(key, model, filtered, draws, draws=draws, max_segments=max_segments)


class _Walk(NamedTuple):
    """For each draw: its earliest segment so far, and all its segments from the last backwards."""

    start: Int[Array, "draws"]
    kind: Int[Array, "draws"]
    value: Value
    log_weight: Float[Array, "draws"]
    table: Segments


@functools.partial(jax.jit, static_argnames=("draws", "max_segments", "curves"))
@meshless
def smooth_some(
    key: Key,
    model: Family,
    filtered: Filtered,
    wanted: Index | int,
    *,
    draws: int,
    max_segments: int,
    curves: bool = True,
) -> Draws:
    """`smooth`, doing the work of only the first `wanted` draws. The other rows are filler.

    A draw does not depend on how many there are. Without `curves`, its coefficients are the whole
    state as the backward hops drew it.
    """
    points = jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), filtered.inputs.points)
    dtype = points.y.dtype
    model = cast(model, dtype).for_smoothing()
    last_key, hop_key, curve_key = jax.random.split(threefry(key), 3)
    walk = _last_segments(last_key, model, filtered, points.x, jnp.arange(draws) < wanted, max_segments)

    def replay(model: Smoothable, before: Particles, inputs: Inputs) -> Change | None:
        return run_stretch(model, before, inputs, filtered.settings, record=True)[1][1]

    def example(
        random: np.random.Generator, series: int, model: PyTree, _: Particles, inputs: Inputs
    ) -> list:
        copies = trial_arguments(filtered.settings, random, series, model, inputs, room=0)
        before = crowded(random, first_particles(copies[0][0], filtered.settings, dtype))
        return [(model, before, inputs) for model, inputs in copies]

    def back_through_stretch(walk: _Walk) -> _Walk:
        number = walk.start.max() // STRETCH
        before, inputs = jax.tree.map(lambda a: a[number], (filtered.history, filtered.inputs))
        record = as_outer_kernel(replay, filtered.settings.slots, example)(model, before, inputs)
        record = jax.tree.map(lambda a: a.reshape(STRETCH, *a.shape[2:]), record)
        first = jnp.maximum(number * STRETCH, 1)
        hop = functools.partial(_hop, hop_key, model, record, points.x, first)
        return lax.while_loop(lambda walk: batch_max(walk.start.max() >= first), hop, walk)

    # A hop moves no draw of a series that has none left in the stretch, so a batch loops as one.
    walk = lax.while_loop(lambda walk: batch_max(walk.start.max()) > 0, back_through_stretch, walk)
    segments = _in_order(walk.table, points.x.size)
    drawn = model.curves(curve_key, segments, points) if curves else _as_hopped(model, segments)
    result = _as_draws(segments, drawn, walk.log_weight, filtered, points)
    if not isinstance(model, Joint):
        return result
    used = jnp.arange(max_segments)[None] < segments.count[:, None]
    return replace(result, took_part=model.took_part(segments.values) & used[..., None])


def _in_order(table: Segments, n: int) -> Segments:
    """Each finished draw's segments, from the first to the last."""
    max_segments = table.starts.shape[1]
    columns = jnp.arange(max_segments)[None]
    used = columns < table.count[:, None]
    source = jnp.clip(table.count[:, None] - 1 - columns, 0, max_segments - 1)
    starts, kinds, values = jax.tree.map(
        lambda a: jnp.take_along_axis(a, in_lanes(source, a), axis=1),
        (table.starts, table.kinds, table.values),
    )
    return Segments(jnp.where(used, starts, n), jnp.where(used, kinds, FIRST), table.count, values)


def _as_hopped(model: Family, segments: Segments) -> Curves:
    return Curves(*jax.vmap(jax.vmap(model.snapshot))(segments.values))


def _as_draws(
    segments: Segments, curves: Curves, log_weights: Float[Array, "draws"], filtered: Filtered, points: Point
) -> Draws:
    """The tables for the user, with places as the user counts them."""
    starts, _, count, _ = segments
    max_segments = starts.shape[1]
    used = jnp.arange(max_segments)[None] < count[:, None]
    overflowed = count > max_segments
    spoil = jnp.where(overflowed, jnp.nan, 0).astype(points.y.dtype)
    spoil = in_lanes(spoil, curves.coefficients)
    last = jnp.clip(count - 1, 0, max_segments - 1)
    if curves.paths is None:
        knots = jnp.where(used, points.x[starts], jnp.inf)
    else:
        knots = jnp.where(points.live, points.x, jnp.inf)

    def where_used(table: Float[Array, "draws max_segments ..."]) -> Float[Array, "draws max_segments ..."]:
        return jnp.where(in_lanes(used, table), table, 0) + spoil

    return Draws(
        starts=jnp.where(used, filtered.order[starts], filtered.log_predictive.size),
        kinds=segments.kinds,
        coefficients=where_used(curves.coefficients),
        count=count,
        noise_sd=jnp.take_along_axis(curves.noise_sd, in_lanes(last, curves.noise_sd), axis=1)[:, 0],
        segment_noise_sd=curves.noise_sd,
        log_weights=log_weights,
        overflowed=overflowed.any(),
        paths=None if curves.paths is None else curves.paths + spoil,
        outliers=curves.outliers,
        knots=knots,
        effects=None if curves.effects is None else where_used(curves.effects),
    )


def _pick(uniform: Scalar, log_weights: Float[Array, "slots"]) -> tuple[Index, Scalar]:
    """An index drawn in proportion to the weights, and the log of their sum."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    running = jnp.cumsum(weights)
    # Rounding in the running sum must never land the choice on an empty slot.
    reached = (running >= uniform * running[-1]) & (weights > 0)
    return jnp.where(reached.any(), reached.argmax(), weights.argmax()), top + jnp.log(running[-1])


def _last_segments(
    key: Key,
    model: Smoothable,
    filtered: Filtered,
    x: Float[Array, "padded"],
    wanted: Bool[Array, "draws"],
    max_segments: int,
) -> _Walk:
    """Start each draw from the particles at the end of the series."""
    last = filtered.particles
    draws = wanted.size
    pick_key, draw_key = jax.random.split(key)
    slots = jax.vmap(_pick, (0, None))(jax.random.uniform(pick_key, (draws,), x.dtype), last.log_weights)[0]
    chosen = jax.vmap(at_slot, (None, 0))(last, slots)

    def draw(key: Key, belief: Belief, span: Scalar) -> Value:
        return model.draw(key, belief, FIRST, model.blank(), span)

    values = jax.vmap(draw)(jax.random.split(draw_key, draws), chosen.belief, x[-1] - x[chosen.starts])
    starts, kinds, rows = jax.tree.map(
        lambda a: jnp.broadcast_to(a[:, None], (draws, max_segments, *a.shape[1:])),
        (chosen.starts, chosen.kinds, values),
    )
    table = Segments(starts, kinds, wanted.astype(jnp.int32), rows)
    return _Walk(jnp.where(wanted, chosen.starts, 0), chosen.kinds, values, jnp.zeros(draws, x.dtype), table)


def _hop(
    key: Key, model: Smoothable, record: Change, x: Float[Array, "padded"], first: Index, walk: _Walk
) -> _Walk:
    """Draw one more segment for some of the draws whose earliest starts at `first` or later."""
    draws = walk.start.size
    lanes = min(max(_LANES, draws // 16), draws) if isinstance(draws, int) else _FEW_LANES
    due = walk.start >= first
    lane = jnp.where(due, jnp.cumsum(due, dtype=jnp.int32) - 1, lanes)
    # Spare lanes point past the last draw, so that what they write is dropped.
    rows = jnp.full(lanes, draws, jnp.int32).at[lane].set(jnp.arange(draws, dtype=jnp.int32), mode="drop")

    def one(row: Index) -> tuple[Index, Index, Value, Scalar]:
        own_key = jax.random.fold_in(jax.random.fold_in(key, row), walk.table.count[row])
        uniform = jax.random.uniform(jax.random.fold_in(own_key, 0), (), x.dtype)
        index, kind, following = jax.tree.map(lambda a: a[row], (walk.start, walk.kind, walk.value))
        ending, newborn = jax.tree.map(lambda a: a[index % STRETCH], record)
        prior = ending.log_weights + safe_log(succession(model, ending.kinds).probabilities[kind])
        slot, log_mixture = _pick(uniform, prior + model.log_carried(ending.belief, kind, following))
        own = jax.tree.map(lambda leaf: leaf[..., kind if leaf.shape[-1] > 1 else 0], newborn)
        log_collapsed = model.log_collapsed(own, kind, following)
        chosen = at_slot(ending, slot)
        value = model.draw(
            jax.random.fold_in(own_key, 1), chosen.belief, kind, following, x[index] - x[chosen.starts]
        )
        return chosen.starts, chosen.kinds, value, log_mixture - jax.nn.logsumexp(prior) - log_collapsed

    start, kind, value, log_ratio = jax.vmap(one)(jnp.where(rows < draws, rows, rows[0]))
    # If the weights are NaN the choice is arbitrary; the walk must still end, and shows the NaN.
    start = jnp.clip(start, 0, walk.start[jnp.minimum(rows, draws - 1)] - 1)

    table = walk.table
    column = table.count[jnp.minimum(rows, draws - 1)]
    starts, kinds, values = jax.tree.map(
        lambda old, new: old.at[rows, column].set(new, mode="drop"),
        (table.starts, table.kinds, table.values),
        (start, kind, value),
    )
    start, kind, value = jax.tree.map(
        lambda old, new: old.at[rows].set(new, mode="drop"), walk[:3], (start, kind, value)
    )
    table = Segments(starts, kinds, table.count.at[rows].add(1, mode="drop"), values)
    return _Walk(start, kind, value, walk.log_weight.at[rows].add(log_ratio, mode="drop"), table)
