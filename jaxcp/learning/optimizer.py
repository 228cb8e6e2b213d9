"""The default optimiser, for a gradient that is noisy and badly scaled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcp.learning.coordinates import Coordinates


class Optimizer(NamedTuple):
    """The two functions of an optax optimiser. Ours needs nothing of optax, which is slow to import."""

    init: Callable[..., Any]
    update: Callable[..., Any]


def with_extra_arguments(optimizer: Any) -> Optimizer:
    """A user's optax optimiser, made to take the value and the gradient as keywords."""
    import optax

    return Optimizer(*optax.with_extra_args_support(optimizer))


class SecantState(NamedTuple):
    """The size of each coordinate's last step, and the gradient that it followed."""

    size: Coordinates
    gradient: Coordinates


def secant_steps(first: float = 0.5, largest: float = 1.5) -> Optimizer:
    """Rprop, with each coordinate's step resized by the secant rule and not by fixed factors.

    The curvature of the log evidence runs from about 1, for the scale of a coefficient seen in a
    few segments, to about n, for a drift. Steps that follow the gradient's sign do not care. The
    secant puts the next step where the last two gradients say the optimum is, within limits that
    keep noise from throwing it far; under noise the signs alternate and the steps die away.

    Args:
        first: The size of the first step.
        largest: The size that no step exceeds.

    Returns:
        The optimiser.
    """

    def init(parameters: Coordinates) -> SecantState:
        return SecantState(jnp.full_like(parameters, first), jnp.zeros_like(parameters))

    def update(
        gradient: Coordinates, state: SecantState, params: Coordinates | None = None, **_: object
    ) -> tuple[Coordinates, SecantState]:
        now = abs(gradient)
        before = abs(state.gradient)
        onward = jnp.clip(now / jnp.maximum(before - now, 1e-12), 0.6, 1.6)
        back = jnp.clip(now / jnp.maximum(before + now, 1e-12), 0.25, 0.6)
        factor = jnp.where(before == 0, 1, jnp.where(gradient * state.gradient > 0, onward, back))
        size = jnp.minimum(state.size * factor, largest)
        return -jnp.sign(gradient) * size, SecantState(size, gradient)

    return Optimizer(init, update)
