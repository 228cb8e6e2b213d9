"""The redraw of a curve that has something hidden at each point: drift, AR noise or outliers.

Given the changes, the noise and which points are outliers, the redraw is exact. The outliers are
first drawn from a filter run along each draw's own changes, then once more given the curve.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.batching import batch_max
from jaxcp.backend.kernel import as_kernel
from jaxcp.core import algebra
from jaxcp.core.algebra import at, symmetric
from jaxcp.models.gaussian import belief as gaussian, information
from jaxcp.models.gaussian.belief import Gaussian
from jaxcp.models.gaussian.information import Message, Shock
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.gaussian.specification import Specification
from jaxcp.models.protocols import NO_CHANGE, Curves, Point, Segments

#: Draws made side by side, and points between calls for random numbers.
_LANES, _RUN = 64, 32

#: Degrees of freedom that stand for a known σ².
_KNOWN = 1e4


class _Site(NamedTuple):
    """One point, with each draw's kind of change and noise there."""

    point: Point
    kind: Array
    sd: Array


def redraw(key: Array, model: Specification, segments: Segments, points: Point) -> Curves:
    """Draw the coefficients at every point."""
    draws, n = len(segments.count), len(points.x)
    lanes = min(_LANES, draws)
    sds = jnp.sqrt(segments.values.variance)

    def batch(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(number * lanes, draws - lanes)
        starts, kinds, sd, count = (
            lax.dynamic_slice_in_dim(table, first, lanes)
            for table in (segments.starts, segments.kinds, sds, segments.count)
        )
        lane = jnp.arange(lanes)[:, None]
        kind = jnp.full((n, lanes), NO_CHANGE, jnp.int32).at[starts, lane].set(kinds, mode="drop")
        if model.noise_changes:
            sd = sd[lane.T, jnp.maximum(jnp.cumsum(kind != NO_CHANGE, axis=0) - 1, 0)]
        else:
            sd = jnp.broadcast_to(sd[:, 0], (n, lanes))
        paths, flags = _draw(jax.random.fold_in(key, number), model, _Site(points, kind, sd))
        new = (count > 0) & (first + lane[:, 0] >= number * lanes)
        # The last lanes overlap the ones before, which must stay if only another series wants more.
        paths = jnp.where(number * lanes < wanted, paths, lax.dynamic_slice_in_dim(carry[0], first, lanes))
        paths = lax.dynamic_update_slice_in_dim(carry[0], paths, first, 0)
        return paths, carry[1] + (flags * new[None]).sum(axis=1)

    wanted = (segments.count > 0).sum(dtype=jnp.int32)
    empty = jnp.zeros((draws, n, model.size), sds.dtype), jnp.zeros(n, sds.dtype)
    paths, flagged = lax.fori_loop(0, (batch_max(wanted) + lanes - 1) // lanes, batch, empty)
    coefficients = jnp.take_along_axis(paths, jnp.minimum(segments.starts, n - 1)[..., None], axis=1)[
        ..., : model.terms
    ]
    return Curves(coefficients, sds, paths, None if model.outliers is None else flagged / wanted)


def _draw(key: Array, model: Specification, sites: _Site) -> tuple[Array, Array]:
    """Paths (lanes, n, size) and outlier flags (n, lanes) for one batch of draws."""
    zero = jnp.zeros_like(sites.sd[0])
    runs = (batch_max(sites.point.live.sum(dtype=jnp.int32)) + _RUN - 1) // _RUN
    walk = functools.partial(_walk, model, runs)
    shock_count = len(model.shocks(sites.point.gap[0])) + model.size
    chances, usual = jnp.zeros_like(sites.sd), zero
    if model.outliers is not None:
        usual = zero + model.outliers.probability
        nothing = Gaussian(
            (zero,) * model.size, symmetric(model.size, lambda i, j: zero), Variance(zero, zero, zero), usual
        )
        chances = walk(_screen, nothing, sites)

    def sweep(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        backward_key, forward_key = jax.random.split(jax.random.fold_in(key, number))

        def uniforms(run: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(backward_key, run), (_RUN, len(zero)), jnp.float32)

        def normals(run: Array) -> Array:
            shape = (_RUN, shock_count, len(zero))
            return jax.random.normal(jax.random.fold_in(forward_key, run), shape, jnp.float32)

        start = Message.silent(model.size, zero), zero - 1
        messages, flags = walk(_backwards, start, (sites, carry[0]), uniforms, reverse=True)
        paths, chances = walk(_forwards, ([zero] * model.size, usual), (sites, messages), normals)
        return chances, paths, flags

    paths = jnp.zeros((len(chances), model.size, len(zero)), zero.dtype)
    _, paths, flags = lax.fori_loop(0, 1 if model.outliers is None else 2, sweep, (chances, paths, chances))
    return jnp.moveaxis(paths, 2, 0), flags


def _walk(
    model: Specification,
    runs: Array,
    step: Callable[..., Any],
    carry: Any,
    inputs: Any,
    randoms: Callable[[Array], Array] | None = None,
    reverse: bool = False,
) -> Any:
    """Scan `step` over the runs of points that hold data, and stack its outputs."""
    dtype = model.level.dtype

    def scan(model: Specification, carry: Any, inputs: Any) -> Any:
        return lax.scan(lambda carry, each: step(model, carry, *each), carry, inputs, reverse=reverse)

    def run(number: Array, carry: Any) -> Any:
        sliced = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, number * _RUN, _RUN), inputs)
        return as_kernel(scan)(model, carry, (sliced, randoms and randoms(number).astype(dtype)))

    def body(count: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        number = runs - 1 - count if reverse else count
        carry, outputs = jitted(number, state[0])
        return carry, jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, number * _RUN, 0), state[1], outputs
        )

    jitted, n = jax.jit(run), len(jax.tree.leaves(inputs)[0])
    shapes = jax.eval_shape(jitted, runs, carry)[1]
    outputs = jax.tree.map(lambda s: jnp.zeros((n, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(runs), runs, body, (carry, outputs))[1]


def _renewal(model: Specification, site: _Site) -> tuple[list[Array], list[Shock]]:
    return information.renewal(model.carried_table(), model.fresh_variances(), site.kind, site.sd)


def _wander(model: Specification, site: _Site) -> list[Shock]:
    return [{i: g * site.sd for i, g in shock.items()} for shock in model.shocks(site.point.gap)]


def _screen(model: Specification, belief: Gaussian, site: _Site, _: None) -> tuple[Gaussian, Array]:
    """One step of a filter along known changes: P(outlier | the data so far)."""
    assert model.outliers is not None
    belief, point = model.advance(belief, site.point.gap), site.point
    kept, shocks = _renewal(model, site)

    def entry(i: int, j: int) -> Array:
        return jnp.where(
            kept[i] & kept[j], at(belief.cov, i, j), (shocks[i][i] / site.sd) ** 2 if i == j else 0
        )

    mean = tuple(jnp.where(k, m, 0) for k, m in zip(kept, belief.mean, strict=True))
    known = Variance(jnp.full_like(site.sd, _KNOWN), _KNOWN * site.sd**2, jnp.ones_like(site.sd))
    belief = Gaussian(mean, symmetric(model.size, entry), known, belief.outlier)
    outliers = model.outliers.chance(belief.outlier), model.outliers.scale**2
    updated, _density = gaussian.observe(
        belief, point.y - model.level, model.seen, model.white_noise(point), outliers
    )
    belief = jax.tree.map(lambda new, old: jnp.where(point.observed, new, old), updated, belief)
    return belief, belief.outlier


def _backwards(
    model: Specification, carry: tuple[Message, Array], inputs: tuple[_Site, Array], uniform: Array
) -> tuple[tuple[Message, Array], tuple[Message, Array]]:
    """Flag a point as an outlier or not, add it to the message, and pass that back one point."""
    (message, next_flag), (site, chance) = carry, inputs
    point, noise, flag = site.point, model.white_noise(site.point), jnp.zeros_like(chance)
    if model.outliers is not None:
        wild, calm = (
            jnp.where(next_flag < 0, 1, jnp.where(next_flag > 0, onward, 1 - onward))
            for onward in (model.outliers.chance(1), model.outliers.chance(0))
        )
        flag = (point.observed & (uniform * (chance * wild + (1 - chance) * calm) < chance * wild)).astype(
            flag.dtype
        )
        noise, next_flag = noise + flag * model.outliers.scale**2, jnp.where(point.observed, flag, next_flag)

    weight = jnp.where(point.observed, 1 / (noise * site.sd**2), 0)
    seen = [weight * (i in model.seen) for i in range(model.size)]
    own = symmetric(model.size, lambda i, j: seen[i] * (j in model.seen))
    here = message.plus(Message(own, tuple(w * (point.y - model.level) for w in seen)))

    kept, shocks = _renewal(model, site)
    message = information.before(information.before(here, shocks)[0].only(kept), _wander(model, site))[0]

    def back(vector: algebra.Vector) -> algebra.Vector:
        rest = model.move(vector, point.gap)[model.terms :]
        return algebra.shift_transposed(vector[: model.terms], point.gap) + rest

    message = Message(algebra.sandwich(back, message.precision), tuple(back(message.pull)))
    return (message, next_flag), (here, flag)


def _forwards(
    model: Specification, carry: tuple[list[Array], Array], inputs: tuple[_Site, Message], normals: Array
) -> tuple[tuple[list[Array], Array], tuple[Array, Array]]:
    """Draw the state at a point, and weigh the chance that the point is an outlier from it."""
    (z, chance), (site, here) = carry, inputs
    point, (kept, shocks) = site.point, _renewal(model, site)
    carried = information.before(here, shocks)[0].only(kept)
    z = information.after(model.move(z, point.gap), carried, _wander(model, site), normals[model.size :])
    z = information.after([jnp.where(k, v, 0) for k, v in zip(kept, z, strict=True)], here, shocks, normals)
    if model.outliers is not None:
        calm, prior = model.white_noise(point), model.outliers.chance(chance)
        wild = calm + model.outliers.scale**2
        error = (point.y - model.level - algebra.total(z[i] for i in model.seen)) / site.sd
        odds = (1 - prior) * jnp.sqrt(wild / calm) * jnp.exp(0.5 * error**2 * (1 / wild - 1 / calm))
        chance = jnp.where(point.observed & (prior > 0), prior / (prior + odds), chance)
    return (z, chance), (jnp.stack([z[0] + model.level, *z[1:]]), chance)
