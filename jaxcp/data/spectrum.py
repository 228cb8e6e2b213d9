"""Finding the periods in a series, and how many harmonics each needs."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.core.tuned import (
    CYCLE_BAND,
    FALSE_LINE,
    HARMONIC_COST,
    LEAST_CYCLES,
    MOST_HARMONICS,
    MOST_SEASONS,
    VISIBLE,
)

Observed = Float[np.ndarray, "observed"]
Frequencies = Float[np.ndarray, "*frequencies"] | float

#: The spectrum is sampled this much more finely than its resolution.
_PADDING = 8


class Spectrum:
    """The power of the first differences over its local background, by cycles for each step.

    Differencing removes trends and wander, and clipping the differences removes jumps and outliers.
    A season is then a sharp line. Clipping also hides a long period in much noise, so a line counts if it
    shows with that or without.

    Attributes:
        step: The spacing of the even grid that the series is read on.
    """

    def __init__(self, x: Observed, y: Observed) -> None:
        self.step, values = _on_grid(x, y)
        differences = np.diff(values)
        self._n = len(differences)
        self._frequencies: np.ndarray = np.zeros(1)
        self._ratios: np.ndarray = np.zeros(1)
        if self._n >= 2 * LEAST_CYCLES:
            self._frequencies = np.fft.rfftfreq(_PADDING * self._n)
            differences = differences - np.median(differences)
            limit = 2 * np.quantile(abs(differences), 0.9)
            both = differences, np.clip(differences, -limit, limit)
            self._ratios = np.maximum(*(_over_background(own * (limit > 1e-9)) for own in both))

    def harmonics(self, frequency: float) -> int:
        """How many harmonics a season of this frequency is worth."""
        return int(self._gains(frequency).argmax()) + 1

    def seasons(self, natural: Sequence[float], may_change: bool = False) -> Iterator[tuple[float, int]]:
        """Search for seasons, taking each out of the spectrum as it is found.

        Args:
            natural: Frequencies to prefer to any close to them, such as the calendar's.
            may_change: Whether a season may shift in time. That splits its line into one on either side.

        Yields:
            The frequency of each, the strongest first, and its harmonics.
        """
        for _ in range(MOST_SEASONS):
            if (frequency := self._strongest()) is None:
                return
            whole_steps = 1 / max(round(1 / frequency), 2)
            enough = 0.9 * self._gains(frequency).max() - 1
            close = (each for each in (*natural, whole_steps) if abs(each - frequency) < 0.5 / self._n)
            chosen = next((each for each in close if self._gains(each).max() > enough), frequency)
            harmonics = self.harmonics(chosen)
            if may_change and chosen == frequency:
                chosen = self._unsplit(frequency, natural)
            yield chosen, harmonics
            for harmonic in range(1, MOST_HARMONICS + 1):
                self._ratios[abs(self._frequencies - harmonic * frequency) < 3 / self._n] = 0

    def _unsplit(self, frequency: float, natural: Sequence[float]) -> float:
        """The frequency midway between a line and its twin, if it has one; or a round one near that."""
        others = frequency + np.outer([-1, 1], np.linspace(1, 3, 21)).ravel() / self._n
        own, *powers = np.interp([frequency, *others], self._frequencies, self._ratios)
        # A line's own side lobes have a twentieth of its power.
        centre = (frequency + others[np.argmax(powers)]) / 2 if max(powers) > own / 3 else frequency
        round_ones = (*natural, 1 / max(round(1 / centre), 2))
        near = (each for each in round_ones if abs(each - frequency) < 1.5 / self._n)
        return next((each for each in near if self._gains(2 * each - frequency).max() > 0), centre)

    def _gains(self, frequency: Frequencies) -> Float[np.ndarray, "*frequencies harmonics"]:
        """For 1, 2, ... harmonics, the log likelihood gained less a penalty on each."""
        harmonics = np.multiply.outer(frequency, np.arange(1, MOST_HARMONICS + 1))
        below_nyquist = harmonics < 0.5 + 0.5 / max(self._n, 1)
        lines = np.interp(harmonics, self._frequencies, self._ratios) * below_nyquist
        return np.cumsum(lines - HARMONIC_COST * np.log(self._n + 1), axis=-1)

    def _strongest(self) -> float | None:
        """The frequency that best explains the strongest line, if that is more than chance."""
        lowest = LEAST_CYCLES / max(self._n, 1)
        ratios = self._ratios * (self._frequencies >= lowest)
        if ratios.max() < np.log((self._n + 1) / FALSE_LINE):
            return None
        near = self._frequencies[ratios.argmax()] + np.linspace(-0.5, 0.5, 41) / self._n
        # The line may be any of a season's first six harmonics.
        trials = np.outer(1 / np.arange(1, 7), np.minimum(near, 0.5)).ravel()
        trials = trials[trials >= 0.9 * lowest]
        return float(trials[self._gains(trials).max(axis=-1).argmax()])


def cycle_period(x: Observed, y: Observed) -> float | None:
    """The period, if any, at which the spectrum most plainly stands above longer and shorter ones.

    Trends, drift and changes all have the most power at the longest periods, and so give no such peak.
    """
    step, values = _on_grid(x, y)
    n = len(values)
    if n < 8 * LEAST_CYCLES:
        return None
    values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    values = values - np.polyval(np.polyfit(np.arange(n) / n, values, 1), np.arange(n) / n)
    power = abs(np.fft.rfft(values)) ** 2 + 1e-20 * n
    peaks = np.geomspace(2 * LEAST_CYCLES, n / 3, int(20 * np.log(n)))
    edges = np.minimum(
        np.outer(CYCLE_BAND ** np.array([-5, -2, -1, 1, 2, 5]), peaks).round(), len(power)
    ).astype(int)
    running = np.append(0, np.cumsum(power))
    counts = np.maximum(edges[1::2] - edges[::2], 1)
    logs = np.log(np.maximum(running[edges[1::2]] - running[edges[::2]], power.min()) / counts)
    # The logarithm of a mean of k powers has a variance of about 1 / k.
    scores = ((logs[1] - logs[::2]) / np.sqrt(1 / counts[1] + 1 / counts[::2])).min(axis=0)
    plain = scores >= VISIBLE
    if not plain.any():
        return None
    band = np.arange(*edges[2:4, np.where(plain, logs[1], -np.inf).argmax()])
    return float(step * n / np.average(band, weights=power[band]))


def _on_grid(x: Observed, y: Observed) -> tuple[float, Float[np.ndarray, "grid"]]:
    """The spacing of an even grid, and the series on it."""
    step = _usual_step(x)
    return step, np.interp(x[0] + step * np.arange(round(np.ptp(x) / step) + 1), x, y)


def _usual_step(x: Observed) -> float:
    """The mean of the gaps that are not holes, unless a grid so fine would be far longer than the series."""
    gaps = np.diff(np.unique(x))
    if not len(gaps):
        return 1.0
    return max(gaps[gaps < 1.5 * np.median(gaps)].mean(), np.ptp(x) / (4 * len(x)))


def _over_background(differences: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "frequencies"]:
    n = len(differences)
    power = abs(np.fft.rfft(differences - differences.mean(), _PADDING * n)) ** 2
    coarse = pd.Series(power[::_PADDING])
    wide = coarse.rolling(int(np.clip(n // 6, 15, 61)), center=True, min_periods=1).median()
    # Near frequency 0 the power can rise steeply, so the window there is narrow.
    narrow = coarse.rolling(13, center=True, min_periods=1).median()
    # The power of noise is exponential, with a median of log 2 times its mean.
    means = np.maximum(wide, narrow) / np.log(2)
    background = np.interp(np.arange(len(power)) / _PADDING, coarse.index, means)
    return power / np.maximum(background, 1e-12 * power.mean() + 1e-30)
