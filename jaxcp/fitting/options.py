"""The settings of a fit, checked."""

import dataclasses
import datetime
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxcp.backend.machine import machine_memory
from jaxcp.core.checks import read_dtype, whole_number
from jaxcp.errors import InputError
from jaxcp.inference.resampling import SOR, Resampling

Period: TypeAlias = float | datetime.timedelta | np.timedelta64
Periods: TypeAlias = Period | Sequence[Period] | np.ndarray
Columns: TypeAlias = str | int | Sequence[str | int]

#: The share of the machine's memory beyond which work is refused, unless the user says otherwise.
_MEMORY_SHARE = 0.75


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `fit` that are not data. `periods` is None if they are to be searched for."""

    learn: bool
    particles: int | None
    draws: int
    seed: int
    reweight: bool = False
    dtype: str = "float64"
    propagate: bool = False
    fixed: str | Sequence[str] = ()
    fixed_effects: tuple[str | int, ...] = ()
    periods: tuple[float, ...] | None = None
    scale: str | None = None
    resampling: Resampling = SOR()
    memory: float = dataclasses.field(default_factory=lambda: _usual_memory())


def _usual_memory() -> float:
    return _MEMORY_SHARE * machine_memory()


def read_options(
    *,
    learn: bool,
    particles: int | None,
    draws: int,
    reweight: bool,
    seed: int,
    dtype: DTypeLike,
    propagate: bool,
    fixed: str | Sequence[str],
    fixed_effects: Columns,
    period: Periods | None,
    resampling: Resampling,
    memory: float | None,
    scale: str | None,
) -> Options:
    """Check these keywords of `fit`."""
    periods = None if period is None else _read_periods(period)
    if particles is not None:
        whole_number("particles", particles)
    whole_number("draws", draws)
    whole_number("seed", seed, least=0)
    for name, flag in {"learn": learn, "reweight": reweight, "propagate": propagate}.items():
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {flag!r}")
    if not (scale is None or (isinstance(scale, str) and scale in ("linear", "log"))):
        raise InputError(f"scale must be 'linear' or 'log', not {scale!r}")
    if propagate and not learn:
        raise InputError("propagate=True spreads around learnt hyperparameters, so it needs learn=True")
    if memory is None:
        memory = _usual_memory()
    elif not (isinstance(memory, int | float | np.integer | np.floating) and memory > 0):
        raise InputError(f"memory must be a positive number of bytes, such as 4e9, not {memory!r}")
    return Options(
        learn,
        particles,
        draws,
        seed,
        reweight,
        read_dtype(dtype),
        propagate,
        fixed,
        _read_columns(fixed_effects),
        periods,
        scale,
        resampling,
        memory,
    )


def _read_columns(given: Columns) -> tuple[str | int, ...]:
    labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if any(isinstance(label, bool) or not isinstance(label, str | int | np.integer) for label in labels):
        raise InputError(f"fixed_effects must name covariates, or give their numbers from 0, not {given!r}")
    return tuple(label if isinstance(label, str) else int(label) for label in labels)


def _read_periods(period: Periods) -> tuple[float, ...]:
    periods = []
    for each in period if isinstance(period, list | tuple | np.ndarray) else [period]:
        if isinstance(each, datetime.timedelta | np.timedelta64):
            each = pd.Timedelta(each) / pd.Timedelta(days=1)
        if not (isinstance(each, int | float | np.number) and 0 < each < np.inf):
            raise InputError(
                "period must be a positive number in units of x (days for dates), or a list of them, "
                f"not {period!r}"
            )
        periods.append(float(each))
    return tuple(periods)
