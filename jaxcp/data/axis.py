"""The user's x, which may be dates, and the numbers that stand for it."""

import contextlib
import dataclasses
import datetime
import math
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcp.data import zones
from jaxcp.errors import FitWarning, InputError

#: Numbers as a user holds them.
Values: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | pd.Index

#: One x or many, as a user holds them: numbers, dates, durations, or dates as ISO 8601 text.
Positions: TypeAlias = Values | datetime.date | datetime.timedelta | Sequence[datetime.date | str]

#: One x, and many, as they are given back.
Label: TypeAlias = float | pd.Timestamp | pd.Timedelta
Labels: TypeAlias = np.ndarray | pd.DatetimeIndex

Numbers: TypeAlias = Float[np.ndarray, "n"]

_DAY = np.timedelta64(1, "D")
_DATELIKE = ("date", "datetime", "datetime64", "string")


#: A float64 count of days from 1970 is good to a third of a microsecond today. Dates closer together than
#: this many nanoseconds would be unevenly spaced by that.
_CLOSE = 10_000

NANOSECONDS_A_DAY = 86_400 * 10**9
_NANOSECONDS_IN = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


@dataclasses.dataclass(frozen=True)
class Axis:
    """How x is written.

    Attributes:
        kind: `"number"`, `"date"` (counted in days from 1970) or `"duration"` (in days).
        zone: The time zone of dates that have one.
        origin: For times that need nanoseconds, the one that the days count from, in nanoseconds.
    """

    kind: str = "number"
    zone: str | None = None
    origin: int | None = None

    def labels(self, numbers: Numbers | Sequence[float]) -> Labels:
        """Numbers in the user's own terms: an array, or an index if there is a time zone."""
        if self.kind == "number":
            return np.asarray(numbers)
        fraction, days = np.modf(numbers)
        if self.origin is None:
            # A float64 count of days holds whole microseconds for 179 years either side of 1970.
            tick = np.where(abs(days) < 2**16, 1, 100)
            within = tick * np.round(fraction * 8.64e10 / tick).astype(np.int64)
            spans = (days.astype(np.int64) * 86_400_000_000 + within).astype("timedelta64[us]")
        else:
            within = np.round(fraction * NANOSECONDS_A_DAY).astype(np.int64)
            spans = (self.origin + days.astype(np.int64) * NANOSECONDS_A_DAY + within).astype(
                "timedelta64[ns]"
            )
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
        return self._counted(self._alike(x, name), name)

    def _alike(self, x: Positions, name: str) -> pd.Index:
        index = _as_index([x] if is_single(x) else x, name, self.zone)
        if (kind := _kind_of(index)) != self.kind:
            raise InputError(f"{name} must hold {self.kind}s, as the data's x does, not {kind}s")
        return index

    def _counted(self, index: pd.Index, name: str) -> Numbers:
        if self.kind == "number":
            numbers = as_floats(index, name)
        else:
            spans = _spans(index)
            if self.origin is not None and _is_beyond_nanoseconds(spans, self.origin):
                raise InputError(f"{name} is too far from the data to be counted in nanoseconds, as they are")
            numbers = (spans - np.timedelta64(self.origin or 0, "ns" if self.origin else "s")) / _DAY
        if not np.isfinite(numbers).all():
            position = np.flatnonzero(~np.isfinite(numbers))[0]
            raise InputError(
                f"{name} is missing or infinite at position {position}: drop that point, or give its {name}"
            )
        return numbers

    def numbers_and_ticks(self, x: Positions) -> tuple[Numbers, list[int]]:
        """For times: their numbers, and the whole nanoseconds that those may not hold."""
        index = self._alike(x, "x")
        tick = _NANOSECONDS_IN[index.unit]
        return self._counted(index, "x"), [count * tick for count in index.asi8.tolist()]

    def exact_label(self, tick: int) -> Label:
        """One time, from its nanoseconds."""
        whole, rest = divmod(tick, 1000)
        span = np.timedelta64(tick, "ns") if rest or self.origin is not None else np.timedelta64(whole, "us")
        if self.kind == "duration":
            return pd.Timedelta(span)
        date = pd.Timestamp(np.datetime64(0, "us") + span)
        return date if self.zone is None else date.tz_localize("UTC").tz_convert(self.zone)

    def fitted_to(self, first: Label, x: Positions) -> "Axis":
        """For a stream with only one time so far: the axis that suits some more too."""
        times = np.concatenate([_spans(self._alike(each, "x")) for each in (first, x)])
        origin = _origin_for(times) if len(np.unique(times)) > 1 else None
        return dataclasses.replace(self, origin=origin)

    def converted(self, numbers: Numbers, other: "Axis") -> Numbers:
        """Numbers on this axis as they are on another of its kind."""
        return numbers if self.origin == other.origin else other.numbers(self.labels(numbers))


def is_single(x: Positions) -> bool:
    """Whether this is one position, and no sequence of them."""
    return np.ndim(x) == 0  # type: ignore[arg-type]


def read_axis(x: Positions, name: str = "x") -> tuple[Numbers, Axis]:
    """Finite numbers for x, and how to write them again."""
    index = _as_index(x, name)
    if (kind := _kind_of(index)) == "number":
        axis = Axis()
    else:
        zone = None if getattr(index, "tz", None) is None else zones.name_of(index)
        axis = Axis(kind, zone, _origin_for(_spans(index)))
    numbers = axis._counted(index, name)
    is_rounded = index.dtype.kind in "iu" and abs(numbers).max(initial=0) > 2**53
    if is_rounded and len(np.unique(numbers)) < index.nunique():
        raise InputError(
            f"{name} has more digits than a float holds, and distinct values would be tied: subtract its "
            "first value, or convert it with pandas.to_datetime"
        )
    if axis.origin is not None and len(np.unique(numbers)) < index.nunique():
        message = f"{name} spans too long for all its nanoseconds to be kept, and some close times are tied"
        warnings.warn(message, FitWarning, stacklevel=2)
    return numbers, axis


def read_sorted(x: Positions) -> tuple[np.ndarray, Numbers, Axis]:
    """The order of the points, their numbers in that order, and the axis. Tied points keep their order."""
    index = _as_index(x, "x")
    numbers, axis = read_axis(index)
    rows = np.arange(len(numbers))
    if axis.kind == "date" and axis.zone is None:
        turn, times, note = zones.unfolded(index)
        if note:
            warnings.warn(f"{note}: give x its time zone to keep them apart", FitWarning, stacklevel=3)
            rows, numbers = rows[turn], axis.numbers(times)
    order = np.argsort(numbers, kind="stable")
    return rows[order], numbers[order], axis


def _as_index(x: Positions, name: str, zone: str | None = None) -> pd.Index:
    """Numbers, dates or durations. Dates with no zone are taken in `zone`."""
    index = x if isinstance(x, pd.Index) else pd.Index(flat(x, name), tupleize_cols=False)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        index = pd.Index(index.tolist())
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"the index has several levels, so it cannot be {name}: pass {name}= yourself")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind != "M" and {index.inferred_type, index.dropna().inferred_type} & {*_DATELIKE}:
        index = _as_dates(index, name)
    if not (isinstance(index, pd.DatetimeIndex) and index.tz is None and zone):
        return index
    # The error that pandas would raise where the clocks changed differs between its versions.
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := np.flatnonzero(local.isna() & index.notna())).size:
        raise InputError(f"{name} is not one moment in {zone} ({index[unclear[0]]}): give it a time zone")
    return local


def _kind_of(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "date"
    return "duration" if isinstance(index, pd.TimedeltaIndex) else "number"


def _spans(index: pd.Index) -> np.ndarray:
    """Durations as they are, and dates as the time since 1970 in UTC."""
    if isinstance(index, pd.TimedeltaIndex):
        return index.to_numpy()
    naive = index if index.tz is None else index.tz_convert(None)
    return naive.to_numpy() - np.datetime64(0, "s")


def _nanoseconds(spans: np.ndarray) -> np.ndarray:
    return spans.astype("timedelta64[ns]").astype(np.int64)


def _is_beyond_nanoseconds(spans: np.ndarray, origin: int = 0) -> bool:
    """They reach 292 years either way, and must also hold the differences between the times."""
    days = spans[~np.isnat(spans)] / _DAY
    return bool(np.ptp(np.append(days, [0, origin / NANOSECONDS_A_DAY])) > 100_000)


def _origin_for(spans: np.ndarray) -> int | None:
    """The first of some times, if most are close, two share a microsecond, or the only one needs more."""
    distinct = np.unique(spans[~np.isnat(spans)])
    if not len(distinct) or _is_beyond_nanoseconds(distinct[[0, -1]]):
        return None
    counts = _nanoseconds(distinct)
    gaps = np.diff(counts)
    is_fine = gaps.min() < 1000 or np.median(gaps) < _CLOSE if len(gaps) else counts[0] % 1000 != 0
    return int(counts[0]) if is_fine else None


def _as_dates(index: pd.Index, name: str) -> pd.Index:
    if len(index) and isinstance(index[0], str) and index[0].replace(".", "", 1).isdigit():
        raise InputError(
            f"{name} holds text at position 0, {index[0]!r}: convert it with astype(float) or "
            "pandas.to_datetime"
        )
    try:
        # pandas 2 only warns of offsets that differ, as they do across a summer.
        with warnings.catch_warnings(action="error", category=FutureWarning):
            return pd.to_datetime(index, format="ISO8601")
    except (ValueError, FutureWarning):
        dates = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    if (dates.isna() & index.notna()).any():
        # Nor does it reach before 1677 unless it is given microseconds.
        with contextlib.suppress(ValueError, TypeError, UserWarning), warnings.catch_warnings(action="error"):
            return pd.DatetimeIndex(index.to_numpy(object).astype("datetime64[us]"))
    if (wrong := np.flatnonzero(dates.isna() & index.notna())).size:
        raise InputError(
            f"{name} holds text at position {wrong[0]}, {index[wrong[0]]!r}: give numbers or dates, "
            "for example through pandas.to_datetime"
        )
    return dates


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
        return label.isoformat().removesuffix("T00:00:00")
    if isinstance(label, pd.Timedelta):
        return str(label)
    return f"{label:.{6 if abs(label) < 1e3 else 10 if abs(label) < 1e8 else 15}g}"


def to_json(label: Label) -> float | str:
    """One x for programs: a number, or ISO 8601."""
    if isinstance(label, pd.Timedelta):
        return label.isoformat()
    return to_text(label) if isinstance(label, pd.Timestamp) else label
