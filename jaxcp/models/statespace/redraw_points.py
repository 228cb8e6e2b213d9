"""The redraw of any state, point by point: forward filtering, backward messages, forward draws.

Given the changes, the coefficients, σ and which points are outliers, the redraw under a normal law is exact.
The outliers are first drawn from a filter run along each draw's own changes, then once more given the curve.
A σ that drifts is drawn backwards from that same filter. Under another law, that filter also gives each value
a normal observation to stand for it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree, UInt32

from jaxcp.backend.batching import batch_max
from jaxcp.backend.kernel import as_kernel
from jaxcp.core.algebra import at, dot, sparse_dot, symmetric
from jaxcp.core.arrays import Index, Key, Lanes
from jaxcp.core.keys import threefry
from jaxcp.models.laws.noise import Variance, discount_factor
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.records import NO_CHANGE, Curves, Point, Segments, Sweep, Window
from jaxcp.models.statespace.belief import Belief
from jaxcp.models.statespace.gaussian import Gaussian, Row
from jaxcp.models.statespace.information import Message, draw_shocks
from jaxcp.models.statespace.system import HasStateSpace, StateSpace

Carry = TypeVar("Carry")
Paths = Float[Array, "draws n size"]
ByPoint = Float[Array, "n lanes"]

#: Draws made side by side.
_LANES = 64

#: Points between calls for random numbers.
_RUN = 32

#: Degrees of freedom that stand for a known σ².
_KNOWN = 1e4

#: In place of the next point's outlier flag, where no later point is observed.
_NO_FLAG = -1

#: A step in log σ so wide that σ before it is free of σ after it.
_FREE = 1e10


class _Given(NamedTuple):
    """One point, or all of them, with each draw's kind of change, noise and `Window.drawn_trend` there.

    Attributes:
        effect: What each draw's coefficients add to the predictor, if the state has any.
    """

    point: Point
    kind: Int[Array, "*points lanes"]
    sd: Float[Array, "*points lanes"]
    drawn_trend: tuple[Float[Array, "*points lanes"], ...]
    effect: Float[Array, "*points lanes"] | None

    def offset(self, space: StateSpace) -> Lanes:
        """The predictor, less the part that is redrawn. That is counted from the prior's level."""
        return space.level if self.effect is None else space.level + self.effect


class _Normals(NamedTuple):
    """Standard normal draws for a point's shocks, and a raw key for those of a change there."""

    shocks: Float[Array, "*run shocks lanes"]
    renewal_key: UInt32[Array, "*run 2"]


class _Filtered(NamedTuple):
    """What the filter knew at each point: the chance of an outlier, and (ν, γ) if σ drifts.

    Attributes:
        pseudo_observation: That of a law that is not normal, with its variance.
    """

    chance: ByPoint
    variance: tuple[ByPoint, ByPoint] | None
    pseudo_observation: tuple[ByPoint, ByPoint] | None


class _Later(NamedTuple):
    """A backward sweep's message; and the next point's outlier flag, σ less its growth, and step in log σ."""

    message: Message
    flag: Lanes
    sd: Lanes
    noise_step: Lanes


class _Earlier(NamedTuple):
    """What a forward sweep carries: the last point's state, chance of being an outlier, and σ."""

    z: list[Lanes]
    chance: Lanes
    sd: Lanes


class _Swept(NamedTuple):
    """A backward sweep and a forward one: what they give at each point, and what they carry out."""

    messages: Message
    flags: ByPoint
    sds: ByPoint
    paths: Float[Array, "n size lanes"]
    chances: ByPoint
    backward: _Later
    forward: _Earlier


#: For each `Sweep`, what it carries from point to point.
Edges = tuple[Belief, _Later, _Earlier]


class Redrawn(NamedTuple):
    """One window of some draws.

    Attributes:
        paths: The state at each point.
        flags: 1 where a point is an outlier; None if the model has none.
        sds: σ at each point; None unless it drifts.
        before: The state at the point before the first.
        sd_before: And σ.
        edges: What each sweep carries out of the window.
    """

    paths: Float[Array, "n size lanes"]
    flags: ByPoint | None
    sds: ByPoint | None
    before: Float[Array, "size lanes"]
    sd_before: Lanes
    edges: Edges


def redraw(key: Key, model: HasStateSpace, segments: Segments, points: Point) -> Curves:
    """Draw the state at every point, a batch of draws at a time."""
    space = model.state_space()
    n = len(points.x)
    draws = len(segments.count)
    lanes = min(_LANES, draws)
    sds = jnp.sqrt(segments.values.variance)
    wanted = (segments.count > 0).sum(dtype=jnp.int32)
    edges = blank_edges(model, jnp.zeros(lanes, sds.dtype))
    effects = tuple(segments.values.coefficients[..., j] for j in range(space.coefficient_count))
    tables = segments.starts, segments.kinds, sds, segments.values.z[: space.drawn_terms], effects

    def batch(number: Index, carry: tuple[Paths, Float[Array, "n"]]) -> tuple[Paths, Float[Array, "n"]]:
        all_paths, flagged = carry
        first = jnp.minimum(number * lanes, draws - lanes)
        rows = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=lanes)
        # No segment runs into a window that is the whole series.
        starts, *columns = jax.tree.map(lambda table: jnp.pad(rows(table), [(0, 0), (1, 0)], "edge"), tables)
        window = Window._make([starts.at[:, 0].set(n), *columns, edges, jnp.int32(Sweep.DRAW)])
        paths, flags, *_ = redraw_window(jax.random.fold_in(key, number), model, points, window)
        new = (rows(segments.count) > 0) & (first + jnp.arange(lanes) >= number * lanes)
        # The last lanes overlap the ones before, which must stay if only another series wants more.
        paths = jnp.where(number * lanes < wanted, jnp.moveaxis(paths, 2, 0), rows(all_paths))
        all_paths = lax.dynamic_update_slice_in_dim(all_paths, paths, first, 0)
        return all_paths, flagged if flags is None else flagged + (flags * new[None]).sum(axis=1)

    empty = jnp.zeros((draws, n, space.size), sds.dtype), jnp.zeros(n, sds.dtype)
    paths, flagged = lax.fori_loop(0, (batch_max(wanted) + lanes - 1) // lanes, batch, empty)
    at_starts = jnp.take_along_axis(paths, jnp.minimum(segments.starts, n - 1)[..., None], axis=1)
    outliers = None if space.law.outliers is None else flagged / wanted
    return Curves(at_starts[..., : space.terms], sds, paths, outliers)


def blank_edges(model: HasStateSpace, zero: Lanes) -> Edges:
    """What each sweep starts from at an end of the series."""
    space = model.state_space()
    size, outliers = space.size, space.law.outliers
    chance = zero if outliers is None else zero + outliers.probability
    state = Gaussian((zero,) * size, symmetric(size, lambda i, j: zero))
    belief = Belief(state, None if space.law.noise is None else Variance(zero, zero, zero), chance)
    later = _Later(Message.empty(size, zero), zero + _NO_FLAG, zero + 1, zero + _FREE)
    return belief, later, _Earlier([zero] * size, chance, zero + 1)


def _by_point(space: StateSpace, points: Point, window: Window) -> _Given:
    """Tables by segment, laid out by point."""
    lanes = len(window.starts)
    shape = points.x.size, lanes
    lane = jnp.arange(lanes)[:, None]
    kind = jnp.full(shape, NO_CHANGE, jnp.int32).at[window.starts, lane].set(window.kinds, mode="drop")
    if not (space.noise_changes or space.drawn_terms or window.effects):
        return _Given(points, kind, jnp.broadcast_to(window.noise_sd[:, 0], shape), (), None)
    column = jnp.cumsum(kind != NO_CHANGE, axis=0)
    sd, drawn_trend, effects = jax.tree.map(
        lambda table: table[lane.T, column], (window.noise_sd, window.drawn_trend, window.effects)
    )
    if space.coefficients is None or not effects:
        return _Given(points, kind, sd, drawn_trend, None)
    design = jnp.asarray(space.coefficients.design(points.x, points.extras))
    return _Given(points, kind, sd, drawn_trend, dot(effects, list(design.T[..., None])))


def redraw_window(key: Key, model: HasStateSpace, points: Point, window: Window) -> Redrawn:
    """Draw the state at the points of one window, or go only as far as some other window needs.

    Both draws of the outliers take the same message from the later windows, which is that of
    the first draw there. For a window that is the whole series there is no difference.
    """
    space = model.state_space()
    law = space.law
    all_given = _by_point(space, points, window)
    belief, end, start = window.edges
    runs = (points.live.sum(dtype=jnp.int32) + _RUN - 1) // _RUN
    shock_count = len(space.shocks(points.gap[0]))
    lanes = len(window.starts)

    drifts = law.noise_drift is not None
    zeros = jnp.zeros_like(all_given.sd)
    ones = zeros + 1, zeros + 1
    filtered = _Filtered(zeros, ones if drifts else None, None if law.is_conjugate else ones)
    if law.outliers is not None or drifts or not law.is_conjugate:
        belief, filtered = _scan_runs(model, runs, _filter_step, belief, all_given, filtered)

    def sweep(number: Index, last: _Swept) -> _Swept:
        backward_key, forward_key = jax.random.split(jax.random.fold_in(key, number))

        def uniforms(run: Index) -> Float[Array, "run uses lanes"]:
            shape = _RUN, 1 + drifts, lanes
            return jax.random.uniform(jax.random.fold_in(backward_key, run), shape, jnp.float32)

        def normals(run: Index) -> _Normals:
            shock_key, renewal_key = jax.random.split(jax.random.fold_in(forward_key, run))
            shocks = jax.random.normal(shock_key, (_RUN * shock_count * lanes,), jnp.float32)
            keys = jax.random.key_data(jax.random.split(renewal_key, _RUN))
            return _Normals(shocks.reshape(_RUN, shock_count, lanes), keys)

        inputs = all_given, filtered._replace(chance=last.chances)
        backward_runs = jnp.where((window.sweep == Sweep.DRAW) | (number == 0), runs, 0)
        backward, (messages, flags, sds) = _scan_runs(
            model,
            backward_runs,
            _backward_step,
            end,
            inputs,
            (last.messages, last.flags, last.sds),
            uniforms,
            reverse=True,
        )
        inputs = all_given._replace(sd=sds), messages
        forward_runs = jnp.where(window.sweep == Sweep.DRAW, runs, 0)
        forward, (paths, chances) = _scan_runs(
            model, forward_runs, _forward_step, start, inputs, (last.paths, last.chances), normals
        )
        backward = jax.tree.map(functools.partial(jnp.where, number == 0), backward, last.backward)
        return _Swept(messages, flags, sds, paths, chances, backward, forward)

    paths = jnp.zeros((points.x.size, space.size, lanes), zeros.dtype)
    messages = jax.tree.map(lambda _: lax.empty(zeros.shape, zeros.dtype), end.message)
    first = _Swept(messages, zeros, all_given.sd, paths, filtered.chance, end, start)
    sweeps = jnp.minimum(window.sweep, 1 if law.outliers is None else 2)
    last = lax.fori_loop(jnp.zeros_like(sweeps), batch_max(sweeps), sweep, first)
    before = jnp.stack([start.z[0] + space.level, *start.z[1:]])
    flags = None if law.outliers is None else last.flags
    edges = belief, last.backward, last.forward
    return Redrawn(last.paths, flags, last.sds if drifts else None, before, start.sd, edges)


def _scan_runs(
    model: HasStateSpace,
    runs: Index,
    step: Callable[..., tuple[Carry, PyTree]],
    carry: Carry,
    inputs: PyTree,
    outputs: PyTree,
    randoms: Callable[[Index], PyTree] | None = None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """Scan over the runs of points that hold data.

    Args:
        model: Passed on to each step.
        runs: How many runs those are.
        step: From the model, whether it runs on an accelerator, the carry, one point's inputs and its
            random numbers, to the next carry and an output.
        carry: The first carry.
        inputs: Arrays with a row for each point.
        outputs: Room for the outputs, likewise.
        randoms: From the number of a run to the random numbers of its points.
        reverse: Whether to start from the last point.

    Returns:
        The last carry, and the outputs.
    """
    most = batch_max(runs)

    def scan(model: HasStateSpace, carry: Carry, inputs: PyTree, wide: bool = False) -> tuple[Carry, PyTree]:
        return lax.scan(lambda carry, each: step(model, wide, carry, *each), carry, inputs, reverse=reverse)

    def run(number: Index, carry: Carry) -> tuple[Carry, PyTree]:
        sliced = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, number * _RUN, _RUN), inputs)
        kernel = as_kernel(scan, wide=functools.partial(scan, wide=True))
        return kernel(model, carry, (sliced, randoms and randoms(number)))

    def body(turn: Index, state: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, outputs = state
        number = most - 1 - turn if reverse else turn
        after, new = run(number, carry)
        # In a batch, a series with fewer runs takes the others' turns too.
        carry = jax.tree.map(functools.partial(jnp.where, number < runs), after, carry)
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * _RUN, axis=0)
        return carry, jax.tree.map(store, outputs, new)

    return lax.fori_loop(jnp.zeros_like(most), most, body, (carry, outputs))


def _at_changes(wide: bool, given: _Given, renew: Callable[[], Carry], unchanged: Carry) -> Carry:
    """Work that changes nothing at a point where no draw has a change, which is most of them.

    An accelerator does it anyway, since to branch it would have to wait for the host.
    """
    return renew() if wide else lax.cond((given.kind != NO_CHANGE).any(), renew, lambda: unchanged)


def _has_fresh_noise(space: StateSpace, given: _Given) -> Array:
    return (given.kind != NO_CHANGE) & space.draws_noise(given.kind)


def _filter_step(
    model: HasStateSpace, wide: bool, belief: Belief, given: _Given, _: None
) -> tuple[Belief, _Filtered]:
    """One step of a filter along known changes. It knows σ too, unless that drifts.

    Heavy outliers teach it nothing, so a filter that lost the curve would never find it again. With
    those, each segment starts from the trend and the σ that the smoother drew for it. A count's
    stand-in is made for the filter's belief, which then keeps its spread. To one that was sure of a low rate,
    zeros would say nothing, and the draw would be free to rise through them.
    """
    space = model.state_space()
    law = space.law
    point = given.point
    renewal = space.renewal(given.kind, jnp.ones_like(given.sd))
    moved = space.transition_covariance(belief.state.cov, point.gap)
    begins = given.kind != NO_CHANGE

    def entry(i: int, j: int) -> Lanes:
        value = jnp.where(renewal.kept[i] & renewal.kept[j], at(moved, i, j), 0)
        value = value + renewal.sds[i] ** 2 if i == j else value
        return jnp.where(begins, 0, value) if i < space.drawn_terms and law.is_conjugate else value

    mean = renewal.expected(space.transition(belief.state.mean, point.gap))
    for i, drawn in enumerate(given.drawn_trend):
        mean[i] = jnp.where(begins, drawn - space.level if i == 0 else drawn, mean[i])
    state = Gaussian(tuple(mean), symmetric(space.size, entry))
    belief = Belief(state, belief.variance and _variance_at(space, belief.variance, given), belief.outlier)
    row = Row(space.observation(point))
    pseudo_observation = None
    if not law.is_conjugate:
        seen = state.project(row)
        pseudo_observation = law.pseudo_observation(point, seen.mean + given.offset(space), seen.variance)
    updated, _density = belief.condition_on(law, point, row, given.offset(space))
    belief = jax.tree.map(lambda new, old: jnp.where(point.observed, new, old), updated, belief)
    assert belief.outlier is not None
    variance = None if belief.variance is None or law.noise_drift is None else belief.variance[:2]
    return belief, _Filtered(belief.outlier, variance, pseudo_observation)


def _variance_at(space: StateSpace, before: Variance, given: _Given) -> Variance:
    """The filter's belief about σ² at a point, before its value."""
    law = space.law
    if law.noise is None or law.noise_drift is None:
        known = jnp.full_like(given.sd, _KNOWN)
        return Variance(known, known * given.sd**2, known / 2)
    share = discount_factor(before.nu, law.noise_step(given.point.gap))
    fresh = _has_fresh_noise(space, given)
    first = law.noise.nu * given.sd**2 if space.drawn_terms else law.noise.gamma
    gamma = before.gamma * share * law.noise_factor(given.point.gap) ** 2
    return Variance.of(jnp.where(fresh, law.noise.nu, before.nu * share), jnp.where(fresh, first, gamma))


def _backward_step(
    model: HasStateSpace,
    wide: bool,
    later: _Later,
    inputs: tuple[_Given, _Filtered],
    uniforms: Float[Array, "uses lanes"],
) -> tuple[_Later, tuple[Message, Lanes, Lanes]]:
    """Draw a point's σ and whether it is an outlier, add it to the message, and pass that back one point."""
    given, (chance, variance, pseudo_observation) = inputs
    space = model.state_space()
    law = space.law
    point = given.point
    if variance is not None:
        given = given._replace(sd=_drifted_sd(*variance, later, uniforms[1].astype(chance.dtype)))
        noise_step = jnp.where(_has_fresh_noise(space, given), _FREE, law.noise_step(point.gap))
        later = later._replace(sd=given.sd * law.noise_factor(-point.gap), noise_step=noise_step)

    # A normal law's is the value itself, whatever the predictor is expected to be.
    y, noise = pseudo_observation or law.pseudo_observation(point, chance, chance)
    counted = point.observed
    flag = jnp.zeros_like(chance)
    if law.outliers is not None:
        outlying = point.observed & _is_outlier(law.outliers, chance, later.flag, uniforms[0])
        flag = outlying.astype(flag.dtype)
        later = later._replace(flag=jnp.where(point.observed, flag, later.flag))
        if law.outliers.heavy:
            counted = counted & ~outlying
        else:
            noise = noise + flag * law.outliers.scale**2

    precision = jnp.where(counted, 1 / (noise * given.sd**2), 0)
    here = later.message.plus_observation(space.observation(point), y - given.offset(space), precision)
    unrenewed = _at_changes(
        wide, given, lambda: here.before_renewal(space.renewal(given.kind, given.sd)), here
    )
    earlier = unrenewed.before_shocks(space.scaled_shocks(point.gap, given.sd)).before_transition(
        space, point.gap
    )
    return later._replace(message=earlier), (here, flag, given.sd)


def _drifted_sd(nu: Lanes, gamma: Lanes, later: _Later, uniform: Lanes) -> Lanes:
    """Draw σ at a point, given the filter's belief there and σ at the next.

    The mean of 1 / σ² is West and Harrison's. The scatter about it has the right variance, and is uniform in
    the logarithm: many such steps add up to a normal one.
    """
    share = discount_factor(nu, later.noise_step)
    precision = share / later.sd**2 + (1 - share) * nu / gamma
    return jnp.exp(jnp.sqrt(6 * (1 - share) / nu) * (uniform - 0.5)) / jnp.sqrt(precision)


def _is_outlier(outliers: Outliers, chance: Lanes, next_flag: Lanes, uniform: Lanes) -> Array:
    """Draw a point's flag, given its filtered chance and the flag of the next point that is observed."""

    def likelihood(flag: int) -> Lanes:
        onward = outliers.chance(flag)
        return jnp.where(next_flag == _NO_FLAG, 1, jnp.where(next_flag > 0, onward, 1 - onward))

    as_outlier = chance * likelihood(1)
    return uniform * (as_outlier + (1 - chance) * likelihood(0)) < as_outlier


def _forward_step(
    model: HasStateSpace,
    wide: bool,
    earlier: _Earlier,
    inputs: tuple[_Given, Message],
    normals: _Normals,
) -> tuple[_Earlier, tuple[Float[Array, "size lanes"], Lanes]]:
    """Draw the state at a point, and weigh the chance that the point is an outlier from it."""
    z, chance, _ = earlier
    given, here = inputs
    space = model.state_space()
    point = given.point
    unrenewed = _at_changes(
        wide, given, lambda: here.before_renewal(space.renewal(given.kind, given.sd)), here
    )
    shocks = space.scaled_shocks(point.gap, given.sd)
    moved = draw_shocks(
        space.transition(z, point.gap), unrenewed, shocks, normals.shocks.astype(chance.dtype)
    )

    def renewed() -> list[Lanes]:
        renewal = space.renewal(given.kind, given.sd)
        fresh = jax.random.normal(threefry(normals.renewal_key), (space.size, len(chance)), jnp.float32)
        return draw_shocks(renewal.expected(moved), here, renewal.scaled_shocks, fresh.astype(chance.dtype))

    z = _at_changes(wide, given, renewed, moved)
    if space.law.outliers is not None:
        prior = space.law.outliers.chance(chance)
        predictor = sparse_dot(space.observation(point), z) + given.offset(space)
        against = (1 - prior) * jnp.exp(-space.law.outlier_log_odds(point, predictor, given.sd))
        chance = jnp.where(point.observed & (prior > 0), prior / (prior + against), chance)
    return _Earlier(z, chance, given.sd), (jnp.stack([z[0] + space.level, *z[1:]]), chance)
