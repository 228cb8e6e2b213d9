"""From the smoother's draws of several channels to a fit: each is redrawn as one series is."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp.core.pytree import replace
from jaxcp.core.tuned import MOST_FACTORS
from jaxcp.fitting import assembly, pipeline, redrawing, stages
from jaxcp.fitting.joint import factors
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.stages import Run, Sample
from jaxcp.fitting.work import Work
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import law_of
from jaxcp.models.protocols import Family
from jaxcp.posterior import joint, residuals
from jaxcp.posterior.draws import Posterior
from jaxcp.results.fit import Fit, Refit
from jaxcp.results.joint import JointFit
from jaxcp.storage.saved import SavedChannel, SavedJointFit

#: The most warnings of misfit in channels that are given.
_MOST_FINDINGS = 4


class JointSample(NamedTuple):
    """Draws from one candidate: their changes, and each channel's sample."""

    shared: Posterior
    channels: list[Sample]


def _user_model(problem: JointProblem, candidate: Candidate) -> Family:
    return replace(candidate.for_user(problem.standardisation), names=problem.series.channel_names)


def _each_channel(candidate: Candidate) -> list[Candidate]:
    patterns: Sequence[Any] = candidate.seasons or [()] * candidate.model.channels
    return [
        Candidate(model, candidate.name, Seasons(own))
        for model, own in zip(candidate.model.each_channel(), patterns, strict=True)
    ]


def _draw(problem: Problem, run: Run, wanted: int, number: int, alike: int) -> Work[JointSample]:
    """The `pipeline.Draw` of several channels."""
    assert isinstance(problem, JointProblem)
    candidate = run.candidate
    draws = yield from stages.smooth(problem, run, wanted, number, alike)

    def redrawn(place: int, own: Candidate) -> Work[Sample]:
        channel = problem.channels[place]
        sample = stages.sample(channel, own, joint.in_channel(draws, place), wanted, number, place)
        return (yield from redrawing.redraw(channel, sample, alike))

    channels = yield from problem.in_each_channel(
        redrawn(*each) for each in enumerate(_each_channel(candidate))
    )
    rows = stages.chosen_rows(problem, draws, wanted, number)
    terms = candidate.model.model_traits().terms or 1
    return JointSample(
        joint.shared(draws, rows, _user_model(problem, candidate), problem.series.x, terms), channels
    )


def fit(mixture: Mixture, searched: bool, device: str, refit: Refit) -> Work[Fit]:
    """As `assembly.fit`."""
    problem = mixture.problem
    assert isinstance(problem, JointProblem)
    run, samples = yield from pipeline.share_draws(mixture, _draw)
    shared = Posterior.pooled([sample.shared for _, sample in samples])
    log_jacobian = problem.standardisation.log_jacobian(problem.series.counts)
    in_first = [(candidate, sample.channels[0]) for candidate, sample in samples]
    log_evidence, diagnostics = assembly.account(mixture, run, in_first, shared, log_jacobian, device)

    def saved_channel(place: int, channel: Problem) -> SavedChannel:
        posterior, outliers = assembly.pooled([sample.channels[place] for _, sample in samples])
        if channel.series.covariates:
            posterior = assembly.with_offset_draws(
                mixture, channel, posterior.sources[0].model, posterior, outliers
            )
        return SavedChannel(channel.series, posterior, outliers)

    saved = SavedJointFit(
        channels=tuple(saved_channel(*each) for each in enumerate(problem.channels)),
        name=problem.series.name,
        posterior=shared,
        model=_user_model(problem, mixture.reported),
        log_evidence=log_evidence,
        diagnostics=diagnostics,
        seed=problem.options.seed,
        literal=mixture.literal,
        log_bayes_factor=mixture.log_bayes_factor,
    )
    found = JointFit.of(saved, refit)
    found.diagnostics = dataclasses.replace(diagnostics, misfit=_misfit(found, searched))
    return found


def _misfit(fit: JointFit, searched: bool) -> tuple[str, ...]:
    """What the residuals of the first few channels that have any show, and what they still have in common."""
    found = []
    for label, part in zip(fit.channels, fit._parts, strict=True):
        own = residuals.misfit(part._series, part._readout.scores(), part.outliers, part._posterior, searched)
        found += [f"in channel {label!r}, {words}" for words in own]
    if len(found) > _MOST_FINDINGS:
        found[_MOST_FINDINGS - 1 :] = [f"there are {len(found) - _MOST_FINDINGS + 1} more such findings"]
    model = fit.model
    has_link = law_of(model).has_link
    if model.rows - model.channels >= MOST_FACTORS or ((fit._literal or has_link) and model.loadings is None):
        scores = np.column_stack([part._readout.scores() for part in fit._parts])
        common = factors.common_factors(factors.without_wild_values(scores))
        if not common.suffice or (common.loadings.size and model.loadings is None):
            found.append(
                "the channels have more noise in common than the model allows for, so one wobble may count "
                "many times: "
                + (
                    "give it loadings"
                    if fit._literal and not has_link
                    else "pool or drop channels that are much alike"
                )
            )
    return tuple(found)
