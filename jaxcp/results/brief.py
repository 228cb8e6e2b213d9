"""What is kept of a fit when its draws are not."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Labels
from jaxcp.data.series import Series
from jaxcp.posterior.changes import Changepoint
from jaxcp.results import report
from jaxcp.results.fit import Fit


@dataclasses.dataclass(frozen=True, eq=False, repr=False, slots=True)
class FitSummary:
    """What `fit_many(summaries_only=True)` keeps of a `Fit`: 16 bytes for each point, and its changes.

    Attributes:
        ok: True, as for a `Fit`.
        error: None, likewise.
        name: As for a `Fit`.
        mean: Likewise.
        log_evidence: Likewise.
        channels: Likewise.
        warnings: Those that its summary would have given.
    """

    ok: ClassVar[bool] = True
    error: ClassVar[None] = None

    name: str | None
    mean: PerPoint
    log_evidence: float
    channels: list[str | int]
    warnings: tuple[str, ...]
    _series: Series = dataclasses.field(repr=False)  # It has no values, and all that have its x share it.
    _probability: PerPoint = dataclasses.field(repr=False)
    _changes: tuple[Changepoint, ...] = dataclasses.field(repr=False)

    @property
    def x(self) -> Labels:
        """As for a `Fit`."""
        return self._series.axis.labels(self._series.x.copy())

    def probability(self) -> PerPoint:
        """Where changes are probable.

        Returns:
            For each index, the probability that a segment of any kind starts there.
        """
        return self._probability.copy()

    def changepoints(self) -> list[Changepoint]:
        """The changes.

        Returns:
            Those that `Fit.changepoints` lists by default.
        """
        return list(self._changes)

    def __repr__(self) -> str:
        return f"<FitSummary: {report.headline(self.name, self.mean.shape, self._changes)}>"


class Summariser:
    """Summarises fits, holding each distinct x only once."""

    def __init__(self) -> None:
        self._positions: dict[Hashable, Series] = {}

    def __call__(self, fit: Fit) -> FitSummary:
        series = fit._series
        key = series.x.tobytes(), series.axis, series.x_name
        if key not in self._positions:
            x = np.frombuffer(key[0])
            self._positions[key] = Series(
                x, np.broadcast_to(np.nan, x.shape), {}, series.axis, None, series.x_name
            )
        return FitSummary(
            name=fit.name,
            mean=fit.mean,
            log_evidence=fit.log_evidence,
            channels=fit.channels,
            warnings=tuple(report.warnings_of(fit)),
            _series=self._positions[key],
            _probability=fit.probability(),
            _changes=tuple(fit.changepoints()),
        )
