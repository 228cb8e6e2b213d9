"""The paper's iterated empirical Bayes, as a baseline for `learn`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast, replace, whole_number
from jaxcp.errors import InputError
from jaxcp.inference.filtering import filter
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.inference.smoothing import smooth
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.lengths import Geometric
from jaxcp.models.points import check_arrays


def empirical_bayes(
    key: Array,
    model: PiecewisePolynomial,
    x: Any,
    y: Any,
    iterations: int = 1,
    *,
    particles: int = 128,
    draws: int = 200,
    max_segments: int = 64,
    mask: Any = None,
    resampling: Resampling = SOR(),
) -> PiecewisePolynomial:
    """Set the scales and p to their averages over posterior draws, and repeat.

    The paper makes one pass. p is kept above 1 / (100 n), since it could never leave 0. If a draw
    has more than `max_segments` segments, the scales are NaN.
    """
    if not isinstance(model.lengths, Geometric) or any(kind.scales is not None for kind in model.kinds):
        raise InputError(
            "empirical_bayes needs Geometric lengths and kinds that share the model's scales; use learn"
        )
    check_arrays(x, y, mask, None)
    x, y = jnp.asarray(x), jnp.asarray(y)

    def update(model: PiecewisePolynomial, key: Array) -> tuple[PiecewisePolynomial, None]:
        filter_key, smooth_key = jax.random.split(key)
        drawn = smooth(
            smooth_key,
            model,
            filter(filter_key, model, x, y, particles, mask=mask, resampling=resampling),
            draws,
            max_segments,
        )
        fresh = (
            ~jnp.asarray(model.carried_table())[drawn.kinds, : model.terms]
            & (drawn.starts < len(x))[..., None]
        )
        scores = drawn.coefficients.at[..., 0].add(-model.level) / drawn.segment_noise_sd[..., None]
        scales = jnp.sqrt((fresh * scores**2).sum(axis=(0, 1)) / fresh.sum(axis=(0, 1)))
        p = jnp.maximum(drawn.count.mean(dtype=scales.dtype) - 1, 0.01) / (
            len(x) if mask is None else jnp.sum(mask)
        )
        return replace(model, scales=scales, lengths=replace(model.lengths, p=p)), None

    keys = jax.random.split(threefry(key), whole_number("iterations", iterations))
    return lax.scan(update, cast(model, jnp.result_type(x, y, float)), keys)[0]
