"""The result of a fit, and the questions that it answers."""

import dataclasses
import functools
import os
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Label, Labels, Positions, Values
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.models.description import traits
from jaxcp.models.kinds import check_kind
from jaxcp.posterior import changes, forecast, listing
from jaxcp.posterior.changes import Changepoint, Cluster
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior, check_table_size, tails
from jaxcp.posterior.forecast import Prediction, Query
from jaxcp.posterior.residuals import in_noisy_stretch
from jaxcp.results import figures, report, tables
from jaxcp.storage import objects
from jaxcp.storage.saved import SavedFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class FailedFit:
    """What `fit_many(errors="keep")` gives for a series that it could not fit.

    Attributes:
        ok: False, where a `Fit` has True.
        error: Why.
        name: The name of the series, if it had one.
    """

    ok: ClassVar[bool] = False

    error: str
    name: Hashable = None


@dataclasses.dataclass(eq=False, repr=False)
class Fit:
    """The posterior for one series. Arrays follow the points in increasing x.

    Attributes:
        model: The model with its hyperparameters, in the user's units. It can be passed to `fit`.
            Where the draws came from several, this is the best; each draw keeps its own.
        log_evidence: The log marginal likelihood of that model, in the user's units of y.
        diagnostics: How the fit went.
        ok: True, where a `FailedFit` has False.
        error: None, where a `FailedFit` has its reason.

    Examples:
        >>> import jaxcp, numpy as np
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> result = jaxcp.fit(y)
        >>> result.probability_between(115, 125, "jump")
        1.0
        >>> result.segments()["level"].round().tolist()
        [0.0, 6.0]
        >>> result.predict([205]).mean.round()
        array([6.])
    """

    ok: ClassVar[bool] = True
    error: ClassVar[None] = None

    _series: Series
    _posterior: Posterior
    model: Any  # Its class depends on what was asked for, and users read its fields.
    log_evidence: float
    diagnostics: Diagnostics
    _outliers: PerPoint | None
    _seed: int
    _moving_background: bool

    # The data

    @property
    def x(self) -> Labels:
        """The positions as analysed. Dates with a time zone come as a pandas index."""
        return self._series.axis.labels(self._series.x.copy())

    @property
    def y(self) -> PerPoint:
        """The values as analysed, with NaN where one is missing."""
        return self._series.y.copy()

    @property
    def name(self) -> str | None:
        """The name of the series, if it had one."""
        return self._series.name

    # The curve

    @functools.cached_property
    def _trend(self) -> PerPoint:
        return self._posterior.mean()[0].copy()

    @property
    def trend(self) -> PerPoint:
        """The posterior mean of the curve without seasons and covariates."""
        return self._trend.copy()

    @property
    def season(self) -> PerPoint:
        """The posterior mean of the seasons and the covariates' effect; zeros if there are none."""
        return self._posterior.mean_regression(self._series.x, self._series.extras)

    @property
    def mean(self) -> PerPoint:
        """The posterior mean of the curve: `trend + season`."""
        return self.trend + self.season

    @property
    def outliers(self) -> PerPoint:
        """Each point's probability of being an outlier; zeros if the model has none."""
        return np.zeros_like(self._series.x) if self._outliers is None else self._outliers.copy()

    @property
    def noise_sd(self) -> Float[np.ndarray, "draws"]:
        """Draws of σ; the last segment's where it changes. It multiplies any `yerr`."""
        return self._posterior.noise_sd[self._posterior.last_segments]

    def band(self, level: float = 0.9) -> tuple[PerPoint, PerPoint]:
        """A pointwise credible band for the curve.

        Args:
            level: Its probability.

        Returns:
            The lower edge and the upper.
        """
        lower, upper = self._posterior.curve_quantiles(self._series.x, self._series.extras, tails(level))
        return lower, upper

    def curves(self) -> Float[np.ndarray, "draws n"]:
        """Draws of the curve.

        Returns:
            A row for each draw, and a column for each point.

        Raises:
            InputError: If the table would not fit in memory.
        """
        check_table_size(self._posterior.draws, len(self._series.x))
        return self._posterior.curves(self._series.x, self._series.extras)

    @property
    def slope(self) -> PerPoint:
        """The posterior mean of the trend's slope, per unit of x (per day for dates)."""
        return self._posterior.mean()[1] if self._posterior.terms > 1 else np.zeros_like(self._series.x)

    def slope_band(self, level: float = 0.9) -> tuple[PerPoint, PerPoint]:
        """A pointwise credible band for the slope.

        Args:
            level: Its probability.

        Returns:
            The lower edge and the upper.
        """
        lower, upper = self._posterior.quantiles(self._series.x, tails(level), order=1)
        return lower, upper

    def predict(
        self,
        x: Positions,
        *,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
    ) -> Prediction:
        """The curve between and beyond the data, allowing for changes yet to come.

        Args:
            x: The places, in any order. Before the data, the first segment is carried back.
            covariates: Their covariates, if the model has any.
            yerr: The error bars of new observations there; by default 1.
            exposure: Their exposure; by default 1.

        Returns:
            Draws of the curve and of new observations. Each goes on under the model that it came from.
        """
        series = self._series
        extras = {"covariates": covariates, "yerr": yerr, "exposure": exposure}
        query = Query.read(series.axis, x, extras, self._posterior.draws)
        bases = forecast.bases_of(self._posterior, query.x)
        return forecast.predict(bases, query, series.x[-1], series.spacing, self._seed)

    # The changes

    def probability(self, kind: str | None = None) -> PerPoint:
        """Where changes are probable.

        Args:
            kind: Only changes of this kind; by default any.

        Returns:
            For each index, the probability that a segment starts there.
        """
        starts = self._posterior.starts[self._posterior.changes(kind)]
        return np.bincount(starts, minlength=len(self._series.x)) / self._posterior.draws

    def probability_between(self, low: Label | str, high: Label | str, kind: str | None = None) -> float:
        """How probable a change is in a range of x.

        Args:
            low: The first x of the range.
            high: The last.
            kind: Only changes of this kind; by default any.

        Returns:
            The probability that at least one segment starts in the range, ends included.
        """
        posterior = self._posterior
        first = self._series.axis.numbers(low, "low")[0]
        last = self._series.axis.numbers(high, "high")[0]
        if first > last:
            raise InputError("low must not be above high")
        rows = posterior.changes(kind)
        x = posterior.x[posterior.starts[rows]]
        inside = rows[(first <= x) & (x <= last)]
        return len(np.unique(posterior.draw_of[inside])) / posterior.draws

    def count_probabilities(self, kind: str | None = None) -> Float[np.ndarray, "counts"]:
        """The posterior of the number of changes, however slight they are.

        Args:
            kind: Only changes of this kind; by default any.

        Returns:
            The probability that there are exactly 0, 1, 2, ....
        """
        posterior = self._posterior
        counts = np.bincount(posterior.draw_of[posterior.changes(kind)], minlength=posterior.draws)
        return np.bincount(counts) / posterior.draws

    def changepoints(
        self, kind: str | None = None, threshold: float = 0.5, *, prominence: float | None = None
    ) -> list[Changepoint]:
        """The changes worth reporting.

        Args:
            kind: Only changes of this kind. Bends are listed only when asked for by name.
            threshold: The least `probability`. That is measured over the 90% interval, so a threshold
                above 0.9 leaves out even a certain change if its place is vague.
            prominence: The least share of the trend's departure from a straight line that a change
                must account for; 0 lists them all. By default a change needs 0.1 unless it is
                clear-cut: well apart from others, and not what the curve does anyway.

        Returns:
            Each change once, in order of x.
        """
        posterior = self._posterior
        check_kind(kind, posterior.names)
        for name, value in (("threshold", threshold), ("prominence", prominence or 0)):
            if not (isinstance(value, int | float | np.number) and 0 <= value <= 1):
                raise InputError(f"{name} must be from 0 to 1, not {value!r}")
        orders = [
            order for name, order in zip(posterior.names, posterior.orders, strict=True) if name == kind
        ]
        bends = kind is not None and all(order > 1 for order in orders)
        clusters = self._locate(bends=True) if bends else self._sharp_changes
        probable = [each for each in clusters if min(each.change.probability, each.visible) >= threshold]
        noisy = in_noisy_stretch(self.outliers)
        listed = listing.worth_listing(
            probable, posterior.x, self._trend, self._moving_background, noisy, prominence
        )
        return [change for change in listed if kind in (None, change.kind)]

    @functools.cached_property
    def _sharp_changes(self) -> list[Cluster]:
        return self._locate(bends=False)

    def _locate(self, bends: bool) -> list[Cluster]:
        return changes.locate(self._posterior, self._series, bends, traits(self.model).correlation_time)

    # Tables, words and figures

    def segmentation(self) -> pd.DataFrame:
        """The most probable segmentation among the draws.

        That is the one drawn most often. When places are so uncertain that none repeats, it is the
        draw whose changes agree best with the probabilities.

        Returns:
            A row for each of its changes: `index`, `x` and `kind`.
        """
        return tables.segmentation(self._series, self._posterior)

    def segments(self, threshold: float = 0.5, *, prominence: float | None = None) -> pd.DataFrame:
        """The stretches between the changes that `changepoints` lists.

        Args:
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.

        Returns:
            A row for each: its first `index`, `start`, `end` and number of `points`, the `kind` of
            change that starts it, and its mean `level` and `slope`.
        """
        listed = self.changepoints(None, threshold, prominence=prominence)
        return tables.segments(self._series, self._trend, listed, sloping=bool(self.slope.any()))

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """The fit as a table.

        Args:
            level: The band's probability.

        Returns:
            A row for each point: x, y, the curve and its band, its parts, and the probabilities.
        """
        lower, upper = self.band(level)
        columns = {
            "x": self.x,
            "y": self.y,
            "mean": self.mean,
            "lower": lower,
            "upper": upper,
            "trend": self.trend,
            "season": self.season,
            "outlier": self.outliers,
            "probability": self.probability(),
        }
        by_kind = {f"probability_{name}": self.probability(name) for name in self._posterior.names}
        return pd.DataFrame(columns | by_kind)

    def to_arviz(self) -> Any:
        """The draws, for ArviZ.

        Returns:
            The container of the ArviZ that is installed, with `curve`, `noise_sd` and the number of
            `changes` as one chain.
        """
        counts = np.diff(self._posterior.offsets) - 1
        draws = {"curve": self.curves(), "noise_sd": self.noise_sd, "changes": counts}
        return tables.to_arviz(draws, self.x, self.y)

    def summary(self, threshold: float = 0.5, *, prominence: float | None = None) -> str:
        """The fit in words.

        Args:
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.

        Returns:
            The model, the changes that `changepoints` lists, and any warnings.
        """
        return report.Text(report.describe(self, threshold, prominence).text())

    def plot(
        self,
        ax: "figures.Panels | None" = None,
        *,
        level: float = 0.9,
        forecast: Positions | Prediction | None = None,
        parts: bool = False,
        title: str | None = None,
        threshold: float = 0.5,
        prominence: float | None = None,
    ) -> "figures.Panels":
        """Draw the data, the curve with its band, the changes with their intervals, and their probability.

        Args:
            ax: One matplotlib axes, for the curve alone, or one for each panel.
            level: The band's probability.
            forecast: Places beyond the data at which to draw a forecast, or a `Prediction`.
            parts: Whether to add panels for the trend and the season apart.
            title: Text to put above the legend.
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.

        Returns:
            The axes given, or else an array of new ones.
        """
        if not (forecast is None or isinstance(forecast, Prediction)):
            forecast = self.predict(forecast)
        picture = figures.Picture.of(self, level, threshold, prominence)
        return figures.draw_fit(picture, ax, forecast, parts, title)

    def plot_learning(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the log evidence at each step of learning.

        Args:
            ax: A matplotlib axes; by default a new one.

        Returns:
            The axes.
        """
        if not len(self.diagnostics.trace):
            raise InputError("nothing was learnt, so there is no trace: fit with learn=True")
        return figures.draw_trace(self.diagnostics.trace, ax)

    def __repr__(self) -> str:
        return f"<Fit: {report.headline(self._series, self.changepoints())}>"

    def _repr_html_(self) -> str:
        return report.describe(self).html()

    # Saving

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxcp.load` reads.

        Args:
            path: The file. It appears whole or not at all.
        """
        saved = SavedFit(
            series=self._series,
            posterior=self._posterior,
            model=self.model,
            log_evidence=self.log_evidence,
            diagnostics=self.diagnostics,
            outliers=self._outliers,
            seed=self._seed,
            moving_background=self._moving_background,
        )
        objects.write(path, saved)

    @classmethod
    def _from_saved(cls, saved: SavedFit) -> Self:
        return cls(
            _series=saved.series,
            _posterior=saved.posterior,
            model=saved.model,
            log_evidence=saved.log_evidence,
            diagnostics=saved.diagnostics,
            _outliers=saved.outliers,
            _seed=saved.seed,
            _moving_background=saved.moving_background,
        )
