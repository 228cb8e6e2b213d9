"""What `model=` can ask for: the user's own model, or a preset."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Any, Protocol

from jaxcp.backend.calls import Call
from jaxcp.core.arrays import Flag
from jaxcp.core.pytree import replace
from jaxcp.data.series import Series
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting import propagation, search, seasons, stages
from jaxcp.fitting.averaging import Structure
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.structures import checked_problem, outline_of, problem_for
from jaxcp.fitting.work import Stage, Work
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import centred
from jaxcp.models.points import Data, as_points
from jaxcp.models.presets import named, switches
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.named import AUTO, PAPER, preset_for
from jaxcp.models.presets.one_series import OneSeries
from jaxcp.models.presets.settings import Setting
from jaxcp.models.protocols import Family


class Choice(Protocol):
    """How a series gets its models."""

    @property
    def searches(self) -> bool:
        """Whether it is `auto`, so that no other preset is a remedy for a misfit."""
        return False

    def prepare(self, series: Series, options: Options) -> Problem:
        """The problem. Raises all that can be refused at once."""

    def mixture(self, problem: Problem) -> Work[Mixture]:
        """The models that its draws are to come from."""


@dataclasses.dataclass(frozen=True, eq=False)
class GivenModel(Choice):
    """A model object, in the user's units."""

    model: Family

    def prepare(self, series: Series, options: Options) -> Problem:
        refuse_preset_options(options)
        problem = checked_problem(series, options, self.model)
        model = self._start(problem)
        y = model.without_offset(problem.x, problem.y, problem.extras)
        for message in model.check_prior(y[series.observed]):
            warnings.warn(message, FitWarning, stacklevel=3)
        return problem

    def _start(self, problem: Problem) -> Family:
        series = problem.series
        model = (
            centred(self.model, series.x, series.y, series.extras) if problem.options.learn else self.model
        )
        return problem.standardisation.model_in(model)

    def mixture(self, problem: Problem) -> Work[Mixture]:
        return (yield from learnt_if_asked(problem, Candidate(self._start(problem))))._replace(literal=True)


@dataclasses.dataclass(frozen=True)
class Named(Choice):
    """A preset, scaled to each series.

    Attributes:
        for_stream: Whether the model is to watch values that are yet to come. Those need not be of the first
            ones' kind, so `auto` then takes them for counts only if an exposure or trials are given.
    """

    preset: Preset
    for_stream: bool = False

    @property
    def searches(self) -> bool:
        return self.preset is AUTO

    def _preset_for(self, series: Series, options: Options) -> Preset:
        """Settings can be compared only by learning, so without that `auto` is one model."""
        preset = preset_for(series.extras) if self.preset is AUTO else self.preset
        return PAPER if preset is AUTO and not options.learn else preset

    def prepare(self, series: Series, options: Options) -> Problem:
        if self.preset is AUTO and options.learn and options.fixed:
            raise InputError(
                "fixed= names the hyperparameters of one model, and auto tries several: "
                "choose a preset or a model"
            )
        problem = problem_for(series, options, self._preset_for(series, options), options.scale == "log")
        if options.periods:
            seasons.outlines(problem)
        return problem

    def mixture(self, problem: Problem) -> Work[Mixture]:
        options = problem.options
        preset = self._preset_for(problem.series, options)
        if preset.prior and options.learn and not options.fixed:
            return (yield from search.best_of(problem, preset, not self.for_stream)).mixture()
        start = yield from typical(problem, preset)
        return (yield from learnt_if_asked(problem, start))._replace(literal=self.preset.literal)


def refuse_preset_options(options: Options) -> None:
    if options.periods:
        raise InputError("period= is for presets: give a model object its own seasons=")
    if options.fixed_effects:
        raise InputError("fixed_effects= is for presets: a model object's kinds say which effects may change")
    if options.scale:
        raise InputError("scale= is for presets: give a model object its own scale=")


def learnt_if_asked(problem: Problem, start: Candidate) -> Work[Mixture]:
    """One model: as it is, or at its best hyperparameters, or spread around those."""
    if not problem.options.learn:
        return Mixture(problem, [start], [1.0], start)
    learnt = yield from stages.learn(problem, start)
    return (yield from propagation.spread(learnt)) if problem.options.propagate else learnt


def _scale_program(active: Flag, _: None, outline: Any, data: Data) -> tuple[Family, None]:
    return named.scaled(outline, as_points(*data)[0]), None


def _typical_program(
    active: Flag,
    _: None,
    outline: Any,
    data: Data,
    setting: Setting,
    *,
    parts: tuple[str, ...],
    changing: tuple[int, ...],
) -> tuple[Family, None]:
    points = as_points(*data)[0]
    space = OneSeries.of(outline.aligned(points), points, setting.on, frozenset(parts), changing)
    return space.model(setting), None


def typical(problem: Problem, preset: Preset) -> Work[Candidate]:
    """A preset as one model, with the hyperparameters that are typical of a series."""
    outline = outline_of(problem, preset)
    is_linear = outline.coefficients() is not None
    if problem.options.periods or (is_linear and problem.options.periods is None):
        outline = replace(outline, seasons=tuple(seasons.outlines(problem, may_change=is_linear)))
    sizes = problem.sizes(outline)
    arguments = problem.cast(outline), problem.data(Seasons(), sizes.points(problem.n))
    call = Call(_scale_program, arguments, {}, problem.footprint(outline, sizes).working(capacity=1))
    if preset.prior:
        structure = Structure(problem, preset.name, outline, preset.prior)
        setting = switches.starts(structure.chances, problem.n)
        setting = Setting(setting.on[0], setting.sizes[0].astype(problem.options.dtype))
        static: dict[str, Hashable] = {
            "parts": tuple(sorted(switches.parts_of(setting.on))),
            "changing": structure.changing,
        }
        call = call._replace(program=_typical_program, arguments=(*arguments, setting), static=static)
    (outcome,) = yield from problem.call(Stage.READING, [call])
    return Candidate(outcome.report, preset.name)
