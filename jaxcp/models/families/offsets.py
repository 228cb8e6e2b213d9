"""Constant seasons and covariate effects, which are taken out of y, and a first estimate of them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, Index
from jaxcp.core.pytree import replace
from jaxcp.models.blocks.coefficients import check_columns
from jaxcp.models.blocks.season import Season
from jaxcp.models.records import Extras, Point

#: Rounds of reweighting in the robust regression, which only has to give learning its start.
_REWEIGHTINGS = 5

#: The coefficients so far, and the weight of each row.
_Estimate = tuple[Float[Array, "columns"], Float[Array, "rows"]]


def of_covariates(effects: Float[Array, "covariates"] | None, extras: Extras) -> Float[AnyArray, "n"] | float:
    """What they add to the curve. With no effects, any covariates are refused."""
    check_columns(0 if effects is None else len(effects), extras)
    return extras["covariates"] @ effects if effects is not None and len(effects) else 0.0


def estimate(
    seasons: Sequence[Season], effects: Float[Array, "covariates"] | None, points: Point
) -> tuple[tuple[Season, ...], Float[Array, "covariates"] | None]:
    """Regress the first differences, which changes hardly disturb.

    Args:
        seasons: The periods and harmonics to fit.
        effects: Says whether there are any to fit.
        points: The series, as NumPy or JAX arrays.

    Returns:
        The seasons with their amplitudes, and the effects.
    """
    xp = points.x.__array_namespace__()
    columns = [season.waves(points.x) for season in seasons]
    if effects is not None:
        check_columns(len(effects), points.extras)
        columns.append(points.extras["covariates"])
    if not columns:
        return (), None
    differences = xp.diff(xp.concatenate(columns, axis=1), axis=0)
    # The last column takes up a common slope.
    design = xp.concatenate([differences, points.gap[1:, None]], axis=1)
    usable = (points.observed[1:] & points.observed[:-1]).astype(design.dtype)
    coefficients = _huber(design, xp.diff(points.y), usable)

    fitted = []
    for season in seasons:
        count = 2 * season.harmonics
        fitted.append(replace(season, amplitudes=coefficients[:count].reshape(-1, 2)))
        coefficients = coefficients[count:]
    return tuple(fitted), None if effects is None else coefficients[:-1]


def _huber(
    design: Float[Array, "rows columns"], y: Float[Array, "rows"], usable: Float[Array, "rows"]
) -> Float[Array, "columns"]:
    """Huber's estimate, by reweighted least squares on the rows where `usable` is 1."""
    xp = y.__array_namespace__()
    norms = xp.sqrt((usable[:, None] * design**2).sum(axis=0))
    norms = xp.where(norms > 1e-6 * norms[:-1].max(), norms, xp.inf)
    design = design / norms[None]
    ridge = jnp.finfo(y.dtype).eps ** 0.5 * xp.eye(design.shape[1], dtype=y.dtype)

    def refine(_: Index | int, estimate: _Estimate) -> _Estimate:
        start, weights = estimate
        weighted = weights[:, None] * design
        equations = weighted.T @ design + ridge, weighted.T @ y
        # A compiled program that calls LAPACK cannot be kept on disk.
        found = xp.linalg.solve(*equations) if xp is np else cg(*equations, start, tol=1e-9)[0]
        errors = abs(y - design @ found)
        limit = 2 * (weights * errors).sum() / xp.maximum(weights.sum(), 1)
        far = errors > limit
        return found, usable * xp.where(far, limit / xp.where(far, errors, 1), 1)

    estimate = xp.zeros_like(norms), usable
    if xp is np:
        for turn in range(_REWEIGHTINGS):
            estimate = refine(turn, estimate)
    else:
        estimate = lax.fori_loop(0, _REWEIGHTINGS, refine, estimate)
    return estimate[0] / norms
