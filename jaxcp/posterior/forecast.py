"""Draws of the curve and of new observations, at places between and beyond the data."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcp.backend import devices, programs
from jaxcp.backend.elastic import Length, elastic
from jaxcp.core.arrays import AnyArray, Index, Key, Scalar
from jaxcp.core.keys import PREDICT, key_for, threefry
from jaxcp.core.pytree import cast
from jaxcp.data.axis import Axis, Labels, Positions, Values
from jaxcp.data.series import read_extras
from jaxcp.errors import InputError, NumericalError
from jaxcp.models.description import law_of
from jaxcp.models.points import host_points
from jaxcp.models.protocols import Simulable
from jaxcp.models.records import FIRST, NO_CHANGE, Extras, Point
from jaxcp.models.simulation import draw_changes
from jaxcp.posterior.draws import CurveTable, Places, Posterior, check_table_size, rows_of, tails

#: The most values (draws × steps ahead) that a forecast simulates.
_MOST_VALUES = 2**26

#: Draws simulated in one call. Their number, and how they are shared among models, then compile nothing.
_LANES = 128

#: Where each length compiles, a forecast has at least so many points, and more are padded to a power of 2.
_FEW_POINTS = 64

#: A place within this part of a step from the regular grid is taken to lie on it.
_SLACK = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """The posterior at chosen places.

    With channels, every array has a last axis for them. Each is forecast apart from the others.

    Attributes:
        x: The places, as given.
        mean: The posterior mean of the curve.
    """

    x: Labels
    mean: Places
    _curves: CurveTable = dataclasses.field(repr=False)
    _observe: Callable[[], CurveTable] = dataclasses.field(repr=False)
    _sizes: Places | float = dataclasses.field(default=1.0, repr=False)  # The exposure, or the trials.

    def curves(self) -> CurveTable:
        """Draws of the curve.

        Returns:
            A row for each draw, and a column for each place.
        """
        return self._curves.copy()

    def observations(self) -> CurveTable:
        """Draws of a new observation at each place.

        Returns:
            A row for each draw, and a column for each place.
        """
        return self._observe().copy()

    def band(self, level: float = 0.9, *, observations: bool = False) -> tuple[Places, Places]:
        """A pointwise credible band.

        Args:
            level: Its probability.
            observations: Whether it is for new observations, or else for the curve.

        Returns:
            The lower edge and the upper.
        """
        lower, upper = np.quantile(self._observe() if observations else self._curves, tails(level), axis=0)
        return lower, upper

    def _in_channel(self, channel: int) -> "Prediction":
        return Prediction(
            self.x,
            self.mean[:, channel],
            self._curves[..., channel],
            lambda: self._observe()[..., channel],
            np.broadcast_to(self._sizes, self.mean.shape)[:, channel],
        )


def joined(channels: Sequence[Prediction]) -> Prediction:
    """The predictions for several channels as one."""
    curves = np.stack([own._curves for own in channels], axis=-1)
    return Prediction(
        channels[0].x,
        curves.mean(axis=0),
        curves,
        lambda: np.stack([own._observe() for own in channels], axis=-1),
        np.stack([np.broadcast_to(own._sizes, own.mean.shape) for own in channels], axis=-1),
    )


class Query(NamedTuple):
    """Where a prediction is wanted: as the user wrote it, as numbers, and with what extras."""

    labels: Labels
    x: Places
    extras: Extras

    @classmethod
    def read(cls, axis: Axis, x: Positions, extras: Mapping[str, Values | None], draws: int) -> "Query":
        """Check what the user asked of a posterior with so many draws."""
        places = axis.numbers(x)
        check_table_size(draws, len(places))
        return cls(axis.labels(places), places, read_extras(extras, places))


class Past(NamedTuple):
    """Each draw at those places of a query that are not beyond the last point.

    Attributes:
        trend: With whatever else its state adds to the curve, or to the predictor.
    """

    trend: Float[AnyArray, "draws places"]
    noise_sd: Float[AnyArray, "draws places"]


class Present(NamedTuple):
    """Each draw's segment at the last point: where the future starts from."""

    state: Float[AnyArray, "draws state"]
    noise_sd: Float[AnyArray, "draws"]
    age: Int[AnyArray, "draws"]
    kind: Int[AnyArray, "draws"]


class Basis(NamedTuple):
    """The draws of one model, which go on under that model."""

    model: Simulable
    past: Past
    present: Present


def bases_of(posterior: Posterior, query: Query) -> list[Basis]:
    """What a prediction starts from, for each model that a posterior's draws came from."""
    is_inside = query.x <= posterior.x[-1]
    inside = query.x[is_inside]
    trend = posterior.derivative(inside, 0) + posterior.loaded(inside, rows_of(query.extras, is_inside))
    noise_sd = posterior.noise_sd_at(posterior.point_before(inside))
    coefficients = posterior.at_end()
    bases = []
    for source, draws in posterior.by_source():
        model = source.model
        last = posterior.last_segments[draws]
        kind = posterior.kinds[last] - source.first_kind
        present = Present(
            state=np.hstack([coefficients[draws, : model.model_traits().terms], source.hidden]),
            noise_sd=posterior.closing_noise_sd[last],
            age=len(posterior.x) - posterior.starts[last],
            # In a file of version 1, one model stands for the draws of all, whose kinds it may lack.
            kind=np.where((kind >= 0) & (kind < len(model.kinds)), kind, FIRST),
        )
        bases.append(Basis(model, Past(trend[draws], noise_sd[draws]), present))
    return bases


def predict(
    bases: Sequence[Basis],
    query: Query,
    last: float,
    spacing: float,
    seed: int,
    device: jax.Device | None = None,
    added: CurveTable | float = 0.0,
) -> Prediction:
    """Join draws of the curve up to the last point with simulations of what follows it.

    Args:
        bases: The draws, by model.
        query: The places.
        last: The x of the last point.
        spacing: Future changes can fall at steps this far apart, as the data's did.
        seed: The seed of the fit or the stream.
        device: Where to simulate; by default where a single fit would run.
        added: What each draw's curve has besides what its model gives.

    Returns:
        The prediction. It draws observations up to the last point only when asked for them.
    """
    device = devices.choose(device)
    ahead = query.x > last
    past_x = query.x[~ahead]
    past_extras = rows_of(query.extras, ~ahead)
    curves = np.empty((sum(len(basis.present.age) for basis in bases), len(query.x)))
    observations = np.empty_like(curves)
    curves[:, ~ahead] = np.vstack(
        [
            law_of(model).inverse_link(np.asarray(past.trend + model.regression(past_x, past_extras)))
            for model, past, _ in bases
        ]
    )
    if ahead.any():
        future = future_points(query.x[ahead], rows_of(query.extras, ahead), last, spacing, len(curves))
        key = key_for(seed, PREDICT, 0)
        with devices.on(device, "float64"):
            for rows, numbers, basis in _in_lanes(bases):
                padded = _padding(basis.model, len(future.strides))
                points, strides = jax.tree.map(padded, (future.points, future.strides))
                drawn = programs.run(_futures, key, numbers, basis.model, points, strides, basis.present)
                for table, values in zip((observations, curves), drawn, strict=True):
                    table[rows, ahead] = values[: rows.stop - rows.start, future.places]
    curves += added
    if not np.isfinite(curves).all():
        raise NumericalError("the prediction is not finite: ask for places nearer the data")

    @functools.cache
    def observe() -> CurveTable:
        if len(past_x):
            key = key_for(seed, PREDICT, 1)
            with devices.on(device, "float64"):
                for rows, numbers, basis in _in_lanes(bases):
                    places = past_x, past_extras, Past(*(table.T for table in basis.past))
                    places = jax.tree.map(_padding(basis.model, len(past_x)), places)
                    drawn = programs.run(_observations, key, numbers, basis.model, *places)
                    observations[rows, ~ahead] = drawn[: len(past_x), : rows.stop - rows.start].T
        return observations + added

    sizes = np.asarray(query.extras.get("exposure", query.extras.get("trials", 1.0)))
    return Prediction(query.labels, curves.mean(axis=0), curves, observe, sizes)


def _padding(model: Simulable, count: int) -> Callable[[np.ndarray], PyTree]:
    """What takes an array with a row for each of so many points to the length that is compiled for."""
    length: int | Length = max(_FEW_POINTS, 1 << (count - 1).bit_length())
    if programs.leaves_open(model):
        length = Length.holding(count, "points", 1)
    return lambda values: elastic(values.take(np.arange(int(length)), axis=0, mode="clip"), length)


def _in_lanes(bases: Sequence[Basis]) -> Iterator[tuple[slice, Int[np.ndarray, "lanes"], Basis]]:
    """Equal batches of one model's draws: the rows that they fill, each lane's number, and the draws.

    A batch that is short repeats its last draw.
    """
    before = 0
    for model, past, present in bases:
        count = len(present.age)
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        present = present._replace(age=present.age.astype(np.int32), kind=present.kind.astype(np.int32))
        for first in range(0, count, _LANES):
            own = np.minimum(first + np.arange(_LANES), count - 1)
            rows = slice(before + first, before + min(first + _LANES, count))
            yield rows, before + own, Basis(model, *jax.tree.map(operator.itemgetter(own), (past, present)))
        before += count


class Future(NamedTuple):
    """The places wanted, merged with a regular grid. Only the grid's points may take a change.

    Attributes:
        points: All of them in order.
        strides: The distance from each grid point to the one before; 0 at the other points.
        places: Where among the points each place went.
    """

    points: Point
    strides: Float[np.ndarray, "points"]
    places: Int[np.ndarray, "places"]


def future_points(x: Places, extras: Extras, last: float, spacing: float, draws: int) -> Future:
    """Lay out places beyond the data. The arguments are as for `predict`."""
    steps = (x - last) / spacing
    count = int(min(steps.max() + _SLACK, _MOST_VALUES))
    if (count + len(x)) * draws > _MOST_VALUES:
        raise InputError(
            f"x lies {steps.max():,.0f} steps beyond the data and the limit with {draws:,} draws is "
            f"{_MOST_VALUES // draws:,}: check its units, or use fewer draws"
        )
    grid = last + spacing * np.arange(1, count + 1)
    on_grid = (abs(steps - np.round(steps)) < _SLACK) & (steps > 0.5)
    grid[np.round(steps[on_grid]).astype(int) - 1] = x[on_grid]
    merged = np.concatenate([grid, x])
    order = np.argsort(merged, kind="stable")
    places = np.argsort(order)[count:]
    points = host_points(
        merged[order], np.zeros(len(order)), rows_of(extras, np.maximum(order - count, 0)), x_before=last
    )
    strides = np.concatenate([np.diff(grid, prepend=last), np.zeros(len(x))])
    return Future(points, strides[order], places)


def _futures(
    key: Key,
    numbers: Int[Array, "lanes"],
    model: Simulable,
    points: Point,
    strides: Float[Array, "points"],
    present: Present,
) -> tuple[Float[Array, "lanes points"], ...]:
    """Observations and the curve at the points. A draw's number is all that sets its random numbers."""
    model = cast(model, points.x.dtype)

    def one(number: Index, now: PyTree) -> tuple[Float[Array, "points"], ...]:
        change_key, series_key = jax.random.split(jax.random.fold_in(threefry(key), number))
        kinds = draw_changes(change_key, model, points._replace(gap=strides), strides > 0, now.age, now.kind)
        return model.simulate(series_key, kinds, points, now.noise_sd, now.state)[:2]

    return jax.vmap(one)(numbers, present)


def _observations(
    key: Key,
    numbers: Int[Array, "lanes"],
    model: Simulable,
    x: Float[Array, "places"],
    extras: Extras,
    past: Past,
) -> Float[Array, "places lanes"]:
    """A new observation around each draw's trend at each x. `past` has a row for each x."""
    model = cast(model, x.dtype)

    def one(key: Key, place: Index, x: Scalar, extras: PyTree, level: Scalar, sd: Scalar) -> Scalar:
        zero = jnp.zeros(1, x.dtype)
        true = jnp.ones(1, bool)
        point = Point(x[None], zero, zero, true, true, {name: value[None] for name, value in extras.items()})
        cell_key = jax.random.fold_in(key, place)
        return model.simulate(cell_key, jnp.full(1, NO_CHANGE), point, sd, level[None])[0][0]

    keys = jax.vmap(functools.partial(jax.random.fold_in, threefry(key)))(numbers)
    each_draw = jax.vmap(one, (0, None, None, None, 0, 0))
    return jax.vmap(each_draw, (None, 0, 0, 0, 0, 0))(
        keys, jnp.arange(x.size), x, extras, *map(jnp.asarray, past)
    )
