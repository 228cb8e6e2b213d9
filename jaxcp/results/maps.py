"""When, and by how much, each of many series changed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.core.words import printable
from jaxcp.data.panels import Cube
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.posterior.changes import Changepoint
from jaxcp.results.figures import Panels, label_x, positions, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: What was not fitted is grey, and what has nothing to show is white.
_MASKED = "0.75"

#: The most rows that are named.
_MOST_NAMES = 40


def draw(
    fits: Sequence[Any], largest: Sequence[Changepoint | None], cube: Cube | None, ax: "Panels | None"
) -> Panels:
    """See `Fits.plot`."""
    series = next(fit._series for fit in fits if fit.ok)
    when = np.array(
        [
            np.nan if own is None else _places(fit, [own.index], series)[0]
            for fit, own in zip(fits, largest, strict=True)
        ]
    )
    # Sizes are shown only if they can be compared: those in the level, or else those of the commonest order.
    orders = [own.order for own in largest if own is not None]
    order = 0 if 0 in orders else max(orders, key=orders.count, default=0)
    sizes = np.array([own.size if own is not None and own.order == order else np.nan for own in largest])
    quantity = {0: "level", 1: "slope", -1: "noise sd"}.get(order, f"derivative {order}")
    reach = np.nanmax(abs(sizes), initial=np.finfo(float).tiny)
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}

    is_map = cube is not None and len(cube.others) == 2
    if ax is None:
        _, ax = pyplot().subplots(1, 1 + is_map, figsize=(11, 4.5), layout="constrained")
    panels = list(np.ravel(np.asarray(ax)))
    if len(panels) != 1 + is_map:
        raise InputError(f"ax must be {'two axes' if is_map else 'one axes'}, not {len(panels)}")
    if cube is not None and is_map:
        fitted = np.array([fit.ok for fit in fits])
        _map_when(cube, series, when, fitted, panels[0])
        mesh = _map(cube, sizes, fitted, panels[1], colours)
        panels[1].set_title("How much", loc="left")
    else:
        mesh = _rows(fits, series, when, sizes, panels[0], colours)
    panels[-1].figure.colorbar(mesh, ax=panels[-1], label=f"largest change in the {quantity}")
    return ax


def _map(cube: Cube, values: np.ndarray, fitted: np.ndarray, ax: "Axes", colours: dict[str, Any]) -> Any:
    """A cell for each pixel, with the first dimension upwards."""
    shape = tuple(cube.others.values())
    centres = []
    for (dim, size), axis in zip(cube.others.items(), (ax.yaxis, ax.xaxis), strict=True):
        index = cube.coordinates.indexes.get(dim, pd.RangeIndex(size))
        is_scale = index.dtype.kind in "iuf" and (
            index.is_monotonic_increasing or index.is_monotonic_decreasing
        )
        centres.append(index.to_numpy() if is_scale else np.arange(size))
        if not is_scale and size <= _MOST_NAMES:
            axis.set_ticks(range(size), list(map(printable, index)), parse_math=False)
        axis.set_label_text(printable(dim), parse_math=False)
    look: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    grey = optional("matplotlib.colors", "plot").ListedColormap([_MASKED])
    ax.pcolormesh(
        *centres[::-1], np.where(fitted, np.nan, 0).reshape(shape), cmap=grey, vmin=0, vmax=1, **look
    )
    return ax.pcolormesh(*centres[::-1], values.reshape(shape), **look, **colours)


def _places(fit: Any, points: list[int], shown: Series) -> np.ndarray:
    """Some of a fit's x, on the axis that is shown."""
    return fit._series.axis.converted(fit._series.x[points], shown.axis)


def _map_when(cube: Cube, series: Series, when: np.ndarray, fitted: np.ndarray, ax: "Axes") -> None:
    mesh = _map(cube, when, fitted, ax, {"cmap": "viridis", "vmin": series.x[0], "vmax": series.x[-1]})
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.set_label(printable(series.x_name or "x"), parse_math=False)
    if series.axis.kind == "date" and series.axis.origin is None:
        # matplotlib counts days from 1970 too.
        dates = optional("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator()
        bar.ax.yaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    ax.set_title("When (white: no change; grey: not fitted)", loc="left")


def _rows(
    fits: Sequence[Any],
    series: Series,
    when: np.ndarray,
    sizes: np.ndarray,
    ax: "Axes",
    colours: dict[str, Any],
) -> Any:
    """A mark for each series that changed. One whose size is of another order is hollow."""
    rows = np.flatnonzero(~np.isnan(when))
    is_few = len(fits) <= _MOST_NAMES
    look: dict[str, Any] = {
        "s": 60 if is_few else 10,
        "edgecolors": "0.3",
        "linewidths": 0.5,
        "plotnonfinite": True,
    }
    marks = ax.scatter(positions(series, when[rows]), rows, c=sizes[rows], **look, **colours)
    ends = np.array([_places(fit, [0, -1], series) for fit in fits if fit.ok])
    ax.set(ylim=(len(fits) - 0.5, -0.5), ylabel="series")
    if ends.max() > ends.min():
        ax.set_xlim(*positions(series, np.array([ends.min(), ends.max()])))
    if is_few:
        names = [printable(number if fit.name is None else fit.name) for number, fit in enumerate(fits)]
        names = [name if fit.ok else f"{name} (not fitted)" for name, fit in zip(names, fits, strict=True)]
        ax.set_yticks(range(len(fits)), names, parse_math=False, fontsize="small")
    label_x(series, ax)
    return marks
