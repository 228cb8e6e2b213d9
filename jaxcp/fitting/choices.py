"""What `model=` can ask for: the user's own model, or one preset. `auto.py` adds a search."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.data.covariates import changing_columns
from jaxcp.data.resolution import check_error_bars
from jaxcp.data.series import Series
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.models.checking import check_data
from jaxcp.models.description import takes_wild_values
from jaxcp.models.points import deseasonalised
from jaxcp.models.presets.base import Preset
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras


class Choice(Protocol):
    """How a series gets its candidates."""

    @property
    def searches(self) -> bool:
        """Whether it tries the presets for itself."""
        return False

    @property
    def is_joint(self) -> bool:
        """Whether it is for series that have several channels."""
        return False

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        """The problem, and the model to start from in its units. Raises all that can be refused at once."""

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        """From each series' start to the scored models that its draws may come from."""

    def models(self, start: Family, extras: Extras) -> list[Family]:
        """The structures that may be tried from this start, for a reckoning of memory."""
        return [start]

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        """The fitted model, made ready for a stream; see `Preset.for_monitoring`."""
        return model


@dataclasses.dataclass(frozen=True, eq=False)
class GivenModel(Choice):
    """A model object, in the user's units."""

    model: Family

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        refuse_preset_options(options)
        problem = _problem(series, [self.model], options)
        model = problem.standardisation.model_in(self.model)
        y = deseasonalised(model, problem.x, problem.y, problem.extras)
        for message in model.check_prior(y[series.observed]):
            warnings.warn(message, FitWarning, stacklevel=3)
        return problem, Candidate(model)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        return learnt_if_asked(backend, starts)


@dataclasses.dataclass(frozen=True)
class OnePreset(Choice):
    """A preset, scaled to each series."""

    preset: Preset

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        problem = _problem(series, self.models(self.preset.outline(series.extras), series.extras), options)
        outline = problem.outline(self.preset).model
        if options.periods:
            outline = self.preset.with_seasons(outline, seasons.outlines(problem))
        return problem, Candidate(outline, self.preset)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        return learnt_if_asked(backend, stages.scale(backend, starts))

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        return self.preset.for_monitoring(model, least_scales, hazard)


def _problem(series: Series, models: Sequence[Family], options: Options) -> Problem:
    model = models[0]
    check_data(model, series.y, series.extras)
    check_error_bars(series)
    changing_columns(series, options.fixed_effects)
    problem = Problem(
        series, Standardisation.of_series(series, model, any(map(takes_wild_values, models))), options, models
    )
    problem.check_room_to_start(model)
    return problem


def refuse_preset_options(options: Options) -> None:
    if options.periods:
        raise InputError("period= is for presets: give a model object its own seasons=")
    if options.fixed_effects:
        raise InputError("fixed_effects= is for presets: a model object's kinds say which effects may change")


def learnt_if_asked(backend: Backend, starts: Mapping[Problem, Candidate]) -> dict[Problem, list[Candidate]]:
    """Each start as its series' one candidate."""
    wanted = {problem: start for problem, start in starts.items() if problem.options.learn}
    found = dict(starts) | stages.learn(backend, wanted)
    return {problem: [candidate] for problem, candidate in found.items() if problem.error is None}
