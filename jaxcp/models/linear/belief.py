"""Normal beliefs about a state of any size, held as stacked arrays with the slots last.

Unrolled algebra compiles an operation for each entry of the covariance. Here each is one operation,
whether there are two coefficients or fifty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.core.arrays import Index, Key, Lanes, Scalar
from jaxcp.core.numerics import in_lanes, log
from jaxcp.models.gaussian.noise import Variance

Vectors = Float[Array, "state *slots"]
Matrices = Float[Array, "state state *slots"]


class Stacked(NamedTuple):
    """z | σ² ~ N(mean, σ² (cov + diag(pending))).

    Attributes:
        pending: The variance of the steps that a newborn segment has just taken. While it is held apart,
            all the kinds of change can share one `cov`.
        variance: The belief about σ²; None where there is no such parameter, and σ is 1.
    """

    mean: Vectors
    cov: Matrices
    pending: Vectors
    variance: Variance | None

    def settled(self) -> "Stacked":
        """The same belief, with nothing pending."""
        return self._replace(cov=with_diagonal(self.cov, self.pending), pending=jnp.zeros_like(self.pending))


def outer(left: Vectors, right: Vectors) -> Matrices:
    return left[:, None] * right[None]


def with_diagonal(cov: Matrices, added: Vectors) -> Matrices:
    return cov + jnp.where(in_lanes(jnp.eye(len(cov), dtype=bool), cov), added[None], 0)


def sloped(belief: Stacked, gap: Scalar) -> Stacked:
    """The belief a gap further on, where entry 1 is the slope of entry 0."""
    level = in_lanes(jnp.arange(len(belief.mean)) == 0, belief.mean).astype(gap.dtype)
    with_slope = belief.cov[1]
    added = gap * (with_slope + 0.5 * gap * level * with_slope[1:2])
    cov = belief.cov + (outer(level, added) + outer(added, level))
    return belief._replace(mean=belief.mean + gap * level * belief.mean[1:2], cov=cov)


def project(belief: Stacked, row: Float[Array, "state"]) -> tuple[Lanes, Lanes, Vectors]:
    """The mean and the variance of row · z, and its covariance with z."""
    weights = in_lanes(row, belief.mean)
    cross = (belief.cov * weights[:, None]).sum(axis=0) + belief.pending * weights
    return (belief.mean * weights).sum(axis=0), jnp.maximum((cross * weights).sum(axis=0), 0), cross


def moved(belief: Stacked, cross: Vectors, step: Lanes, shrink: Lanes) -> Stacked:
    """The belief with its mean moved by `step` × cross, and its covariance less `shrink` × cross²."""
    cov = belief.cov - outer(cross, cross) * shrink[None, None]
    return belief._replace(mean=belief.mean + cross * step[None], cov=cov)


def match(
    belief: Stacked, weights: Float[Array, "slots"], tilted: Float[Array, "slots"]
) -> tuple[Float[Array, "state 1"], Float[Array, "state state 1"]]:
    """The mean and covariance of a settled mixture. `tilted` is each weight times its mean of 1 / σ²."""
    mean = (belief.mean * tilted[None]).sum(axis=-1, keepdims=True) / tilted.sum()
    offset = belief.mean - mean
    parts = belief.cov * weights[None, None] + outer(offset, offset) * tilted[None, None]
    return mean, parts.sum(axis=-1, keepdims=True)


def _floors(cov: Matrices) -> Vectors:
    """For each entry, the variance that rounding could leave of it after conditioning."""
    diagonal = jnp.where(in_lanes(jnp.eye(len(cov), dtype=bool), cov), cov, 0).sum(axis=0)
    return 4 * jnp.finfo(cov.dtype).eps * abs(diagonal)


def distance(
    mean: Vectors, cov: Matrices, z: Float[Array, "state"], seen: Bool[Array, "state"]
) -> tuple[Lanes, Lanes, Lanes]:
    """What the normal density of some entries of z needs.

    Args:
        mean: The mean of the whole.
        cov: Its covariance.
        z: The values.
        seen: The entries that count. One that is already determined by the others does not.

    Returns:
        The log determinant of their covariance, the sum of their squared standard scores, and their number.
    """
    floors = _floors(cov)
    errors = in_lanes(z, mean) - mean
    variances = []
    squares = count = jnp.zeros_like(mean[0])
    for entry in range(len(z)):
        counts = seen[entry] & (cov[0, 0] > floors[entry])
        variances.append(jnp.where(counts, cov[0, 0], 1))
        precision = jnp.where(counts, 1 / variances[-1], 0)
        squares = squares + errors[0] ** 2 * precision
        count = count + counts.astype(count.dtype)
        if len(errors) > 1:
            slopes = cov[0, 1:] * precision[None]
            errors = errors[1:] - slopes * errors[:1]
            cov = cov[1:, 1:] - outer(slopes, cov[0, 1:])
    return log(jnp.stack(variances)).sum(axis=0), squares, count


def sample(
    key: Key,
    belief: Stacked,
    sd: Scalar,
    following: Float[Array, "state"],
    steps: Float[Array, "state"],
    seen: Bool[Array, "state"],
) -> Float[Array, "state"]:
    """Draw z from one settled belief, given what the next segment carries of it.

    Args:
        key: A JAX random key.
        belief: The law of z. Its covariance may be singular.
        sd: σ.
        following: The next segment's state.
        steps: The variance, over σ², of the step that each entry took on the way to that.
        seen: The entries that were carried.

    Returns:
        The draw. An entry that took no step equals that of `following`.
    """
    size = len(following)
    floors = _floors(belief.cov)
    normals = jax.random.normal(key, (size,), sd.dtype)

    def condition(turn: Index, law: tuple[Vectors, Matrices]) -> tuple[Vectors, Matrices]:
        """First on each entry of `following`, and then on a draw of each entry."""
        mean, cov = law
        entry = turn % size
        draws = turn >= size
        variance = cov[entry, entry] + jnp.where(draws, 0, steps[entry])
        counts = (draws | seen[entry]) & (variance > floors[entry])
        variance = jnp.where(counts, variance, 1)
        error = jnp.where(draws, sd * jnp.sqrt(variance) * normals[entry], following[entry] - mean[entry])
        slopes = jnp.where(counts, cov[entry] / variance, 0)
        return mean + slopes * error, cov - outer(slopes, cov[entry])

    z, _ = lax.fori_loop(0, 2 * size, condition, (belief.mean, belief.cov))
    return jnp.where(seen & (steps == 0), following, z)
