"""One series in the engine's units, and a model that is being tried on it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree, UInt32

from jaxcp.backend import programs
from jaxcp.backend.calls import Call, Outcome
from jaxcp.backend.elastic import Length, elastic
from jaxcp.core.arrays import AnyArray
from jaxcp.core.keys import key_for
from jaxcp.core.pytree import replace
from jaxcp.data.resolution import fineness, with_repeats
from jaxcp.data.series import Series
from jaxcp.data.standardisation import Standardisation, spread_of, within_range
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.options import Options
from jaxcp.fitting.sizes import (
    FEW_DRAWS,
    FEW_SEGMENTS,
    GRADIENT_BYTES,
    Footprint,
    Sizes,
    advice,
    default_capacity,
)
from jaxcp.fitting.work import Calls, Stage, Work
from jaxcp.inference.particles import Settings
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import takes_wild_values
from jaxcp.models.points import Data
from jaxcp.models.protocols import Family

Model = TypeVar("Model", bound=Family)

#: The least that any backend takes.
_TIGHT = Sizes(are_open=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A model in the engine's units.

    Attributes:
        model: The model.
        name: What `Diagnostics.candidates` calls it.
        seasons: Patterns that are taken out of the data before the model sees them. Held apart in
            this way, their number and harmonics compile nothing.
    """

    model: Any
    name: str = "model"
    seasons: Seasons = dataclasses.field(default_factory=Seasons)

    def for_user(self, standardisation: Standardisation) -> Family:
        """The whole model, seasons and all, in the user's units."""
        whole = (
            replace(self.model, seasons=(*self.model.seasons, *self.seasons))
            if any(self.seasons)
            else self.model
        )
        return standardisation.model_out(whole)


class Mixture(NamedTuple):
    """The models that a series' draws are to come from.

    Attributes:
        problem: The series, in the units of those models.
        candidates: The models. The first is the best.
        shares: The share of the draws that each is to have.
        reported: The best, as `Fit.model` is to give it.
        trace: The log evidence at each step of learning.
        converged: Whether learning met its tolerance.
        literal: Whether changes are to be reported as they were drawn.
        log_bayes_factor: That of `Fit`, if the models are an average over settings.
    """

    problem: "Problem"
    candidates: Sequence[Candidate]
    shares: Sequence[float]
    reported: Candidate
    trace: Float[np.ndarray, "steps"] = np.zeros(0)
    converged: bool = True
    literal: bool = False
    log_bayes_factor: float | None = None


@dataclasses.dataclass
class Log:
    """What is noted of one series as its analysis goes, in whatever units.

    Attributes:
        is_batched: Whether its calls are made in batches, and so can leave no length open.
        dropped: The models that were left out because their arithmetic failed, each with what failed.
        kernels: How its filters have run; see `Outcome.kernel`.
    """

    is_batched: bool = False
    dropped: dict[str, str] = dataclasses.field(default_factory=dict)
    kernels: set[str | None] = dataclasses.field(default_factory=set)


class Problem:
    """A series made ready for the compiled programs.

    Args:
        series: The data.
        options: The settings of the fit.
        model: The largest structure that may be tried. It decides which changes of units can be made.
        in_logs: Whether the engine is to see the logarithms of the values.
        log: That of another problem of the same series, to share.

    Attributes:
        linked: The series whose values the engine sees.
        x: The positions, in the engine's units; so too `y` and `extras`.
        log_excess: What its log evidence gains by the logarithms, and by holding wild values `within_range`.
        fineness: How finely its values are known, in the engine's units.
    """

    def __init__(
        self, series: Series, options: Options, model: Family, in_logs: bool = False, log: Log | None = None
    ) -> None:
        self.series = series
        self.options = options
        self.model: Any = model
        self.log = log or Log()
        self.linked = linked = dataclasses.replace(series, y=np.log(series.y)) if in_logs else series
        tame = takes_wild_values(model)
        self.standardisation = dataclasses.replace(
            Standardisation.of_series(linked, model, tame), in_logs=in_logs
        )
        self.n = len(series.x)
        self.x = self.standardisation.x_in(series.x)
        with np.errstate(over="ignore"):
            y = self.standardisation.y_in(linked.y)
        self.y, self.log_excess = within_range(y, options.dtype) if tame else (y, 0.0)
        self.log_excess += float(np.nansum(linked.y)) if in_logs else 0.0
        self.extras = with_repeats(model, self.standardisation.extras_in(series.extras), series.y)
        self.fineness = fineness(linked.y[series.observed], spread_of(linked, tame), options.dtype)
        if in_logs:
            # Values that were rounded are known no more finely for having their logarithms taken.
            y = series.y[series.observed]
            spread = spread_of(series, tame)
            step = fineness(y, spread, options.dtype).step * spread / np.exp(np.log(y).mean())
            step = max(self.fineness.step, step / spread_of(linked, tame))
            self.fineness = self.fineness._replace(step=float(step))

    def call(self, stage: Stage, calls: Sequence[Call]) -> Work[list[Outcome]]:
        """Have some calls made."""
        outcomes = yield Calls(stage, calls)
        self.log.kernels |= {outcome.kernel for outcome in outcomes}
        return outcomes

    def sizes(self, model: Family) -> Sizes:
        return Sizes(are_open=not self.log.is_batched and programs.leaves_open(model))

    def log_jacobian(self) -> float:
        """What a log evidence loses on the way from the engine's units to the user's."""
        return self.standardisation.log_jacobian(int(self.series.observed.sum())) + self.log_excess

    def data(self, seasons: Seasons, length: int | Length) -> Data:
        """The series less some seasons, padded and in the working precision."""
        rows = np.arange(int(length))

        def padded(values: AnyArray) -> PyTree:
            return elastic(np.asarray(values, self.options.dtype).take(rows, axis=0, mode="clip"), length)

        y = self.y - seasons.regression(self.x, self.extras)
        extras = {name: padded(values) for name, values in self.extras.items()}
        return Data(padded(self.x), padded(y), elastic(rows < self.n, length), extras)

    def cast(self, model: Model) -> Model:
        """The model with leaves of one type, so that equal structures share a compiled program."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.options.dtype), model)

    def key(self, *purpose: int) -> UInt32[np.ndarray, "2"]:
        """The random key for one use of the fit's seed."""
        return key_for(self.options.seed, *purpose)

    def capacity(self, model: Family, shared: bool = False) -> int:
        """The particles to filter with, before any growth. Filters that `shared` the draws need fewer."""
        return self.options.particles or default_capacity(model) // (1 + shared)

    def footprint(self, model: Family, sizes: Sizes = _TIGHT) -> Footprint:
        return Footprint.of(model, int(sizes.points(self.n)), self.options.dtype)

    def memory_needed(
        self,
        model: Family,
        capacity: int | None = None,
        max_segments: int = FEW_SEGMENTS,
        sizes: Sizes = _TIGHT,
        draws: int | None = None,
    ) -> float:
        """The bytes to filter and smooth. By default the particles and the draws are those of the options."""
        capacity = min(capacity or self.capacity(model), max(self.n, 32) * len(model.kinds))
        draws = draws or self.options.draws
        return self.footprint(model, sizes).working(capacity, int(sizes.draws(draws, draws)), max_segments)

    def check_room_to_start(self, model: Family) -> None:
        """Refuse a model for which even a few draws would pass the limit.

        What the draws take follows their changes, so advice on those is best left until these are known.
        """
        least = min(self.options.draws, FEW_DRAWS)
        if self.memory_needed(model, draws=least) > self.options.memory:
            refusal = self._refusal(model, self.capacity(model), FEW_SEGMENTS, _TIGHT)
            raise InputError(f"even if it has few changes, {refusal}")

    def check_room_to_draw(
        self, model: Family, capacity: int, draws: int, segments: int, sizes: Sizes
    ) -> None:
        """Refuse to make some of the draws, of up to so many segments, if they would pass the limit."""
        if self.memory_needed(model, capacity, segments, sizes, draws) > self.options.memory:
            raise InputError(self._refusal(model, capacity, segments, sizes))

    def _refusal(self, model: Family, capacity: int, segments: int, sizes: Sizes) -> str:
        """What the fit needs, whichever of its models the data call for, and what would do instead."""
        options, is_shared = self.options, capacity < self.capacity(model)

        def most(particles: int | None, draws: int | None) -> float:
            return max(
                self.memory_needed(
                    each, particles or max(capacity, self.capacity(each, is_shared)), segments, sizes, draws
                )
                for each in (model, self.model)
            )

        return (
            f"a fit of {self.n:,} points with {capacity:,} particles and {options.draws:,} draws needs about "
            f"{most(None, None) / 1e9:,.3g} GB of memory and the limit is {options.memory / 1e9:,.3g} GB: "
            + advice(most, capacity, options.draws, options.memory)
        )

    def gradient_settings(self, settings: Settings, model: Family) -> Settings:
        """The settings, made `frugal` if the gradient would otherwise keep too much."""
        room = min(GRADIENT_BYTES, self.options.memory / 2)
        return dataclasses.replace(settings, frugal=self.footprint(model).kept_by_gradient(settings) > room)

    def failure(self, what: str) -> NumericalError:
        """The error to raise when something is not finite."""
        if self.options.dtype == "float32":
            return NumericalError(f"{what} is not finite: use dtype='float64'")
        return NumericalError(f"{what} is not finite: check that the model's scales suit the data")
