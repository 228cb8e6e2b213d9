"""Hyperparameters of a piecewise polynomial model that suit a given series."""

from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxcp.core.arrays import Scalar
from jaxcp.core.pytree import replace
from jaxcp.models.kinds import rescaled
from jaxcp.models.records import Summary

if TYPE_CHECKING:
    from jaxcp.models.gaussian.polynomial import PiecewisePolynomial

Model = TypeVar("Model", bound="PiecewisePolynomial")

#: The hyperprior expects about this many segments, each with features as large as the series'.
_SEGMENTS = 3.0

#: Drift for each point, in noise sds, of the level and of each higher coefficient.
_DRIFT = (0.1, 0.01)


def typical(model: Model, summary: Summary) -> Model:
    """The centre of the default hyperprior."""
    return _sized(lax.stop_gradient(model), summary, _SEGMENTS)


def starts(model: Model, summary: Summary) -> list[Model]:
    """A coarse grid over how often the curve changes, how steep it is and how much it wanders."""
    counts = [jnp.minimum(count, jnp.maximum(summary.n / 8, 1)) for count in (_SEGMENTS, 12, 48)]
    grid = [_sized(model, summary, count) for count in counts]
    if model.terms > 1:
        grid += [_sized(model, summary, count, steepness=0.1) for count in counts[:2]]
    if model.drift is not None:
        drifts = [(0.003, 0.0003), (2.0, 0.003), (2.0, 0.5), (0.01, 0.1)]
        grid += [_sized(model, summary, _SEGMENTS, drift=drift) for drift in drifts]
    if (noise := model.autoregression) is not None:
        # Frequent small jumps imitate correlated noise, and from such a start learning does not
        # find its way back. So the grid also holds strong correlation with hardly anything else.
        for correlation in (0.6, 0.85):
            strong = replace(noise, correlation=correlation, share=jnp.where(noise.share > 0, 0.95, 0))
            nearly_flat = _sized(model, summary, 1, steepness=0.3, drift=(0.01, 0.0003))
            grid.append(replace(nearly_flat, autoregression=strong))
    return grid


def _sized(
    model: Model,
    summary: Summary,
    segments: Scalar | float,
    steepness: float = 1.0,
    drift: tuple[float, float] = _DRIFT,
) -> Model:
    """Set a model's scales from a series. A scale of 0 stays 0.

    Args:
        model: The model.
        summary: The series' rough sizes.
        segments: How many segments to expect.
        steepness: The part of the series' spread by which a segment is expected to rise.
        drift: As `_DRIFT`.

    Returns:
        The model with new scales, lengths and drift.
    """
    orders = jnp.arange(model.terms, dtype=summary.span.dtype)
    height = jnp.maximum(jnp.hypot(summary.spread, summary.centre - model.level) / summary.noise, 1)
    rise = jnp.maximum(summary.spread / summary.noise, 1) * (steepness * segments / summary.span) ** orders
    factor = jnp.where(orders == 0, height, rise) / jnp.where(model.scales > 0, model.scales, 1)
    model = replace(
        model,
        scales=model.scales * factor,
        kinds=rescaled(model.kinds, factor),
        lengths=model.lengths.typical(summary, segments),
    )
    if model.drift is None:
        return model
    orders = orders[: len(model.drift)]
    each_point = drift[0] * (orders == 0) + drift[1] ** orders * (orders > 0)
    rates = each_point * (summary.n / summary.span) ** (orders + 0.5)
    return replace(model, drift=jnp.where(model.drift > 0, rates, 0))
