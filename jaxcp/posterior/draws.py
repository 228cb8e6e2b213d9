"""Posterior draws on the host, in the user's units, as one ragged table of segments."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp.core import algebra
from jaxcp.errors import InputError
from jaxcp.models.kinds import BUILT_IN
from jaxcp.models.protocols import Units

#: The most values of curves to hold at once while summarising them.
_CHUNK = 2**21


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted draws. The segments of draw d are rows `offsets[d]` to `offsets[d + 1]`.

    Attributes:
        x: The positions of the points, (n,).
        offsets: (draws + 1,).
        starts: Each segment's first point.
        kinds: An index into `names`; -1 for a first segment.
        coefficients: Taylor coefficients at the first point, (segments, terms).
        noise_sd: σ for each segment.
        names: The name of each kind.
        orders: The lowest derivative that each kind breaks; -1 if it breaks only the noise.
        paths: The coefficients at every point, (draws, n, terms), if the curve wanders.
        residual: The AR noise at the last point, (draws,), if there is any.
    """

    x: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    kinds: np.ndarray
    coefficients: np.ndarray
    noise_sd: np.ndarray
    names: tuple[str, ...]
    orders: tuple[int, ...]
    paths: np.ndarray | None = None
    residual: np.ndarray | None = None

    @classmethod
    def from_draws(cls, draws: Any, rows: np.ndarray, model: Any, x: np.ndarray, units: Units) -> "Posterior":
        """Take some rows of the smoother's tables, in NumPy, back to the user's units."""
        counts, terms = draws.count[rows], draws.coefficients.shape[-1]
        offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        # Where each segment stands in a table whose rows are laid end to end.
        cells = np.repeat(rows * draws.starts.shape[1] - offsets[:-1], counts) + np.arange(offsets[-1])
        factors = units.y_scale / units.x_scale ** np.arange(terms, dtype=float)
        origin = units.y_origin * (np.arange(terms) == 0)
        paths = residual = None
        if draws.paths is not None:
            paths = draws.paths[rows, : len(x), :terms] * factors + origin
            if draws.paths.shape[-1] > terms:
                residual = draws.paths[rows, len(x) - 1, terms] * np.float64(units.y_scale)

        def ragged(table: np.ndarray) -> np.ndarray:
            return table.reshape(-1, *table.shape[2:]).take(cells, axis=0)

        return cls(
            x=x,
            offsets=offsets,
            starts=ragged(draws.starts),
            kinds=ragged(draws.kinds).astype(np.int16),
            coefficients=ragged(draws.coefficients) * factors + origin,
            noise_sd=ragged(draws.segment_noise_sd) * np.float64(abs(units.y_scale)),
            names=tuple(kind.name for kind in model.kinds),
            orders=tuple(_order(kind, terms) for kind in model.kinds),
            paths=paths,
            residual=residual,
        )

    @classmethod
    def pooled(cls, parts: Sequence["Posterior"]) -> "Posterior":
        """The draws of several models together."""
        if len(parts) == 1:
            return parts[0]
        terms, x = max(part.terms for part in parts), parts[0].x
        firsts = np.cumsum([0, *(len(part.names) for part in parts)])

        def widened(table: np.ndarray) -> np.ndarray:
            return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, terms - table.shape[-1])])

        paths = residual = None
        if any(part.paths is not None for part in parts):
            paths = np.concatenate([widened(np.stack(part.at(x), axis=-1)) for part in parts])
        if any(part.residual is not None for part in parts):
            residual = np.concatenate(
                [np.zeros(p.draws) if p.residual is None else p.residual for p in parts]
            )
        return cls(
            x=x,
            offsets=np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])).astype(
                np.int32
            ),
            starts=np.concatenate([part.starts for part in parts]),
            kinds=np.concatenate(
                [np.where(p.kinds < 0, -1, p.kinds + k) for p, k in zip(parts, firsts, strict=False)]
            ).astype(np.int16),
            coefficients=np.concatenate([widened(part.coefficients) for part in parts]),
            noise_sd=np.concatenate([part.noise_sd for part in parts]),
            names=sum((part.names for part in parts), ()),
            orders=sum((part.orders for part in parts), ()),
            paths=paths,
            residual=residual,
        )

    @property
    def draws(self) -> int:
        return len(self.offsets) - 1

    @property
    def terms(self) -> int:
        return self.coefficients.shape[1]

    @property
    def draw_of(self) -> np.ndarray:
        """The draw that each segment belongs to."""
        return np.repeat(np.arange(self.draws), np.diff(self.offsets))

    def changes(self, kind: str | None) -> np.ndarray:
        """The rows of the segments that start with a change, of one kind or of any."""
        check_kind(kind, self.names)
        wanted = np.array([*(kind in (None, name) for name in self.names), False])
        return np.flatnonzero(wanted[self.kinds])

    def at(self, x: np.ndarray) -> list[np.ndarray]:
        """Each Taylor coefficient of each draw at x, carried on from the last point up to it."""
        points = np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)
        if self.paths is not None:
            return algebra.shift(np.moveaxis(self.paths[:, points], -1, 0), x - self.x[points])
        rows = self.rows_at(points)
        return algebra.shift(
            [column.take(rows) for column in self.coefficients.T], x - self.x.take(self.starts).take(rows)
        )

    def rows_at(self, points: np.ndarray) -> np.ndarray:
        """The row of the segment that holds each point, in each draw: (draws, len(points))."""
        distinct, back = np.unique(points, return_inverse=True)
        places = self.draw_of * (len(distinct) + 1) + np.searchsorted(distinct, self.starts)
        begun = np.bincount(places, minlength=self.draws * (len(distinct) + 1)).cumsum()
        return (begun.reshape(self.draws, -1) - 1)[:, back]

    def derivative(self, x: np.ndarray, order: int) -> np.ndarray:
        """One derivative of each draw at x: (draws, len(x))."""
        return (
            self.at(x)[order] * math.factorial(order)
            if order < self.terms
            else np.zeros((self.draws, len(x)))
        )

    def quantiles(self, x: np.ndarray, levels: Sequence[float], order: int = 0) -> np.ndarray:
        chunks = np.array_split(x, len(x) * self.draws // _CHUNK + 1)
        return np.concatenate(
            [np.quantile(self.derivative(chunk, order), levels, axis=0) for chunk in chunks if len(chunk)],
            axis=1,
        )

    def steps(self) -> np.ndarray:
        """The change in each coefficient where each segment starts; meaningless for a first one."""
        before = np.maximum(self.starts - 1, 0)
        if self.paths is None:
            earlier, origin = np.roll(self.coefficients, 1, axis=0), np.roll(self.starts, 1)
        else:
            earlier, origin = self.paths[self.draw_of, before], before
        return self.coefficients - np.stack(
            algebra.shift(earlier.T, self.x[self.starts] - self.x[origin]), axis=1
        )

    def mean(self) -> np.ndarray:
        """The mean of each Taylor coefficient at each point: (terms, n).

        The curves are evaluated only at the start of each short run of points. Inside a run the
        mean is a polynomial that each change adds to, which costs no more than the changes do.
        """
        if self.paths is not None:
            return self.paths.mean(axis=0).T
        n, run = len(self.x), 64
        origins = self.x[::run]
        chunks = np.array_split(origins, len(origins) * self.draws // _CHUNK + 1)
        first = np.concatenate([np.mean(self.at(chunk), axis=1) for chunk in chunks if len(chunk)], axis=1)
        inside = np.flatnonzero(self.starts % run)
        starts = self.starts[inside]
        steps = algebra.shift(self.steps().take(inside, axis=0).T, origins[starts // run] - self.x[starts])
        added = np.stack([np.bincount(starts, step / self.draws, len(origins) * run) for step in steps])
        totals = (first[..., None] + added.reshape(self.terms, -1, run).cumsum(axis=-1)).reshape(
            self.terms, -1
        )
        return np.stack(algebra.shift(totals[:, :n], self.x - np.repeat(origins, run)[:n]))


def check_kind(kind: str | None, names: Sequence[str]) -> None:
    """A built-in kind that the model lacks is allowed, since `auto` may have left it out."""
    allowed = dict.fromkeys([*names, *BUILT_IN])
    if kind is not None and kind not in allowed:
        raise InputError(f"unknown kind {kind!r}: use one of {', '.join(allowed)}, or None for any")


def _order(kind: Any, terms: int) -> int:
    if kind.carries < terms:
        return kind.carries
    return -1 if kind.fresh_noise else 0
