"""Values that were rounded, or that repeat exactly."""

from typing import Self

from jaxtyping import Float

from jaxcp.core.arrays import Field, Lanes
from jaxcp.core.checks import NON_NEGATIVE, check_field
from jaxcp.core.pytree import pytree, replace
from jaxcp.models.records import Point, Units


@pytree
class Resolution:
    """How finely the values are known. Without one, a run of equal values drives σ to 0.

    Each value stands for a spread of values, whose variance is added to its squared error. So σ² holds
    that variance too, and cannot fall below it.

    Attributes:
        step: What the values are rounded to, in units of y.
        repeat_sd: The further spread of a value that equals the one before it, as when a machine is off.
            `fit` and `Stream` find those; the functional core reads them from `extras["repeated"]`.
    """

    step: Float[Field, ""]
    repeat_sd: Float[Field, ""] = 0.0

    def __post_init__(self) -> None:
        check_field(self, "step", NON_NEGATIVE)
        check_field(self, "repeat_sd", NON_NEGATIVE)

    def variance(self, repeated: Lanes | float) -> Lanes:
        """Of the values that one stands for, where `repeated` is 1 if it is a repeat and else 0."""
        return self.step**2 / 12 + repeated * self.repeat_sd**2

    def variance_at(self, point: Point) -> Lanes:
        return self.variance(point.extras.get("repeated", 0.0))

    def in_units(self, units: Units) -> Self:
        factor = abs(units.y_scale)
        return replace(self, step=self.step * factor, repeat_sd=self.repeat_sd * factor)
