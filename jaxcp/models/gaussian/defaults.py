"""Hyperparameters of a piecewise polynomial model that suit a given series."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxcp.core.pytree import replace
from jaxcp.models.gaussian.specification import Specification
from jaxcp.models.kinds import rescaled
from jaxcp.models.protocols import Point, Summary

Model = TypeVar("Model", bound=Specification)

#: The hyperprior expects about this many segments, each with features as large as the series'.
_SEGMENTS = 3.0

#: Drift for each point, in noise sds, of the level and of each higher coefficient.
_DRIFT = (0.1, 0.01)

#: Rounds of reweighting in the robust regression, which only has to give learning its start.
_REWEIGHTINGS = 5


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
            calm = _sized(model, summary, 1, steepness=0.3, drift=(0.01, 0.0003))
            grid.append(replace(calm, autoregression=strong))
    return grid


def _sized(
    model: Model, summary: Summary, segments: Any, steepness: float = 1.0, drift: tuple[float, float] = _DRIFT
) -> Model:
    """The model with its scales set from the series. A scale of 0 stays 0."""
    orders = jnp.arange(model.terms, dtype=summary.span.dtype)
    height = jnp.maximum(jnp.hypot(summary.spread, summary.centre - model.level) / summary.noise, 1)
    rise = jnp.maximum(summary.spread / summary.noise, 1) * (steepness * segments / summary.span) ** orders
    scales = jnp.where(orders == 0, height, rise)
    factor = scales / jnp.where(model.scales > 0, model.scales, 1)
    kinds = rescaled(model.kinds, factor)
    changes = {
        "scales": model.scales * factor,
        "kinds": kinds,
        "lengths": model.lengths.typical(summary, segments),
    }
    if model.drift is not None:
        orders = orders[: len(model.drift)]
        each_point = drift[0] * (orders == 0) + drift[1] ** orders * (orders > 0)
        rates = each_point * (summary.n / summary.span) ** (orders + 0.5)
        changes["drift"] = jnp.where(model.drift > 0, rates, 0)
    return replace(model, **changes)


def aligned(model: Model, points: Point) -> Model:
    """Estimate the seasons and effects from first differences, which changes hardly disturb.

    The points may be NumPy or JAX arrays.
    """
    xp = points.x.__array_namespace__()
    columns = [season.waves(points.x) for season in model.seasons]
    if model.effects is not None:
        model.regression(points.x, points.extras)
        columns.append(points.extras["covariates"])
    if not columns:
        return model
    design = xp.diff(xp.concatenate(columns, axis=1), axis=0)
    usable = (points.observed[1:] & points.observed[:-1]).astype(design.dtype)
    found = _robust_regression(
        xp.concatenate([design, points.gap[1:, None]], axis=1), xp.diff(points.y), usable
    )
    seasons = []
    for season in model.seasons:
        amplitudes, found = found[: 2 * season.harmonics], found[2 * season.harmonics :]
        seasons.append(replace(season, amplitudes=amplitudes.reshape(-1, 2)))
    return replace(model, seasons=tuple(seasons), effects=None if model.effects is None else found[:-1])


def _robust_regression(design: Array, y: Array, usable: Array) -> Array:
    """Huber's estimate, by reweighted least squares."""
    xp = y.__array_namespace__()
    norms = xp.sqrt((usable[:, None] * design**2).sum(axis=0))
    norms = xp.where(norms > 1e-6 * norms[:-1].max(), norms, xp.inf)
    design = design / norms[None]
    ridge = jnp.finfo(y.dtype).eps ** 0.5 * xp.eye(design.shape[1], dtype=y.dtype)

    def refine(_: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, weights = carry
        weighted = weights[:, None] * design
        normal = weighted.T @ design + ridge, weighted.T @ y
        # A compiled program that calls LAPACK cannot be kept on disk.
        found = xp.linalg.solve(*normal) if xp is np else cg(*normal, start, tol=1e-9)[0]
        errors = abs(y - design @ found)
        limit = 2 * (weights * errors).sum() / xp.maximum(weights.sum(), 1)
        far = errors > limit
        return found, usable * xp.where(far, limit / xp.where(far, errors, 1), 1)

    carry = xp.zeros_like(norms), usable
    if xp is not np:
        return lax.fori_loop(0, _REWEIGHTINGS, refine, carry)[0] / norms
    for turn in range(_REWEIGHTINGS):
        carry = refine(turn, carry)
    return carry[0] / norms
