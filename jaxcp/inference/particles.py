"""The filter's state and its two moves: take in one point, and prune.

Batch, gradient and online use all run on these. The slots are the capacity, then room for the
segments born during one interval between prunings. Pruning, at the start of each interval, empties that room.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Shaped

from jaxcp.backend.kernel import as_kernel
from jaxcp.core.arrays import AnyArray, Flag, Index, Lanes, Scalar
from jaxcp.core.numerics import largest, log_sum_exp_in_one_pass, safe_log, sums
from jaxcp.inference.resampling import SOR, Resampling, survivors
from jaxcp.models.protocols import Filterable
from jaxcp.models.records import FIRST, KNOWN_KINDS, Belief, Point
from jaxcp.models.succession import succession

Slotted = TypeVar("Slotted")

#: Up to this many slots, an accelerator compares all pairs sooner than it launches a loop's turns.
_MOST_PAIRWISE = 512

_COSTLY = frozenset(["exp", "log", "log1p", "reduce", "reduce_sum", "reduce_max", "jit", "custom_jvp_call"])


@dataclasses.dataclass(frozen=True)
class Settings:
    """What fixes the shape of the filter.

    Attributes:
        frugal: Whether a gradient keeps the particles only once a stretch, and recomputes the rest.
    """

    capacity: int
    kinds: int
    resampling: Resampling = SOR()
    frugal: bool = False

    @property
    def interval(self) -> int:
        """Points between prunings: the longest interval whose newborns stay a small part of the slots."""
        return next((b for b in (16, 8) if 2 * b * self.kinds <= self.capacity), 4)

    @property
    def slots(self) -> int:
        """The capacity, rounded up to a multiple of 4, and then room for one interval's newborns."""
        return -(-self.capacity // 4) * 4 + self.interval * self.kinds


class Particles(NamedTuple):
    """The hypotheses about the current segment, one in each slot.

    Attributes:
        log_weights: -inf in an empty slot.
        starts: The index of the segment's first point.
        kinds: The kind of change that started it; -1 for the first segment.
        belief: The belief about its parameters.
    """

    log_weights: Float[Array, "*saved slots"]
    starts: Int[Array, "*saved slots"]
    kinds: Int[Array, "*saved slots"]
    belief: Belief


class Change(NamedTuple):
    """What the filter knew of a change before one point; the smoother walks back over these.

    Attributes:
        ending: The particles as they stood at that point's x, weighted by their hazard.
        newborn: The collapsed prior of each kind of new segment. A stacked leaf may hold one for all.
    """

    ending: Particles
    newborn: Belief


def first_particles(model: Filterable, settings: Settings, dtype: DTypeLike) -> Particles:
    """One particle, for the first segment, and empty slots."""
    slots = settings.slots
    return Particles(
        log_weights=jnp.where(jnp.arange(slots) == 0, 0, -jnp.inf).astype(dtype),
        starts=jnp.zeros(slots, jnp.int32),
        kinds=jnp.full(slots, FIRST, jnp.int32),
        belief=in_slots(model.prior(), slots, dtype),
    )


def in_slots(belief: Belief, slots: int, dtype: DTypeLike) -> Belief:
    """One belief, in each of so many slots. The slots are the last axis of every leaf."""
    return jax.tree.map(
        lambda leaf: jnp.full((*jnp.shape(leaf), slots), jnp.expand_dims(leaf, -1), dtype), belief
    )


def at_slot(tree: Slotted, slot: Index) -> Slotted:
    """What one slot holds."""
    return jax.tree.map(lambda leaf: leaf[..., slot], tree)


def gathered(particles: Particles, source: Int[AnyArray, "slots"]) -> Particles:
    """In each slot, the particle from another."""
    # All the leaves share one array of indices, which a gradient then keeps only once.
    indices = jnp.asarray(source, jnp.int32)[:, None]

    def gather(leaf: Shaped[Array, "... slots"]) -> Shaped[Array, "... slots"]:
        *others, last = range(leaf.ndim)
        by_slot = lax.GatherDimensionNumbers(tuple(others), (last,), (last,))
        return lax.gather(leaf, indices, by_slot, (*leaf.shape[:-1], 1), mode="promise_in_bounds")

    return jax.tree.map(gather, particles)


def is_costly(primitive: Primitive, *_: object, **__: object) -> bool:
    """Whether a gradient is to keep an operation's result. It recomputes the cheap arithmetic between."""
    return primitive.name in _COSTLY


def prune(particles: Particles, uniform: Scalar, settings: Settings) -> tuple[Particles, Flag]:
    """Cut the particles down to the capacity. Also says whether `SRC` fell back to `SOR`."""
    choose = functools.partial(survivors, settings.resampling, settings.capacity, settings.kinds)
    wide = functools.partial(choose, pairwise=settings.slots <= _MOST_PAIRWISE)
    source, log_factor, fell_back = as_kernel(choose, wide=wide)(
        uniform, lax.stop_gradient(particles.log_weights), particles.kinds
    )
    # Empty slots take a copy of a real particle, so that their arithmetic stays finite.
    kept = gathered(particles, source)
    # Dividing by a constant, and not setting the weight to the threshold, keeps its gradient.
    return kept._replace(log_weights=kept.log_weights + log_factor), fell_back


def absorb(
    model: Filterable,
    particles: Particles,
    point: Point,
    index: Index,
    settings: Settings,
    wide: bool = False,
) -> tuple[Particles, Scalar, Change]:
    """Advance to a point, let new segments start there, and weigh everything by its value.

    Args:
        model: The model.
        particles: Those at the point before.
        point: The point.
        index: Its index in the series.
        settings: The filter's shape.
        wide: Whether to take the form that suits an accelerator's portable path; see `as_kernel`.

    Returns:
        The new particles, the point's log predictive density, and the smoother's record.
    """
    belief = model.advance(particles.belief, point.gap)
    hazard = model.hazard(index - particles.starts, particles.kinds, point)
    if (known := point.extras.get(KNOWN_KINDS)) is not None:
        hazard = jnp.where(known.sum() > 0, 1, hazard)
    log_born, newborn = _collapse(model, particles._replace(belief=belief), hazard)
    if known is not None:
        log_born = jnp.where((known > 0) | (known.sum() == 0), log_born, -jnp.inf)
    ending = particles._replace(log_weights=particles.log_weights + safe_log(hazard), belief=belief)

    count = settings.kinds
    born = Particles(log_born, jnp.full(count, index), jnp.arange(count, dtype=jnp.int32), newborn)
    surviving = particles._replace(log_weights=particles.log_weights + _log_survival(hazard), belief=belief)
    # Counted from the slot of this point's first newborn.
    place = (
        jnp.arange(settings.slots, dtype=jnp.int32) - settings.capacity - index % settings.interval * count
    )

    def insert(
        old: Shaped[Array, "... slots"], new: Shaped[Array, "... #kinds"]
    ) -> Shaped[Array, "... slots"]:
        places = jnp.expand_dims(place, range(old.ndim - 1))
        if new.shape[-1] < count:
            return jnp.where((places >= 0) & (places < count), new, old)
        for kind in range(count):
            old = jnp.where(places == kind, new[kind] if new.ndim == 1 else new[..., kind : kind + 1], old)
        return old

    particles = jax.tree.map(insert, surviving, born)
    updated, log_density = model.update(particles.belief, point)
    belief = jax.tree.map(lambda new, old: jnp.where(point.observed, new, old), updated, particles.belief)
    log_weights = particles.log_weights + jnp.where(point.observed, log_density, 0)
    log_total = (log_sum_exp_in_one_pass if wide else _log_sum_exp)(log_weights)
    counted = point.live & model.is_proper(particles.belief)
    particles = particles._replace(log_weights=log_weights - log_total, belief=belief)
    return particles, jnp.where(counted, log_total, 0), Change(ending, newborn)


def _collapse(model: Filterable, particles: Particles, hazard: Lanes) -> tuple[Float[Array, "kinds"], Belief]:
    """The log weight and the prior of each kind of new segment."""
    chances, needs_closing, following = succession(model, particles.kinds)
    usual = hazard if needs_closing is None else jnp.where(needs_closing, 0, hazard)
    born = _collapse_by(model, particles, chances, usual)
    for number, own in following.items():
        apart = _collapse_by(model, particles, jnp.ones_like(chances[:, :1]), hazard * own)
        born = jax.tree.map(functools.partial(_for_kind, jnp.arange(len(chances)) == number), apart, born)
    return born


def _for_kind(is_own: Flag, own: Array, others: Array) -> Array:
    return jnp.where(jnp.expand_dims(is_own, range(own.ndim - 1)), own, others)


def _collapse_by(
    model: Filterable, particles: Particles, chances: Float[Array, "kinds #slots"], hazard: Lanes
) -> tuple[Float[Array, "kinds"], Belief]:
    weights = jnp.exp(particles.log_weights)[None]
    # A factor that all particles share stays outside the sums, so the kinds can share those too.
    outside = jnp.ones_like(chances[:, 0])
    for factor in (chances, jnp.reshape(hazard, (1, -1))):
        if factor.shape[1] == 1:
            outside = outside * factor[:, 0]
        else:
            weights = weights * factor
    (mass,) = sums([weights])
    # Below this mass a derivative of 1 / mass overflows. Such a newborn is left empty, with the
    # parameters of the first slot.
    empty = mass < jnp.finfo(mass.dtype).tiny ** 0.4
    mass = jnp.where(empty, 1, mass)
    fallback = (jnp.arange(weights.shape[1]) == 0).astype(weights.dtype)[None]
    newborn = model.collapse(
        particles.belief, jnp.where(empty[:, None], fallback, weights * (1 / mass)[:, None])
    )
    # A stacked leaf that all the kinds share is large, and is left as one.
    newborn = jax.tree.map(
        lambda leaf: leaf if jnp.ndim(leaf) > 1 else jnp.broadcast_to(leaf, outside.shape), newborn
    )
    return safe_log(jnp.where(empty, 0, outside * mass)), newborn


def _log_survival(hazard: Lanes) -> Lanes:
    certain = hazard >= 1
    return jnp.where(certain, -jnp.inf, jnp.log1p(-jnp.where(certain, 0, hazard)))


def _log_sum_exp(values: Float[Array, "slots"]) -> Scalar:
    top = largest(lax.stop_gradient(values))
    return top + jnp.log(sums([jnp.exp(values - top)])[0])
