"""One series in the engine's units, and a model that is being tried on it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree, UInt32

from jaxcp.backend.elastic import elastic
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
from jaxcp.inference.particles import Settings
from jaxcp.learning import coordinates
from jaxcp.learning.coordinates import Free
from jaxcp.learning.stopping import Progress
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import takes_wild_values
from jaxcp.models.lengths import with_hazard_at_most
from jaxcp.models.points import Data, deseasonalised
from jaxcp.models.presets.base import Preset
from jaxcp.models.protocols import Family

T = TypeVar("T")
U = TypeVar("U")
Model = TypeVar("Model", bound=Family)

#: What the variant of a model that has no changes is called.
NO_CHANGE_NAME = "no change"

#: The least that any backend takes.
_TIGHT = Sizes(are_open=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A model in the engine's units, with what is known of it so far.

    Attributes:
        model: The model.
        preset: What it was made from; None for a model of the user's.
        seasons: Patterns that are taken out of the data before the model sees them. Held apart in
            this way they are not learnt, and their number and harmonics compile nothing.
        converged: Whether learning met its tolerance.
        trace: The log evidence at each step of learning.
        score: Its log evidence, less a penalty on its hyperparameters.
        log_prior: The part of that score that is not its evidence.
        variant: What to call it, if it is its preset's model with a part left out.
        paused: If learning has only paused, what it goes on from.
    """

    model: Any  # Its class is the one that `preset` builds.
    preset: Preset | None = None
    seasons: Seasons = dataclasses.field(default_factory=Seasons)
    converged: bool = True
    trace: Float[np.ndarray, "steps"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    score: float = 0.0
    log_prior: float = 0.0
    variant: str | None = None
    paused: "Paused | None" = None

    @property
    def name(self) -> str:
        return self.variant or ("model" if self.preset is None else self.preset.name)

    @property
    def hyperprior(self) -> Literal["weak", "sparse"]:
        return "weak" if self.preset is None else self.preset.hyperprior

    def without_changes(self) -> "Candidate":
        """The same model at a hazard of 0."""
        model = replace(self.model, lengths=with_hazard_at_most(self.model.lengths, 0.0))
        return dataclasses.replace(self, model=model, variant=NO_CHANGE_NAME)

    def free(self, fixed: str | Sequence[str]) -> Free:
        """The coordinates to learn, if the user has `fixed` these."""
        held = () if self.preset is None else self.preset.held_in(self.model)
        return coordinates.not_fixed(self.model, fixed) & coordinates.not_fixed(self.model, held)

    def for_user(self, standardisation: Standardisation) -> Family:
        """The whole model, seasons and all, in the user's units."""
        if self.preset is None:
            return standardisation.model_out(self.model)
        whole = self.preset.with_seasons(self.model, self.seasons)
        return self.preset.trimmed(standardisation.model_out(whole))


class Paused(NamedTuple):
    """Learning that may go on: the model that it was given, whether it searched, and how far it got."""

    start: Family
    search: bool
    progress: Progress


class Weighted(NamedTuple):
    """A candidate, and its share of a fit's draws."""

    candidate: Candidate
    share: float


class Problem:
    """A series made ready for the compiled programs. Stages key their dicts by it.

    Attributes:
        x: The positions, in the engine's units; so too `y` and `extras`.
        models: The structures that may be tried on it.
        log_excess: What its log evidence gains by having any wild value held `within_range`.
        fineness: How finely its values are known, in the engine's units.
        error: Why its analysis stopped, if it has.
        dropped: The candidates that failed, each with the reason.
        kernels: How the filters in its stages have run so far; see `Outcome.kernel`.
    """

    def __init__(
        self, series: Series, standardisation: Standardisation, options: Options, models: Sequence[Family]
    ) -> None:
        self.series = series
        self.standardisation = standardisation
        self.options = options
        self.models = models
        self.n = len(series.x)
        self.x = standardisation.x_in(series.x)
        with np.errstate(over="ignore"):
            self.y = standardisation.y_in(series.y)
        self.log_excess = 0.0
        if tame := any(map(takes_wild_values, models)):
            self.y, self.log_excess = within_range(self.y, options.dtype)
        self.extras = with_repeats(models[0], standardisation.extras_in(series.extras), series.y)
        self.fineness = fineness(series.y[series.observed], spread_of(series, tame), options.dtype)
        self.dropped: dict[str, str] = {}
        self.error: InputError | NumericalError | None = None
        self.kernels: set[str | None] = set()

    def outline(self, preset: Preset, seasons: Seasons = Seasons()) -> Candidate:  # noqa: B008
        """A preset's structure for this series."""
        found = self.fineness
        # A model that is taken as it is given keeps its numbers, unless ties would drive its σ to 0.
        plain = preset.literal and len(self.models) == 1 and not found.mostly_ties
        step, repeat_sd = (found.least_step, 0.0) if plain else (found.step, found.repeat_sd)
        return Candidate(
            preset.with_resolution(preset.outline(self.extras), step, repeat_sd), preset, seasons
        )

    def become(self, other: "Problem") -> None:
        """Go on in the units of another problem of the same series, whose family suits it better."""
        vars(self).update(vars(other), dropped=self.dropped, kernels=self.kernels)

    def drop_if_failed(self, candidate: Candidate) -> bool:
        """If the series' analysis stopped because this candidate's arithmetic failed, note that and go on."""
        if not isinstance(self.error, NumericalError):
            return False
        self.dropped[candidate.name] = str(self.error).partition(":")[0]
        self.error = None
        return True

    def data(self, seasons: Seasons, sizes: Sizes) -> Data:
        """The series less some seasons, padded and in the working precision."""
        length = sizes.points(self.n)
        rows = np.arange(int(length))

        def padded(values: AnyArray) -> PyTree:
            return elastic(np.asarray(values, self.options.dtype).take(rows, axis=0, mode="clip"), length)

        y = deseasonalised(seasons, self.x, self.y, self.extras)
        extras = {name: padded(values) for name, values in self.extras.items()}
        return Data(padded(self.x), padded(y), elastic(rows < self.n, length), extras)

    def cast(self, model: Model) -> Model:
        """The model with leaves of one type, so that equal structures share a compiled program."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.options.dtype), model)

    def key(self, *purpose: int) -> UInt32[np.ndarray, "2"]:
        """The random key for one use of the fit's seed."""
        return key_for(self.options.seed, *purpose)

    def capacity(self, model: Family) -> int:
        """The particles to filter with, before any growth."""
        return self.options.particles or default_capacity(model)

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
        options = self.options

        def most(particles: int | None, draws: int | None) -> float:
            return max(
                self.memory_needed(
                    each, particles or max(capacity, self.capacity(each)), segments, sizes, draws
                )
                for each in (model, *self.models)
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


def each(function: Callable[[Problem, T], U], items: Mapping[Problem, T]) -> dict[Problem, U]:
    """Apply a function on the host to each series that has not failed.

    Args:
        function: From a series and its item to its result. If it raises one of our errors, the
            series keeps that and drops out.
        items: Something for each series.

    Returns:
        The result of each series that is left.
    """
    results = {}
    for problem, item in items.items():
        try:
            if problem.error is None:
                results[problem] = function(problem, item)
        except (InputError, NumericalError) as error:
            problem.error = error.with_traceback(None)
    return results
