"""An overview of many fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp.errors import InputError
from jaxcp.results.figures import draw_curve, label_x, pyplot

_MOST_PANELS = 12


def plot_many(
    fits: Sequence[Any], ax: Any = None, *, threshold: float = 0.5, prominence: float | None = None
) -> Any:
    """Draw a batch: a panel for each of up to 12 fits, or else a map of where changes are probable.

    Args:
        fits: The result of `fit_many`.
        ax: One matplotlib axes, on which to draw the map whatever the number of fits.
        threshold: Which changes the panels mark, as for `Fit.changepoints`.
        prominence: Likewise.

    Returns:
        The axes.
    """
    if not any(fit.ok for fit in fits):
        raise InputError("there is no fit to plot")
    names = [str(number if fit.name is None else fit.name) for number, fit in enumerate(fits)]
    if ax is not None or len(fits) > _MOST_PANELS:
        return _draw_map(fits, names, ax)
    columns = 1 if len(fits) <= 4 else 2
    rows = -(-len(fits) // columns)
    figure, grid = pyplot().subplots(
        rows, columns, figsize=(10, 0.6 + 2 * rows), layout="constrained", squeeze=False
    )
    axes = grid.ravel()
    legend: dict[str, Any] = {}
    for panel, name, fit in zip(axes, names, fits, strict=False):
        panel.set_title(
            name if fit.ok else f"{name}: not fitted", loc="left", fontsize="medium", parse_math=False
        )
        if fit.ok:
            picture = fit._picture(threshold=threshold, prominence=prominence)
            draw_curve(picture, panel)
            label_x(picture.series, panel)
            handles, labels = panel.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
    for panel in axes[len(fits) :]:
        panel.remove()
    figure.legend(legend.values(), legend, loc="outside upper left", ncols=8, frameon=False, fontsize="small")
    return axes[: len(fits)]


def _draw_map(fits: Sequence[Any], names: list[str], ax: Any) -> Any:
    ax = pyplot().subplots(figsize=(10, 6), layout="constrained")[1] if ax is None else ax
    series = [fit._series for fit in fits if fit.ok]
    low, high = min(s.x[0] for s in series), max(s.x[-1] for s in series)
    edges = np.linspace(
        low, max(high, np.nextafter(low + 1e-6, np.inf)), min(200, max(len(s.x) for s in series)) + 1
    )
    image = np.full((len(fits), len(edges) - 1), np.nan)
    for row, fit in zip(image, fits, strict=True):
        if fit.ok:
            x = fit._series.x
            covered = (edges[1:] >= x[0]) & (edges[:-1] <= x[-1])
            row[covered] = np.histogram(x, edges, weights=fit.probability())[0][covered]
    places = series[0].axis.labels(edges) if series[0].axis.kind == "date" else edges
    colours = pyplot().get_cmap("magma_r").with_extremes(bad="0.85")
    mesh = ax.pcolormesh(
        places, np.arange(len(fits) + 1) - 0.5, image, cmap=colours, vmin=0, vmax=1, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="expected changes in a cell")
    ax.set(ylim=(len(fits) - 0.5, -0.5), ylabel="series")
    if len(fits) <= 40:
        ax.set_yticks(range(len(fits)), names, parse_math=False, fontsize="small")
    label_x(series[0], ax)
    return ax
