"""The log evidence plus a hyperprior, as a function of unconstrained coordinates."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcp.backend.sharding import sharded
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast
from jaxcp.errors import InputError
from jaxcp.inference.filtering import STRETCH, log_predictive
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.models.points import Extras, as_points, check_arrays, detrended, summarise
from jaxcp.models.protocols import Family, Point

#: `"weak"`, None, or a function from a model to a log density.
Hyperprior = Literal["weak"] | Callable[[Any], Array] | None


def check_series(x: Any, y: Any, mask: Any, extras: Extras, hyperprior: Hyperprior) -> None:
    """Check one series, or the shapes and the first of a pool."""
    if not (hyperprior is None or hyperprior == "weak" or callable(hyperprior)):
        raise InputError(f"hyperprior must be 'weak', None or a function of the model, not {hyperprior!r}")
    if np.ndim(y) == 2:
        x, y, mask = (_first(a) if np.ndim(a) == 2 else a for a in (x, y, mask))
        extras = extras and {name: _first(values) for name, values in extras.items()}
    check_arrays(x, y, mask, extras)


def _first(rows: Any) -> Any:
    """The first row, even of an array whose rows are split among devices."""
    if isinstance(rows, jax.Array) and jax.typeof(rows).sharding.spec[0] is not None:
        return jax.reshard(rows, jax.typeof(rows).sharding.update(spec=PartitionSpec()))[0]
    return rows[0]


class Objective:
    """What `learn` maximises, for one series or a pool of them. Built and used while tracing.

    Attributes:
        model: The model, in the data's dtype.
        given: Its coordinates.
        free: Which of them may move.
        unit: The size of a sensible step in each.
    """

    def __init__(
        self,
        model: Family,
        data: tuple[Array, Array, Any, Extras],
        free: Array,
        hyperprior: Hyperprior,
        settings: Settings,
        mesh: Mesh | None,
        align: Any,
    ) -> None:
        x, y, mask, extras = data
        self._pooled, self._settings, self._mesh, self._hyperprior = y.ndim == 2, settings, mesh, hyperprior
        if self._pooled:
            x, mask = jnp.broadcast_to(x, y.shape), None if mask is None else jnp.broadcast_to(mask, y.shape)
        self._points = self._each(lambda x, y, mask, extras: as_points(x, y, mask, extras, STRETCH)[0])(
            x, y, mask, extras
        )
        self.model = cast(model, self._points.y.dtype)
        self.free = free & jnp.isfinite(coordinates.unconstrain(self.model))
        aligned = self._average(lambda points: coordinates.unconstrain(self.model.aligned(points)))
        self.model = coordinates.constrain(self.model, aligned, self.free & align)
        self.given = self.locate(self.model)
        self.summary = self._average(lambda points: summarise(detrended(self.model, points)))
        self._centre = self.locate(self.model.typical(self.summary))
        self._width = coordinates.each(model, lambda leaf: leaf.width).astype(self.given.dtype)
        real = coordinates.each(model, lambda leaf: leaf.support == "real").astype(bool)
        self.unit = jnp.where(real, jnp.where(self.given == 0, self.summary.noise, 0.2 * abs(self.given)), 1)

    def _each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if self._pooled else function

    def _average(self, function: Callable[[Point], Any]) -> Any:
        values = self._each(function)(self._points)
        return jax.tree.map(lambda a: a.mean(axis=0), values) if self._pooled else values

    def locate(self, model: Family) -> Array:
        """A model's coordinates, with 0 for those that are not free."""
        return jnp.where(self.free, coordinates.unconstrain(cast(model, self._points.y.dtype)), 0)

    def at(self, place: Array) -> Any:
        return coordinates.constrain(self.model, place, self.free)

    def log_hyperprior(self, place: Array) -> Array:
        if callable(self._hyperprior):
            return self._hyperprior(self.at(place))
        if self._hyperprior is None:
            return jnp.zeros((), place.dtype)
        return -0.5 * (((place - self._centre) / self._width) ** 2).sum()

    def _total(self, function: Callable[..., Any], key: Array, place: Array, points: Point) -> Any:
        """The sum over the pool of function(place, key, points, model, free)."""
        shared = (self.model, self.free)
        if not self._pooled:
            return function(place, key, points, *shared)
        count = len(points.y)
        place, shared = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), (place, shared))
        mapped = jax.vmap(function) if self._mesh is None else sharded(function, self._mesh)
        return jax.tree.map(
            lambda a: a.sum(axis=0), mapped(place, jax.random.split(threefry(key), count), points, *shared)
        )

    def _log_evidence(self, place: Array, key: Array, points: Point, model: Family, free: Array) -> Array:
        return log_predictive(key, coordinates.constrain(model, place, free), points, self._settings).sum()

    def value(self, key: Array, place: Array) -> Array:
        return self._total(self._log_evidence, key, place, self._points) + self.log_hyperprior(place)

    def with_gradient(
        self, key: Array, place: Array, wanted: Array | bool = True
    ) -> tuple[Array, Array, Array]:
        """The log evidence, the log hyperprior, and the gradient of their sum.

        Where they are not `wanted`, the data are skipped as padding is.
        """
        points = self._points._replace(live=self._points.live & wanted)
        evidence, gradient = self._total(jax.value_and_grad(self._log_evidence), key, place, points)
        prior, prior_gradient = jax.value_and_grad(self.log_hyperprior)(place)
        return evidence, prior, jnp.where(self.free, gradient + prior_gradient, 0)
