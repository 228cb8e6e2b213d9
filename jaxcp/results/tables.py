"""Results as pandas and ArviZ hold them."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.arrays import PerPoint
from jaxcp.core.extras import optional
from jaxcp.data.axis import Labels
from jaxcp.data.series import Series
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.draws import Posterior


def segmentation(series: Series, posterior: Posterior) -> pd.DataFrame:
    """See `Fit.segmentation`."""
    rows = posterior.changes(None)
    names, name_of_kind = np.unique(posterior.names, return_inverse=True)
    # One number for each pair of a place and a name.
    events = posterior.starts[rows].astype(np.int64) * len(names) + name_of_kind[posterior.kinds[rows]]
    _, which, counts = np.unique(events, return_inverse=True, return_counts=True)
    log_odds = np.log(counts / (posterior.draws - counts + 0.5))
    agreement = np.bincount(posterior.draw_of[rows], log_odds[which], posterior.draws)

    changes_before = posterior.offsets - np.arange(posterior.draws + 1)
    draws = [tuple(part) for part in np.split(events, changes_before[1:-1])]
    repeats = collections.Counter(draws)
    best = max(range(len(draws)), key=lambda number: (repeats[draws[number]], agreement[number]))
    index, name = np.divmod(np.array(draws[best], np.int64), len(names))
    return pd.DataFrame({"index": index, "x": series.axis.labels(series.x[index]), "kind": names[name]})


def segments(series: Series, trend: PerPoint, changes: Sequence[Changepoint], sloping: bool) -> pd.DataFrame:
    """See `Fit.segments`. If the trend is not `sloping`, the slopes are exactly 0."""
    firsts = np.array([0, *(change.index for change in changes)])
    lasts = np.append(firsts[1:], len(trend)) - 1
    points = lasts - firsts + 1
    widths = series.x[lasts] - series.x[firsts]
    slopes = (trend[lasts] - trend[firsts]) / np.where(widths > 0, widths, np.nan)
    return pd.DataFrame(
        {
            "index": firsts,
            "start": series.axis.labels(series.x[firsts]),
            "end": series.axis.labels(series.x[lasts]),
            "points": points,
            "kind": ["first", *(change.kind for change in changes)],
            "level": np.add.reduceat(trend, firsts) / points,
            "slope": slopes if sloping else 0.0,
        }
    )


def to_arviz(draws: Mapping[str, np.ndarray], x: Labels, y: PerPoint) -> Any:
    """The container of whichever ArviZ is installed, with the draws as one chain."""
    arviz = optional("arviz", "arviz")
    groups = {"posterior": {name: values[None] for name, values in draws.items()}, "observed_data": {"y": y}}
    labels = {"coords": {"x": x}, "dims": {"curve": ["x"], "y": ["x"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
