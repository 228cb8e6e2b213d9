"""Posterior draws on the host, in the user's units, as one ragged table of segments."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcp.backend.machine import machine_memory
from jaxcp.core import algebra
from jaxcp.core.arrays import PerPoint
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import InputError
from jaxcp.inference.smoothing import Draws
from jaxcp.models.description import coefficients_of, design, law_of
from jaxcp.models.kinds import Kind, broken_order, check_kind
from jaxcp.models.protocols import Family
from jaxcp.models.records import FIRST, Extras, Units
from jaxcp.posterior.offset_draws import OffsetDraws
from jaxcp.posterior.wander import WINDOW, Changes, Recipe, Windows

Places = Float[np.ndarray, "places"]
CurveTable = Float[np.ndarray, "draws places"]

#: The most values of curves to hold at once while summarising them.
_CHUNK = 2**21

#: The mean is evaluated from the draws once in this many points, and carried on from there.
_RUN = 64

#: The bytes that each value in a table of curves takes, with the copies that making it needs.
_BYTES_PER_VALUE = 64


@dataclasses.dataclass(eq=False)
class Wander:
    """What is kept of one model's draws if its trend drifts. `wander.py` makes their paths from this.

    Attributes:
        recipe: What they are made from.
        units: The `Units` from the recipe's to the user's.
        mean: The mean of the trend's Taylor coefficients at each point.
        before_starts: Those coefficients at the point before each segment's first.
        last: And at the last point of each draw.
        hidden_mean: The mean of the rest of the state at each point, if any of that is part of the curve.
        windows: What has been worked out of the paths so far. It is not saved.
    """

    recipe: Recipe
    units: tuple[float, ...]
    mean: Float[np.ndarray, "n terms"]
    before_starts: Float[np.ndarray, "segments terms"]
    last: Float[np.ndarray, "draws terms"]
    hidden_mean: Float[np.ndarray, "n hidden"] | None = None
    windows: Windows | None = dataclasses.field(default=None, init=False)

    def coefficient(
        self, changes: Changes, points: Int[np.ndarray, "places"], distances: Places, order: int
    ) -> CurveTable:
        """One Taylor coefficient of each draw, at some distances past some points."""
        units = Standardisation(Units(*self.units))
        draws, terms = self.last.shape
        table = np.zeros((draws, len(points)))
        for own, places, states in self._states(changes, points) if order < terms else ():
            coefficients = np.moveaxis(units.coefficients_out(states[..., :terms]), -1, 0)
            table[own, places] = algebra.shift(coefficients, distances[places])[order]
        return table

    def loaded(
        self, changes: Changes, points: Int[np.ndarray, "places"], weights: Float[np.ndarray, "places hidden"]
    ) -> CurveTable:
        """The rest of each draw's state at some points, summed with these weights."""
        draws, terms = self.last.shape
        table = np.zeros((draws, len(points)))
        for own, places, states in self._states(changes, points):
            table[own, places] = (states[..., terms:] * weights[places, : states.shape[-1] - terms]).sum(
                axis=-1
            )
        return Standardisation(Units(*self.units)).deviations_out(table)

    def _states(
        self, changes: Changes, points: Int[np.ndarray, "places"]
    ) -> Iterator[tuple[slice, Int[np.ndarray, "some"], Float[np.ndarray, "lanes some state"]]]:
        """Some of the draws, some of the places, and the state there in the engine's units, in turn."""
        self.windows = self.windows or Windows(self.recipe, changes)
        for window in np.unique(points // WINDOW).tolist():
            places = np.flatnonzero(points // WINDOW == window)
            for own, paths in self.windows.paths(window):
                yield own, places, paths[points[places] % WINDOW].transpose(2, 0, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class NoisePath:
    """What is kept of one model's draws of σ if that drifts.

    Attributes:
        mean: Its mean at each point.
        at_ends: Its value at each segment's last point.
    """

    mean: PerPoint
    at_ends: Float[np.ndarray, "segments"]


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A model, and what is particular to the draws that came from it.

    Attributes:
        model: The model, in the user's units.
        first_kind: Where its kinds begin among those of the posterior.
        hidden: For each of its draws, the state at the last point that is not the curve's, such as
            correlated noise; and then any `effects`.
        wander: What is kept of their paths, if its trend drifts.
        noise: Likewise of σ, if that drifts.
    """

    model: Family
    first_kind: int
    hidden: Float[np.ndarray, "draws hidden"]
    wander: Wander | None = None
    noise: NoisePath | None = None

    @property
    def draws(self) -> int:
        return len(self.hidden)

    @property
    def hidden_mean(self) -> Float[np.ndarray, "n hidden"] | None:
        return None if self.wander is None else self.wander.hidden_mean


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted draws. The segments of draw d are rows `offsets[d]` to `offsets[d + 1]`.

    Attributes:
        x: The positions of the points.
        offsets: Where each draw's rows begin, and then the number of rows.
        starts: Each segment's first point.
        kinds: An index into `names`; -1 for a first segment.
        coefficients: The trend's Taylor coefficients at the first point, in the predictor.
        noise_sd: σ at each segment's first point.
        names: The name of each kind.
        orders: The lowest derivative that each kind breaks; -1 if it breaks only the noise.
        sources: The models that the draws came from, in the order of the draws.
        paths: The coefficients at every point, if they cannot be made again: in a fit of a user's own
            family that has paths, or in one from a file of version 1.
        effects: Each segment's other coefficients, if the models have any in their state. They then all
            have the same ones.
        offset_draws: How the draws' constant effects and seasons differ from their models' estimates.
    """

    x: PerPoint
    offsets: Int[np.ndarray, "draws+1"]
    starts: Int[np.ndarray, "segments"]
    kinds: Int[np.ndarray, "segments"]
    coefficients: Float[np.ndarray, "segments terms"]
    noise_sd: Float[np.ndarray, "segments"]
    names: tuple[str, ...]
    orders: tuple[int, ...]
    sources: tuple[Source, ...]
    paths: Float[np.ndarray, "draws n terms"] | None
    effects: Float[np.ndarray, "segments columns"] | None = None
    offset_draws: OffsetDraws | None = None

    @classmethod
    def from_draws(
        cls,
        draws: Draws,
        rows: Int[np.ndarray, "chosen"],
        kinds: Sequence[Kind],
        model: Family,
        x: PerPoint,
        standardisation: Standardisation,
        terms: int | None = None,
    ) -> "Posterior":
        """Take some of the smoother's draws back to the user's units.

        Args:
            draws: The smoother's tables, on the host.
            rows: The draws to take.
            kinds: The kinds that the tables index.
            model: The model that they came from, in the user's units.
            x: The user's positions.
            standardisation: The engine's units.
            terms: The number of Taylor coefficients, if the curves have yet to be drawn. The tables then hold
                the whole state.

        Returns:
            Those draws.
        """
        counts = np.asarray(draws.count)[rows]
        terms = draws.coefficients.shape[-1] if terms is None else terms
        offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        # Where each segment stands in a table whose rows are laid end to end.
        cells = np.repeat(rows * draws.starts.shape[1] - offsets[:-1], counts) + np.arange(offsets[-1])

        def ragged(table: ArrayLike) -> np.ndarray:
            return np.reshape(table, (draws.starts.size, *np.shape(table)[2:])).take(cells, axis=0)

        found = model.model_traits()
        states = ragged(draws.coefficients)
        paths = None
        hidden = np.zeros((len(rows), 0))
        if draws.paths is not None:
            by_point = np.asarray(draws.paths)
            paths = standardisation.coefficients_out(by_point[rows, : len(x), :terms])
            hidden = standardisation.deviations_out(by_point[rows, len(x) - 1, terms:])
        effects = None
        if found.coefficients:
            drawn = states[:, -found.coefficients :] if draws.effects is None else ragged(draws.effects)
            effects = standardisation.deviations_out(drawn)
            hidden = np.hstack([hidden, effects[offsets[1:] - 1]])
        return cls(
            x=x,
            offsets=offsets,
            starts=ragged(draws.starts),
            kinds=ragged(draws.kinds).astype(np.int16),
            coefficients=standardisation.coefficients_out(states[:, :terms]),
            noise_sd=standardisation.noise_sd_out(ragged(draws.segment_noise_sd)),
            names=tuple(kind.name for kind in kinds),
            orders=tuple(_order(kind, terms, model) for kind in kinds),
            sources=(Source(model, 0, hidden[:, : found.hidden]),),
            paths=paths,
            effects=effects,
        )

    @classmethod
    def pooled(cls, parts: Sequence["Posterior"]) -> "Posterior":
        """The draws of several models together."""
        if len(parts) == 1:
            return parts[0]
        x = parts[0].x
        terms = max(part.terms for part in parts)

        kinds = []
        sources = []
        shift = 0
        for part in parts:
            kinds.append(np.where(part.kinds == FIRST, FIRST, part.kinds + shift))
            sources += [
                dataclasses.replace(each, first_kind=each.first_kind + shift) for each in part.sources
            ]
            shift += len(part.names)
        counts = np.concatenate([np.diff(part.offsets) for part in parts])
        paths = None
        if any(part.paths is not None for part in parts):
            paths = np.concatenate([_widened(np.stack(part.at(x), axis=-1), terms) for part in parts])
        return cls(
            x=x,
            offsets=np.append(0, np.cumsum(counts)).astype(np.int32),
            starts=np.concatenate([part.starts for part in parts]),
            kinds=np.concatenate(kinds).astype(np.int16),
            coefficients=np.concatenate([_widened(part.coefficients, terms) for part in parts]),
            noise_sd=np.concatenate([part.noise_sd for part in parts]),
            names=sum((part.names for part in parts), ()),
            orders=sum((part.orders for part in parts), ()),
            sources=tuple(sources),
            paths=paths,
            effects=None if parts[0].effects is None else np.concatenate([part.effects for part in parts]),
        )

    @property
    def draws(self) -> int:
        return len(self.offsets) - 1

    @property
    def terms(self) -> int:
        return self.coefficients.shape[1]

    @property
    def draw_of(self) -> Int[np.ndarray, "segments"]:
        """The draw that each segment belongs to."""
        return np.repeat(np.arange(self.draws), np.diff(self.offsets))

    @property
    def last_segments(self) -> Int[np.ndarray, "draws"]:
        """The row of each draw's last segment."""
        return self.offsets[1:] - 1

    @property
    def ends(self) -> Int[np.ndarray, "segments"]:
        """The point after each segment's last."""
        ends = np.roll(self.starts, -1)
        ends[self.last_segments] = len(self.x)
        return ends

    @property
    def closing_noise_sd(self) -> Float[np.ndarray, "segments"]:
        """σ at each segment's last point."""
        parts = [(part.sources[0].noise, part.noise_sd) for part in self._parts()]
        return np.concatenate([constant if path is None else path.at_ends for path, constant in parts])

    def mean_noise_sd(self) -> PerPoint:
        """The mean of σ at each point."""
        total = np.zeros(len(self.x))
        for part in self._parts():
            if (path := part.sources[0].noise) is not None:
                total += part.draws * path.mean
                continue
            steps = np.diff(part.noise_sd, prepend=0.0)
            steps[part.offsets[:-1]] = part.noise_sd[part.offsets[:-1]]
            # A tiny σ after a huge one could be lost to rounding in the running sum.
            total += np.maximum(
                np.bincount(part.starts, steps, len(total)).cumsum(), part.draws * part.noise_sd.min()
            )
        return total / self.draws

    def noise_sd_at(self, points: Int[np.ndarray, "places"]) -> CurveTable:
        """Each draw's σ at some points. One that drifts is given by its mean there."""
        table = self.noise_sd[self.rows_at(points)]
        for source, draws in self.by_source():
            if source.noise is not None:
                table[draws] = source.noise.mean[points]
        return table

    def by_source(self) -> Iterator[tuple[Source, slice]]:
        """Each source, and which of the draws are its own."""
        first = 0
        for source in self.sources:
            yield source, slice(first, first + source.draws)
            first += source.draws

    @property
    def _wanders(self) -> bool:
        return any(source.wander for source in self.sources)

    def _parts(self) -> Iterator["Posterior"]:
        """The draws of each source apart, with kinds that index its own model's."""
        for source, draws in self.by_source():
            offsets = self.offsets[draws.start : draws.stop + 1]
            rows = slice(offsets[0], offsets[-1])
            yield dataclasses.replace(
                self,
                offsets=offsets - offsets[0],
                starts=self.starts[rows],
                kinds=np.where(self.kinds[rows] == FIRST, FIRST, self.kinds[rows] - source.first_kind),
                coefficients=self.coefficients[rows],
                noise_sd=self.noise_sd[rows],
                effects=None if self.effects is None else self.effects[rows],
                offset_draws=None,
                names=self.names[source.first_kind :],
                orders=self.orders[source.first_kind :],
                sources=(dataclasses.replace(source, first_kind=0),),
            )

    def changes(self, kind: str | None) -> Int[np.ndarray, "changes"]:
        """The rows of the segments that start with a change, of one kind or of any."""
        check_kind(kind, self.names)
        wanted = np.array([*(kind in (None, name) for name in self.names), False])
        return np.flatnonzero(wanted[self.kinds])

    def point_before(self, x: Places) -> Int[np.ndarray, "places"]:
        """The last point at or before each x; the first point for an x before them all."""
        return np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)

    def rows_at(self, points: Int[np.ndarray, "places"]) -> Int[np.ndarray, "draws places"]:
        """The row of the segment that holds each point, in each draw."""
        distinct, back = np.unique(points, return_inverse=True)
        cells = self.draw_of * (len(distinct) + 1) + np.searchsorted(distinct, self.starts)
        begun = np.bincount(cells, minlength=self.draws * (len(distinct) + 1)).cumsum()
        return (begun.reshape(self.draws, -1) - 1)[:, back]

    def at(self, x: Places) -> list[CurveTable]:
        """Each Taylor coefficient of each draw's trend at x, carried on from the last point up to it."""
        points = self.point_before(x)
        if self._wanders:
            return [self.derivative(x, order) / math.factorial(order) for order in range(self.terms)]
        if self.paths is not None:
            return algebra.shift(np.moveaxis(self.paths[:, points], -1, 0), x - self.x[points])
        rows = self.rows_at(points)
        at_starts = [column.take(rows) for column in self.coefficients.T]
        return algebra.shift(at_starts, x - self.x.take(self.starts).take(rows))

    def at_end(self) -> Float[np.ndarray, "draws terms"]:
        """Each draw's Taylor coefficients at the last point."""
        if self._wanders and len(self.sources) > 1:
            return np.concatenate([part.at_end() for part in self._parts()])
        if wander := self.sources[0].wander:
            return _widened(wander.last, self.terms)
        return np.hstack(self.at(self.x[-1:]))

    def derivative(self, x: Places, order: int) -> CurveTable:
        """One derivative of each draw's trend at x."""
        if order >= self.terms:
            return np.zeros((self.draws, len(x)))
        if self._wanders and len(self.sources) > 1:
            return np.concatenate([part.derivative(x, order) for part in self._parts()])
        if wander := self.sources[0].wander:
            points = self.point_before(x)
            changes = Changes(self.offsets, self.starts, self.kinds)
            table = wander.coefficient(changes, points, x - self.x[points], order)
        else:
            table = self.at(x)[order]
        return table if order < 2 else table * math.factorial(order)

    def curves(self, x: Places, extras: Extras) -> CurveTable:
        """Each draw's predictor at x: its trend, plus its seasons and effects."""
        return self.derivative(x, 0) + self.beside_trend(x, extras)

    def beside_trend(self, x: Places, extras: Extras) -> CurveTable:
        """Each draw's seasons and effects at x."""
        added = np.zeros((self.draws, len(x))) + self.loaded(x, extras) + self.departures(x, extras)
        for source, draws in self.by_source():
            added[draws] += source.model.regression(x, extras)
        return added

    def loaded(self, x: Places, extras: Extras) -> CurveTable | float:
        """What each draw's state adds to its trend at x, as it stood at the last point up to there."""
        points = self.point_before(x)
        table: CurveTable | float = 0.0
        if any(source.hidden_mean is not None for source in self.sources):
            table = np.zeros((self.draws, len(x)))
            for part, (source, draws) in zip(self._parts(), self.by_source(), strict=True):
                if source.wander and source.hidden_mean is not None:
                    changes = Changes(part.offsets, part.starts, part.kinds)
                    table[draws] = source.wander.loaded(changes, points, design(source.model, x, extras))
        if self.effects is not None:
            rows = self.rows_at(points)
            for effect, weight in zip(self.effects.T, self.design(x, extras).T, strict=True):
                table = table + effect.take(rows) * weight
        return table

    def design(self, x: Places, extras: Extras) -> Float[np.ndarray, "places columns"]:
        """The weight of each of the `effects` in the predictor."""
        coefficients = coefficients_of(self.sources[0].model)
        return np.zeros((len(x), 0)) if coefficients is None else np.asarray(coefficients.design(x, extras))

    @functools.cached_property
    def mean_effects(self) -> Float[np.ndarray, "n columns"]:
        """The mean of the `effects` at each point."""
        if self.effects is None:
            return np.zeros((len(self.x), 0))
        steps = np.diff(self.effects, axis=0, prepend=0)
        steps[self.offsets[:-1]] = self.effects[self.offsets[:-1]]
        totals = np.zeros((len(self.x), steps.shape[1]))
        np.add.at(totals, self.starts, steps)
        return totals.cumsum(axis=0) / self.draws

    def departures(self, x: Places, extras: Extras) -> CurveTable | float:
        """What the uncertainty of the constant effects and seasons adds to each draw's curve."""
        return 0.0 if self.offset_draws is None else self.offset_draws.in_curve(x, extras)

    def mean_regression(self, x: Places, extras: Extras) -> Places:
        """The posterior mean of the seasons and effects."""
        points = self.point_before(x)
        mean = (self.mean_effects[points] * self.design(x, extras)).sum(axis=1)
        for source in self.sources:
            mean += source.draws / self.draws * source.model.regression(x, extras)
            if source.hidden_mean is not None:
                states = source.hidden_mean[points]
                weights = design(source.model, x, extras)[:, : states.shape[1]]
                mean += source.draws / self.draws * (states * weights).sum(axis=1)
        return mean

    def chunks(self, x: Places) -> Iterator[slice]:
        """Runs of places in increasing order, for which to hold all the draws at once."""
        edges = list(range(0, len(x), max(_CHUNK // self.draws, 1)))
        if self._wanders:
            # Each window is drawn whole, however few of its points are wanted.
            edges = np.flatnonzero(np.diff(self.point_before(x) // WINDOW, prepend=-1)).tolist()
        return itertools.starmap(slice, itertools.pairwise([*edges, len(x)]))

    def breaks(self) -> Float[np.ndarray, "segments terms"]:
        """The change in each coefficient where each segment starts; meaningless for a first one."""
        if self._wanders and len(self.sources) > 1:
            return np.concatenate([part.breaks() for part in self._parts()])
        if wander := self.sources[0].wander:
            origins = np.maximum(self.starts - 1, 0)
            earlier = _widened(wander.before_starts, self.terms)
        elif self.paths is None:
            origins = np.roll(self.starts, 1)
            earlier = np.roll(self.coefficients, 1, axis=0)
        else:
            origins = np.maximum(self.starts - 1, 0)
            earlier = self.paths[self.draw_of, origins]
        unchanged = algebra.shift(earlier.T, self.x[self.starts] - self.x[origins])
        return self.coefficients - np.stack(unchanged, axis=1)

    def mean(self) -> Float[np.ndarray, "terms n"]:
        """The mean of each of the trend's Taylor coefficients at each point.

        The curves are evaluated only at the start of each short run of points. Inside a run the
        mean is a polynomial that each change adds to, which costs no more than the changes do.
        """
        if self._wanders and len(self.sources) > 1:
            return np.sum([part.draws / self.draws * part.mean() for part in self._parts()], axis=0)
        if wander := self.sources[0].wander:
            return _widened(wander.mean, self.terms).T
        if self.paths is not None:
            return self.paths.mean(axis=0).T
        n = len(self.x)
        origins = self.x[::_RUN]
        at_origins = np.hstack([np.mean(self.at(origins[part]), axis=1) for part in self.chunks(origins)])
        inside = np.flatnonzero(self.starts % _RUN)
        starts = self.starts[inside]
        breaks = algebra.shift(self.breaks().take(inside, axis=0).T, origins[starts // _RUN] - self.x[starts])
        added = np.stack([np.bincount(starts, each / self.draws, len(origins) * _RUN) for each in breaks])
        totals = at_origins[..., None] + added.reshape(self.terms, -1, _RUN).cumsum(axis=-1)
        from_origins = self.x - np.repeat(origins, _RUN)[:n]
        return np.stack(algebra.shift(totals.reshape(self.terms, -1)[:, :n], from_origins))


def _order(kind: Kind, terms: int, model: Family) -> int:
    """A model with heavy outliers renews the slope at every change, but its noise kind is still that."""
    return -1 if kind.name == "noise" and law_of(model).has_heavy_outliers else broken_order(kind, terms)


def _widened(table: Float[np.ndarray, "*rows some"], terms: int) -> Float[np.ndarray, "*rows terms"]:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, terms - table.shape[-1])])


def rows_of(extras: Extras, rows: slice | np.ndarray) -> Extras:
    """The extras of some of the points."""
    return {name: values[rows] for name, values in extras.items()}


def tails(level: float) -> list[float]:
    """The two quantiles of a central interval that has this probability."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.9, not {level!r}")
    return [(1 - level) / 2, (1 + level) / 2]


def check_table_size(draws: int, places: int) -> None:
    """Refuse a table of curves that would not fit in memory."""
    needed = _BYTES_PER_VALUE * draws * places
    if needed > (limit := machine_memory()):
        raise InputError(
            f"{draws:,} curves of {places:,} points need about {needed / 1e9:,.0f} GB and the machine has "
            f"{limit / 1e9:,.0f} GB: use predict at fewer places, or fit with fewer draws"
        )
