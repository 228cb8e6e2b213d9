"""xarray's arrays as pandas holds them. xarray is never imported here: whoever has one has done that."""

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

import pandas as pd

from jaxcp.data.axis import read_axis
from jaxcp.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Hashable

    from xarray import DataArray

_TIME_NAMES = ("time", "t", "date", "year")


def is_data_array(value: object) -> "TypeGuard[DataArray]":
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def time_dimension(array: "DataArray") -> "Hashable | None":
    """The one dimension that has dates or is called time, if there is such a one."""
    dated = [dim for dim in array.dims if dim in array.coords and _is_dated(array[dim])]
    named = [dim for dim in array.dims if str(dim).lower() in _TIME_NAMES]
    return next((found[0] for found in (named, dated) if len(found) == 1), None)


def _is_dated(coordinate: "DataArray") -> bool:
    return coordinate.dtype.kind == "M" or hasattr(coordinate.to_index(), "calendar")


def positions(array: "DataArray", dim: "Hashable") -> pd.Index | None:
    """x along a dimension, if it has a coordinate that holds numbers or times.

    The dates of a climate model's calendar are no dates to pandas, and are given in years.
    """
    if (index := array.indexes.get(dim)) is None:
        return None
    if hasattr(index, "calendar"):
        return pd.Index(array[dim].dt.decimal_year.to_numpy(), name="year")
    try:
        if index.dtype.kind not in "iufmM":
            read_axis(index)
    except InputError:
        return None  # They are only labels.
    return index


def unlabelled(y: Any, is_row: bool = False) -> tuple[Any, pd.Index | None]:
    """A DataArray as one series or as a table of channels, and its x if it has any. All else stays as it is.

    With `is_row`, one that has a single dimension is the channels at one point.
    """
    if not is_data_array(y) or not y.ndim:
        return y, None
    if is_row and y.ndim == 1:
        times = [name for name, own in y.coords.items() if not own.ndim and _is_time(name, own)]
        if len(times) != 1:
            return y.to_series().rename(None), None
        y = y.expand_dims(times[0])
    dim = time_dimension(y) or y.dims[0]
    others = [other for other in y.dims if other != dim and y.sizes[other] != 1]
    if len(others) > 1:
        raise InputError(
            f"y has the dimensions {', '.join(map(str, y.dims))}: to fit each series apart, use "
            f"fit_many(y, dim={dim!r})"
        )
    values = y.transpose(dim, ...).to_numpy().reshape(y.sizes[dim], *(y.sizes[other] for other in others))
    x = positions(y, dim)
    if others:
        return pd.DataFrame(values, x, y.get_index(others[0])), x
    return (values if x is None else pd.Series(values, x, name=y.name)), x


def _is_time(name: "Hashable", coordinate: "DataArray") -> bool:
    return str(name).lower() in _TIME_NAMES or coordinate.dtype.kind == "M"
