"""How far the curve and the noise would move with no change: what a change is measured against."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.core.numerics import MEDIAN_SIZE
from jaxcp.core.tuned import BRIEF, LEAST_STEP, MANY_CHANGES, VISIBLE
from jaxcp.data.series import Series
from jaxcp.models.description import law_of
from jaxcp.models.records import FIRST
from jaxcp.posterior.draws import Posterior

Indices = Int[np.ndarray, "changes"]
Values = Float[np.ndarray, "changes"]


class Stretches(NamedTuple):
    """Each change with the stretch on either side of it, as rows of the posterior's segments.

    Attributes:
        previous: The row at which the stretch before it starts.
        first: The row that starts with it.
        last: The row at which it is complete, and the stretch after it starts.
        following: The row after that stretch's last.
        spans: The distance from the last point before it to that at which it is complete.
    """

    previous: Indices
    first: Indices
    last: Indices
    following: Indices
    spans: Values


class Errors(NamedTuple):
    """Standard deviations of a change in the level, in the slope and in log σ, where there is none."""

    level: Values
    slope: Values
    noise: Values


class Runs(NamedTuple):
    """Runs of two or more steps from point to point that all go one way, and are all larger than is usual.

    Attributes:
        firsts: For each point, the first that its run reaches; -1 if no run reaches or leaves it.
        lasts: The last that it reaches.
        moves: How far it goes, beyond the usual step.
    """

    firsts: Int[np.ndarray, "n"]
    lasts: Int[np.ndarray, "n"]
    moves: PerPoint

    @classmethod
    def of(cls, y: PerPoint) -> "Runs":
        """Those of some values. None passes a missing one."""
        n = len(y)
        steps = np.diff(y, prepend=np.nan)
        known = ~np.isnan(steps)
        if known.any():
            steps = steps - np.median(steps[known])
            known &= abs(steps) > LEAST_STEP * np.median(abs(steps[known])) / MEDIAN_SIZE
        signs = np.where(known, np.sign(steps), 0)
        firsts = np.flatnonzero(np.diff(signs, prepend=np.inf))
        lengths = np.diff(firsts, append=n)
        moves = np.add.reduceat(np.where(known, steps, 0), firsts)
        counts = (lengths > 1) & (signs[firsts] != 0)
        run = np.repeat(np.arange(len(firsts)), lengths)
        run = np.where(counts[run], run, np.append(run[1:], run[-1]))
        return cls(np.where(counts, firsts, -1)[run], (firsts + lengths - 1)[run], moves[run])


def less_rounding(sd: np.ndarray, rounding_sd: float) -> np.ndarray:
    """Take from σ the variance that a `Resolution` adds, which leaves the scatter of the recorded values."""
    share = np.minimum(rounding_sd / np.maximum(sd, np.finfo(float).tiny ** 0.5), 1)
    return sd * np.sqrt(1 - share**2)


class Background:
    """The noise, its correlation and the drift, each draw's from its own model.

    Args:
        posterior: The draws.
        series: The data.
        outliers: Each point's probability of being an outlier, and so of telling nothing.
        wanders: Whether drift and curvature count, or else the noise alone.
    """

    def __init__(self, posterior: Posterior, series: Series, outliers: PerPoint, wanders: bool) -> None:
        self._x = posterior.x
        self._spacing = series.spacing
        self._laws = [law_of(source.model) for source in posterior.sources]
        bars = series.extras.get("yerr")
        if "exposure" in series.extras and not self._laws[0].has_link:
            # A Poisson rate is seen with a variance of the rate over the exposure.
            bars = series.extras["exposure"] ** -0.5
        self._error_bar = 1.0 if bars is None else float(np.median(bars[series.observed]))
        self._wanders = wanders
        self._least_drift = np.zeros(posterior.draws)
        self._draw_of = posterior.draw_of
        self._starts = posterior.starts
        self._ends = posterior.ends
        self._y = self._laws[0].link(series.y, series.extras) - posterior.mean_regression(
            series.x, series.extras
        )
        sources = [source.model.model_traits() for source in posterior.sources]
        self._rounding_sd = sources[0].rounding_sd / series.error_bar
        self.runs = Runs.of(np.where((outliers < 0.5) & (not sources[0].swings), self._y, np.nan))
        self.breaks = posterior.breaks()
        self._opening = posterior.coefficients[:, 0]
        self._closing = np.roll(self._opening - self.breaks[:, 0], -1)
        self._closing[posterior.last_segments] = posterior.at_end()[:, 0]
        self._opening_sd = posterior.noise_sd
        self._closing_sd = posterior.closing_noise_sd
        counted = series.observed * (1 - outliers)
        self._counts = np.append(0, np.cumsum(counted))
        self._weights = np.append(0, np.cumsum(counted if bars is None else counted / bars**2))

        self._source = np.repeat(np.arange(len(sources)), [each.draws for each in posterior.sources])[
            posterior.draw_of
        ]
        self._correlations = np.array(
            [(each.correlation_time, each.noise_correlation or 0) for each in sources]
        )
        self._drifts = wanders * np.array(
            [(*(*each.drift_rates, 0, 0)[:2], each.noise_drift) for each in sources]
        )
        turns = np.zeros(len(self._starts))
        if wanders and posterior.terms > 2:
            lengths = self.distance(self._starts, self._ends)
            turns = 2 * posterior.coefficients[:, 2] * lengths
            # The curvature that noise alone gives to a segment is already in the noise's errors.
            weights = self._weights[self._ends] - self._weights[self._starts]
            turns *= abs(turns) * lengths * np.sqrt(abs(weights) / 720) > VISIBLE * posterior.noise_sd
        # A curve that is made of bends turns sharply by kinks, and so each is held against those beside it.
        bends = np.bincount(self._draw_of, np.array([*posterior.orders, 0])[posterior.kinds] > 1)
        curved = wanders & (bends[self._draw_of] > MANY_CHANGES) & (posterior.kinds != FIRST)
        self._squared_kinks = np.append(curved * self.breaks[:, min(posterior.terms - 1, 1)] ** 2, 0)
        self._squared_turns = np.append(0, np.cumsum(turns**2))

    def with_drift(self, squares: Float[np.ndarray, "draws"]) -> "Background":
        """The background whose level drifts in each draw by at least so much, squared, for each unit of x."""
        rougher = copy.copy(self)
        rougher._least_drift = self._wanders * squares
        return rougher

    def distance(self, first: Indices, end: Indices) -> Values:
        """From one point to another, or to the last."""
        return self._x.take(end, mode="clip") - self._x[first]

    def sides(self, stretches: Stretches) -> tuple[tuple[Indices, Indices], tuple[Indices, Indices]]:
        """The first point and the end of the stretch before each change, and of that after it."""
        previous, first, last, following, _ = stretches
        return (self._starts[previous], self._starts[first]), (self._starts[last], self._ends[following - 1])

    def drifts(self, rows: Indices) -> Bool[np.ndarray, "changes"]:
        """Whether the curve of the draw that each of these segments belongs to drifts."""
        return self._drifts[self._source[rows], :2].any(axis=1)

    def levels(self, stretches: Stretches) -> tuple[Values, Values]:
        """The curve just before each change, and once it is complete."""
        return (self._opening - self.breaks[:, 0])[stretches.first], self._opening[stretches.last]

    def misses(self, rows: Indices) -> Values:
        """How far the curve lies from the value at the first point of each of these segments."""
        return np.nan_to_num(self._opening[rows] - self._y[self._starts[rows]])

    def climbs(self, stretches: Stretches) -> Values:
        """How far the curve rises over the stretch after each change."""
        return self._closing[stretches.following - 1] - self._opening[stretches.last]

    def noise(self, stretches: Stretches) -> Values:
        """The standard deviation of the noise on the quieter side of each change."""
        sd = np.minimum(self._closing_sd[stretches.first - 1], self._opening_sd[stretches.last])
        return np.maximum(sd * self._error_bar, np.finfo(float).tiny ** 0.5)

    def _noise_variance(self, stretches: Stretches) -> Values | float:
        """The variance, over σ² and the square of any error bar, with which a point shows the predictor."""
        return 1.0

    def change_in_noise(self, before: Values, after: Values) -> Values:
        """From one σ to another, with any rounding left out of both."""
        return less_rounding(after, self._rounding_sd) - less_rounding(before, self._rounding_sd)

    def errors(self, stretches: Stretches) -> Errors:
        """What the background would do at each change, over the stretches that it is seen from."""
        previous, first, last, following, spans = stretches
        total = self._noise_variance(stretches)
        time, correlation = self._correlations[self._source[first]].T
        time, correlation = 1 + (time - 1) / total, np.clip(correlation / total, -1, 1)
        level_drift, slope_drift, noise_drift = self._drifts[self._source[first]].T ** 2
        sds = self._closing_sd[first - 1], self._opening_sd[last]
        sides = self.sides(stretches)
        tiny = np.finfo(float).eps

        in_level = in_slope = inverse_counts = inverse_lengths = lengths = np.zeros(len(first))
        for (low, high), sd in zip(sides, sds, strict=True):
            count = np.maximum(self._counts[high] - self._counts[low], tiny)
            length = np.maximum(self.distance(low, high), self._spacing)
            variance = total * sd**2 * count / np.maximum(self._weights[high] - self._weights[low], tiny**2)
            # In correlated noise a jump shows best between the nearest points, and not between means.
            nearest = np.minimum(BRIEF * (1 - correlation), 1) / np.minimum(count, 1)
            in_level = in_level + variance * np.minimum(time / count, nearest)
            as_walk = 2 * (1 - correlation) * count / 3
            in_slope = in_slope + variance * np.minimum(time / count, np.maximum(as_walk, nearest)) / length
            inverse_counts = inverse_counts + 1 / count
            inverse_lengths = inverse_lengths + 1 / length
            lengths = lengths + length

        variance = (sds[0] ** 2 + sds[1] ** 2) / 2
        level_drift = np.maximum(variance * level_drift, self._least_drift[self._draw_of[first]])
        slope_drift = variance * slope_drift
        # A jump is sudden, so drift has only the few points around it in which to imitate one.
        across = np.maximum(spans, 2 * BRIEF * self._spacing)
        in_level = in_level + level_drift * across + slope_drift * across**3 / 12
        in_slope = 3 * in_slope * inverse_lengths + level_drift * inverse_lengths
        in_noise = (time + 1 / time) / 4 * inverse_counts

        # The slope and σ are judged over the whole stretch, and need only move further than they do anyway.
        turns = self._squared_turns
        turning = turns[first] - turns[previous] + turns[following] - turns[last]
        turning = turning + self._squared_kinks[previous] + self._squared_kinks[following]
        in_slope = in_slope + (slope_drift * lengths + np.maximum(turning, 0)) / VISIBLE**2
        in_noise = in_noise + noise_drift * lengths / self._spacing / VISIBLE**2
        return Errors(np.sqrt(in_level), np.sqrt(in_slope), np.sqrt(in_noise))


class CountBackground(Background):
    """The background of counts and proportions, whose noise follows the curve.

    A change is held against the noise that there would be without it. The noise on its lower side would
    hide a fall to 0, since the logarithm of so small a rate is hardly known.
    """

    def __init__(self, posterior: Posterior, series: Series, outliers: PerPoint, wanders: bool) -> None:
        super().__init__(posterior, series, outliers, wanders)
        self._running = {
            name: np.append(0, np.cumsum(series.extras[name] * series.observed))
            for name in series.extras.keys() & {"exposure", "trials"}
        }
        self._seen = np.append(0, np.cumsum(series.observed))

    def noise(self, stretches: Stretches) -> Values:
        law = self._laws[0]
        (low, first), (last, high) = self.sides(stretches)
        levels = self.levels(stretches)
        before, after = map(law.inverse_link, levels)
        share = np.clip((high - last) / np.maximum(high - last + first - low, 1), 0, 1)
        pooled = before + share * (after - before)
        step = levels[1] - levels[0]
        is_step = abs(step) > 1e-3
        chord = (after - before) / np.where(is_step, step, 1)
        gradient = np.where(is_step, chord, law.inverse_link_gradient(pooled))
        seen = self._seen[high] - self._seen[low]
        sizes = {
            name: np.where(seen > 0, (running[high] - running[low]) / np.maximum(seen, 1), 1)
            for name, running in self._running.items()
        }
        sds = np.array([own.observation_sd(pooled, sizes) for own in self._laws])
        sd = sds[self._source[stretches.first], np.arange(len(pooled))]
        # Where one side's rate is lost beside the other's, the pooled rate and its sd may round to 0.
        return np.clip(sd / np.maximum(gradient, 1e-100), 1e-50, 1e50)

    def _noise_variance(self, stretches: Stretches) -> Values:
        return self.noise(stretches) ** 2
