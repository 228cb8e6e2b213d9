"""The result of a fit, and the questions that it answers."""

import dataclasses
import functools
import os
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcp.backend.machine import check_size
from jaxcp.data.series import Series, read_extras
from jaxcp.errors import InputError
from jaxcp.posterior import changes, forecast, listing as news
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.diagnostics import Diagnostics, turbulent
from jaxcp.posterior.draws import Posterior, check_kind
from jaxcp.posterior.forecast import Prediction, Present, tails
from jaxcp.results import figures, report, tables
from jaxcp.storage import archive


@dataclasses.dataclass(frozen=True)
class FailedFit:
    """What `fit_many(errors="keep")` gives for a series that it could not fit."""

    ok: ClassVar[bool] = False

    error: str
    name: Any = None


@dataclasses.dataclass(eq=False, repr=False)
class Fit:
    """The posterior for one series. Arrays follow the points in increasing x.

    Attributes:
        model: The model with its hyperparameters, in the user's units. It can be passed to `fit`.
        log_evidence: The log marginal likelihood of that model, in the user's units of y.
        diagnostics: How the fit went.
    """

    ok: ClassVar[bool] = True
    error: ClassVar[None] = None

    _series: Series
    _posterior: Posterior
    model: Any
    log_evidence: float
    diagnostics: Diagnostics
    _outliers: np.ndarray | None
    _seed: int

    @property
    def x(self) -> Any:
        """The positions as analysed, shape (n,). Dates with a time zone come as a pandas index."""
        return self._series.axis.labels(self._series.x.copy())

    @property
    def y(self) -> np.ndarray:
        """The values as analysed, with NaN where one is missing."""
        return self._series.y.copy()

    @property
    def name(self) -> str | None:
        """The name of the series, if it had one."""
        return self._series.name

    @functools.cached_property
    def _trend(self) -> np.ndarray:
        return self._posterior.mean()[0].copy()

    @property
    def trend(self) -> np.ndarray:
        """The posterior mean of the curve without seasons and covariates."""
        return self._trend.copy()

    @property
    def season(self) -> np.ndarray:
        """The seasons and the covariates' effect; zeros if there are none."""
        return np.zeros_like(self._series.x) + self.model.regression(self._series.x, self._series.extras)

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean of the curve: `trend + season`."""
        return self.trend + self.season

    @property
    def outliers(self) -> np.ndarray:
        """Each point's probability of being an outlier; zeros if the model has none."""
        return np.zeros_like(self._series.x) if self._outliers is None else self._outliers.copy()

    @property
    def noise_sd(self) -> np.ndarray:
        """Draws of σ, shape (draws,); the last segment's where it changes. It multiplies any `yerr`."""
        return self._posterior.noise_sd[self._posterior.offsets[1:] - 1]

    def band(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise credible band for the curve: (lower, upper)."""
        lower, upper = self._posterior.quantiles(self._series.x, tails(level)) + self.season
        return lower, upper

    def curves(self) -> np.ndarray:
        """Draws of the curve, shape (draws, n)."""
        check_size(self._posterior.draws, len(self._series.x))
        return self._posterior.derivative(self._series.x, 0) + self.season

    @property
    def slope(self) -> np.ndarray:
        """The posterior mean of the trend's slope, per unit of x (per day for dates)."""
        return self._posterior.mean()[1] if self._posterior.terms > 1 else np.zeros_like(self._series.x)

    def slope_band(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise credible band for the slope: (lower, upper)."""
        lower, upper = self._posterior.quantiles(self._series.x, tails(level), order=1)
        return lower, upper

    def probability(self, kind: str | None = None) -> np.ndarray:
        """P(a segment starts at each index), with a change of this kind or of any."""
        starts = self._posterior.starts[self._posterior.changes(kind)]
        return np.bincount(starts, minlength=len(self._series.x)) / self._posterior.draws

    def probability_between(self, low: Any, high: Any, kind: str | None = None) -> float:
        """P(at least one segment starts at an x from `low` to `high`, both included)."""
        low, high = (
            self._series.axis.numbers(edge, name)[0] for edge, name in ((low, "low"), (high, "high"))
        )
        if low > high:
            raise InputError("low must not be above high")
        rows = self._posterior.changes(kind)
        x = self._series.x[self._posterior.starts[rows]]
        return len(np.unique(self._posterior.draw_of[rows[(low <= x) & (x <= high)]])) / self._posterior.draws

    def count_probabilities(self, kind: str | None = None) -> np.ndarray:
        """P(there are exactly 0, 1, 2, ... changes), however slight they are."""
        posterior = self._posterior
        return (
            np.bincount(np.bincount(posterior.draw_of[posterior.changes(kind)], minlength=posterior.draws))
            / posterior.draws
        )

    def changepoints(
        self, kind: str | None = None, threshold: float = 0.5, *, prominence: float | None = None
    ) -> list[Changepoint]:
        """The changes worth reporting, in order, each once.

        Args:
            kind: Only changes of this kind. Bends are listed only when asked for by name.
            threshold: The least `probability`. That is measured over the 90% interval, so a threshold
                above 0.9 leaves out even a certain change if its place is vague.
            prominence: The least share of the trend's departure from a straight line that a change
                must account for; 0 lists them all. By default a change needs 0.1 unless it is
                clear-cut: well apart from others, and not what the curve does anyway.
        """
        check_kind(kind, self._posterior.names)
        for name, value in (("threshold", threshold), ("prominence", prominence or 0)):
            if not (isinstance(value, int | float | np.number) and 0 <= value <= 1):
                raise InputError(f"{name} must be from 0 to 1, not {value!r}")
        pairs = zip(self._posterior.names, self._posterior.orders, strict=True)
        smooth = kind is not None and all(order > 1 for name, order in pairs if name == kind)
        located = self._locate(smooth) if smooth else self._sharp_changes
        probable = [each for each in located if min(each.change.probability, each.visible) >= threshold]
        restless = getattr(self.model, "drift", None) is not None or max(self._posterior.orders) > 1
        # If straight segments do about as well, the data have not shown that the curve moves by itself.
        restless &= not any(self.diagnostics.candidates.get(name) for name in ("steps", "lines"))
        listed = news.worth_reporting(
            probable, self._series.x, self.trend, restless, turbulent(self.outliers), prominence
        )
        return [change for change in listed if kind in (None, change.kind)]

    @functools.cached_property
    def _sharp_changes(self) -> list[changes.Cluster]:
        return self._locate(smooth=False)

    def _locate(self, smooth: bool) -> list[changes.Cluster]:
        noise = getattr(self.model, "autoregression", None)
        excess = 2 * noise.share * noise.correlation / (1 - noise.correlation) if noise else 0.0
        return changes.locate(self._posterior, self._series, smooth, 1 + max(float(excess), 0.0))

    def segmentation(self) -> pd.DataFrame:
        """The changes of the most probable segmentation among the draws: index, x and kind.

        That is the one drawn most often. When places are so uncertain that none repeats, it is the
        draw whose changes agree best with the probabilities.
        """
        return tables.segmentation(self._series, self._posterior)

    def segments(self, threshold: float = 0.5, *, prominence: float | None = None) -> pd.DataFrame:
        """A row for each stretch between the reported changes: its ends, mean level and mean slope."""
        sloping = bool(self.slope.any())
        return tables.segments(
            self._series, self.trend, self.changepoints(None, threshold, prominence=prominence), sloping
        )

    def predict(
        self, x: Any, *, covariates: Any = None, yerr: Any = None, exposure: Any = None
    ) -> Prediction:
        """The curve between and beyond the data, allowing for changes yet to come.

        Args:
            x: The places, in any order. Before the data, the first segment is carried back.
            covariates: Their covariates, if the model has any.
            yerr: The error bars of new observations there; by default 1.
            exposure: Their exposure; by default 1.
        """
        series, posterior = self._series, self._posterior
        places = series.axis.numbers(x)
        check_size(posterior.draws, len(places))
        extras = read_extras({"covariates": covariates, "yerr": yerr, "exposure": exposure}, places)
        inside = places[places <= series.x[-1]]
        rows = posterior.rows_at(np.maximum(np.searchsorted(series.x, inside, side="right") - 1, 0))
        past = posterior.derivative(inside, 0), posterior.noise_sd[rows]
        labels = series.axis.labels(places)
        return forecast.predict(
            self.model,
            labels,
            places,
            extras,
            past,
            self._present(),
            series.x[-1],
            series.spacing,
            self._seed,
        )

    def _present(self) -> Present:
        """Draws from other candidates than the best go on under the best one's model."""
        posterior, model, last = self._posterior, self.model, self._posterior.offsets[1:] - 1
        state = np.concatenate(posterior.at(self._series.x[-1:]), axis=1)[:, : getattr(model, "terms", None)]
        if getattr(model, "autoregression", None) is not None and posterior.residual is not None:
            state = np.column_stack([state, posterior.residual])
        kinds = np.where(posterior.kinds[last] < len(model.kinds), posterior.kinds[last], -1)
        return Present(state, self.noise_sd, len(self._series.x) - posterior.starts[last], kinds)

    def summary(self, threshold: float = 0.5, *, prominence: float | None = None) -> str:
        """The model, the changes that `changepoints` lists, and any warnings, in words."""
        return report.Text(report.describe(self, self._series, threshold, prominence).text())

    def plot(
        self,
        ax: Any = None,
        *,
        level: float = 0.9,
        forecast: Any = None,
        parts: bool = False,
        title: str | None = None,
        threshold: float = 0.5,
        prominence: float | None = None,
    ) -> Any:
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
        prediction = (
            forecast if forecast is None or isinstance(forecast, Prediction) else self.predict(forecast)
        )
        return figures.draw_fit(self._picture(level, threshold, prominence), ax, prediction, parts, title)

    def _picture(
        self, level: float = 0.9, threshold: float = 0.5, prominence: float | None = None
    ) -> figures.Picture:
        series, found = self._series, self.changepoints(None, threshold, prominence=prominence)
        shown = figures.thinned(len(series.x), [change.index for change in found])
        band = self._posterior.quantiles(series.x[shown], tails(level))
        chances = {name: self.probability(name) for name in dict.fromkeys(self._posterior.names)}
        outliers = self.outliers * ~turbulent(self.outliers)
        return figures.Picture(series, shown, self.trend, self.season, band, level, outliers, found, chances)

    def plot_learning(self, ax: Any = None) -> Any:
        """Draw the log evidence at each step of learning, and return the axes."""
        if not len(self.diagnostics.trace):
            raise InputError("nothing was learnt, so there is no trace: fit with learn=True")
        return figures.draw_trace(self.diagnostics.trace, ax)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each point: x, y, the curve and its band, its parts, and the probabilities."""
        lower, upper = self.band(level)
        columns = {
            "x": self.x,
            "y": self.y,
            "mean": self.mean,
            "lower": lower,
            "upper": upper,
            "trend": self.trend,
        }
        columns |= {"season": self.season, "outlier": self.outliers, "probability": self.probability()}
        return pd.DataFrame(
            columns | {f"probability_{name}": self.probability(name) for name in self._posterior.names}
        )

    def to_arviz(self) -> Any:
        """The draws of the curve, σ and the number of changes, as ArviZ's container."""
        draws = {
            "curve": self.curves(),
            "noise_sd": self.noise_sd,
            "changes": np.diff(self._posterior.offsets) - 1,
        }
        return tables.to_arviz(draws, self.x, self.y)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxcp.load` reads."""
        archive.write(path, self)

    def __repr__(self) -> str:
        return f"<Fit: {report.headline(self._series, self.changepoints())}>"

    def _repr_html_(self) -> str:
        return report.describe(self, self._series).html()
