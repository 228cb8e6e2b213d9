"""The curve, its parts and its changes, in the units of the data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.models.description import coefficients_of, law_of
from jaxcp.models.kinds import EVERYTHING
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras
from jaxcp.posterior import residuals
from jaxcp.posterior.draws import CurveTable, Places, Posterior, rows_of
from jaxcp.posterior.votes import NOISE

Points = Int[np.ndarray, "places"]

#: From some of the points, to a quantity there in each draw.
Quantity = Callable[[Points], CurveTable]


class Readout:
    """What a `Fit` asks of its draws. The trend has no season, and has the covariates at their baseline.

    Args:
        posterior: The draws.
        series: The data.
        outliers: Each point's probability of being an outlier.

    Attributes:
        law: The first source's. The others' differ only in their numbers.
    """

    def __init__(self, posterior: Posterior, series: Series, outliers: PerPoint) -> None:
        self.posterior = posterior
        self.series = series
        self.outliers = outliers
        self.law = law_of(posterior.sources[0].model)
        self._block = coefficients_of(posterior.sources[0].model)

    # In each draw

    def curves(self, points: Points) -> CurveTable:
        return self.law.inverse_link(self.posterior.curves(*self._at(points)))

    def trends(self, points: Points) -> CurveTable:
        posterior = self.posterior
        x = self.series.x[points]
        trends = posterior.derivative(x, 0)
        if posterior.offset_draws is not None:
            trends = trends + posterior.offset_draws.in_trend(x)
        if posterior.effects is not None:
            trends = trends + self._at_baseline(posterior.effects).take(posterior.rows_at(points))
        return self.law.inverse_link(trends)

    def _at_baseline(self, effects: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows"]:
        baseline = np.zeros(0) if self._block is None else np.asarray(self._block.baseline)
        return effects[:, : len(baseline)] @ baseline

    def slopes(self, points: Points) -> CurveTable:
        slopes = self.posterior.derivative(self.series.x[points], 1)
        return slopes * self.law.inverse_link_gradient(self.trends(points)) if self.law.has_link else slopes

    def coefficients(self, column: int, points: Points) -> CurveTable:
        if self._block is not None and (table := self.posterior.effects) is not None:
            return (table[:, column] / float(self._block.spreads[column])).take(
                self.posterior.rows_at(points)
            )
        sources = self.posterior.sources
        effects = [self._effect(source.model, column) for source in sources]
        estimates = np.repeat(effects, [source.draws for source in sources])
        offsets = self.posterior.offset_draws
        drawn = estimates + (0 if offsets is None else offsets.in_effect(column))
        return np.repeat(drawn[:, None], len(points), axis=1)

    def _effect(self, model: Family, column: int) -> float:
        """What one more of a covariate adds to a model's `regression`."""
        x, extras = self._at(np.zeros(2, int))
        covariates = np.zeros_like(extras["covariates"])
        covariates[1, column] = 1
        added = np.zeros(2) + model.regression(x, {**extras, "covariates": covariates})
        return float(added[1] - added[0])

    def _at(self, points: Points) -> tuple[Places, Extras]:
        return self.series.x[points], rows_of(self.series.extras, points)

    # Over the draws

    def summarised(
        self, quantity: Quantity, summary: Callable[[CurveTable], np.ndarray], points: Points | None = None
    ) -> np.ndarray:
        """A summary over the draws at points in increasing order, or at all, holding only some at a time."""
        points = np.arange(len(self.series.x)) if points is None else points
        parts = [summary(quantity(points[chunk])) for chunk in self.posterior.chunks(self.series.x[points])]
        return np.concatenate(parts, axis=-1)

    def means(self, quantity: Quantity) -> PerPoint:
        return self.summarised(quantity, lambda table: table.mean(axis=0))

    def quantiles(
        self, quantity: Quantity, probabilities: Sequence[float], points: Points | None = None
    ) -> Float[np.ndarray, "probabilities places"]:
        summary = functools.partial(np.quantile, q=probabilities, axis=0, overwrite_input=True)
        return self.summarised(quantity, summary, points)

    def coefficient_quantiles(
        self, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "probabilities n covariates"]:
        """A coefficient differs from that at the point before only where some draw has a change."""
        points = np.unique(self.posterior.starts) if self.posterior.effects is not None else np.zeros(1, int)
        table = np.empty((len(probabilities), len(points), len(self.series.covariates)))
        for column in range(table.shape[-1]):
            table[..., column] = self.quantiles(
                functools.partial(self.coefficients, column), probabilities, points
            )
        return np.repeat(table, np.diff(points, append=len(self.series.x)), axis=1)

    @functools.cached_property
    def _trend_and_season(self) -> Float[np.ndarray, "2 n"]:
        posterior = self.posterior
        if not self.law.has_link:
            shift = self._at_baseline(posterior.mean_effects)
            season = posterior.mean_regression(self.series.x, self.series.extras)
            return np.array([posterior.mean()[0] + shift, season - shift])

        def both(points: Points) -> CurveTable:
            # Under a link the baseline is 0. A trend that wanders is costly to draw, so it serves twice.
            x, extras = self._at(points)
            level = posterior.derivative(x, 0)
            trends = self.law.inverse_link(level)
            seasons = self.law.inverse_link(level + posterior.beside_trend(x, extras)) - trends
            return np.stack([trends, seasons], axis=1)

        return self.means(both)

    @property
    def trend(self) -> PerPoint:
        return self._trend_and_season[0]

    @property
    def season(self) -> PerPoint:
        return self._trend_and_season[1]

    @property
    def slope(self) -> PerPoint:
        if self.posterior.terms == 1:
            return np.zeros_like(self.series.x)
        return self.means(self.slopes) if self.law.has_link else self.posterior.mean()[1]

    @property
    def effects(self) -> Float[np.ndarray, "n covariates"]:
        count = len(self.series.covariates)
        if self._block is not None:
            return self.posterior.mean_effects[:, :count] / np.asarray(self._block.spreads)
        means = [self.coefficients(column, np.zeros(1, int)).mean() for column in range(count)]
        return np.tile(np.array(means, float), (len(self.series.x), 1))

    @functools.cached_property
    def noise(self) -> PerPoint:
        """The standard deviation with which each point shows the curve, over any error bar."""
        sd = self.posterior.mean_noise_sd()
        if self.law.has_link:
            return sd * self.law.observation_sd(self.trend + self.season, self.series.extras)
        return sd / np.sqrt(self.series.extras.get("exposure", 1.0))

    def last_noise(self) -> Float[np.ndarray, "draws"]:
        """Draws of that at the last point."""
        sd = self.posterior.closing_noise_sd[self.posterior.last_segments]
        if not self.law.has_link:
            return sd
        last = np.array([len(self.series.x) - 1])
        return sd * self.law.observation_sd(self.curves(last), self._at(last)[1])[:, 0]

    def scores(self) -> PerPoint:
        """The standardised residuals: on the scale on which the noise is normal, if there is one."""
        series, curve = self.series, self.trend + self.season
        if self.law.noise is None or not self.law.has_link:
            return residuals.standardised(series, curve, self.noise)
        y, predictor = (self.law.link(values, series.extras) for values in (series.y, curve))
        return residuals.standardised(
            dataclasses.replace(series, y=y), predictor, self.posterior.mean_noise_sd()
        )

    # The changes

    @functools.cached_property
    def scatter(self) -> PerPoint:
        """The standard deviation with which a typical point shows the predictor, at each place."""
        noise = self.posterior.mean_noise_sd() * self.series.error_bar
        if self.law.noise is not None:
            return noise / np.sqrt(np.median(self.series.extras.get("exposure", 1.0)))
        return noise * np.median(self.noise / self.law.inverse_link_gradient(self.trend + self.season))

    def ranked_by(self) -> tuple[PerPoint, Float[np.ndarray, "n columns"]]:
        """The predictor's trend, and its effects and then its noise; see `prominence.py`."""
        posterior = self.posterior
        spreads = posterior.design(self.series.x, self.series.extras)[self.series.observed].std(axis=0)
        return posterior.mean()[0], np.column_stack([posterior.mean_effects * spreads, self.scatter])

    @property
    def spreads(self) -> Float[np.ndarray, "covariates"]:
        """The unit of each covariate whose coefficient is among the `moves`."""
        return np.zeros(0) if self._block is None else np.asarray(self._block.spreads, float)

    def moves(self, bends: bool) -> tuple[Float[np.ndarray, "segments moves"], Float[np.ndarray, "segments"]]:
        """The shocks with which each segment starts, as in `votes.Shocks`; and the predictor before them.

        With `bends` they are only those of the kinds that keep the slope, and stand in the place of σ's.
        """
        posterior = self.posterior
        breaks = posterior.breaks()
        before = posterior.coefficients[:, 0] - breaks[:, 0]
        # Drift moves the state between any two points, but is no shock.
        orders = np.where(
            np.equal(posterior.names, "bend"), np.maximum(posterior.orders, 2), posterior.orders
        )
        orders = np.append(orders, EVERYTHING)[posterior.kinds]
        table = np.zeros(
            (len(breaks), NOISE + 1 + (0 if posterior.effects is None else posterior.effects.shape[1]))
        )
        if bends:
            for order in range(2, posterior.terms):
                table[orders == order, NOISE] = breaks[orders == order, order] * math.factorial(order)
            return table, before
        for order in range(min(posterior.terms, 2)):
            table[:, order] = np.where((orders >= 0) & (orders <= order), breaks[:, order], 0)
        traits = posterior.sources[0].model.model_traits()
        if traits.has_noise_scale:
            rounding = traits.rounding_sd / self.series.error_bar
            sds = posterior.noise_sd, np.roll(posterior.closing_noise_sd, 1)
            table[:, NOISE] = np.where(
                orders <= 0, np.subtract(*(less_rounding(sd, rounding) for sd in sds)), 0
            )
        if posterior.effects is not None:
            table[1:, NOISE + 1 :] = np.diff(posterior.effects, axis=0)
        table[posterior.offsets[:-1]] = 0
        return table, before


def less_rounding(sd: np.ndarray, rounding_sd: float) -> np.ndarray:
    """Take from σ the variance that a `Resolution` adds, which leaves the scatter of the recorded values."""
    share = np.minimum(rounding_sd / np.maximum(sd, np.finfo(float).tiny ** 0.5), 1)
    return sd * np.sqrt(1 - share**2)
