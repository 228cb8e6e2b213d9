"""Many series, from whatever the user holds them in."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import NamedTuple, TypeAlias, TypeGuard, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from jaxcp.data.axis import Positions, Values
from jaxcp.errors import InputError

T = TypeVar("T")

#: An array with a series in each row, a list or a dict of series, or a table with one in each column.
Many: TypeAlias = Values | Iterable[Values] | Mapping[Hashable, Values]

#: One value for all the series, or one for each.
Shared: TypeAlias = Positions | Sequence[Positions] | None


class Member(NamedTuple):
    """One series of many, not yet checked. One that `is_empty` is a pixel or a group with no value."""

    name: Hashable
    y: Values
    x: Positions | None
    extras: dict[str, Values | None]
    is_empty: bool = False


def split(ys: Many, given: Mapping[str, Shared]) -> list[Member]:
    """Take the arguments of `fit_many` apart.

    Args:
        ys: The series.
        given: `"x"` and each extra.

    Returns:
        What `fit` would be given for each series.
    """
    named = _named_rows(ys)
    given = {key: _on_host(value) for key, value in given.items()}
    if _is_one_covariate_each(own := given.get("covariates"), [y for _, y in named]):
        given["covariates"] = [pd.DataFrame(each) for each in own]
    columns = {key: for_each(key, value, len(named)) for key, value in given.items()}
    members = []
    for number, (name, y) in enumerate(named):
        extras = {key: values[number] for key, values in columns.items()}
        x = extras.pop("x")
        members.append(Member(name, y, x, extras))
    return members


def _is_one_covariate_each(covariates: Shared, ys: Sequence[Values]) -> TypeGuard[Sequence[Values]]:
    """Whether there is a row for each series, and it cannot be a shared table with a row for each point."""
    if not (isinstance(covariates, list | tuple | np.ndarray) and np.iterable(covariates)):
        return False
    return len(covariates) == len(ys) and all(
        isinstance(y, Sized) and np.shape(own) == (len(y),) != (len(ys),)
        for own, y in zip(covariates, ys, strict=True)
    )


def _named_rows(ys: Many) -> list[tuple[Hashable, Values]]:
    if isinstance(ys, pd.DataFrame | Mapping):
        return [(str(name), values) for name, values in ys.items()]
    if isinstance(ys, np.ndarray | jax.Array) and ys.ndim > 2 and ys.shape[2:] != (1,):
        raise InputError(
            f"ys has shape {ys.shape}: give a cube as an xarray DataArray with dim=, or series of several "
            "channels as a list of tables"
        )
    rows = list(_on_host(ys)) if np.iterable(ys) else [ys]
    if rows and not any(np.iterable(row) and not isinstance(row, str) for row in rows):
        raise InputError("ys must hold several series, one in each row; for a single series use fit")
    return [(None if isinstance(row, pd.DataFrame) else getattr(row, "name", None), row) for row in rows]


def _on_host(value: T) -> T | np.ndarray:
    """A JAX array as a NumPy one, from whichever devices and hosts hold its parts."""
    if not isinstance(value, jax.Array):
        return value
    if value.is_fully_addressable or value.is_fully_replicated:
        return np.asarray(value)
    return multihost_utils.process_allgather(value, tiled=True)


def for_each(name: str, value: Shared, count: int) -> list[Positions | None]:
    """A shared value repeated, or the value of each series."""
    if isinstance(value, pd.DataFrame) and name != "covariates":
        value = [column for _, column in value.items()]
    if not (isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and len(value)):
        return [value] * count
    axes_of_one = 2 if name == "covariates" else 1
    holds_series = value[0] is None or np.ndim(value[0]) >= axes_of_one
    is_one_column = isinstance(value, np.ndarray) and value.shape[1:] == (1,)
    if is_one_column or not holds_series:
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} is given for {len(value)} series, and there are {count}")
    return list(value)
