"""`fit_cube`: from a DataArray to a Dataset, block by block if dask holds it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data.labelled import is_data_array
from jaxcp.data.panels import dimension_of, lined_up
from jaxcp.errors import InputError
from jaxcp.fitting.many import fit_many

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_FOR_EACH_POINT = ("x", "covariates", "yerr", "exposure", "trials")


def fit_cube(array: "DataArray", dim: Hashable = None, **options: Any) -> "Dataset":
    """Fit every series of a DataArray, and keep only the summaries. It can be given to `xarray.map_blocks`.

    An array that dask holds gives a lazy result: each block is fitted on whichever worker computes it. Under
    your own `map_blocks`, make sure that each block has the whole of `dim`, since a block cannot tell.

    Args:
        array: The values.
        dim: As for `fit_many`.
        **options: Other keywords of `fit_many`. For a lazy result they must be the same for every series.

    Returns:
        What `Fits.to_xarray` gives.
    """
    if not is_data_array(array):
        raise InputError(f"fit_cube takes an xarray DataArray, not a {type(array).__name__}: see fit_many")
    dim = dimension_of(array, dim)
    options["summaries_only"] = True
    if not array.size:
        # xarray learns the shape of a lazy result from such a block, which has no points to give these to.
        options |= dict.fromkeys(_FOR_EACH_POINT[1:]) | {"x": _none_of(options.get("x"))}
    if array.chunks is None or not array.size:
        return fit_many(array, dim=dim, **options).to_xarray()
    for name in options.keys() & _FOR_EACH_POINT:
        value = options[name]
        if (value.dims != (dim,) if is_data_array(value) else np.ndim(value) > 1) and name != "covariates":
            raise InputError(f"{name} differs between series, and is not split into blocks: use fit_many")
        if is_data_array(value) and name != "covariates":
            lined_up(name, value, array)
            options[name] = value.to_numpy()
    fit_cube(
        array.isel(dict.fromkeys(array.dims, slice(0))).compute(), dim, **options
    )  # A bad option should not wait for a worker.
    return array.chunk({dim: -1}).map_blocks(fit_cube, kwargs={"dim": dim, "progress": False, **options})


def _none_of(x: Any) -> Any:
    """No values, of the same type."""
    return None if x is None else pd.Index(x)[:0]
