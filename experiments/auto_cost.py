"""What a default fit costs on each kind of series, once it is compiled."""

import functools

import numpy as np

import jaxcp
from experiments.backgrounds import BACKGROUNDS
from experiments.harness import Run
from experiments.timing import duration, timed


def _times(name: str, n: int, count: int) -> dict[str, list[float]]:
    background = BACKGROUNDS[name]
    step = background.step * (np.arange(n) >= n // 2)
    series = [background.draw(np.random.default_rng(seed), n) + step for seed in range(count)]
    return {"seconds": [timed(functools.partial(jaxcp.fit, y), 1)["seconds"] for y in series]}


def main(run: Run) -> None:
    n, count = run.size((4096, 8), (100, 1))
    times = {name: run.cached(f"auto cost {name}", _times, name, n, count)["seconds"] for name in BACKGROUNDS}
    run.table(
        "auto_cost",
        ["One step, in", "Median time", "Longest"],
        [[name, duration(np.median(own)), duration(own.max())] for name, own in times.items()],
    )
