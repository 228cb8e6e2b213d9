"""The paper's iterated empirical Bayes, as a baseline for `learn`."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jaxcp.core.arrays import GivenFloats, GivenMask, Key
from jaxcp.core.checks import whole_number
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast, replace
from jaxcp.errors import InputError
from jaxcp.inference.filtering import filter
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.inference.smoothing import smooth
from jaxcp.models.checking import check_arrays
from jaxcp.models.lengths import is_geometric

if TYPE_CHECKING:
    from jaxcp import PiecewisePolynomial


def empirical_bayes(
    key: Key,
    model: "PiecewisePolynomial",
    x: GivenFloats,
    y: GivenFloats,
    iterations: int = 1,
    *,
    particles: int = 128,
    draws: int = 200,
    max_segments: int = 64,
    mask: GivenMask = None,
    resampling: Resampling = SOR(),
) -> "PiecewisePolynomial":
    """Set the scales and p to their averages over posterior draws, and repeat.

    The paper makes one pass. p is kept above 1 / (100 n), since it could never leave 0. If a draw
    has more than `max_segments` segments, the scales are NaN.

    Args:
        key: A JAX random key.
        model: The start. Its lengths must be `Geometric`, and its kinds must share its scales.
        x: Positions in increasing order, shape (n,).
        y: Values, shape (n,).
        iterations: The number of passes.
        particles: As for `filter`.
        draws: The draws in each pass.
        max_segments: As for `smooth`.
        mask: As for `filter`.
        resampling: As for `filter`.

    Returns:
        The model after the last pass.
    """
    if not is_geometric(model.lengths) or any(
        kind.scales is not None or kind.step is not None for kind in model.kinds
    ):
        raise InputError(
            "empirical_bayes needs Geometric lengths and kinds that share the model's scales; use learn"
        )
    check_arrays(x, y, mask, None)
    x = jnp.asarray(x)
    y = jnp.asarray(y)

    def update(model: "PiecewisePolynomial", key: Key) -> tuple["PiecewisePolynomial", None]:
        filter_key, smooth_key = jax.random.split(key)
        filtered = filter(filter_key, model, x, y, particles, mask=mask, resampling=resampling)
        drawn = smooth(smooth_key, model, filtered, draws, max_segments)
        carried = jnp.asarray(model.state_space().carried)[drawn.kinds, : model.terms]
        fresh = ~carried & (drawn.starts < len(x))[..., None]
        scores = drawn.coefficients.at[..., 0].add(-model.level) / drawn.segment_noise_sd[..., None]
        scales = jnp.sqrt((fresh * scores**2).sum(axis=(0, 1)) / fresh.sum(axis=(0, 1)))
        changes = jnp.maximum(drawn.count.mean(dtype=scales.dtype) - 1, 0.01)
        p = changes / (len(x) if mask is None else jnp.sum(mask))
        return replace(model, scales=scales, lengths=replace(model.lengths, p=p)), None

    keys = jax.random.split(threefry(key), whole_number("iterations", iterations))
    return lax.scan(update, cast(model, jnp.result_type(x, y, float)), keys)[0]
