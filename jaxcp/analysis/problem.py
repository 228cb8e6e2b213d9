"""One series in the engine's units, and the compiled work that can be done on it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp.analysis.options import Options, default_capacity, key_for, padded_length, working_memory
from jaxcp.analysis.posterior import Posterior
from jaxcp.analysis.presets import expected_changes
from jaxcp.analysis.running import Call, Job
from jaxcp.errors import NumericalError
from jaxcp.inference.filtering import Filtered, run_filter, settings_for
from jaxcp.inference.smoothing import smooth_some
from jaxcp.io.series import Series
from jaxcp.learning import coordinates
from jaxcp.learning.gradient import climb, learning_settings
from jaxcp.models.points import describe
from jaxcp.models.protocols import Summary, Units

#: Separate uses of the seed.
LEARN, FILTER, SMOOTH, RESAMPLE, SPREAD, PREDICT = range(6)

#: The narrowest table of segments that the smoother is compiled for.
FEW_SEGMENTS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A model in the engine's units, with what is known of it so far.

    Attributes:
        score: Its log evidence less a charge for its hyperparameters.
        seasons: Patterns that were taken out of the data before the model saw them.
    """

    name: str
    model: Any
    converged: bool = True
    trace: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    score: float = 0.0
    seasons: tuple[Any, ...] = ()


class Sample(NamedTuple):
    """Draws from one candidate, with their mean log importance weight and effective share."""

    posterior: Posterior
    outliers: np.ndarray | None
    log_correction: float
    ess: float


def standard_units(series: Series) -> Units:
    """Units in which x spans about 1 and y has mean 0 and standard deviation 1.

    Even spacing becomes a power of 2, which float32 holds exactly. The sign of y is fixed too, so
    that -y gives the mirror image of the same draws.
    """
    y = series.y[series.observed]
    largest = float(np.abs(y).max()) or 1.0
    centre = y[0] if np.ptp(y / largest) == 0 else largest * np.mean(y / largest)
    deviations = y / largest - centre / largest
    spread = largest * (float(np.sqrt(np.mean(deviations**2))) or 1.0)
    sign = np.sign(deviations[np.argmax(np.abs(deviations) > 0.61 * np.abs(deviations).max())]) or 1.0
    x_scale = series.spacing * 2 ** math.ceil(math.log2(np.count_nonzero(np.diff(series.x)) or 1))
    return Units(float(series.x[0]), x_scale, float(centre), float(sign * spread))


class Problem:
    """A series made ready for the compiled programs."""

    def __init__(self, series: Series, units: Units, bar: float, options: Options) -> None:
        self.series, self.units, self.bar, self.options = series, units, bar, options
        inward = units.inverse()
        self.n = len(series.x)
        self.x = (series.x - units.x_origin) / units.x_scale
        # The model's `level` goes through the same sum, so a y that equals it still does.
        self.y = inward.y_origin + inward.y_scale * series.y

    def adjusted(self, seasons: tuple[Any, ...]) -> np.ndarray:
        return self.y - sum(season.waves(self.x) @ season.amplitudes.reshape(-1) for season in seasons)

    def data(
        self, seasons: tuple[Any, ...] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """x, y, mask and extras, padded."""
        rows = np.arange(padded_length(self.n))

        def pad(values: np.ndarray) -> np.ndarray:
            return values.astype(self.options.dtype).take(rows, axis=0, mode="clip")

        extras = {
            name: pad(values / self.bar if name == "yerr" else values)
            for name, values in self.series.extras.items()
        }
        return pad(self.x), pad(self.adjusted(seasons)), rows < self.n, extras

    def ready(self, model: Any) -> Any:
        """The model with leaves of one type, so that equal structures share a compiled program."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.options.dtype), model)

    def key(self, *purpose: int) -> np.ndarray:
        return key_for(self.options.seed, *purpose)

    def capacity(self, model: Any) -> int:
        return self.options.particles or default_capacity(model)

    def check_memory(self, model: Any, capacity: int, max_segments: int = FEW_SEGMENTS) -> None:
        options = self.options
        capacity = min(capacity, max(self.n, 32) * len(model.kinds))
        needed = working_memory(model, self.n, capacity, options.rows, max_segments, options.dtype)
        work = f"a fit of {self.n:,} points with {capacity:,} particles and {options.draws:,} draws"
        options.require_memory(needed, work, "lower draws or particles")

    def summary(self, model: Any, seasons: tuple[Any, ...] = ()) -> Job[tuple[Any, Summary]]:
        """The model with its regression estimated, and the rough sizes of what that leaves."""
        result = yield Call("reading", describe, (self.ready(model), *self.data(seasons)), {})
        return jax.device_get(result)

    def learn(self, candidate: Candidate, search: bool = True, fixed: str | None = None) -> Job[Candidate]:
        model, options = candidate.model, self.options
        settings = learning_settings(model, None, options.resampling, padded_length(self.n))
        free = coordinates.not_fixed(model, fixed or options.fixed)
        arguments = (
            self.key(LEARN),
            self.ready(model),
            self.data(candidate.seasons),
            free,
            np.float32(0.1),
            np.bool_(search),
        )
        call = Call(
            f"learning {candidate.name}", climb, arguments, {"settings": settings}, self._sequel(candidate)
        )
        learnt = jax.device_get((yield call))
        if not learnt.finite:
            raise self.failure("the gradient of the log evidence")
        trace = np.array(learnt.trace[: learnt.steps], float)
        score = float(trace[-2:].mean() + learnt.log_hyperprior)
        return dataclasses.replace(
            candidate, model=learnt.model, converged=bool(learnt.converged), trace=trace, score=score
        )

    def _sequel(self, candidate: Candidate) -> Job[None]:
        filtered = yield self._filtering(candidate, self.capacity(candidate.model), 0)
        yield self._drawing(candidate.model, filtered, 1, 0, FEW_SEGMENTS)

    def _filtering(self, candidate: Candidate, capacity: int, repeat: int) -> Call:
        # Past the padded length, room that a short series cannot fill is not even compiled.
        model, length = candidate.model, padded_length(self.n) if capacity <= 1024 else self.n
        settings = settings_for(model, capacity, self.options.resampling, length)
        arguments = self.key(FILTER, repeat), self.ready(model), *self.data(candidate.seasons)
        return Call("filtering", run_filter, arguments, {"settings": settings})

    def _drawing(self, model: Any, filtered: Filtered, wanted: int, number: int, max_segments: int) -> Call:
        arguments = self.key(SMOOTH, number), self.ready(model), filtered, np.int32(wanted)
        return Call(
            "drawing", smooth_some, arguments, {"draws": self.options.rows, "max_segments": max_segments}
        )

    def filter(
        self, candidate: Candidate, capacity: int, repeat: int = 0, then: int | None = None
    ) -> Job[Filtered]:
        """One run, with the key for this `repeat`. `then` promises which repeat is asked for next."""
        partner = None if then is None else self._filtering(candidate, capacity, then)
        filtered = yield self._filtering(candidate, capacity, repeat)._replace(partner=partner)
        if not np.isfinite(filtered.log_evidence):
            raise self.failure("the log evidence")
        return filtered

    def smooth(self, candidate: Candidate, filtered: Filtered, wanted: int, number: int = 0) -> Job[Sample]:
        model, options, max_segments = candidate.model, self.options, FEW_SEGMENTS
        # Each width of table compiles, so there are few, and the first guess is generous.
        needed = min(2 * expected_changes(model, self.n) + 20, self.n)
        while True:
            while max_segments < needed:
                max_segments *= 4 if max_segments > FEW_SEGMENTS else 16
            self.check_memory(model, filtered.settings.capacity, max_segments)
            draws = jax.device_get((yield self._drawing(model, filtered, wanted, number, max_segments)))
            if not draws.overflowed:
                break
            needed = draws.count.max()

        log_weights = draws.log_weights[:wanted].astype(float)
        weights = np.exp(log_weights - log_weights.max())
        rows = np.arange(wanted)
        if options.reweight:
            random = np.random.default_rng(self.key(RESAMPLE, number))
            rows = random.permutation(systematic(weights, wanted, random.random()))
        posterior = Posterior.from_draws(draws, rows, model, self.series.x, self.units)
        posterior = dataclasses.replace(posterior, noise_sd=posterior.noise_sd / self.bar)
        if not (np.isfinite(posterior.coefficients).all() and np.isfinite(weights).all()):
            raise self.failure("a posterior draw")
        outliers = None if draws.outliers is None else draws.outliers[: self.n].astype(float)
        ess = float(weights.mean() ** 2 / np.mean(weights**2))
        return Sample(posterior, outliers, float(log_weights.max() + np.log(weights.mean())), ess)

    def failure(self, what: str) -> NumericalError:
        remedy = (
            "use dtype='float64'"
            if self.options.dtype == "float32"
            else "check that the model's scales suit the data"
        )
        return NumericalError(f"{what} is not finite: {remedy}")


def systematic(weights: np.ndarray, count: int, uniform: float) -> np.ndarray:
    """`count` indices, each appearing in proportion to its weight."""
    running = np.cumsum(weights)
    return np.minimum(
        np.searchsorted(running, (np.arange(count) + uniform) / count * running[-1]), len(weights) - 1
    )
