"""A first look at the channels: which are more than steps in noise, and what noise they share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp.core.numerics import MEDIAN_SIZE, chi_square_score
from jaxcp.core.tuned import MANY_CHANGES, MOST_FACTORS, NEARBY, SLIGHT, SUSPICIOUS, VISIBLE
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.summary import tamed

Table = Float[np.ndarray, "n channels"]
PerChannel = Float[np.ndarray, "channels"]

#: Successive differences of white noise are correlated, and so n of them tell as much of a correlation as
#: this share of n independent values.
_WORTH_OF_DIFFERENCES = 2 / 3

#: Rounds in which the loadings and the channels' own variances are made to agree; and of rotation.
_ROUNDS = 40

#: No channel's own share of its variance is taken to be less. Copies of one channel would have none.
_LEAST_OWN = 1e-3

#: The `probability` and `scale` of outliers among which a channel chooses: from rare wild values, to a
#: shoulder like that of Student's t.
_TAILS = np.array([(0.01, 8.0), (0.05, 8.0), (0.03, 3.0), (0.1, 2.0), (0.1, 1.0), (0.25, 1.0)])

#: They are judged on at most so many runs of so many values. Each run has its own σ, which may have changed.
_RUNS = 20
_RUN = 60


class Factors(NamedTuple):
    """The noise as standard normal factors times their loadings, plus each channel's own part.

    Attributes:
        sds: The standard deviation of each channel's noise, from point to point.
        loadings: In units of those.
        whitening: What turns the noise, in those units, into independent values.
        suffice: Whether what they leave is as good as independent.
    """

    sds: PerChannel
    loadings: Float[np.ndarray, "channels factors"]
    whitening: Float[np.ndarray, "channels channels"]
    suffice: bool

    @property
    def own_shares(self) -> PerChannel:
        return _own_shares(self.loadings)


class Leftover(NamedTuple):
    """What a few steps leave unexplained in some channels.

    Attributes:
        steps: Where they are. The search ends once there are more than `MANY_CHANGES`.
        climbs: Whether two in a row go the same way, as those that follow a slope do.
        slopes: How far the slopes within their segments stand out, over all the channels.
        correlation: The residuals' correlation at lag 1, likewise over all.
        correlation_score: How far that stands out.
        residuals: NaN where a value is missing.
    """

    steps: list[int]
    climbs: bool
    slopes: float
    correlation: float
    correlation_score: float
    residuals: Table

    def fails_white_noise_test(self, least: float) -> bool:
        """Whether there is more than steps in white noise, by so many standard errors."""
        return (
            len(self.steps) > MANY_CHANGES or self.climbs or max(self.slopes, self.correlation_score) > least
        )


def without_wild_values(y: Table) -> Table:
    tame = y.copy()
    for column in tame.T:
        if (count := np.count_nonzero(seen := ~np.isnan(column))) > 4:
            column[seen] = tamed(column[seen], int(count))
    return tame


def noise_sds(y: Table) -> PerChannel:
    """From each channel's successive differences, with those that span a change or an outlier held in."""
    sds = np.ones(y.shape[1])
    for channel, column in enumerate(y.T):
        if len(steps := np.diff(column[~np.isnan(column)])) > 1:
            sds[channel] = np.sqrt(np.mean(_held_in(steps) ** 2) / 2) or 1.0
    return sds


def _held_in(steps: np.ndarray) -> np.ndarray:
    """Differences less their median, and none beyond `VISIBLE` standard deviations."""
    steps = steps - np.median(steps)
    # Of rounded values most differences may be 0.
    limit = VISIBLE * (np.median(abs(steps)) / MEDIAN_SIZE or steps.std())
    return steps.clip(-limit, limit)


def common_factors(y: Table) -> Factors:
    """The fewest factors that leave the channels' differences no more correlated than chance would.

    A difference that is out of the ordinary in either channel is left out of their correlation. It is a
    change, which they may well share, or an outlier.
    """
    channels = y.shape[1]
    sds = noise_sds(y)
    steps = np.diff(y, axis=0) / sds / 2**0.5
    for column in steps.T:
        column -= np.median(known) if len(known := column[~np.isnan(column)]) else 0
    usual = abs(steps) < VISIBLE
    steps = np.where(usual, steps, 0)
    pairs = usual.T @ (1.0 * usual)
    squares = (steps**2).T @ usual
    sizes = np.sqrt(squares * squares.T)
    correlations = np.where(
        (pairs >= NEARBY) & (sizes > 0), steps.T @ steps / np.where(sizes > 0, sizes, 1), 0
    )
    np.fill_diagonal(correlations, 1)

    # Marchenko and Pastur's edge for the eigenvalues of independent channels, with a margin for its spread.
    worth = _WORTH_OF_DIFFERENCES * max(float(np.median(np.maximum(pairs, NEARBY))), 1)
    edge = max((1 + (channels**0.5 + 1) / worth**0.5) ** 2, 1 + SLIGHT)
    for count in range(min(MOST_FACTORS, channels - 1) + 1):
        loadings = _loadings(correlations, count)
        variances, axes = np.linalg.eigh(loadings @ loadings.T + np.diag(_own_shares(loadings)))
        whitening = axes / np.sqrt(variances) @ axes.T
        if suffice := bool(np.linalg.eigvalsh(whitening @ correlations @ whitening)[-1] < edge):
            break
    # A factor's change is one in every channel that it loads on, so those that cannot be told from 0 are 0.
    loadings = _simplest(loadings)
    loadings *= loadings**2 * worth > SUSPICIOUS**2 * _own_shares(loadings)[:, None]
    return Factors(sds, loadings[:, loadings.any(axis=0)], whitening, suffice)


def _own_shares(loadings: np.ndarray) -> PerChannel:
    return np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_OWN)


def _loadings(correlations: np.ndarray, count: int) -> Float[np.ndarray, "channels factors"]:
    """Maximum likelihood factor analysis, by Lawley's iteration."""
    loadings = np.zeros((len(correlations), count))
    for _ in range(_ROUNDS if count else 0):
        own = np.sqrt(_own_shares(loadings))[:, None]
        variances, axes = np.linalg.eigh(correlations / own / own.T)
        loadings = own * axes[:, -count:] * np.sqrt(np.maximum(variances[-count:] - 1, 0))
    return loadings


def _simplest(loadings: np.ndarray) -> np.ndarray:
    """Kaiser's varimax rotation, after which each factor loads on as few channels as it can."""
    turned = loadings
    for _ in range(_ROUNDS if loadings.shape[1] > 1 else 0):
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * np.mean(turned**2, axis=0)))
        turned = loadings @ left @ right
    return turned.copy()


def outlier_laws(residuals: Sequence[Float[np.ndarray, "n"]]) -> list[Outliers]:
    """The most probable of `_TAILS` for each channel, under a prior that is learnt from them all.

    Tails that one channel hardly shows would otherwise pass, in one of many, for a change in its noise.
    """
    chances, scales = _TAILS.T[:, :, None, None]
    widths = np.hypot(1, scales)
    sds = np.geomspace(0.5, 1.2, 10)[:, None]
    log_likelihoods = np.zeros((len(residuals), len(_TAILS)))
    for row, column in zip(log_likelihoods, residuals, strict=True):
        column = column[~np.isnan(column)][: _RUNS * _RUN]
        for run in np.array_split(column, max(len(column) // _RUN, 1)):
            scores = run / (np.quantile(abs(run), 0.68) or np.inf) / sds
            usual = (1 - chances) * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5
            wide = chances / (np.pi * widths * (1 + (scores / widths) ** 2))
            row += np.log((usual + wide) / sds).sum(axis=2).max(axis=1)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    prior = first = np.eye(len(_TAILS))[0] + 1 / len(_TAILS)
    for _ in range(_ROUNDS):
        posterior = prior * likelihoods
        prior = first + (posterior / posterior.sum(axis=1, keepdims=True)).sum(axis=0)
    chosen = _TAILS[(prior * likelihoods).argmax(axis=1)]
    return [Outliers(chance, scale, heavy=True) for chance, scale in chosen]


def leftover(x: Float[np.ndarray, "n"], y: Table, known: Sequence[int] = ()) -> Leftover:
    """Take out any `known` steps, and then the plainest that some channels of unit noise share."""
    seen = ~np.isnan(y)
    residuals = np.zeros_like(y)
    steps = sorted(known)
    waiting = list(map(slice, [0, *steps], [*steps, len(y)]))
    squares = 0.0
    freedom = 0
    levels = {}
    while waiting:
        part = waiting.pop(0)
        counts = np.maximum(seen[part].sum(axis=0), 1)
        level = levels[part.start] = np.nansum(y[part], axis=0) / counts
        own = residuals[part] = np.where(seen[part], y[part] - level, 0)
        if len(steps) <= MANY_CHANGES and (split := _plainest_step(own, seen[part], len(y))):
            waiting += [slice(part.start, part.start + split), slice(part.start + split, part.stop)]
            steps.append(part.start + split)
            continue
        along = seen[part] * (x[part, None] - x[part] @ seen[part] / counts)
        spreads = (along**2).sum(axis=0)
        squares += np.sum((along * own).sum(axis=0)[spreads > 0] ** 2 / spreads[spreads > 0])
        freedom += int(np.count_nonzero(spreads))

    whole = np.where(seen, residuals, np.nan)
    residuals = residuals.clip(-VISIBLE, VISIBLE)
    pairs = max(int(np.count_nonzero(seen[1:] & seen[:-1])), 1)
    # Each mean that is taken out lowers the correlation by one over the number of points.
    correlation = np.sum(residuals[1:] * residuals[:-1]) / max(np.sum(residuals**2), 1) + freedom / seen.sum()
    slopes = float(chi_square_score(np.array(squares), max(freedom, 1))) if squares > freedom else 0.0
    rises = np.diff([levels[start] for start in sorted(levels)], axis=0)
    climbs = bool(np.any(np.sum(rises[1:] * rises[:-1], axis=1) > 0))
    return Leftover(steps, climbs, slopes, float(correlation), float(correlation * pairs**0.5), whole)


def _plainest_step(centred: Table, seen: np.ndarray, n: int) -> int:
    """The points before the step that stands out most, in one channel or in all; 0 if none is plain."""
    if len(centred) < 2:
        return 0
    before = np.cumsum(seen, axis=0)[:-1]
    total = seen.sum(axis=0)
    weights = before * (total - before) / np.maximum(total, 1)
    squares = np.cumsum(centred, axis=0)[:-1] ** 2 / np.where(weights > 0, weights, np.inf)
    channels = centred.shape[1]
    alone = squares.max(axis=1) - 2 * np.log(channels)
    together = chi_square_score(squares.sum(axis=1), channels) ** 2 * (squares.sum(axis=1) > channels)
    scores = np.maximum(alone, together)
    return int(scores.argmax()) + 1 if scores.max() > 2 * np.log(n) + SUSPICIOUS**2 else 0
