"""Length laws: the prior on where segments end."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.core.arrays import Field, Lanes, Scalar
from jaxcp.core.checks import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    check_field,
    set_field,
    whole_number,
)
from jaxcp.core.numerics import is_positive
from jaxcp.core.pytree import hyperparameter, is_traced, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.protocols import LengthLaw
from jaxcp.models.records import Point, Summary, Units

#: The default hyperprior's standard deviation for a hazard, in logits or logarithms.
_WIDTH = 1.5


@pytree
class Geometric(LengthLaw):
    """A change before each point with the same probability.

    Attributes:
        p: That probability. The mean segment holds 1 / p points.
    """

    p: Float[Field, ""] = hyperparameter("probability", width=_WIDTH)

    def __post_init__(self) -> None:
        check_field(self, "p", PROBABILITY)

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        return self.p

    def typical(self, summary: Summary, segments: Scalar | float) -> Self:
        return replace(self, p=segments / (summary.n + 4 * segments))


@pytree
class NegativeBinomial(LengthLaw):
    """Lengths of 1 plus the failures before a given success, which makes short segments rare.

    Attributes:
        p: The probability of a success. The mean length is 1 + shape (1 - p) / p.
        shape: The number of successes; 1 is the geometric law.
    """

    p: Float[Field, ""] = hyperparameter("probability", width=_WIDTH)
    shape: int = static(default=2)

    def __post_init__(self) -> None:
        check_field(self, "p", PROBABILITY)
        whole_number("NegativeBinomial: shape", self.shape)

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        # A segment that has lasted has had fewer than `shape` successes in age + shape - 2 trials,
        # and can end only from shape - 1. `odds` is P(at most k successes) / P(exactly k).
        failures = jnp.maximum(age, 1).astype(point.x.dtype) - 1
        odds = jnp.ones_like(failures)
        for k in range(1, self.shape):
            odds = 1 + odds * k * (1 - self.p) / ((failures + self.shape - k) * self.p)
        return self.p / odds

    def typical(self, summary: Summary, segments: Scalar | float) -> Self:
        successes = self.shape * segments
        return replace(self, p=successes / (summary.n + 4 * successes))


@pytree
class Tabulated(LengthLaw):
    """Any law of lengths, up to a longest.

    Attributes:
        probabilities: The weights of lengths 1, 2, 3, .... A length of weight 0 cannot occur.
    """

    probabilities: Float[Field, "longest"] = hyperparameter("weights", width=1.0)

    def __post_init__(self) -> None:
        check_field(self, "probabilities", NON_NEGATIVE, ndim=1)
        if not is_traced(self.probabilities) and not self.probabilities.any():
            raise InputError("Tabulated: at least one probability must be above 0")

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        tail = jnp.cumsum(self.probabilities[::-1])[::-1]
        # Ties can carry a segment past the longest length. It then ends at the first chance.
        # So does one that has reached it. A GPU's quotient of two equal numbers need not be 1.
        may_last = is_positive(jnp.append(tail[1:], 0))
        tail = jnp.where(may_last, tail, 1)
        # A quotient's derivative squares the divisor, which underflows far out in a law's tail.
        unit = lax.stop_gradient(tail)
        hazards = jnp.where(may_last, (self.probabilities / unit) / (tail / unit), 1)
        return jnp.minimum(hazards, 1)[jnp.clip(age - 1, 0, len(tail) - 1)]


@pytree
class PerUnit(LengthLaw):
    """Changes at a constant rate in x, so that a long gap is more likely to hold one.

    Attributes:
        rate: Changes per unit of x.
    """

    rate: Float[Field, ""] = hyperparameter("positive", width=_WIDTH)

    def __post_init__(self) -> None:
        check_field(self, "rate", POSITIVE)

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        return -jnp.expm1(-self.rate * point.gap)

    def typical(self, summary: Summary, segments: Scalar | float) -> Self:
        return replace(self, rate=segments / summary.span)

    def in_units(self, units: Units) -> Self:
        return replace(self, rate=self.rate / units.x_scale)


@pytree
class Constrained(LengthLaw):
    """Another law, with what is known beforehand about the changes.

    Attributes:
        law: The law that holds elsewhere.
        min_length: No segment ends before it holds this many points, unless a change is required.
            The last segment is cut off by the end of the data, and may be shorter.
        required: Positions in x. A segment starts at the first point at or after each.
        forbidden: Pairs (low, high) in x. No segment starts at a point from low to high.
        refractory: A soft least length, for changes that come at fairly even intervals. The hazard is halved
            at so many points, and below that it falls as the fourth power of the length.
    """

    law: LengthLaw
    min_length: Float[Field, ""] = 1
    required: Float[Field, "required"] = ()
    forbidden: Float[Field, "ranges 2"] = ()
    refractory: Float[Field, ""] = None

    def __post_init__(self) -> None:
        check_field(self, "min_length", COUNT)
        if self.refractory is not None:
            check_field(self, "refractory", NON_NEGATIVE)
        if not len(self.forbidden):
            set_field(self, "forbidden", np.zeros((0, 2)))
        check_field(self, "required", FINITE, ndim=1)
        check_field(self, "forbidden", FINITE, ndim=2)
        if self.forbidden.shape[1] != 2:
            raise InputError("Constrained: forbidden must hold pairs (low, high)")
        if is_traced((self.required, self.forbidden)):
            return
        for low, high in self.forbidden:
            if low > high or np.any((low <= self.required) & (self.required <= high)):
                raise InputError(
                    f"Constrained: the forbidden range ({low}, {high}) must run upwards "
                    "and hold no required change"
                )

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        # A position that names a point must still name it after a change of units has rounded both.
        slack = 1e-3 * point.gap
        x = point.x + slack
        required = jnp.any((x - point.gap < self.required) & (self.required <= x))
        low, high = self.forbidden.T
        barred = jnp.any((low <= x) & (point.x - slack <= high)) | (age < self.min_length)
        hazard = self.law.hazard(age, point)
        if self.refractory is not None:
            hazard = hazard / (1 + (self.refractory / jnp.maximum(age, 1).astype(x.dtype)) ** 4)
        return jnp.where(required, 1, jnp.where(barred, 0, hazard))

    def typical(self, summary: Summary, segments: Scalar | float) -> Self:
        return replace(self, law=self.law.typical(summary, segments))

    def in_units(self, units: Units) -> Self:
        return replace(
            self,
            law=self.law.in_units(units),
            required=units.x_origin + units.x_scale * self.required,
            forbidden=units.x_origin + units.x_scale * self.forbidden,
        )


def is_geometric(law: LengthLaw) -> bool:
    """Whether one probability, `p`, is all there is to a law."""
    return isinstance(law, Geometric)


def geometric_hazard(law: LengthLaw) -> Field:
    """The `p` of a geometric law, constrained or not; 0 for any other."""
    inner = law.law if isinstance(law, Constrained) else law
    return inner.p if isinstance(inner, Geometric) else 0.0


def expected_changes(law: LengthLaw, n: Field) -> Field:
    """Roughly the prior mean number of changes in n points, for a geometric law; 0 for any other."""
    hazard = geometric_hazard(law)
    waits = hazard * law.refractory if isinstance(law, Constrained) and law.refractory is not None else 0.0
    # The last term is the mean of a Weibull law, which the lengths follow if most end within that time.
    xp = jnp if is_traced(law) else np
    return n * hazard / (1 + xp.minimum(1.1 * waits, 1.3 * waits**0.8))


def with_hazard_at_most(law: LengthLaw, hazard: float) -> LengthLaw:
    """A geometric law, constrained or not, with its hazard capped and no refractory time. Others stay."""
    if isinstance(law, Constrained):
        return replace(law, law=with_hazard_at_most(law.law, hazard), refractory=None)
    return replace(law, p=min(float(law.p), hazard)) if isinstance(law, Geometric) else law


def required_positions(law: LengthLaw) -> list[float]:
    """The x of each change that a law requires."""
    return [*law.required, *required_positions(law.law)] if isinstance(law, Constrained) else []
