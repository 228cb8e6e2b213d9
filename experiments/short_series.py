"""Series that say little about their background: short ones, and steps in noise that is nearly a walk."""

import numpy as np
from scipy.signal import lfilter

import jaxcp
from experiments.harness import Arrays, Run
from experiments.scores import matched_f1

#: For each row: the noise's correlation, the length, and the step. A correlation of 1 is a random walk.
_ROWS = {
    **{f"False alarm in {n} points of AR(0.7) noise": (0.7, n, 0) for n in (25, 50, 100)},
    "False alarm in a random walk of 50": (1, 50, 0),
    **{f"A step of 2.5 σ is found in {n} points of white noise": (0, n, 2.5) for n in (25, 50)},
    "A step of 4 σ in 80 points of white noise is one jump within a point, and alone": (0, 80, 4),
    "A step of 6 innovations is found in a random walk of 100": (1, 100, 6),
}

#: The noise's correlation, the steps of an added walk, and the published F1.
_CORRELATED = [(0.85, 0, 0.989), (0.99, 0, 0.866), (0.85, 1, 0.731)]


def _autoregression(random: np.random.Generator, correlation: float, n: int) -> np.ndarray:
    """With unit innovations."""
    return lfilter([1], [1, -correlation], random.normal(size=n + 500))[500:]


def _short(row: int, count: int) -> Arrays:
    correlation, n, step = list(_ROWS.values())[row]
    random, place = np.random.default_rng(row), int(0.55 * n)
    scale = (1 - correlation**2) ** 0.5 or 1
    ys = [
        scale * _autoregression(random, correlation, n) + step * (np.arange(n) >= place) for _ in range(count)
    ]

    def counts(changes: list[jaxcp.Changepoint]) -> bool:
        if step == 4:
            return [(change.kind, abs(change.index - place) <= 1) for change in changes] == [("jump", True)]
        return any(not step or abs(change.index - place) <= 3 for change in changes)

    return {"counts": [counts(fit.changepoints()) for fit in jaxcp.fit_many(ys)]}


def _correlated(row: int, count: int, n: int) -> Arrays:
    correlation, walk, _ = _CORRELATED[row]
    random, level = np.random.default_rng([1, row]), 10.0 * (np.arange(n) // 250 % 2)
    ys = [
        level + 2 * _autoregression(random, correlation, n) + walk * random.normal(size=n).cumsum()
        for _ in range(count)
    ]
    found = ([change.index for change in fit.changepoints()] for fit in jaxcp.fit_many(ys))
    return {"f1": [matched_f1(range(250, n, 250), own, margin=2) for own in found]}


def main(run: Run) -> None:
    shares = [
        run.cached(f"short {row}", _short, row, run.size(200, 1))["counts"] for row in range(len(_ROWS))
    ]
    run.table("short_series", ["", "Share"], zip(_ROWS, (f"{own.mean():.2f}" for own in shares), strict=True))
    rows = []
    for row, (correlation, walk, published) in enumerate(_CORRELATED):
        f1 = run.cached(f"correlated steps {row}", _correlated, row, run.size(10, 1), run.size(5000, 750))[
            "f1"
        ]
        name = f"φ = {correlation}" + f", plus a walk with steps of {walk}" * bool(walk)
        rows.append([name, f"{f1.mean():.3f}", published])
    run.table("correlated_steps", ["Noise", "jaxcp", "DeCAFS"], rows)
