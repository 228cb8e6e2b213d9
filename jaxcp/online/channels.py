"""What a stream of several channels does on the host that one of a single series does not."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.data.axis import Values
from jaxcp.data.channels import by_channel, channel_names, columns_of, joined_extras
from jaxcp.data.series import read_extras, read_values, without_empty_points
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import InputError
from jaxcp.models.protocols import Family, Joint
from jaxcp.online.monitor import OF_EACH_CHANNEL
from jaxcp.posterior.forecast import Present


def centres(model: Joint) -> Float[np.ndarray, "channels"]:
    """A typical y in each channel."""
    return np.array([own.model_traits().centre for own in model.each_channel()])


def as_table(model: Any, y: Values, takes_dates: bool) -> Values:
    """One row or many, as a table that has the model's channels.

    A row of a DataFrame is named by its x, which is used if it is a date and the stream `takes_dates`. A
    number might be the name of anything.
    """
    if isinstance(y, pd.Series):
        row = y.to_frame().T
        model.check_names(len(y), channel_names(row))
        return row if takes_dates and isinstance(y.name, pd.Timestamp | pd.Timedelta) else y.to_numpy()[None]
    if not isinstance(y, pd.DataFrame):
        try:
            y = np.asanyarray(y)
        except ValueError:
            raise InputError("y holds rows of different lengths: use NaN for a missing value") from None
        y = y.reshape(-1, model.channels) if not y.size else y[None] if y.ndim == 1 else y
        if y.ndim != 2:
            raise InputError(
                f"y must be a row with a value for each of the {model.channels} channels, or a table"
            )
    model.check_names(y.shape[1], channel_names(y))
    return y


def read_rows(table: Values) -> Float[np.ndarray, "n channels"]:
    return np.column_stack([read_values(column) for column in columns_of(table)])


def with_extras(
    model: Joint, y: Float[np.ndarray, "n channels"], given: Mapping[str, Values | None]
) -> tuple[Float[np.ndarray, "n channels"], dict[str, np.ndarray]]:
    """Rows of values and what came with them, both checked. One row may have a row of exposures or trials."""
    given = {
        name: np.atleast_2d(values) if len(y) == 1 and values is not None and np.ndim(values) else values
        for name, values in given.items()
    }
    if all(values is None for values in given.values()):
        return y, {}
    own = by_channel(given, model.channels, model.names)
    columns = list(map(without_empty_points, y.T, own))
    return np.column_stack(columns), joined_extras(list(map(read_extras, own, columns)))


def reading(numbers: Sequence[float], units: Standardisation) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """From the monitor's `OF_EACH_CHANNEL`, the levels and slopes in the user's units, and who took part."""
    table = np.reshape(numbers, (len(OF_EACH_CHANNEL), -1))
    table[0] = units.y_out(table[0])
    return tuple(table[:-1].ravel().tolist()), tuple(table[-1].tolist())


def each_alone(
    model: Joint, units: Standardisation, now: Present
) -> list[tuple[Family, Standardisation, Present]]:
    """For each channel: its model, its units, and its part of some draws of the present."""
    origins = np.broadcast_to(units.units.y_origin, model.channels)
    return [
        (
            own,
            Standardisation(units.units._replace(y_origin=origin)),
            now._replace(state=now.state[:, channel], noise_sd=now.noise_sd[:, channel]),
        )
        for channel, (own, origin) in enumerate(zip(model.each_channel(), origins, strict=True))
    ]
