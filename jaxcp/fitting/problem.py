"""One series in the engine's units."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxcp.core.keys import key_for
from jaxcp.data.series import Series
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.options import Options, default_capacity, padded_length, working_memory
from jaxcp.models.protocols import Units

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
    """A series made ready for the compiled programs.

    Attributes:
        error: Why its analysis stopped, if it has.
        kernels: How the filters in its stages have run so far; see `Outcome.kernel`.
    """

    def __init__(self, series: Series, units: Units, bar: float, options: Options) -> None:
        self.series, self.units, self.bar, self.options = series, units, bar, options
        self.error: InputError | NumericalError | None = None
        self.kernels: set[str | None] = set()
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
            return values.astype(self.options.dtype, copy=False).take(rows, axis=0, mode="clip")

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

    def memory(self, model: Any, capacity: int, draws: int, max_segments: int = FEW_SEGMENTS) -> float:
        """Roughly the bytes that it takes to filter, and to make this many draws."""
        return working_memory(model, self.n, capacity, draws, max_segments, self.options.dtype)

    def check_memory(self, model: Any, capacity: int, max_segments: int = FEW_SEGMENTS) -> None:
        options = self.options
        capacity = min(capacity, max(self.n, 32) * len(model.kinds))
        needed = self.memory(model, capacity, options.rows, max_segments)
        work = f"a fit of {self.n:,} points with {capacity:,} particles and {options.draws:,} draws"
        options.require_memory(needed, work, "lower draws or particles")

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
