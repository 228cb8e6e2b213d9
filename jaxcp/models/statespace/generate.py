"""Series drawn from a state-space model, given its changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.core.algebra import sparse_dot
from jaxcp.core.arrays import Index, Key, Scalar
from jaxcp.models.laws.noise import Variance
from jaxcp.models.records import FIRST, Point
from jaxcp.models.statespace.system import StateSpace


class _Truth(NamedTuple):
    """The state's unrolled entries and its coefficients, σ, and 1 if the point is an outlier or else 0."""

    z: list[Scalar]
    coefficients: Float[Array, "coefficients"] | None
    sd: Scalar
    outlier: Scalar


def series(
    key: Key,
    space: StateSpace,
    kinds: Int[Array, "n"],
    points: Point,
    noise_sd: Scalar | None,
    start: Float[Array, "given"] | None,
) -> tuple[Float[Array, "n"], ...]:
    """Draw y, the curve and the noise's size at each point. The arguments are those of `Family.simulate`."""
    dtype = points.x.dtype
    law = space.law
    sd_key, start_key, point_key = jax.random.split(key, 3)

    def draw_sd(key: Key) -> Scalar:
        if law.noise is None:
            return jnp.ones((), dtype)
        return jnp.sqrt(Variance.of(law.noise.nu, law.noise.gamma).draw(key))

    def step(truth: _Truth, inputs: tuple[Point, Index, Index]) -> tuple[_Truth, list[Scalar]]:
        z, coefficients, sd, outlier = truth
        point, kind, index = inputs
        normal_key, outlier_key, noise_key = jax.random.split(jax.random.fold_in(point_key, index), 3)
        shocks = space.scaled_shocks(point.gap, sd)
        normals = iter(jax.random.normal(normal_key, (len(shocks) + space.size + 1,), dtype))

        z = space.transition(z, point.gap)
        for selection in shocks:
            size = next(normals)
            z = [value + selection[i] * size if i in selection else value for i, value in enumerate(z)]

        if law.noise_drift is not None:
            wobble = jax.random.normal(jax.random.fold_in(noise_key, 1), (), dtype)
            sd = sd * jnp.exp(law.noise_step(point.gap) * wobble) * law.noise_factor(point.gap)
        if space.noise_changes:
            sd = jnp.where((kind >= 0) & space.draws_noise(kind), draw_sd(noise_key), sd)
        renewal = space.renewal(kind, sd)
        for i, mean in enumerate(space.fresh_mean()):
            z[i] = jnp.where(renewal.kept[i], z[i], mean) + renewal.sds[i] * next(normals)
        if renewal.shift is not None:
            z[0] = z[0] + renewal.shift

        row = space.row(point)
        in_coefficients: Scalar | float = 0.0
        if coefficients is not None and row.coefficients is not None:
            steps = jax.random.normal(jax.random.fold_in(normal_key, 1), coefficients.shape, dtype)
            coefficients = coefficients + sd * space.coefficient_steps()[kind] * steps
            in_coefficients = (row.coefficients * coefficients).sum()
        if law.outliers is not None:
            outlier = jax.random.bernoulli(outlier_key, law.outliers.chance(outlier)).astype(dtype)
        predictor = sparse_dot(row.entries, z) + in_coefficients
        y = law.draw(jax.random.fold_in(outlier_key, 1), next(normals), point, predictor, sd, outlier)
        signal = sparse_dot({entry: row.entries[entry] for entry in (0, *space.signals)}, z)
        curve = law.inverse_link(signal + in_coefficients)
        return _Truth(z, coefficients, sd, outlier), [y, curve, sd * law.observation_sd(curve, point.extras)]

    sd = draw_sd(sd_key) if noise_sd is None or law.noise is None else jnp.asarray(noise_sd, dtype)
    z = space.fresh_mean() if start is None else _completed(start_key, space, start, sd)
    coefficients = None
    if space.coefficients is not None and space.coefficient_count:
        coefficients = space.coefficients.prior_mean()
        if start is not None:
            # A start that holds only a level stands for the whole predictor.
            coefficients = start[space.size :] if len(start) > space.size else 0 * coefficients
    outlier = jnp.zeros((), dtype) + (0 if law.outliers is None else law.outliers.probability)
    return tuple(
        lax.scan(step, _Truth(z, coefficients, sd, outlier), (points, kinds, jnp.arange(kinds.size)))[1]
    )


def _completed(key: Key, space: StateSpace, start: Float[Array, "given"], sd: Scalar) -> list[Scalar]:
    """The unrolled entries from the first few. The rest are 0 in the curve, and drawn in the noise."""
    z = [*start[: space.size], *space.fresh_mean()[len(start) :]]
    known = max(len(start), space.terms)
    if known < space.size:
        normals = jax.random.normal(key, (space.size - known,), sd.dtype)
        drawn = sd * jnp.sqrt(space.fresh_variances()[FIRST, known:]) * normals
        z[known:] = [z[i] if i in space.signals else drawn[i - known] for i in range(known, space.size)]
    return z
