"""A table whose columns are the channels of one series."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcp.data.axis import Positions, Values
from jaxcp.data.labelled import unlabelled
from jaxcp.data.series import Series, read_series
from jaxcp.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class JointSeries(Series):
    """y has a column for each channel. A point is observed if any channel is."""

    channel_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, channels: Sequence[Series], names: tuple[str, ...], name: str | None) -> Self:
        first = channels[0]
        y = np.column_stack([channel.y for channel in channels])
        return cls(first.x, y, {}, first.axis, name, first.x_name, channel_names=names)

    @property
    def observed(self) -> Bool[np.ndarray, "n"]:
        return ~np.isnan(self.y).all(axis=1)

    @property
    def counts(self) -> Int[np.ndarray, "channels"]:
        """The number of values that each channel has."""
        return np.count_nonzero(~np.isnan(self.y), axis=0)

    @property
    def channels(self) -> list[str | int]:
        """What each is called: its name if it has one, or else its number from 0."""
        return [*self.channel_names] or [*range(self.y.shape[1])]

    def each_channel(self) -> list[Series]:
        names = self.channel_names or [f"channel {number}" for number in self.channels]
        return [
            Series(self.x, np.ascontiguousarray(y), {}, self.axis, name, self.x_name)
            for y, name in zip(self.y.T, names, strict=True)
        ]


def read_data(
    y: Values, x: Positions | None, extras: Mapping[str, Values | None], name: Hashable = None
) -> Series:
    """`read_series`, for one column or for several."""
    y, _ = unlabelled(y)
    try:
        shape = np.shape(y)
    except ValueError:
        shape = ()  # Its rows differ in length, as `read_series` will say.
    if len(shape) != 2 or shape[1] < 2:
        return read_series(y, x, extras, name)
    if shape[1] > shape[0]:
        raise InputError(
            f"y has shape {shape}, which is more channels than points: it needs a row for each point, so "
            "perhaps transpose it; rows that are separate series are for fit_many"
        )
    refuse_extras(extras)
    names = channel_names(y)
    channels = []
    for label, column in zip(names or range(shape[1]), columns_of(y), strict=True):
        if getattr(column, "dtype", np.dtype(float)).kind in "mM":
            raise InputError(f"channel {label!r} holds times: to make it x, pass y.set_index({label!r})")
        try:
            channels.append(read_series(column, x, {}))
        except InputError as error:
            raise InputError(f"in channel {label!r}, {error}") from None
    return JointSeries.of(channels, names, None if name is None else str(name))


def channel_names(table: Values) -> tuple[str, ...]:
    """The labels of a DataFrame's columns, unless they only count them or do not tell them apart."""
    if not isinstance(table, pd.DataFrame) or list(table.columns) == list(range(table.shape[1])):
        return ()
    names = tuple(map(str, table.columns))
    return names if len(set(names)) == len(names) else ()


def columns_of(table: Values) -> list[Values]:
    """Each column, with its index or its mask."""
    if isinstance(table, pd.DataFrame):
        return [column for _, column in table.items()]
    array = np.asanyarray(table)
    if isinstance(array, np.matrix) or array.dtype.kind in "US":
        array = np.array(table, object)
    return list(array.T)


def refuse_extras(extras: Mapping[str, Values | None]) -> None:
    if given := [name for name, values in extras.items() if values is not None]:
        raise InputError(
            f"{given[0]}= is for one series, and y has several channels: leave it out, or fit each channel "
            "apart with fit_many"
        )
