"""Figures of one fit. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.series import Series
from jaxcp.errors import InputError

#: Okabe and Ito's colours, each with a line and a marker that tell the kinds apart without it.
_STYLES = {
    "jump": ("#D55E00", "-", "v"),
    "kink": ("#009E73", "--", "o"),
    "bend": ("#E69F00", ":", "d"),
    "noise": ("#CC79A7", "-.", "s"),
}
_OTHER = ("#56B4E9", (0, (5, 1, 1, 1, 1, 1)), "P")
_CURVE, _DATA = "#0072B2", "0.55"

#: More columns than a figure has pixels across.
_COLUMNS = 2500


class Picture(NamedTuple):
    """What a figure shows. `band` is the trend's, at the `shown` points only."""

    series: Series
    shown: np.ndarray
    trend: np.ndarray
    season: np.ndarray
    band: np.ndarray
    level: float
    outliers: np.ndarray
    changes: Sequence[Any]
    probabilities: dict[str, np.ndarray]


def thinned(n: int, keep: Sequence[int]) -> np.ndarray:
    """Enough points to draw a curve, with both sides of each change."""
    even = np.linspace(0, n - 1, min(n, 2 * _COLUMNS)).round().astype(int)
    return np.unique(np.concatenate([even, np.array(keep, int), np.array(keep, int) - 1]))


def pyplot() -> Any:
    return optional("matplotlib.pyplot", "plot")


def draw_fit(picture: Picture, ax: Any, prediction: Any, parts: bool, title: str | None) -> Any:
    heights = [3, 1.5, 1.5, 1] if parts else [3, 1]
    if ax is None:
        size = (10, 1.25 * sum(heights))
        ax = pyplot().subplots(
            len(heights), sharex=True, figsize=size, height_ratios=heights, layout="constrained"
        )[1]
    panels = list(np.ravel(ax))
    if len(panels) not in (1, len(heights)):
        raise InputError(f"ax must be one axes or {len(heights)}, not {len(panels)}")
    series, shown = picture.series, picture.shown
    draw_curve(picture, panels[0])
    if prediction is not None:
        _draw_prediction(prediction, picture.level, panels[0])
    panels[0].legend(
        loc="lower left", bbox_to_anchor=(0, 1.02), ncols=8, frameon=False, fontsize="small", borderaxespad=0
    )
    if title is not None:
        panels[0].set_title(title, loc="left", pad=26, parse_math=False)  # Above the legend.
    panels[0].set_ylabel(series.name or "y", parse_math=False)
    if len(panels) > 2:
        x = _positions(series, series.x[shown])
        panels[1].fill_between(x, *picture.band, color=_CURVE, alpha=0.25, linewidth=0)
        for panel, label, values in (
            (panels[1], "trend", picture.trend),
            (panels[2], "season", picture.season),
        ):
            panel.plot(x, values[shown], color=_CURVE, linewidth=1)
            panel.set_ylabel(label)
    if len(panels) > 1:
        _draw_probabilities(picture, panels[-1])
    label_x(series, panels[-1])
    return ax


def _positions(series: Series, numbers: Any) -> Any:
    return series.axis.labels(numbers) if series.axis.kind == "date" else numbers


def label_x(series: Series, ax: Any) -> None:
    default = {"number": "x", "date": "", "duration": "days"}[series.axis.kind]
    ax.set_xlabel(series.x_name or default, parse_math=False)
    if series.axis.kind == "date":
        dates, zone = (
            optional("matplotlib.dates", "plot"),
            getattr(series.axis.labels(series.x[:1]), "tz", None),
        )
        locator = dates.AutoDateLocator(tz=zone)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=zone))


def draw_curve(picture: Picture, ax: Any) -> None:
    series, shown = picture.series, picture.shown
    n, x, wild = len(series.x), _positions(series, series.x[shown]), picture.outliers > 0.5
    if n <= 8 * _COLUMNS:
        size = float(np.clip(60 / np.sqrt(n), 1.5, 7))
        ax.plot(
            _positions(series, series.x[~wild]),
            series.y[~wild],
            ".",
            color=_DATA,
            markersize=size,
            label="data",
        )
    else:
        firsts = np.linspace(0, n, _COLUMNS, endpoint=False).astype(int)
        low, high = (
            extreme.reduceat(np.where(wild, np.nan, series.y), firsts) for extreme in (np.fmin, np.fmax)
        )
        ax.fill_between(
            _positions(series, series.x[firsts]),
            low,
            high,
            color="0.8",
            linewidth=0,
            step="post",
            label="data (range)",
        )
    if wild.any():
        ax.plot(
            _positions(series, series.x[wild]),
            series.y[wild],
            "x",
            color="k",
            markersize=4,
            markeredgewidth=0.7,
            label="outlier",
        )
    season = picture.season[shown]
    ax.fill_between(
        x,
        *(picture.band + season),
        color=_CURVE,
        alpha=0.25,
        linewidth=0,
        label=f"{picture.level:.0%} band",
        zorder=2.1,
    )
    ax.plot(
        x,
        picture.trend[shown] + season,
        color=_CURVE,
        linewidth=0.8 if season.any() else 1.4,
        label="mean",
        zorder=2.2,
    )
    if season.any():
        ax.plot(x, picture.trend[shown], color="k", linewidth=1.1, label="trend", zorder=2.3)
    for change in picture.changes if len(picture.changes) <= 20 else []:
        ends = _positions(series, series.axis.numbers(list(change.interval)))
        ax.axvspan(*ends, color=_STYLES.get(change.kind, _OTHER)[0], alpha=0.12, linewidth=0, zorder=0.5)
    for kind in dict.fromkeys(change.kind for change in picture.changes):
        colour, line, marker = _STYLES.get(kind, _OTHER)
        places = _positions(
            series, series.x[[change.index for change in picture.changes if change.kind == kind]]
        )
        top, crowded = ax.get_xaxis_transform(), len(picture.changes) > 60
        ax.vlines(
            places,
            0.96 if crowded else 0,
            1,
            transform=top,
            color=colour,
            linestyle=line,
            linewidth=0.9,
            zorder=1.5,
        )
        ax.plot(
            places,
            np.ones(len(places)),
            marker,
            transform=top,
            color=colour,
            markersize=3 if crowded else 5,
            clip_on=False,
        )
        ax.plot([], [], marker=marker, linestyle=line, color=colour, linewidth=0.9, markersize=5, label=kind)


def _draw_prediction(prediction: Any, level: float, ax: Any) -> None:
    order, x = np.argsort(prediction.x), prediction.x
    x = (x / pd.Timedelta(days=1) if x.dtype.kind == "m" else x)[order]
    for observations, alpha, label in ((True, 0.1, "future values"), (False, 0.2, None)):
        lower, upper = prediction.band(level, observations=observations)
        ax.fill_between(x, lower[order], upper[order], color=_CURVE, alpha=alpha, linewidth=0, label=label)
    ax.plot(x, prediction.mean[order], color=_CURVE, linestyle=":", label="forecast")


def _draw_probabilities(picture: Picture, ax: Any) -> None:
    """Stacked bars. In a long series each covers several points, so that it can be seen."""
    series, n = picture.series, len(picture.series.x)
    width = -(-n // 400)
    firsts = np.arange(0, n, width)
    bounds = np.concatenate([series.x[:1], (series.x[1:] + series.x[:-1]) / 2, series.x[-1:]])
    edges, below = _positions(series, bounds[np.append(firsts, n)]), np.zeros(len(firsts) + 1)
    for kind, chances in picture.probabilities.items():
        if chances.any():
            colour, above = (
                _STYLES.get(kind, _OTHER)[0],
                np.minimum(below + np.append(np.add.reduceat(chances, firsts), 0), 1),
            )
            look: dict[str, Any] = (
                {"facecolor": colour}
                if kind == "jump"
                else {"facecolor": (colour, 0.3), "hatch": "////" if kind == "kink" else "...."}
            )
            # Each layer lies behind those beneath it, so that a thin one does not outline them.
            look |= {"edgecolor": colour, "linewidth": 0.4, "zorder": 1 - 0.01 * len(ax.collections)}
            ax.fill_between(edges, below, above, step="post", label=kind, **look)
            below = above
    ax.set(ylim=(0, 1.05), ylabel="P(change)" if width == 1 else f"P(change in\n{width:,} points)")
    if below.any():
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=4,
            frameon=False,
            fontsize="x-small",
            borderaxespad=0,
        )


def draw_trace(trace: np.ndarray, ax: Any) -> Any:
    ax = pyplot().subplots(figsize=(6, 3.5), layout="constrained")[1] if ax is None else ax
    ax.plot(np.arange(1, len(trace) + 1), trace, "o-", color=_CURVE)
    ax.set(xlabel="step of learning", ylabel="log evidence")
    ax.locator_params(axis="x", integer=True)
    return ax
