"""The paper's Figure 1, the calibration of the change probabilities, and the collapse's error."""

import matplotlib.pyplot as plt
import numpy as np

from experiments import paper_setup
from experiments.harness import Run

_EDGES = np.array([0, 0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.001])


def main(run: Run) -> None:
    figure, (curve, noise, changes) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    grid, said, happened, rows = np.linspace(0, 1, 101), [], [], []
    for n, style in ((256, "--"), (512, ":"), (1024, "-.")):
        data = paper_setup.datasets(run, n)
        scores = run.cached(
            f"truth {n}",
            lambda data, n: paper_setup.over(paper_setup.score, paper_setup.true_model(n), data)[0],
            data,
            n,
        )
        each = (scores["quantiles"][:, :n, None] <= grid).mean(axis=1) - grid
        error = 1.645 * each.std(axis=0) / np.sqrt(len(each))
        (line,) = curve.plot(grid, each.mean(axis=0), style, label=f"n = {n}")
        curve.fill_between(grid, -error, error, color=line.get_color(), alpha=0.08, linewidth=0)
        noise.plot(grid, (scores["noise_quantile"][:, None] <= grid).mean(axis=0) - grid, style)
        said.append(
            scores["window_probabilities"][:, :, : n // paper_setup.WINDOW].swapaxes(0, 1).reshape(2, -1)
        )
        happened.append(
            [(data["kinds"][:, :n] == kind).reshape(-1, paper_setup.WINDOW).any(axis=1) for kind in (0, 1)]
        )
        rows.append(
            [
                n,
                f"{scores['mse'].mean():.4f}",
                f"{scores['coverage'].mean():.3f}",
                *(f"{q:.2f}" for q in np.quantile(scores["ess"], [0.5, 0.05])),
            ]
        )
    simulated = (np.random.default_rng(0).random((2000, len(each), 1)) <= grid).mean(axis=1) - grid
    noise.fill_between(grid, *np.quantile(simulated, [0.05, 0.95], axis=0), color="0.9")
    curve.set(title="The true curve", xlabel="posterior quantile", ylabel="share below it, less the quantile")
    noise.set(title="The true σ²", xlabel="posterior quantile")
    curve.legend()

    lines = []
    for name, marker, chances, real in zip(
        ("jump", "kink"), "vo", np.hstack(said), np.hstack(happened), strict=True
    ):
        bins = np.digitize(chances, _EDGES) - 1
        groups = [
            (chances[bins == b].mean(), real[bins == b].mean(), (bins == b).sum()) for b in np.unique(bins)
        ]
        stated, share, count = np.array(groups).T
        changes.errorbar(
            stated, share, 1.645 * np.sqrt(stated * (1 - stated) / count), fmt=marker, label=name
        )
        lines += [
            [name, f"{p:.2f}", f"{s:.2f} ± {np.sqrt(s * (1 - s) / c):.2f}", int(c)]
            for p, s, c in groups
            if p > 0.2
        ]
    changes.plot([0, 1], [0, 1], color="0.7", zorder=0)
    changes.set(
        title=f"A change in a window of {paper_setup.WINDOW} points",
        xlabel="posterior probability",
        ylabel="share that were real",
    )
    changes.legend()
    run.figure("calibration", figure)
    run.table("truth", ["n", "MSE", "90% coverage", "Median ESS / draws", "Its 5% quantile"], rows)
    run.table("reliability", ["Kind", "Mean probability", "Share that were real", "Windows"], lines)
