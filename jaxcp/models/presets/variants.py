"""Variants of a learnt model, and facts about it, for a search among models.

A variant keeps the shape of the model that it comes from, and so its compiled code.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.core.pytree import replace
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.families.defaults import mean_length
from jaxcp.models.families.polynomial import PiecewisePolynomial
from jaxcp.models.lengths import with_hazard_at_most
from jaxcp.models.records import Point

#: The class of the models that the Gaussian presets build, for a search to annotate them with.
Polynomial: TypeAlias = PiecewisePolynomial


def without_orders(model: PiecewisePolynomial, orders: Sequence[int]) -> PiecewisePolynomial:
    """The model with some Taylor coefficients held at 0, and the kinds that renew only those."""
    kept = np.array([order not in orders for order in range(model.terms)])
    kinds = tuple(
        replace(kind, probability=kind.probability * kept[kind.carries :].any()) for kind in model.kinds
    )
    drift = None if model.drift is None else model.drift * kept[: len(model.drift)]
    return replace(model, scales=model.scales * kept, kinds=kinds, drift=drift)


def without_drift(model: PiecewisePolynomial, order: int = 0) -> PiecewisePolynomial:
    """The model with no drift in this Taylor coefficient or a higher one."""
    return replace(model, drift=model.drift * (np.arange(len(model.drift)) < order))


def with_steady_noise(model: PiecewisePolynomial) -> PiecewisePolynomial:
    """The model with a σ that keeps its value between changes."""
    return model if model.noise_drift is None else replace(model, noise_drift=0 * model.noise_drift)


def without_changes(model: PiecewisePolynomial) -> PiecewisePolynomial:
    """The model's background alone."""
    return replace(model, lengths=with_hazard_at_most(model.lengths, 0.0))


def segment_length(model: PiecewisePolynomial) -> float:
    """The mean points in a segment of a preset's model."""
    return float(mean_length(model))


def without_effects(model: PiecewisePolynomial, points: Point) -> PerPoint:
    """The values less a first estimate of the covariates' effect; NaN where one is missing."""
    y = points.y - replace(model, seasons=()).aligned(points).regression(points.x, points.extras)
    return np.where(points.observed, y, np.nan)


def estimated_seasons(model: PiecewisePolynomial, seasons: Seasons, points: Point) -> Seasons:
    """The seasons with their amplitudes, estimated together with the model's effects."""
    return Seasons(replace(model, seasons=tuple(seasons)).aligned(points).seasons)
