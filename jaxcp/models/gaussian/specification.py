"""The fields of a piecewise polynomial model, their checks, and the tables that they imply."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.core import algebra
from jaxcp.core.algebra import Vector, at, symmetric
from jaxcp.core.pytree import (
    FINITE,
    NON_NEGATIVE,
    Floats,
    hyperparameter,
    is_traced,
    pytree,
    replace,
    settle,
    static,
)
from jaxcp.errors import InputError
from jaxcp.models.gaussian import drift
from jaxcp.models.gaussian.belief import Gaussian
from jaxcp.models.gaussian.noise import NoisePrior
from jaxcp.models.gaussian.outliers import Autoregression, Outliers, Season
from jaxcp.models.kinds import Kind, as_kinds, rescaled
from jaxcp.models.protocols import LengthLaw, Point, Units


@pytree
class Specification:
    """What `PiecewisePolynomial` is made of; see there for the fields.

    Tables by kind have one more row, the last, for a segment that carries nothing. The kind -1,
    which marks the first segment and the end of the data, therefore indexes them like any other.
    """

    scales: Floats = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Any = None
    level: Floats = 0.0
    noise: NoisePrior = NoisePrior()
    transitions: Floats = hyperparameter("weights", width=1.0, default=None)
    drift: Floats = hyperparameter("positive", default=None)
    autoregression: Autoregression | None = None
    outliers: Outliers | None = None
    seasons: tuple[Season, ...] = ()
    effects: Floats = hyperparameter("real", width=math.inf, default=None)
    anchored: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        self.__dict__["anchored"] = False
        settle(self, "scales", NON_NEGATIVE, ndim=1)
        settle(self, "level", FINITE)
        if not self.terms:
            raise InputError("scales must hold at least one number, the scale of the level")
        if not hasattr(self.lengths, "hazard"):
            raise InputError(f"lengths must be a length law, such as Geometric(0.01), not {self.lengths!r}")
        default = {"jump": 1.0, "kink": 1.0} if self.terms > 1 else {"jump": 1.0}
        self.__dict__["kinds"] = as_kinds(default if self.kinds is None else self.kinds)
        self.__dict__["seasons"] = (
            (self.seasons,) if isinstance(self.seasons, Season) else tuple(self.seasons)
        )
        parts = [("noise", self.noise, NoisePrior), *(("seasons", s, Season) for s in self.seasons)]
        parts += [
            ("autoregression", self.autoregression, Autoregression),
            ("outliers", self.outliers, Outliers),
        ]
        for name, part, wanted in parts:
            if not isinstance(part, wanted) and (part is not None or name == "noise"):
                raise InputError(f"{name} must be a jaxcp.{wanted.__name__}, not {part!r}")
        for kind in self.kinds:
            self._check_kind(kind)
        if self.transitions is not None:
            self._check_transitions()
        if self.drift is not None:
            settle(self, "drift", NON_NEGATIVE, ndim=1)
            if not 0 < len(self.drift) <= self.terms:
                raise InputError(
                    f"drift must hold from 1 to {self.terms} numbers, as scales has {self.terms}"
                )
        if self.effects is not None:
            settle(self, "effects", FINITE, ndim=1)

    def _check_kind(self, kind: Kind) -> None:
        if kind.carries >= self.terms and not kind.fresh_noise:
            raise InputError(
                f"a {kind.name!r} would redraw nothing in segments of degree {self.terms - 1}: "
                "drop that kind, or give more scales"
            )
        if kind.scales is not None and len(kind.scales) != self.terms:
            raise InputError(
                f"the scales of kind {kind.name!r} must hold {self.terms} numbers, as the model's do"
            )
        if kind.fresh_noise:
            self.noise.require_proper(f"kind {kind.name!r}, which draws the noise afresh,")

    def _check_transitions(self) -> None:
        settle(self, "transitions", NON_NEGATIVE, ndim=2)
        rows = self.transitions
        if rows.shape != (len(self.kinds),) * 2 or not (is_traced(rows) or rows.any(axis=1).all()):
            raise InputError(
                f"transitions must have a row and a column for each of the {len(self.kinds)} kinds, "
                "and no row of zeros"
            )

    @property
    def terms(self) -> int:
        """The number of polynomial coefficients."""
        return self.scales.shape[-1]

    @property
    def size(self) -> int:
        """The number of entries in the state."""
        return self.terms + (self.autoregression is not None)

    @property
    def seen(self) -> list[int]:
        """The entries of the state that an observation sums."""
        return [0, *range(self.terms, self.size)]

    @property
    def ever_carried(self) -> list[int]:
        return np.flatnonzero(self.carried_table().any(axis=0)).tolist()

    @property
    def noise_changes(self) -> bool:
        return any(kind.fresh_noise for kind in self.kinds)

    @property
    def is_pointwise(self) -> bool:
        """Whether each point has something hidden of its own, so segments must be walked."""
        return any(part is not None for part in (self.drift, self.autoregression, self.outliers))

    def carried_table(self) -> np.ndarray:
        """Which entries of the state each kind carries: (kinds + 1, size)."""
        entries = np.arange(self.size)
        rows = [(entries < kind.carries) | (entries >= self.terms) for kind in self.kinds]
        return np.stack([*rows, np.zeros(self.size, bool)])

    def draws_noise(self, kind: Array | int) -> Array:
        return jnp.array([*(each.fresh_noise for each in self.kinds), True])[kind]

    def fresh_mean(self) -> list[Array]:
        return [self.level, *[jnp.zeros_like(self.level)] * (self.size - 1)]

    def fresh_variances(self) -> Array:
        """The prior variance, over σ², of each entry that a kind draws: (kinds + 1, size)."""
        rows = [self.scales if kind.scales is None else kind.scales for kind in self.kinds]
        table = jnp.stack([*rows, self.scales]) ** 2
        if self.autoregression is None:
            return table
        return jnp.concatenate([table, jnp.full((len(table), 1), self.autoregression.share)], axis=1)

    def white_noise(self, points: Point) -> Array:
        """The variance, over σ², of the noise that is independent from point to point."""
        variance = points.extras.get("yerr", jnp.ones_like(points.y)) ** 2
        return variance if self.autoregression is None else variance * (1 - self.autoregression.share)

    def move(self, z: Vector, gap: Array) -> list[Array]:
        """The expected state a gap further on."""
        moved = algebra.shift(z[: self.terms], gap) + list(z[self.terms :])
        if self.autoregression is not None:
            moved[self.terms] = self.autoregression.step(gap)[0] * z[self.terms]
        return moved

    def advance(self, belief: Gaussian, gap: Array) -> Gaussian:
        moved = algebra.sandwich(lambda z: self.move(z, gap), belief.cov)

        def entry(i: int, j: int) -> Array:
            if self.drift is not None and j < len(self.drift):
                return at(moved, i, j) + drift.covariance(self.drift, gap, i, j)
            if self.autoregression is not None and i == j == self.terms:
                return at(moved, i, j) + self.autoregression.step(gap)[1]
            return at(moved, i, j)

        mean = tuple(self.move(belief.mean, gap))
        return belief._replace(mean=mean, cov=symmetric(len(mean), entry))

    def shocks(self, gap: Array) -> list[dict[int, Array]]:
        """Vectors g such that the state's random change over a gap is σ Σ g ε, with ε ~ N(0, 1)."""
        vectors = [] if self.drift is None else drift.shocks(self.drift, gap)
        if self.autoregression is not None:
            vectors.append({self.terms: jnp.sqrt(self.autoregression.step(gap)[1])})
        return vectors

    def regression(self, x: Any, extras: dict[str, Any]) -> Any:
        """The seasons and the covariates' effect at x, a NumPy or JAX array."""
        total = sum(season.waves(x) @ season.amplitudes.reshape(-1) for season in self.seasons)
        given = extras["covariates"].shape[1] if "covariates" in extras else 0
        wanted = 0 if self.effects is None else len(self.effects)
        if given != wanted:
            raise InputError(f"the model has effects for {wanted} covariates, but {given} were given")
        return total + extras["covariates"] @ self.effects if wanted else total

    def in_units(self, units: Units) -> Self:
        per_x = float(units.x_scale) ** -np.arange(self.terms)
        seasons = [
            replace(
                season,
                period=season.period * units.x_scale,
                origin=units.x_origin + season.origin * units.x_scale,
                amplitudes=season.amplitudes * units.y_scale,
            )
            for season in self.seasons
        ]
        return replace(
            self,
            scales=self.scales * per_x,
            lengths=self.lengths.in_units(units),
            kinds=rescaled(self.kinds, per_x),
            level=units.y_origin + units.y_scale * self.level,
            noise=replace(self.noise, gamma=self.noise.gamma * units.y_scale**2),
            drift=None if self.drift is None else self.drift * per_x[: len(self.drift)] / units.x_scale**0.5,
            seasons=tuple(seasons),
            effects=None if self.effects is None else self.effects * units.y_scale,
        )
