"""What a default fit costs on each kind of series, once it is compiled."""

import numpy as np

import jaxcp
from experiments.backgrounds import BACKGROUNDS
from experiments.harness import Run
from experiments.timing import duration, timed


def _one(y: np.ndarray) -> tuple[float, bool]:
    """The time, and whether the step is listed within 5 points."""
    fits = []
    seconds = timed(lambda: fits.append(jaxcp.fit(y)), 1)["seconds"]
    return seconds, any(abs(change.index - len(y) // 2) <= 5 for change in fits[-1].changepoints())


def _times(name: str, n: int, count: int) -> dict[str, tuple]:
    background = BACKGROUNDS[name]
    step = background.step * (np.arange(n) >= n // 2)
    series = [background.draw(np.random.default_rng(seed), n) + step for seed in range(count)]
    seconds, found = zip(*map(_one, series), strict=True)
    return {"seconds": seconds, "found": found}


def main(run: Run) -> None:
    n, count = run.size((4096, 8), (100, 1))
    results = {name: run.cached(f"auto cost {name}", _times, name, n, count) for name in BACKGROUNDS}
    run.answers(["One step, in", "Found"], ([name, own["found"].mean()] for name, own in results.items()))
    times = {name: own["seconds"] for name, own in results.items()}
    run.table(
        "auto_cost",
        ["One step, in", "Median time", "Longest"],
        [[name, duration(np.median(own)), duration(own.max())] for name, own in times.items()],
    )
