"""Series drawn from a Gaussian model, given its changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.core.algebra import sparse_dot
from jaxcp.core.arrays import Index, Key, Scalar
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.gaussian.structure import Structure
from jaxcp.models.records import FIRST, Point


class _Truth(NamedTuple):
    """The state, σ, and 1 if the point is an outlier or else 0."""

    z: list[Scalar]
    sd: Scalar
    outlier: Scalar


def series(
    key: Key,
    model: Structure,
    kinds: Int[Array, "n"],
    points: Point,
    noise_sd: Scalar | None,
    start: Float[Array, "given"] | None,
) -> tuple[Float[Array, "n"], ...]:
    """Draw y, the curve and σ at each point. The arguments are those of `Family.simulate`."""
    dtype = points.x.dtype
    space = model.state_space()
    sd_key, start_key, point_key = jax.random.split(key, 3)

    def draw_sd(key: Key) -> Scalar:
        return jnp.sqrt(Variance.of(model.noise.nu, model.noise.gamma).draw(key))

    def step(truth: _Truth, inputs: tuple[Point, Index, Index]) -> tuple[_Truth, list[Scalar]]:
        z, sd, outlier = truth
        point, kind, index = inputs
        normal_key, outlier_key, noise_key = jax.random.split(jax.random.fold_in(point_key, index), 3)
        shocks = space.scaled_shocks(point.gap, sd)
        normals = iter(jax.random.normal(normal_key, (len(shocks) + space.size + 1,), dtype))

        z = space.transition(z, point.gap)
        for loadings in shocks:
            size = next(normals)
            z = [value + loadings[i] * size if i in loadings else value for i, value in enumerate(z)]

        if model.noise_drift is not None:
            wobble = jax.random.normal(jax.random.fold_in(noise_key, 1), (), dtype)
            sd = sd * jnp.exp(model.noise_step(point.gap) * wobble)
        if model.noise_changes:
            sd = jnp.where((kind >= 0) & model.draws_noise(kind), draw_sd(noise_key), sd)
        renewal = space.renewal(kind, sd)
        for i, mean in enumerate(model.fresh_mean()):
            z[i] = jnp.where(renewal.kept[i], z[i], mean) + renewal.sds[i] * next(normals)
        if renewal.shift is not None:
            z[0] = z[0] + renewal.shift

        variance = space.white_noise(point)
        if model.outliers is not None:
            outlier = jax.random.bernoulli(outlier_key, model.outliers.chance(outlier)).astype(dtype)
            width = model.outliers.scale**2
            if model.outliers.heavy:
                # A normal variable over another is Cauchy.
                divisor = jax.random.normal(jax.random.fold_in(outlier_key, 1), (), dtype)
                width = (variance + width) / jnp.maximum(divisor**2, jnp.finfo(dtype).eps) - variance
            variance = variance + outlier * width
        row = space.observation(point)
        y = sparse_dot(row, z) + sd * jnp.sqrt(variance) * next(normals)
        curve = sparse_dot({entry: row[entry] for entry in (0, *space.signals)}, z)
        return _Truth(z, sd, outlier), [y, curve, sd]

    sd = draw_sd(sd_key) if noise_sd is None else jnp.asarray(noise_sd, dtype)
    z = model.fresh_mean() if start is None else _completed(start_key, model, start, sd)
    outlier = jnp.zeros((), dtype) + (0 if model.outliers is None else model.outliers.probability)
    _, drawn = lax.scan(step, _Truth(z, sd, outlier), (points, kinds, jnp.arange(kinds.size)))
    y, trend, sds = drawn
    offset = model.regression(points.x, points.extras)
    return y + offset, trend + offset, sds


def _completed(key: Key, model: Structure, start: Float[Array, "given"], sd: Scalar) -> list[Scalar]:
    """A state from its first entries. What is missing is 0 in the curve, and from the prior in the noise."""
    space = model.state_space()
    z = [*start, *model.fresh_mean()[len(start) :]]
    known = max(len(start), space.terms)
    if known < space.size:
        normals = jax.random.normal(key, (space.size - known,), sd.dtype)
        drawn = sd * jnp.sqrt(space.fresh_variances()[FIRST, known:]) * normals
        z[known:] = [z[i] if i in space.signals else drawn[i - known] for i in range(known, space.size)]
    return z
