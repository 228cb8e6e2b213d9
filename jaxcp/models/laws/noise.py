"""The unknown noise variance: σ² ~ IG(ν/2, γ/2)."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcp.core.arrays import Field, Key, Lanes
from jaxcp.core.checks import FINITE, NON_NEGATIVE, check_field
from jaxcp.core.numerics import is_positive, log, log1p, log_gamma_height, log_of_sum
from jaxcp.core.pytree import is_traced, pytree, replace
from jaxcp.errors import InputError
from jaxcp.models.records import Units


@pytree
class NoisePrior:
    """The prior σ² ~ IG(ν/2, γ/2): as if ν residuals had been seen, whose squares sum to γ.

    `NoisePrior(0, 0)` is improper and free of scale. The evidence then conditions on the data
    through the first point that differs from the model's `level`.

    Attributes:
        nu: ν, the degrees of freedom.
        gamma: γ, in squared units of y.
        growth: If given, what log σ gains for each unit of x. The model must have a `noise_drift`.
    """

    nu: Float[Field, ""] = 0.0
    gamma: Float[Field, ""] = 0.0
    growth: Float[Field, ""] = None

    def __post_init__(self) -> None:
        check_field(self, "nu", NON_NEGATIVE)
        check_field(self, "gamma", NON_NEGATIVE)
        if self.growth is not None:
            check_field(self, "growth", FINITE)
        if not is_traced(self) and (self.nu == 0) != (self.gamma == 0):
            raise InputError("NoisePrior: nu and gamma must both be positive, or both be 0")

    def in_units(self, units: Units) -> Self:
        growth = None if self.growth is None else self.growth / units.x_scale
        return replace(self, gamma=self.gamma * units.y_scale**2, growth=growth)

    def require_proper(self, purpose: str) -> None:
        """Refuse the improper prior for a purpose, in words, that cannot do with it."""
        if not is_traced(self) and self.nu == 0:
            raise InputError(f"{purpose} needs a proper noise prior, such as NoisePrior(4, 4)")


class Variance(NamedTuple):
    """A belief about σ².

    `ratio` is ρ(ν + 1)², with ρ(ν) = Γ((ν + 1)/2) / Γ(ν/2). Since ρ(ν) ρ(ν + 1) = ν/2, carrying
    it spares each particle a gamma function at each step.
    """

    nu: Lanes
    gamma: Lanes
    ratio: Lanes

    @classmethod
    def of(cls, nu: Lanes, gamma: Lanes) -> "Variance":
        """The belief IG(ν/2, γ/2)."""
        return cls(nu, gamma, _rho_squared(nu + 1))

    @property
    def is_proper(self) -> Lanes:
        return is_positive(self.gamma)

    def usable(self) -> tuple[Lanes, Lanes]:
        """(ν, γ), with stand-ins while improper. All particles then agree, so these cancel."""
        return jnp.where(self.is_proper, self.nu, 1), jnp.where(self.is_proper, self.gamma, 1)

    def log_predictive(self, square: Lanes, precision: Lanes) -> Lanes:
        """The Student-t log density of an error with this square, whose variance is σ² / precision."""
        nu, gamma = self.usable()
        scaled = precision / gamma
        excess = square * scaled
        # With γ = 0 the excess stands alone, and may be too small to survive being added to 1.
        base = (self.is_proper | ~is_positive(excess)).astype(excess.dtype)
        height = nu * nu * scaled / (4 * math.pi * self.ratio)
        return 0.5 * (log(height) - (self.nu + 1) * log_of_sum(base, excess))

    def after(self, gamma: Lanes) -> "Variance":
        """The belief after one more residual, which took the sum of squares to `gamma`."""
        nu = self.nu + 1
        return Variance(nu, gamma, 0.25 * nu * nu / self.ratio)

    def discounted(self, share: Lanes, factor: Lanes | float) -> "Variance":
        """The belief about σ² times a factor, with only this share of its degrees of freedom."""
        return Variance.of(self.nu * share, self.gamma * share * factor)

    def log_density(self, variance: Lanes) -> Lanes:
        """The log density of log σ², in a form that does not cancel at large ν."""
        nu, gamma = self.usable()
        shape = nu / 2
        excess = gamma / (nu * variance) - 1
        excess = jnp.maximum(excess, jnp.finfo(excess.dtype).eps - 1)
        return shape * (log1p(excess) - excess) + log_gamma_height(shape)

    def draw(self, key: Key, squares: Lanes | float = 0.0, count: Lanes | float = 0.0) -> Lanes:
        """Draw σ², having seen `count` more standardised values with this sum of squares."""
        shape = (self.nu + count) / 2
        return (self.gamma + squares) / (2 * jax.random.gamma(key, shape, dtype=shape.dtype))


class Opening(NamedTuple):
    """Where σ drifts: the belief about σ² at a segment's first point, as `Variance` is at its last.

    It is counted as if σ had had all its steady growth since.

    Attributes:
        weight: How much the latest residual tells of it: 1 at first, and falling to 0.
    """

    nu: Lanes
    gamma: Lanes
    weight: Lanes

    def after(self, square: Lanes) -> "Opening":
        """The belief after one more residual, with this square."""
        return Opening(self.nu + self.weight, self.gamma + self.weight * square, self.weight)

    def draw(self, key: Key, closing: Lanes) -> Lanes:
        """Draw σ², given its value at the segment's last point."""
        alone = Variance(self.nu, self.gamma, self.weight).draw(key)
        return alone * (closing / alone) ** self.weight


def discount_factor(nu: Lanes, drift: Lanes) -> Lanes:
    """The share of ν that is left when log σ has taken a random step with standard deviation `drift`.

    Log σ has a variance of about 1 / 2ν, to which the step adds its own. This is the variance discount of
    West and Harrison, with a factor that follows from the drift.
    """
    return 1 / (1 + 2 * drift * drift * nu)


def _rho_squared(nu: Lanes) -> Lanes:
    """ρ(ν)², from the asymptotic series at ν + 20 and the recurrence back down."""
    half = nu / 2
    factor = jnp.ones_like(half)
    for pair in range(0, 10, 2):
        low = half + pair
        factor = factor * (low * (low + 1) / ((low + 0.5) * (low + 1.5)))
    inverse = 1 / (half + 10)
    square = inverse * inverse
    series = 1 / 8 - square * (1 / 192 - square * (1 / 640 - square * (17 / 14336 - square * 31 / 18432)))
    return (half + 10) * jnp.exp(-2 * inverse * series) * factor * factor
