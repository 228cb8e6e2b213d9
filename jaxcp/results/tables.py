"""Results as pandas and ArviZ hold them."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.extras import optional
from jaxcp.data.axis import Labels
from jaxcp.data.series import Series
from jaxcp.posterior.listing import Marks


def segmentation(series: Series, marks: Marks, total: int, by_count: bool) -> pd.DataFrame:
    """See `Fit.segmentation`. With `by_count`, only the draws that have the commonest count take part."""
    names, kinds = np.unique(marks.names, return_inverse=True)
    # One number for each pair of a place and a name.
    events = marks.starts.astype(np.int64) * len(names) + kinds
    _, which, counts = np.unique(events, return_inverse=True, return_counts=True)
    log_odds = np.log(counts / (total - counts + 0.5))
    agreement = np.bincount(marks.draws, log_odds[which], total)

    sizes = np.bincount(marks.draws, minlength=total)
    draws = [tuple(part) for part in np.split(events, np.cumsum(sizes)[:-1])]
    repeats = collections.Counter(draws)
    eligible = np.flatnonzero(sizes == np.bincount(sizes).argmax() if by_count else np.ones(total)).tolist()
    best = max(eligible, key=lambda number: (repeats[draws[number]], agreement[number]))
    index, name = np.divmod(np.array(draws[best], np.int64), max(len(names), 1))
    return pd.DataFrame({"index": index, "x": series.axis.labels(series.x[index]), "kind": names[name]})


def coefficients(series: Series, *tables: Float[np.ndarray, "rows covariates"]) -> dict[str, np.ndarray]:
    """Columns for each covariate, from tables of the coefficients' means, lower edges and upper edges."""
    return {
        f"coefficient_{label}{suffix}": table[:, column]
        for column, label in enumerate(series.covariates)
        for suffix, table in zip(("", "_lower", "_upper"), tables, strict=True)
    }


def to_arviz(draws: Mapping[str, np.ndarray], x: Labels, y: PerPoint, channels: Sequence[str | int]) -> Any:
    """The container of whichever ArviZ is installed, with the draws as one chain."""
    arviz = optional("arviz", "arviz")
    groups = {"posterior": {name: values[None] for name, values in draws.items()}, "observed_data": {"y": y}}
    if isinstance(x, pd.DatetimeIndex):
        x = x.tz_convert(None).to_numpy()  # netCDF has no time zones.
    labels: dict[str, Any] = {"coords": {"x": x}, "dims": {"curve": ["x"], "y": ["x"]}}
    if channels:
        labels["coords"]["channel"] = channels
        labels["dims"] = {"curve": ["x", "channel"], "y": ["x", "channel"], "noise_sd": ["channel"]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
