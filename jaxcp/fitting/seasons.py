"""The seasons of a problem, in the engine's units: those that the user gave, or else those found."""

import numpy as np

from jaxcp.data.spectrum import Spectrum
from jaxcp.errors import InputError
from jaxcp.fitting.problem import Problem
from jaxcp.models.blocks.season import Season, Seasons

_CALENDAR_DAYS = (1.0, 7.0, 365.2425)


def outlines(problem: Problem, may_change: bool = False) -> Seasons:
    """The periods and their harmonics, with amplitudes of 0. `may_change` is as for `Spectrum.seasons`."""
    series = problem.series
    y = problem.y[series.observed]
    if not problem.model.model_traits().has_noise_scale:
        # The noise in the root of a count is much the same at any rate.
        y = np.sqrt(series.rates[series.observed])
        y = y / (y.std() or 1.0)
    spectrum = Spectrum(problem.x[series.observed], y)
    standardisation = problem.standardisation
    step = standardisation.length_out(spectrum.step)
    periods = problem.options.periods
    if periods is None:
        # Numbers often count years or days.
        calendar = [step / length for length in ((1.0,) if series.axis.kind == "number" else _CALENDAR_DAYS)]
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
