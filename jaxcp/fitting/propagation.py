"""Carrying the uncertainty of the hyperparameters into the draws."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp.backend.calls import Backend, Call, Outcome
from jaxcp.core.keys import SPREAD
from jaxcp.fitting import stages
from jaxcp.fitting.options import gradient_memory, padded_length
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.learning.curvature import curvature
from jaxcp.learning.objective import Objective

#: Sets of hyperparameters to average over.
_SETS = 16


def around(
    backend: Backend, learnt: Mapping[Problem, Candidate]
) -> dict[Problem, list[tuple[Candidate, float]]]:
    """An importance sample of each one's hyperparameters, drawn from the normal approximation."""

    def ask(problem: Problem, best: Candidate) -> list[Call]:
        model, options = best.model, problem.options
        settings = settings_for(model, problem.capacity(model), options.resampling, padded_length(problem.n))
        free = coordinates.not_fixed(model, options.fixed)
        half = np.random.default_rng(problem.key(SPREAD, 0)).normal(size=(_SETS // 2, len(free)))
        scores = np.concatenate([half, -half]).astype(options.dtype)
        arguments = problem.key(SPREAD, 1), problem.ready(model), problem.data(best.seasons), free, scores
        memory = gradient_memory(model, problem.n, settings, options.dtype)
        return [Call(_importance_sample, arguments, {"settings": settings}, memory)]

    def read(problem: Problem, outcomes: list[Outcome]) -> list[tuple[Candidate, float]]:
        models, log_weights = outcomes[0].report
        if not np.isfinite(log_weights).all():
            raise problem.failure("the log evidence near the learnt hyperparameters")
        weights = np.exp(log_weights - log_weights.max()).astype(float)
        return [
            (
                dataclasses.replace(learnt[problem], model=jax.tree.map(operator.itemgetter(row), models)),
                weights[row] / weights.sum(),
            )
            for row in np.argsort(-weights)
        ]

    return stages.run_stage(backend, "spreading", stages.each(ask, learnt), read)


def _importance_sample(
    active: Array,
    _: None,
    key: Array,
    model: Any,
    data: stages.Data,
    free: Array,
    scores: Array,
    *,
    settings: Settings,
) -> tuple[tuple[Any, Array], None]:
    data = stages.masked(active, data)
    normal = curvature(key, model, data, free, settings=settings)
    objective = Objective(model, data, free, "weak", settings, None, align=False)

    def weigh(score: Array) -> tuple[Any, Array]:
        drawn = normal.displaced(score)
        return drawn, objective.value(key, objective.locate(drawn)) + 0.5 * ((score * normal.free) ** 2).sum()

    return jax.lax.map(weigh, scores), None
