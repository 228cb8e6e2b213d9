"""Whether the arrays of a saved object agree with each other. Each check raises `ValueError`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp.data.series import Series
from jaxcp.models.blocks.season import Season
from jaxcp.models.families.structural import Structural
from jaxcp.models.records import FIRST
from jaxcp.posterior.draws import Posterior, Source
from jaxcp.posterior.wander import Recipe
from jaxcp.storage.saved import Bookmark, SavedChannel, SavedFit, SavedJointFit, SavedStream


def check_shapes(value: object) -> None:
    """Those of one record, whose own records have been checked. It looks at no array's values."""
    if isinstance(value, Series | Recipe):
        _alike("points", len(value.x), {"y": value.y, **value.extras})
    elif isinstance(value, SavedFit | SavedChannel):
        _alike("points", len(value.series.x), {"posterior": value.posterior.x, "outliers": value.outliers})
    elif isinstance(value, SavedJointFit):
        for name in ("x", "offsets"):
            own = {f"channel {at}": getattr(each.posterior, name) for at, each in enumerate(value.channels)}
            _alike(f"entries in {name}", len(getattr(value.posterior, name)), own)
        _require(len(value.channels) == value.model.channels, "its channels are not its model's")  # type: ignore[attr-defined]
    elif isinstance(value, Posterior):
        _check_posterior(value)
    elif isinstance(value, SavedStream):
        _check_stream(value)
    elif isinstance(value, Season):
        _require(np.shape(value.amplitudes)[-2:] == (value.harmonics, 2), "a season lacks its amplitudes")
    elif isinstance(value, Bookmark):
        _require(value.first.shape[1] == value.last.shape[1] == 2, "its rows are not an x and a y")
        _require(value.spacing > 0, "its landmarks have no spacing")


def _require(holds: object, flaw: str) -> None:
    if not holds:
        raise ValueError(flaw)


def _alike(what: str, count: int, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        shape = np.shape(array)
        _require(array is None or shape[:1] == (count,), f"{name} has shape {shape}, for {count:,} {what}")


def _check_posterior(posterior: Posterior) -> None:
    n, draws = len(posterior.x), len(posterior.offsets) - 1
    segments, terms = posterior.coefficients.shape
    _require(n and terms and 0 < draws <= segments, "its posterior is empty")
    fields = ("starts", "kinds", "noise_sd", "effects")
    _alike("segments", segments, {name: getattr(posterior, name) for name in fields})
    _alike("kinds", len(posterior.names), {"orders": posterior.orders})
    _require(sum(source.draws for source in posterior.sources) == draws, "its models do not have its draws")
    _require(posterior.paths is None or posterior.paths.shape == (draws, n, terms), "its paths do not fit it")
    if (offsets := posterior.offset_draws) is not None:
        _alike("draws", draws, {"deviations": offsets.deviations})
        groups, *others = offsets.absorbed.shape
        is_right = 0 < groups <= draws and others == [len(offsets.x), offsets.deviations.shape[1]]
        _require(is_right, "its draws of constant effects do not fit each other")
    for source in posterior.sources:
        _check_source(source, n)
        # Only the offsets show how several models divide the segments.
        _alike("segments", segments, _by_segment(source) if len(posterior.sources) == 1 else {})


def _check_source(source: Source, n: int) -> None:
    if source.noise is not None:
        _alike("points", n, {"the mean of σ": source.noise.mean})
    if (wander := source.wander) is not None:
        _alike("points", n, {"the mean path": wander.mean, "the mean state": wander.hidden_mean})
        _require(len(wander.recipe.x) >= n, "its paths are made from too few points")
        _alike("draws", source.draws, {"last": wander.last})


def _by_segment(source: Source) -> dict[str, np.ndarray]:
    arrays = {} if source.noise is None else {"at_ends": source.noise.at_ends}
    if (wander := source.wander) is not None:
        arrays |= {"before_starts": wander.before_starts, "noise_sd": wander.recipe.noise_sd}
        arrays |= {f"anchor {number}": each for number, each in enumerate(wander.recipe.anchors)}
        arrays |= {f"effect {number}": each for number, each in enumerate(wander.recipe.effects)}
    return arrays


def _check_stream(stream: SavedStream) -> None:
    """Enough to bound what starting its filter allocates. That then shows each shape exactly."""
    slots = len(stream.log_weights)
    _require(stream.particles <= slots, f"it has {stream.particles:,} particles, and arrays for {slots:,}")
    _alike("particles", slots, {"starts": stream.starts, "kinds": stream.kinds})
    terms = np.size(stream.model.scales) if isinstance(stream.model, Structural) else 0
    is_enough = sum(map(np.size, stream.belief)) >= slots * terms
    is_alike = all(slots in np.shape(leaf) for leaf in stream.belief)
    _require(is_enough and is_alike, "its particles do not have the shape that its model gives them")


def check_indices(value: object) -> None:
    """That the indices in one record, whose shapes are right, point into its other arrays."""
    if isinstance(value, Posterior):
        offsets, starts, kinds = value.offsets, value.starts, value.kinds
        is_right = offsets[0] == 0 and offsets[-1] == len(starts) and (offsets[1:] > offsets[:-1]).all()
        _require(is_right, "its draws do not divide its segments")
        _require(0 <= starts.min() <= starts.max() < len(value.x), "a segment starts outside the data")
        _require(FIRST <= kinds.min() <= kinds.max() < len(value.names), "a change is of no known kind")
        counts = np.diff(offsets[np.cumsum([0, *(source.draws for source in value.sources)])])
        for source, count in zip(value.sources, counts.tolist(), strict=True):
            _alike("segments", count, _by_segment(source))
