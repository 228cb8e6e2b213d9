"""Time zones: their names, which a fit keeps so that it can be saved, and the hours that they repeat."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

#: No clock has gone back by more for the winter.
_LONGEST_FOLD = pd.Timedelta(hours=2)


def name_of(dates: pd.DatetimeIndex) -> str:
    """A name that pandas reads back as a zone in which these dates have the same clock times.

    A zone with no name is known by its offset, or if that varies, the dates are given in UTC.
    """
    known = dates.dropna()
    for name in _candidates(known):
        try:
            if known.tz_convert(name).tz_localize(None).equals(known.tz_localize(None)):
                return name
        except (KeyError, ValueError, OSError):
            continue
    return "UTC"


def _candidates(dates: pd.DatetimeIndex) -> Iterator[str]:
    text = str(dates.tz)
    # dateutil's zones print as the call that makes them, with the path of a file such as .../Europe/Paris.
    if "(" not in text:
        yield text
    elif found := re.search(r"'(?:[^']*zoneinfo[/\\])?([^']+)'", text):
        yield found[1].replace("\\", "/")
    if len(dates):
        yield str(datetime.timezone(dates[0].utcoffset()))


@functools.cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]


@functools.lru_cache(maxsize=1024)
def _going_back_on(day: datetime.date) -> list[zoneinfo.ZoneInfo]:
    first, last = (datetime.datetime.combine(day, time) for time in (datetime.time.min, datetime.time.max))
    return [zone for zone in _all_zones() if _offset(zone, first, 0) > _offset(zone, last, 1)]


def _offset(zone: zoneinfo.ZoneInfo, time: datetime.datetime, fold: int) -> datetime.timedelta:
    return zone.utcoffset(time.replace(fold=fold)) or datetime.timedelta()


def is_second_pass(before: object, now: object) -> bool:
    """Whether local time steps back within an hour that the clocks of some zone show twice."""
    if not (isinstance(before, pd.Timestamp) and isinstance(now, pd.Timestamp)) or before.tz or now.tz:
        return False
    if not (now < before and 1900 < now.year <= before.year < 2200 and before - now < _LONGEST_FOLD):
        return False
    # A meter stamps the end of each interval, so its first pass takes in the moment at which the hour ends.
    times = [time.to_pydatetime(warn=False) for time in (before - pd.Timedelta(microseconds=1), now)]
    return any(
        all(_offset(zone, time, 0) > _offset(zone, time, 1) for time in times)
        for zone in _going_back_on(times[0].date())
    )


def tie_note(last: pd.Timestamp) -> str:
    return f"the clocks go back after {last}, so the second pass through that hour is tied with it, in order"


def unfolded(x: pd.Index) -> tuple[slice, pd.Index, str]:
    """Positions that a stable sort leaves in the order in which they occurred.

    Local times go through one hour twice each autumn. With no zone to tell the passes apart, the second is
    tied with the last time of the first. Ties that are given newest first are turned round.

    Returns:
        The order of the rows, their x in that order, and a note if any was tied.
    """
    if x.is_monotonic_increasing:
        return slice(None), x, ""
    is_newest_first = (x[1:] < x[:-1]).mean() > 2 * (x[1:] > x[:-1]).mean()
    order = slice(None, None, -1 if is_newest_first else 1)
    times, source, note = x[order], np.arange(len(x)), ""
    if isinstance(x, pd.DatetimeIndex) and x.tz is None:
        steps = np.diff(times.to_numpy())
        for last in np.flatnonzero((steps < np.timedelta64(0)) & (steps > -_LONGEST_FOLD)):
            row, latest = last + 1, times[source[last]]
            while row < len(x) and source[row] == row and is_second_pass(latest, times[row]):
                source[row], note = source[last], note or tie_note(latest)
                row += 1
    return (order, times[source], note) if note or not x.is_unique else (slice(None), x, "")
