"""What a search ranges over: parts of a model that are on or off, and their sizes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core.arrays import Scalar
from jaxcp.core.pytree import replace
from jaxcp.models.kinds import Kind

#: The median of the expected number of changes of one kind, and the standard deviation of its logarithm.
_TYPICAL_COUNT, _COUNT_SD = 0.4, 1.2


class Setting(NamedTuple):
    """Whether each switch is on, and for each size a coordinate that is standard normal under the prior."""

    on: Bool[Any, "*settings switches"]
    sizes: Float[Any, "*settings sizes"]


class Space(Protocol):
    """A pytree that gives a model at each setting. All its models have one structure.

    Attributes:
        chances: The prior probability that each switch is on. They are independent.
    """

    chances: Float[Array, "switches"]

    def in_use(self, on: Bool[Array, "switches"]) -> Bool[Array, "sizes"]:
        """The sizes on which the model depends when these switches are on."""
        raise NotImplementedError

    def model(self, setting: Setting) -> Any:
        """A `Mergeable` family."""
        raise NotImplementedError


def between(least: Scalar | float, most: Scalar | float, coordinate: Scalar) -> Scalar:
    """A log-normal size, with the mean and the variance of one whose logarithm is uniform over a range."""
    return least * jnp.exp(jnp.log(most / least) * (0.5 + coordinate / 12**0.5))


def count_at(coordinate: Scalar) -> Scalar:
    """The expected number of changes of one kind, in a series of any length."""
    return _TYPICAL_COUNT * jnp.exp(_COUNT_SD * coordinate)


def coordinate_of(count: float) -> float:
    """The inverse of `count_at`."""
    return math.log(count / _TYPICAL_COUNT) / _COUNT_SD


def with_counts(model: Any, kinds: Sequence[Kind], n: Scalar, regularity: Scalar | None = None) -> Any:
    """The model with these kinds, whose probabilities hold their expected counts in n points.

    A kind's pace holds how many of its segments would fill those points. `regularity` is the refractory
    time over the length of a typical segment.
    """
    total = sum(kind.probability for kind in kinds)
    some = jnp.where(total > 0, total, 1)
    shared = tuple(
        replace(
            kind,
            probability=jnp.where(total > 0, kind.probability / some, 1.0 * (kind is kinds[0])),
            pace=None if kind.pace is None else kind.pace / some,
        )
        for kind in kinds
    )
    refractory = None if regularity is None else regularity * n / (1 + total)
    # The hazard is raised by about what the refractory time takes from it over a segment.
    share = 0 if refractory is None else refractory * jnp.hypot(1, total) / n
    odds = total / n * (1 + 1.1 * share + 5 * share**4)
    law = replace(model.lengths.law, p=odds / (1 + odds))
    return replace(model, kinds=shared, lengths=replace(model.lengths, law=law, refractory=refractory))
