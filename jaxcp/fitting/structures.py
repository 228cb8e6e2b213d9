"""A preset's problem and its first structure, for one series."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp.core import tuned
from jaxcp.core.pytree import replace
from jaxcp.data.covariates import changing_columns, check_independent
from jaxcp.data.resolution import check_error_bars
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting.averaging import Structure
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Log, Problem
from jaxcp.fitting.stages import Sample
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.checking import check_data
from jaxcp.models.points import host_points
from jaxcp.models.presets import switches
from jaxcp.models.presets.base import Preset
from jaxcp.models.protocols import Family
from jaxcp.posterior.offsets import Refined, Regression


def checked_problem(
    series: Series, options: Options, model: Family, in_logs: bool = False, log: Log | None = None
) -> Problem:
    """The problem, once all that can be refused at once has been."""
    check_data(replace(model, scale="log") if in_logs else model, series.y, series.extras)
    check_error_bars(series)
    changing_columns(series, options.fixed_effects)
    problem = Problem(series, options, model, in_logs, log)
    problem.check_room_to_start(model)
    return problem


def largest_model(preset: Preset, series: Series, scale: str | None) -> Any:
    """A preset's outline, with only the parts that it may have for this series."""
    outline = preset.outline(series.extras)
    if scale == "linear" and outline.law().noise is None:
        raise InputError(f"{preset.name} change by factors, and so have no linear scale: leave scale= out")
    if not preset.prior:
        return outline
    return switches.with_only(
        outline, switches.parts_of(switches.chances_of(preset.prior, outline, (), series.extras))
    )


def problem_for(
    series: Series, options: Options, preset: Preset, in_logs: bool = False, log: Log | None = None
) -> Problem:
    """The problem in the units of a preset."""
    model = largest_model(preset, series, options.scale)
    problem = checked_problem(series, options, model, in_logs and not model.law().has_link, log)
    if model.coefficients() is not None:
        check_independent(series)
    return problem


def outline_of(problem: Problem, preset: Preset) -> Any:
    """A preset's outline, for values that are known as finely as this series' are."""
    outline = preset.outline(problem.series.extras)
    if outline.coefficients() is not None:
        return outline
    found = problem.fineness
    # A model that is taken as it is given keeps its numbers, unless ties would drive its σ to 0.
    plain = preset.literal and not found.mostly_ties
    step, repeat_sd = (found.least_step, 0.0) if plain else (found.step, found.repeat_sd)
    return replace(outline, resolution=replace(outline.resolution, step=step, repeat_sd=repeat_sd))


def structure_of(problem: Problem, preset: Preset, seasons: Seasons, log_prior: float = 0.0) -> Structure:
    """With these seasons. If they and the effects are offsets, they get a first estimate.

    That runs on the host, since the harmonics vary with the data and each set would compile anew.
    """
    outline = replace(outline_of(problem, preset), seasons=tuple(seasons))
    if outline.coefficients() is not None:
        return Structure(problem, preset.name, outline, preset.prior, log_prior)
    estimated = outline.aligned(host_points(problem.x, problem.y, problem.extras))
    effects = None if estimated.effects is None else np.asarray(estimated.effects)
    return Structure(
        problem,
        preset.name,
        replace(outline, seasons=()),
        preset.prior,
        log_prior,
        Seasons(estimated.seasons),
        effects,
    )


def with_refined_offsets(structure: Structure, pilot: Sample) -> Structure:
    """With the effects and the amplitudes that suit some draws' changes and noise, and the cost of those.

    A season gains any further harmonics that the evidence is for. One that is left out can pass for changes.
    """
    problem, posterior = structure.problem, pilot.posterior
    model: Any = posterior.sources[0].model
    seasons = model.seasons[len(model.seasons) - len(structure.seasons) :]
    harmonics = [own.harmonics for own in seasons]
    most = [
        max(
            own.harmonics,
            min(2 * own.harmonics + 3, tuned.MOST_HARMONICS, int(own.period / problem.series.spacing / 2)),
        )
        for own in seasons
    ]
    wide = replace(
        model, seasons=tuple(replace(own, harmonics=count) for own, count in zip(seasons, most, strict=True))
    )
    fields = ["effects"] * (structure.effects is not None) + ["seasons"] * bool(seasons)
    regression = Regression(posterior, problem.linked, wide, fields, pilot.outlying)
    covariates = len(problem.series.covariates)

    def refined(harmonics: Sequence[int]) -> Refined:
        waves = (np.arange(2 * limit) < 2 * count for count, limit in zip(harmonics, most, strict=True))
        return regression.refined(np.concatenate([np.ones(covariates, bool), *waves]))

    for place, limit in enumerate(most):
        tried = (
            [*harmonics[:place], count, *harmonics[place + 1 :]]
            for count in range(harmonics[place], limit + 1)
        )
        harmonics = max(tried, key=lambda own: sum(refined(own)[1:]))
    found = refined(harmonics)
    steps = found.steps / problem.standardisation.units.y_scale
    in_effects, *in_seasons = np.split(steps, np.cumsum([covariates, *(2 * limit for limit in most)]))
    return dataclasses.replace(
        structure,
        log_prior=structure.log_prior + found.log_occam_factor,
        coefficient_cost=-found.log_occam_factor / (covariates + 2 * sum(harmonics)),
        effects=None if structure.effects is None else structure.effects + in_effects,
        seasons=Seasons(
            replace(
                own,
                harmonics=count,
                amplitudes=np.pad(own.amplitudes, [(0, count - own.harmonics), (0, 0)])
                + step.reshape(-1, 2)[:count],
            )
            for own, count, step in zip(structure.seasons, harmonics, in_seasons, strict=False)
        ),
    )
