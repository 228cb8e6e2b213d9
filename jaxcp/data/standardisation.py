"""The one change between the user's units and the engine's, in both directions.

There are only these two systems of units. A model that cannot follow some part of the change sees
that part of the data as the user gave it.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcp.core.arrays import PerPoint
from jaxcp.core.pytree import replace
from jaxcp.data.channels import JointSeries
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.models.protocols import Family, Joint
from jaxcp.models.records import Extras, Units
from jaxcp.models.summary import tamed

#: The sign of y is set by the first value that strays this part of the greatest way from the mean.
#: It is no simple fraction, so that rounded data do not sit exactly on it.
_SIGN_SETTER = 0.61

#: The greatest spread of y whose square leaves room in float64 for what a model multiplies it by.
_WIDEST = 1e140


@dataclasses.dataclass(frozen=True)
class Standardisation:
    """Methods that end in `_in` go from the user's units to the engine's, and those in `_out` back.

    Attributes:
        units: From the engine's x and y to the user's. With channels, those of y have an entry for each.
        error_bar: The user's error bar that is 1 to the engine. σ is then a size in y.
        in_logs: Whether the `units` are those of log y. A model in the engine's units is then linear, and so
            shares its compiled code with any other; and the user's is on the log scale.
    """

    units: Units = dataclasses.field(default_factory=Units)
    error_bar: float = 1.0
    in_logs: bool = False

    @classmethod
    def of_series(cls, series: Series, model: Family, tame: bool = False) -> Self:
        """x spans about 1, y has mean 0 and standard deviation 1, and the median error bar is 1.

        With `tame`, wild values take no part in that.
        """
        if isinstance(series, JointSeries):
            one = model.each_channel()[0] if isinstance(model, Joint) else model
            own = [cls.of_series(channel, one, tame).units for channel in series.each_channel()]
            origins, scales = np.array([units[2:] for units in own]).T
            return cls(own[0]._replace(y_origin=origins, y_scale=scales))
        error_bar = series.error_bar
        follows_bars = error_bar == 1 or model.in_error_bar_units(error_bar) is not None
        return cls(_followed(_standard_units(series, tame), model), error_bar if follows_bars else 1.0)

    @classmethod
    def centred(cls, centre: float, model: Family) -> Self:
        """Only y is changed, to count from a centre. That is all a stream can do before its data."""
        return cls(_followed(Units(y_origin=centre), model))

    @functools.cached_property
    def _inward(self) -> Units:
        return self.units.inverse()

    def x_in(self, x: PerPoint) -> PerPoint:
        return (x - self.units.x_origin) / self.units.x_scale

    def length_in(self, length: float) -> float:
        """A distance along x, such as a period."""
        return length / self.units.x_scale

    def length_out(self, length: float) -> float:
        return length * self.units.x_scale

    def y_in(self, y: PerPoint) -> PerPoint:
        # A model's `level` goes through the same sum, so a y that equals it still does.
        return self._inward.y_origin + self._inward.y_scale * y

    def y_out(self, y: float) -> float:
        return self.units.y_origin + self.units.y_scale * y

    def extras_in(self, extras: Extras) -> Extras:
        return {
            name: values / self.error_bar if name == "yerr" else values for name, values in extras.items()
        }

    def model_in(self, model: Family) -> Family:
        model = _in_error_bar_units(jax.device_get(model), self.error_bar)
        # Names are part of a model's structure, and would compile anew.
        bare: Any = replace(model, names=()) if isinstance(model, Joint) else model
        return _in_units(bare, self._inward)

    def model_out(self, model: Family) -> Family:
        """The model for the user, with plain floats and NumPy arrays in its fields."""
        model = jax.tree.map(lambda leaf: np.array(leaf, float), model)
        model = _in_error_bar_units(_in_units(model, self.units), 1 / self.error_bar)
        model = replace(model, scale="log") if self.in_logs else model
        return jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf), model)

    def coefficients_out(self, table: Float[np.ndarray, "*rows terms"]) -> Float[np.ndarray, "*rows terms"]:
        """Taylor coefficients, the level first."""
        orders = np.arange(table.shape[-1], dtype=float)
        return table * (self.units.y_scale / self.units.x_scale**orders) + self.units.y_origin * (orders == 0)

    def deviations_out(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Differences in y, such as the state of correlated noise."""
        return values * np.float64(self.units.y_scale)

    def noise_sd_out(self, sd: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return sd * np.float64(abs(self.units.y_scale)) / self.error_bar

    def log_jacobian(self, values: int | Int[np.ndarray, "channels"]) -> float:
        """What to take from the engine's log density of so many values, to get the user's."""
        return float(np.sum(values * np.log(abs(self.units.y_scale))))


def spread_of(series: Series, tame: bool) -> float:
    """The size of the engine's unit of y."""
    return abs(_standard_units(series, tame).y_scale)


def within_range(y: PerPoint, dtype: str) -> tuple[PerPoint, float]:
    """Hold wild values where the filter's powers of them stay finite: 60,000 spreads out, in float32.

    Args:
        y: Standardised values, for a model with Cauchy outliers.
        dtype: The working precision.

    Returns:
        The values, and what to take from their log evidence. So far out, nothing else depends on them.
    """
    limit = float(np.finfo(dtype).max) ** 0.125
    beyond = np.minimum(abs(y[abs(y) > limit]), np.finfo(float).max)
    return np.clip(y, -limit, limit), 2 * float(np.log(beyond / limit).sum())


def _standard_units(series: Series, tame: bool) -> Units:
    """Units in which x spans about 1 and y has mean 0 and standard deviation 1.

    Even spacing becomes a power of 2, which float32 holds exactly. The sign of y is fixed too, so
    that -y gives the mirror image of the same draws.
    """
    y = series.y[series.observed]
    # Halves, so that the difference of any two is finite.
    y = 2 * tamed(y / 2, len(y)) if tame and len(y) > 4 else y
    largest = float(np.abs(y).max()) or 1.0
    centre = y[0] if np.ptp(y / largest) == 0 else largest * np.mean(y / largest)
    deviations = y / largest - centre / largest
    spread = largest * (float(np.sqrt(np.mean(deviations**2))) or 1.0)
    if not 1 / _WIDEST < spread < _WIDEST:
        raise InputError(
            f"y varies by about {spread:.0e}, and a model cannot hold the square of that: "
            f"give it in units in which it varies by {1 / _WIDEST:.0e} to {_WIDEST:.0e}"
        )
    first_far = np.argmax(np.abs(deviations) > _SIGN_SETTER * np.abs(deviations).max())
    sign = np.sign(deviations[first_far]) or 1.0
    steps = np.count_nonzero(np.diff(series.x)) or 1
    x_scale = series.spacing * 2 ** math.ceil(math.log2(steps))
    return Units(float(series.x[0]), x_scale, float(centre), float(sign * spread))


def _followed(units: Units, model: Family) -> Units:
    """As much of a change of units as the model can follow: all of it, that of x, or none."""
    model = jax.device_get(model)
    changes = units, Units(units.x_origin, units.x_scale)
    return next((each for each in changes if model.in_units(each.inverse()) is not None), Units())


def _in_units(model: Family, units: Units) -> Family:
    changed = model.in_units(units)
    return model if changed is None else changed


def _in_error_bar_units(model: Family, unit: float) -> Family:
    changed = None if unit == 1 else model.in_error_bar_units(unit)
    return model if changed is None else changed
