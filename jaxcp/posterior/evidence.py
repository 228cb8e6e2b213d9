"""The odds of any change against none."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcp.backend import devices, programs
from jaxcp.backend.elastic import Length, elastic
from jaxcp.core.arrays import Flag, Index, Scalar
from jaxcp.core.numerics import safe_log
from jaxcp.data.channels import JointSeries
from jaxcp.data.resolution import with_repeats
from jaxcp.data.series import Series
from jaxcp.data.standardisation import Standardisation, within_range
from jaxcp.inference.particles import in_slots
from jaxcp.models.description import takes_wild_values
from jaxcp.models.points import Data, as_points, deseasonalised_points
from jaxcp.models.protocols import Family, Filterable
from jaxcp.models.records import FIRST, Belief, Point


def log_bayes_factor(model: Family, series: Series, log_evidence: float) -> float:
    """Compare a model's evidence with that of its one segmentation that has no change.

    Args:
        model: The model, in the user's units.
        series: The data.
        log_evidence: The model's, in the user's units.

    Returns:
        log p(y | any change) - log p(y | none); 0 if the model leaves no room for a change.
    """
    tame = takes_wild_values(model)
    units = Standardisation.of_series(series, model, tame)
    inner = jax.tree.map(lambda leaf: np.asarray(leaf, float), units.model_in(model))
    n = len(series.x)
    length: int | Length = Length.holding(n, "points", 1) if programs.leaves_open(inner) else n
    with np.errstate(over="ignore"):
        y = units.y_in(series.y)
    y, log_excess = within_range(y, "float64") if tame else (y, 0.0)
    extras = with_repeats(model, units.extras_in(series.extras), series.y)
    data = jax.tree.map(
        lambda values: elastic(values, length), Data(units.x_in(series.x), y, None, dict(extras))
    )
    with devices.on(devices.host(), "float64"):
        log_likelihood, values, log_prior = map(float, programs.run(_without_changes, inner, data))
    if log_prior == 0:
        return 0.0
    counts = series.counts if isinstance(series, JointSeries) else int(values)
    log_ratio = log_evidence - log_likelihood + log_excess + units.log_jacobian(counts)
    # The evidence holds that of no change, whose posterior probability this is. Pruning's error could
    # take it past 1, and it is then held just below.
    log_none = min(log_prior - log_ratio, -float(np.finfo(np.float32).eps))
    return log_ratio + math.log(-math.expm1(log_none)) - math.log(-math.expm1(log_prior))


def _without_changes(model: Filterable, data: Data) -> tuple[Scalar, Index, Scalar]:
    """The log likelihood of one segment, the number of values in that, and the segment's log prior."""
    points = deseasonalised_points(model, as_points(*data)[0])

    def step(
        carry: tuple[Belief, Index], point: Point
    ) -> tuple[tuple[Belief, Index], tuple[Scalar, Flag, Scalar]]:
        belief, age = carry
        belief = model.advance(belief, point.gap)
        hazard = model.hazard(age[None], jnp.full(1, FIRST), point).sum()
        updated, log_density = model.update(belief, point)
        counted = point.observed & model.is_proper(belief)
        belief = jax.tree.map(lambda new, old: jnp.where(point.observed, new, old), updated, belief)
        return (belief, age + 1), (jnp.where(counted, log_density[0], 0), counted, safe_log(1 - hazard))

    first = in_slots(model.prior(), 1, points.y.dtype)
    terms: tuple[Scalar, Flag, Scalar] = lax.scan(step, (first, jnp.int32(0)), points)[1]
    log_densities, counted, log_survivals = terms
    return log_densities.sum(), counted.sum(), log_survivals.sum()
