"""Series with no change in them, of the kinds that raise false alarms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal


class Background(NamedTuple):
    """`step` is 4 marginal noise sds, or 8 step sds for the walk."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    step: float = 4.0


def _autoregressive(random: np.random.Generator, n: int) -> np.ndarray:
    return signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], random.normal(size=n + 50))[50:]


def _contaminated(random: np.random.Generator, n: int) -> np.ndarray:
    """2% of the points are moved by 8 to 20 noise sds."""
    return random.normal(size=n) + (random.random(n) < 0.02) * random.choice([-1, 1], n) * random.uniform(
        8, 20, n
    )


def _seasonal(random: np.random.Generator, n: int) -> np.ndarray:
    phase = 2 * np.pi * (np.arange(n) / 12 + random.random())
    return 3 * np.sin(phase) + np.cos(2 * phase) + random.normal(size=n)


BACKGROUNDS = {
    "white noise": Background(lambda random, n: random.normal(size=n)),
    "straight line": Background(
        lambda random, n: random.uniform(-0.1, 0.1) * np.arange(n) + random.normal(size=n)
    ),
    "AR(1) at 0.7": Background(_autoregressive),
    "Student-t, 3 degrees": Background(lambda random, n: random.standard_t(3, n), 4 * np.sqrt(3)),
    "2% gross outliers": Background(_contaminated),
    "season of period 12": Background(_seasonal),
    "random walk": Background(lambda random, n: np.cumsum(random.normal(size=n)), 8.0),
    "rounded noise": Background(
        lambda random, n: np.round(random.random() + 0.4 * random.normal(size=n)), 2.0
    ),
    "noise that triples slowly": Background(
        lambda random, n: random.normal(size=n) * 3 ** np.linspace(-0.5, 0.5, n)
    ),
    "0/1 outcomes": Background(lambda random, n: 1.0 * (random.random(n) < random.uniform(0.1, 0.5)), 2.0),
    "overdispersed counts": Background(lambda random, n: 1.0 * random.negative_binomial(2, 0.2, n), 25.0),
}
