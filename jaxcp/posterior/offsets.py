"""What the data say of constant effects and seasons, given the changes: generalised least squares.

The trend takes up part of each column: a polynomial in each segment, and whatever its drift can follow.
What is left is weighed against the noise in the frequency domain, as if the points were evenly spaced.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family
from jaxcp.models.records import Traits
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.offset_draws import OffsetDraws

Columns = Float[np.ndarray, "n columns"]

#: Segmentations that stand for all. They differ little in what they leave of a column.
_GROUPS = 4

#: What the trend takes up is kept at about so many points, and on both sides of each change.
_KEPT_POINTS = 2048

#: No column moves the curve by more than about so many times its range. Only a column that the trend can
#: imitate exactly is held by this.
_WIDEST = 2.0

#: A wave that varies by less than this is not seen at the points at all.
_SILENT = 1e-3


class Conditional(NamedTuple):
    """The coefficients less their estimates are N(mean, root rootᵀ); `absorbed` is as for `OffsetDraws`."""

    mean: Float[np.ndarray, "columns"]
    root: Float[np.ndarray, "columns columns"]
    absorbed: Columns


class Refined(NamedTuple):
    """What to add to some estimates; what the log evidence gains by it, and by integrating them out."""

    steps: Float[np.ndarray, "columns"]
    gain: float
    log_occam_factor: float


class Regression:
    """The columns of some fields of a model, and the residuals of a fit from which they were taken out."""

    def __init__(
        self, posterior: Posterior, series: Series, model: Family, fields: Sequence[str], outliers: PerPoint
    ) -> None:
        found = offset_columns(model, series.x, series.extras)
        self._columns = np.hstack([found[field] for field in fields])
        self._x = series.x
        self._traits = model.model_traits()
        self._noise, self._drift = _spectra(self._traits, len(series.x), series.spacing)
        sd = posterior.mean_noise_sd() * series.extras.get("yerr", 1)
        # In units of the typical noise, whatever those of y are.
        self._unit = float(np.median(sd[series.observed]))
        self._roots = np.sqrt(series.observed * (1 - outliers).clip(0)) * self._unit / sd
        curve = posterior.mean()[0] + posterior.mean_regression(series.x, series.extras)
        self._residuals = np.where(series.observed & (outliers < 0.5), series.y - curve, 0) / self._unit
        # A sine whose period is two points is 0 at them all, but for rounding.
        least = np.concatenate(
            [np.full(found[field].shape[1], _SILENT * (field == "seasons")) for field in fields]
        )
        self._sizes = np.where(np.ptp(self._columns, axis=0) > least, self._columns.std(axis=0), np.inf)
        self._widest = _WIDEST * (np.ptp(curve) / self._unit + 1)
        self._curve_variance = np.var(curve / self._unit)
        chosen = np.linspace(0, posterior.draws, min(_GROUPS, posterior.draws), endpoint=False).astype(int)
        self.segmentations = [posterior.starts[slice(*posterior.offsets[draw : draw + 2])] for draw in chosen]

    def _equations(self, starts: Int[np.ndarray, "segments"]) -> tuple[np.ndarray, np.ndarray, Columns]:
        """The standardised columns' information and score, and what the polynomials leave of each."""
        left = _less_polynomials(self._columns, self._x, self._roots**2, starts, self._traits.terms or 1)
        weighted = left / self._sizes * self._roots[:, None]
        whitened = _filtered(weighted, (self._noise + self._drift) ** -0.5)
        if self._traits.drifts:
            whitened[starts] = 0  # Taking out the polynomials left a step there.
        score = _filtered(weighted, 1 / self._noise).T @ (self._residuals * self._roots)
        return whitened.T @ whitened, score, left

    def given(self, starts: Int[np.ndarray, "segments"]) -> Conditional:
        """The law of the coefficients, if the segments start at these points."""
        information, score, left = self._equations(starts)
        values, vectors = np.linalg.eigh(information + np.eye(len(score)) / self._widest**2)
        root = vectors / np.sqrt(np.maximum(values, self._widest**-2)) @ vectors.T
        absorbed = self._columns - _filtered(left, self._noise / (self._noise + self._drift))
        units = self._unit / self._sizes
        return Conditional(units * (root @ root @ score), units[:, None] * root, absorbed)

    @functools.cached_property
    def _mean_equations(self) -> tuple[np.ndarray, np.ndarray]:
        information, score, _ = zip(*map(self._equations, self.segmentations), strict=True)
        return np.mean(information, axis=0), np.mean(score, axis=0)

    def refined(self, columns: Bool[np.ndarray, "columns"]) -> Refined:
        """One step of Newton's method on the evidence, in the coefficients of only some columns.

        Their prior is normal, and as wide as would let them share all that the curve does.
        """
        information, score = self._mean_equations
        variance = 1 + self._curve_variance / np.count_nonzero(columns)
        precision = information[np.ix_(columns, columns)] + np.eye(int(columns.sum())) / variance
        steps = np.zeros(len(columns))
        steps[columns] = np.linalg.solve(precision, score[columns])
        log_occam_factor = -np.linalg.slogdet(variance * precision)[1] / 2
        return Refined(steps * self._unit / self._sizes, float(steps @ score / 2), float(log_occam_factor))


def draw(
    posterior: Posterior,
    series: Series,
    model: Family,
    fields: Sequence[str],
    outliers: PerPoint,
    normals: np.random.Generator,
    sign: float,
) -> OffsetDraws:
    """Draws about the estimates in these fields of a model. With the other `sign`, they are mirrored."""
    regression = Regression(posterior, series, model, fields, outliers)
    n = len(series.x)
    starts = np.concatenate(regression.segmentations)
    even = np.linspace(0, n - 1, min(n, _KEPT_POINTS)).round().astype(int)
    kept = np.unique(np.concatenate([even, starts, np.maximum(starts - 1, 0)]))
    groups = np.array_split(np.arange(posterior.draws), len(regression.segmentations))
    deviations = []
    absorbed = []
    for group, own in zip(groups, regression.segmentations, strict=True):
        law = regression.given(own)
        standard = sign * normals.standard_normal((len(group), len(law.root)))
        deviations.append((standard - standard.mean(axis=0)) @ law.root.T)
        absorbed.append(law.absorbed[kept])
    return OffsetDraws(model, tuple(fields), np.concatenate(deviations), series.x[kept], np.array(absorbed))


def _less_polynomials(
    columns: Columns, x: PerPoint, weights: PerPoint, starts: Int[np.ndarray, "segments"], terms: int
) -> Columns:
    """The residuals of each column from a weighted polynomial in each segment, by Gram-Schmidt."""
    lengths = np.diff(starts, append=len(x))
    distances = (x - np.repeat(x[starts], lengths)) / (np.ptp(x) or 1.0)
    table = np.hstack([distances[:, None] ** np.arange(terms), columns])
    sizes = np.add.reduceat(weights[:, None] * table[:, :terms] ** 2, starts)
    for order in range(terms):
        basis, table = table[:, :1], table[:, 1:]
        weighted = weights[:, None] * basis
        norms = np.add.reduceat(weighted * basis, starts)
        # A segment with too few points leaves only rounding of this power.
        norms = np.where(norms > 1e-20 * sizes[:, order : order + 1], norms, np.inf)
        table = table - basis * np.repeat(np.add.reduceat(weighted * table, starts) / norms, lengths, axis=0)
    return table


def _spectra(found: Traits, n: int, spacing: float) -> tuple[PerPoint, PerPoint]:
    """The power of the noise and of the drift, over σ², at the frequencies of `_filtered`."""
    angles = np.pi * np.maximum(np.arange(n + 1), 0.5) / n
    at_lag_one = found.noise_correlation or 0.0
    correlation = (
        1 - 2 * at_lag_one / (found.correlation_time - 1) if found.correlation_time > 1 else at_lag_one
    )
    share = at_lag_one / correlation if correlation else 0.0
    noise = 1 - share + share * (1 - correlation**2) / (1 - 2 * correlation * np.cos(angles) + correlation**2)
    differencing = (2 * np.sin(angles / 2) / spacing) ** 2
    drifts = (rate**2 / spacing / differencing ** (order + 1) for order, rate in enumerate(found.drift_rates))
    return noise, sum(drifts, np.zeros(n + 1))


def _filtered(columns: Columns, gains: PerPoint) -> Columns:
    """Each column with its frequencies multiplied by gains. It is mirrored, so that its ends do not meet."""
    if (gains == 1).all():
        return columns.copy()
    mirrored = np.concatenate([columns, columns[::-1]])
    return np.fft.irfft(np.fft.rfft(mirrored, axis=0) * gains[:, None], axis=0)[: len(columns)]
