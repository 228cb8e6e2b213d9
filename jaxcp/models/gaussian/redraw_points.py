"""The redraw of any state, point by point: forward filtering, backward messages, forward draws.

Given the changes, the noise and which points are outliers, the redraw is exact. The outliers are
first drawn from a filter run along each draw's own changes, then once more given the curve.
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
from jaxcp.core.algebra import at, sparse_dot, symmetric
from jaxcp.core.arrays import Index, Key, Lanes
from jaxcp.core.keys import threefry
from jaxcp.models.gaussian.belief import Gaussian, observe
from jaxcp.models.gaussian.information import Message, draw_shocks
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.gaussian.outliers import Outliers
from jaxcp.models.gaussian.structure import Structure
from jaxcp.models.records import NO_CHANGE, Curves, Point, Segments, Sweep, Window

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


class _Site(NamedTuple):
    """One point, or all of them, with each draw's kind of change and noise there."""

    point: Point
    kind: Int[Array, "*points lanes"]
    sd: Float[Array, "*points lanes"]


class _Normals(NamedTuple):
    """Standard normal draws for a point's shocks, and a raw key for those of a change there."""

    shocks: Float[Array, "*run shocks lanes"]
    renewal_key: UInt32[Array, "*run 2"]


class _Swept(NamedTuple):
    """A backward sweep and a forward one: what they give at each point, and what they carry out."""

    messages: Message
    flags: ByPoint
    paths: Float[Array, "n size lanes"]
    chances: ByPoint
    earlier: tuple[Message, Lanes]
    later: tuple[list[Lanes], Lanes]


#: For each `Sweep`, what it carries from point to point: a belief; a message and the next point's
#: outlier flag; the state and the chance that the last point was an outlier.
Edges = tuple[Gaussian, tuple[Message, Lanes], tuple[list[Lanes], Lanes]]


class Redrawn(NamedTuple):
    """One window of some draws.

    Attributes:
        paths: The state at each point.
        flags: 1 where a point is an outlier; None if the model has none.
        before: The state at the point before the first.
        edges: What each sweep carries out of the window.
    """

    paths: Float[Array, "n size lanes"]
    flags: ByPoint | None
    before: Float[Array, "size lanes"]
    edges: Edges


def redraw(key: Key, model: Structure, segments: Segments, points: Point) -> Curves:
    """Draw the state at every point, a batch of draws at a time."""
    space = model.state_space()
    n = len(points.x)
    draws = len(segments.count)
    lanes = min(_LANES, draws)
    sds = jnp.sqrt(segments.values.variance)
    wanted = (segments.count > 0).sum(dtype=jnp.int32)
    edges = blank_edges(model, jnp.zeros(lanes, sds.dtype))

    def batch(number: Index, carry: tuple[Paths, Float[Array, "n"]]) -> tuple[Paths, Float[Array, "n"]]:
        all_paths, flagged = carry
        first = jnp.minimum(number * lanes, draws - lanes)
        rows = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=lanes)
        # No segment runs into a window that is the whole series.
        starts, kinds, noise_sd = (
            jnp.pad(rows(table), [(0, 0), (1, 0)], "edge") for table in (segments.starts, segments.kinds, sds)
        )
        starts = starts.at[:, 0].set(n)
        window = Window(starts, kinds, noise_sd, edges, jnp.int32(Sweep.DRAW))
        paths, flags, _, _ = redraw_window(jax.random.fold_in(key, number), model, points, window)
        new = (rows(segments.count) > 0) & (first + jnp.arange(lanes) >= number * lanes)
        # The last lanes overlap the ones before, which must stay if only another series wants more.
        paths = jnp.where(number * lanes < wanted, jnp.moveaxis(paths, 2, 0), rows(all_paths))
        all_paths = lax.dynamic_update_slice_in_dim(all_paths, paths, first, 0)
        return all_paths, flagged if flags is None else flagged + (flags * new[None]).sum(axis=1)

    empty = jnp.zeros((draws, n, space.size), sds.dtype), jnp.zeros(n, sds.dtype)
    paths, flagged = lax.fori_loop(0, (batch_max(wanted) + lanes - 1) // lanes, batch, empty)
    at_starts = jnp.take_along_axis(paths, jnp.minimum(segments.starts, n - 1)[..., None], axis=1)
    outliers = None if model.outliers is None else flagged / wanted
    return Curves(at_starts[..., : space.terms], sds, paths, outliers)


def blank_edges(model: Structure, zero: Lanes) -> Edges:
    """What each sweep starts from at an end of the series."""
    size = model.state_space().size
    chance = zero if model.outliers is None else zero + model.outliers.probability
    belief = Gaussian((zero,) * size, symmetric(size, lambda i, j: zero), Variance(zero, zero, zero), chance)
    return belief, (Message.empty(size, zero), zero + _NO_FLAG), ([zero] * size, chance)


def _sites(model: Structure, points: Point, window: Window) -> _Site:
    """Tables by segment, laid out by point."""
    lanes = len(window.starts)
    shape = points.x.size, lanes
    lane = jnp.arange(lanes)[:, None]
    kind = jnp.full(shape, NO_CHANGE, jnp.int32).at[window.starts, lane].set(window.kinds, mode="drop")
    if not model.noise_changes:
        return _Site(points, kind, jnp.broadcast_to(window.noise_sd[:, 0], shape))
    return _Site(points, kind, window.noise_sd[lane.T, jnp.cumsum(kind != NO_CHANGE, axis=0)])


def redraw_window(key: Key, model: Structure, points: Point, window: Window) -> Redrawn:
    """Draw the state at the points of one window, or go only as far as some other window needs.

    Both draws of the outliers take the same message from the later windows, which is that of
    the first draw there. For a window that is the whole series there is no difference.
    """
    space = model.state_space()
    sites = _sites(model, points, window)
    belief, end, start = window.edges
    runs = (points.live.sum(dtype=jnp.int32) + _RUN - 1) // _RUN
    shock_count = len(space.shocks(points.gap[0]))
    lanes = len(window.starts)

    chances = jnp.zeros_like(sites.sd)
    if model.outliers is not None:
        belief, chances = _scan_runs(model, runs, _filter_step, belief, sites, chances)

    def sweep(number: Index, last: _Swept) -> _Swept:
        backward_key, forward_key = jax.random.split(jax.random.fold_in(key, number))

        def uniforms(run: Index) -> Float[Array, "run lanes"]:
            return jax.random.uniform(jax.random.fold_in(backward_key, run), (_RUN, lanes), jnp.float32)

        def normals(run: Index) -> _Normals:
            shock_key, renewal_key = jax.random.split(jax.random.fold_in(forward_key, run))
            shocks = jax.random.normal(shock_key, (_RUN * shock_count * lanes,), jnp.float32)
            keys = jax.random.key_data(jax.random.split(renewal_key, _RUN))
            return _Normals(shocks.reshape(_RUN, shock_count, lanes), keys)

        inputs = sites, last.chances
        backward_runs = jnp.where((window.sweep == Sweep.DRAW) | (number == 0), runs, 0)
        earlier, (messages, flags) = _scan_runs(
            model,
            backward_runs,
            _backward_step,
            end,
            inputs,
            (last.messages, last.flags),
            uniforms,
            reverse=True,
        )
        inputs = sites, messages
        forward_runs = jnp.where(window.sweep == Sweep.DRAW, runs, 0)
        later, (paths, chances) = _scan_runs(
            model, forward_runs, _forward_step, start, inputs, (last.paths, last.chances), normals
        )
        earlier = jax.tree.map(functools.partial(jnp.where, number == 0), earlier, last.earlier)
        return _Swept(messages, flags, paths, chances, earlier, later)

    zeros = jnp.zeros_like(chances)
    paths = jnp.zeros((points.x.size, space.size, lanes), zeros.dtype)
    messages = jax.tree.map(lambda _: lax.empty(zeros.shape, zeros.dtype), end[0])
    first = _Swept(messages, zeros, paths, chances, end, start)
    sweeps = jnp.minimum(window.sweep, 1 if model.outliers is None else 2)
    last = lax.fori_loop(jnp.zeros_like(sweeps), batch_max(sweeps), sweep, first)
    before = jnp.stack([start[0][0] + model.level, *start[0][1:]])
    flags = None if model.outliers is None else last.flags
    return Redrawn(last.paths, flags, before, (belief, last.earlier, last.later))


def _scan_runs(
    model: Structure,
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

    def scan(model: Structure, carry: Carry, inputs: PyTree, wide: bool = False) -> tuple[Carry, PyTree]:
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


def _at_changes(wide: bool, site: _Site, renew: Callable[[], Carry], unchanged: Carry) -> Carry:
    """Work that changes nothing at a point where no draw has a change, which is most of them.

    An accelerator does it anyway, since to branch it would have to wait for the host.
    """
    return renew() if wide else lax.cond((site.kind != NO_CHANGE).any(), renew, lambda: unchanged)


def _filter_step(
    model: Structure, wide: bool, belief: Gaussian, site: _Site, _: None
) -> tuple[Gaussian, Lanes | None]:
    """One step of a filter along known changes and σ. Its output is P(outlier | the data so far)."""
    space = model.state_space()
    point = site.point
    renewal = space.renewal(site.kind, site.sd)
    moved = space.transition_covariance(belief.cov, point.gap)

    def entry(i: int, j: int) -> Lanes:
        fresh = (renewal.sds[i] / site.sd) ** 2 if i == j else 0
        return jnp.where(renewal.kept[i] & renewal.kept[j], at(moved, i, j), fresh)

    belief = Gaussian(
        mean=tuple(renewal.carry(space.transition(belief.mean, point.gap))),
        cov=symmetric(space.size, entry),
        variance=Variance(jnp.full_like(site.sd, _KNOWN), _KNOWN * site.sd**2, jnp.ones_like(site.sd)),
        outlier=belief.outlier,
    )
    y = point.y - model.level
    updated = observe(belief, y, space.observation(point), space.white_noise(point), model.outliers)[0]
    belief = jax.tree.map(lambda new, old: jnp.where(point.observed, new, old), updated, belief)
    return belief, belief.outlier


def _backward_step(
    model: Structure, wide: bool, carry: tuple[Message, Lanes], inputs: tuple[_Site, Lanes], uniform: Lanes
) -> tuple[tuple[Message, Lanes], tuple[Message, Lanes]]:
    """Flag a point as an outlier or not, add it to the message, and pass that back one point."""
    later, next_flag = carry
    site, chance = inputs
    space = model.state_space()
    point = site.point
    noise = space.white_noise(point)
    flag = jnp.zeros_like(chance)
    if model.outliers is not None:
        flag = (point.observed & _is_outlier(model.outliers, chance, next_flag, uniform)).astype(flag.dtype)
        noise = noise + flag * model.outliers.scale**2
        next_flag = jnp.where(point.observed, flag, next_flag)

    precision = jnp.where(point.observed, 1 / (noise * site.sd**2), 0)
    here = later.plus_observation(space.observation(point), point.y - model.level, precision)
    unrenewed = _at_changes(wide, site, lambda: here.before_renewal(space.renewal(site.kind, site.sd)), here)
    earlier = unrenewed.before_shocks(space.scaled_shocks(point.gap, site.sd)).before_transition(
        space, point.gap
    )
    return (earlier, next_flag), (here, flag)


def _is_outlier(outliers: Outliers, chance: Lanes, next_flag: Lanes, uniform: Lanes) -> Array:
    """Draw a point's flag, given its filtered chance and the flag of the next point that is observed."""

    def likelihood(flag: int) -> Lanes:
        onward = outliers.chance(flag)
        return jnp.where(next_flag == _NO_FLAG, 1, jnp.where(next_flag > 0, onward, 1 - onward))

    as_outlier = chance * likelihood(1)
    return uniform * (as_outlier + (1 - chance) * likelihood(0)) < as_outlier


def _forward_step(
    model: Structure,
    wide: bool,
    carry: tuple[list[Lanes], Lanes],
    inputs: tuple[_Site, Message],
    normals: _Normals,
) -> tuple[tuple[list[Lanes], Lanes], tuple[Float[Array, "size lanes"], Lanes]]:
    """Draw the state at a point, and weigh the chance that the point is an outlier from it."""
    z, chance = carry
    site, here = inputs
    space = model.state_space()
    point = site.point
    unrenewed = _at_changes(wide, site, lambda: here.before_renewal(space.renewal(site.kind, site.sd)), here)
    shocks = space.scaled_shocks(point.gap, site.sd)
    moved = draw_shocks(
        space.transition(z, point.gap), unrenewed, shocks, normals.shocks.astype(chance.dtype)
    )

    def renewed() -> list[Lanes]:
        renewal = space.renewal(site.kind, site.sd)
        fresh = jax.random.normal(threefry(normals.renewal_key), (space.size, len(chance)), jnp.float32)
        return draw_shocks(renewal.carry(moved), here, renewal.scaled_shocks, fresh.astype(chance.dtype))

    z = _at_changes(wide, site, renewed, moved)
    if model.outliers is not None:
        prior = model.outliers.chance(chance)
        usual = space.white_noise(point)
        large = usual + model.outliers.scale**2
        error = (point.y - model.level - sparse_dot(space.observation(point), z)) / site.sd
        against = (1 - prior) * jnp.sqrt(large / usual) * jnp.exp(0.5 * error**2 * (1 / large - 1 / usual))
        chance = jnp.where(point.observed & (prior > 0), prior / (prior + against), chance)
    return (z, chance), (jnp.stack([z[0] + model.level, *z[1:]]), chance)
