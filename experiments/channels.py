"""Changes that simulated channels share, beside ruptures, skchange and changeforest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.judge import FIRST_SEED

#: The series' length, and how near a listed change must be to the true one.
POINTS = 300
_MARGIN = 10

#: Series that are fitted at once.
_BATCH = 20


class Setting(NamedTuple):
    """`moving` of the channels change at one place, drawn from the middle third. The noise has variance 1.

    Attributes:
        kind: Whether their level moves by `size`, their slope by that for each 100 points, or their noise
            by that factor.
        correlation: Between any two channels; or, if it `fades`, between neighbours.
        serial: Between successive values of the noise.
        is_rough: Whether the channels have their own units, Student-t noise, and a tenth of values missing.
    """

    channels: int
    moving: int = 0
    size: float = 0.0
    kind: str = "jump"
    correlation: float = 0.0
    fades: bool = False
    serial: float = 0.0
    is_rough: bool = False


CHANGING = {
    "8 channels, all move by 0.4 σ": Setting(8, 8, 0.4),
    "20 channels, one moves by 2 σ": Setting(20, 1, 2.0),
    "20 channels, 4 move by 0.8 σ": Setting(20, 4, 0.8),
    "8 correlated by 0.9, one moves by 0.7 σ": Setting(8, 1, 0.7, correlation=0.9),
    "8 correlated by 0.5, all move by 1.5 σ": Setting(8, 8, 1.5, correlation=0.5),
    "8 rough channels, 2 move by 1.5 σ": Setting(8, 2, 1.5, is_rough=True),
    "8 channels, the noise doubles in 2": Setting(8, 2, 2.0, "noise"),
    "8 channels, 4 turn by 4 σ in 100 points": Setting(8, 4, 4.0, "kink"),
}

STEADY = {
    "8 independent channels": Setting(8),
    "8 correlated by 0.5": Setting(8, correlation=0.5),
    "8 correlated by 0.9": Setting(8, correlation=0.9),
    "20 correlated by 0.9": Setting(20, correlation=0.9),
    "2 correlated by 0.9": Setting(2, correlation=0.9),
    "8, neighbours correlated by 0.9": Setting(8, correlation=0.9, fades=True),
    "8 rough channels correlated by 0.5": Setting(8, correlation=0.5, is_rough=True),
    "8 correlated by 0.5, and by 0.5 in time": Setting(8, correlation=0.5, serial=0.5),
}


def draw(setting: Setting, seed: int) -> tuple[np.ndarray, int, np.ndarray]:
    """The values, the place of the change, and which channels have it."""
    random = np.random.default_rng([seed, 18])
    count = setting.channels
    apart = abs(np.arange(count)[:, None] - np.arange(count))
    root = np.linalg.cholesky(setting.correlation ** (apart if setting.fades else apart > 0))
    shape = POINTS, count
    y = (random.standard_t(4, shape) / 2**0.5 if setting.is_rough else random.normal(size=shape)) @ root.T
    for point in range(1, POINTS):
        y[point] = setting.serial * y[point - 1] + (1 - setting.serial**2) ** 0.5 * y[point]
    place = int(random.integers(POINTS // 3, 2 * POINTS // 3))
    moved = random.permutation(count) < setting.moving
    if setting.kind == "noise":
        y[place:, moved] *= setting.size
    else:
        y[place:, moved] += setting.size * (
            np.arange(POINTS - place)[:, None] / 100 if setting.kind == "kink" else 1
        )
    if setting.is_rough:
        y = np.where(random.random(shape) < 0.1, np.nan, y * 10 ** random.uniform(-3, 3, count))
    return y, place, moved


def _judged(listed: list[int], place: int) -> list[bool]:
    """Whether anything is listed, whether the change is, and whether it alone is."""
    found = any(abs(index - place) <= _MARGIN for index in listed)
    return [bool(listed), found, found and len(listed) == 1]


def _ours(setting: Setting, seeds: range) -> Arrays:
    """Also whether the channels above a half are just the right ones."""
    scores = []
    drawn = [draw(setting, seed) for seed in seeds]
    for fit, (_, place, moved) in zip(jaxcp.fit_many([y for y, _, _ in drawn]), drawn, strict=True):
        changes = fit.changepoints()
        near = [change for change in changes if abs(change.index - place) <= _MARGIN]
        is_right = any(np.array_equal(np.array(change.channels) > 0.5, moved) for change in near)
        scores.append([*_judged([change.index for change in changes], place), is_right])
    return {"scores": np.array(scores)}


def _theirs(method: Callable, setting: Setting, seeds: range) -> Arrays:
    drawn = (draw(setting, seed) for seed in seeds)
    return {"scores": np.array([_judged(method(peers.bridged(y)), place) for y, place, _ in drawn])}


def _shares(run: Run, name: str, setting: Setting, count: int) -> dict[str, np.ndarray]:
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    batches = [seeds[first : first + _BATCH] for first in range(0, count, _BATCH)]
    ours = [run.cached(f"channels {name} {batch[0]}", _ours, setting, batch)["scores"] for batch in batches]
    theirs = {
        tool: run.cached(f"channels {tool} {name}", _theirs, method, setting, seeds)["scores"]
        for tool, method in run.size(peers.CHANNELS, {}).items()
    }
    return {tool: scores.mean(axis=0) for tool, scores in ({"jaxcp": np.concatenate(ours)} | theirs).items()}


def _each(run: Run, settings: dict[str, Setting], many: int) -> list[tuple[str, int, dict[str, np.ndarray]]]:
    """The first `many` settings get more series than the others."""
    moving = 3 * (settings is CHANGING)
    settings = run.size(settings, {f"{moving} of 3 move": Setting(3, moving, 2.0)})
    names = list(settings)
    counts = [run.size(200 if number < many else 40, 10) for number in range(len(names))]
    return [
        (name, count, _shares(run, name, settings[name], count))
        for name, count in zip(names, counts, strict=True)
    ]


def main(run: Run) -> None:
    found = _each(run, CHANGING, many=2)
    rows = [
        [
            name,
            count,
            *(f"{own[1]:.2f}, {own[2]:.2f}" for own in shares.values()),
            f"{shares['jaxcp'][3]:.2f}",
        ]
        for name, count, shares in found
    ]
    run.table("channels_found", ["", "Series", *found[0][2], "jaxcp, with the right channels"], rows)
    found = _each(run, STEADY, many=3)
    rows = [[name, count, *(f"{own[0]:.1%}" for own in shares.values())] for name, count, shares in found]
    run.table("channels_alarms", ["", "Series", *found[0][2]], rows)
