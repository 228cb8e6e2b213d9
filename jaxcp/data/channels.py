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
from jaxcp.models.records import BY_CHANNEL, Extras, in_channel


@dataclasses.dataclass(frozen=True, eq=False)
class JointSeries(Series):
    """y has a column for each channel. A point is observed if any channel is.

    An exposure or trials have a column for each too, and the covariates are the same for all.
    """

    channel_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, channels: Sequence[Series], names: tuple[str, ...], name: str | None) -> Self:
        first = channels[0]
        y = np.column_stack([channel.y for channel in channels])
        extras = joined_extras([channel.extras for channel in channels])
        return cls(first.x, y, extras, first.axis, name, first.x_name, first.covariate_names, names)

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
            Series(
                self.x,
                y.copy(),
                in_channel(self.extras, k),
                self.axis,
                name,
                self.x_name,
                self.covariate_names,
            )
            for k, (y, name) in enumerate(zip(self.y.T, names, strict=True))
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
    names = channel_names(y)
    channels = []
    own_extras = by_channel(extras, shape[1], names)
    for label, column, own in zip(names or range(shape[1]), columns_of(y), own_extras, strict=True):
        if getattr(column, "dtype", np.dtype(float)).kind in "mM":
            raise InputError(f"channel {label!r} holds times: to make it x, pass y.set_index({label!r})")
        try:
            channels.append(read_series(column, x, own))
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


def by_channel(
    extras: Mapping[str, Values | None], channels: int, names: Sequence[str]
) -> list[dict[str, Values | None]]:
    """What the user gave beside y, for each channel.

    An exposure or trials may be a table like y, or a Series with a value for each channel's name.
    """
    if extras.get("yerr") is not None:
        raise InputError(
            "yerr= is for one series, and y has several channels: leave it out, or fit each channel "
            "apart with fit_many"
        )
    own = [dict(extras) for _ in range(channels)]
    for name, given in extras.items():
        if name not in BY_CHANNEL or given is None:
            continue
        if isinstance(given, pd.Series) and names and sorted(map(str, given.index)) == sorted(names):
            for each, value in zip(own, given.rename(str)[list(names)], strict=True):
                each[name] = value
        if np.ndim(given) != 2:
            continue
        if (count := np.shape(given)[1]) not in (1, channels):
            raise InputError(
                f"{name} has {count} columns: give it one, or one for each of the {channels} channels"
            )
        if (labels := channel_names(given)) != tuple(names) and set(labels) == set(names):
            raise InputError(f"{name} has the columns of y in another order: pass {name}[y.columns]")
        for each, column in zip(own, columns_of(given) * (channels // count), strict=True):
            each[name] = column
    return own


def joined_extras(channels: Sequence[Extras]) -> dict[str, np.ndarray]:
    """The channels' extras as those of all."""
    return {
        name: np.column_stack([own[name] for own in channels]) if name in BY_CHANNEL else np.asarray(values)
        for name, values in channels[0].items()
    }
