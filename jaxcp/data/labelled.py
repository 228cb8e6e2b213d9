"""xarray's arrays as pandas holds them. xarray is never imported here: whoever has one has done that."""

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

import pandas as pd

from jaxcp.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Hashable

    from xarray import DataArray


def is_data_array(value: object) -> "TypeGuard[DataArray]":
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def time_dimension(array: "DataArray") -> "Hashable | None":
    """The one dimension that has dates or is called time, if there is such a one."""
    dated = [dim for dim in array.dims if dim in array.coords and _is_dated(array[dim])]
    named = [dim for dim in array.dims if str(dim).lower() in ("time", "t", "date", "year")]
    return next((found[0] for found in (named, dated) if len(found) == 1), None)


def _is_dated(coordinate: "DataArray") -> bool:
    return coordinate.dtype.kind == "M" or hasattr(coordinate.to_index(), "calendar")


def positions(array: "DataArray", dim: "Hashable") -> pd.Index:
    """x along a dimension: its coordinate if that holds numbers or times, and else 0, 1, 2, ....

    The dates of a climate model's calendar are no dates to pandas, and are given in years.
    """
    index = array.get_index(dim)
    if hasattr(index, "calendar"):
        return pd.Index(array[dim].dt.decimal_year.to_numpy(), name="year")
    is_usable = index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)
    return index if is_usable else pd.RangeIndex(len(index), name=dim)


def as_pandas(y: Any, is_row: bool = False) -> Any:
    """A DataArray as a Series, or as a table with a column for each channel. Anything else stays as it is.

    With `is_row`, one that has a single dimension is the channels at one point.
    """
    if not is_data_array(y) or not y.ndim:
        return y
    if is_row and y.ndim == 1:
        return y.to_series()
    dim = time_dimension(y) or y.dims[0]
    others = [other for other in y.dims if other != dim and y.sizes[other] != 1]
    if len(others) > 1:
        raise InputError(
            f"y has the dimensions {', '.join(map(str, y.dims))}: to fit each series apart, use "
            f"fit_many(y, dim={dim!r})"
        )
    values = y.transpose(dim, ...).to_numpy().reshape(y.sizes[dim], -1)
    if not others:
        return pd.Series(values[:, 0], positions(y, dim), name=y.name)
    return pd.DataFrame(values, positions(y, dim), y.get_index(others[0]))
