"""Data drawn from a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcp.backend.kernel import meshless
from jaxcp.core.arrays import Flag, GivenFloats, Index, Key, Scalar
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast
from jaxcp.models.checking import check_arrays
from jaxcp.models.families.structural import Structural
from jaxcp.models.points import as_points
from jaxcp.models.protocols import ChangePrior, Family, Simulable
from jaxcp.models.records import FIRST, NO_CHANGE, Extras, Point
from jaxcp.models.succession import succession


class Simulated(NamedTuple):
    """A simulated series. For `Channels`, `y`, `curve` and `noise_sd` have a column for each.

    Attributes:
        y: The observations.
        curve: The curve without noise.
        changes: True where a segment starts; False at index 0.
        kinds: Where a segment starts, an index into `model.kinds`; elsewhere -1.
        noise_sd: The noise's standard deviation.
    """

    y: Float[Array, "n"]
    curve: Float[Array, "n"]
    changes: Bool[Array, "n"]
    kinds: Int[Array, "n"]
    noise_sd: Float[Array, "n"]


def simulate(
    key: Key,
    model: Family,
    x: GivenFloats,
    noise_sd: Scalar | float | None = 1.0,
    *,
    extras: Extras | None = None,
) -> Simulated:
    """Draw changes, a curve and observations from a model.

    Args:
        key: A JAX random key.
        model: The model.
        x: Positions in increasing order, shape (n,).
        noise_sd: The noise's standard deviation, or None to draw it from a proper noise prior.
            For `Channels` it may have an entry for each of their models.
        extras: Further values for each point: `"yerr"`, `"exposure"`, `"trials"` or `"covariates"`.

    Returns:
        The observations, with the truth behind them.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> model = jaxcp.PiecewisePolynomial((5.0,), jaxcp.Geometric(0.02))
        >>> data = jaxcp.simulate(jax.random.key(0), model, np.arange(200.0))
        >>> data.y.shape
        (200,)
    """
    check_arrays(x, None, None, extras, model)
    # Once the model is traced, its prior can no longer be looked at.
    if noise_sd is None and isinstance(model, Structural) and (noise := model.law().noise):
        noise.require_proper("simulating with noise_sd=None")
    return _simulate(key, model, jnp.asarray(x), noise_sd, extras)


@jax.jit
@meshless
def _simulate(
    key: Key, model: Simulable, x: Float[Array, "n"], noise_sd: Scalar | None, extras: Extras | None
) -> Simulated:
    points, _ = as_points(x, jnp.zeros_like(x), None, extras)
    model = cast(model, points.x.dtype)
    change_key, series_key = jax.random.split(threefry(key))
    kinds = draw_changes(change_key, model, points, points.live, 0, FIRST).at[0].set(FIRST)
    y, curve, sds = model.simulate(series_key, kinds, points, noise_sd)
    return Simulated(y, curve, kinds >= 0, jnp.maximum(kinds, FIRST), sds)


def draw_changes(
    key: Key,
    model: ChangePrior,
    points: Point,
    counted: Bool[Array, "n"],
    age: Index | int,
    kind: Index | int,
) -> Int[Array, "n"]:
    """Draw where changes fall, and their kinds.

    Args:
        key: A JAX random key.
        model: The prior on the changes.
        points: The positions.
        counted: False at points that only look at the curve: they take no change and add no age.
        age: The points that the current segment holds before the first of these.
        kind: The kind of change that started it.

    Returns:
        The kind of change at each point, or `NO_CHANGE`.
    """

    def step(
        segment: tuple[Index, Index], inputs: tuple[Point, Flag, Index]
    ) -> tuple[tuple[Index, Index], Index]:
        age, kind = segment
        point, counts, index = inputs
        ends, pick = jax.random.uniform(jax.random.fold_in(key, index), (2,), point.x.dtype)
        change = counts & (ends < model.hazard(age, kind, point))
        chances = jnp.cumsum(succession(model, kind[None]).probabilities[:, 0])
        new_kind = (chances[:-1] <= pick * chances[-1]).sum(dtype=jnp.int32)
        age = jnp.where(change, 1, age + counts)
        kind = jnp.where(change, new_kind, kind)
        return (age, kind), jnp.where(change, new_kind, NO_CHANGE)

    start = jnp.asarray(age, jnp.int32), jnp.asarray(kind, jnp.int32)
    return lax.scan(step, start, (points, counted, jnp.arange(counted.size)))[1]
