"""Optional parts of a Gaussian model: correlated noise, outliers, seasons and covariates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.core.pytree import (
    FINITE,
    POSITIVE,
    SHARE,
    Floats,
    hyperparameter,
    pytree,
    settle,
    static,
    whole_number,
)
from jaxcp.errors import InputError


@pytree
class Autoregression:
    """Noise that is partly AR(1) from one distinct x to the next, and partly independent.

    Attributes:
        correlation: The AR(1) coefficient.
        share: The part of the noise variance σ² that is correlated.
    """

    correlation: Floats = hyperparameter("correlation", width=1.0, default=0.5)
    share: Floats = hyperparameter("probability", width=2.0, default=0.9)

    def __post_init__(self) -> None:
        settle(self, "correlation", (lambda v: abs(v) < 1, "between -1 and 1, both excluded"))
        settle(self, "share", SHARE)

    def step(self, gap: Array) -> tuple[Array, Array]:
        """The coefficient and the innovation's variance over a gap. Tied points share a value."""
        coefficient = jnp.where(gap > 0, self.correlation, 1)
        return coefficient, self.share * (1 - coefficient * coefficient)


@pytree
class Outliers:
    """Points that carry extra noise, alone or in bursts.

    Attributes:
        probability: The share of points that are outliers.
        scale: The standard deviation of the extra noise, in noise standard deviations.
        persistence: The correlation between being an outlier and following one.
    """

    probability: Floats = hyperparameter("probability", width=1.0, default=0.01)
    scale: Floats = hyperparameter("positive", width=1.0, default=8.0)
    persistence: Floats = hyperparameter("probability", width=1.5, default=0.1)

    def __post_init__(self) -> None:
        settle(self, "probability", SHARE)
        settle(self, "scale", POSITIVE)
        settle(self, "persistence", SHARE)

    def chance(self, previous: Any) -> Any:
        """The probability of an outlier, given that of the observation before."""
        return self.probability + self.persistence * (previous - self.probability)


@pytree
class Season:
    """A periodic pattern that runs on through every change.

    Attributes:
        period: Its length in units of x. It is not learnt.
        harmonics: The number of sine waves, at 1, 2, ... cycles in a period.
        amplitudes: The cosine and sine amplitude of each, in units of y: (harmonics, 2).
        origin: The x at which every wave has phase 0.
    """

    period: Floats
    harmonics: int = static(default=3)
    amplitudes: Floats = hyperparameter("real", width=math.inf, default=None)
    origin: Floats = 0.0

    def __post_init__(self) -> None:
        shape = (whole_number("Season: harmonics", self.harmonics), 2)
        if self.amplitudes is None:
            self.__dict__["amplitudes"] = np.zeros(shape)
        settle(self, "period", POSITIVE)
        settle(self, "amplitudes", FINITE, ndim=2)
        settle(self, "origin", FINITE)
        if self.amplitudes.shape != shape:
            raise InputError(f"Season: amplitudes must have shape {shape}")

    def waves(self, x: Any) -> Any:
        """The design matrix at x, a NumPy or JAX array: shape (n, 2 × harmonics)."""
        xp = x.__array_namespace__()
        cycles = (x - self.origin) / self.period % 1
        phase = 2 * math.pi * cycles[:, None] * xp.arange(1, self.harmonics + 1, dtype=x.dtype)[None]
        return xp.stack([xp.cos(phase), xp.sin(phase)], axis=-1).reshape(len(x), 2 * self.harmonics)
