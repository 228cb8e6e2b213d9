"""The result of a fit, and the questions that it answers."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.core.checks import whole_number
from jaxcp.data.axis import Label, Labels, Positions, Values
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.models.kinds import check_kind, stepping_kinds
from jaxcp.models.lengths import required_positions
from jaxcp.posterior import changes, evidence, forecast
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior, check_table_size, tails
from jaxcp.posterior.forecast import Prediction, Query
from jaxcp.posterior.listing import Listing, Marks
from jaxcp.posterior.prominence import most_prominent
from jaxcp.posterior.readout import Readout, less_rounding
from jaxcp.results import figures, report, segments, tables
from jaxcp.results.segments import Edge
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
        empty: Whether it is a pixel or a group with no value at all. That is no error, and is only masked.
    """

    ok: ClassVar[bool] = False

    error: str
    name: Hashable = None
    empty: bool = False


@dataclasses.dataclass(eq=False, repr=False)
class Fit:
    """The posterior for one series. Arrays follow the points in increasing x.

    If the series has several channels, whatever is in the units of y has a last axis for them: so `mean` has
    shape (n, channels). `to_frame` and `segments` then have a `channel` column, and a row for each.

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
    _literal: bool  # Whether changes are reported as they were drawn.
    _averaged_log_bayes_factor: float | None
    _refit: "Refit"

    @functools.cached_property
    def _readout(self) -> Readout:
        return Readout(self._posterior, self._series, self.outliers)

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

    @property
    def channels(self) -> list[str | int]:
        """What each channel is called: its name, or else its number from 0. It is empty for one series."""
        return []

    # The curve

    @property
    def trend(self) -> PerPoint:
        """The posterior mean of the curve without seasons and covariates.

        For counts and proportions it is the rate or the proportion with the covariates at their means, and
        on the log scale it is likewise the median of y.
        """
        return self._readout.trend.copy()

    @property
    def season(self) -> PerPoint:
        """The posterior mean of the seasons and the covariates' effect; zeros if there are none."""
        return self._readout.season.copy()

    @property
    def mean(self) -> PerPoint:
        """The posterior mean of the curve: `trend + season`. For discrete data, the rate or proportion."""
        return self.trend + self.season

    @property
    def outliers(self) -> PerPoint:
        """Each point's probability of being an outlier; zeros if the model has none."""
        return np.zeros_like(self._series.x) if self._outliers is None else self._outliers.copy()

    @property
    def noise_sd(self) -> Float[np.ndarray, "draws"]:
        """Draws of σ; at the last point where it changes. It multiplies any `yerr`."""
        posterior = self._posterior
        return self._less_rounding(
            self._readout.last_noise(), posterior.closing_noise_sd[posterior.last_segments]
        )

    @property
    def noise(self) -> PerPoint:
        """The posterior mean of σ at each point. It multiplies any `yerr`.

        For counts and proportions it is the standard deviation of each value over its exposure or trials.
        """
        return self._less_rounding(self._readout.noise, self._posterior.mean_noise_sd())

    def _less_rounding(self, noise: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """From the noise in the data's units, and σ. On the log scale the rounding is in the units of σ."""
        rounding = self.model.model_traits().rounding_sd / self._series.error_bar
        return noise * (less_rounding(sd, rounding) / sd) if rounding else noise

    def band(self, level: float = 0.9) -> tuple[PerPoint, PerPoint]:
        """A pointwise credible band for the curve, with the uncertainty of any seasons and effects.

        Args:
            level: Its probability.

        Returns:
            The lower edge and the upper.
        """
        lower, upper = self._readout.quantiles(self._readout.curves, tails(level))
        return lower, upper

    def curves(self) -> Float[np.ndarray, "draws n"]:
        """Draws of the curve.

        Returns:
            A row for each draw, and a column for each point.

        Raises:
            InputError: If the table would not fit in memory.
        """
        check_table_size(self._posterior.draws, len(self._series.x))
        return self._readout.curves(np.arange(len(self._series.x)))

    @property
    def slope(self) -> PerPoint:
        """The posterior mean of the trend's slope, per unit of x (per day for dates)."""
        return self._readout.slope

    def slope_band(self, level: float = 0.9) -> tuple[PerPoint, PerPoint]:
        """A pointwise credible band for the slope.

        Args:
            level: Its probability.

        Returns:
            The lower edge and the upper.
        """
        lower, upper = self._readout.quantiles(self._readout.slopes, tails(level))
        return lower, upper

    @property
    def coefficients(self) -> Float[np.ndarray, "n covariates"]:
        """The posterior mean of each covariate's effect at each point: on y, or on its log or log odds."""
        return self._readout.effects

    def coefficient_band(
        self, level: float = 0.9
    ) -> tuple[Float[np.ndarray, "n covariates"], Float[np.ndarray, "n covariates"]]:
        """Pointwise credible intervals for `coefficients`, whether or not those may change.

        Args:
            level: Their probability.

        Returns:
            The lower edges and the upper.
        """
        lower, upper = self._readout.coefficient_quantiles(tails(level))
        return lower, upper

    def predict(
        self,
        x: Positions,
        *,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
        trials: Values | None = None,
    ) -> Prediction:
        """The curve between and beyond the data, allowing for changes yet to come.

        Args:
            x: The places, in any order. Before the data, the first segment is carried back.
            covariates: Their covariates, if the model has any.
            yerr: The error bars of new observations there; by default 1.
            exposure: Their exposure; by default 1.
            trials: Their number of trials; by default 1.

        Returns:
            Draws of the curve and of new observations. Each goes on under the model that it came from.
        """
        series = self._series
        if series.covariates and covariates is None:
            raise InputError("the fit has covariates, so predict needs covariates= too: a row for each x")
        extras = {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials}
        query = Query.read(series.axis, x, extras, self._posterior.draws)
        bases = forecast.bases_of(self._posterior, query)
        added = self._posterior.departures(query.x, query.extras)
        return forecast.predict(bases, query, series.x[-1], series.spacing, self._seed, added=added)

    # The changes

    @property
    def log_bayes_factor(self) -> float:
        """The log of the odds by which the data favour any change over none.

        For a preset with switches, both sides are averaged over every background. For a model object,
        `"paper"` and `"curves"`, the background is that of `model`.
        """
        return self._log_bayes_factor

    @functools.cached_property
    def _log_bayes_factor(self) -> float:
        if self._averaged_log_bayes_factor is not None:
            return self._averaged_log_bayes_factor
        return evidence.log_bayes_factor(self.model, self._series, self.log_evidence)

    @property
    def _readouts(self) -> list[Readout]:
        """That of each channel."""
        return [self._readout]

    def _listing_of(self, bends: bool) -> Listing:
        required = [] if bends else required_positions(self.model.lengths)
        return Listing(self._posterior, self._readouts, self.channels, self._literal, required, bends)

    @functools.cached_property
    def _listing(self) -> Listing:
        return self._listing_of(bends=False)

    def _rows(self, kind: str | None) -> Int[np.ndarray, "changes"]:
        """The segments that start with a change of a kind. One that has a vote is of its window's kind."""
        rows = self._posterior.changes(kind)
        if kind is None or self._literal:
            return rows
        found = self._listing.marks
        return np.union1d(np.setdiff1d(rows, found.rows), found.rows[found.names == kind])

    @property
    def _kind_names(self) -> list[str]:
        """The kinds that some draw has, or that the model allows; and ramps if there are any."""
        posterior = self._posterior
        drawn = [posterior.names[kind] for kind in np.unique(posterior.kinds) if kind >= 0]
        looks = [] if self._literal else np.unique(self._listing.marks.names).tolist()
        return list(dict.fromkeys([*(kind.name for kind in self.model.kinds), *drawn, *looks]))

    def probability(self, kind: str | None = None) -> PerPoint:
        """Where changes are probable.

        Args:
            kind: Only changes of this kind; by default any.

        Returns:
            For each index, the probability that a segment starts there.
        """
        starts = self._posterior.starts[self._rows(kind)]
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
        rows = self._rows(kind)
        x = posterior.x[posterior.starts[rows]]
        inside = rows[(first <= x) & (x <= last)]
        return len(np.unique(posterior.draw_of[inside])) / posterior.draws

    def count_probabilities(
        self, kind: str | None = None, *, slight: bool | None = None
    ) -> Float[np.ndarray, "counts"]:
        """The posterior of the number of changes.

        Args:
            kind: Only changes of this kind; by default any.
            slight: Whether to count every change in a draw, or only those that go the way that most
                draws agree on.
                By default every one counts for a model object and `"paper"`.

        Returns:
            The probability that there are exactly 0, 1, 2, ....
        """
        draws = self._marks(kind, slight).draws
        return np.bincount(np.bincount(draws, minlength=self._posterior.draws)) / self._posterior.draws

    def _marks(self, kind: str | None, slight: bool | None) -> Marks:
        posterior = self._posterior
        rows = posterior.changes(kind)
        if (self._literal if slight is None else slight) or self._keeps_slope(kind):
            names = np.array(posterior.names)[posterior.kinds[rows]]
            return Marks(posterior.draw_of[rows], rows, posterior.starts[rows], names)
        found = self._listing.marks
        return found if kind is None else Marks(*(column[found.names == kind] for column in found))

    def _keeps_slope(self, kind: str | None) -> bool:
        posterior = self._posterior
        orders = [
            order for name, order in zip(posterior.names, posterior.orders, strict=True) if name == kind
        ]
        return bool(orders) and min(orders) > 1

    def changepoints(
        self,
        kind: str | None = None,
        threshold: float = 0.5,
        *,
        prominence: float | None = None,
        top: int | None = None,
    ) -> list[Changepoint]:
        """The changes on whose direction the draws agree.

        Args:
            kind: Only changes of this kind. Bends are listed only when asked for by name.
            threshold: The least `probability`.
            prominence: The least `prominence`. By default a change is left out only if it would be lost in
                a plot beside the others; 0 lists those too.
            top: List only so many, the most prominent.

        Returns:
            Each change once, in order of x. One that the model requires is listed however slight it is.
        """
        check_kind(kind, self._posterior.names)
        for name, value in (("threshold", threshold), ("prominence", prominence or 0)):
            if not (isinstance(value, int | float | np.number) and 0 <= value <= 1):
                raise InputError(f"{name} must be from 0 to 1, not {value!r}")
        top = None if top is None else whole_number("top", top, least=0)
        listing = self._listing_of(bends=True) if self._keeps_slope(kind) else self._listing
        listed = listing.listed(threshold, prominence)
        return most_prominent([change for change in listed if kind in (None, change.kind)], top)

    def change_at(self, x: Label | str) -> Changepoint:
        """The step at a known place, such as the date of an intervention, given that there is one there.

        The series is filtered again under `model`, with a jump at that place and other changes anywhere. If
        `changepoints` lists a change in an effect or a season there, the step is of that kind.

        Args:
            x: The first point at or after it starts the new segment.

        Returns:
            The change, with its `size` and `size_interval`. Its `probability` is that which this fit gives to
            a change at that very point.
        """
        index = changes.first_point_at(self._series, self._series.axis.numbers(x)[0])
        if index is None:
            raise InputError(f"change_at needs a point before x and one at or after it, and {x} has not both")
        label: Any = self._series.axis.label(self._series.x[index])
        near = [each for each in self.changepoints() if each.interval[0] <= label <= each.interval[1]]
        given = self._refit(
            self, index, stepping_kinds(self.model.kinds, self._posterior.terms, [each.kind for each in near])
        )
        change = given._listing_of(bends=False).at(index)
        prominence = max((each.prominence for each in near), default=0.0)
        return dataclasses.replace(
            change, probability=float(self.probability()[index]), prominence=prominence
        )

    # Tables, words and figures

    def segmentation(self, *, slight: bool | None = None) -> pd.DataFrame:
        """The most probable segmentation among the draws.

        That is the one drawn most often. When places are so uncertain that none repeats, it is the
        draw whose changes agree best with the probabilities.

        Args:
            slight: As for `count_probabilities`. Without slight changes, the segmentation is chosen among
                those with the most probable number.

        Returns:
            A row for each of its changes: `index`, `x` and `kind`.
        """
        by_count = not (self._literal if slight is None else slight)
        return tables.segmentation(self._series, self._marks(None, slight), self._posterior.draws, by_count)

    def segments(
        self,
        threshold: float = 0.5,
        *,
        prominence: float | None = None,
        top: int | None = None,
        level: float = 0.9,
        most_probable: bool = False,
    ) -> pd.DataFrame:
        """The stretches between the changes that `changepoints` lists.

        Args:
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.
            top: As for `changepoints`.
            level: The probability of the intervals.
            most_probable: Whether to lay out the changes of `segmentation` instead.

        Returns:
            A row for each: its first `index`, `start`, `end` and number of `points`, the `kind` of change
            that starts it, its mean `level` and `slope`, its `noise`, and a `coefficient_` for each
            covariate, by name or number. The level, the slope and the coefficients have intervals, as
            `level_lower` and `level_upper`.
        """
        if most_probable:
            found = self.segmentation()
            edges = [
                Edge(index, kind, index, index)
                for index, kind in zip(found["index"], found["kind"], strict=True)
            ]
        else:
            listed = self.changepoints(None, threshold, prominence=prominence, top=top)
            edges = [Edge.of(change, self._series) for change in listed]
        return self._segments(edges, tails(level))

    def _segments(self, edges: Sequence[Edge], quantiles: Sequence[float]) -> pd.DataFrame:
        return segments.table(self._readout, self.noise, edges, quantiles)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """The fit as a table.

        Args:
            level: The band's probability.

        Returns:
            A row for each point: x, y, the curve and its band, its parts, the noise, the probabilities, and
            any exposure, trials and coefficients. With channels, `probability_in_channel` is that of a change
            which this one takes part in.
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
            "noise": self.noise,
            "outlier": self.outliers,
            "probability": self.probability(),
        }
        by_kind = {f"probability_{name}": self.probability(name) for name in self._kind_names}
        sizes = {name: values for name, values in self._series.extras.items() if values is self._series.sizes}
        effects = tables.coefficients(self._series, self.coefficients, *self.coefficient_band(level))
        return pd.DataFrame(columns | by_kind | sizes | effects)

    def to_arviz(self) -> Any:
        """The draws, for ArviZ.

        Returns:
            The container of the ArviZ that is installed, with `curve`, `noise_sd` and the number of
            `changes` as one chain. Dates with a time zone are given in UTC.
        """
        counts = np.diff(self._posterior.offsets) - 1
        draws = {"curve": self.curves(), "noise_sd": self.noise_sd, "changes": counts}
        return tables.to_arviz(draws, self.x, self.y, self.channels)

    def summary(
        self, threshold: float = 0.5, *, prominence: float | None = None, top: int | None = None
    ) -> str:
        """The fit in words.

        Args:
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.
            top: As for `changepoints`; by default 20. The summary says how many more there are.

        Returns:
            The model, the changes that `changepoints` lists, and any warnings.
        """
        return report.Text(report.describe(self, threshold, prominence, top).text())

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
        top: int | None = None,
    ) -> "figures.Panels":
        """Draw the data, the curve with its band, the changes with their intervals, and their probability.

        Each change is labelled with its x. Of more than 30, the most prominent in view are, so zooming in
        shows the others. The outliers that `summary` counts are marked, at the edge if they are far out.

        Args:
            ax: One matplotlib axes, for the curve alone, or one for each panel. Channels have a panel each,
                up to the 12 that change most plainly.
            level: The band's probability.
            forecast: Places beyond the data at which to draw a forecast, or a `Prediction`.
            parts: Whether to add panels for the trend, and for the season and any changing noise.
                Coefficients that change always have a panel.
            title: Text to put above the legend.
            threshold: As for `changepoints`.
            prominence: As for `changepoints`.
            top: As for `changepoints`.

        Returns:
            The axes given, or else an array of new ones.
        """
        if not (forecast is None or isinstance(forecast, Prediction)):
            forecast = self.predict(forecast)
        changes = self.changepoints(None, threshold, prominence=prominence, top=top)
        return self._draw(changes, ax, level, forecast, parts, title)

    def _draw(
        self,
        changes: Sequence[Changepoint],
        ax: "figures.Panels | None",
        level: float,
        forecast: Prediction | None,
        parts: bool,
        title: str | None,
    ) -> "figures.Panels":
        return figures.draw_fit(figures.Picture.of(self, level, changes), ax, forecast, parts, title)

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
        return f"<Fit: {report.headline(self.name, self._series.y.shape, self.changepoints())}>"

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
            literal=self._literal,
            log_bayes_factor=self._averaged_log_bayes_factor,
        )
        objects.write(path, saved)

    @classmethod
    def _from_saved(cls, saved: SavedFit, refit: "Refit") -> Self:
        return cls(
            _series=saved.series,
            _posterior=saved.posterior,
            model=saved.model,
            log_evidence=saved.log_evidence,
            diagnostics=saved.diagnostics,
            _outliers=saved.outliers,
            _seed=saved.seed,
            _literal=saved.literal,
            _averaged_log_bayes_factor=saved.log_bayes_factor,
            _refit=refit,
        )


#: From a fit, a point and a flag for each kind, to the fit given a change of such a kind there. The stages
#: that make fits lie above this package, and so hand it down.
Refit: TypeAlias = Callable[[Fit, int, Bool[np.ndarray, "kinds"]], Fit]
