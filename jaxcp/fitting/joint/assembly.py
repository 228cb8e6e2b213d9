"""From the smoother's draws of several channels to a fit: each is redrawn as one series is."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import MOST_FACTORS
from jaxcp.fitting import assembly, redrawing, stages
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.joint import preliminary
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.problem import Candidate, Problem, Weighted
from jaxcp.fitting.stages import Run, Sample
from jaxcp.inference.smoothing import Draws
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import law_of
from jaxcp.models.presets.channels import ChannelPreset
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
    preset = candidate.preset.each if isinstance(candidate.preset, ChannelPreset) else None
    patterns: Sequence[Any] = candidate.seasons or [()] * candidate.model.channels
    return [
        Candidate(model, preset, Seasons(own))
        for model, own in zip(candidate.model.each_channel(), patterns, strict=True)
    ]


def draw(
    backend: Backend, runs: Mapping[Problem, Run], wanted: Mapping[Problem, int], number: int
) -> dict[Problem, JointSample]:
    """A whole sample from each run. The arguments are those of `stages.smooth`."""

    def read(problem: Problem, candidate: Candidate, draws: Draws, wanted: int, number: int) -> JointSample:
        assert isinstance(problem, JointProblem)
        channels = [
            stages.sample(channel, own, joint.in_channel(draws, place), wanted, number, place)
            for place, (channel, own) in enumerate(
                zip(problem.channels, _each_channel(candidate), strict=True)
            )
        ]
        rows = stages.chosen_rows(problem, draws, wanted, number)
        terms = candidate.model.model_traits().terms or 1
        model = _user_model(problem, candidate)
        return JointSample(joint.shared(draws, rows, model, problem.series.x, terms), channels)

    drawn = stages.smooth(backend, runs, wanted, number, read)
    finished: dict[Problem, JointSample] = {}
    for problem, sample in drawn.items():
        assert isinstance(problem, JointProblem)
        own = redrawing.redraw(backend, dict(zip(problem.channels, sample.channels, strict=True)))
        problem.take_errors()
        if problem.error is None:
            finished[problem] = sample._replace(channels=[own[channel] for channel in problem.channels])
    return finished


def fit(
    problem: JointProblem,
    choice: Choice,
    ranked: Sequence[Weighted],
    run: Run,
    samples: Sequence[JointSample],
    device: str,
    refit: Refit,
) -> Fit:
    """Pool the draws, and take the best candidate's run back to the user's units."""
    by_channel = list(zip(*(sample.channels for sample in samples), strict=True))
    shared = Posterior.pooled([sample.shared for sample in samples])
    log_jacobian = problem.standardisation.log_jacobian(problem.series.counts)
    log_evidence, diagnostics = assembly.account(
        problem, ranked, run, by_channel[0], shared, log_jacobian, device
    )
    saved = SavedJointFit(
        channels=tuple(map(_saved_channel, problem.channels, _each_channel(run.candidate), by_channel)),
        name=problem.series.name,
        posterior=shared,
        model=_user_model(problem, run.candidate),
        log_evidence=log_evidence,
        diagnostics=diagnostics,
        seed=problem.options.seed,
        literal=run.candidate.preset is None,
    )
    found = JointFit.of(saved, refit)
    found.diagnostics = dataclasses.replace(diagnostics, misfit=_misfit(found, choice))
    return found


def _saved_channel(channel: Problem, best: Candidate, samples: Sequence[Sample]) -> SavedChannel:
    posterior, outliers = assembly.pooled(samples)
    if channel.series.covariates:
        posterior = assembly.with_offset_draws(channel, best, posterior.sources[0].model, posterior, outliers)
    return SavedChannel(channel.series, posterior, outliers)


def _misfit(fit: JointFit, choice: Choice) -> tuple[str, ...]:
    """What the residuals of the first few channels that have any show, and what they still have in common."""
    found = []
    for label, part in zip(fit.channels, fit._parts, strict=True):
        posterior = part._posterior
        scores = part._readout.scores()
        changes = len(posterior.starts) / posterior.draws - 1
        own = residuals.misfit(part._series, scores, part.outliers, changes, part.model, choice.searches)
        found += [f"in channel {label!r}, {words}" for words in own]
    if len(found) > _MOST_FINDINGS:
        found[_MOST_FINDINGS - 1 :] = [f"there are {len(found) - _MOST_FINDINGS + 1} more such findings"]
    model = fit.model
    has_link = law_of(model).has_link
    if model.rows - model.channels >= MOST_FACTORS or ((fit._literal or has_link) and model.loadings is None):
        scores = np.column_stack([part._readout.scores() for part in fit._parts])
        factors = preliminary.common_factors(preliminary.without_wild_values(scores))
        if not factors.suffice or (factors.loadings.size and model.loadings is None):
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
