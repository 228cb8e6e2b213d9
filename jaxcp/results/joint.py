"""The result of a fit of several channels."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Positions, Values
from jaxcp.data.channels import JointSeries, by_channel
from jaxcp.errors import InputError
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.draws import check_table_size
from jaxcp.posterior.forecast import Prediction, joined
from jaxcp.posterior.readout import Readout
from jaxcp.results import figures
from jaxcp.results.fit import Fit, Refit
from jaxcp.results.segments import Edge
from jaxcp.storage import objects
from jaxcp.storage.saved import SavedChannel, SavedJointFit

Table = Float[np.ndarray, "n channels"]

#: The most channels that a figure has rows for, unless it is given axes.
_MOST_ROWS = 12


@dataclasses.dataclass(eq=False, repr=False)
class JointFit(Fit):
    """A `Fit` whose own draws hold only the shared changes. All that is in units of y comes from `_parts`.

    Attributes:
        _parts: For each channel, the same draws with the changes that it took part in, and its curve.
    """

    _series: JointSeries
    _parts: tuple[Fit, ...]

    @classmethod
    def of(cls, saved: SavedJointFit, refit: Refit) -> Self:
        common = {
            "log_evidence": saved.log_evidence,
            "diagnostics": saved.diagnostics,
            "_averaged_log_bayes_factor": saved.log_bayes_factor,
            "_refit": refit,
        }
        parts = tuple(
            Fit(
                _series=own.series,
                _posterior=own.posterior,
                model=own.posterior.sources[0].model,
                _outliers=own.outliers,
                # Their forecasts must not share random numbers.
                _seed=saved.seed * len(saved.channels) + number,
                _literal=saved.literal,
                **common,  # type: ignore[arg-type]
            )
            for number, own in enumerate(saved.channels)
        )
        names = saved.model.names  # type: ignore[attr-defined]
        return cls(
            _series=JointSeries.of([part._series for part in parts], names, saved.name),
            _posterior=saved.posterior,
            model=saved.model,
            _outliers=None,
            _seed=saved.seed,
            _literal=saved.literal,
            _parts=parts,
            **common,  # type: ignore[arg-type]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        saved = SavedJointFit(
            channels=tuple(
                SavedChannel(part._series, part._posterior, part._outliers) for part in self._parts
            ),
            name=self.name,
            posterior=self._posterior,
            model=self.model,
            log_evidence=self.log_evidence,
            diagnostics=self.diagnostics,
            seed=self._seed,
            literal=self._literal,
            log_bayes_factor=self._averaged_log_bayes_factor,
        )
        objects.write(path, saved)

    @property
    def channels(self) -> list[str | int]:
        return self._series.channels

    # The curves

    @property
    def trend(self) -> Table:
        return _side_by_side(part.trend for part in self._parts)

    @property
    def season(self) -> Table:
        return _side_by_side(part.season for part in self._parts)

    @property
    def outliers(self) -> Table:
        return _side_by_side(part.outliers for part in self._parts)

    @property
    def noise_sd(self) -> Float[np.ndarray, "draws channels"]:
        return _side_by_side(part.noise_sd for part in self._parts)

    @property
    def noise(self) -> Table:
        return _side_by_side(part.noise for part in self._parts)

    @property
    def slope(self) -> Table:
        return _side_by_side(part.slope for part in self._parts)

    def band(self, level: float = 0.9) -> tuple[Table, Table]:
        lower, upper = _side_by_side(part.band(level) for part in self._parts)
        return lower, upper

    def slope_band(self, level: float = 0.9) -> tuple[Table, Table]:
        lower, upper = _side_by_side(part.slope_band(level) for part in self._parts)
        return lower, upper

    @property
    def coefficients(self) -> Float[np.ndarray, "n covariates channels"]:
        return _side_by_side(part.coefficients for part in self._parts)

    def coefficient_band(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = _side_by_side(part.coefficient_band(level) for part in self._parts)
        return lower, upper

    def curves(self) -> Float[np.ndarray, "draws n channels"]:
        check_table_size(self._posterior.draws, self._series.y.size)
        return _side_by_side(part.curves() for part in self._parts)

    def predict(
        self,
        x: Positions,
        *,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
        trials: Values | None = None,
    ) -> Prediction:
        extras = {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials}
        own = by_channel(extras, len(self._parts), self._series.channel_names)
        return joined([part.predict(x, **each) for part, each in zip(self._parts, own, strict=True)])

    # The changes

    @property
    def _readouts(self) -> list[Readout]:
        return [part._readout for part in self._parts]

    # Tables and figures

    def _by_channel(self, frames: Iterable[pd.DataFrame], place: int) -> pd.DataFrame:
        """A table for each channel as one, in order of their rows, with a `channel` column at a place."""
        table = pd.concat(list(frames))
        labels = np.repeat(np.array(self.channels), len(table) // len(self.channels))
        table.insert(place, "channel", labels)
        return table.sort_index(kind="stable").reset_index(drop=True)

    def _segments(self, edges: Sequence[Edge], quantiles: Sequence[float]) -> pd.DataFrame:
        return self._by_channel((part._segments(edges, quantiles) for part in self._parts), 5)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        shared = {"probability": self.probability()}
        shared |= {f"probability_{name}": self.probability(name) for name in self._kind_names}

        def frame(part: Fit) -> pd.DataFrame:
            own = part.to_frame(level)
            rest = own.loc[:, "probability":].filter(regex="^(?!probability)")
            return own.loc[:, :"outlier"].assign(**shared, probability_in_channel=part.probability(), **rest)

        return self._by_channel(map(frame, self._parts), 1)

    def _draw(
        self,
        changes: Sequence[Changepoint],
        ax: "figures.Panels | None",
        level: float,
        forecast: Prediction | None,
        parts: bool,
        title: str | None,
    ) -> "figures.Panels":
        if parts:
            raise InputError("parts are drawn for one series: with channels, see trend, season and noise")
        count = len(self._parts)
        shown = list(range(count))
        if ax is None and count > _MOST_ROWS:
            weights = sum((change.prominence + 1e-3) * np.array(change.channels) for change in changes)
            shown = sorted(np.argsort(np.zeros(count) - weights, kind="stable")[:_MOST_ROWS])
            words = f"{_MOST_ROWS} of {count} channels, with those that change most"
            title = f"{title}: {words}" if title else words
        if ax is not None and np.size(np.asarray(ax)) not in (count, count + 1):
            raise InputError(
                f"ax must hold {count} axes, one for each channel, or one more for the probability"
            )
        pictures = [figures.Picture.of(self._parts[own], level, _in_channel(changes, own)) for own in shown]
        predictions = [] if forecast is None else [forecast._in_channel(own) for own in shown]
        probabilities: dict[str, PerPoint] = {name: self.probability(name) for name in self._kind_names}
        return figures.draw_channels(pictures, predictions, changes, probabilities, ax, title)


def _side_by_side(columns: Iterable[np.ndarray | tuple[np.ndarray, ...]]) -> np.ndarray:
    return np.stack(list(columns), axis=-1)


def _in_channel(changes: Sequence[Changepoint], channel: int) -> list[Changepoint]:
    """The changes that a channel probably took part in, each of the kind that it has there."""
    return [
        dataclasses.replace(change, kind=kind, end=change.end if kind == change.kind else change.index)
        for change in changes
        if change.channels[channel] >= min(0.5, max(change.channels))
        for kind in [change.channel_kinds[channel]]
    ]
