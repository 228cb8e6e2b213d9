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

#: Neighbours show a short period or a rough covariate best. In their differences a long period is lost.
_LAGS = (1, 6, 37, 223)

#: The coefficients so far, and the weight of each row.
_Estimate = tuple[Float[Array, "columns"], Float[Array, "lags n"]]


def of_covariates(effects: Float[Array, "covariates"] | None, extras: Extras) -> Float[AnyArray, "n"] | float:
    """What they add to the curve. With no effects, any covariates are refused."""
    check_columns(0 if effects is None else len(effects), extras)
    return extras["covariates"] @ effects if effects is not None and len(effects) else 0.0


def estimate(
    seasons: Sequence[Season], effects: Float[Array, "covariates"] | None, points: Point
) -> tuple[tuple[Season, ...], Float[Array, "covariates"] | None]:
    """Regress the differences at a few lags, which changes hardly disturb.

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
    # The last column takes up a common slope.
    table = xp.concatenate([*columns, points.x[:, None], points.y[:, None]], axis=1)
    places = xp.arange(points.x.size)
    earlier = xp.stack([places - lag for lag in _LAGS])
    usable = (earlier >= 0) & points.observed[None] & points.observed[xp.maximum(earlier, 0)]
    differences = table[None] - table[xp.maximum(earlier, 0)]
    coefficients = _huber(differences[..., :-1], differences[..., -1], usable.astype(table.dtype))
    fitted = []
    for season in seasons:
        count = 2 * season.harmonics
        fitted.append(replace(season, amplitudes=coefficients[:count].reshape(-1, 2)))
        coefficients = coefficients[count:]
    return tuple(fitted), None if effects is None else coefficients[:-1]


def _huber(
    design: Float[Array, "lags n columns"], y: Float[Array, "lags n"], usable: Float[Array, "lags n"]
) -> Float[Array, "columns"]:
    """Huber's estimate, by reweighted least squares on the rows where `usable` is 1.

    Each lag counts by the precision of its errors; and over its length, since its differences overlap.
    """
    xp = y.__array_namespace__()
    norms = xp.sqrt((usable[..., None] * design**2).sum(axis=(0, 1)))
    norms = xp.where(norms > 1e-6 * norms[:-1].max(), norms, xp.inf)
    design = design / norms[None, None]
    eps = jnp.finfo(y.dtype).eps
    lags = xp.asarray(_LAGS, dtype=y.dtype)[:, None]

    def refine(_: Index | int, estimate: _Estimate) -> _Estimate:
        start, weights = estimate
        errors = abs(y - design @ start)
        limit = (
            2
            * (weights * errors).sum(axis=1, keepdims=True)
            / xp.maximum(weights.sum(axis=1, keepdims=True), 1)
        )
        far = errors > limit
        weights = usable * xp.where(far, limit / xp.where(far, errors, 1), 1)
        precision = 1 / (lags * ((limit / (limit.max() + eps**2)) ** 2 + eps))
        weighted = (weights * precision / precision[0, 0])[..., None] * design
        information = xp.einsum("lni,lnj->ij", weighted, design)
        sizes = xp.sqrt((information * xp.eye(len(norms), dtype=y.dtype)).sum(axis=1) + eps**2)
        ridged = information / sizes[None] / sizes[:, None] + eps**0.5 * xp.eye(len(norms), dtype=y.dtype)
        equations = ridged, xp.einsum("lni,ln->i", weighted, y) / sizes
        # A compiled program that calls LAPACK cannot be kept on disk.
        found = xp.linalg.solve(*equations) if xp is np else cg(*equations, start * sizes, tol=1e-9)[0]
        return found / sizes, weights

    estimate = xp.zeros_like(norms), usable
    if xp is np:
        for turn in range(_REWEIGHTINGS):
            estimate = refine(turn, estimate)
    else:
        estimate = lax.fori_loop(0, _REWEIGHTINGS, refine, estimate)
    return estimate[0] / norms
