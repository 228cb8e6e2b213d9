"""Figures of one fit. matplotlib is imported only when one is drawn."""

import functools
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.core.extras import optional
from jaxcp.core.tuned import SLIGHT
from jaxcp.core.words import printable
from jaxcp.data.axis import Labels, Numbers, to_text
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.draws import tails
from jaxcp.posterior.forecast import Prediction
from jaxcp.posterior.readout import Readout
from jaxcp.results import labels
from jaxcp.results.report import moved_covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcp.results.fit import Fit

#: One axes, or one for each panel.
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"


class _Style(NamedTuple):
    """One of Okabe and Ito's colours, with marks that tell the kinds apart without it."""

    colour: str
    line: str | tuple[int, tuple[int, ...]]
    marker: str
    hatch: str | None = "...."


_STYLES = {
    "jump": _Style("#D55E00", "-", "v", None),
    "kink": _Style("#009E73", "--", "o", "////"),
    "bend": _Style("#E69F00", ":", "d"),
    "noise": _Style("#CC79A7", "-.", "s"),
    "ramp": _Style("#882255", "-", ">", None),
    "effect": _Style("#E69F00", (0, (4, 2)), "D", "\\\\\\\\"),
    "season": _Style("#332288", (0, (6, 2, 2, 2)), "*", "xxxx"),
}
_OTHER = _Style("#56B4E9", (0, (5, 1, 1, 1, 1, 1)), "P")
_SECONDS_A_DAY = 86_400

_CURVE = "#0072B2"
_DATA = "0.55"

#: More columns than a figure has pixels across.
_COLUMNS = 2500

#: With more changes than these, their intervals are left out, and then their lines are cut short.
_MOST_INTERVALS = 20
_MOST_LINES = 60

#: Outliers set the scale of y unless they would stretch it by more than this factor.
_MOST_STRETCH = 3

#: The most coefficients that get a panel each.
_MOST_COEFFICIENTS = 4

#: A bar of probability lower than this is a small part of a pixel, and only its outline would show.
_LEAST_BAR = 0.003

#: The most bars of probability that can be seen side by side.
_MOST_BARS = 400


class Picture(NamedTuple):
    """What a figure shows.

    Attributes:
        shown: Enough of the points to draw a curve through, with both sides of each change.
        band: The edges of the curve's band at those points.
        coverage: The probability of the bands.
        outliers: Each point's probability of standing out.
        probabilities: Of a change at each point, by kind.
    """

    series: Series
    readout: Readout
    shown: Int[np.ndarray, "shown"]
    trend: PerPoint
    season: PerPoint
    noise: PerPoint
    band: Float[np.ndarray, "2 shown"]
    coverage: float
    outliers: PerPoint
    changes: Sequence[Changepoint]
    probabilities: dict[str, PerPoint]

    @classmethod
    def of(cls, fit: "Fit", coverage: float, changes: Sequence[Changepoint]) -> "Picture":
        """The picture of one series, with these changes."""
        series = fit._series
        readout = fit._readout
        n = len(series.x)
        even = np.linspace(0, n - 1, min(n, 2 * _COLUMNS)).round().astype(int)
        starts = np.array([change.index for change in changes], int)
        shown = np.unique(np.concatenate([even, starts, starts - 1]))
        band = readout.quantiles(readout.curves, tails(coverage), shown)
        return cls(
            series=series,
            readout=readout,
            shown=shown,
            trend=fit.trend,
            season=fit.season,
            noise=fit.noise,
            band=band,
            coverage=coverage,
            outliers=fit.outliers,
            changes=changes,
            probabilities={name: fit.probability(name) for name in fit._kind_names},
        )


def pyplot() -> ModuleType:
    return optional("matplotlib.pyplot", "plot")


def draw_fit(
    picture: Picture, ax: "Panels | None", prediction: Prediction | None, parts: bool, title: str | None
) -> Panels:
    """See `Fit.plot`."""
    heights = [3.0, 1.5, 1.5, 1.0] if parts else [3.0, 1.0]
    moved = _moved_columns(picture) if ax is None else []
    heights[-1:-1] = [1.2] * len(moved)
    if ax is None:
        size = (10, 0.4 + 1.25 * sum(heights))
        _, ax = pyplot().subplots(
            len(heights), sharex=True, figsize=size, height_ratios=heights, layout="constrained"
        )
    panels = list(np.ravel(np.asarray(ax)))
    if len(panels) not in (1, len(heights)):
        raise InputError(f"ax must be one axes or {len(heights)}, not {len(panels)}")
    main = panels[0]
    draw_curve(picture, main)
    if prediction is not None:
        _draw_prediction(prediction, picture.coverage, main)
    labels.head([main], label_changes(picture, main), title)
    main.set_ylabel(_y_label(picture.series), parse_math=False)
    if parts and len(panels) > 1:
        _draw_parts(picture, panels[1:3])
    for column, panel in zip(moved, panels[-1 - len(moved) :], strict=False):
        _draw_coefficient(picture, column, panel)
    if len(panels) > 1:
        _draw_probabilities(picture, panels[-1])
    label_x(picture.series, panels[-1])
    return ax


def label_changes(picture: Picture, ax: "Axes", may_turn: bool = True) -> labels.Headroom:
    """Write the x of each change above the axes, as `labels.write` does."""
    series = picture.series
    places = positions(series, series.x[[change.index for change in picture.changes]])
    tags = [
        labels.Tag(
            place, labels.short_text(change.x), _STYLES.get(change.kind, _OTHER).colour, change.prominence
        )
        for place, change in zip(ax.convert_xunits(places), picture.changes, strict=True)
    ]
    return labels.write(tags, ax, may_turn)


def draw_channels(
    pictures: Sequence[Picture],
    predictions: Sequence[Prediction],
    changes: Sequence[Changepoint],
    probabilities: dict[str, PerPoint],
    ax: "Panels | None",
    title: str | None,
) -> Panels:
    """A row for each channel, with any forecast, and below them the probability of a change in any."""
    heights = [2.0 if len(pictures) < 4 else 1.1] * len(pictures) + [0.9]
    if ax is None:
        size = (10, 1.2 + sum(heights))
        _, ax = pyplot().subplots(
            len(heights), sharex=True, figsize=size, height_ratios=heights, layout="constrained"
        )
    panels = list(np.ravel(np.asarray(ax)))
    for picture, panel in zip(pictures, panels, strict=False):
        draw_curve(picture, panel)
        panel.set_ylabel(textwrap.fill(_y_label(picture.series), 14), parse_math=False)
    for prediction, panel in zip(predictions, panels, strict=False):
        _draw_prediction(prediction, pictures[0].coverage, panel)
    shared = pictures[0]._replace(changes=changes, probabilities=probabilities)
    labels.head(panels[: len(pictures)], label_changes(shared, panels[0]), title)
    if len(panels) > len(pictures):
        _draw_probabilities(shared, panels[-1])
    label_x(pictures[0].series, panels[-1])
    return ax


def _in_a_legend(name: str) -> str:
    """A kind may have a name of the user's own, and a legend takes dollars for mathematics."""
    return printable(name).replace("$", r"\$")


def _y_label(series: Series) -> str:
    name = printable(series.name or "y")
    return name + (
        " / trials" if "trials" in series.extras else " / exposure" * ("exposure" in series.extras)
    )


def _moved_columns(picture: Picture) -> list[int]:
    """The covariates whose coefficients the changes move: the most prominent that there is room for."""
    names = picture.series.covariates
    changes = sorted(picture.changes, key=lambda change: -change.prominence)
    columns = [names.index(name) for change in changes for name in moved_covariates(change, names)]
    return sorted([*dict.fromkeys(columns)][:_MOST_COEFFICIENTS])


def _draw_coefficient(picture: Picture, column: int, ax: "Axes") -> None:
    readout = picture.readout
    x = positions(picture.series, picture.series.x[picture.shown])
    band = readout.quantiles(
        functools.partial(readout.coefficients, column), tails(picture.coverage), picture.shown
    )
    ax.fill_between(x, *band, color=_CURVE, alpha=0.25, linewidth=0)
    ax.plot(x, readout.effects[picture.shown, column], color=_CURVE, linewidth=1.2)
    ax.set_ylabel(f"coefficient\nof {printable(picture.series.covariates[column])}", parse_math=False)


def _is_too_fine(series: Series) -> bool:
    """matplotlib's dates stop at microseconds, so what lasts under a second is drawn in seconds."""
    return series.axis.origin is not None and (series.x[-1] - series.x[0]) * _SECONDS_A_DAY < 1


def positions(series: Series, numbers: Numbers) -> Labels:
    """Values of x as matplotlib takes them: dates as dates, and all else as numbers."""
    if _is_too_fine(series):
        return numbers * _SECONDS_A_DAY
    return series.axis.labels(numbers) if series.axis.kind == "date" else numbers


def label_x(series: Series, ax: "Axes") -> None:
    """Name the x axis, and write dates on it in their own time zone."""
    if _is_too_fine(series) or (series.axis.kind == "duration" and series.axis.origin):
        unit = "seconds" if _is_too_fine(series) else "days"
        ax.set_xlabel(f"{unit} after {to_text(series.axis.label(0.0))}")
        return
    default = {"number": "x", "date": "", "duration": "days"}[series.axis.kind]
    ax.set_xlabel(printable(series.x_name or default), parse_math=False)
    if series.axis.kind == "date":
        dates = optional("matplotlib.dates", "plot")
        zone = getattr(series.axis.labels(series.x[:1]), "tz", None)
        locator = dates.AutoDateLocator(tz=zone)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=zone))


def draw_curve(picture: Picture, ax: "Axes") -> None:
    """The data, the curve with its band, and the changes."""
    _draw_data(picture, ax)
    x = positions(picture.series, picture.series.x[picture.shown])
    trend = picture.trend[picture.shown]
    season = picture.season[picture.shown]
    label = f"{picture.coverage:.0%} band"
    ax.fill_between(x, *picture.band, color=_CURVE, alpha=0.25, linewidth=0, label=label, zorder=2.1)
    if _noise_changes(picture):
        bars = picture.series.extras.get("yerr", np.ones_like(picture.noise))
        reach = 2 * (picture.noise * bars)[picture.shown]
        for edge, name in ((-reach, "±2 noise sd"), (reach, None)):
            ax.plot(
                x, trend + season + edge, color=_STYLES["noise"].colour, linewidth=0.6, label=name, zorder=2.1
            )
    width = 0.8 if season.any() else 1.4
    ax.plot(x, trend + season, color=_CURVE, linewidth=width, label="mean", zorder=2.2)
    if season.any():
        central = trend + _at_mean_covariates(picture)
        ax.plot(x, central, color="k", linewidth=1.1, label="trend", zorder=2.3)
    _draw_outliers(picture, ax)
    _draw_changes(picture, ax)


def _at_mean_covariates(picture: Picture) -> Float[np.ndarray, "shown"] | float:
    """What puts a trend among the data. With the covariates at 0 it may lie far from them."""
    covariates = picture.series.extras.get("covariates")
    if covariates is None or picture.readout.law.has_link:
        return 0.0  # A rate's trend has them at their means already.
    return picture.readout.effects[picture.shown] @ covariates.mean(axis=0)


def _draw_data(picture: Picture, ax: "Axes") -> None:
    """Each point that is no outlier, or in a long series their range in each column of pixels."""
    series = picture.series
    n = len(series.x)
    outlying = picture.outliers > 0.5
    if n <= 8 * _COLUMNS:
        size = float(np.clip(60 / np.sqrt(n), 1.5, 7))
        x = positions(series, series.x[~outlying])
        ax.plot(x, series.rates[~outlying], ".", color=_DATA, markersize=size, label="data")
    else:
        firsts = np.linspace(0, n, _COLUMNS, endpoint=False).astype(int)
        usual = np.where(outlying, np.nan, series.rates)
        low = np.fmin.reduceat(usual, firsts)
        high = np.fmax.reduceat(usual, firsts)
        x = positions(series, series.x[firsts])
        ax.fill_between(x, low, high, color="0.8", linewidth=0, step="post", label="data (range)")


def _draw_outliers(picture: Picture, ax: "Axes") -> None:
    """Those that the summary counts. Any that would flatten the rest of the figure are marked at its edge."""
    series = picture.series
    outlying = np.flatnonzero(picture.outliers > 0.5)
    values = series.rates[outlying]
    low, high = ax.dataLim.intervaly
    reach = (_MOST_STRETCH - 1) / 2 * (high - low)
    above = values > high + reach
    below = values < low - reach
    # Thousands of crosses at full size would hide the data.
    look: dict[str, Any] = {"color": "k", "markersize": float(np.clip(60 / np.sqrt(len(values) or 1), 1, 5))}
    if (near := ~above & ~below).any():
        x = positions(series, series.x[outlying[near]])
        ax.plot(x, values[near], "x", markeredgewidth=look["markersize"] / 6, label="outlier", **look)
    for far, edge, marker, side in ((above, 0.975, "^", "above"), (below, 0.025, "v", "below")):
        if far.any():
            x = positions(series, series.x[outlying[far]])
            transform = ax.get_xaxis_transform()
            ax.plot(x, np.full(len(x), edge), marker, transform=transform, label=f"outlier {side}", **look)


def _draw_changes(picture: Picture, ax: "Axes") -> None:
    series = picture.series
    changes = picture.changes
    if len(changes) <= _MOST_INTERVALS:
        for change in changes:
            ends = positions(series, series.axis.numbers(list(change.interval)))
            ax.axvspan(
                *ends, color=_STYLES.get(change.kind, _OTHER).colour, alpha=0.12, linewidth=0, zorder=0.5
            )
    for change in (change for change in changes if change.end > change.index):
        ends = positions(series, series.x[[change.index, change.end]])
        ax.axvspan(*ends, color=_STYLES[change.kind].colour, alpha=0.2, linewidth=0, zorder=0.5)
    crowded = len(changes) > _MOST_LINES
    transforms = optional("matplotlib.transforms", "plot")
    open_topped = transforms.TransformedBbox(transforms.Bbox([[0, 0], [1, 2]]), ax.transAxes)
    for kind in dict.fromkeys(change.kind for change in changes):
        colour, line, marker, _ = _STYLES.get(kind, _OTHER)
        places = positions(series, series.x[[change.index for change in changes if change.kind == kind]])
        look: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": colour}
        ax.vlines(places, 0.96 if crowded else 0, 1, linestyle=line, linewidth=0.9, zorder=1.5, **look)
        (heads,) = ax.plot(places, np.ones(len(places)), marker, markersize=3 if crowded else 5, **look)
        heads.set(clip_box=open_topped, in_layout=False)
        # For the legend alone.
        ax.plot(
            [],
            [],
            marker=marker,
            linestyle=line,
            color=colour,
            linewidth=0.9,
            markersize=5,
            label=_in_a_legend(kind),
        )


def _noise_changes(picture: Picture) -> bool:
    """Whether there is a σ, and it varies by enough to be worth drawing."""
    return (
        picture.readout.posterior.sources[0].model.model_traits().has_noise_scale
        and picture.noise.max() > np.exp(SLIGHT) * picture.noise.min()
    )


def _draw_parts(picture: Picture, axes: Sequence["Axes"]) -> None:
    x = positions(picture.series, picture.series.x[picture.shown])
    band = picture.readout.quantiles(picture.readout.trends, tails(picture.coverage), picture.shown)
    axes[0].fill_between(x, *band, color=_CURVE, alpha=0.25, linewidth=0)
    trend_ax, other_ax = axes
    parts = [(trend_ax, "trend", picture.trend, _CURVE)]
    # Noise that changes takes the season's panel if that is empty, and otherwise its right-hand scale.
    if picture.season.any() or not _noise_changes(picture):
        parts.append((other_ax, "season", picture.season, _CURVE))
    if _noise_changes(picture):
        ax = cast("Axes", other_ax.twinx()) if picture.season.any() else other_ax
        parts.append((ax, "noise sd", picture.noise, _STYLES["noise"].colour))
    for ax, label, values, colour in parts:
        ax.plot(x, values[picture.shown], color=colour, linewidth=1)
        ax.set_ylabel(label)


def _draw_prediction(prediction: Prediction, coverage: float, ax: "Axes") -> None:
    order = np.argsort(prediction.x)
    x = prediction.x[order]
    if x.dtype.kind == "m":
        x = x / pd.Timedelta(days=1)
    for observations, alpha, label in ((True, 0.1, "future values"), (False, 0.2, None)):
        edges = np.array(prediction.band(coverage, observations=observations))
        lower, upper = edges / prediction._sizes if observations else edges
        ax.fill_between(x, lower[order], upper[order], color=_CURVE, alpha=alpha, linewidth=0, label=label)
    ax.plot(x, prediction.mean[order], color=_CURVE, linestyle=":", label="forecast")


def _draw_probabilities(picture: Picture, ax: "Axes") -> None:
    """Stacked bars. In a long series each covers several points, so that it can be seen."""
    series = picture.series
    n = len(series.x)
    width = -(-n // _MOST_BARS)
    firsts = np.arange(0, n, width)
    bounds = np.concatenate([series.x[:1], (series.x[1:] + series.x[:-1]) / 2, series.x[-1:]])
    edges = positions(series, bounds[np.append(firsts, n)])
    below = np.zeros(len(firsts))
    for kind, chances in picture.probabilities.items():
        above = np.minimum(below + np.add.reduceat(chances, firsts), 1)
        if not (shows := above - below > _LEAST_BAR).any():
            continue
        style = _STYLES.get(kind, _OTHER)
        ax.fill_between(
            edges.repeat(2)[1:-1],
            below.repeat(2),
            above.repeat(2),
            where=shows.repeat(2),
            label=_in_a_legend(kind),
            facecolor=(style.colour, 0.3) if style.hatch else style.colour,
            hatch=style.hatch,
            edgecolor=style.colour,
            linewidth=0.4,
            # Each layer lies behind those beneath it, so that a thin one does not outline them.
            zorder=1 - 0.01 * len(ax.collections),
        )
        below = above
    ax.set(ylim=(0, 1.05), ylabel="P(change)" if width == 1 else f"P(change in\n{width:,} points)")
    if below.any():
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=8,
            frameon=False,
            fontsize="x-small",
            borderaxespad=0,
        )


def draw_trace(trace: Float[np.ndarray, "steps"], ax: "Axes | None") -> "Axes":
    """See `Fit.plot_learning`."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6, 3.5), layout="constrained")
    ax.plot(np.arange(1, len(trace) + 1), trace, "o-", color=_CURVE)
    ax.set(xlabel="step of learning", ylabel="log evidence")
    ax.locator_params(axis="x", integer=True)
    return ax
