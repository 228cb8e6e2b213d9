"""`fit_cube`: from a DataArray to a Dataset, block by block if dask holds it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from jaxcp.data.labelled import is_data_array
from jaxcp.data.panels import dimension_of
from jaxcp.errors import InputError
from jaxcp.fitting.many import fit_many

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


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
    if array.chunks is None:
        options["summaries_only"] = True
        return fit_many(array, dim=dim, **options).to_xarray()
    for name, value in options.items():
        if is_data_array(value) and dim in value.dims and value.ndim == 1:
            options[name] = value.to_numpy()
        elif is_data_array(value):
            raise InputError(f"{name} differs between series, and is not split into blocks: use fit_many")
    # xarray learns the shape of the result from a block with no values, which also checks the options.
    return array.chunk({dim: -1}).map_blocks(fit_cube, kwargs={"dim": dim, "progress": False, **options})
