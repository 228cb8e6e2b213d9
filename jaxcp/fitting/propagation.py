"""Carrying the uncertainty of the hyperparameters into the draws."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcp.backend.calls import Call
from jaxcp.core.arrays import Flag, Key, Scalar
from jaxcp.core.keys import SPREAD
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Mixture
from jaxcp.fitting.sizes import padded_length
from jaxcp.fitting.work import Stage, Work
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.learning.coordinates import Coordinates, Free, not_fixed
from jaxcp.learning.curvature import covariance_root, scaled_precision
from jaxcp.learning.objective import Objective
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family

#: Sets of hyperparameters to average over, in antithetic pairs.
_SETS = 16


def spread(learnt: Mixture) -> Work[Mixture]:
    """In place of one learnt model, an importance sample from the normal approximation around it."""
    problem, (candidate,) = learnt.problem, learnt.candidates
    model, options = candidate.model, problem.options
    sizes = problem.sizes(model)
    settings = settings_for(model, problem.capacity(model), options.resampling, padded_length(problem.n))
    settings = problem.gradient_settings(settings, model)
    data = problem.data(candidate.seasons, sizes.points(problem.n))
    arguments = problem.key(SPREAD, 1), problem.cast(model), data, not_fixed(model, options.fixed)
    call = Call(
        _curvature_program,
        arguments,
        {"settings": settings},
        problem.footprint(model, sizes).gradient(settings),
    )

    (outcome,) = yield from problem.call(Stage.LEARNING, [call])
    precision, widths = outcome.report
    if not np.isfinite(precision).all():
        raise problem.failure("the gradient near the learnt hyperparameters")
    half = np.random.default_rng(problem.key(SPREAD, 0)).normal(size=(_SETS // 2, len(widths)))
    scores = (np.concatenate([half, -half]) * (widths > 0)).astype(widths.dtype)
    arguments = *call.arguments, scores @ covariance_root(precision, widths).T, scores

    (outcome,) = yield from problem.call(
        Stage.LEARNING, [call._replace(program=_weigh_program, arguments=arguments)]
    )
    models, log_weights = outcome.report
    if not np.isfinite(log_weights).all():
        raise problem.failure("the log evidence near the learnt hyperparameters")
    weights = np.exp(log_weights - log_weights.max()).astype(float)
    drawn = [
        dataclasses.replace(candidate, model=jax.tree.map(operator.itemgetter(row), models))
        for row in range(_SETS)
    ]
    return learnt._replace(candidates=[candidate, *drawn], shares=[0.0, *weights / weights.sum()])


def _curvature_program(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Free,
    *,
    settings: Settings,
) -> tuple[tuple[Array, Array], None]:
    objective = Objective(model, stages.masked(active, data), free, "weak", settings, None, align=False)
    return scaled_precision(key, objective), None


def _weigh_program(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Free,
    offsets: Float[Array, "sets coordinates"],
    scores: Float[Array, "sets coordinates"],
    *,
    settings: Settings,
) -> tuple[tuple[Family, Float[Array, "sets"]], None]:
    """The model at each offset from the one given, and its log importance weight by its normal scores."""
    objective = Objective(model, stages.masked(active, data), free, "weak", settings, None, align=False)

    def weigh(place: Coordinates) -> tuple[Any, Scalar]:
        return objective.at(place), objective.value(key, place)

    models, values = jax.lax.map(weigh, objective.given[None] + offsets)
    return (models, values + 0.5 * (scores**2).sum(axis=1)), None
