"""Made-up models and series, in given shapes, on which a fused kernel is tried before it is used."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxcp.inference.particles import Particles, Settings
from jaxcp.inference.resampling import probability_grid
from jaxcp.models.records import KNOWN_KINDS, SEEN, Point

#: The points in each series, in turn: several stretches, part of an interval, none, and whole stretches.
#: None stands for a series with no step, that just overfills the slots. Its particles are all of like
#: weight, so that a fault in pruning any of them shows in the evidence.
_LENGTHS = (400, None, 5, 0, 256, None)

#: The chance of a step before each point of the others.
_STEPS = 0.03

#: The fewest and the most particles that a series loses to pruning. With more, some choice is always close.
_PRUNED = 8, 96

#: Rounding moves pruning's running sum by a few steps of its grid, and the uniforms are nudged by this many.
_NUDGE = 64

#: The grid of a smaller capacity than this is finer than the rounding of the weights.
_LEAST_CAPACITY = 128


class Example(NamedTuple):
    """A model, its points, and the uniforms that prune them: as drawn, and then nudged each way."""

    model: PyTree
    points: Point
    uniforms: list[Float[np.ndarray, "*stretches intervals"]]


def made_up(
    random: np.random.Generator, series: int, model: PyTree, points: Point, settings: Settings, room: int
) -> Example:
    """One series of a trial, with uneven gaps, ties, missing values, steps and padding.

    Args:
        random: The source of all that is made up.
        series: Its number in the trial.
        model: The shapes of a model.
        points: The shapes of the points, by interval and point.
        settings: The filter's shape.
        room: How many particles can be born before any is pruned.
    """
    births = (room + int(random.integers(*_PRUNED))) // settings.kinds + settings.interval
    length = _LENGTHS[series % len(_LENGTHS)]
    nudge = _NUDGE * probability_grid(max(settings.capacity, _LEAST_CAPACITY), points.y.dtype)
    uniforms = random.uniform(0.1, 0.9, points.x.shape[:-1])
    return Example(
        _model(random, model, 2 / births),
        _points(random, points, births, *((births, 0) if length is None else (length, _STEPS))),
        [uniforms, uniforms - nudge, uniforms + nudge],
    )


def crowded(random: np.random.Generator, particles: Particles) -> Particles:
    """The same particles, with a weight in every slot."""
    weights = random.dirichlet(np.full(particles.log_weights.shape, 0.5))
    return particles._replace(log_weights=np.log(weights))  # type: ignore[arg-type]


def _model(random: np.random.Generator, model: PyTree, rarity: float) -> PyTree:
    """Numbers near a half are in range for a scale, a probability and a correlation alike.

    Those of the length law are less by a factor, so that a segment can outlast several prunings.
    """

    def leaf(path: tuple, shape: jax.ShapeDtypeStruct) -> np.ndarray:
        is_length_law = ".lengths" in jax.tree_util.keystr(path)
        return np.asarray(
            random.uniform(0.3, 0.7, shape.shape) * (rarity if is_length_law else 1), shape.dtype
        )

    return jax.tree.map_with_path(leaf, model)


def _points(random: np.random.Generator, shapes: Point, births: int, length: int, steps: float) -> Point:
    """No segment starts at a tie, so ties hold the births in a long series to about this number."""
    size = shapes.x.size
    length = min(length, size)
    live = np.arange(size) < length
    apart = live & (np.arange(size) > 0) & (random.random(size) * length < births)
    gap = apart * random.exponential(1 / births, size)
    observed = live & (random.random(size) < 0.9)

    channels = shapes.y.size // size
    levels = random.uniform(0.2, 0.5, (size + 1, channels))[np.cumsum(random.random(size) < steps)]
    # Some families take only values below 1, and to the others those are lost in the noise.
    y = (levels + random.uniform(-0.2, 0.2, levels.shape)) * random.choice([1, 10, 10]) * observed[:, None]

    def extra(name: str, shape: tuple[int, ...]) -> np.ndarray:
        values = random.uniform(0.3, 0.7, shape)
        return {KNOWN_KINDS: values > 0.695, SEEN: values > 0.35, "trials": 30 * values}.get(name, values)

    extras = {name: extra(name, shape.shape) for name, shape in shapes.extras.items()}
    flat = Point._make([np.cumsum(gap), gap, y, observed, live, extras])
    return jax.tree.map(lambda column, shape: column.reshape(shape.shape), flat, shapes)
