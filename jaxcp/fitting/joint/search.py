"""The candidates for several channels: level, sloping and wandering ones, and no change."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import HOPELESS, MOST_SEASONS
from jaxcp.data.channels import JointSeries
from jaxcp.data.covariates import changing_columns, check_independent
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.auto import Search
from jaxcp.fitting.choices import Choice, GivenModel, OnePreset, learnt_if_asked, refuse_preset_options
from jaxcp.fitting.joint import backgrounds, preliminary
from jaxcp.fitting.joint.backgrounds import Survey
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.linear import LinearSearch, best, typical_exposure
from jaxcp.fitting.options import Options
from jaxcp.fitting.pilots import draw_pilots
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem, each
from jaxcp.models.blocks.season import Season, Seasons
from jaxcp.models.checking import check_data
from jaxcp.models.description import is_structural
from jaxcp.models.kinds import normalised
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.channels import (
    LEVEL_CHANNELS,
    LINEAR_CHANNELS,
    SLOPING_CHANNELS,
    WANDERING_CHANNELS,
    ChannelPreset,
    alike,
    joined,
    joined_linear,
    side_by_side,
)
from jaxcp.models.presets.polynomial import AUTO, LINES, STEPS, VARIANCE, WANDER, preset_for
from jaxcp.models.protocols import Family, Joint

Candidates = Mapping[Problem, Candidate]

#: The presets that may be named for several channels.
_PRESETS = AUTO, STEPS, VARIANCE, LINES, WANDER


def for_series(choice: Choice, series: Series) -> Choice:
    """The choice that does for these data what the user's asks."""
    given = choice.model if isinstance(choice, GivenModel) else None
    if not isinstance(series, JointSeries):
        if isinstance(given, Joint):
            raise InputError(
                "the model is a Channels, and y is one column: give a table with a column for each channel "
                "(on the command line, add --joint), or a model of one series"
            )
        return choice
    if given is not None and is_structural(given):
        return GivenChannels(given)
    if isinstance(choice, OnePreset):
        preset = preset_for(series.extras) if isinstance(choice, Search) else choice.preset
        if preset in LINEAR_CHANNELS:
            return LinearChannelSearch(preset)
        if preset in _PRESETS:
            return ChannelSearch(preset, isinstance(choice, Search) and choice.stays_gaussian)
    names = ", ".join(preset.name for preset in (*_PRESETS, *LINEAR_CHANNELS))
    raise InputError(
        f"y has several channels, and the model is of one series: use {names}, "
        "or a jaxcp.Channels; or fit each channel apart with fit_many"
    )


def _problem(series: Series, options: Options, models: Sequence[Family]) -> JointProblem:
    assert isinstance(series, JointSeries)
    changing_columns(series, options.fixed_effects)
    return JointProblem(series, options, models)


class _JointChoice(Choice):
    @property
    def is_joint(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class GivenChannels(_JointChoice):
    """A model object, in the user's units. That of one series stands for every channel."""

    model: Family

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        refuse_preset_options(options)
        assert isinstance(series, JointSeries)
        model = alike(self.model, len(series.channels))
        model.check_names(len(series.channels), series.channel_names)
        check_data(replace(model, names=series.channel_names), series.y, series.extras)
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
        _refuse_fixed(options)
        problem = _problem(series, options, [each.outline(series.extras) for each in (VARIANCE, WANDER)])
        outlines = [channel.outline(VARIANCE).model for channel in problem.channels]
        problem.read_repeats_for(outlines)
        if options.periods:
            seasons.outlines(problem.channels[0])
        start = side_by_side(outlines)
        check_data(start, series.y, series.extras)
        problem.check_room_to_start(start)
        return problem, Candidate(start)

    def candidates(self, backend: Backend, starts: Candidates) -> dict[Problem, list[Candidate]]:
        problems = [problem for problem in starts if isinstance(problem, JointProblem)]
        found: dict[Problem, list[Candidate]] = {problem: [] for problem in problems}
        seen = backgrounds.survey(backend, problems, self.preset)
        for preset in (LEVEL_CHANNELS, WANDERING_CHANNELS, SLOPING_CHANNELS):
            wanting = {
                problem: survey for problem, survey in seen.items() if self._wants(preset, problem, survey)
            }
            for problem, own in _learnt(backend, self._sized(backend, preset, wanting), found).items():
                found[problem].append(own)
        return _with_no_change(backend, found)

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        return LEVEL_CHANNELS.for_monitoring(model, least_scales, hazard)  # type: ignore[arg-type]

    def _wants(self, preset: ChannelPreset, problem: Problem, survey: Survey) -> bool:
        needs_slopes = self.watches_all or survey.surely_slopes or self.preset in (LINES, WANDER)
        if preset is LEVEL_CHANNELS:
            return not needs_slopes
        if preset is WANDERING_CHANNELS:
            return survey.wanders or self.preset is WANDER
        may_slope = self.searches and problem.options.learn and survey.may_slope
        return self.preset is not WANDER and (needs_slopes or may_slope)

    def _sized(
        self, backend: Backend, preset: ChannelPreset, seen: Mapping[JointProblem, Survey]
    ) -> dict[Problem, Candidate]:
        outlines = {
            channel: channel.outline(preset.each, own.seasons)
            for problem, survey in seen.items()
            for channel, own in zip(problem.channels, survey.channels, strict=True)
        }
        scaled = stages.scale(backend, outlines)

        def sized(problem: JointProblem, survey: Survey) -> Candidate:
            models = [scaled[channel].model for channel in problem.channels]
            prior = models[0]
            if self.preset in (STEPS, LINES):
                kinds = [
                    replace(kind, probability=kind.probability * (not kind.fresh_noise))
                    for kind in prior.kinds
                ]
                prior = replace(prior, kinds=normalised(kinds))
            factors = survey.factors
            wanders = preset is WANDERING_CHANNELS
            rows = backgrounds.rows(problem, survey, models, self.preset, wanders)
            model = joined(rows, prior, factors.loadings * factors.sds[:, None], factors.own_shares)
            problem.check_room_to_start(model)
            return Candidate(model, preset, survey.seasons, log_prior=wanders * survey.log_prior)  # type: ignore[arg-type]

        for problem in seen:
            problem.take_errors()
        return each(sized, seen)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class LinearChannelSearch(_JointChoice):
    """Counts, proportions or regressions: each channel is searched alone, and the best models joined."""

    preset: Preset

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        _refuse_fixed(options)
        outline = self.preset.outline(series.extras)
        problem = _problem(series, options, [outline])
        start = alike(outline, len(problem.channels))
        check_data(replace(start, names=problem.series.channel_names), series.y, series.extras)
        for channel in problem.channels:
            check_independent(channel.series)
        if options.periods:
            seasons.outlines(problem.channels[0])
        problem.check_room_to_start(start)
        return problem, Candidate(start)

    def candidates(self, backend: Backend, starts: Candidates) -> dict[Problem, list[Candidate]]:
        problems = [problem for problem in starts if isinstance(problem, JointProblem)]
        alone = self._alone(backend, problems)
        is_normal = problems and problems[0].models[0].model_traits().has_noise_scale
        seen = draw_pilots(backend, alone) if is_normal else {}

        def together(problem: JointProblem, _: Candidate) -> Candidate:
            rows = [alone[channel].model for channel in problem.channels]
            loadings, own_shares = np.zeros((len(rows), 0)), np.ones(len(rows))
            if is_normal:
                scores = np.column_stack([seen[channel].scores for channel in problem.channels])
                factors = preliminary.common_factors(preliminary.without_wild_values(scores))
                loadings, own_shares = factors.loadings, factors.own_shares
            model = joined_linear(rows, loadings, own_shares, list(map(typical_exposure, problem.channels)))
            problem.check_room_to_start(model)
            return Candidate(model, LINEAR_CHANNELS[self.preset])

        for problem in problems:
            problem.take_errors()
        found = _learnt(backend, each(together, starts), {problem: [] for problem in problems})  # type: ignore[arg-type]
        return _with_no_change(backend, {problem: [own] for problem, own in found.items()})

    def _alone(self, backend: Backend, problems: Sequence[JointProblem]) -> dict[Problem, Candidate]:
        """Each channel's best model that allows changes, with the seasons that any of its fellows has."""

        def leaders(found: Mapping[Problem, list[Candidate]]) -> dict[Problem, Candidate]:
            return each(lambda _, own: best([one for one in own if one.variant != NO_CHANGE_NAME]), found)

        search = LinearSearch(self.preset)
        channels = {
            channel: Candidate(problem.models[0]) for problem in problems for channel in problem.channels
        }
        found = leaders(search.candidates(backend, channels))
        lacking: dict[Problem, Seasons] = {}
        for problem in problems:
            own = {channel: found[channel].model.seasons for channel in problem.channels if channel in found}
            shared = _all_seasons([season for seasons in own.values() for season in seasons])
            lacking |= {channel: shared for channel in own if _waves(own[channel]) != _waves(shared)}
        return found | leaders(search.variants(backend, lacking, dict.fromkeys(lacking, -np.inf)))

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        return LINEAR_CHANNELS[self.preset].for_monitoring(model, least_scales, hazard)  # type: ignore[arg-type]


def _waves(seasons: Sequence[Season]) -> list[tuple[float, int]]:
    return [(round(float(season.period), 6), season.harmonics) for season in seasons]


def _all_seasons(seasons: Sequence[Season]) -> Seasons:
    """One of each period, with the most harmonics. x spans about 1, so periods differ by a cycle in that."""
    distinct: list[Season] = []
    for season in sorted(seasons, key=lambda season: -season.harmonics):
        if all(abs(1 / season.period - 1 / other.period) > 1 for other in distinct):
            distinct.append(season)
    return Seasons(distinct[:MOST_SEASONS])


def _refuse_fixed(options: Options) -> None:
    if options.fixed:
        raise InputError("with several channels, fixed= is for a model object: pass a jaxcp.Channels")


def _with_no_change(
    backend: Backend, found: dict[Problem, list[Candidate]]
) -> dict[Problem, list[Candidate]]:
    leaders = {
        problem: best(own).without_changes()
        for problem, own in found.items()
        if own and problem.options.learn
    }
    for problem, own in _scored(backend, leaders).items():
        found[problem].append(own)
    return {problem: own for problem, own in found.items() if problem.error is None}


def _learnt(backend: Backend, starts: Candidates, others: Mapping[Problem, list[Candidate]]) -> Candidates:
    """Learn and score those that could come near their others. Without learning there is only one."""
    if not all(problem.options.learn for problem in starts):
        return starts
    needed = {
        problem: max((own.score for own in others[problem]), default=-np.inf) - HOPELESS for problem in starts
    }
    # Learning moves only what the channels share. It gains far more than this only by a change at every turn.
    first = _scored(backend, {problem: own for problem, own in starts.items() if others[problem]})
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
