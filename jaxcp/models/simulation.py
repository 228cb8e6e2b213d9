"""Data drawn from a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.kernel import meshless
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast
from jaxcp.models.points import Extras, as_points, check_arrays
from jaxcp.models.protocols import NO_CHANGE, Family, Point


class Simulated(NamedTuple):
    """A simulated series. Every field has shape (n,).

    Attributes:
        y: The observations.
        curve: The curve without noise.
        changes: True where a segment starts; False at index 0.
        kinds: Where a segment starts, an index into `model.kinds`; elsewhere -1.
        noise_sd: The noise's standard deviation.
    """

    y: Array
    curve: Array
    changes: Array
    kinds: Array
    noise_sd: Array


def simulate(key: Array, model: Family, x: Any, noise_sd: Any = 1.0, *, extras: Extras = None) -> Simulated:
    """Draw changes, a curve and observations from a model.

    Args:
        key: A JAX random key.
        model: The model.
        x: Positions in increasing order, shape (n,).
        noise_sd: The noise's standard deviation, or None to draw it from a proper noise prior.
        extras: Further values for each point: `"yerr"`, `"exposure"` or `"covariates"`.
    """
    check_arrays(x, None, None, extras)
    if noise_sd is None and hasattr(model, "noise"):
        model.noise.require_proper("simulating with noise_sd=None")
    return _simulate(key, model, jnp.asarray(x), noise_sd, extras)


@jax.jit
@meshless
def _simulate(key: Array, model: Family, x: Array, noise_sd: Any, extras: Extras) -> Simulated:
    points, _ = as_points(x, jnp.zeros_like(x), None, extras)
    model, (change_key, series_key) = cast(model, points.x.dtype), jax.random.split(threefry(key))
    kinds = draw_changes(change_key, model, points, points.live, 0, -1).at[0].set(-1)
    y, curve, sds = model.simulate(series_key, kinds, points, noise_sd)
    return Simulated(y, curve, kinds >= 0, jnp.maximum(kinds, -1), sds)


def draw_changes(key: Array, model: Family, points: Point, counted: Array, age: Any, kind: Any) -> Array:
    """The kind of change at each point, after a segment of this age and kind.

    Points that are not `counted` only look at the curve: they take no change and add no age.
    """

    def step(
        carry: tuple[Array, Array], inputs: tuple[Point, Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (age, kind), (point, counts, index) = carry, inputs
        ends, pick = jax.random.uniform(jax.random.fold_in(key, index), (2,), point.x.dtype)
        change = counts & (ends < model.hazard(age, kind, point))
        chances = jnp.cumsum(model.kind_probabilities(kind[None])[:, 0])
        new = (chances[:-1] <= pick * chances[-1]).sum(dtype=jnp.int32)
        carry = jnp.where(change, 1, age + counts), jnp.where(change, new, kind)
        return carry, jnp.where(change, new, NO_CHANGE)

    start = jnp.asarray(age, jnp.int32), jnp.asarray(kind, jnp.int32)
    return lax.scan(step, start, (points, counted, jnp.arange(len(counted))))[1]
