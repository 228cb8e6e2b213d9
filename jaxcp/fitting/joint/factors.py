"""The noise that some channels have in common, as a few factors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp.core.numerics import MEDIAN_SIZE
from jaxcp.core.tuned import MOST_FACTORS, NEARBY, SLIGHT, SUSPICIOUS, VISIBLE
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


class Factors(NamedTuple):
    """The noise as standard normal factors times their loadings, plus each channel's own part.

    Attributes:
        sds: The standard deviation of each channel's noise, from point to point.
        loadings: In units of those.
        suffice: Whether what they leave is as good as independent.
    """

    sds: PerChannel
    loadings: Float[np.ndarray, "channels factors"]
    suffice: bool

    @property
    def own_shares(self) -> PerChannel:
        return _own_shares(self.loadings)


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
    return Factors(sds, loadings[:, loadings.any(axis=0)], suffice)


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
