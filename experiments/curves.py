"""The paper's Figure 2 and Table 3, with the paper's model."""

import time

import matplotlib.pyplot as plt
import numpy as np

import jaxcp
from experiments import wavelets
from experiments.harness import Arrays, Run, with_error
from experiments.signals import Signal, signals

#: The MSE that the paper gives for its own method, for Denison, Mallick and Smith's, and for cthresh.
PAPER = {
    "Heavisine": (0.022, 0.033, 0.032),
    "Blocks": (0.016, 0.170, 0.116),
    "Bumps": (0.318, 0.167, 0.100),
    "Doppler": (0.198, 0.135, 0.050),
    "DMS A": (0.010, 0.010, None),
    "DMS B": (0.006, 0.009, None),
}


def cases(run: Run) -> dict[str, tuple[Signal, np.ndarray]]:
    """Each signal with its noisy data sets."""
    return {
        name: (signal, signal.noisy(run.size(100 if "DMS" in name else 20, 2)))
        for name, signal in signals(run.size(2048, 256)).items()
    }


def fit_scores(ys: np.ndarray, x: np.ndarray, truth: np.ndarray, **options: object) -> Arrays:
    start = time.perf_counter()
    fits = jaxcp.fit_many(ys, x=x, **options)
    seconds = (time.perf_counter() - start) / len(ys)
    means, (lower, upper) = (
        np.array([fit.mean for fit in fits]),
        np.stack([fit.band() for fit in fits], axis=1),
    )
    return {
        "mse": ((means - truth) ** 2).mean(axis=1),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=1),
        "jumps": np.array([len(fit.changepoints("jump")) for fit in fits]),
        "kinks": np.array([len(fit.changepoints("kink")) for fit in fits]),
        "ess": np.array([fit.diagnostics.ess for fit in fits]),
        "first": means[0],
        "seconds": seconds,
    }


def preset_scores(run: Run, name: str, model: str) -> Arrays:
    signal, ys = cases(run)[name]
    return run.cached(f"{model} {name}", lambda: fit_scores(ys, signal.x, signal.curve, model=model))


def main(run: Run) -> None:
    figure, axes = plt.subplots(3, 2, figsize=(11, 7.5), layout="constrained")
    rows = []
    for ax, (name, (signal, ys)) in zip(axes.ravel(), cases(run).items(), strict=True):
        scores, (paper, dms, quoted) = preset_scores(run, name, "paper"), PAPER[name]
        rivals = [
            wavelets.mse(run, name, method, ys, signal.curve, q)
            for method, q in (("cthresh", quoted), ("BAYES.THR", None))
        ]
        rows.append(
            [
                name,
                paper,
                dms,
                with_error(scores["mse"]),
                f"{scores['coverage'].mean():.2f}",
                f"{np.median(scores['ess']):.2f}",
                *rivals,
            ]
        )
        ax.plot(signal.x, ys[0], ".", color="0.7", markersize=2, label="data")
        ax.plot(signal.x, scores["first"], linewidth=1, label="posterior mean")
        ax.set_title(name)
    axes[0, 0].legend()
    run.figure("signals", figure)
    run.table(
        "table3",
        [
            "Signal",
            "Paper",
            "DMS (quoted)",
            "jaxcp `paper`",
            "Coverage",
            "Median ESS / draws",
            "`cthresh`",
            "`BAYES.THR`",
        ],
        rows,
    )
