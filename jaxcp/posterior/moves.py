"""The changes in effects and seasons that can be seen in each draw."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.numerics import chi_square_score
from jaxcp.core.tuned import BRIEF, SUSPICIOUS, VISIBLE
from jaxcp.models.kinds import EFFECT, SEASON
from jaxcp.posterior.background import Indices, Values
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.events import Events

Steps = Float[np.ndarray, "changes columns"]


class Moves(NamedTuple):
    """Changes in order of draw and then of place.

    Attributes:
        rows: The posterior's segment that starts with each.
        steps: How far it moves each effect.
        weights: The information in the stretches on either side about a change in the level, were it alone.
    """

    rows: Indices
    steps: Steps
    weights: Values


class Effects:
    """Measures changes in the effects. The columns are taken to be correlated alike in every stretch.

    Args:
        posterior: The draws.
        loadings: The weight of each effect in the predictor, at each point.
        weights: The precision with which each point gives the predictor.
        covariates: How many of the effects are those of covariates. The rest are the seasons'.

    Attributes:
        is_moved: Whether each segment starts with a change in any effect.
    """

    def __init__(
        self,
        posterior: Posterior,
        loadings: Float[np.ndarray, "n columns"],
        weights: PerPoint,
        covariates: int,
    ) -> None:
        assert posterior.effects is not None
        self._posterior = posterior
        self._effects = posterior.effects
        self.is_moved = np.count_nonzero(np.diff(self._effects, axis=0, prepend=0), axis=1) > 0
        self.is_moved[posterior.offsets[:-1]] = False
        self._running = np.append(0, np.cumsum(weights))
        shares = weights / max(weights.sum(), np.finfo(float).tiny)
        centred = loadings - shares @ loadings
        self.covariance = centred.T @ (centred * shares[:, None])
        self._parts = slice(covariates), slice(covariates, None)
        # A change in several coefficients may be drawn as one for each, which takes a point or two to show.
        self.near = max(BRIEF + 1, covariates)

    def as_drawn(self, rows: Indices) -> Moves:
        """The changes that start these segments."""
        return self._weighed(rows, self._effects[rows] - self._effects[rows - 1])

    def _weighed(self, rows: Indices, steps: Steps) -> Moves:
        starts = self._posterior.starts[rows]
        parted = np.diff(self._posterior.draw_of[rows], prepend=-1, append=-1) != 0
        low = np.where(parted[:-1], 0, np.roll(starts, 1))
        high = np.where(parted[1:], len(self._posterior.x), np.roll(starts, -1))
        before = self._running[starts] - self._running[low]
        after = self._running[high] - self._running[starts]
        return Moves(rows, steps, before * after / np.maximum(before + after, np.finfo(float).tiny))

    def squares(self, steps: Steps) -> Float[np.ndarray, "2 changes"]:
        """The variance that each change adds to the predictor: through the covariates, and the seasons."""
        return np.array(
            [(steps[:, k] @ self.covariance[k, k] * steps[:, k]).sum(axis=1) for k in self._parts]
        )

    def scores(self, moves: Moves) -> Float[np.ndarray, "2 changes"]:
        """Both parts of each change, in standard errors."""
        counts = np.array([np.count_nonzero(moves.steps[:, part], axis=1) for part in self._parts])
        scores = chi_square_score(self.squares(moves.steps).clip(0) * moves.weights, np.maximum(counts, 1))
        return np.where(counts > 0, scores, -np.inf)

    @functools.cached_property
    def visible(self) -> Moves:
        """Join changes that are close, and take out those that do not stand out, the weakest first."""
        rows = np.flatnonzero(self.is_moved)
        moves = self.as_drawn(rows)
        draws = self._posterior.draw_of
        if len(rows):
            apart = (np.diff(draws[rows]) != 0) | (np.diff(self._posterior.starts[rows]) > self.near)
            firsts = np.flatnonzero(np.append(True, apart))
            largest_first = np.lexsort(
                (-self.squares(moves.steps).sum(axis=0), np.append(0, np.cumsum(apart)))
            )
            moves = self._weighed(rows[largest_first[firsts]], np.add.reduceat(moves.steps, firsts))
        while True:
            scores = self.scores(moves).max(axis=0)
            parted = np.diff(draws[moves.rows], prepend=-1, append=-1) != 0
            weakest = (parted[:-1] | (scores <= np.roll(scores, 1))) & (
                parted[1:] | (scores < np.roll(scores, -1))
            )
            if not (slight := weakest & (scores < VISIBLE)).any():
                return moves
            moves = self._weighed(moves.rows[~slight], moves.steps[~slight])

    def among(self, in_trend: Events, literal: bool, weight: float) -> Events:
        """The `visible` changes, and those in the trend that are no part of one.

        Args:
            in_trend: The visible changes in the trend.
            literal: Whether each keeps the kind with which it was drawn.
            weight: The typical precision with which a point gives the predictor.
        """
        posterior = self._posterior
        moves = self.visible
        if not len(moves.rows):
            return in_trend
        scores = self.scores(moves)
        names = np.array([EFFECT, SEASON])[scores.argmax(axis=0)]
        starts = posterior.starts[moves.rows]
        in_effects = Events(
            draws=posterior.draw_of[moves.rows],
            rows=moves.rows,
            starts=starts,
            ends=starts,
            names=np.array(posterior.names)[posterior.kinds[moves.rows]] if literal else names,
            orders=np.zeros_like(starts),
            sizes=np.ones(len(starts)),  # They are sized once it is known which coefficient moved.
            scores=scores.max(axis=0),
            # A pattern reaches about twice its standard deviation.
            heights=2 * np.sqrt(self.squares(moves.steps).sum(axis=0).clip(0) * weight),
        )
        # The draws are laid on one line, far apart.
        reach = self.near
        own, others = (
            each.draws * 4 * (len(posterior.x) + reach) + each.starts for each in (in_effects, in_trend)
        )
        apart = np.searchsorted(own, others - reach) == np.searchsorted(own, others + reach, side="right")
        order = np.argsort(np.append(own, others[apart]), kind="stable")
        return Events(*(np.append(a, b[apart])[order] for a, b in zip(in_effects, in_trend, strict=True)))

    def attributed(self, moves: Moves) -> tuple[Bool[np.ndarray, "changes covariates"], int]:
        """Which coefficients each draw of one change plainly moves, and the one that most stands out."""
        part = self._parts[0]
        steps = moves.steps[:, part]
        covariance = self.covariance[part, part]
        # Where others move too, only the part of a covariate that they cannot imitate tells of its own step.
        apart = 1 / np.maximum(np.diag(np.linalg.pinv(covariance)), np.finfo(float).tiny)
        alone = np.count_nonzero(steps, axis=1)[:, None] == 1
        scores = steps * np.sqrt(np.where(alone, np.diag(covariance), apart) * moves.weights[:, None])
        return abs(scores) >= SUSPICIOUS, int(abs(scores.mean(axis=0)).argmax())
