"""Series drawn from a piecewise polynomial model, given its changes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.core import algebra
from jaxcp.models.gaussian import information
from jaxcp.models.gaussian.noise import Variance
from jaxcp.models.gaussian.specification import Specification
from jaxcp.models.protocols import Point


def series(
    key: Array, model: Specification, kinds: Array, points: Point, noise_sd: Any, start: Array | None
) -> tuple[Array, Array, Array]:
    """Draw y, the curve and the noise's standard deviation at each point."""
    dtype = points.x.dtype
    shock_count = len(model.shocks(points.gap[0]))

    def draw_sd(key: Array) -> Array:
        return jnp.sqrt(Variance.of(model.noise.nu, model.noise.gamma).draw(key))

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (z, sd, flag), (point, kind, index) = carry, inputs
        normal_key, flag_key, noise_key = jax.random.split(jax.random.fold_in(point_key, index), 3)
        normals = jax.random.normal(normal_key, (shock_count + model.size + 1,), dtype)
        z = model.move(z, point.gap)
        for number, shock in enumerate(model.shocks(point.gap)):
            z = [v + sd * shock.get(i, 0) * normals[number] for i, v in enumerate(z)]
        if model.noise_changes:
            sd = jnp.where((kind >= 0) & model.draws_noise(kind), draw_sd(noise_key), sd)
        kept, shocks = information.renewal(model.carried_table(), model.fresh_variances(), kind, sd)
        z = [
            jnp.where(kept[i], z[i], mean + shocks[i][i] * normals[shock_count + i])
            for i, mean in enumerate(model.fresh_mean())
        ]
        variance = model.white_noise(point)
        if model.outliers is not None:
            flag = jax.random.bernoulli(flag_key, model.outliers.chance(flag)).astype(dtype)
            variance = variance + flag * model.outliers.scale**2
        y = algebra.total(z[i] for i in model.seen) + sd * jnp.sqrt(variance) * normals[-1]
        return (z, sd, flag), (y, z[0], sd)

    sd_key, start_key, point_key = jax.random.split(key, 3)
    sd = draw_sd(sd_key) if noise_sd is None else jnp.asarray(noise_sd, dtype)
    z = model.fresh_mean()
    if start is not None:
        z[: len(start)] = list(start)
        if model.autoregression is not None and len(start) < model.size:
            z[-1] = sd * jnp.sqrt(model.fresh_variances()[-1, -1]) * jax.random.normal(start_key, (), dtype)
    flag = jnp.zeros((), dtype) + (0 if model.outliers is None else model.outliers.probability)
    scanned: Any = lax.scan(step, (z, sd, flag), (points, kinds, jnp.arange(len(kinds))))
    y, curve, sds = scanned[1]
    offset = model.regression(points.x, points.extras)
    return y + offset, curve + offset, sds
