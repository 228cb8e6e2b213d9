"""The log evidence plus a hyperprior, as a function of unconstrained coordinates."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxcp.backend.sharding import sharded
from jaxcp.core.arrays import Flag, Key, PooledFloats, PooledMask, Scalar
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast
from jaxcp.errors import InputError
from jaxcp.inference.filtering import STRETCH, log_predictive
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.learning.coordinates import Coordinates, Free
from jaxcp.models.checking import check_arrays
from jaxcp.models.description import as_normal, takes_wild_values
from jaxcp.models.points import Data, as_points
from jaxcp.models.protocols import Joint, Learnable
from jaxcp.models.records import Extras, Point
from jaxcp.models.summary import summarise

T = TypeVar("T")

#: `"weak"`, None, or a function from a model to a log density.
Hyperprior = Literal["weak"] | Callable[[Any], Scalar] | None


def check_series(
    model: Learnable,
    x: PooledFloats,
    y: PooledFloats,
    mask: PooledMask,
    extras: Extras | None,
    hyperprior: Hyperprior,
) -> None:
    """Check one series, or the shapes and the first of a pool."""
    if not (hyperprior is None or hyperprior == "weak" or callable(hyperprior)):
        raise InputError(f"hyperprior must be 'weak', None or a function of the model, not {hyperprior!r}")
    if len(shape_by_point(model, y)) == 2:
        x = _first(x) if np.ndim(x) == 2 else x
        y = _first(y)
        mask = _first(mask) if mask is not None and np.ndim(mask) == 2 else mask
        extras = extras and {name: _first(values) for name, values in extras.items()}
    check_arrays(x, y, mask, extras, model)


def shape_by_point(model: Learnable, y: PooledFloats) -> tuple[int, ...]:
    """The shape of y, less any channels."""
    return np.shape(y)[: -1 if isinstance(model, Joint) and np.ndim(y) > 1 else None]


def _first(rows: PyTree) -> PyTree:
    """The first row, even of an array whose rows are split among devices."""
    if isinstance(rows, jax.Array) and jax.typeof(rows).sharding.spec[0] is not None:
        return jax.reshard(rows, jax.typeof(rows).sharding.update(spec=PartitionSpec()))[0]
    return rows[0]


class Objective:
    """What `learn` maximises, for one series or a pool of them. Built and used while tracing.

    Args:
        model: The structure, and the values of whatever is not free.
        data: The series or the pool.
        free: Which coordinates the user lets move.
        hyperprior: As for `learn`.
        settings: The filter's shape.
        mesh: Devices across which to spread a pool.
        align: Whether to replace the model's seasons and effects by a first estimate.

    Attributes:
        model: The model, in the data's dtype.
        given: Its coordinates.
        free: Which of them may move.
        unit: The size of a sensible step in each.
        summary: The series' rough sizes.
    """

    def __init__(
        self,
        model: Learnable,
        data: Data,
        free: Free,
        hyperprior: Hyperprior,
        settings: Settings,
        mesh: Mesh | None,
        align: Flag | bool,
    ) -> None:
        self._settings = settings
        self._mesh = mesh
        self._hyperprior = hyperprior
        shape = shape_by_point(model, data.y)
        self._pooled = len(shape) == 2
        if self._pooled:
            mask = None if data.mask is None else jnp.broadcast_to(data.mask, shape)
            data = data._replace(x=jnp.broadcast_to(data.x, shape), mask=mask)
        self._points = self._each(lambda one: as_points(one.x, one.y, one.mask, one.extras, STRETCH)[0])(data)
        self.model = cast(model, self._points.y.dtype)
        self.free = jnp.isfinite(coordinates.unconstrain(self.model)) & free
        aligned = self._average(lambda points: coordinates.unconstrain(self.model.aligned(points)))
        self.model = coordinates.constrain(self.model, aligned, self.free & align)
        self.given = self.locate(self.model)
        self.summary = self._average(
            lambda points: summarise(as_normal(self.model, points), takes_wild_values(model))
        )
        self._centre = self.locate(self.model.typical(self.summary))
        self._width = coordinates.each(model, lambda leaf: leaf.width).astype(self.given.dtype)
        real = coordinates.each(model, lambda leaf: leaf.support == "real").astype(bool)
        self.unit = jnp.where(real, jnp.where(self.given == 0, self.summary.noise, 0.2 * abs(self.given)), 1)

    def _each(self, function: Callable[..., T]) -> Callable[..., T]:
        return jax.vmap(function) if self._pooled else function

    def _average(self, function: Callable[[Point], T]) -> T:
        values = self._each(function)(self._points)
        return jax.tree.map(lambda a: a.mean(axis=0), values) if self._pooled else values

    def locate(self, model: Learnable) -> Coordinates:
        """A model's coordinates, with 0 for those that are not free."""
        return jnp.where(self.free, coordinates.unconstrain(cast(model, self._points.y.dtype)), 0)

    def at(self, place: Coordinates) -> Learnable:
        """The model at these coordinates."""
        return coordinates.constrain(self.model, place, self.free)

    def log_hyperprior(self, place: Coordinates) -> Scalar:
        if callable(self._hyperprior):
            return self._hyperprior(self.at(place))
        if self._hyperprior is None:
            return jnp.zeros((), place.dtype)
        return -0.5 * jnp.sum(((place - self._centre) / self._width) ** 2)

    def _total(self, function: Callable[..., T], key: Key, place: Coordinates, points: Point) -> T:
        """The sum over the pool of function(place, key, points, model, free)."""
        shared = (self.model, self.free)
        if not self._pooled:
            return function(place, key, points, *shared)
        count = len(points.y)
        place, shared = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), (place, shared))
        mapped = jax.vmap(function) if self._mesh is None else sharded(function, self._mesh)
        each = mapped(place, jax.random.split(threefry(key), count), points, *shared)
        return jax.tree.map(lambda a: a.sum(axis=0), each)

    def _log_evidence(
        self, place: Coordinates, key: Key, points: Point, model: Learnable, free: Free
    ) -> Scalar:
        return log_predictive(key, coordinates.constrain(model, place, free), points, self._settings).sum()

    def value(self, key: Key, place: Coordinates) -> Scalar:
        """The log evidence plus the log hyperprior."""
        return self._total(self._log_evidence, key, place, self._points) + self.log_hyperprior(place)

    def with_gradient(
        self, key: Key, place: Coordinates, wanted: Flag | bool = True
    ) -> tuple[Scalar, Scalar, Coordinates]:
        """The log evidence, the log hyperprior, and the gradient of their sum.

        Where they are not `wanted`, the data are skipped as padding is.
        """
        points = self._points._replace(live=self._points.live & wanted)
        evidence, gradient = self._total(jax.value_and_grad(self._log_evidence), key, place, points)
        prior, prior_gradient = jax.value_and_grad(self.log_hyperprior)(place)
        return evidence, prior, jnp.where(self.free, gradient + prior_gradient, 0)
