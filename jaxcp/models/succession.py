"""Which kind of change comes next: a model's own law, and the rule for a `closing` kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import Lanes
from jaxcp.models.protocols import ChangePrior


class Succession(NamedTuple):
    """The law of the next kind, in a form that lets most kinds share one collapse.

    Attributes:
        chances: Of each kind, after a segment that needs no closing.
        needs_closing: Whether each segment does; None if no kind closes.
        following: For each kind that can follow such a segment, by its number: its chance after each segment.
    """

    chances: Float[Array, "kinds #slots"]
    needs_closing: Bool[Array, "slots"] | None
    following: dict[int, Lanes]

    @property
    def probabilities(self) -> Float[Array, "kinds #slots"]:
        if self.needs_closing is None:
            return self.chances
        table = jnp.where(self.needs_closing[None], 0, self.chances)
        for number, chances in self.following.items():
            table = jnp.where(jnp.arange(len(table))[:, None] == number, chances[None], table)
        return table


def succession(model: ChangePrior, previous: Int[Array, "slots"]) -> Succession:
    """After segments that began with these kinds; -1 for the first segment."""
    chances = model.kind_probabilities(previous)
    closing = next((number for number, kind in enumerate(model.kinds) if kind.closing is not None), None)
    paced = [number for number, kind in enumerate(model.kinds) if kind.pace is not None]
    if closing is None or not paced:
        return Succession(chances, None, {})
    needs_closing = jnp.zeros(previous.shape, bool)
    for number in paced:
        needs_closing = needs_closing | (previous == number)
    chance = model.kinds[closing].closing
    after = {number: jnp.where(previous == number, 1 - chance, 0) for number in paced} | {closing: chance}
    following = {number: jnp.where(needs_closing, own, chances[number]) for number, own in after.items()}
    return Succession(chances, needs_closing, following)
