"""Noise that the channels have in common, at one point and in every particle.

Each *row* is a series with a belief of its own: a channel's own part, or a factor. With F the factors'
values at the point, and A the loadings above minus the identity,

    (y, 0) = rows + A F,

under a flat prior on F. Each row is stood in for by a normal law, and the others then say what its share of
A F is. It is updated on what that leaves. This is a step of expectation propagation, and costs in proportion
to the number of rows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core.numerics import log
from jaxcp.core.tuned import VISIBLE

PerRow = Float[Array, "rows slots"]
Design = Float[Array, "rows factors"]

#: A row that the others tell less than this share of is not updated by them, as a factor is not when all of
#: its channels are missing.
LEAST_SUPPORT = 1e-4


class Common(NamedTuple):
    """What the other rows say of each one's share of the factors.

    Attributes:
        support: The row's own variance, as a share of that plus `variance`.
        log_correction: What turns the sum of the rows' log densities, each given the others, into their
            joint log density.
    """

    mean: PerRow
    variance: PerRow
    support: PerRow
    log_correction: Float[Array, "slots"]


def common(design: Design, errors: PerRow, precisions: PerRow) -> Common:
    """Share out the errors of the rows.

    Args:
        design: A.
        errors: Each row's value less its mean.
        precisions: One over its variance; 0 if its value is missing.

    Returns:
        What each row is to be updated with.
    """
    channels = len(design) - design.shape[1]
    # An outlier, or a channel that has just jumped, must not be blamed on the factors. So each row is first
    # held against their prior, and then against the other rows.
    loadings = design[:, :, None]
    expected = -(loadings * errors[None, channels:]).sum(axis=1)
    spread = (loadings**2 / precisions[None, channels:]).sum(axis=1)
    rough = _given_others(design, errors, _trusted(precisions, errors - expected, spread))
    return _given_others(design, errors, _trusted(precisions, errors - rough.mean, rough.variance))


def _trusted(precisions: PerRow, errors: PerRow, added: PerRow) -> PerRow:
    """The precisions, falling as the fourth power of an error that is `VISIBLE` beside both variances."""
    squares = errors**2 * precisions / (1 + precisions * added)
    share = VISIBLE**2 / jnp.maximum(squares, VISIBLE**2)
    # Something is left of each, so that a factor always has a prior.
    return precisions * jnp.maximum(share**2, jnp.finfo(share.dtype).eps ** 2)


def _given_others(design: Design, errors: PerRow, precisions: PerRow) -> Common:
    """Weighted least squares for F, and its leave-one-out residuals, by Gram and Schmidt's method."""
    columns = design.T[:, :, None]
    residuals = errors
    leverage = log_determinant = jnp.zeros((1, 1), errors.dtype)
    for _ in range(design.shape[1]):
        column, columns = columns[0], columns[1:]
        weighted = precisions * column
        information = (weighted * column).sum(axis=0, keepdims=True)
        direction = column * (1 / information)
        residuals = residuals - direction * (weighted * residuals).sum(axis=0, keepdims=True)
        leverage = leverage + direction * column
        log_determinant = log_determinant + log(information)
        if len(columns):
            columns = columns - direction[None] * (weighted[None] * columns).sum(axis=1, keepdims=True)
    support = jnp.maximum(1 - precisions * leverage, LEAST_SUPPORT)
    left_out = residuals / support
    each = precisions * residuals * (left_out - residuals) - log(support)
    log_correction = 0.5 * (design.shape[1] * math.log(2 * math.pi) - log_determinant[0] + each.sum(axis=0))
    return Common(errors - left_out, leverage / support, support, log_correction)
