"""Variants of a learnt polynomial model, and facts about it, for a search among models.

A variant keeps the shape of the model that it comes from, and so its compiled code.
"""

from collections.abc import Sequence

import numpy as np

from jaxcp.core.pytree import replace
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.records import Point


def without_orders(model: PiecewisePolynomial, orders: Sequence[int]) -> PiecewisePolynomial:
    """The model with some Taylor coefficients held at 0, and the kinds that renew only those."""
    kept = np.array([order not in orders for order in range(model.terms)])
    kinds = tuple(
        replace(kind, probability=kind.probability * kept[kind.carries :].any()) for kind in model.kinds
    )
    drift = None if model.drift is None else model.drift * kept[: len(model.drift)]
    return replace(model, scales=model.scales * kept, kinds=kinds, drift=drift)


def with_min_length(model: PiecewisePolynomial, points: int) -> PiecewisePolynomial:
    """A model whose lengths are `Constrained`, with no segment shorter than this."""
    return replace(model, lengths=replace(model.lengths, min_length=float(points)))


def estimated_seasons(model: PiecewisePolynomial, seasons: Seasons, points: Point) -> Seasons:
    """The seasons with their amplitudes, estimated together with the model's effects."""
    return Seasons(replace(model, seasons=tuple(seasons)).aligned(points).seasons)


def neighbour_dependence(model: PiecewisePolynomial, spacing: float) -> float:
    """How much less neighbouring points differ than distant ones, in units of σ².

    Correlated noise and a drifting level both have that effect.
    """
    drift = 0.0 if model.drift is None else model.drift[0] ** 2 * spacing
    return float((model.model_traits().noise_correlation or 0.0) + drift)
