"""Outliers: a second, wider part of the white noise."""

from jaxtyping import Float

from jaxcp.core.arrays import Field, Lanes
from jaxcp.core.checks import POSITIVE, SHARE, check_field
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

    def chance(self, previous: Lanes | float) -> Lanes:
        """The probability of an outlier, given that of the observation before."""
        return self.probability + self.persistence * (previous - self.probability)
