"""The log evidence from a filter that merges particles of like age, and so draws no random numbers.

For each kind of change there is a ladder of slots. Each rung holds the segments that began in one range of
points, collapsed into one particle, and on a fixed schedule it is merged into the rung above. So the
evidence is smooth in the hyperparameters, and its error is much the same at all of them. That is what
comparing many settings needs. The particles no longer say where their segments began, and so no draws
come from this filter.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxcp.backend.kernel import as_kernel, as_outer_kernel
from jaxcp.core.arrays import Index, Scalar
from jaxcp.core.numerics import log
from jaxcp.inference import examples
from jaxcp.inference.particles import Particles, Settings, absorb, first_particles, gathered, is_costly
from jaxcp.models.protocols import Mergeable
from jaxcp.models.records import Point

#: The points in a block, for which the model stays the same. A series is padded to whole blocks.
BLOCK = 8

#: The number of points after which each rung but the last is merged into the next.
_PERIODS = (2, 6, 24, 144)


@dataclasses.dataclass(frozen=True)
class Ladder(Settings):
    """The slots: the first segment's, the rungs from the oldest down, and room for two points' newborns."""

    @classmethod
    def of(cls, kinds: int) -> "Ladder":
        return cls(1 + (len(_PERIODS) + 1) * kinds, kinds)

    @property
    def interval(self) -> int:
        return _PERIODS[0]

    @property
    def slots(self) -> int:
        return -(-(self.capacity + self.interval * self.kinds) // 8) * 8


class Evidence(NamedTuple):
    """The log marginal likelihood; and the log posterior probability that there is no change."""

    log_evidence: Scalar
    log_unchanged: Scalar


def merge(model: Mergeable, particles: Particles, index: Index, ladder: Ladder) -> Particles:
    """Empty the room for newborns, and move up each rung that is due before the point with this index."""
    # A fused kernel can count its slots, but cannot hold a table with an entry for each.
    kinds, slots = ladder.kinds, jnp.arange(ladder.slots, dtype=jnp.int32)
    tops = (ladder.capacity - rung * kinds for rung in range(len(_PERIODS) + 2))
    rung = sum((slots < top).astype(jnp.int32) for top in tops) - 1
    # Each period divides the next, so the rungs that are due are the lowest few.
    due = sum((index % period == 0).astype(jnp.int32) for period in _PERIODS)
    is_due, below_is_due = rung < due, rung <= due

    younger = jnp.where(rung < 0, 0, slots + jnp.where(rung == 0, 2 * kinds, kinds))
    older = jnp.where(rung < 0, 0, slots + jnp.where(rung == 0, kinds, 0))
    old, young = gathered(particles, older), gathered(particles, younger)
    log_old = jnp.where((rung == 0) | ((rung > 0) & ~is_due), old.log_weights, -jnp.inf)
    log_young = jnp.where((rung >= 0) & (slots > 0) & below_is_due, young.log_weights, -jnp.inf)

    takes_young = log_young > log_old
    top, bottom = jnp.where(takes_young, log_young, log_old), jnp.where(takes_young, log_old, log_young)
    lesser = jnp.exp(bottom - jnp.where(top > -jnp.inf, top, 0))
    share = jnp.where(takes_young, 1, lesser) / (1 + lesser)
    return Particles(
        log_weights=top + log(1 + lesser),
        starts=jnp.where(takes_young, young.starts, old.starts),
        kinds=jnp.where(takes_young, young.kinds, old.kinds),
        belief=model.merge(old.belief, young.belief, share),
    )


def log_evidence(models: Mergeable, points: Point) -> Evidence:
    """Filter a series that is padded to whole blocks.

    Args:
        models: The model of each block, along a first axis. The gradient then comes block by block too.
        points: The series, less any offsets.

    Returns:
        The evidence.
    """
    ladder = Ladder.of(len(models.kinds))
    shape = (-1, BLOCK // ladder.interval, ladder.interval)
    indices = jnp.arange(points.x.size, dtype=jnp.int32).reshape(shape)
    points = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), points)
    run = as_outer_kernel(
        functools.partial(_run, ladder=ladder), ladder.slots, functools.partial(_trial_arguments, ladder)
    )
    terms, log_weights = run(models, points, indices)
    return Evidence(terms.sum(), log_weights[0])


def _run(
    models: Mergeable, points: Point, indices: Int[Array, "blocks intervals interval"], ladder: Ladder
) -> tuple[Float[Array, "blocks"], Float[Array, "slots"]]:
    def intervals(model: Mergeable, particles: Particles, inputs: PyTree) -> tuple[Particles, Scalar]:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=is_costly)
        def step(particles: Particles, each: tuple[Point, Index]) -> tuple[Particles, Scalar]:
            return absorb(model, particles, *each, ladder)[:2]

        @functools.partial(jax.checkpoint, prevent_cse=False, policy=is_costly)
        def merged(particles: Particles, index: Index) -> Particles:
            return merge(model, particles, index, ladder)

        def interval(particles: Particles, each: tuple[Point, Array]) -> tuple[Particles, Array]:
            return lax.scan(step, merged(particles, each[1][0]), each)

        particles, terms = lax.scan(interval, particles, inputs)
        return particles, terms.sum()

    def block(particles: Particles, each: PyTree) -> tuple[Particles, Scalar]:
        model, points, indices = each
        return lax.cond(points.live[0, 0], as_kernel(intervals), skip, model, particles, (points, indices))

    def skip(model: Mergeable, particles: Particles, inputs: PyTree) -> tuple[Particles, Scalar]:
        return particles, jnp.zeros((), points.x.dtype)

    first = first_particles(jax.tree.map(lambda leaf: leaf[0], models), ladder, points.y.dtype)
    last, terms = lax.scan(block, first, (models, points, indices))
    return terms, lax.stop_gradient(last.log_weights)


def _trial_arguments(
    ladder: Ladder, random: np.random.Generator, series: int, models: PyTree, points: Point, indices: Array
) -> list[PyTree]:
    models, points, _ = examples.made_up(random, series, models, points, ladder, ladder.capacity)
    return [(models, points, np.arange(indices.size).reshape(indices.shape))]
