"""The series of a long table or of a cube, and where each came from."""

import dataclasses
import itertools
import warnings
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis, read_sorted
from jaxcp.data.labelled import is_data_array, positions, time_dimension
from jaxcp.data.many import Many, Member, for_each, split
from jaxcp.data.series import check_order
from jaxcp.errors import FitWarning, InputError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


@dataclasses.dataclass(frozen=True, eq=False)
class Cube:
    """A DataArray without its values. Its series are counted along its other dimensions, the last quickest.

    Attributes:
        sizes: Of its dimensions, in its own order.
        dim: That along which the series run.
        order: The place along that of each point of a fit, which has them in increasing x.
        axis: How x is written.
    """

    coordinates: "Dataset"
    sizes: dict[Hashable, int]
    dim: Hashable
    order: np.ndarray
    axis: Axis

    @property
    def others(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.sizes.items() if dim != self.dim}

    def labels(self) -> pd.DataFrame:
        """A row for each series, with its coordinate in each of the other dimensions."""
        places = np.indices(tuple(self.others.values())).reshape(
            len(self.others), int(np.prod([*self.others.values()]))
        )
        columns: dict[Hashable, pd.Index] = {}
        for (dim, size), own in zip(self.others.items(), places, strict=True):
            index = self.coordinates.indexes.get(dim, pd.RangeIndex(size, name=dim))[own]
            columns |= {name or dim: index.get_level_values(level) for level, name in enumerate(index.names)}
        return pd.DataFrame(columns, pd.RangeIndex(places.shape[1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How the series were arranged.

    Attributes:
        labels: A row for each, with the values of `by` or the coordinates that tell it apart.
    """

    labels: pd.DataFrame
    cube: Cube | None = None


def gather(
    ys: Many, given: Mapping[str, Any], dim: Hashable, by: Any, y: Any
) -> tuple[list[Member], Layout | None]:
    """Take the arguments of `fit_many` apart. `given` has `"x"` and each extra."""
    if dim is not None and not is_data_array(ys):
        raise InputError(f"dim= is for an xarray DataArray, not a {type(ys).__name__}")
    if (by is not None or y is not None) and not (isinstance(ys, pd.DataFrame) and by is not None):
        raise InputError(
            "by= and y= name columns of a long DataFrame: give one, and by= to tell its series apart"
        )
    if is_data_array(ys):
        return _from_cube(ys, given, dimension_of(ys, dim))
    if by is not None:
        return _from_table(ys, given, by, y)
    if isinstance(given["x"], str) and isinstance(ys, pd.DataFrame):
        raise InputError(f"x={given['x']!r} names a column: give by= for a long table, or else use set_index")
    return split(ys, given), None


def _names(labels: pd.DataFrame) -> list[Hashable]:
    if labels.shape[1] == 1:
        return list(map(str, labels.iloc[:, 0]))
    rows = zip(*(column.tolist() for _, column in labels.items()), strict=True)
    names: list[Hashable] = [", ".join(map("{}={}".format, labels.columns, row)) for row in rows]
    return names or [None] * len(labels)


# Cubes


def dimension_of(array: "DataArray", dim: Hashable) -> Hashable:
    """That along which an array's series run, from what the user said of it."""
    listed = ", ".join(map(repr, array.dims))
    if dim is not None and dim not in array.dims:
        raise InputError(f"there is no dimension {dim!r}: the array has {listed or 'none'}")
    if (dim := time_dimension(array) if dim is None else dim) is not None:
        return dim
    if array.ndim not in (1, 2) or isinstance(array.indexes.get(array.dims[-1]), pd.MultiIndex):
        raise InputError(f"along which of {listed or 'its dimensions'} do the series run? Give it as dim=")
    if array.ndim == 2 and array.dims[-1] != "dim_1":
        message = (
            f"the series are taken to run along {array.dims[-1]!r}, the last of {listed}: give dim= to choose"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return array.dims[-1]


def _from_cube(array: "DataArray", given: Mapping[str, Any], dim: Hashable) -> tuple[list[Member], Layout]:
    def rows(values: "DataArray") -> np.ndarray:
        return values.transpose(*cube.others, dim).to_numpy().reshape(len(labels), array.sizes[dim])

    x = positions(array, dim) if given["x"] is None else given["x"]
    x = pd.RangeIndex(array.sizes[dim], name=dim) if x is None else x
    is_shared = np.iterable(x) and not np.ndim(next(iter(x), 0))
    if is_shared and len(x) != array.sizes[dim]:
        raise InputError(
            f"x has {len(x)} values and {dim!r} has {array.sizes[dim]}: the lengths must be equal"
        )
    order, _, axis = read_sorted(x if is_shared else np.zeros(0))
    cube = Cube(array.coords.to_dataset(), dict(array.sizes), dim, order, axis)
    labels = cube.labels()

    columns: dict[str, Any] = {}
    for name, value in {**given, "x": x}.items():
        if is_data_array(value) and name != "covariates" and not (name == "x" and is_shared):
            columns[name] = rows(lined_up(name, value, array))
        else:
            columns[name] = for_each(name, value, len(labels))
    values = rows(array)
    is_empty = pd.isna(values).all(axis=1)
    xs = columns.pop("x")
    members = [
        Member(
            name,
            values[row],
            xs[row],
            {key: own[row] for key, own in columns.items() if given[key] is not None},
            is_empty[row],
        )
        for row, name in enumerate(_names(labels))
    ]
    # Series that each have their own x are no longer on the array's coordinates.
    return members, Layout(labels, cube if is_shared else None)


def lined_up(name: str, value: "DataArray", array: "DataArray") -> "DataArray":
    """An extra in the shape of the array, whose coordinates it must have."""
    for dim in value.dims:
        if dim not in array.dims or value.sizes[dim] != array.sizes[dim]:
            raise InputError(f"{name} does not match the array in the dimension {dim!r}")
        if (
            dim in value.indexes
            and dim in array.indexes
            and not value.indexes[dim].equals(array.indexes[dim])
        ):
            raise InputError(f"{name} has other coordinates than the array along {dim!r}: align them first")
    return value.broadcast_like(array)


# Long tables


def _from_table(
    table: pd.DataFrame, given: Mapping[str, Any], by: Any, y: Any
) -> tuple[list[Member], Layout]:
    def column(label: Hashable, keyword: str) -> pd.Series:
        if np.count_nonzero([own == label for own in table.columns]) == 1:
            return table[label].reset_index(drop=True)
        if label in table.index.names and label is not None:
            return table.index.get_level_values(label).to_series(index=pd.RangeIndex(len(table)))
        raise InputError(
            f"{keyword}={label!r:.40} must name one column of {', '.join(map(repr, table.columns))}"
        )

    def chosen(value: Any, keyword: str) -> Any:
        """One column or several by name, or else a value for each row."""
        is_column = isinstance(value, str) or (isinstance(value, int) and value in table.columns)
        if is_column or (np.ndim(value) == 0 and keyword in ("x", "y", "by")):
            return column(value, keyword)
        if isinstance(value, list | tuple) and _are_labels(value, keyword):
            if not value or len(set(value)) < len(value):
                raise InputError(f"{keyword}= must name at least one column, and each only once")
            return pd.concat([column(label, keyword) for label in value], axis=1)
        check_order(keyword, value, table.index)
        if np.ndim(value) and len(value) != len(table):
            raise InputError(f"with by=, {keyword} must name a column, or have a value for each row")
        return value if not np.ndim(value) else pd.DataFrame(value).reset_index(drop=True)

    keys = pd.DataFrame(chosen(by, "by"))
    beside = {name: chosen(value, name) for name, value in given.items() if value is not None}
    if "x" not in beside and (times := _times_in_index(table, keys)) is not None:
        beside["x"] = times
    if y is None:
        used = {*keys, *itertools.chain(*(pd.DataFrame(own) for own in beside.values() if np.ndim(own)))}
        others = [label for label in table.columns if label not in used]
        if len(others) != 1:
            raise InputError(f"give the column of values as y=: the table has {', '.join(map(repr, others))}")
        (y,) = others
    values = chosen(y, "y")

    groups = keys.groupby(list(keys), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    order = np.argsort(groups, kind="stable")
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    labels = keys.iloc[order[firsts]].reset_index(drop=True)
    members = []
    for name, rows in zip(_names(labels), np.split(order, firsts[1:]), strict=False):
        own = {
            key: value.iloc[rows].reset_index(drop=True) if np.ndim(value) else value
            for key, value in beside.items()
        }
        part = values.iloc[rows].reset_index(drop=True)
        members.append(Member(name, part, own.pop("x", None), own, bool(part.isna().all(axis=None))))
    return members, Layout(labels)


def _are_labels(value: list | tuple, keyword: str) -> bool:
    return keyword in ("y", "by") or (keyword == "covariates" and all(isinstance(own, str) for own in value))


def _times_in_index(table: pd.DataFrame, keys: pd.DataFrame) -> pd.Series | None:
    """The one level of the index that is no key, unless it only numbers the table's rows."""
    levels = [level for level, name in enumerate(table.index.names) if name is None or name not in keys]
    if len(levels) > 1:
        raise InputError("the index has several levels besides by=: name the one that is x as x=")
    if not levels:
        return None
    index = table.index.get_level_values(levels[0])
    if index.name is None and index.dtype.kind in "iu":
        return None
    return index.to_series(index=pd.RangeIndex(len(table)))
