"""The candidates for several channels: level, sloping and wandering ones, and no change."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import HOPELESS
from jaxcp.data.channels import JointSeries
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.choices import Choice, GivenModel, OnePreset, learnt_if_asked
from jaxcp.fitting.joint import backgrounds
from jaxcp.fitting.joint.backgrounds import Look
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.models.channels.family import Channels
from jaxcp.models.channels.presets import (
    LEVEL_CHANNELS,
    SLOPING_CHANNELS,
    WANDERING_CHANNELS,
    ChannelPreset,
    joined,
)
from jaxcp.models.description import is_joint
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import normalised
from jaxcp.models.preset import Preset
from jaxcp.models.presets import AUTO, LINES, STEPS, VARIANCE, WANDER
from jaxcp.models.protocols import Family

Candidates = Mapping[Problem, Candidate]

#: The presets that may be named for several channels.
_PRESETS = AUTO, STEPS, VARIANCE, LINES, WANDER


def for_series(choice: Choice, series: Series) -> Choice:
    """The choice that does for these data what the user's asks."""
    given = choice.model if isinstance(choice, GivenModel) else None
    if not isinstance(series, JointSeries):
        if is_joint(given):
            raise InputError(
                "the model is a Channels, and y is one column: give a table with a column for each channel "
                "(on the command line, add --joint), or a model of one series"
            )
        return choice
    if isinstance(given, PiecewisePolynomial | Channels):
        return GivenChannels(given)
    if isinstance(choice, OnePreset) and choice.preset in _PRESETS:
        return ChannelSearch(choice.preset, getattr(choice, "stays_gaussian", False))
    names = ", ".join(preset.name for preset in _PRESETS)
    raise InputError(
        f"y has several channels, and the model is of one series: use {names}, "
        "or a jaxcp.Channels; or fit each channel apart with fit_many"
    )


def _problem(series: Series, options: Options, models: Sequence[Family]) -> JointProblem:
    assert isinstance(series, JointSeries)
    if options.fixed_effects:
        raise InputError("fixed_effects= is for one series with covariates, and y has several channels")
    return JointProblem(series, options, models)


class _JointChoice(Choice):
    @property
    def is_joint(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class GivenChannels(_JointChoice):
    """A model object, in the user's units. That of one series stands for every channel."""

    model: Channels | PiecewisePolynomial

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.periods:
            raise InputError("period= is for presets: give a model object its own seasons=")
        model = self.model if isinstance(self.model, Channels) else Channels([self.model] * series.y.shape[1])
        model.check_names(series.y.shape[1], getattr(series, "channel_names", ()))
        models = model.each_channel()
        problem = _problem(series, options, models[:1])
        problem.read_repeats_for(models)
        problem.check_room_to_start(model)
        return problem, Candidate(problem.standardisation.model_in(model))

    def candidates(self, backend: Backend, starts: Candidates) -> dict[Problem, list[Candidate]]:
        return learnt_if_asked(backend, starts)


@dataclasses.dataclass(frozen=True)
class ChannelSearch(_JointChoice):
    """A preset, for several channels.

    Attributes:
        preset: The single-series preset that was named.
        watches_all: Whether the model is for a stream, and so must have slopes whatever its warm-up had.
    """

    preset: Preset
    watches_all: bool = False

    @property
    def searches(self) -> bool:
        return self.preset is AUTO

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.fixed:
            raise InputError("with several channels, fixed= is for a model object: pass a jaxcp.Channels")
        problem = _problem(series, options, [VARIANCE.outline({}), WANDER.outline({})])
        outlines = [channel.outline(VARIANCE).model for channel in problem.channels]
        problem.read_repeats_for(outlines)
        if options.periods:
            seasons.outlines(problem.channels[0])
        start = Channels(outlines)
        problem.check_room_to_start(start)
        return problem, Candidate(start)

    def candidates(self, backend: Backend, starts: Candidates) -> dict[Problem, list[Candidate]]:
        problems = [problem for problem in starts if isinstance(problem, JointProblem)]
        found: dict[Problem, list[Candidate]] = {problem: [] for problem in problems}
        seen = backgrounds.look_at(backend, problems, self.preset)
        for preset in (LEVEL_CHANNELS, WANDERING_CHANNELS, SLOPING_CHANNELS):
            wanting = {problem: look for problem, look in seen.items() if self._wants(preset, problem, look)}
            for problem, own in _learnt(backend, self._sized(backend, preset, wanting), found).items():
                found[problem].append(own)
        best = {
            problem: max(own, key=lambda each: each.score).without_changes()
            for problem, own in found.items()
            if own and problem.options.learn
        }
        for problem, own in _scored(backend, best).items():
            found[problem].append(own)
        return {problem: own for problem, own in found.items() if problem.error is None}

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        return LEVEL_CHANNELS.for_monitoring(model, least_scales, hazard)  # type: ignore[arg-type]

    def _wants(self, preset: ChannelPreset, problem: Problem, look: Look) -> bool:
        needs_slopes = self.watches_all or look.surely_slopes or self.preset in (LINES, WANDER)
        if preset is LEVEL_CHANNELS:
            return not needs_slopes
        if preset is WANDERING_CHANNELS:
            return look.wanders or self.preset is WANDER
        may_slope = self.searches and problem.options.learn and look.may_slope
        return self.preset is not WANDER and (needs_slopes or may_slope)

    def _sized(
        self, backend: Backend, preset: ChannelPreset, seen: Mapping[JointProblem, Look]
    ) -> dict[Problem, Candidate]:
        outlines = {
            channel: channel.outline(preset.each, own.seasons)
            for problem, look in seen.items()
            for channel, own in zip(problem.channels, look.channels, strict=True)
        }
        scaled = stages.scale(backend, outlines)

        def sized(problem: JointProblem, look: Look) -> Candidate:
            models = [scaled[channel].model for channel in problem.channels]
            prior = models[0]
            if self.preset in (STEPS, LINES):
                kinds = [
                    replace(kind, probability=kind.probability * (not kind.fresh_noise))
                    for kind in prior.kinds
                ]
                prior = replace(prior, kinds=normalised(kinds))
            factors = look.factors
            wanders = preset is WANDERING_CHANNELS
            rows = backgrounds.rows(problem, look, models, self.preset, wanders)
            model = joined(rows, prior, factors.loadings * factors.sds[:, None], factors.own_shares)
            problem.check_room_to_start(model)
            return Candidate(model, preset, look.seasons, log_prior=wanders * look.log_prior)  # type: ignore[arg-type]

        for problem in seen:
            problem.take_errors()
        return each(sized, seen)  # type: ignore[arg-type]


def _learnt(backend: Backend, starts: Candidates, rivals: Mapping[Problem, list[Candidate]]) -> Candidates:
    """Learn and score those that could come near their rivals. Without learning there is only one."""
    if not all(problem.options.learn for problem in starts):
        return starts
    needed = {
        problem: max((own.score for own in rivals[problem]), default=-np.inf) - HOPELESS for problem in starts
    }
    # Learning moves only what the channels share. It gains far more than this only by a change at every turn.
    first = _scored(backend, {problem: own for problem, own in starts.items() if rivals[problem]})
    hopeful = {
        problem: own
        for problem, own in starts.items()
        if problem not in first or first[problem].score > needed[problem] - HOPELESS * problem.y.shape[1]
    }
    learnt = {
        problem: dataclasses.replace(own, log_prior=own.log_prior + starts[problem].log_prior)
        for problem, own in stages.learn(backend, hopeful, to_reach=needed).items()
    }
    return _scored(backend, learnt)


def _scored(backend: Backend, candidates: Candidates) -> dict[Problem, Candidate]:
    return {
        problem: dataclasses.replace(candidates[problem], score=evidence + candidates[problem].log_prior)
        for problem, evidence in stages.log_evidences(backend, candidates).items()
    }
