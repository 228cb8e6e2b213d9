"""Changes in regressions and in counts, beside fastcpd and skchange."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.judge import FIRST_SEED
from experiments.scores import matched_f1

#: The series' length, their changes, and how near a listed change must be to one of those.
_POINTS = 600
_CHANGES = (150, 300, 480)
_MARGIN = 10


class Setting(NamedTuple):
    """`step` goes up and down in turn: in `moving` of the coefficients, or if there are none in the level."""

    model: str
    step: float
    covariates: int = 0
    moving: int = 0
    rate: float = 0.0
    dispersion: float = 0.0
    tails: float | None = None


SETTINGS = {
    "3 covariates, all move by 1": Setting("regression", 1.0, 3, 3),
    "3 covariates, all move by 0.4": Setting("regression", 0.4, 3, 3),
    "10 covariates, one moves by 1": Setting("regression", 1.0, 10, 1),
    "10 covariates, all move by 0.3": Setting("regression", 0.3, 10, 10),
    "20 covariates, one moves by 1": Setting("regression", 1.0, 20, 1),
    "3 covariates, one moves by 1.5, Student-t noise": Setting("regression", 1.5, 3, 1, tails=3),
    "Poisson, rate 10, by 30%": Setting("counts", np.log(1.3), rate=10),
    "Poisson, rate 0.5, threefold": Setting("counts", np.log(3), rate=0.5),
    "negative binomial, rate 40, by 40%": Setting("counts", np.log(1.4), rate=40, dispersion=0.1),
    "Poisson, rate 10, 3 covariates, one moves by 0.3": Setting("counts", 0.3, 3, 1, rate=10),
}


def _draw(setting: Setting, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the covariates."""
    random = np.random.default_rng([seed, 17])
    covariates = random.normal(size=(_POINTS, setting.covariates))
    raised = setting.step * (np.searchsorted(_CHANGES, np.arange(_POINTS), side="right") % 2)
    effects = random.normal(size=setting.covariates) * (0.2 if setting.rate else 1)
    predictor = covariates @ effects + raised * (
        covariates[:, : setting.moving].sum(axis=1) if setting.moving else 1
    )
    if not setting.rate:
        noise = random.standard_t(setting.tails, _POINTS) if setting.tails else random.normal(size=_POINTS)
        return predictor + noise, covariates
    factor = random.gamma(1 / setting.dispersion, setting.dispersion, _POINTS) if setting.dispersion else 1
    return random.poisson(setting.rate * np.exp(predictor) * factor) * 1.0, covariates


def _ours(model: str, y: np.ndarray, covariates: np.ndarray) -> list[int]:
    fit = jaxcp.fit(y, model=model, covariates=covariates if covariates.size else None)
    return [change.index for change in fit.changepoints()]


def _scores(method: Callable, setting: Setting, seeds: range) -> Arrays:
    """For each series: F1, whether the count is right, and the seconds. Empty if the tool has no model."""
    if method(setting.model, *_draw(setting, 0)) is None:  # This also compiles.
        return {"scores": np.zeros((0, 3))}
    scores = []
    for seed in seeds:
        data = _draw(setting, seed)
        start = time.perf_counter()
        listed = method(setting.model, *data)
        scores.append(
            [matched_f1(_CHANGES, listed, _MARGIN), len(listed) == len(_CHANGES), time.perf_counter() - start]
        )
    return {"scores": np.array(scores, float)}


def main(run: Run) -> None:
    tools = {"jaxcp": _ours} | peers.REGRESSIONS
    rows = []
    for name in run.size(list(SETTINGS), ["Poisson, rate 10, by 30%"]):
        seeds = range(FIRST_SEED, FIRST_SEED + run.size(10 if SETTINGS[name].covariates > 10 else 30, 10))
        found = [
            run.cached(f"peers {tool} {name}", _scores, method, SETTINGS[name], seeds)["scores"]
            for tool, method in tools.items()
        ]
        rows.append(
            [
                name,
                *(
                    "{:.2f}, {:.2f}, {:.2g} s".format(*own.mean(axis=0)) if len(own) else "none"
                    for own in found
                ),
            ]
        )
    run.table("family_peers", ["", *tools], rows)
