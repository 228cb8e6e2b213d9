"""The seasons of a problem, in the engine's units: those that the user gave, or else those found."""

import numpy as np

from jaxcp.data.spectrum import Spectrum
from jaxcp.errors import InputError
from jaxcp.fitting.problem import Problem
from jaxcp.models.blocks.season import Season, Seasons
from jaxcp.models.points import host_points
from jaxcp.models.presets import variants

_CALENDAR_DAYS = (1.0, 7.0, 365.2425)


def outlines(problem: Problem, may_change: bool = False) -> Seasons:
    """The periods and their harmonics, with amplitudes of 0. `may_change` is as for `Spectrum.seasons`."""
    series = problem.series
    y = problem.y[series.observed]
    if not problem.models[0].model_traits().has_noise_scale:
        # The noise in the root of a count is much the same at any rate.
        y = np.sqrt(series.rates[series.observed])
        y = y / (y.std() or 1.0)
    spectrum = Spectrum(problem.x[series.observed], y)
    standardisation = problem.standardisation
    step = standardisation.length_out(spectrum.step)
    periods = problem.options.periods
    if periods is None:
        calendar = [] if series.axis.kind == "number" else [step / days for days in _CALENDAR_DAYS]
        found = spectrum.seasons(calendar, may_change)
        return Seasons(Season(spectrum.step / frequency, harmonics) for frequency, harmonics in found)

    span = np.ptp(series.x)
    for period in periods:
        if not 1.99 * step <= period <= span:
            raise InputError(
                f"period {period:g} must be at least two steps of x ({2 * step:g}) "
                f"and at most its range ({span:g}); dates count in days"
            )
    return Seasons(
        Season(standardisation.length_in(period), spectrum.harmonics(step / period)) for period in periods
    )


def estimated(problem: Problem, outline: variants.Polynomial) -> Seasons:
    """The `outlines` with their amplitudes, allowing for the covariates of a model.

    This runs on the host, since the harmonics vary with the data and each set would compile anew.
    """
    if not (patterns := outlines(problem)):
        return patterns
    return variants.estimated_seasons(outline, patterns, host_points(problem.x, problem.y, problem.extras))
