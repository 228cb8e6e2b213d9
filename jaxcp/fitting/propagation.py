"""Carrying the uncertainty of the hyperparameters into the draws."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcp.backend.calls import Backend, Call, Outcome
from jaxcp.core.arrays import Flag, Key, Scalar
from jaxcp.core.keys import SPREAD
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Problem, Weighted, each
from jaxcp.fitting.sizes import padded_length
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.learning.coordinates import Coordinates, Free
from jaxcp.learning.curvature import covariance_root, scaled_precision
from jaxcp.learning.objective import Hyperprior, Objective
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family

#: Sets of hyperparameters to average over, in antithetic pairs.
_SETS = 16


def spread(backend: Backend, learnt: Mapping[Problem, Weighted]) -> dict[Problem, list[Weighted]]:
    """Replace each learnt candidate by an importance sample from the normal approximation around it.

    Args:
        backend: What makes the calls.
        learnt: Each series' candidate, and its share of the draws.

    Returns:
        Candidates that divide that share among them, the heaviest first.
    """

    def call(problem: Problem, program: Callable[..., Any], *more: np.ndarray) -> list[Call]:
        candidate = learnt[problem].candidate
        model = candidate.model
        options = problem.options
        sizes = stages.sizes_for(backend, model)
        settings = settings_for(model, problem.capacity(model), options.resampling, padded_length(problem.n))
        settings = problem.gradient_settings(settings, model)
        free = candidate.free(options.fixed)
        arguments = problem.key(SPREAD, 1), problem.cast(model), problem.data(candidate.seasons, sizes), free
        memory = problem.footprint(model, sizes).gradient(settings)
        return [
            Call(
                program,
                (*arguments, *more),
                {"settings": settings, "hyperprior": candidate.hyperprior},
                memory,
            )
        ]

    def propose(problem: Problem, outcomes: list[Outcome]) -> list[Call]:
        precision, widths = outcomes[0].report
        if not np.isfinite(precision).all():
            raise problem.failure("the gradient near the learnt hyperparameters")
        half = np.random.default_rng(problem.key(SPREAD, 0)).normal(size=(_SETS // 2, len(widths)))
        scores = (np.concatenate([half, -half]) * (widths > 0)).astype(widths.dtype)
        return call(problem, _weigh_program, scores @ covariance_root(precision, widths).T, scores)

    def read(problem: Problem, outcomes: list[Outcome]) -> list[Weighted]:
        candidate, share = learnt[problem]
        models, log_weights = outcomes[0].report
        if not np.isfinite(log_weights).all():
            raise problem.failure("the log evidence near the learnt hyperparameters")
        weights = np.exp(log_weights - log_weights.max()).astype(float)
        sample = []
        for row in np.argsort(-weights):
            drawn = dataclasses.replace(candidate, model=jax.tree.map(operator.itemgetter(row), models))
            sample.append(Weighted(drawn, weights[row] / weights.sum() * share))
        return sample

    curvatures = each(lambda problem, _: call(problem, _curvature_program), learnt)
    return stages.run_stage(
        backend, "spreading", stages.run_stage(backend, "spreading", curvatures, propose), read
    )


def _curvature_program(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Free,
    *,
    settings: Settings,
    hyperprior: Hyperprior,
) -> tuple[tuple[Array, Array], None]:
    objective = Objective(model, stages.masked(active, data), free, hyperprior, settings, None, align=False)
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
    hyperprior: Hyperprior,
) -> tuple[tuple[Family, Float[Array, "sets"]], None]:
    """The model at each offset from the one given, and its log importance weight by its normal scores."""
    objective = Objective(model, stages.masked(active, data), free, hyperprior, settings, None, align=False)

    def weigh(place: Coordinates) -> tuple[Any, Scalar]:
        return objective.at(place), objective.value(key, place)

    models, values = jax.lax.map(weigh, objective.given[None] + offsets)
    return (models, values + 0.5 * (scores**2).sum(axis=1)), None
