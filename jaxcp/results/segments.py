"""The table of segments, with intervals."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.readout import Quantity, Readout
from jaxcp.results import tables

#: Each draw's average over a segment is taken at so many evenly spread points; fewer, if segments are many.
_POINTS = 32
_ALL_POINTS = 8192


class Edge(NamedTuple):
    """Where a segment starts, its kind, and the earliest and the latest point at which its change may lie."""

    start: int
    kind: str
    earliest: int
    latest: int

    @classmethod
    def of(cls, change: Changepoint, series: Series) -> "Edge":
        earliest, latest = np.searchsorted(series.x, series.axis.numbers(list(change.interval)))
        return cls(change.index, change.kind, int(earliest), max(int(latest), change.end))


def table(readout: Readout, noise: PerPoint, edges: Sequence[Edge], tails: Sequence[float]) -> pd.DataFrame:
    """See `Fit.segments`. `tails` are the quantiles at the ends of each interval."""
    series = readout.series
    n = len(series.x)
    firsts = np.array([0, *(edge.start for edge in edges)])
    lasts = np.append(firsts[1:], n) - 1
    points = lasts - firsts + 1
    # A draw whose change lies a little to one side would lend its other segment to this one's averages.
    inner = np.array([[0, *(edge.latest for edge in edges)], [*(edge.earliest - 1 for edge in edges), n - 1]])
    inner = np.where(inner[0] < inner[1], inner.clip(firsts, lasts), [firsts, lasts])
    count = max(min(_POINTS, _ALL_POINTS // len(firsts)), 4)
    shares = (np.arange(count)[:, None] + 0.5) / count

    def drawn(
        quantity: Quantity, places: Int[np.ndarray, "some segments"]
    ) -> Float[np.ndarray, "draws some segments"]:
        distinct, back = np.unique(places, return_inverse=True)
        return readout.summarised(quantity, np.asarray, distinct)[:, back.reshape(places.shape)]

    def with_interval(draws: Float[np.ndarray, "draws segments"]) -> Float[np.ndarray, "3 segments"]:
        return np.array([draws.mean(axis=0), *np.quantile(draws, tails, axis=0)])

    def over(low: np.ndarray, high: np.ndarray, quantity: Quantity, average: Callable) -> np.ndarray:
        return with_interval(average(drawn(quantity, (low + shares * (high - low + 1)).astype(int)), axis=1))

    levels = over(firsts, lasts, readout.trends, np.mean)
    levels += np.add.reduceat(readout.trend, firsts) / points - levels[0]
    slopes = np.zeros_like(levels)
    if readout.slope.any():
        widths = series.x[inner[1]] - series.x[inner[0]]
        rises = np.diff(drawn(readout.trends, inner), axis=1)[:, 0]
        slopes = np.where(widths > 0, with_interval(rises / np.where(widths > 0, widths, 1)), np.nan)
    effects = np.empty((3, len(firsts), len(series.covariates)))
    for column in range(effects.shape[-1]):
        effects[..., column] = over(
            inner[0], inner[1], functools.partial(readout.coefficients, column), np.median
        )
    return pd.DataFrame(
        {
            "index": firsts,
            "start": series.axis.labels(series.x[firsts]),
            "end": series.axis.labels(series.x[lasts]),
            "points": points,
            "kind": ["first", *(edge.kind for edge in edges)],
            "level": levels[0],
            "slope": slopes[0],
            "level_lower": levels[1],
            "level_upper": levels[2],
            "slope_lower": slopes[1],
            "slope_upper": slopes[2],
            "noise": np.add.reduceat(noise, firsts) / points,
        }
        | tables.coefficients(series, *effects)
    )
