"""Carrying the uncertainty of the hyperparameters into the draws."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp.analysis.options import padded_length
from jaxcp.analysis.problem import SPREAD, Candidate, Problem
from jaxcp.analysis.running import Call, Job
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.learning.curvature import curvature
from jaxcp.learning.objective import Objective

#: Sets of hyperparameters to average over.
_SETS = 16


def around(problem: Problem, best: Candidate) -> Job[list[tuple[Candidate, float]]]:
    """An importance sample of the hyperparameters, drawn from the normal approximation."""
    model = best.model
    settings = settings_for(
        model, problem.capacity(model), problem.options.resampling, padded_length(problem.n)
    )
    free = coordinates.not_fixed(model, problem.options.fixed)
    half = np.random.default_rng(problem.key(SPREAD, 0)).normal(size=(_SETS // 2, len(free)))
    scores = np.concatenate([half, -half]).astype(problem.options.dtype)
    arguments = problem.key(SPREAD, 1), problem.ready(model), problem.data(best.seasons), free, scores
    models, log_weights = jax.device_get(
        (yield Call("spreading", _importance_sample, arguments, {"settings": settings}))
    )
    if not np.isfinite(log_weights).all():
        raise problem.failure("the log evidence near the learnt hyperparameters")
    weights = np.exp(log_weights - log_weights.max()).astype(float)
    return [
        (
            dataclasses.replace(best, model=jax.tree.map(operator.itemgetter(row), models)),
            weights[row] / weights.sum(),
        )
        for row in np.argsort(-weights)
    ]


@jax.jit(static_argnames="settings")
def _importance_sample(
    key: Array, model: Any, data: tuple, free: Array, scores: Array, *, settings: Settings
) -> Any:
    normal = curvature(key, model, data, free, settings=settings)
    objective = Objective(model, data, free, "weak", settings, None, align=False)

    def weigh(score: Array) -> tuple[Any, Array]:
        drawn = normal.displaced(score)
        return drawn, objective.value(key, objective.locate(drawn)) + 0.5 * ((score * normal.free) ** 2).sum()

    return jax.lax.map(weigh, scores)
