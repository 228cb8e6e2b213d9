"""Draws of the curve and of new observations, at places between and beyond the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend import devices
from jaxcp.core.keys import PREDICT, key_for, threefry
from jaxcp.core.pytree import cast
from jaxcp.errors import InputError, NumericalError
from jaxcp.models.protocols import NO_CHANGE, Point
from jaxcp.models.simulation import draw_changes

#: The most values (draws × steps ahead) that a forecast simulates.
_MOST_VALUES = 2**26


def tails(level: float) -> list[float]:
    """The two quantiles of a central interval."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.9, not {level!r}")
    return [(1 - level) / 2, (1 + level) / 2]


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """The posterior at chosen places.

    Attributes:
        x: The places, as given.
        mean: The posterior mean of the curve.
    """

    x: Any
    mean: np.ndarray
    _curves: np.ndarray = dataclasses.field(repr=False)
    _observe: Callable[[], np.ndarray] = dataclasses.field(repr=False)

    def curves(self) -> np.ndarray:
        """Draws of the curve, shape (draws, len(x))."""
        return self._curves.copy()

    def observations(self) -> np.ndarray:
        """Draws of a new observation at each place, shape (draws, len(x))."""
        return self._observe().copy()

    def band(self, level: float = 0.9, *, observations: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise band (lower, upper) for the curve, or for new observations."""
        lower, upper = np.quantile(self._observe() if observations else self._curves, tails(level), axis=0)
        return lower, upper


class Present(NamedTuple):
    """Each draw's segment at the last point: where the future starts from."""

    state: np.ndarray
    noise_sd: np.ndarray
    age: np.ndarray
    kind: np.ndarray


def predict(
    model: Any,
    labels: Any,
    x: np.ndarray,
    extras: dict[str, np.ndarray],
    past: tuple[np.ndarray, np.ndarray],
    present: Present,
    last: float,
    spacing: float,
    seed: int,
    device: jax.Device | None = None,
) -> Prediction:
    """Join draws of the trend up to the last point with simulations of what follows it.

    Args:
        past: The trend and σ at the x up to `last`, each (draws, those x).
        spacing: Future changes can fall at steps this far apart, as the data's did.
        device: Where to simulate; by default where a single fit would run.
    """
    device = devices.choose(device)
    ahead, draws = x > last, len(present.age)
    curves, observations = np.empty((draws, len(x))), np.empty((draws, len(x)))

    def at(rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[rows] for name, values in extras.items()}

    curves[:, ~ahead] = past[0] + model.regression(x[~ahead], at(~ahead))
    if ahead.any():
        points, strides, places = _future_points(x[ahead], at(ahead), last, spacing, draws)
        with devices.on(device, "float64"):
            futures = _futures(key_for(seed, PREDICT, 0), model, points, strides, present)
            observations[:, ahead], curves[:, ahead] = (np.asarray(each)[:, places] for each in futures)
    if not np.isfinite(curves).all():
        raise NumericalError("the prediction is not finite: ask for places nearer the data")

    @functools.cache
    def observe() -> np.ndarray:
        if not ahead.all():
            with devices.on(device, "float64"):
                observations[:, ~ahead] = _observations(
                    key_for(seed, PREDICT, 1), model, x[~ahead], at(~ahead), *past
                )
        return observations

    return Prediction(labels, curves.mean(axis=0), curves, observe)


def _future_points(
    x: np.ndarray, extras: dict[str, np.ndarray], last: float, spacing: float, draws: int
) -> tuple[Point, np.ndarray, np.ndarray]:
    """The wanted x merged with a regular grid, the grid's strides, and where the x went.

    Only the grid's points may take a change. A stride is the distance from one of them to the one
    before, and is 0 at the other points.
    """
    steps = (x - last) / spacing
    count = int(min(steps.max() + 1e-3, _MOST_VALUES))
    if (count + len(x)) * draws > _MOST_VALUES:
        raise InputError(
            f"x lies {steps.max():,.0f} steps beyond the data and the limit with {draws:,} draws is "
            f"{_MOST_VALUES // draws:,}: check its units, or use fewer draws"
        )
    grid = last + spacing * np.arange(1, count + 1)
    on_grid = (abs(steps - np.round(steps)) < 1e-3) & (steps > 0.5)
    grid[np.round(steps[on_grid]).astype(int) - 1] = x[on_grid]
    merged = np.concatenate([grid, x])
    order = np.argsort(merged, kind="stable")
    places = np.argsort(order)[count:]
    order = np.pad(
        order, (0, max(64, 1 << (len(order) - 1).bit_length()) - len(order)), constant_values=order[-1]
    )
    more = {name: values[np.maximum(order - count, 0)] for name, values in extras.items()}
    yes = np.ones(len(order), bool)
    fields: Any = merged[order], np.diff(merged[order], prepend=last), 0.0 * yes, yes, yes, more
    strides = np.concatenate([np.diff(grid, prepend=last), np.zeros(len(x))])
    return Point(*fields), strides[order], places


@jax.jit
def _futures(key: Array, model: Any, points: Point, strides: Array, present: Present) -> tuple[Array, Array]:
    model = cast(model, points.x.dtype)

    def one(key: Array, now: Present) -> tuple[Array, Array]:
        change_key, series_key = jax.random.split(key)
        kinds = draw_changes(change_key, model, points._replace(gap=strides), strides > 0, now.age, now.kind)
        return model.simulate(series_key, kinds, points, now.noise_sd, now.state)[:2]

    return jax.vmap(one)(jax.random.split(threefry(key), len(present.age)), present)


@jax.jit
def _observations(
    key: Array, model: Any, x: Array, extras: dict[str, Array], trend: Array, noise_sd: Array
) -> Array:
    model = cast(model, x.dtype)

    def one(key: Array, x: Array, extras: dict[str, Array], level: Array, sd: Array) -> Array:
        zero, yes = jnp.zeros(1, x.dtype), jnp.ones(1, bool)
        point = Point(x[None], zero, zero, yes, yes, {name: value[None] for name, value in extras.items()})
        return model.simulate(key, jnp.full(1, NO_CHANGE), point, sd, level[None])[0][0]

    return jax.vmap(jax.vmap(one), (0, None, None, 0, 0))(
        jax.random.split(threefry(key), trend.shape), x, extras, trend, noise_sd
    )
