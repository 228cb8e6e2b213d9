"""Names for time zones, which a fit keeps so that it can be saved."""

import datetime
import re
from collections.abc import Iterator

import pandas as pd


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
