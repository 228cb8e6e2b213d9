"""The settings of a fit, checked, and the memory that they need."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp.backend.machine import machine_memory
from jaxcp.core.pytree import whole_number
from jaxcp.errors import InputError
from jaxcp.inference.filtering import STRETCH
from jaxcp.inference.particles import Settings
from jaxcp.inference.resampling import SOR, Resampling


def read_dtype(dtype: Any) -> str:
    with contextlib.suppress(TypeError):
        if dtype is not None and np.dtype(dtype).name in ("float64", "float32"):
            return np.dtype(dtype).name
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")


def default_capacity(model: Any) -> int:
    return max(128, 32 * len(model.kinds))


def padded_length(n: int) -> int:
    """Series are padded to one of a few lengths, so that a new length seldom compiles."""
    return 1024 * 4 ** ((((n - 1) // 1024).bit_length() + 1) // 2)


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `fit` that are not data."""

    learn: bool = True
    particles: int | None = None
    draws: int = 1000
    reweight: bool = False
    seed: int = 0
    dtype: str = "float64"
    propagate: bool = False
    fixed: str | Sequence[str] = ()
    periods: tuple[float, ...] | None = None
    resampling: Resampling = SOR()
    memory: float | None = None

    def __post_init__(self) -> None:
        if self.particles is not None:
            whole_number("particles", self.particles)
        whole_number("draws", self.draws)
        whole_number("seed", self.seed, least=0)
        for name in ("learn", "reweight", "propagate"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.propagate and not self.learn:
            raise InputError("propagate=True spreads around learnt hyperparameters, so it needs learn=True")
        if self.memory is None:
            object.__setattr__(self, "memory", 0.75 * machine_memory())
        elif not (isinstance(self.memory, int | float) and self.memory > 0):
            raise InputError(f"memory must be a positive number of bytes, such as 4e9, not {self.memory!r}")
        object.__setattr__(self, "dtype", read_dtype(self.dtype))

    @property
    def rows(self) -> int:
        """The draws that the smoother is compiled for. It does the work only of those wanted."""
        return 1000 if 64 <= self.draws <= 1000 else self.draws

    def require_memory(self, needed: float, work: str, remedy: str) -> None:
        assert self.memory is not None
        if needed > self.memory:
            raise InputError(
                f"{work} needs about {needed / 1e9:,.2f} GB of memory and the limit is "
                f"{self.memory / 1e9:,.2f} GB: "
                f"{remedy}, or raise the limit with memory="
            )


def _state_numbers(model: Any, particles: int) -> int:
    """Roughly the numbers that so many particles hold, with a copy."""
    return particles * (getattr(model, "terms", 1) + 3) ** 2


def working_memory(model: Any, n: int, capacity: int, draws: int, max_segments: int, dtype: str) -> float:
    """Roughly the peak bytes that one series takes while it is filtered and smoothed."""
    terms, size, points = getattr(model, "terms", 1), np.dtype(dtype).itemsize, padded_length(n)
    state = _state_numbers(model, capacity)
    numbers = (
        state * (2 * points / STRETCH + 4 * STRETCH)
        + points * (20 + 12 * terms)
        + draws * max_segments * (terms + 3) ** 2
    )
    numbers += 4 * draws * capacity
    if draws and getattr(model, "is_pointwise", False):
        numbers += points * (64 * 40 + 2 * draws * (terms + 1))
    return float(numbers * size)


def gradient_memory(model: Any, n: int, settings: Settings, dtype: str) -> float:
    """Roughly the peak bytes of one series' gradient, which keeps the particles once in each block."""
    state = _state_numbers(model, settings.slots)
    kept = state * padded_length(n) / settings.block * np.dtype(dtype).itemsize
    return kept + working_memory(model, n, settings.capacity, 0, 0, dtype)


def history_memory(model: Any, n: int, capacity: int, dtype: str) -> float:
    """Roughly the bytes that a filter keeps: its points, and its particles once a stretch."""
    state = _state_numbers(model, capacity)
    return (state / STRETCH + 8) * padded_length(n) * np.dtype(dtype).itemsize
