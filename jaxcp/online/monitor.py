"""The compiled loop behind `Stream`: filter some points, read off the state, raise alarms."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.backend import programs
from jaxcp.backend.elastic import Length
from jaxcp.backend.kernel import meshless
from jaxcp.core.arrays import AnyArray, Index, Key, Scalar
from jaxcp.core.keys import threefry
from jaxcp.inference.online import OnlineState, init, take
from jaxcp.inference.particles import Particles, at_slot
from jaxcp.models.description import shape_of_a_value
from jaxcp.models.points import with_value
from jaxcp.models.protocols import Family, Joint
from jaxcp.models.records import FIRST, Belief, Extras, Point
from jaxcp.posterior.forecast import Present

#: Points in one call. Single points use the same program, so chunking cannot change a result.
CHUNK = 64

Number = TypeVar("Number")

#: A row for each point: its `Reading`, and then the probability of a new change by kind. With channels, the
#: reading's level and slope are 0, and `OF_EACH_CHANNEL` follows.
ReadingTable = Float[Array, "chunk columns"]


class Reading(NamedTuple, Generic[Number]):
    """What is read off the filter at one point, all as floats.

    Attributes:
        fired: 1 if an alarm fired, or else 0.
        age: How many points ago the likeliest new change was.
    """

    log_predictive: Number
    level: Number
    level_sd: Number
    slope: Number
    slope_sd: Number
    fired: Number
    age: Number


READING_COLUMNS = len(Reading._fields)

#: What is read for each channel, all the channels' in turn. The last is given that there is a new change.
OF_EACH_CHANNEL = ("level", "level_sd", "slope", "slope_sd", "took_part")


class Monitor(NamedTuple):
    """All that the compiled loop carries.

    Attributes:
        model: The model, in the engine's units.
        state: Its filter.
        threshold: The probability at which an alarm fires.
        window: How many points back the change may lie.
        first_unannounced: The first index at which a change has had no alarm.
    """

    model: Family
    state: OnlineState
    threshold: Scalar
    window: Index
    first_unannounced: Index


class _Layout(NamedTuple):
    """How to unpack: a monitor's structure, and the shape and dtype of each leaf."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]


class Packed(NamedTuple):
    """A monitor as two flat arrays, since a call costs a microsecond for each array that it is given."""

    floats: Float[AnyArray, "floats"]
    integers: Int[AnyArray, "integers"]
    layout: _Layout

    @classmethod
    def of(cls, monitor: Monitor) -> "Packed":
        """Pack a monitor of NumPy arrays, or of JAX arrays."""
        leaves, structure = jax.tree.flatten(monitor)
        concatenate = monitor.threshold.__array_namespace__().concat
        return cls(
            floats=concatenate([leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"]),
            integers=concatenate([leaf.ravel().view("int32") for leaf in leaves if leaf.dtype.kind != "f"]),
            layout=_Layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)),
        )

    def unpacked(self) -> Monitor:
        """What was packed."""
        arrays = {True: self.floats, False: self.integers}
        used = {True: 0, False: 0}
        leaves = []
        for shape, dtype in self.layout.leaves:
            is_float = dtype.kind == "f"
            first = used[is_float]
            used[is_float] += math.prod(shape)
            leaves.append(arrays[is_float][first : used[is_float]].view(dtype).reshape(shape))
        return jax.tree.unflatten(self.layout.structure, leaves)

    def on_host(self) -> Any:
        """The `Monitor` that was packed, as NumPy arrays."""
        return Packed(np.asarray(self.floats), np.asarray(self.integers), self.layout).unpacked()


def begin(key: np.ndarray, model: Family, threshold: np.ndarray, window: np.int32, capacity: int) -> Packed:
    """A monitor that has seen nothing, in the dtype of `threshold`."""
    state = programs.run(_first_state, key, model, capacity=capacity, dtype=threshold.dtype.name)
    return Packed.of(Monitor._make([model, state, threshold, window, np.int32(1)]))


def _first_state(key: Key, model: Family, *, capacity: int, dtype: str) -> OnlineState:
    return init(key, model, capacity, dtype=dtype)


#: From the arrays of a `Packed`, a table of points and their extras, to those arrays and the readings.
Watch = Callable[[AnyArray, AnyArray, np.ndarray, Extras], Sequence[AnyArray]]


def watcher(packed: Packed, table: Float[np.ndarray, "chunk columns"], extras: Extras) -> Watch:
    """`watch`, compiled for arguments like these on JAX's default device."""
    arguments = packed.floats, packed.integers, table, extras
    return programs.compiled(watch, arguments, {"layout": packed.layout}).quickest()


@meshless
def watch(
    floats: Float[Array, "floats"],
    integers: Int[Array, "integers"],
    table: Float[Array, "chunk columns"],
    extras: Extras,
    *,
    layout: _Layout,
) -> tuple[AnyArray, AnyArray, ReadingTable]:
    """Take in some points.

    Args:
        floats: Those of the packed monitor.
        integers: Likewise.
        table: Rows of x, the gap, y in each channel, and 1; and then rows of zeros, which are not read.
        extras: Further values for each row.
        layout: That of the packed monitor.

    Returns:
        Both arrays after those points, and what was read at each.
    """
    monitor = Packed(floats, integers, layout).unpacked()
    shape = shape_of_a_value(monitor.model)

    def body(
        row: Index, carry: tuple[OnlineState, Index, ReadingTable]
    ) -> tuple[OnlineState, Index, ReadingTable]:
        state, first_unannounced, readings = carry
        x, gap = table[row, :2]
        y = table[row, 2:-1].reshape(shape)
        own_extras = {name: jnp.asarray(values)[row] for name, values in extras.items()}
        point = with_value(Point(x, gap, y, jnp.array(True), jnp.array(True), own_extras), y)
        state, log_predictive = take(monitor.model, state, point)
        recent = _recent(monitor._replace(state=state, first_unannounced=first_unannounced))
        fired, age, chances = _alarm(monitor._replace(state=state), recent)
        curve = _level_and_slope(monitor.model, state.particles)
        level, level_sd, slope, slope_sd = [jnp.zeros_like(x)] * 4 if shape else curve
        reading = Reading(log_predictive, level, level_sd, slope, slope_sd, fired, age)
        numbers = jnp.stack([*reading, *chances], dtype=x.dtype)
        if isinstance(monitor.model, Joint):
            took_part = (monitor.model.chances_of_taking_part(state.particles.belief) * recent[None]).sum(
                axis=1
            )
            took_part = took_part / jnp.maximum(recent.sum(), jnp.finfo(x.dtype).tiny)
            numbers = jnp.concatenate([numbers, *curve, took_part])
        readings = lax.dynamic_update_index_in_dim(readings, numbers, row, 0)
        return state, jnp.where(fired, state.count, first_unannounced), readings

    rows = table[:, -1].astype(jnp.int32).sum()
    columns = READING_COLUMNS + len(monitor.model.kinds) + len(OF_EACH_CHANNEL) * sum(shape)
    blank = jnp.zeros((len(table), columns), table.dtype)
    state, first_unannounced, readings = lax.fori_loop(
        0, rows, body, (monitor.state, monitor.first_unannounced, blank)
    )
    after = Packed.of(monitor._replace(state=state, first_unannounced=first_unannounced))
    return after.floats, after.integers, readings


def _level_and_slope(model: Family, particles: Particles) -> list[Scalar]:
    """The mean and the sd of each. A slope that the model lacks is 0, and a level that it cannot read NaN."""
    shape = shape_of_a_value(model)
    weights = jnp.expand_dims(jnp.exp(particles.log_weights), range(len(shape)))
    found = []
    for means, variances in model.moments(particles.belief):
        mean = (weights * means).sum(axis=-1)
        variance = jnp.where(weights > 0, weights * (variances + (means - mean[..., None]) ** 2), 0).sum(
            axis=-1
        )
        found += [mean, jnp.sqrt(variance)]
    return found + [jnp.full(shape, 0 if found else jnp.nan, weights.dtype)] * (4 - len(found))


def _recent(monitor: Monitor) -> Float[Array, "slots"]:
    """The weight of each particle whose change is new, and 0 for the others."""
    particles = monitor.state.particles
    earliest = jnp.maximum(monitor.first_unannounced, monitor.state.count - monitor.window)
    return jnp.where(particles.starts >= earliest, jnp.exp(particles.log_weights), 0)


def _alarm(monitor: Monitor, recent: Float[Array, "slots"]) -> tuple[Array, Index, list[Scalar]]:
    """Whether an alarm fires, the age of the likeliest new change, and P(a new change) by kind."""
    particles = monitor.state.particles
    count = monitor.state.count
    chances = []
    for number, kind in enumerate(monitor.model.kinds):
        # Bends are how a flexible model follows a smooth curve, and raise no alarm.
        alarming = kind.carries < 2 or kind.fresh_noise or kind.step is not None or kind.moves_effects
        chances.append(jnp.where(particles.kinds == number, recent, 0).sum() * alarming)
    start = jnp.where(recent == recent.max(), particles.starts, 0).max()
    return sum(chances) >= monitor.threshold, count - 1 - start, chances


def present(key: np.ndarray, packed: Packed, draws: int) -> Present:
    """Draws of the current segment, in the engine's units."""
    model, state, *_ = packed.on_host()
    rows = Length.holding(draws, "draws", 16) if programs.leaves_open(model) else -(-draws // 1000) * 1000
    return jax.tree.map(lambda table: table[:draws], programs.run(_present, key, model, state, draws=rows))


def _present(key: Key, model: Family, state: OnlineState, *, draws: int) -> Present:
    pick_key, draw_key = jax.random.split(threefry(key))
    slots = jax.random.categorical(pick_key, state.particles.log_weights, shape=(draws,))
    chosen = jax.vmap(at_slot, (None, 0))(state.particles, slots)

    def draw(key: Key, belief: Belief) -> tuple[Float[Array, "state"], Scalar]:
        return model.snapshot(model.draw(key, belief, FIRST, model.blank(), jnp.zeros_like(state.x)))

    values, noise_sd = jax.vmap(draw)(jax.random.split(draw_key, draws), chosen.belief)
    return Present(values, noise_sd, state.count - chosen.starts, chosen.kinds)
