"""Gaussian chains in information form: a message goes backwards, then draws go forwards.

A message exp(hᵀz - zᵀΛz / 2) says what later data know of the state z. Whatever is random is a sum
of shocks g ε, taken one at a time, so no matrix is ever inverted. Segments that are too short to
determine their coefficients, and scales of 0, are therefore nothing special.

The state's level is counted from the model's `level`, which makes every fresh value's mean 0.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core import algebra
from jaxcp.core.algebra import Sparse, Symmetric, Vector, at, column, sparse_dot, symmetric, times
from jaxcp.core.arrays import Lanes
from jaxcp.models.statespace.system import Renewal, StateSpace


class Message(NamedTuple):
    """What later data know of a state: the `precision` Λ, and the `information` vector h."""

    precision: Symmetric
    information: tuple[Lanes, ...]

    @classmethod
    def empty(cls, size: int, zero: Lanes) -> "Message":
        """The message of no data, with entries of the shape of `zero`."""
        return cls(symmetric(size, lambda i, j: zero), (zero,) * size)

    def plus(self, other: "Message") -> "Message":
        """The message of both sets of data."""
        return jax.tree.map(jnp.add, self, other)

    def plus_observation(self, row: Sparse, y: Lanes, precision: Lanes) -> "Message":
        """The message once it also knows of y = row · z + N(0, 1 / precision)."""
        weighted = {i: times(weight, precision) for i, weight in row.items()}

        def entry(i: int, j: int) -> Lanes:
            before = at(self.precision, i, j)
            return before + times(row[j], weighted[i]) if i in row and j in row else before

        information = (h + weighted[i] * y if i in row else h for i, h in enumerate(self.information))
        return Message(symmetric(len(self.information), entry), tuple(information))

    def before_transition(self, space: StateSpace, gap: Lanes) -> "Message":
        """The message about the state before its transition over a gap."""
        pull_back = functools.partial(space.transition_transposed, gap=gap)
        return Message(algebra.sandwich(pull_back, self.precision), tuple(pull_back(self.information)))

    def before_shocks(self, shocks: Sequence[Sparse]) -> "Message":
        """The message about the state before some random shocks."""
        return _through(self, shocks)[0]

    def before_renewal(self, renewal: Renewal) -> "Message":
        """The message about the state before a change. It knows nothing of what is replaced."""
        precision, information = self.before_shocks(renewal.scaled_shocks)
        if renewal.shift is not None:
            information = tuple(h - at(precision, i, 0) * renewal.shift for i, h in enumerate(information))
        kept = renewal.kept
        precision = symmetric(len(kept), lambda i, j: jnp.where(kept[i] & kept[j], at(precision, i, j), 0))
        return Message(precision, tuple(renewal.carry(information)))


class _Conditional(NamedTuple):
    """ε | z ~ N(variance (information - slopes · z), variance), for the state z before the shock."""

    slopes: Vector
    information: Lanes
    variance: Lanes


def _through(message: Message, shocks: Sequence[Sparse]) -> tuple[Message, list[_Conditional]]:
    """The message about the state before the shocks, and the law of each one's size."""
    conditionals = []
    for shock in reversed(shocks):
        slopes = [sparse_dot(shock, column(message.precision, i)) for i in range(len(message.information))]
        information = sparse_dot(shock, message.information)
        variance = 1 / (1 + jnp.maximum(sparse_dot(shock, slopes), 0))
        mean = variance * information
        message = Message(
            algebra.downdate(message.precision, slopes, variance),
            tuple(h - slope * mean for h, slope in zip(message.information, slopes, strict=True)),
        )
        conditionals.append(_Conditional(slopes, information, variance))
    return message, conditionals[::-1]


def draw_shocks(
    z: Vector, message: Message, shocks: Sequence[Sparse], normals: Float[Array, "shocks lanes"]
) -> list[Lanes]:
    """Add random shocks to a state, drawing their sizes from the posterior.

    Args:
        z: The state before them.
        message: What the data know of the state after them.
        shocks: The vector g of each.
        normals: A standard normal draw for each, or for more.

    Returns:
        The state after them.
    """
    z = list(z)
    _, conditionals = _through(message, shocks)
    for index, (shock, law) in enumerate(zip(shocks, conditionals, strict=True)):
        mean = law.variance * (law.information - algebra.dot(law.slopes, z))
        size = mean + jnp.sqrt(law.variance) * normals[index]
        for entry, loading in shock.items():
            z[entry] = z[entry] + loading * size
    return z
