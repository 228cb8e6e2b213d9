"""Outliers: values that follow a second, wider law."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxcp.core.arrays import Field, Lanes
from jaxcp.core.checks import POSITIVE, SHARE, check_field
from jaxcp.core.numerics import is_positive, log, off_at_zero
from jaxcp.core.pytree import hyperparameter, pytree, static


@pytree
class Outliers:
    """Points that carry extra noise, alone or in bursts.

    Attributes:
        probability: The share of points that are outliers.
        scale: The standard deviation of the extra noise, in noise standard deviations.
        persistence: The correlation between being an outlier and following one.
        heavy: Whether the extra noise is Cauchy with that scale, and not normal. An outlier may then
            be of any size, and tells nothing of the curve or of σ.
    """

    probability: Float[Field, ""] = hyperparameter("probability", width=1.0, default=0.01)
    scale: Float[Field, ""] = hyperparameter("positive", width=1.0, default=8.0)
    persistence: Float[Field, ""] = hyperparameter("probability", width=1.5, default=0.1)
    heavy: bool = static(default=False)

    def __post_init__(self) -> None:
        check_field(self, "probability", SHARE)
        check_field(self, "scale", POSITIVE)
        check_field(self, "persistence", SHARE)

    def chance(self, previous: Lanes | float | None) -> Lanes:
        """The probability of an outlier, given that of the observation before.

        A law whose outliers never come in bursts has None for `persistence`, and need not keep `previous`.
        """
        if self.persistence is None:
            return self.probability
        return self.probability + self.persistence * (previous - self.probability)

    def weigh(self, previous: Lanes | None, log_usual: Lanes, log_wide: Lanes) -> tuple[Lanes, Lanes]:
        """From a value's log densities as either, the probability that it is an outlier, and its density."""
        chance = self.chance(previous)
        possible = is_positive(chance)
        log_wide = log_wide + jnp.where(possible, log(jnp.where(possible, chance, 1)), -jnp.inf)
        log_usual = log_usual + log(1 - off_at_zero(chance))
        lesser = jnp.exp(-abs(log_wide - log_usual))
        outlier = jnp.where(log_wide > log_usual, 1, lesser) / (1 + lesser)
        return outlier, jnp.maximum(log_wide, log_usual) + log(1 + lesser)
