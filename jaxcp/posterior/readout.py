"""The curve, its parts and its changes, in the units of the data. Here the parts add up; see `linear.py`."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras
from jaxcp.posterior import events
from jaxcp.posterior.background import Background, Indices, Values
from jaxcp.posterior.changes import Changepoint, Cluster, with_sizes
from jaxcp.posterior.draws import CurveTable, Places, Posterior, rows_of
from jaxcp.posterior.events import Events
from jaxcp.posterior.listing import Levels

Points = Int[np.ndarray, "places"]

#: From some of the points, to a quantity there in each draw.
Quantity = Callable[[Points], CurveTable]


class Readout:
    """What a `Fit` asks of its draws.

    Args:
        posterior: The draws.
        series: The data.
        outliers: Each point's probability of being an outlier.
        literal: Whether changes are reported as they were drawn; see `events.find`.
    """

    def __init__(self, posterior: Posterior, series: Series, outliers: PerPoint, literal: bool) -> None:
        self.posterior = posterior
        self.series = series
        self.outliers = outliers
        self.literal = literal

    # In each draw

    def curves(self, points: Points) -> CurveTable:
        return self.posterior.curves(*self._at(points))

    def trends(self, points: Points) -> CurveTable:
        x = self.series.x[points]
        offsets = self.posterior.offset_draws
        return self.posterior.derivative(x, 0) + (0 if offsets is None else offsets.in_trend(x))

    def slopes(self, points: Points) -> CurveTable:
        return self.posterior.derivative(self.series.x[points], 1)

    def coefficients(self, column: int, points: Points) -> CurveTable:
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
    def trend(self) -> PerPoint:
        return self.posterior.mean()[0].copy()

    @functools.cached_property
    def season(self) -> PerPoint:
        return self.posterior.mean_regression(self.series.x, self.series.extras)

    @property
    def slope(self) -> PerPoint:
        return self.posterior.mean()[1] if self.posterior.terms > 1 else np.zeros_like(self.series.x)

    @property
    def effects(self) -> Float[np.ndarray, "n covariates"]:
        columns = range(len(self.series.covariates))
        means = [self.coefficients(column, np.zeros(1, int)).mean() for column in columns]
        return np.tile(np.array(means, float), (len(self.series.x), 1))

    @functools.cached_property
    def noise(self) -> PerPoint:
        """σ. Where that is no parameter, the standard deviation with which each point shows the curve."""
        return self.posterior.mean_noise_sd() / np.sqrt(self.series.extras.get("exposure", 1.0))

    def last_noise(self) -> Float[np.ndarray, "draws"]:
        """Draws of σ at the last point."""
        return self.posterior.closing_noise_sd[self.posterior.last_segments]

    # The changes

    def events(self, wanders: bool, bends: bool) -> Events:
        """The visible changes; the arguments are those of `Background` and `events.find`."""
        background = Background(self.posterior, self.series, self.outliers, wanders)
        return events.find(self.posterior, background, self.literal, bends)

    def outline(self) -> tuple[PerPoint, Levels]:
        """The trend and the levels by which changes are ranked; see `listing.worth_listing`."""
        exposure = np.median(self.series.extras.get("exposure", 1.0))
        return self.trend, self.posterior.mean_noise_sd() * self.series.error_bar / np.sqrt(exposure)

    def described(self, cluster: Cluster) -> Changepoint:
        """A change as the user gets it. One that is required is sized as it was drawn."""
        change = cluster.change
        return with_sizes(change, self.breaks(cluster.rows, change.order)) if cluster.required else change

    def breaks(self, rows: Indices, order: int) -> Values:
        """The change in one derivative, or in σ, where each of these segments starts."""
        posterior = self.posterior
        if order < 0:
            return posterior.noise_sd[rows] - posterior.closing_noise_sd[rows - 1]
        return posterior.breaks()[rows, order] * math.factorial(order)
