"""Finding the periods in a series, and how many harmonics each needs."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.pytree import replace
from jaxcp.errors import InputError
from jaxcp.fitting.problem import Problem
from jaxcp.models.gaussian.outliers import Season
from jaxcp.models.protocols import Point

_LEAST_CYCLES, _MOST_HARMONICS, _MOST_SEASONS = 4, 12, 3
_CALENDAR_DAYS = (1.0, 7.0, 365.2425)

#: The spectrum is sampled this much more finely than its resolution.
_PADDING = 8


def read_periods(period: Any) -> tuple[float, ...] | None:
    if period is None:
        return None
    periods = []
    for each in period if isinstance(period, list | tuple | np.ndarray) else [period]:
        if isinstance(each, datetime.timedelta | np.timedelta64):
            each = pd.Timedelta(each) / pd.Timedelta(days=1)
        if not (isinstance(each, int | float | np.number) and 0 < each < np.inf):
            raise InputError(
                "period must be a positive number in units of x (days for dates), or a list of them, "
                f"not {period!r}"
            )
        periods.append(float(each))
    return tuple(periods)


class _Spectrum:
    """The power of the first differences over its local background, by cycles for each step.

    Differencing removes trends and wander, and clipping the differences removes jumps and outliers.
    A season is then a sharp line.
    """

    def __init__(self, problem: Problem) -> None:
        seen = problem.series.observed
        x, y = problem.x[seen], problem.y[seen]
        gaps = np.diff(np.unique(x))
        usual = np.median(gaps) if len(gaps) else 1.0
        self.step = max(gaps[gaps < 1.5 * usual].mean(), np.ptp(x) / (4 * len(x))) if len(gaps) else usual
        grid = x[0] + self.step * np.arange(round(np.ptp(x) / self.step) + 1)
        changes = np.diff(np.interp(grid, x, y))
        self.n = len(changes)
        if self.n < 2 * _LEAST_CYCLES:
            self.frequencies: np.ndarray = np.zeros(1)
            self.ratios: np.ndarray = np.zeros(1)
            return
        changes -= np.median(changes)
        limit = 2 * np.quantile(abs(changes), 0.9)
        changes = np.clip(changes, -limit, limit) * (limit > 1e-9)
        power = abs(np.fft.rfft(changes - changes.mean(), _PADDING * self.n)) ** 2
        self.frequencies = np.fft.rfftfreq(_PADDING * self.n)
        # Near frequency 0 the power can climb steeply, so the window there is narrow.
        coarse = pd.Series(power[::_PADDING])
        wide = coarse.rolling(int(np.clip(self.n // 6, 15, 61)), center=True, min_periods=1).median()
        narrow = coarse.rolling(13, center=True, min_periods=1).median()
        background = np.interp(
            np.arange(len(power)) / _PADDING, coarse.index, np.maximum(wide, narrow) / np.log(2)
        )
        self.ratios = power / np.maximum(background, 1e-12 * power.mean() + 1e-30)

    def lines(self, frequency: Any) -> np.ndarray:
        """The ratio at each harmonic, along the last axis; 0 beyond the Nyquist frequency."""
        harmonics = np.multiply.outer(frequency, np.arange(1, _MOST_HARMONICS + 1))
        return np.interp(harmonics, self.frequencies, self.ratios) * (harmonics < 0.5 + 0.5 / max(self.n, 1))

    def gains(self, frequency: Any) -> np.ndarray:
        """For 1, 2, ... harmonics, the log likelihood gained less a charge for each."""
        return np.cumsum(self.lines(frequency) - 0.6 * np.log(self.n + 1), axis=-1)

    def strongest(self) -> float | None:
        """The frequency that best explains the strongest line, if that is more than chance."""
        lowest = _LEAST_CYCLES / max(self.n, 1)
        ratios = self.ratios * (self.frequencies >= lowest)
        if ratios.max() < np.log(self.n + 1) + 4:
            return None
        near = self.frequencies[ratios.argmax()] + np.linspace(-0.5, 0.5, 41) / self.n
        trials = np.outer(1 / np.arange(1, 7), np.minimum(near, 0.5)).ravel()
        trials = trials[trials >= 0.9 * lowest]
        return float(trials[self.gains(trials).max(axis=-1).argmax()])

    def remove(self, frequency: float, harmonics: int) -> None:
        for harmonic in range(1, harmonics + 1):
            self.ratios[abs(self.frequencies - harmonic * frequency) < 3 / self.n] = 0


def estimated(problem: Problem, outline: Any) -> tuple[Season, ...]:
    """The seasons given or found, with their amplitudes.

    This runs on the host, since the harmonics vary with the data and each set would compile anew.
    """
    patterns = outlines(problem, problem.options.periods)
    if not patterns:
        return ()
    x, observed = problem.x, problem.series.observed
    gap = np.diff(x, prepend=x[0])
    fields: Any = x, gap, np.nan_to_num(problem.y), observed, np.ones(problem.n, bool), problem.series.extras
    return replace(outline, seasons=patterns).aligned(Point(*fields)).seasons


def outlines(problem: Problem, periods: tuple[float, ...] | None) -> tuple[Season, ...]:
    """Seasons in the engine's units, with amplitudes of 0: those given, or those found."""
    spectrum, scale = _Spectrum(problem), problem.units.x_scale
    if periods is not None:
        for period in periods:
            if not 1.99 * spectrum.step * scale <= period <= np.ptp(problem.series.x):
                raise InputError(
                    f"period {period:g} must be at least two steps of x ({2 * spectrum.step * scale:g}) "
                    "and at most its "
                    f"range ({np.ptp(problem.series.x):g}); dates count in days"
                )
        return tuple(
            Season(p / scale, int(spectrum.gains(spectrum.step * scale / p).argmax()) + 1) for p in periods
        )

    found: list[Season] = []
    while len(found) < _MOST_SEASONS and (frequency := spectrum.strongest()) is not None:
        rounded = [1 / max(round(1 / frequency), 2)]
        if problem.series.axis.kind != "number":
            rounded = [spectrum.step * scale / days for days in _CALENDAR_DAYS] + rounded
        best = spectrum.gains(frequency).max()
        close = (
            f
            for f in rounded
            if abs(f - frequency) < 0.5 / spectrum.n and spectrum.gains(f).max() > 0.9 * best - 1
        )
        chosen = next(close, frequency)
        harmonics = int(spectrum.gains(chosen).argmax()) + 1
        found.append(Season(spectrum.step / chosen, harmonics))
        spectrum.remove(frequency, _MOST_HARMONICS)
    return tuple(found)
