"""Random counts, proportions, regressions and seasons with known changes, as in `scenarios.py`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from experiments.scenarios import Change, log_uniform, places


class Case(NamedTuple):
    """A series and the truth behind it.

    Attributes:
        data: The keywords of `fit` that hold data.
        columns: For each change, the one covariate whose coefficient it moves, or else -1.
    """

    data: dict[str, Any]
    curve: np.ndarray
    coefficients: np.ndarray
    changes: list[Change]
    columns: list[int]


class Family(NamedTuple):
    """A row of the tables.

    Attributes:
        model: The preset that is meant for it.
        law: `"normal"`, `"counts"`, `"proportions"` or `"0/1"`.
        kinds: Those that its changes may be.
        period: That of its season, or 0.
        grows: Whether the season grows slowly.
    """

    model: str
    law: str
    kinds: tuple[str, ...] = ("jump",)
    overdispersed: bool = False
    covariates: int = 0
    period: int = 0
    grows: bool = False


FAMILIES = {
    "Poisson counts": Family("counts", "counts"),
    "negative binomial counts": Family("counts", "counts", overdispersed=True),
    "counts that trend": Family("counts", "counts", ("jump", "kink"), overdispersed=True),
    "counts with a season": Family("counts", "counts", ("jump", "season"), overdispersed=True, period=7),
    "counts with a covariate": Family(
        "counts", "counts", ("jump", "effect"), overdispersed=True, covariates=1
    ),
    "binomial": Family("proportions", "proportions"),
    "beta-binomial": Family("proportions", "proportions", overdispersed=True),
    "0/1 outcomes": Family("proportions", "0/1"),
    "regression, 1 covariate": Family("regression", "normal", ("jump", "effect"), covariates=1),
    "regression, 5 covariates": Family("regression", "normal", ("jump", "effect"), covariates=5),
    "a season that changes at once": Family("regression", "normal", ("jump", "season"), period=12),
    "a season that grows": Family("auto", "normal", period=12, grows=True),
}

#: The least points in a segment, and the most changes.
_SHORTEST = 25
_MOST_CHANGES = 6


class _Law:
    """The law of the values around a predictor, with its own random settings."""

    def __init__(self, random: np.random.Generator, family: Family, n: int, even: bool) -> None:
        self.name = family.law
        self.sizes = np.ones(n)
        self.level = self.dispersion = 0.0
        if self.name == "counts":
            mean = log_uniform(random, 0.5, 500)
            self.sizes = log_uniform(random, 1e-2, 1e4) * random.uniform(0.5, 1.5, n)
            self.sizes = np.ones(n) if even else self.sizes
            self.level = np.log(mean / self.sizes.mean())
            self.dispersion = family.overdispersed * log_uniform(random, 0.02, 0.5)
        elif self.name != "normal":
            self.level = random.uniform(-2.5, 1)
        if self.name == "proportions":
            self.sizes = np.ceil(log_uniform(random, 10, 5000) * random.uniform(0.5, 1.5, n))
            self.dispersion = family.overdispersed * log_uniform(random, 0.003, 0.1)

    def curve(self, predictor: np.ndarray) -> np.ndarray:
        return {"normal": np.asarray, "counts": np.exp}.get(self.name, special.expit)(predictor)

    def unit(self, predictor: float) -> float:
        """The error with which one point gives the predictor."""
        curve, size = self.curve(predictor), self.sizes.mean()
        if self.name == "counts":
            return np.sqrt(1 / (curve * size) + self.dispersion)
        return (
            1.0
            if self.name == "normal"
            else np.sqrt((1 + (size - 1) * self.dispersion) / (size * curve * (1 - curve)))
        )

    def data(self, random: np.random.Generator, curve: np.ndarray) -> dict[str, np.ndarray]:
        if self.name == "normal":
            return {"y": curve + random.normal(size=len(curve))}
        if self.name == "counts":
            factor = random.gamma(1 / self.dispersion, self.dispersion, len(curve)) if self.dispersion else 1
            y = random.poisson(curve * self.sizes * factor)
            return {"y": y} if (self.sizes == 1).all() else {"y": y, "exposure": self.sizes}
        if self.dispersion:
            curve = random.beta(*((1 / self.dispersion - 1) * each for each in (curve, 1 - curve)))
        y = random.binomial(self.sizes.astype(int), curve)
        return {"y": y} if self.name == "0/1" else {"y": y, "trials": self.sizes}


def case(name: str, seed: int, flat: bool = False, longest: int = 1000, even: bool = False) -> Case:
    """The series of one seed, with no change if it is to be `flat`. `even` counts come with no exposure."""
    family = FAMILIES[name]
    random = np.random.default_rng([seed, list(FAMILIES).index(name), flat])
    n = round(log_uniform(random, 100, longest))
    t = np.arange(n)
    law = _Law(random, family, n, even)
    # Effects on a logarithm are kept to sizes that data have.
    scale = 1.0 if family.law == "normal" else min(law.unit(law.level), 0.3)
    shared = random.normal(size=(n, 1)) * random.uniform(0, 1)
    covariates = random.normal(size=(n, family.covariates)) + shared + random.choice([0, 2])
    coefficients = np.tile(scale * random.normal(size=family.covariates), (n, 1))
    phase = 2 * np.pi * (t / (family.period or 1) + random.random())
    waves = np.exp(1j * phase) + np.exp(2j * phase) / 3
    gain = np.full(n, bool(family.period) * scale * random.uniform(1, 3), complex)
    gain = gain * (random.uniform(2, 4) ** (t / n) if family.grows else 1)
    trend = law.level + ("kink" in family.kinds) * random.normal() * t / n

    edges = np.array([0, n]) if flat else places(random, n, _SHORTEST, _MOST_CHANGES)
    changes = []
    columns = []
    for first, index, following in zip(edges, edges[1:-1], edges[2:], strict=False):
        inverse = 1 / (index - first) + 1 / (following - index)
        kind = str(random.choice(family.kinds))
        step = log_uniform(random, 0.5, 6) * law.unit(trend[index])
        step = step if family.law == "normal" else min(step, random.uniform(1, 2.5) if kind == "jump" else 1)
        # The level goes back towards where it began, so that a rate does not run away.
        sign = -np.sign(trend[index] - law.level) or random.choice([-1, 1])
        unit = law.unit(trend[index] + (kind == "jump") * sign * step / 2)
        score = step / unit / np.sqrt(inverse)
        column = -1
        if kind == "jump":
            size = law.curve(trend[index] + sign * step) - law.curve(trend[index])
            trend = trend + sign * step * (t >= index)
        elif kind == "kink":
            turn = sign * step * inverse
            size, score = turn * law.curve(trend[index]), score / 3**0.5
            trend = np.clip(trend + turn * np.maximum(t - index + 1, 0), law.level - 30, law.level + 12)
        elif kind == "effect":
            column, size = random.integers(family.covariates), random.choice([-1, 1]) * step
            coefficients[index:, column] += size
        else:
            gain[index:] += step * np.exp(2j * np.pi * random.random())
            size, score = (
                step * (10 / 9) ** 0.5 * (1 if family.law == "normal" else law.curve(trend[index])),
                score / 2**0.5,
            )
        changes.append(Change(int(index), int(index), kind, float(size), float(score)))
        columns.append(int(column))
    if family.law != "normal":
        covariates = covariates - covariates.mean(axis=0)
    curve = law.curve(trend + (covariates * coefficients).sum(axis=1) + (gain * waves).real)
    data = law.data(random, curve) | ({"covariates": covariates} if family.covariates else {})
    return Case(data, curve, coefficients, changes, columns)
