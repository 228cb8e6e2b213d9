"""A figure of many fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcp.core.words import printable
from jaxcp.errors import InputError
from jaxcp.results.brief import FitSummary
from jaxcp.results.figures import Panels, Picture, draw_curve, label_changes, label_x, positions, pyplot
from jaxcp.results.fit import FailedFit, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12

#: The most cells across a map, and the most rows that it names.
_MOST_CELLS = 200
_MOST_NAMES = 40


def plot_many(
    fits: Sequence[Fit | FitSummary | FailedFit],
    ax: "Axes | None" = None,
    *,
    threshold: float = 0.5,
    prominence: float | None = None,
    top: int | None = None,
) -> Panels:
    """Draw a batch: a panel for each of up to 12 single series, or else a map of where changes are probable.

    Args:
        fits: The result of `fit_many`.
        ax: One matplotlib axes, on which to draw the map whatever the number of fits.
        threshold: Which changes the panels mark, as for `Fit.changepoints`.
        prominence: Likewise.
        top: Likewise.

    Returns:
        The map's axes, or an array of the panels'.
    """
    if not any(fit.ok for fit in fits):
        raise InputError("there is no fit to plot")
    names = [printable(number if fit.name is None else fit.name) for number, fit in enumerate(fits)]
    has_no_panel = any(isinstance(fit, FitSummary) or (isinstance(fit, Fit) and fit.channels) for fit in fits)
    if ax is not None or len(fits) > _MOST_PANELS or has_no_panel:
        return _draw_map(fits, names, ax)
    columns = 1 if len(fits) <= 4 else 2
    rows = -(-len(fits) // columns)
    figure, grid = pyplot().subplots(
        rows, columns, figsize=(10, 0.6 + 2.3 * rows), layout="constrained", squeeze=False
    )
    axes = grid.ravel()
    legend: dict[str, object] = {}
    for panel, name, fit in zip(axes, names, fits, strict=False):
        title = name if fit.ok else f"{name}: not fitted"
        height = 0.0
        if isinstance(fit, Fit):
            changes = fit.changepoints(None, threshold, prominence=prominence, top=top)
            picture = Picture.of(fit, 0.9, changes)
            draw_curve(picture, panel)
            height, caption = label_changes(picture, panel, may_turn=False)
            if caption:
                title += f" ({caption})"
            label_x(fit._series, panel)
            handles, labels = panel.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
        panel.set_title(title, loc="left", fontsize="medium", pad=height + 5, parse_math=False)
    for panel in axes[len(fits) :]:
        panel.remove()
    figure.legend(legend.values(), legend, loc="outside upper left", ncols=8, frameon=False, fontsize="small")
    return axes[: len(fits)]


def _draw_map(
    fits: Sequence[Fit | FitSummary | FailedFit], names: Sequence[str], ax: "Axes | None"
) -> "Axes":
    if ax is None:
        _, ax = pyplot().subplots(figsize=(10, 6), layout="constrained")
    series = [fit._series for fit in fits if not isinstance(fit, FailedFit)]
    low = min(each.x[0] for each in series)
    high = max(np.nextafter(low + 1e-6, np.inf), *(each.x[-1] for each in series))
    cells = min(_MOST_CELLS, max(len(each.x) for each in series))
    edges = np.linspace(low, high, cells + 1)
    image = np.full((len(fits), cells), np.nan)
    for row, fit in zip(image, fits, strict=True):
        if not isinstance(fit, FailedFit):
            x = fit._series.x
            covered = (edges[1:] >= x[0]) & (edges[:-1] <= x[-1])
            row[covered] = np.histogram(x, edges, weights=fit.probability())[0][covered]
    colours = pyplot().get_cmap("magma_r").with_extremes(bad="0.85")
    rows = np.arange(len(fits) + 1) - 0.5
    mesh = ax.pcolormesh(
        positions(series[0], edges), rows, image, cmap=colours, vmin=0, vmax=1, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="expected changes in a cell")
    ax.set(ylim=(len(fits) - 0.5, -0.5), ylabel="series")
    if len(fits) <= _MOST_NAMES:
        ax.set_yticks(range(len(fits)), names, parse_math=False, fontsize="small")
    label_x(series[0], ax)
    return ax
