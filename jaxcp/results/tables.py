"""Results as pandas and ArviZ hold them."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.series import Series
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.draws import Posterior


def segmentation(series: Series, posterior: Posterior) -> pd.DataFrame:
    rows = posterior.changes(None)
    names, kinds = np.unique(posterior.names, return_inverse=True)
    events = posterior.starts[rows].astype(np.int64) * len(names) + kinds[posterior.kinds[rows]]
    _, which, counts = np.unique(events, return_inverse=True, return_counts=True)
    log_odds = np.log(counts / (posterior.draws - counts + 0.5))
    agreement = np.bincount(posterior.draw_of[rows], log_odds[which], posterior.draws)
    draws = [
        tuple(part) for part in np.split(events, (posterior.offsets - np.arange(posterior.draws + 1))[1:-1])
    ]
    repeats = collections.Counter(draws)
    best = np.array(draws[max(range(len(draws)), key=lambda d: (repeats[draws[d]], agreement[d]))], np.int64)
    index = best // len(names)
    return pd.DataFrame(
        {"index": index, "x": series.axis.labels(series.x[index]), "kind": names[best % len(names)]}
    )


def segments(series: Series, trend: np.ndarray, changes: list[Changepoint], sloping: bool) -> pd.DataFrame:
    firsts = np.array([0, *(change.index for change in changes)])
    lasts = np.append(firsts[1:], len(trend)) - 1
    widths = series.x[lasts] - series.x[firsts]
    return pd.DataFrame(
        {
            "index": firsts,
            "start": series.axis.labels(series.x[firsts]),
            "end": series.axis.labels(series.x[lasts]),
            "points": lasts - firsts + 1,
            "kind": ["first", *(change.kind for change in changes)],
            "level": np.add.reduceat(trend, firsts) / (lasts - firsts + 1),
            "slope": (trend[lasts] - trend[firsts]) / np.where(widths > 0, widths, np.nan)
            if sloping
            else 0.0,
        }
    )


def to_arviz(draws: dict[str, np.ndarray], x: Any, y: np.ndarray) -> Any:
    arviz = optional("arviz", "arviz")
    groups = {"posterior": {name: values[None] for name, values in draws.items()}, "observed_data": {"y": y}}
    labels = {"coords": {"x": x}, "dims": {"curve": ["x"], "y": ["x"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
