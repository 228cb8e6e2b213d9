"""The search for several channels: each alone, for its background, and then what they share."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxcp.core import tuned
from jaxcp.core.pytree import replace
from jaxcp.data.channels import JointSeries
from jaxcp.data.covariates import changing_columns, check_independent
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import pipeline, seasons
from jaxcp.fitting.averaging import CHANGES, Searched, Structure, search
from jaxcp.fitting.choices import Choice, GivenModel, Named, learnt_if_asked, refuse_preset_options, typical
from jaxcp.fitting.joint import factors
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.search import Search
from jaxcp.fitting.sizes import FEW_DRAWS
from jaxcp.fitting.structures import largest_model, structure_of
from jaxcp.fitting.work import Work
from jaxcp.models.blocks.season import ChannelSeasons, Season, Seasons
from jaxcp.models.checking import check_data
from jaxcp.models.description import centred, is_structural
from jaxcp.models.presets import channels, switches
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.named import AUTO, PRESETS, for_channel, preset_for
from jaxcp.models.protocols import Family, Joint
from jaxcp.posterior.readout import Readout

#: The switches that channels share. Each has the rest of its background to itself.
_SHARED = [
    "jumps",
    "kinks",
    "ramps",
    "slope",
    "noise_changes",
    "effect_changes",
    "season_changes",
    "outliers",
    "autoregression",
]

#: Channels with none of these are drawn from in a structure with no room for them, which is far quicker.
_COSTLY = frozenset(["slope", "kinks", "ramps", "walk", "slope_drift", "autoregression"])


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
    if isinstance(choice, Named) and choice.preset.prior:
        return NamedChannels(choice.preset, choice.for_stream)
    names = ", ".join(name for name, preset in PRESETS.items() if preset.prior)
    raise InputError(
        f"y has several channels, and the model is of one series: use {names}, "
        "or a jaxcp.Channels; or fit each channel apart with fit_many"
    )


def _problem(series: Series, options: Options, model: Any) -> JointProblem:
    assert isinstance(series, JointSeries)
    check_data(replace(model, names=series.channel_names), series.y, series.extras)
    changing_columns(series, options.fixed_effects)
    each = model.each_channel()
    problem = JointProblem(series, options, each[0])
    problem.read_repeats_for(each)
    problem.check_room_to_start(model)
    return problem


@dataclasses.dataclass(frozen=True)
class GivenChannels(Choice):
    """A model object, in the user's units. That of one series stands for every channel."""

    model: Family

    def prepare(self, series: Series, options: Options) -> Problem:
        refuse_preset_options(options)
        assert isinstance(series, JointSeries)
        model = channels.alike(self.model, len(series.channels))
        model.check_names(len(series.channels), series.channel_names)
        return _problem(series, options, model)

    def mixture(self, problem: Problem) -> Work[Mixture]:
        series = problem.series
        model = channels.alike(self.model, series.y.shape[1])
        model = centred(model, series.x, series.y, series.extras) if problem.options.learn else model
        start = Candidate(problem.standardisation.model_in(model))
        return (yield from learnt_if_asked(problem, start))._replace(literal=True)


@dataclasses.dataclass(frozen=True)
class NamedChannels(Named):
    """A preset, for several channels."""

    def _named(self, series: Series) -> Preset:
        return preset_for(series.extras) if self.preset is AUTO else self.preset

    def _of_a_channel(self, series: Series, options: Options) -> Preset:
        return for_channel(self._named(series), series.y.shape[1], options.scale)

    def prepare(self, series: Series, options: Options) -> Problem:
        if options.fixed:
            raise InputError("with several channels, fixed= is for a model object: pass a jaxcp.Channels")
        model = largest_model(self._of_a_channel(series, options), series, options.scale)
        problem = _problem(series, options, channels.alike(model, series.y.shape[1]))
        if model.coefficients() is not None:
            for channel in problem.channels:
                check_independent(channel.series)
        if options.periods:
            seasons.outlines(problem.channels[0])
        return problem

    def mixture(self, problem: Problem) -> Work[Mixture]:
        assert isinstance(problem, JointProblem)
        preset = self._of_a_channel(problem.series, problem.options)
        if not problem.options.learn:
            rows = yield from problem.in_each_channel(typical(own, preset) for own in problem.channels)
            start = Candidate((yield from _joined(problem, rows)), preset.name)
            return Mixture(problem, [start], [1.0], start)
        alone = yield from _alone(
            problem, preset, self.preset is AUTO or problem.model.coefficients() is not None
        )
        parts = switches.parts_of(alone[0].structure.chances)
        rows = [own.candidate(room=parts) for own in alone]
        prior = self._named(problem.series).prior
        structure = _Together(
            problem,
            "channels",
            (yield from _joined(problem, rows)),
            {name: prior[name] for name in parts.intersection(_SHARED)},
            seasons=ChannelSeasons(tuple(own.seasons) for own in rows),  # type: ignore[arg-type]
            parts=parts,
            own=frozenset().union(*(switches.parts_of(own.mode.on[0]) for own in alone)) - {"kinks", "ramps"}
            | {"slope" for own in alone if switches.SLOPING & switches.parts_of(own.mode.on[0])},
            for_stream=self.for_stream,
        )
        found = yield from search(structure, first=channels.first_setting(structure.outline), alone=True)
        if not np.isfinite(found.score):
            raise problem.failure("the evidence")
        return found.mixture()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Together(Structure):
    """The channels' own best models, joined.

    Attributes:
        parts: Those that their structure has room for.
        own: Those that some channel has in its background.
        for_stream: Whether the reported model is to have every kind of change.
    """

    parts: frozenset[str]
    own: frozenset[str]
    for_stream: bool

    @property
    def changing(self) -> tuple[int, ...]:
        return ()

    @property
    def chances(self) -> np.ndarray:
        return np.array([self.prior.get(name, 0.0) for name in switches.Switches._fields])

    @property
    def in_mode(self) -> list[str]:
        return ["jumps", "kinks", "noise_changes"] if self.for_stream else ["jumps"]

    def room_for(self, on: frozenset[str]) -> frozenset[str]:
        return self.parts if (on | self.own) & _COSTLY else self.parts - _COSTLY

    def candidate(self, model: Any, on: Collection[str], room: Collection[str]) -> Candidate:
        has = self.own.union(on)
        slopes = has & (switches.SLOPING | {"ramps"})
        shape = "wandering" if has & {"walk", "slope_drift"} else "sloping" if slopes else "level"
        name = "no change" if CHANGES.isdisjoint(on) else f"{shape} channels"
        return Candidate(channels.with_only(model, self.own.union(room)), name, self.seasons)


def _alone(problem: JointProblem, preset: Preset, finds_seasons: bool) -> Work[list[Searched]]:
    """Each channel's mode. Seasons that are part of the state are those that any channel has."""

    def searched(channel: Problem, patterns: Seasons | None = None) -> Work[Searched]:
        found = Search(weighs=False)
        if patterns is None:
            yield from found.with_seasons(channel, preset, finds_seasons)
        else:
            yield from found.with_offsets(structure_of(channel, preset, patterns))
        if not found.found:
            raise channel.failure("the evidence")
        return found.best

    def sharing(own: Searched, shared: Seasons) -> Work[Searched]:
        if _waves(own.structure.outline.seasons) == _waves(shared):
            return own
        return (yield from searched(own.structure.problem, shared))

    alone = yield from problem.in_each_channel(map(searched, problem.channels))
    shared = _all_seasons([season for own in alone for season in own.structure.outline.seasons])
    return (yield from problem.in_each_channel(sharing(own, shared) for own in alone))


def _joined(problem: JointProblem, rows: Sequence[Candidate]) -> Work[Any]:
    """The channels' models as one, with any factors that their noise has in common."""
    models = [own.model for own in rows]
    law = models[0].law()
    loadings, own_shares = np.zeros((len(rows), 0)), np.ones(len(rows))
    if not law.has_link:
        y = np.column_stack(
            (yield from problem.in_each_channel(map(_less_regression, problem.channels, rows)))
        )
        common = factors.common_factors(factors.without_wild_values(y))
        loadings, own_shares = common.loadings * common.sds[:, None], common.own_shares
    least = [tuned.LEAST_STEP] * len(rows)
    if law.noise is None:
        sizes = (np.median(1.0 if own.series.sizes is None else own.series.sizes) for own in problem.channels)
        least = [
            tuned.LEAST_STEP * min(float(own.standard_error(size)), tuned.UNIT_IN_LOGS)
            for own, size in zip(models, sizes, strict=True)
        ]
    return channels.joined(models, loadings, own_shares, least)


def _less_regression(channel: Problem, row: Candidate) -> Work[np.ndarray]:
    """A channel less its seasons and effects. Where those may change, it takes a few draws to find them."""
    if (own := row.model.coefficients()) is None or not own.size:
        y = row.model.without_offset(channel.x, channel.y, channel.extras)
        return y - row.seasons.regression(channel.x, {})
    pilot = yield from pipeline.pilot(channel, row, min(FEW_DRAWS, channel.options.draws))
    noise = row.model.noise
    return Readout(pilot.posterior, channel.series, pilot.outlying).scores() * (noise.gamma / noise.nu) ** 0.5


def _waves(seasons: Sequence[Season]) -> list[tuple[float, int]]:
    return [(round(float(season.period), 6), season.harmonics) for season in seasons]


def _all_seasons(seasons: Sequence[Season]) -> Seasons:
    """One of each period, with the most harmonics. x spans about 1, so periods differ by a cycle in that."""
    distinct: list[Season] = []
    for season in sorted(seasons, key=lambda season: -season.harmonics):
        if all(abs(1 / season.period - 1 / other.period) > 1 for other in distinct):
            distinct.append(season)
    return Seasons(distinct[: tuned.MOST_SEASONS])
