"""What is asked of a model: a small protocol for each thing that asks, and `Family`, their sum."""

from collections.abc import Sequence
from typing import ClassVar, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcp.core.arrays import AnyArray, ArrayT, Field, Flag, Index, Key, Lanes, PerPoint, Scalar
from jaxcp.core.numerics import off_at_zero
from jaxcp.models.kinds import Kind
from jaxcp.models.records import (
    Belief,
    Curves,
    Extras,
    Point,
    Segments,
    Summary,
    Traits,
    Units,
    Value,
)


@runtime_checkable
class Hazard(Protocol):
    """All that a length law must have."""

    def hazard(self, age: Int[Array, "*lanes"], point: Point) -> Lanes:
        """The chance that a segment ends.

        Args:
            age: The number of points that the segment holds so far.
            point: The next point.

        Returns:
            The probability that the segment ends just before `point`.
        """


class LengthLaw(Hazard, Protocol):
    """The prior on where segments end. Subclass it to inherit the optional methods."""

    def typical(self, summary: Summary, segments: Scalar | float) -> Self:
        """Optional: scale the law to a series.

        Args:
            summary: The series' rough sizes.
            segments: How many segments to expect.

        Returns:
            A law of this form that expects about so many.
        """
        return self

    def in_units(self, units: Units) -> Self:
        """Optional, and needed only if the law reads x: follow a change of units.

        Args:
            units: The change.

        Returns:
            The law that says the same in the new units.
        """
        return self


class ChangePrior(Protocol):
    """Where changes fall, and of which kinds."""

    lengths: LengthLaw
    kinds: tuple[Kind, ...]

    def hazard(self, age: Int[Array, "*lanes"], kind: Int[Array, "*lanes"], point: Point) -> Lanes:
        """Optional: the chance that a segment ends. By default the length law's, at the kind's pace.

        Args:
            age: The number of points that the segment holds so far.
            kind: The kind of change that started it; -1 for the first segment.
            point: The next point.

        Returns:
            The probability that the segment ends just before `point`; 0 at a tie in x.
        """
        hazard = self.lengths.hazard(age, point)
        paces = {number: each.pace for number, each in enumerate(self.kinds) if each.pace is not None}
        if paces:
            pace = jnp.ones(kind.shape, point.x.dtype)
            for number, value in paces.items():
                pace = jnp.where(kind == number, value, pace)
            # A change that is certain stays so, though a GPU's quotient of two equal numbers need not be 1.
            hazard = jnp.where(hazard < 1, hazard * pace / (1 - hazard + hazard * pace), hazard)
        return jnp.where(point.gap > 0, hazard, 0)

    def kind_probabilities(self, previous: Int[Array, "slots"]) -> Float[Array, "kinds #slots"]:
        """Optional: the law of the next change's kind. By default the same after every kind.

        Args:
            previous: The kind of the change before; -1 if there was none.

        Returns:
            P(next kind | previous kind), in one column if it does not depend on the previous kind.
        """
        weights = off_at_zero(jnp.stack([kind.probability for kind in self.kinds]))
        return (weights / weights.sum())[:, None]


class Offset(Protocol):
    """The part of the curve that is known from x and the covariates alone."""

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n"] | float:
        """Optional: seasons and effects. They are taken out of y before `update` sees it.

        Args:
            x: Positions, as a NumPy or a JAX array.
            extras: Further values for each.

        Returns:
            What is added to the segments' curve at each x, in the same type of array; or 0.
        """
        return 0.0

    def without_offset(self, x: ArrayT, y: ArrayT, extras: Extras) -> ArrayT:
        """Optional: y as `update` is to see it. Nothing else in the package takes `regression` out of y.

        Args:
            x: Positions, as a NumPy or a JAX array.
            y: The value at each.
            extras: Further values for each.

        Returns:
            What is left for the segments to explain.
        """
        return y - self.regression(x, extras)


@runtime_checkable
class Filterable(ChangePrior, Offset, Protocol):
    """What the filter asks, and so `log_evidence` and its gradient."""

    def prior(self) -> Belief:
        """Start a series.

        Returns:
            The belief about the first segment, with scalar leaves.
        """

    def update(self, belief: Belief, point: Point) -> tuple[Belief, Float[Array, "slots"]]:
        """Take in one value.

        Args:
            belief: Each particle's belief, already advanced to the point.
            point: The observation.

        Returns:
            The belief after seeing `point.y`, and the log predictive density of that value.
        """

    def collapse(self, belief: Belief, weights: Float[Array, "#kinds slots"]) -> Belief:
        """Match the mixture of ending segments with one prior for each kind of new segment.

        Args:
            belief: The belief of each ending segment.
            weights: A row for each kind, or one row when all kinds share it. Each row sums to 1.

        Returns:
            A belief whose leaves broadcast to (kinds,).
        """

    def advance(self, belief: Belief, gap: Scalar) -> Belief:
        """Optional: move along x.

        Args:
            belief: Each particle's belief at the last point.
            gap: The distance to the next. A gap of 0 must change nothing.

        Returns:
            The belief there, before its value is seen.
        """
        return belief

    def is_proper(self, belief: Belief) -> Flag | bool:
        """Optional: say when an improper prior has seen enough.

        Args:
            belief: Each particle's belief before a point.

        Returns:
            False while the belief is improper. The evidence conditions on such points.
        """
        return True


class Mergeable(Filterable, Protocol):
    """What the search for hyperparameters needs besides. Our own families have it."""

    def merge(self, one: Belief, other: Belief, share: Lanes) -> Belief:
        """In each slot, the belief that matches a mixture of two, with this share of the other."""
        raise NotImplementedError


class Smoothable(Filterable, Protocol):
    """What the smoother asks, as it walks back from change to change."""

    def log_carried(self, belief: Belief, kind: Index, following: Value) -> Lanes:
        """Weigh the segments that may have ended at a change.

        Args:
            belief: The belief of each, at the change.
            kind: The kind of the change, as an index into `kinds`.
            following: The parameters of the segment that starts there.

        Returns:
            The log density, under each belief, of what the next segment carries.
        """

    def log_collapsed(self, newborn: Belief, kind: Index, value: Value) -> Scalar:
        """Optional: the density that the collapse put in place of `log_carried`'s mixture.

        Args:
            newborn: What `collapse` gave for this kind.
            kind: The kind of the change.
            value: The parameters of the segment that starts there.

        Returns:
            The log density of what that segment carries. By default `log_carried` of `newborn`.
        """
        return self.log_carried(newborn, kind, value)

    def draw(self, key: Key, belief: Belief, kind: Index | int, following: Value, span: Scalar) -> Value:
        """Draw an ending segment's parameters, given what the next one carries.

        Args:
            key: A JAX random key.
            belief: The segment's belief at its end.
            kind: The kind of the change that ends it. For the last segment, the plain integer -1.
            following: The parameters of the next segment. For the last segment, `blank()`.
            span: The distance in x from the segment's first point to where the belief stands.

        Returns:
            The parameters at the segment's first point.
        """

    def blank(self) -> Value:
        """Stand in for a segment that does not exist.

        Returns:
            Any valid value of the right structure.
        """

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        """Turn backward draws into curves, redrawing the parameters if that can be done exactly.

        Args:
            key: A JAX random key.
            segments: The changes and the parameters of each draw.
            points: The series, with `regression` taken out.

        Returns:
            Each draw's curve and noise.
        """

    def for_smoothing(self) -> Self:
        """Optional: keep more in the beliefs when draws will be wanted.

        Returns:
            A variant of the model whose beliefs also hold what only `draw` needs.
        """
        return self


class Learnable(Filterable, Protocol):
    """What `learn` asks, besides the fields that are declared as `hyperparameter`."""

    def aligned(self, points: Point) -> Self:
        """Optional: estimate the coefficients in `regression`.

        Args:
            points: The series.

        Returns:
            The model with a first estimate of them.
        """
        return self

    def typical(self, summary: Summary) -> Self:
        """Optional: centre the default hyperprior. By default it is centred on the model as given.

        Args:
            summary: The series' rough sizes.

        Returns:
            The model with hyperparameters that suit the series.
        """
        return jax.lax.stop_gradient(self)

    def starts(self, summary: Summary) -> list[Self]:
        """Optional: offer a coarse grid.

        Args:
            summary: The series' rough sizes.

        Returns:
            Models from which `learn` may start, besides this one.
        """
        return []


class Simulable(ChangePrior, Offset, Protocol):
    """What `simulate` and forecasts ask."""

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Scalar | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n"], ...]:
        """Optional: draw a series, given its changes.

        Args:
            key: A JAX random key.
            kinds: The kind of change at each point: -1 for a first segment, and `NO_CHANGE` where
                there is none.
            points: The positions and extras.
            noise_sd: σ at the start, or None to draw it.
            start: In a forecast, the curve's coefficients so far, and then any other state.

        Returns:
            y, the curve and the noise's standard deviation.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define `simulate`")


class Streamable(Smoothable, Protocol):
    """What a `Stream` asks, to report and forecast the current segment."""

    def moments(self, belief: Belief) -> list[tuple[Lanes, Lanes]]:
        """Optional: read the level and the slope.

        Args:
            belief: Each particle's belief.

        Returns:
            The mean and variance of the level, and then of the slope if there is one.
        """
        return []

    def snapshot(self, value: Value) -> tuple[Float[Array, "state"], Scalar]:
        """Optional: start a forecast from a draw.

        Args:
            value: The current segment's parameters at the last point.

        Returns:
            The `start` and the `noise_sd` to give to `simulate`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define `snapshot`")


class Describable(ChangePrior, Protocol):
    """What `fit` and `Stream` ask of a model on the host, where nothing is traced."""

    reads: ClassVar[tuple[str, ...]] = ()

    def check(self, y: PerPoint) -> None:
        """Optional: raise `InputError` for values that the family cannot give.

        Args:
            y: The user's values, with NaN where one is missing.
        """
        return

    def check_extras(self, y: PerPoint, extras: Extras) -> None:
        """Optional: raise `InputError` for values that the family cannot give with these extras.

        Args:
            y: The user's values, with NaN where one is missing.
            extras: The further values of each point.
        """
        return

    def in_units(self, units: Units) -> Self | None:
        """Optional: follow a change of units, which lets a fit standardise the data.

        Args:
            units: The change.

        Returns:
            The model that says the same in the new units, or None if there is none.
        """
        return None

    def in_error_bar_units(self, unit: float) -> Self | None:
        """Optional: follow a change in the unit of the error bars.

        Args:
            unit: What the bars are divided by, and σ multiplied by.

        Returns:
            The model that then says the same, or None if there is none.
        """
        return None

    def check_prior(self, y: Float[AnyArray, "observed"]) -> list[str]:
        """Optional: compare the prior with the data. Raise `InputError` if there is no posterior.

        Args:
            y: The observed values, less `regression`.

        Returns:
            Warnings for the user.
        """
        return []

    def model_traits(self) -> Traits:
        """Optional: say what sort of model this is.

        By default, attributes that are named as those of `PiecewisePolynomial` are taken to mean the
        same: `terms`, `level`, `drift` and `noise`.

        Returns:
            The facts by which a fit is sized, checked and reported.
        """
        terms = getattr(self, "terms", None)
        level = np.asarray(getattr(self, "level", 0.0))
        return Traits(
            terms=terms if isinstance(terms, int) else None,
            centre=float(level) if level.shape == () and level.dtype.kind in "iuf" else 0.0,
            drifts=getattr(self, "drift", None) is not None,
            has_noise_scale=hasattr(self, "noise"),
        )

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        """Optional: describe the model for a summary.

        Args:
            x_unit: What x counts, such as `"days"`; empty if it is a plain number.
            outliers: How many outliers the fit found.

        Returns:
            A phrase for each part of the model.
        """
        return [f"{type(self).__name__} ({', '.join(dict.fromkeys(kind.name for kind in self.kinds))})"]


class Family(Streamable, Smoothable, Learnable, Simulable, Describable, Protocol):
    """A changepoint model. Subclass it to inherit the optional methods.

    A family is a `pytree` with two fields of its own besides its hyperparameters. It must define
    `prior`, `update`, `collapse`, `log_carried`, `draw`, `blank` and `curves`.

    Attributes:
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change. Methods are given a kind as a traced index into these.
        reads: Optional, and of the class: the names in `Point.extras` that the family reads.
    """


class Joint(Family):
    """A model whose y has a last axis of channels. Its curves and moments have one too."""

    #: One model whose every number has a first axis, with an entry for each row.
    models: Field
    names: tuple[str, ...]

    @property
    def channels(self) -> int:
        """Their number."""
        raise NotImplementedError

    @property
    def rows(self) -> int:
        """The number of series, seen or not, of which a particle holds a belief."""
        raise NotImplementedError

    def check_names(self, count: int, names: Sequence[str]) -> None:
        """Raise `InputError` unless data with so many columns, of these names if any, are the model's."""
        raise NotImplementedError

    def each_channel(self) -> Sequence[Family]:
        """The model of each channel alone."""
        raise NotImplementedError

    def own_shares(self) -> Float[np.ndarray, "channels"]:
        """The share of each one's noise variance that it has in common with no other."""
        raise NotImplementedError

    def took_part(self, values: Value) -> Bool[Array, "*lanes channels"]:
        """Which channels took part in the changes that began some drawn segments."""
        raise NotImplementedError

    def chances_of_taking_part(self, belief: Belief) -> Float[Array, "channels slots"]:
        """The probability that each did, in the change that began each particle's segment."""
        raise NotImplementedError
