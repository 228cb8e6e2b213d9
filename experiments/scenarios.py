"""Random series with known changes: kinds, sizes and spacings, crossed with backgrounds and lengths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

KINDS = ("jump", "kink", "ramp", "noise")

#: The least points in a segment, and the least on either side of a change in the noise.
_SHORTEST = 5
_SHORTEST_NOISE = 25


class Change(NamedTuple):
    """A true change, with `index`, `end` and `size` as a `Changepoint` has them.

    Attributes:
        score: Its size in standard errors, were its place and its neighbours' known.
    """

    index: int
    end: int
    kind: str
    size: float
    score: float


class Scenario(NamedTuple):
    background: str
    y: np.ndarray
    changes: list[Change]


class Noise(NamedTuple):
    """A background whose point-to-point noise has a standard deviation near 1.

    Attributes:
        worth: How many of its points are worth one independent point of unit variance.
        drift: The standard deviation of each step of a random walk in it, which changes with the noise.
        growth: A factor on the noise at each point.
        finish: What is done to the series once the changes have been added.
    """

    values: np.ndarray
    offset: np.ndarray | float = 0.0
    worth: float = 1.0
    drift: float = 0.0
    growth: np.ndarray | float = 1.0
    finish: Callable[[np.ndarray], np.ndarray] = np.asarray


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _correlated(random: np.random.Generator, n: int) -> Noise:
    rho = random.uniform(0.3, 0.8)
    values = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=n + 50))[50:]
    return Noise(values, worth=(1 + rho) / (1 - rho))


def _drifting(random: np.random.Generator, n: int) -> Noise:
    return Noise(random.normal(size=n), drift=log_uniform(random, 0.1, 1.0))


def _seasonal(random: np.random.Generator, n: int) -> Noise:
    period = random.choice([period for period in (4, 7, 12, 24, 52) if 5 * period <= n])
    phase = 2 * np.pi * (np.arange(n) / period + random.random())
    return Noise(random.normal(size=n), random.uniform(1, 5) * (np.sin(phase) + np.cos(2 * phase) / 3))


def _growing(random: np.random.Generator, n: int) -> Noise:
    return Noise(random.normal(size=n), growth=random.uniform(2, 5) ** np.linspace(-0.5, 0.5, n))


def _rounded(random: np.random.Generator, n: int) -> Noise:
    step = random.uniform(1, 3)
    return Noise(random.normal(size=n), worth=1 + step**2 / 12, finish=lambda y: step * np.round(y / step))


def _with_gaps(random: np.random.Generator, n: int) -> Noise:
    missing = random.random(n) < 0.1
    first = random.integers(n)
    missing[first : first + n // 20] = True
    return Noise(random.normal(size=n), worth=1.2, finish=lambda y: np.where(missing, np.nan, y))


BACKGROUNDS: dict[str, Callable[[np.random.Generator, int], Noise]] = {
    "white": lambda random, n: Noise(random.normal(size=n)),
    "AR": _correlated,
    "heavy tails": lambda random, n: Noise(random.standard_t(random.uniform(2, 5), n), worth=1.7),
    "drift": _drifting,
    "season": _seasonal,
    "growing noise": _growing,
    "rounding": _rounded,
    "gaps": _with_gaps,
}


def places(random: np.random.Generator, n: int, shortest: int = _SHORTEST, most: int = 30) -> np.ndarray:
    """0, the first point of each later segment, and n. Spacings run from nearly even to clustered."""
    most = min(n // (2 * shortest), most)
    count = 0 if random.random() < 0.2 else int(log_uniform(random, 1, most))
    shares = random.dirichlet(np.full(count + 1, log_uniform(random, 0.7, 10)))
    lengths = shortest + shares * (n - shortest * (count + 1))
    return np.append(0, np.cumsum(lengths)).round().astype(int)


def _error(noise: Noise, before: int, after: int, kind: str) -> float:
    """The standard error of a change in level or slope, over the stretch that makes it least."""
    reaches = np.arange(1, max(before, after) + 1)
    a, b = np.minimum(reaches, before), np.minimum(reaches, after)
    inverse = 1 / a + 1 / b
    if kind == "kink":
        return float(np.sqrt(np.min(3 * noise.worth * inverse**3 + noise.drift**2 * inverse)))
    return float(np.sqrt(np.min(noise.worth * inverse + noise.drift**2 * (a + b) / 3)))


def scenario(seed: int, longest: int = 5000) -> Scenario:
    """The series of one seed. Seeds take the backgrounds in turn."""
    random = np.random.default_rng([seed, 16])
    name = list(BACKGROUNDS)[seed % len(BACKGROUNDS)]
    n = round(log_uniform(random, 20, longest))
    noise = BACKGROUNDS[name](random, n)
    edges = places(random, n)
    # Half of the series have changes of one kind, and the others any mixture.
    chances = random.dirichlet(np.full(len(KINDS), random.choice([0.01, 1.0])))
    t = np.arange(n)
    curve = random.choice([0, 1]) * random.normal() * 10 / n * t
    sd = np.ones(n) * noise.growth
    changes = []
    for first, index, following in zip(edges, edges[1:-1], edges[2:], strict=False):
        before, after = index - first, following - index
        shorter = min(before, after)
        kind = str(random.choice(KINDS, p=chances))
        if (kind == "noise" and shorter < _SHORTEST_NOISE) or (kind == "ramp" and shorter < 4 * _SHORTEST):
            kind = "jump"
        sign = random.choice([-1, 1])
        error = sd[index] * _error(noise, before, after, kind)
        end = index
        if kind == "noise":
            # The noise goes back towards 1, so that many changes do not make it vanish.
            factor = log_uniform(random, 1.5, 6) ** (-np.sign(np.log(sd[index])) or sign)
            size = sd[index] * (factor - 1)
            score = abs(np.log(factor)) / np.sqrt(noise.worth * (1 / before + 1 / after) / 2)
            sd[index:] *= factor
        elif kind == "kink":
            size = sign * sd[index] * log_uniform(random, 1, 20) * (1 / before + 1 / after)
            score = abs(size) / error
            curve = curve + size * np.maximum(t - index + random.random(), 0)
        else:
            size = sign * sd[index] * log_uniform(random, *((4, 30) if kind == "ramp" else (0.7, 20)))
            end = index + (round(log_uniform(random, 4, shorter / 4)) if kind == "ramp" else 0)
            score = abs(size) / np.hypot(error, sd[index] * noise.drift * np.sqrt(end - index))
            curve = curve + size * (np.clip((t - index) / (end - index), 0, 1) if end > index else t >= index)
        changes.append(Change(int(index), int(end), kind, float(size), float(score)))
    walk = noise.drift * np.cumsum(sd * random.normal(size=n))
    return Scenario(name, noise.finish(curve + noise.offset + walk + sd * noise.values), changes)
