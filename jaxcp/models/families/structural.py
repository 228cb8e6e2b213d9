"""What the public classes share: the fields that make the blocks, their checks, units and description."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcp.core.arrays import AnyArray, Field, PerPoint, Scalar
from jaxcp.core.checks import FINITE, NON_NEGATIVE, check_field, set_field
from jaxcp.core.pytree import hyperparameter, is_traced, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.base import Block
from jaxcp.models.blocks.coefficients import Coefficients
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Season
from jaxcp.models.blocks.trend import Trend
from jaxcp.models.kinds import EFFECT, SEASON, Kind, as_kinds, rescaled, with_steps
from jaxcp.models.laws.base import Law
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.points import host_points
from jaxcp.models.protocols import Hazard, LengthLaw
from jaxcp.models.records import FIRST, Extras, Traits, Units
from jaxcp.models.statespace.model import StateSpaceModel
from jaxcp.models.statespace.system import StateSpace

#: The level is too far when it lies this many of the data's standard deviations from their mean.
_FAR = 30

#: Fewer values than this say too little of their standard deviation to judge that by.
_FEW_VALUES = 10


class _SharedFields:
    """Every public class has these. Each declares them itself, since their order in its signature differs."""

    level: Field
    transitions: Field
    drift: Field
    autoregression: Autoregression | None
    cycle: Cycle | None
    seasons: tuple[Season, ...]

    #: Whether it was made with no `level`. This is no field, so that it is no part of the pytree's structure.
    lacks_level = False


@pytree
class Structural(StateSpaceModel, _SharedFields):
    """A structural time series with changes. A subclass gives its `law`, and any `coefficients`."""

    scales: Float[Field, "terms"] = hyperparameter("positive", width=1.5)
    lengths: LengthLaw
    kinds: Field = None
    anchored: bool = static(default=False, init=False, repr=False)

    @property
    def terms(self) -> int:
        """The number of polynomial coefficients."""
        return self.scales.shape[-1]

    def _trend(self) -> Trend:
        return Trend(self.scales, self.drift, self.kinds)

    def blocks(self) -> tuple[Block, ...]:
        """The terms whose sum is the predictor, with the trend first."""
        noise = (block for block in (self.autoregression, self.cycle) if block is not None)
        return self._trend(), *noise, *self.seasons

    def coefficients(self) -> Coefficients | None:
        """The effects and seasonal amplitudes, if they are part of the state."""
        return None

    def law_class(self) -> type[Law]:
        """The class of `law`. It checks the data, so that a stream need not build a law at every point."""
        raise NotImplementedError

    def law(self) -> Law:
        """The law of y around the predictor."""
        raise NotImplementedError

    def noise_shares(self) -> list[Scalar]:
        """The variance, over σ², of each block of correlated noise."""
        return [share for block in self.blocks() if (share := block.noise_share()) is not None]

    def state_space(self) -> StateSpace:
        blocks = tuple(block for block in self.blocks() if block.size)
        return StateSpace(blocks, self.coefficients(), self.law(), self.kinds, self.level)

    def kind_probabilities(self, previous: Int[Array, "slots"]) -> Float[Array, "kinds #slots"]:
        chances = super().kind_probabilities(previous)
        if self.transitions is None:
            return chances
        rows = self.transitions / self.transitions.sum(axis=1, keepdims=True)
        for index in range(len(self.kinds)):
            chances = jnp.where(previous[None] == index, rows[index][:, None], chances)
        return chances

    def offset_columns(self, x: PerPoint, extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
        """The columns that `regression` is linear in, by the field that holds their coefficients."""
        return {}

    # Description

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return "covariates", *self.law_class().reads

    def check(self, y: PerPoint) -> None:
        self.law_class().check(y)

    def check_extras(self, y: PerPoint, extras: Extras) -> None:
        self.law_class().check_extras(y, extras)

    def check_prior(self, y: Float[AnyArray, "observed"]) -> list[str]:
        law = self.law()
        if law.noise is None:
            return []
        values = law.link(np.asarray(y), {})
        if law.noise.nu == 0 and (values == self.level).all():
            raise InputError(
                "every y equals the model's level, so NoisePrior(0, 0) leaves σ undefined: "
                "give a proper prior"
            )
        # Every jump draws its level around the model's, so one far from the data makes jumps too dear.
        if len(y) >= _FEW_VALUES and abs(values.mean() - self.level) > _FAR * values.std() > 0:
            return [
                "the data lie far from the model's level, which can hide jumps: "
                "give the model a level= near their mean"
            ]
        return []

    def design(self, x: PerPoint, extras: Extras) -> Float[np.ndarray, "n hidden"]:
        """On the host, the weight in the curve's predictor of each entry of the state after the trend's."""
        space = self.state_space()
        row = space.observation(host_points(x, np.zeros_like(x), extras)) if len(x) and space.signals else {}
        table = np.zeros((len(x), space.size))
        for entry in row.keys() & space.signals:
            table[:, entry] = row[entry]
        stacked = [] if space.coefficients is None else [space.coefficients.design(x, extras)]
        return np.hstack([table[:, space.terms :], *stacked])

    def model_traits(self) -> Traits:
        space = self.state_space()
        law = space.law
        traits = Traits(
            hidden=space.size - space.terms + space.coefficient_count,
            coefficients=space.coefficient_count,
            centre=0.0 if law.has_link else float(self.level),
            keeps_paths=space.keeps_paths,
            has_noise_scale=law.noise is not None,
            normal_residuals=law.noise is not None,
            noise_drift=float(law.noise_drift or 0.0),
            rounding_sd=float(law.resolution.variance(0.0)) ** 0.5 if law.resolution else 0.0,
            reads_repeats=bool(law.resolution and law.resolution.repeat_sd),
        )
        for block in self.blocks():
            traits = block.added_to(traits)
        return traits

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        law = self.law()
        blocks = self.blocks()
        phrases = law.in_words()
        for block in (block for block in blocks if block.size):
            phrases += block.in_words(x_unit, law.noise is not None)
        if law.noise is not None and not self.noise_shares():
            phrases.append("independent noise")
        if law.noise_drift:
            phrases.append("noise that drifts in size")
        if law.outliers is not None and (outliers or self.coefficients() is None):
            phrases.append(f"outliers ({outliers:,} found)")
        for block in (block for block in blocks if not block.size):
            phrases += block.in_words(x_unit, law.noise is not None)
        return phrases

    def _in_units(self, units: Units) -> Self:
        """The shared fields after a change in the units of x and of the predictor."""
        trend = self._trend().in_units(units)
        return replace(
            self,
            scales=trend.scales,
            drift=trend.drift,
            kinds=with_steps(rescaled(self.kinds, trend.scale_factors(units)), mean_factor=units.y_scale),
            lengths=self.lengths.in_units(units),
            level=units.y_origin + units.y_scale * self.level,
            autoregression=self.autoregression and self.autoregression.in_units(units),
            cycle=self.cycle and self.cycle.in_units(units),
            seasons=tuple(season.in_units(units) for season in self.seasons),
        )

    # Checks

    def _check_fields(self) -> None:
        """Check the subclass's own fields, which its `law` and its `coefficients` are then made from."""

    def __post_init__(self) -> None:
        if self.level is None:
            set_field(self, "level", 0.0)
            set_field(self, "lacks_level", True)
        set_field(self, "anchored", False)
        check_field(self, "scales", NON_NEGATIVE, ndim=1)
        check_field(self, "level", FINITE)
        if not self.terms:
            raise InputError("scales must hold at least one number, the scale of the level")
        if not isinstance(self.lengths, Hazard):
            raise InputError(f"lengths must be a length law, such as Geometric(0.01), not {self.lengths!r}")
        set_field(
            self, "seasons", tuple(self.seasons if isinstance(self.seasons, Iterable) else [self.seasons])
        )
        for season in self.seasons:
            check_part("seasons", season, Season)
        check_part("autoregression", self.autoregression, Autoregression, optional=True)
        check_part("cycle", self.cycle, Cycle, optional=True)
        if self.drift is not None:
            check_field(self, "drift", NON_NEGATIVE, ndim=1)
            if not 0 < len(self.drift) <= self.terms:
                raise InputError(
                    f"drift must hold from 1 to {self.terms} numbers, as scales has {self.terms}"
                )
        self._check_fields()

        present = {"jump": True, "kink": self.terms > 1}
        if (coefficients := self.coefficients()) is not None:
            present |= {EFFECT: coefficients.columns > 0, SEASON: coefficients.waves > 0}
        default = {name: 1.0 for name, wanted in present.items() if wanted}
        set_field(self, "kinds", as_kinds(default if self.kinds is None else self.kinds))
        space = self.state_space()
        for kind, carried in zip(self.kinds, space.carried[:FIRST], strict=True):
            turns = kind.relative and kind.carries < self.terms
            if problem := _problem_with(kind, space, carries_all=carried.all() and not turns):
                raise InputError(f"{type(self).__name__}: kind {kind.name!r} {problem}")
        if self.transitions is not None:
            self._check_transitions()

    def _check_transitions(self) -> None:
        check_field(self, "transitions", NON_NEGATIVE, ndim=2)
        rows = self.transitions
        if rows.shape != (len(self.kinds),) * 2 or not (is_traced(rows) or rows.any(axis=1).all()):
            raise InputError(
                f"transitions must have a row and a column for each of the {len(self.kinds)} kinds, "
                "and no row of zeros"
            )


def check_part(name: str, part: object, wanted: type, optional: bool = False) -> None:
    if not (isinstance(part, wanted) or (optional and part is None)):
        raise InputError(f"{name} must be a jaxcp.{wanted.__name__}, not {part!r}")


def check_noise(model: Structural, noise: NoisePrior, noise_drift: Field) -> None:
    """Check the fields `noise` and `noise_drift` of a model that has a σ."""
    check_part("noise", noise, NoisePrior)
    if noise_drift is not None:
        check_field(model, "noise_drift", NON_NEGATIVE)
        noise.require_proper("noise_drift")
    elif noise.growth is not None:
        raise InputError("noise that has a growth needs a noise_drift too, if only of 0")


def check_scale(model: Structural, scale: object) -> None:
    if not (isinstance(scale, str) and scale in ("linear", "log")):
        raise InputError(f"{type(model).__name__}: scale must be 'linear' or 'log', not {scale!r}")


def _problem_with(kind: Kind, space: StateSpace, carries_all: bool) -> str | None:
    coefficients = space.coefficients
    if kind.fresh_noise:
        if space.law.noise is None:
            return "cannot have fresh_noise, since the law of the values sets their spread"
        space.law.noise.require_proper(f"kind {kind.name!r}, which draws the noise afresh,")
    if kind.scales is not None and len(kind.scales) != space.terms:
        return f"has scales, which must hold {space.terms} numbers, as the model's do"
    if coefficients is None and kind.moves_effects:
        return "moves effects or seasons, and those of this class are fixed: use a PiecewiseRegression"
    if coefficients is not None and max(kind.covariates or (-1,)) >= coefficients.columns:
        return f"names a column beyond the {coefficients.columns} that effects has"
    moves = coefficients is not None and coefficients.moved(kind).any()
    if carries_all and not (moves or kind.fresh_noise or kind.step is not None):
        return (
            f"would change nothing, since it would redraw nothing in segments of degree {space.terms - 1}: "
            "drop it, or give the model the scales, effects or seasons that it moves"
        )
    return None
