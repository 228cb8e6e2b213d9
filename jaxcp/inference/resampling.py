"""Pruning the particles to a fixed capacity.

The heaviest always survives. Given room for two or more, each of the others keeps its expected weight.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcp.core.arrays import Flag, Scalar
from jaxcp.core.numerics import largest, sums
from jaxcp.errors import InputError

PerSlot = Float[Array, "slots"]


@dataclasses.dataclass(frozen=True)
class SOR:
    """Stratified optimal resampling: keep as many particles as there is room for.

    Attributes:
        exponent: A light particle survives with probability proportional to its weight to this
            power. 1 is Fearnhead and Liu's rule. The default spends more of the room on young
            segments, which are light until their evidence arrives.
    """

    exponent: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.exponent <= 1:
            raise InputError(f"SOR: exponent must be above 0 and at most 1, not {self.exponent}")

    def inclusion(self, log_weights: PerSlot, capacity: int, pairwise: bool = False) -> tuple[PerSlot, Flag]:
        """Each particle's probability of surviving, and whether the rule had to give way."""
        return _fill(_sizes(self.exponent * log_weights), capacity, pairwise), jnp.array(False)


@dataclasses.dataclass(frozen=True)
class SRC:
    """Stratified rejection control: thin only the particles below a fixed weight.

    When the survivors would not fit, the threshold rises to that of `SOR(1)`, and the filter
    counts the event.

    Attributes:
        threshold: That weight.
    """

    threshold: float = 1e-6

    def __post_init__(self) -> None:
        if not 0 < self.threshold < 1:
            raise InputError(f"SRC: threshold must be between 0 and 1, not {self.threshold}")

    def inclusion(self, log_weights: PerSlot, capacity: int, pairwise: bool = False) -> tuple[PerSlot, Flag]:
        """Each particle's probability of surviving, and whether the rule had to give way."""
        weights = _sizes(log_weights)
        wanted = jnp.minimum(weights / self.threshold, 1)
        full = wanted.sum() > capacity
        return jnp.where(full, _fill(weights, capacity, pairwise), wanted), full


Resampling = SOR | SRC


def _sizes(logs: PerSlot) -> PerSlot:
    """The exponentials, with infinity for the largest, so that it survives any threshold.

    A size that would be subnormal, or nearly, is 0. A CPU under XLA flushes such numbers and CUDA keeps
    them, and their mean can round to 0, which is no threshold.
    """
    slots = jnp.arange(len(logs), dtype=jnp.int32)
    # `argmax` is not among the operations that `small_call` is known to take.
    heaviest = jnp.where(logs == largest(logs), slots, len(logs)).min()
    sizes = jnp.where(logs < math.log(jnp.finfo(logs.dtype).tiny) + 1, 0, jnp.exp(logs))
    return jnp.where(slots == heaviest, jnp.inf, sizes)


def _fill(sizes: PerSlot, capacity: int, pairwise: bool) -> PerSlot:
    """min(1, size / α), with α such that these sum to the capacity.

    Keeping the sizes from any threshold up, and sharing the room that is left among the others,
    gives an α that is too large unless the threshold is right. So from above, α falls to its fixed
    point in a few passes, with no sort; and it is the least that any size gives as the threshold.
    """

    def bound(threshold: Float[Array, "*tried"]) -> Float[Array, "*tried"]:
        compared = jnp.expand_dims(sizes, range(threshold.ndim))
        light = compared < threshold[..., None]
        mass, count = sums([jnp.where(light, compared, 0), light.astype(sizes.dtype)])
        room = capacity - len(sizes) + count
        # Where the light sizes are lost to rounding, a threshold can leave them no room at all.
        return jnp.where(room > 0, mass / room, jnp.inf)

    def lower(last_two: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        alpha, _ = last_two
        return jnp.minimum(bound(alpha), alpha), alpha

    if pairwise:
        alpha = bound(sizes).min()
    else:
        infinity = jnp.asarray(jnp.inf, sizes.dtype)
        start = bound(infinity), infinity
        alpha, _ = lax.while_loop(lambda last_two: last_two[0] < last_two[1], lower, start)
    return jnp.where(sizes >= alpha, (sizes > 0).astype(sizes.dtype), sizes / alpha)


def probability_grid(capacity: int, dtype: DTypeLike) -> float:
    """The finest spacing at which sums of probabilities, up to the capacity, are exact."""
    return float(jnp.finfo(dtype).eps) * 2 ** math.ceil(math.log2(capacity + 1))


def survivors(
    rule: Resampling,
    capacity: int,
    kind_count: int,
    uniform: Scalar,
    log_weights: PerSlot,
    kinds: Int[Array, "slots"],
    pairwise: bool = False,
) -> tuple[Int[Array, "slots"], PerSlot, Flag]:
    """Choose the particles to keep, in their order.

    Args:
        rule: Sets each particle's probability of surviving.
        capacity: The most particles to keep.
        kind_count: The number of kinds.
        uniform: One draw on (0, 1), which decides everything.
        log_weights: Normalised; -inf in empty slots.
        kinds: Each particle's kind. The stratified walk goes by kind, then by slot.
        pairwise: Whether to compare every slot with every other in place of each loop. That is the
            same answer from more arithmetic, in fewer operations.

    Returns:
        For each slot, the slot that it takes its particle from and the log of the factor on
        that particle's weight; and whether the rule had to give way.
    """
    chance, fell_back = rule.inclusion(log_weights, capacity, pairwise)
    # On this grid the running sums are exact, so rounding can never keep one particle too many.
    grid = probability_grid(capacity, chance.dtype)
    chance = jnp.floor(chance / grid) * grid
    uniform = jnp.floor(uniform / grid) * grid

    # The walk shares out only the room that is left, so no rounding in it can cost these their places.
    certain = chance >= 1
    room = capacity - certain.sum(dtype=chance.dtype)
    stride = jnp.where(certain, 0, chance)
    member = jnp.maximum(kinds, 0)[None] == jnp.arange(kind_count, dtype=kinds.dtype)[:, None]
    within_kind = jnp.cumsum(jnp.where(member, stride[None], 0), axis=1)
    totals = within_kind[:, -1:]
    walk = within_kind + (jnp.cumsum(totals, axis=0) - totals)
    reached = jnp.where(member, walk, 0).sum(axis=0)
    keep = certain | (jnp.floor(jnp.minimum(reached + uniform, room)) > jnp.floor(reached - stride + uniform))

    slots = jnp.arange(len(keep), dtype=jnp.int32)
    rank = jnp.cumsum(keep, dtype=jnp.int32)
    filled = slots < rank[-1]
    found = jnp.searchsorted(rank, slots + 1, method="compare_all" if pairwise else "scan")
    source = jnp.where(filled, found, 0)
    return source, jnp.where(filled, -jnp.log(chance[source]), -jnp.inf), fell_back
