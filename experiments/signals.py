"""The six test signals of the paper's Table 3."""

from typing import NamedTuple

import numpy as np

_PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
_STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_PEAKS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000


class Signal(NamedTuple):
    x: np.ndarray
    curve: np.ndarray
    noise_sd: float

    def noisy(self, count: int, first_seed: int = 0) -> np.ndarray:
        """One data set in each row. Row i depends only on its seed, `first_seed + i`."""
        seeds = range(first_seed, first_seed + count)
        return self.curve + self.noise_sd * np.stack(
            [np.random.default_rng(s).normal(size=len(self.x)) for s in seeds]
        )


def dms_b(n: int = 200) -> Signal:
    u = np.linspace(-2, 2, n)
    return Signal((u + 2) / 4, np.sin(2 * u) + 2 * np.exp(-16 * u**2), 0.3)


def signals(n: int = 2048) -> dict[str, Signal]:
    """Donoho and Johnstone's four at a root mean square of 7, and two of Denison, Mallick and Smith."""
    x, u = np.arange(1, n + 1) / n, np.linspace(-2, 2, 200)
    shapes = {
        "Heavisine": 4 * np.sin(4 * np.pi * x) - np.sign(x - 0.3) - np.sign(0.72 - x),
        "Blocks": (x[:, None] > _PLACES) @ _STEPS,
        "Bumps": (1 + abs(x[:, None] - _PLACES) / _WIDTHS) ** -4 @ _PEAKS,
        "Doppler": np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)),
    }
    scaled = {name: Signal(x, 7 * f / np.sqrt(np.mean(f**2)), 1.0) for name, f in shapes.items()}
    return {**scaled, "DMS A": Signal((u + 2) / 4, u + 2 * np.exp(-16 * u**2), 0.4), "DMS B": dms_b()}
