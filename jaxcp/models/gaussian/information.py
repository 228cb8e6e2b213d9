"""Gaussian chains in information form: a message goes backwards, then draws go forwards.

A message exp(hᵀz - zᵀΛz / 2) says what later data know of the state z. Every random step is a sum
of shocks g ε, taken one at a time, so no matrix is ever inverted. Segments that are too short to
determine their coefficients, and scales of 0, are therefore nothing special.

The state's level is counted from the model's `level`, which makes every fresh value's mean 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.core import algebra
from jaxcp.core.algebra import Symmetric, Vector, at, symmetric

#: A shock's vector g, by index. Entries that are always 0 are left out.
Shock = dict[int, Array]


class Message(NamedTuple):
    precision: Symmetric
    pull: tuple[Array, ...]

    @classmethod
    def silent(cls, size: int, zero: Array) -> "Message":
        return cls(symmetric(size, lambda i, j: zero), (zero,) * size)

    def plus(self, other: "Message") -> "Message":
        return jax.tree.map(jnp.add, self, other)

    def only(self, kept: Vector) -> "Message":
        """The message about a state whose other entries are about to be replaced."""
        precision = symmetric(
            len(kept), lambda i, j: jnp.where(kept[i] & kept[j], at(self.precision, i, j), 0)
        )
        return Message(precision, tuple(jnp.where(k, h, 0) for k, h in zip(kept, self.pull, strict=True)))


class Conditional(NamedTuple):
    """ε | z ~ N(variance (pull - lever · z), variance), for the state z before the shock."""

    lever: Vector
    pull: Array
    variance: Array


def before(message: Message, shocks: list[Shock]) -> tuple[Message, list[Conditional]]:
    """The message about the state before the shocks, and the law of each one's size."""
    conditionals = []
    for shock in reversed(shocks):
        size = len(message.pull)
        lever = [
            algebra.total(at(message.precision, i, j) * g for j, g in shock.items()) for i in range(size)
        ]
        pull = algebra.total(message.pull[j] * g for j, g in shock.items())
        variance = 1 / (1 + jnp.maximum(algebra.total(lever[j] * g for j, g in shock.items()), 0))
        pulls = tuple(h - a * (variance * pull) for h, a in zip(message.pull, lever, strict=True))
        message = Message(algebra.downdate(message.precision, lever, variance), pulls)
        conditionals.append(Conditional(lever, pull, variance))
    return message, conditionals[::-1]


def after(z: Vector, message: Message, shocks: list[Shock], normals: Array) -> list[Array]:
    """Add the shocks to z, given the message about the result."""
    z = list(z)
    for index, (shock, law) in enumerate(zip(shocks, before(message, shocks)[1], strict=True)):
        size = law.variance * (law.pull - algebra.dot(law.lever, z)) + jnp.sqrt(law.variance) * normals[index]
        for j, g in shock.items():
            z[j] = z[j] + g * size
    return z


def renewal(
    kept_table: np.ndarray, variances: Array, kind: Array, sd: Array
) -> tuple[list[Array], list[Shock]]:
    """Which entries a change keeps, and the shocks that draw the others. See `NO_CHANGE`."""
    kept, shocks = [], []
    for i in range(variances.shape[1]):
        keeps, scale = jnp.ones(kind.shape, bool), jnp.zeros_like(sd)
        for row in range(-1, len(variances) - 1):
            if not kept_table[row, i]:
                keeps, scale = (
                    keeps & (kind != row),
                    jnp.where(kind == row, jnp.sqrt(variances[row, i]), scale),
                )
        kept.append(keeps)
        shocks.append({i: scale * sd})
    return kept, shocks
