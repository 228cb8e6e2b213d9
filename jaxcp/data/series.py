"""One series, checked and in order, from whatever the user holds it in."""

import dataclasses
import math
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Axis, Positions, Values, as_floats, flat, read_sorted
from jaxcp.errors import InputError

#: The filter counts points in 32 bits, and pads them.
MOST_POINTS = 2**28


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The data in increasing x, as float64. Dates count in days from 1970."""

    x: PerPoint
    y: PerPoint
    extras: dict[str, Float[np.ndarray, "n ..."]]
    axis: Axis
    name: str | None = None
    x_name: str | None = None
    covariate_names: tuple[str, ...] = ()

    @property
    def observed(self) -> Bool[np.ndarray, "n"]:
        """False where y is missing."""
        return ~np.isnan(self.y)

    @property
    def sizes(self) -> PerPoint | None:
        """The exposure or the trials behind each value, if any were given."""
        return self.extras.get("exposure", self.extras.get("trials"))

    @property
    def rates(self) -> PerPoint:
        """The values in the units of the curve: for each unit of any exposure, or for each trial."""
        return self.y if self.sizes is None else self.y / self.sizes

    @property
    def covariates(self) -> list[str | int]:
        """What each covariate is called: its name if it has one, or else its number from 0."""
        columns = self.extras["covariates"].shape[1] if "covariates" in self.extras else 0
        return [*self.covariate_names] or [*range(columns)]

    @property
    def error_bar(self) -> float:
        """The median error bar, or 1 if there are none. The noise is typically σ times this."""
        return float(np.median(self.extras["yerr"][self.observed])) if "yerr" in self.extras else 1.0

    @property
    def spacing(self) -> float:
        """The mean distance between distinct values of x."""
        steps = np.count_nonzero(np.diff(self.x))
        return float(self.x[-1] - self.x[0]) / steps if steps else 1.0


def read_series(
    y: Values, x: Positions | None, extras: Mapping[str, Values | None], name: Hashable = None
) -> Series:
    """Check a series and sort it by x. Tied points keep their order.

    Args:
        y: The values.
        x: Their positions; by default y's index, or else 0, 1, 2, ....
        extras: Error bars, exposures, trials and covariates by name; None for any not given.
        name: What to call the series; by default y's own name.

    Returns:
        The series.
    """
    if (size := getattr(y, "size", 0)) > MOST_POINTS and np.ndim(y) == 1:
        raise InputError(f"y has {size:,} points and the limit is {MOST_POINTS:,}: average it in bins first")
    values = read_values(flat(y, "y"))
    if not len(values):
        raise InputError("y is empty: at least 1 point is needed")
    if isinstance(y, pd.Series | pd.DataFrame):
        for label, given in {"x": x, **extras}.items():
            check_order(label, given, y.index)
        x = y.index if x is None else x
        name = (y.name if isinstance(y, pd.Series) else y.columns[0]) if name is None else name
    order, numbers, axis = read_sorted(np.arange(len(values), dtype=float) if x is None else x)
    check_length("x", numbers, values)
    values = without_empty_points(values, extras)
    if np.isnan(values).all():
        raise InputError(f"all {len(values)} values of y are missing: at least 1 is needed")
    more = read_extras(extras, values)
    names = (None if label is None else str(label) for label in (name, getattr(x, "name", None)))
    more = {key: array[order] for key, array in more.items()}
    columns = _covariate_names(extras.get("covariates"))
    return Series(numbers, values[order], more, axis, next(names), next(names), columns)


def _covariate_names(given: Values | None) -> tuple[str, ...]:
    labels = given.columns if isinstance(given, pd.DataFrame) else [getattr(given, "name", None)]
    names = tuple(map(str, labels))
    is_named = any(isinstance(label, str) for label in labels) and len(set(names)) == len(names)
    return names if is_named else ()


def without_empty_points(y: PerPoint, extras: Mapping[str, Values | None]) -> PerPoint:
    """The values, with NaN for those that say nothing: an infinite error bar, or no trials or exposure."""
    for name in ("yerr", "exposure", "trials"):
        if (given := extras.get(name)) is not None and np.ndim(given):
            values = as_floats(given, name)
            check_length(name, values, y)
            y = np.where(values == np.inf if name == "yerr" else (values == 0) & (y == 0), np.nan, y)
    return y


def check_order(name: str, given: Positions | None, index: pd.Index) -> None:
    """Values are matched by position, so the same labels in another order must be a mistake."""
    if not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(index):
        return
    if len(given) == len(index) and set(given.index) == set(index):
        raise InputError(f"{name} has the index of y in another order: pass {name}.loc[y.index]")


def read_values(y: Values) -> PerPoint:
    """One value, or a series of them."""
    if isinstance(y, float) and not math.isinf(y):
        return np.array([y])
    values = as_floats(y if np.iterable(y) and not isinstance(y, str) else [y], "y")
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise InputError(f"y is infinite at position {infinite[0]}: use NaN for a missing value")
    return values


def check_length(name: str, array: np.ndarray, y: PerPoint) -> None:
    """Refuse an array that does not have a row for each value."""
    if len(array) != len(y):
        raise InputError(f"{name} has {len(array)} values and y has {len(y)}: the lengths must be equal")


def read_extras(extras: Mapping[str, Values | None], y: PerPoint) -> dict[str, Float[np.ndarray, "n ..."]]:
    """Error bars, exposures, trials and covariates, each with a row for each point."""
    return {
        name: _read_covariates(given, y) if name == "covariates" else _read_positive(name, given, y)
        for name, given in extras.items()
        if given is not None
    }


def _read_covariates(given: Values, y: PerPoint) -> Float[np.ndarray, "n covariates"]:
    try:
        # A masked entry becomes NaN.
        table = pd.DataFrame(given if isinstance(given, pd.DataFrame | pd.Series) else np.ma.asarray(given))
    except ValueError:
        table = pd.DataFrame()
    if not table.shape[1]:
        raise InputError("covariates must have shape (n,) or (n, columns)")
    array = np.stack([as_floats(table.iloc[:, i], "covariates") for i in range(table.shape[1])], axis=1)
    check_length("covariates", array, y)
    # Where y is missing a covariate only places the curve, and its mean serves for that.
    if (spared := np.isnan(array) & np.isnan(y)[:, None]).any():
        array = np.where(spared, np.ma.masked_invalid(array).mean(axis=0).filled(0.0), array)
    if (wrong := np.argwhere(~np.isfinite(array))).size:
        place, column = wrong[0]
        raise InputError(
            f"covariates must be finite, but one is {array[place, column]} at position {place}, in column "
            f"{table.columns[column]!r}: fill it in, or mark y there as missing"
        )
    return array


def _read_positive(name: str, given: Values, y: PerPoint) -> PerPoint:
    """One positive number for each point, or for all. Where y is missing, anything will do."""
    array = as_floats([given] * len(y) if np.ndim(given) == 0 else given, name)
    check_length(name, array, y)
    usable = np.isfinite(array) & (array > 0)
    if (wrong := np.flatnonzero(~usable & ~np.isnan(y))).size:
        raise InputError(
            f"{name} must be positive and finite wherever y is known, but is {array[wrong[0]]:g} at position "
            f"{wrong[0]}: correct it, or mark y there as missing"
        )
    if name == "trials" and (wrong := np.flatnonzero(usable & (np.floor(array) != array))).size:
        raise InputError(f"trials must be whole numbers, and is {array[wrong[0]]} at position {wrong[0]}")
    # Results give the noise at every point, so a gap takes a typical value.
    return np.where(usable, array, np.quantile(array[usable], 0.5, method="lower") if usable.any() else 1.0)
