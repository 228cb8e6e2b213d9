"""Draws of a curve that wanders between its changes, made again from a seed whenever they are wanted.

Such a draw has a state at every point, which for all the draws of a long series is too much to hold.
So a fit keeps the changes, a random key and a few summaries. The paths are drawn a window of points at
a time: first what the later windows know is passed back to each window's edge, and then each window
is drawn from the state in which the one before it ended. Given its edges, any window can be drawn alone.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree, UInt32

from jaxcp.backend import devices
from jaxcp.backend.calls import Call, OneAtATime, Outcome
from jaxcp.backend.elastic import Length, elastic
from jaxcp.backend.machine import cores, threads
from jaxcp.backend.programs import leaves_open, on_host
from jaxcp.core.arrays import Flag, Index, Key, Scalar
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast
from jaxcp.errors import InputError
from jaxcp.models.points import Data, as_points, deseasonalised_points
from jaxcp.models.records import FIRST, Sweep, Window

#: The points in a window, and the draws that are made side by side. Which random numbers a draw gets
#: depends on both, so a saved fit does too.
WINDOW = 16384
LANES = 32

#: The most groups of draws that are made at once, since each holds a whole window.
AT_ONCE = 2

#: Where each length compiles, a window has one of these, and at least so many columns.
_LENGTHS = (1024, 4096, WINDOW)
_FEW_COLUMNS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """All that the paths of some draws depend on besides their changes, in the engine's units and dtype.

    Attributes:
        model: The model, which `redraws_by_window`.
        x: The positions.
        y: The values, less any seasons that are not the model's own.
        extras: Further values for each point.
        noise_sd: σ in each segment of each draw.
        key: A raw random key.
        anchors: `Window.drawn_trend`. `effects` is as there too.
    """

    model: Any
    x: Float[np.ndarray, "n"]
    y: Float[np.ndarray, "n"]
    extras: dict[str, Float[np.ndarray, "n ..."]]
    noise_sd: Float[np.ndarray, "segments"]
    key: UInt32[np.ndarray, "2"]
    anchors: tuple[Float[np.ndarray, "segments"], ...] = ()
    effects: tuple[Float[np.ndarray, "segments"], ...] = ()


class Changes(NamedTuple):
    """Draws of the changes, as a ragged table like a `Posterior`'s. Kinds index the model's own."""

    offsets: Int[np.ndarray, "draws+1"]
    starts: Int[np.ndarray, "segments"]
    kinds: Int[np.ndarray, "segments"]


class NoiseReport(NamedTuple):
    """What is kept of a σ that drifts, as a `Report` keeps of the state."""

    total: Float[Array, "points"]
    at_starts: Float[Array, "lanes columns"]
    before_starts: Float[Array, "lanes columns"]
    last: Float[Array, "lanes"]


class Report(NamedTuple):
    """What is kept of one window of some draws. Sums are over the draws that were wanted."""

    edges: PyTree
    total: Float[Array, "state points"]
    outliers: Float[Array, "points"] | None
    at_starts: Float[Array, "lanes columns state"]
    before_starts: Float[Array, "lanes columns state"]
    last: Float[Array, "lanes state"]
    noise: NoiseReport | None


class Step(NamedTuple):
    """One sweep of one window."""

    window: int
    sweep: Sweep


def _window_program(
    active: Flag,
    _: None,
    key: Key,
    place: Int[Array, "2"],
    model: Any,
    data: Data,
    gap: Scalar,
    window: Window,
    wanted: Index,
) -> tuple[Report, Float[Array, "points state lanes"]]:
    """One sweep of a window, whose first point lies a `gap` after the one before. The paths are kept."""
    points, _order = as_points(data.x, data.y, active & jnp.asarray(data.mask), data.extras)
    model = cast(model, points.y.dtype)
    points = deseasonalised_points(model, points._replace(gap=points.gap.at[0].set(gap)))
    key = functools.reduce(jax.random.fold_in, place, threefry(key))
    paths, flags, sds, before, sd_before, edges = model.redraw_window(key, points, window)

    lanes = jnp.arange(LANES)
    counted = (lanes < wanted).astype(paths.dtype)
    starts = jnp.minimum(window.starts, paths.shape[0] - 1)
    earlier = paths[jnp.maximum(starts - 1, 0), :, lanes[:, None]]
    end = jnp.maximum(points.live.sum() - 1, 0)
    noise = None
    if sds is not None:
        sds_earlier = sds[jnp.maximum(starts - 1, 0), lanes[:, None]]
        noise = NoiseReport(
            total=(sds * counted[None]).sum(axis=1),
            at_starts=sds[starts, lanes[:, None]],
            before_starts=jnp.where(starts > 0, sds_earlier, sd_before[:, None]),
            last=sds[end],
        )
    report = Report(
        edges=edges,
        total=(paths * counted[None, None]).sum(axis=2).T,
        outliers=None if flags is None else (flags * counted[None]).sum(axis=1),
        at_starts=paths[starts, :, lanes[:, None]],
        before_starts=jnp.where(starts[..., None] > 0, earlier, before.T[:, None]),
        last=paths[end].T,
        noise=noise,
    )
    return report, paths


class Windows:
    """The state of a redraw: what each window's edges hold so far, for each group of draws.

    Attributes:
        steps: The sweeps, in the order in which they must first be made.
        made: How many of them have been.
    """

    def __init__(self, recipe: Recipe, changes: Changes) -> None:
        self._recipe = recipe
        self._changes = changes
        self._draws = len(changes.offsets) - 1
        self._count = -(-len(recipe.x) // WINDOW)
        self._groups = range(-(-self._draws // LANES))
        # Each draw's segments in turn on one line, so that one search finds a point in all the draws.
        self._line = (
            np.repeat(self._origins(np.arange(self._draws)), np.diff(changes.offsets)) + changes.starts
        )
        self._model = jax.tree.map(lambda leaf: np.asarray(leaf, recipe.y.dtype), recipe.model)
        blank = self._model.blank_edges(np.zeros(LANES, recipe.y.dtype))
        self._edges = [[blank for _ in self._groups] for _ in range(self._count)]
        windows = range(self._count)
        self.steps = [
            *(Step(window, Sweep.FILTER) for window in windows[:-1]),
            *(Step(window, Sweep.BACKWARD) for window in windows[:0:-1]),
            *(Step(window, Sweep.DRAW) for window in windows),
        ]
        self.made = 0

    def _origins(self, draws: Int[np.ndarray, "some"]) -> Int[np.ndarray, "some"]:
        return draws.astype(np.int64) * (self._count * WINDOW)

    def points(self, window: int) -> slice:
        return slice(window * WINDOW, min((window + 1) * WINDOW, len(self._recipe.x)))

    def draws(self, group: int) -> slice:
        return slice(group * LANES, min((group + 1) * LANES, self._draws))

    def segments(
        self, window: int
    ) -> tuple[Int[np.ndarray, "rows columns"], Int[np.ndarray, "rows columns"]]:
        """Each draw's row for the segment that runs into a window, and then for those that start in it.

        Also says which of the cells are those that start in it. The last draw fills up the last group.
        """
        origins = self._origins(np.minimum(np.arange(len(self._groups) * LANES), self._draws - 1))
        first, end = (np.searchsorted(self._line, origins + edge * WINDOW) for edge in (window, window + 1))
        rows = first[:, None] - 1 + np.arange((end - first).max() + 1)
        inside = (rows >= first[:, None]) & (rows < end[:, None])
        return np.clip(rows, 0 if window else first[:, None], end[:, None] - 1), inside

    def calls(self, are_open: bool, step: Step, keep: bool = False) -> list[Call]:
        """A call for each group of draws. With `keep`, each leaves its paths."""
        recipe = self._recipe
        own = self.points(step.window)
        count = own.stop - own.start
        rows, inside = self.segments(step.window)
        length: int | Length = next(each for each in _LENGTHS if each >= min(len(recipe.x), WINDOW))
        columns: int | Length = (
            _FEW_COLUMNS if rows.shape[1] <= _FEW_COLUMNS else 4 ** math.ceil(math.log(rows.shape[1], 4))
        )
        if are_open:
            length = Length.holding(count, "runs", 32)
            columns = Length.holding(rows.shape[1], "columns", 1)
        spare = [(0, 0), (0, int(columns) - rows.shape[1])]
        rows = np.pad(rows, spare, mode="edge")
        inside = np.pad(inside, spare)
        starts = np.where(inside, self._changes.starts[rows] - own.start, int(length)).astype(np.int32)
        kinds = np.where(inside, self._changes.kinds[rows], FIRST).astype(np.int32)
        taken = np.minimum(np.arange(int(length)), count - 1) + own.start

        def padded(values: np.ndarray) -> PyTree:
            return elastic(values[taken], length)

        mask = elastic(np.arange(int(length)) < count, length)
        data = Data(padded(recipe.x), padded(recipe.y), mask, jax.tree.map(padded, recipe.extras))
        gap = recipe.x[own.start] - recipe.x[max(own.start - 1, 0)]
        calls = []
        for group in self._groups:
            lanes = slice(group * LANES, (group + 1) * LANES)
            tables = (elastic(table[lanes], LANES, columns) for table in (starts, kinds))
            by_segment = jax.tree.map(
                lambda values, own=rows[lanes]: elastic(values[own], LANES, columns),
                (recipe.noise_sd, recipe.anchors, recipe.effects),
            )
            edges = self._edges[step.window][group]
            window = Window._make([*tables, *by_segment, edges, np.int32(step.sweep)])
            place = np.array([group, step.window], np.uint32)
            wanted = np.int32(self._draws - group * LANES)
            arguments = recipe.key, place, self._model, data, gap, window, wanted
            memory = int(length) * LANES * 30 * recipe.y.itemsize
            calls.append(Call(_window_program, arguments, {}, memory, keep=keep, alike=len(self._groups)))
        return calls

    def take(self, number: int, reports: Sequence[Report]) -> None:
        """Pass what one of the `steps` found on to the window beside it. To do so twice does no harm."""
        window, sweep = self.steps[number]
        neighbour = window - 1 if sweep == Sweep.BACKWARD else window + 1
        if neighbour < self._count:
            for group, report in enumerate(reports):
                edges = list(self._edges[neighbour][group])
                edges[sweep] = report.edges[sweep]
                self._edges[neighbour][group] = tuple(edges)
        self.made = max(self.made, number + 1)

    def paths(self, window: int) -> Iterator[tuple[slice, Float[np.ndarray, "points state lanes"]]]:
        """Each group's draws, and their state at the points of a window. This runs on the host."""
        context = devices.Context.here(devices.host(), self._recipe.y.dtype.name)
        wanted = Step(window, Sweep.DRAW)
        with threads(min(cores(), AT_ONCE)) as helpers:
            backend = OneAtATime(context, helpers, lambda _: None)

            def outcomes(step: Step) -> Iterator[Outcome]:
                with context.entered():
                    calls = self.calls(leaves_open(self._recipe.model), step, keep=step == wanted)
                # Only a few at a time, since each may hold its paths.
                for first in range(0, len(calls), AT_ONCE):
                    for _, outcome in backend.run(calls[first : first + AT_ONCE]):
                        if isinstance(outcome, InputError):
                            raise outcome
                        yield outcome

            while (number := self.made) < self.steps.index(wanted):
                self.take(number, [outcome.report for outcome in outcomes(self.steps[number])])
            reports = []
            for group, (report, kept, _) in enumerate(outcomes(wanted)):
                assert kept is not None
                reports.append(report)
                draws = self.draws(group)
                yield draws, on_host(kept.arrays)[..., : draws.stop - draws.start]
        self.take(self.steps.index(wanted), reports)
