"""Many fits as an xarray Dataset."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.axis import Axis
from jaxcp.data.panels import Cube
from jaxcp.errors import InputError
from jaxcp.posterior.changes import Changepoint

if TYPE_CHECKING:
    from xarray import Dataset


def largest(changes: Sequence[Changepoint]) -> Changepoint | None:
    """The change that moves the level furthest; or where sizes cannot be compared, the most prominent."""
    in_level = [change for change in changes if change.order == 0 and change.covariate is None]
    if in_level and not any(change.channels for change in changes):
        return max(in_level, key=lambda change: abs(change.size))
    return max(changes, key=lambda change: change.prominence, default=None)


def dataset(
    fits: Sequence[Any], listed: Sequence[Sequence[Changepoint]], labels: pd.DataFrame, cube: Cube | None
) -> "Dataset":
    """See `Fits.to_xarray`."""
    xarray = optional("xarray", "xarray")
    fitted = {number: fit for number, fit in enumerate(fits) if fit.ok}
    channels: list[str | int] = next((fit.channels for fit in fitted.values()), [])
    if any(fit.channels != channels for fit in fitted.values()):
        raise InputError("the series have different channels, and so make no one Dataset: use to_frame")
    if cube is None:
        axis, coordinates, sizes, dim, places = _on_one_axis(fitted, labels)
    else:
        axis, coordinates, sizes, dim = cube.axis, cube.coordinates.coords, cube.sizes, cube.dim
        places = dict.fromkeys(fitted, cube.order)

    mean = np.full((len(fits), sizes[dim], *[len(channels)] * bool(channels)), np.nan)
    probability = np.full(mean.shape[:2], np.nan)
    for number, fit in fitted.items():
        mean[number, places[number]] = fit.mean
        probability[number, places[number]] = fit.probability()

    chosen = list(map(largest, listed))

    def of_largest(field: str) -> np.ndarray:
        return np.array([np.nan if change is None else getattr(change, field) for change in chosen], float)

    at = [(number, change.index) for number, change in enumerate(chosen) if change is not None]
    x = np.zeros(len(fits))
    index = np.full(len(fits), np.nan)
    for number, point in at:
        own = fits[number]._series
        x[number], index[number] = own.axis.converted(own.x[[point]], axis)[0], places[number][point]
    for_each = {
        "count": np.array(
            [len(own) if fit.ok else np.nan for fit, own in zip(fits, listed, strict=True)], float
        ),
        "largest_x": _plain(axis, x, np.isnan(index)),
        "largest_index": index,
        "largest_size": of_largest("size"),
        "largest_kind": np.array(["" if change is None else change.kind for change in chosen], object),
        "largest_probability": of_largest("probability"),
        "status": np.array(
            ["fitted" if fit.ok else "empty" if fit.empty else "failed" for fit in fits], object
        ),
    }
    others = {name: size for name, size in sizes.items() if name != dim}
    shape = tuple(others.values())
    variables = {
        "mean": ((*others, dim, *["channel"] * bool(channels)), mean.reshape(shape + mean.shape[1:])),
        "probability": ((*others, dim), probability.reshape(shape + probability.shape[1:])),
        **{name: (tuple(others), values.reshape(shape)) for name, values in for_each.items()},
    }
    if clash := {*variables, *["channel"] * bool(channels)} & {*coordinates, *sizes}:
        raise InputError(
            f"the results have a variable called {min(map(str, clash))!r}, and so has the input: rename that"
        )
    found = xarray.Dataset(variables, coordinates).transpose(*sizes, ...)
    return found.assign_coords(channel=channels) if channels else found


def _plain(axis: Axis, numbers: np.ndarray, is_missing: np.ndarray | bool = False) -> np.ndarray:
    """Values of x in an array. Dates with a time zone are given in UTC."""
    labels = np.array(Axis(axis.kind, origin=axis.origin).labels(numbers))
    labels[is_missing] = np.nan if axis.kind == "number" else "NaT"
    return labels


def _on_one_axis(
    fitted: dict[int, Any], labels: pd.DataFrame
) -> tuple[Axis, dict[Hashable, Any], dict[Hashable, int], Hashable, dict[int, np.ndarray]]:
    """For series that came as no cube: the axis, coordinates, sizes, x's dimension, and each one's places."""
    series = [fit._series for fit in fitted.values()]
    axis = min((own.axis for own in series), key=lambda own: own.origin is None, default=Axis())
    if any(own.axis.kind != axis.kind for own in series):
        raise InputError("the series have different kinds of x, and so make no one Dataset: use to_frame")
    each_x = [own.axis.converted(own.x, axis) for own in series]
    if all(np.array_equal(own, each_x[0]) for own in each_x):
        x = each_x[0] if series else np.zeros(0)
        places = dict.fromkeys(fitted, np.arange(len(x)))
    elif any((np.diff(own.x) == 0).any() for own in series):
        raise InputError("the series differ in x and one has ties, so they make no one Dataset: use to_frame")
    else:
        x = np.unique(np.concatenate(each_x))
        places = {number: np.searchsorted(x, own) for number, own in zip(fitted, each_x, strict=True)}
    labels = labels.rename(columns=str)
    across = labels.columns[0] if labels.shape[1] == 1 else "series"
    names = [*(own.x_name for own in series[:1]), "x", "point"]
    dim = next(name for name in names if name not in (None, across, *labels))
    coordinates = {label: (across, column.to_numpy()) for label, column in labels.items()}
    return axis, {**coordinates, dim: _plain(axis, x)}, {across: len(labels), dim: len(x)}, dim, places
