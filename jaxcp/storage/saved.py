"""A fit and a stream as they are saved: data only, with nothing that is worked out from it."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Axis
from jaxcp.data.series import Series
from jaxcp.models.protocols import Family
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior


@dataclasses.dataclass(frozen=True, eq=False)
class SavedFit:
    """See `Fit`."""

    series: Series
    posterior: Posterior
    model: Family
    log_evidence: float
    diagnostics: Diagnostics
    outliers: PerPoint | None
    seed: int
    literal: bool
    log_bayes_factor: float | None


@dataclasses.dataclass(frozen=True, eq=False)
class SavedChannel:
    """One channel's data and draws, with the changes that it took part in."""

    series: Series
    posterior: Posterior
    outliers: PerPoint | None


@dataclasses.dataclass(frozen=True, eq=False)
class SavedJointFit:
    """See `JointFit`. `posterior` has the changes that the channels share."""

    channels: tuple[SavedChannel, ...]
    name: str | None
    posterior: Posterior
    model: Family
    log_evidence: float
    diagnostics: Diagnostics
    seed: int
    literal: bool
    log_bayes_factor: float | None


@dataclasses.dataclass(frozen=True, eq=False)
class SavedStream:
    """The arguments of `Stream`, then the fields of its `History`, and then its filter.

    Attributes:
        centre: The y from which the beliefs count, if the model can follow such a change. None
            stands for the centre in the model's traits. With channels there is one for each.
        reading: With channels, each of its four numbers is given for all of them in turn.
        last_value: The last y that was observed, or NaN; with channels, that of each.
        first_unannounced: The first index at which a change has had no alarm.
        log_weights: Of the particles; so too `starts` and `kinds`.
        belief: The leaves of their belief, in the order of `jax.tree.leaves`.
    """

    model: Family
    particles: int
    seed: int
    dtype: str
    threshold: float
    window: int

    axis: Axis
    count: int
    steps: int
    first: float
    last: float
    log_evidence: float
    reading: tuple[float, ...]
    last_value: float | np.ndarray
    last_tick: int | None

    centre: float | np.ndarray | None
    first_unannounced: int
    log_weights: Float[np.ndarray, "slots"]
    starts: Int[np.ndarray, "slots"]
    kinds: Int[np.ndarray, "slots"]
    belief: tuple[Float[np.ndarray, "... slots"], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Bookmark:
    """Where `jaxcp stream` is in its input.

    Attributes:
        rows: The rows of data up to the last point, with those that were refused.
        refused: The rows that were refused after it.
        units: That of y, and of each other column that is read, as the reader gives them.
        first: The x and y of the first rows. Times are in seconds, and a refused row has an infinite y.
        last: Likewise of the last rows, up to the last point.
        landmarks: Hashes of the runs of y that end every so many rows, in order.
        spacing: How many.
        is_cut: Whether the last point's line had no end, and so may have been half written.
    """

    rows: int = 0
    refused: int = 0
    units: tuple[str, ...] = ()
    first: Float[np.ndarray, "first_rows 2"] = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))
    last: Float[np.ndarray, "last_rows 2"] = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))
    landmarks: Int[np.ndarray, "runs"] = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    spacing: int = 1
    is_cut: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Bookmarked:
    """The state of `jaxcp stream`: a stream, or the points of its warm-up."""

    content: SavedStream | Series
    bookmark: Bookmark
