"""Carrying the uncertainty of the hyperparameters into the draws."""

import dataclasses
import operator
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.backend.calls import Backend, Call, Outcome
from jaxcp.core.arrays import Flag, Key, Scalar
from jaxcp.core.keys import SPREAD
from jaxcp.fitting import stages
from jaxcp.fitting.problem import Problem, Weighted, each
from jaxcp.fitting.sizes import padded_length
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.learning.curvature import curvature
from jaxcp.learning.objective import Objective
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

    def ask(problem: Problem, centre: Weighted) -> list[Call]:
        model = centre.candidate.model
        options = problem.options
        settings = settings_for(model, problem.capacity(model), options.resampling, padded_length(problem.n))
        free = coordinates.not_fixed(model, options.fixed)
        half = np.random.default_rng(problem.key(SPREAD, 0)).normal(size=(_SETS // 2, len(free)))
        scores = np.concatenate([half, -half]).astype(options.dtype)
        data = problem.data(centre.candidate.seasons)
        arguments = problem.key(SPREAD, 1), problem.cast(model), data, free, scores
        memory = problem.footprint(model).gradient(settings)
        return [Call(_importance_sample, arguments, {"settings": settings}, memory)]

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

    return stages.run_stage(backend, "spreading", each(ask, learnt), read)


def _importance_sample(
    active: Flag,
    _: None,
    key: Key,
    model: Family,
    data: Data,
    free: Bool[Array, "coordinates"],
    scores: Float[Array, "sets coordinates"],
    *,
    settings: Settings,
) -> tuple[tuple[Family, Float[Array, "sets"]], None]:
    """The model at each row of standard normal scores, and its log importance weight."""
    data = stages.masked(active, data)
    normal = curvature(key, model, data, free, settings=settings)
    objective = Objective(model, data, free, "weak", settings, None, align=False)

    def weigh(score: Float[Array, "coordinates"]) -> tuple[Family, Scalar]:
        drawn = normal.displaced(score)
        log_proposal = -0.5 * ((score * normal.free) ** 2).sum()
        return drawn, objective.value(key, objective.locate(drawn)) - log_proposal

    return jax.lax.map(weigh, scores), None
