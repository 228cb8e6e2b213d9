"""What matching a normal at each count costs, against an exact filter and smoother on a grid of levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxcp
from experiments.harness import Run
from experiments.judge import FIRST_SEED

_X = np.arange(40.0)
_HAZARD = 0.05
_DRAWS = 10_000
_GRID, _SPACING = np.linspace(-45, 30, 1501, retstep=True)


class Setting(NamedTuple):
    """`step` is the standard deviation of the first level and of each step. No trials means counts."""

    level: float
    step: float
    trials: int = 0
    dispersion: float = 1e-9
    has_outage: bool = False


SETTINGS = {
    "counts near 0.6": Setting(-0.5, 1.0),
    "counts near 5": Setting(1.5, 0.8),
    "overdispersed counts near 20": Setting(3.0, 0.8, dispersion=0.2),
    "counts near 30, with a run of zeros": Setting(3.4, 10.0, has_outage=True),
    "0/1 outcomes": Setting(0.0, 1.5, trials=1),
    "overdispersed successes out of 20": Setting(-2.0, 1.5, trials=20, dispersion=0.05),
}


def _law(setting: Setting, levels: np.ndarray) -> stats.rv_discrete:
    shape = 1 / setting.dispersion
    if not setting.trials:
        return stats.nbinom(shape, shape / (shape + np.exp(levels)))
    return stats.betabinom(setting.trials, *((shape - 1) * special.expit(s * levels) for s in (1, -1)))


def _draw(setting: Setting, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    if setting.has_outage:
        return random.poisson(np.exp(setting.level) * ((_X < 10) | (random.integers(10, 30) < _X)))
    starts = (random.random(len(_X)) < _HAZARD) | (_X == 0)
    levels = setting.level + np.cumsum(random.normal(0, setting.step, len(_X)) * starts)
    return _law(setting, levels).rvs(random_state=random)


def _exact(setting: Setting, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The log evidence, and the probability of a change at each point after the first."""
    likelihoods = _law(setting, _GRID).pmf(y[:, None])
    stepped = _HAZARD * stats.norm.pdf(_GRID[:, None], _GRID, setting.step) * _SPACING
    move = stepped + (1 - _HAZARD) * np.eye(len(_GRID))
    forward = [stats.norm.pdf(_GRID, setting.level, setting.step) * _SPACING * likelihoods[0]]
    backward = [likelihoods[-1]]
    for t in range(1, len(y)):
        forward.append(move @ forward[-1] * likelihoods[t])
        backward.insert(0, move @ backward[0] * likelihoods[-1 - t])
    evidence = forward[-1].sum()
    return np.log(evidence), (np.array(forward[:-1]) @ stepped * backward[1:]).sum(axis=1) / evidence


@jax.jit
def _engine(model: "jaxcp.Family", y: np.ndarray, extras: dict) -> tuple[jax.Array, jax.Array]:
    key = jax.random.key(0)
    filtered = jaxcp.filter(key, model, _X, y, len(_X), extras=extras)
    starts = jaxcp.smooth(key, model, filtered, _DRAWS, len(_X)).starts
    return filtered.log_evidence, jnp.zeros(len(_X) + 1).at[starts].add(1 / _DRAWS)[1:-1]


def errors(setting: Setting, seed: int) -> tuple[float, float]:
    """The error in the log evidence, and the largest in any point's probability of a change."""
    y = _draw(setting, seed)
    family = jaxcp.PiecewiseProportions if setting.trials else jaxcp.PiecewiseCounts
    model = family(
        (setting.step,),
        jaxcp.Geometric(_HAZARD),
        [jaxcp.Kind("jump", step=setting.step)],
        level=setting.level,
        dispersion=setting.dispersion,
    )
    extras = {"trials": np.full(len(y), float(setting.trials))} if setting.trials else {}
    with jax.enable_x64(True):
        found = jax.device_get(_engine(model, y * 1.0, extras))
    exact = _exact(setting, y)
    return abs(found[0] - exact[0]), abs(found[1] - exact[1]).max()


def main(run: Run) -> None:
    rows = []
    for name, setting in SETTINGS.items():
        found = np.array([errors(setting, FIRST_SEED + seed) for seed in range(run.size(40, 8))])
        rows.append([name, *(f"{column.mean():.2f}, {column.max():.2f}" for column in found.T)])
    run.table("count_grid", ["", "Error in the log evidence", "Largest error in a probability"], rows)
