"""The paper's Figure 3: the probability of finding a jump added to DMS B."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcp
from experiments.harness import Arrays, Run
from experiments.signals import dms_b

_PLACES, _SIZES = (0.3, 0.45, 0.6, 0.7), np.arange(1, 6)


def _probabilities(n: int, place: float, count: int) -> Arrays:
    signal = dms_b(n)
    ys = signal.noisy(count)[None] - _SIZES[:, None, None] * signal.noise_sd * (signal.x < place)
    fits = jaxcp.fit_many(ys.reshape(-1, n), x=signal.x, model="paper", draws=200)
    return {
        "p": np.reshape(
            [fit.probability_between(place - 0.01, place + 0.01, "jump") for fit in fits], ys.shape[:2]
        )
    }


def main(run: Run) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), sharey=True, layout="constrained")
    rows = []
    for n, style in zip(run.size((100, 200, 400, 800), (100,)), ("-", "--", ":", "-."), strict=False):
        results = [
            run.cached(f"power {n} {place}", _probabilities, n, place, run.size(20, 2))["p"]
            for place in _PLACES
        ]
        for ax, place, p in zip(axes, _PLACES, results, strict=True):
            ax.errorbar(
                _SIZES,
                p.mean(axis=1),
                p.std(axis=1, ddof=1) / np.sqrt(p.shape[1]),
                linestyle=style,
                label=f"n = {n}",
            )
            ax.set(title=f"jump at x = {place}", xlabel="size, in noise sds", ylim=(0, 1.03))
        rows.append([n, *(f"{p:.2f}" for p in np.mean(results, axis=(0, 2)))])
    axes[0].set_ylabel("P(jump within 0.01)")
    axes[0].legend()
    run.figure("power", figure)
    run.table("power", ["n", *(f"{size} σ" for size in _SIZES)], rows)
