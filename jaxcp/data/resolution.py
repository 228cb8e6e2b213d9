"""How finely a series' values are known: their rounding, their repeats, and the arithmetic's own limit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.numerics import MEDIAN_SIZE
from jaxcp.core.tuned import VISIBLE
from jaxcp.data.axis import to_text
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras

#: Differences below this many units in the last place of the values are float64's own rounding.
_DUST = 64


class Fineness(NamedTuple):
    """The fields of a `Resolution`, and more.

    Attributes:
        least_step: The step of values that are known as finely as the working precision allows.
        mostly_ties: Whether most values repeat the one before.
        lost: Whether the working precision is too coarse for the noise.
    """

    step: float
    repeat_sd: float
    least_step: float
    mostly_ties: bool
    lost: bool


def repeats(y: PerPoint, before: float | np.ndarray = np.nan) -> PerPoint:
    """1 where a value equals the last one that was observed, and else 0. `before` is that for the first."""
    if y.ndim > 1:
        return np.column_stack(list(map(repeats, y.T, np.broadcast_to(before, y.shape[1]))))
    observed = np.flatnonzero(~np.isnan(y))
    flags = np.zeros(len(y))
    flags[observed] = y[observed] == np.append(before, y[observed[:-1]])
    return flags


def with_repeats(model: Family, extras: Extras, y: PerPoint, before: float = np.nan) -> Extras:
    """The extras, and the `repeats` among them if the model reads those."""
    return {**extras, "repeated": repeats(y, before)} if model.model_traits().reads_repeats else extras


def check_error_bars(series: Series) -> None:
    """Refuse a bar so small beside the others that its square is lost to rounding."""
    if "yerr" not in series.extras:
        return
    relative = np.where(series.observed, series.extras["yerr"] / series.error_bar, 1)
    if relative.min() < (least := float(np.finfo(float).eps) ** 0.5):
        place = to_text(series.axis.label(series.x[relative.argmin()]))
        raise InputError(
            f"yerr at x = {place} is {relative.min():.2g} of the median bar, and float64 can weigh no less "
            f"than {least:.2g}: raise it, since the curve will pass through that point all the same"
        )


def fineness(y: Float[np.ndarray, "observed"], spread: float, dtype: str) -> Fineness:
    """Judge the observed values.

    Args:
        y: The values, in order of x.
        spread: Their standard deviation, or any unit if that is 0.
        dtype: The working precision.

    Returns:
        What they show, in units of the spread.
    """
    # The filter subtracts variances, and so loses twice the digits by which the spread exceeds the noise.
    floor = float(np.finfo(dtype).eps) ** 0.5
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.clip(y / spread, -1e150, 1e150)
    dust = _DUST * np.spacing(np.maximum(abs(scaled), np.median(abs(scaled))))
    first = np.diff(scaled)
    second = abs(np.diff(first))
    moving = abs(first) > dust[1:] + dust[:-1]

    # On a grid, every difference of any order is a multiple of its step. Elsewhere some are nearly 0.
    order = np.argsort(scaled)
    gaps = np.concatenate([np.diff(scaled[order]), second])
    is_real = gaps > np.concatenate([dust[order][1:] + dust[order][:-1], dust[2:] + dust[1:-1] + dust[:-2]])
    step = gaps[is_real].min(initial=np.inf)
    # A rare step between exact levels is a change or an outlier, and is no sign of a coarse grid.
    unrest = np.sqrt(np.mean(first**2) / 2) if len(first) else 0.0
    step = min(step, 12**0.5 * unrest)

    unrepeated = second[moving[1:] & moving[:-1]]
    noise = np.median(unrepeated) / 6**0.5 / MEDIAN_SIZE if len(unrepeated) else 0.0
    # Where the noise is wide enough for rounding not to explain a repeat, the repeat says nothing of σ.
    repeat_sd = 0.0 if moving.all() else np.sqrt(max(min(noise, unrest) ** 2 - step**2, 0.0))
    if repeat_sd and _repeats_by_chance(moving):
        # The grid may be coarser there than elsewhere, as it is at the low end of a logarithm.
        grid = np.unique(scaled)
        gap = np.median(np.gradient(grid)[np.searchsorted(grid, scaled[1:][~moving])])
        repeat_sd = min(repeat_sd, np.sqrt(max(gap**2 - step**2, 0.0) / 12))
    lost = np.median(dust) < noise < VISIBLE * floor
    least_step = 12**0.5 * floor
    mostly_ties = 2 * np.count_nonzero(~moving) > len(moving)
    return Fineness(float(max(step, least_step)), float(repeat_sd), least_step, bool(mostly_ties), bool(lost))


def _repeats_by_chance(moving: Bool[np.ndarray, "steps"]) -> bool:
    """Whether the longest run of one value is within twice what the chance of a first repeat would give."""
    longest = np.diff(np.flatnonzero(np.concatenate([[True], moving, [True]]))).max() - 1
    chance = (moving[:-1] & ~moving[1:]).sum() / max(int(moving[:-1].sum()), 1)
    return bool(chance**longest * len(moving) ** 2 > 1)
