"""How well the data determine the hyperparameters."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.backend.kernel import meshless
from jaxcp.core.arrays import ArrayT, Key, PooledFloats, PooledMask
from jaxcp.inference.filtering import settings_for
from jaxcp.inference.particles import Settings
from jaxcp.inference.resampling import SOR
from jaxcp.learning import coordinates
from jaxcp.learning.coordinates import Coordinates, Free
from jaxcp.learning.objective import Hyperprior, Objective, check_series, shape_by_point
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family, Learnable
from jaxcp.models.records import Extras

#: Pruning makes the gradient rough on a small scale, so it is differenced over a wide step.
_STEP = 0.25


class Uncertainty(NamedTuple):
    """A normal approximation to the posterior of the hyperparameters.

    Attributes:
        model: Its centre.
        standard_errors: A pytree like the model, in the same units; 0 for what is not learnt.
        covariance: In unconstrained coordinates, in the order of `names`.
        free: Which coordinates are learnt.
    """

    model: Any
    standard_errors: Any
    covariance: Float[Array, "coordinates coordinates"]
    free: Bool[Array, "coordinates"]

    @property
    def names(self) -> list[str]:
        """The name of each coordinate, such as `scales[1]` or `lengths.p`."""
        return coordinates.names(self.model)

    def sample(self, key: Key) -> Any:
        """Draw a model from the approximation.

        Args:
            key: A JAX random key. Use `vmap` over keys for many models.

        Returns:
            The model.
        """
        return self.displaced(jax.random.normal(key, self.free.shape, self.covariance.dtype))

    def displaced(self, scores: Coordinates) -> Any:
        """Move away from the centre.

        Args:
            scores: A standard normal score for each coordinate.

        Returns:
            The model at those scores.
        """
        root = jnp.linalg.cholesky(self.covariance + jnp.diag(~self.free).astype(self.covariance.dtype))
        place = coordinates.unconstrain(self.model) + root @ scores
        return coordinates.constrain(self.model, place, self.free)


def uncertainty(
    key: Key,
    model: Family,
    x: PooledFloats,
    y: PooledFloats,
    *,
    fixed: str | Sequence[str] = (),
    hyperprior: Hyperprior = "weak",
    particles: int = 128,
    mask: PooledMask = None,
    extras: Extras | None = None,
) -> Uncertainty:
    """Standard errors of a learnt model, from the curvature of what `learn` maximised.

    Along a direction in which the curvature is less than the default hyperprior's, as it is where
    the data say nothing, the hyperprior's is used.

    Args:
        key: A JAX random key, used only to prune.
        model: The model that `learn` gave.
        x: As for `learn`.
        y: As for `learn`.
        fixed: As for `learn`.
        hyperprior: As for `learn`.
        particles: The filter's capacity.
        mask: As for `learn`.
        extras: As for `learn`.

    Returns:
        A normal approximation to the posterior of the hyperparameters.
    """
    check_series(model, x, y, mask, extras, hyperprior)
    settings = settings_for(model, particles, SOR(), shape_by_point(model, y)[-1])
    data = Data(jnp.asarray(x), jnp.asarray(y), mask, extras)
    return curvature(
        key, model, data, coordinates.not_fixed(model, fixed), settings=settings, hyperprior=hyperprior
    )


@functools.partial(jax.jit, static_argnames=("settings", "hyperprior"))
@meshless
def curvature(
    key: Key,
    model: Learnable,
    data: Data,
    free: Free,
    *,
    settings: Settings,
    hyperprior: Hyperprior = "weak",
) -> Uncertainty:
    """`uncertainty`, after its checks."""
    objective = Objective(model, data, free, hyperprior, settings, None, align=False)
    root = covariance_root(*scaled_precision(key, objective))
    covariance = root @ root.T
    errors = jax.jvp(objective.at, (objective.given,), (jnp.sqrt(jnp.diag(covariance)),))[1]
    return Uncertainty(objective.model, errors, covariance, objective.free)


def scaled_precision(
    key: Key, objective: Objective
) -> tuple[Float[Array, "coordinates coordinates"], Coordinates]:
    """The curvature at the objective's model, in units of the hyperprior's widths; and those widths."""
    step = _STEP * objective.unit
    offsets = jnp.concatenate([jnp.diag(step), -jnp.diag(step)])
    slopes = lax.map(lambda offset: objective.with_gradient(key, objective.given + offset)[2], offsets)
    precision = (slopes[len(step) :] - slopes[: len(step)]) / (2 * step[:, None])
    prior = coordinates.each(objective.model, lambda leaf: leaf.width).astype(step.dtype)
    widths = jnp.where(jnp.isfinite(prior), prior, 1e3 * objective.unit) * objective.free
    return (precision + precision.T) / 2 * jnp.outer(widths, widths), widths


def covariance_root(precision: ArrayT, widths: ArrayT) -> ArrayT:
    """R such that R Rᵀ is the covariance, from `scaled_precision`. It works on the host or traced."""
    xp = precision.__array_namespace__()
    values, vectors = xp.linalg.eigh(precision)
    return widths[:, None] * (vectors / xp.sqrt(xp.maximum(values, 1))[None] @ vectors.T)
