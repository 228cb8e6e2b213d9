"""What `model=` can ask for: the user's own model, one preset, or a search among the presets."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.data.series import Series
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting import auto, seasons, stages
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.models import presets
from jaxcp.models.description import check_data, check_prior, is_family
from jaxcp.models.points import deseasonalised
from jaxcp.models.presets import PRESETS, Preset
from jaxcp.models.protocols import Family


class Choice(Protocol):
    """How a series gets its candidates."""

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        """The problem, and the model to start from in its units. Raises all that can be refused at once."""

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        """From each series' start to the scored models that its draws may come from."""

    def costliest(self, problem: Problem, start: Candidate) -> Family:
        """The model that may take the most memory."""
        return start.model

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        """The fitted model, made ready for a stream; see `Preset.for_monitoring`."""
        return model


@dataclasses.dataclass(frozen=True)
class _GivenModel(Choice):
    model: Family

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.periods:
            raise InputError("period= is for presets: give a model object its own seasons=")
        problem = _problem(series, self.model, options)
        model = problem.standardisation.model_in(self.model)
        y = deseasonalised(model, problem.x, problem.y, problem.extras)
        for message in check_prior(model, y[series.observed]):
            warnings.warn(message, FitWarning, stacklevel=3)
        return problem, Candidate(model)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        return _learnt_if_asked(backend, starts)


@dataclasses.dataclass(frozen=True)
class _OnePreset(Choice):
    preset: Preset

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.periods:
            self.preset.check_takes_seasons()
        outline = self.preset.outline(series.extras)
        problem = _problem(series, outline, options)
        if options.periods:
            outline = self.preset.with_seasons(outline, seasons.outlines(problem))
        return problem, Candidate(outline, self.preset)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        return _learnt_if_asked(backend, stages.scale(backend, starts))

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        return self.preset.for_monitoring(model, least_scales, hazard)


@dataclasses.dataclass(frozen=True)
class _Search(_OnePreset):
    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.fixed:
            raise InputError(
                "fixed= names the hyperparameters of one model, and auto tries several: "
                "choose a preset or a model"
            )
        return super().prepare(series, options)

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        return auto.search(backend, starts)

    def costliest(self, problem: Problem, start: Candidate) -> Family:
        return presets.WANDER.outline(problem.extras)


def read_choice(model: str | Family, learn: bool = True) -> Choice:
    """Check `fit`'s argument. Candidates can be compared only once learnt, so a search needs `learn`."""
    if is_family(model):
        return _GivenModel(model)
    if not (isinstance(model, str) and model in PRESETS):
        raise InputError(f"unknown model {model!r:.60}: use one of {', '.join(PRESETS)}, or a model object")
    preset = PRESETS[model]
    return _Search(preset) if preset is presets.AUTO and learn else _OnePreset(preset)


def _problem(series: Series, model: Family, options: Options) -> Problem:
    check_data(model, series.y, series.extras)
    problem = Problem(series, Standardisation.of_series(series, model), options)
    problem.check_memory(model, problem.capacity(model))
    return problem


def _learnt_if_asked(backend: Backend, starts: Mapping[Problem, Candidate]) -> dict[Problem, list[Candidate]]:
    wanted = {problem: start for problem, start in starts.items() if problem.options.learn}
    found = dict(starts) | stages.learn(backend, wanted)
    return {problem: [candidate] for problem, candidate in found.items() if problem.error is None}
