"""Which kind of change comes next: a model's own law, and the rule for a `closing` kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcp.models.protocols import ChangePrior


class Succession(NamedTuple):
    """The law of the next kind, in two parts. Most kinds can then share one collapse.

    Attributes:
        chances: Of each kind, after a segment that needs no closing.
        is_closing: Which kind is; None if none is.
        needs_closing: Whether each segment does.
    """

    chances: Float[Array, "kinds #slots"]
    is_closing: Bool[Array, "kinds"] | None = None
    needs_closing: Bool[Array, "slots"] | None = None

    @property
    def probabilities(self) -> Float[Array, "kinds #slots"]:
        if self.is_closing is None or self.needs_closing is None:
            return self.chances
        return jnp.where(self.needs_closing[None], self.is_closing[:, None], self.chances)


def succession(model: ChangePrior, previous: Int[Array, "slots"]) -> Succession:
    """After segments that began with these kinds; -1 for the first segment."""
    chances = model.kind_probabilities(previous)
    closing = next((number for number, kind in enumerate(model.kinds) if kind.closing), None)
    if closing is None:
        return Succession(chances)
    is_closing = jnp.arange(len(model.kinds)) == closing
    needs_closing = jnp.zeros(previous.shape, bool)
    for number, kind in enumerate(model.kinds):
        if kind.pace is not None:
            needs_closing = needs_closing | (previous == number)
    return Succession(chances, is_closing, needs_closing)
