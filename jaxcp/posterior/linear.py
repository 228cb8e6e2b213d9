"""The readout of `Linear` models, whose draws are of a predictor: a trend, and effects that change."""

import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.models.description import traits
from jaxcp.models.kinds import EFFECT, SEASON
from jaxcp.models.protocols import Linear
from jaxcp.models.records import Extras
from jaxcp.posterior import events
from jaxcp.posterior.background import Background, Errors, Indices, Stretches, Values
from jaxcp.posterior.changes import Changepoint, Cluster, with_sizes
from jaxcp.posterior.draws import CurveTable, Posterior
from jaxcp.posterior.events import Events
from jaxcp.posterior.listing import Levels
from jaxcp.posterior.moves import Effects, Moves
from jaxcp.posterior.readout import Points, Readout


def readout_of(posterior: Posterior, series: Series, outliers: PerPoint, literal: bool) -> Readout:
    """The readout that suits some draws."""
    return (Readout if posterior.effects is None else LinearReadout)(posterior, series, outliers, literal)


class _CountedBackground(Background):
    """The background of counts, whose noise follows the curve.

    A change is held against the noise that there would be without it. The noise on its lower side would
    hide a fall to 0, since the logarithm of so small a rate is hardly known.
    """

    def __init__(self, readout: "LinearReadout", wanders: bool) -> None:
        series = readout.series
        sizes = {name: series.extras[name] for name in series.extras.keys() & {"exposure", "trials"}}
        others = {name: values for name, values in series.extras.items() if name not in sizes}
        super().__init__(
            readout.posterior, dataclasses.replace(series, extras=others), readout.outliers, wanders
        )
        self._model = readout.model
        self._running = {
            name: np.append(0, np.cumsum(values * series.observed)) for name, values in sizes.items()
        }
        self._seen = np.append(0, np.cumsum(series.observed))

    def noise(self, stretches: Stretches) -> Values:
        model = self._model
        (low, first), (last, high) = self.sides(stretches)
        levels = self.levels(stretches)
        before, after = map(model.curve, levels)
        share = np.clip((high - last) / np.maximum(high - last + first - low, 1), 0, 1)
        pooled = before + share * (after - before)
        step = levels[1] - levels[0]
        is_step = abs(step) > 1e-3
        rise = np.where(is_step, (after - before) / np.where(is_step, step, 1), model.rise(pooled))
        seen = self._seen[high] - self._seen[low]
        sizes: Extras = {
            name: np.where(seen > 0, (running[high] - running[low]) / np.maximum(seen, 1), 1)
            for name, running in self._running.items()
        }
        # Where one side's rate is lost beside the other's, the pooled rate and its scatter may round to 0.
        return np.maximum(model.scatter(pooled, sizes) / np.maximum(rise, 1e-100), 1e-100)

    def errors(self, stretches: Stretches) -> Errors:
        level, slope, noise = super().errors(stretches)
        unit = self.noise(stretches)
        return Errors(level * unit, slope * unit, noise)


class LinearReadout(Readout):
    """The trend is the curve with no season, and with the covariates at the model's `baseline`."""

    @property
    def model(self) -> Linear:
        """The first source's. They differ only in their priors and their dispersion."""
        return cast(Linear, self.posterior.sources[0].model)

    @property
    def _table(self) -> Float[np.ndarray, "segments columns"]:
        assert self.posterior.effects is not None
        return self.posterior.effects

    @property
    def _has_noise_scale(self) -> bool:
        return traits(self.posterior.sources[0].model).has_noise_scale

    # In each draw

    def curves(self, points: Points) -> CurveTable:
        return self.model.curve(super().curves(points))

    def trends(self, points: Points) -> CurveTable:
        baseline = self.model.baseline()
        shifts = self._table[:, : len(baseline)] @ baseline
        return self.model.curve(super().trends(points) + shifts.take(self.posterior.rows_at(points)))

    def slopes(self, points: Points) -> CurveTable:
        return super().slopes(points) * self.model.rise(self.trends(points))

    def coefficients(self, column: int, points: Points) -> CurveTable:
        return (self._table[:, column] / self.model.spreads[column]).take(self.posterior.rows_at(points))

    # Over the draws

    @functools.cached_property
    def trend(self) -> PerPoint:
        return self.means(self.trends)

    @functools.cached_property
    def season(self) -> PerPoint:
        return self.means(self.curves) - self.trend if self._table.shape[1] else np.zeros_like(self.trend)

    @property
    def slope(self) -> PerPoint:
        return self.means(self.slopes)

    @functools.cached_property
    def _mean_effects(self) -> Float[np.ndarray, "n columns"]:
        posterior = self.posterior
        steps = np.diff(self._table, axis=0, prepend=0)
        steps[posterior.offsets[:-1]] = self._table[posterior.offsets[:-1]]
        totals = np.zeros((len(posterior.x), steps.shape[1]))
        np.add.at(totals, posterior.starts, steps)
        return totals.cumsum(axis=0) / posterior.draws

    @property
    def effects(self) -> Float[np.ndarray, "n covariates"]:
        return self._mean_effects[:, : len(self.model.spreads)] / self.model.spreads

    @functools.cached_property
    def noise(self) -> PerPoint:
        if self._has_noise_scale:
            return self.posterior.mean_noise_sd()
        return self.model.scatter(self.trend + self.season, self.series.extras)

    def last_noise(self) -> Float[np.ndarray, "draws"]:
        if self._has_noise_scale:
            return super().last_noise()
        last = np.array([len(self.series.x) - 1])
        return self.model.scatter(self.curves(last), self._at(last)[1])[:, 0]

    # The changes

    @functools.cached_property
    def _weights(self) -> PerPoint:
        """The precision with which each point gives the predictor."""
        curve = self.trend + self.season
        sd = (
            self.posterior.mean_noise_sd()
            * self.model.scatter(curve, self.series.extras)
            / self.model.rise(curve)
        )
        return self.series.observed * (1 - self.outliers).clip(0) / sd**2

    @functools.cached_property
    def _effects(self) -> Effects:
        loadings = np.asarray(self.model.loadings(self.series.x, self.series.extras))
        return Effects(self.posterior, loadings, self._weights, len(self.model.spreads))

    @functools.cached_property
    def _moves_effects(self) -> Bool[np.ndarray, "segments"]:
        moves = np.count_nonzero(np.diff(self._table, axis=0, prepend=0), axis=1) > 0
        moves[self.posterior.offsets[:-1]] = False
        return moves

    @functools.cached_property
    def _moves(self) -> Moves:
        return self._effects.visible(np.flatnonzero(self._moves_effects))

    def events(self, wanders: bool, bends: bool) -> Events:
        posterior = self.posterior
        if self._has_noise_scale:
            background = Background(posterior, self.series, self.outliers, wanders)
        else:
            background = _CountedBackground(self, wanders)
        in_trend = events.find(posterior, background, self.literal, bends, self.literal & self._moves_effects)
        in_trend = in_trend._replace(
            sizes=self._in_data_units(in_trend.rows, in_trend.orders, in_trend.sizes)
        )
        moves = self._moves
        if not len(moves.rows):
            return in_trend

        scores = self._effects.scores(moves)
        names = np.array([EFFECT, SEASON])[scores.argmax(axis=0)]
        starts = posterior.starts[moves.rows]
        typical = np.median(self._weights[self.series.observed])
        in_effects = Events(
            draws=posterior.draw_of[moves.rows],
            rows=moves.rows,
            starts=starts,
            ends=starts,
            names=np.array(posterior.names)[posterior.kinds[moves.rows]] if self.literal else names,
            orders=np.zeros_like(starts),
            sizes=np.ones(len(starts)),  # `described` sizes them, once it is known which coefficient moved.
            scores=scores.max(axis=0),
            # A pattern reaches about twice its standard deviation.
            heights=2 * np.sqrt(self._effects.squares(moves.steps).sum(axis=0).clip(0) * typical),
        )
        # What the trend does beside such a change is part of it. The draws are laid on one line, far apart.
        own, others = (
            each.draws * 4 * (len(posterior.x) + self._effects.near) + each.starts
            for each in (in_effects, in_trend)
        )
        reach = self._effects.near
        apart = np.searchsorted(own, others - reach) == np.searchsorted(own, others + reach, side="right")
        order = np.argsort(np.append(own, others[apart]), kind="stable")
        return Events(*(np.append(a, b[apart])[order] for a, b in zip(in_effects, in_trend, strict=True)))

    def _in_data_units(self, rows: Indices, orders: Indices | int, sizes: Values) -> Values:
        """Changes in the predictor's level or slope where some segments start, as changes in the curve's."""
        if self._has_noise_scale:
            return sizes
        before = (self.posterior.coefficients - self.posterior.breaks())[rows, 0]
        curve = self.model.curve(before)
        return np.where(orders == 0, self.model.curve(before + sizes) - curve, sizes * self.model.rise(curve))

    def breaks(self, rows: Indices, order: int) -> Values:
        return self._in_data_units(rows, order, super().breaks(rows, order))

    def outline(self) -> tuple[PerPoint, Levels]:
        effects = self._mean_effects * np.sqrt(np.diag(self._effects.covariance))
        return self.posterior.mean()[0], np.column_stack([effects, np.zeros(len(effects))])

    def described(self, cluster: Cluster) -> Changepoint:
        rows = np.sort(cluster.rows)
        if cluster.required:
            moves = self._effects.as_drawn(rows[self._moves_effects[rows]])
        else:
            moves = Moves(*(column[np.isin(self._moves.rows, rows)] for column in self._moves))
        if 2 * len(moves.rows) <= len(rows):
            return super().described(cluster)
        squares = self._effects.squares(moves.steps).clip(0)
        if squares[1].sum() > squares[0].sum():
            rise = self.model.rise(self.model.curve(self.posterior.coefficients[moves.rows, 0]))
            return with_sizes(cluster.change, np.sqrt(2 * squares[1]) * rise)
        moved, column = self._effects.attributed(moves)
        change = with_sizes(cluster.change, moves.steps[:, column] / self.model.spreads[column])
        chances = tuple(moved.mean(axis=0).tolist())
        return dataclasses.replace(change, covariate=self.series.covariates[column], covariates=chances)
