"""The user's x, which may be dates, and the numbers that stand for it."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcp.errors import InputError

#: Numbers as a user holds them.
Values: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | pd.Index

#: One x or many, as a user holds them: numbers, dates, durations, or dates as ISO 8601 text.
Positions: TypeAlias = Values | datetime.date | datetime.timedelta | Sequence[datetime.date | str]

#: One x, and many, as they are given back.
Label: TypeAlias = float | pd.Timestamp | pd.Timedelta
Labels: TypeAlias = np.ndarray | pd.DatetimeIndex

Numbers: TypeAlias = Float[np.ndarray, "n"]

_DAY = pd.Timedelta(days=1)
_DATELIKE = ("date", "datetime", "datetime64", "string")


@dataclasses.dataclass(frozen=True)
class Axis:
    """How x is written.

    Attributes:
        kind: `"number"`, `"date"` (counted in days from 1970) or `"duration"` (in days).
        zone: The time zone of dates that have one.
    """

    kind: str = "number"
    zone: str | None = None

    def labels(self, numbers: Numbers | Sequence[float]) -> Labels:
        """Numbers in the user's own terms: an array, or an index if there is a time zone."""
        if self.kind == "number":
            return np.asarray(numbers)
        # A float64 count of days holds whole microseconds for 179 years either side of 1970.
        fraction, days = np.modf(numbers)
        tick = np.where(abs(days) < 2**16, 1, 100)
        within = tick * np.round(fraction * 8.64e10 / tick).astype(np.int64)
        spans = (days.astype(np.int64) * 86_400_000_000 + within).astype("timedelta64[us]")
        if self.kind == "duration":
            return spans
        dates = np.datetime64(0, "us") + spans
        return dates if self.zone is None else pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.zone)

    def label(self, number: float) -> Label:
        """One number in the user's own terms."""
        return float(number) if self.kind == "number" else pd.Index(self.labels([number]))[0]

    def numbers(self, x: Positions, name: str = "x") -> Numbers:
        """Positions that the user gives later on, which must be of the same kind."""
        if self.kind == "number" and isinstance(x, int | float) and math.isfinite(x):
            return np.array([x], float)
        numbers, axis = read_axis([x] if is_single(x) else x, name, self.zone)
        if axis.kind != self.kind:
            raise InputError(f"{name} must hold {self.kind}s, as the data's x does, not {axis.kind}s")
        return numbers


def is_single(x: Positions) -> bool:
    """Whether this is one position, and no sequence of them."""
    return np.ndim(x) == 0  # type: ignore[arg-type]


def read_axis(x: Positions, name: str = "x", zone: str | None = None) -> tuple[Numbers, Axis]:
    """Finite numbers for x, and how to write them again. Dates with no zone are taken in `zone`."""
    index = x if isinstance(x, pd.Index) else pd.Index(flat(x, name), tupleize_cols=False)
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"the index has several levels, so it cannot be {name}: pass {name}= yourself")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in _DATELIKE or index.dropna().inferred_type in _DATELIKE:
        index = _as_dates(index, name)
    if isinstance(index, pd.DatetimeIndex):
        try:
            index = index.tz_localize(zone) if index.tz is None and zone else index
        except ValueError as error:
            raise InputError(f"{name} is not one moment in {zone} ({error}): give it a time zone") from None
        axis = Axis("date", None if index.tz is None else _zone_name(index))
        naive = index if index.tz is None else index.tz_convert(None)
        numbers = (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    elif isinstance(index, pd.TimedeltaIndex):
        axis = Axis("duration")
        numbers = np.asarray(index / _DAY)
    else:
        axis = Axis()
        numbers = as_floats(index, name)
    if not np.isfinite(numbers).all():
        position = np.flatnonzero(~np.isfinite(numbers))[0]
        raise InputError(
            f"{name} is missing or infinite at position {position}: drop that point, or give its {name}"
        )
    return numbers, axis


def _as_dates(index: pd.Index, name: str) -> pd.Index:
    if len(index) and isinstance(index[0], str) and index[0].replace(".", "", 1).isdigit():
        raise InputError(
            f"{name} holds text at position 0, {index[0]!r}: convert it with astype(float) or "
            "pandas.to_datetime"
        )
    try:
        return pd.to_datetime(index, format="ISO8601")
    except ValueError:
        dates = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    if (wrong := np.flatnonzero(dates.isna() & index.notna())).size:
        raise InputError(
            f"{name} holds text at position {wrong[0]}, {index[wrong[0]]!r}: give numbers or dates, "
            "for example through pandas.to_datetime"
        )
    return dates


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name that pandas reads back; UTC for a zone that has none."""
    try:
        pd.Timestamp(0, tz=str(index.tz))
    except (KeyError, ValueError):
        return "UTC"
    return str(index.tz)


def flat(values: Positions, name: str) -> np.ndarray | pd.Series | pd.Index:
    """One series as something with one axis. A single column counts."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name} holds rows of different lengths; for several series use fit_many") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 0:
        raise InputError(f"{name} must be a sequence of values, not {type(values).__name__} {values!r:.40}")
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}, and must be one series; for several use fit_many")
    if isinstance(array, np.ma.MaskedArray):
        return pd.Series(array.data).mask(np.ma.getmaskarray(array))
    return array.astype(np.float64) if array.dtype.kind in "fV" and not array.dtype.names else array


def as_floats(values: Values, name: str) -> Numbers:
    """A new float64 array, with NaN for every spelling of a missing value."""
    values = flat(values, name)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.astype(np.float64)
    series = pd.Series(values)
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan, copy=True)
    floats = np.full(len(series), np.nan)
    for position, value in enumerate(series.astype(object)):
        if np.ndim(value) == 0 and pd.isna(value):
            continue
        try:
            if isinstance(value, str | bytes | complex):
                raise TypeError
            floats[position] = float(value)
        except (TypeError, ValueError):
            what = "text" if isinstance(value, str | bytes) else f"a {type(value).__name__}"
            raise InputError(
                f"{name} holds {what} at position {position}, {value!r:.40}: it must hold real numbers"
            ) from None
    return floats


def to_text(label: Label) -> str:
    """One x for people: a date with no needless midnight, or a number with no needless digits."""
    if isinstance(label, pd.Timestamp):
        return (
            label.date().isoformat() if label == label.normalize() and label.tz is None else label.isoformat()
        )
    if isinstance(label, pd.Timedelta):
        return str(label)
    return f"{label:.{6 if abs(label) < 1e3 else 10 if abs(label) < 1e8 else 15}g}"


def to_json(label: Label) -> float | str:
    """One x for programs: a number, or ISO 8601."""
    if isinstance(label, pd.Timedelta):
        return label.isoformat()
    return to_text(label) if isinstance(label, pd.Timestamp) else label
