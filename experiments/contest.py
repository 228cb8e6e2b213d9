"""`auto` on the test signals beside its rivals, and its cost on the paper's own simulations."""

import numpy as np

from experiments import paper_setup, peers, wavelets
from experiments.curves import PAPER, cases, fit_scores, preset_scores
from experiments.harness import Arrays, Run, with_error


def _beast_scores(ys: np.ndarray, truth: np.ndarray) -> Arrays:
    trends = [peers.beast_curve(y) for y in ys]
    errors = np.array([np.ravel(trend.Y) - truth for trend in trends])
    return {
        "mse": (errors**2).mean(axis=1),
        "coverage": (abs(errors) < 1.645 * np.array([np.ravel(t.SD) for t in trends])).mean(axis=1),
    }


def main(run: Run) -> None:
    rows = []
    for name, (signal, ys) in cases(run).items():
        ours, rival = preset_scores(run, name, "auto"), ["not installed", ""]
        if peers.rbeast:
            beast = run.cached(f"Rbeast {name}", _beast_scores, ys, signal.curve)
            rival = [with_error(beast["mse"]), f"{beast['coverage'].mean():.2f}"]
        listed = f"{ours['jumps'].mean():.1f}, {ours['kinks'].mean():.1f}"
        wavelet = wavelets.mse(run, name, "cthresh", ys, signal.curve, PAPER[name][2])
        rows.append(
            [
                name,
                with_error(ours["mse"]),
                f"{ours['coverage'].mean():.2f}",
                listed,
                min(filter(None, PAPER[name])),
                *rival,
                wavelet,
            ]
        )
    run.table(
        "contest",
        [
            "Signal",
            "`auto`",
            "Coverage",
            "Jumps, kinks listed",
            "Best published",
            "Rbeast",
            "Its coverage",
            "`cthresh`",
        ],
        rows,
    )

    data, count = paper_setup.datasets(run, 256), run.size(200, 2)
    given = data["y"][:count, :256], data["x"][:256], data["curve"][:count, :256]
    variants = {"`paper`": {"model": "paper"}, "`auto`": {}} | run.size(
        {"`paper`, `propagate=True`": {"model": "paper", "propagate": True}}, {}
    )
    scores = {
        name: run.cached(f"simulations {name}", lambda options: fit_scores(*given, **options), options)
        for name, options in variants.items()
    }
    rows = [
        [
            name,
            with_error(s["mse"]),
            f"{s['mse'].mean() / scores['`paper`']['mse'].mean():.3f}",
            with_error(s["coverage"], 3),
        ]
        for name, s in scores.items()
    ]
    run.table("presets", ["Setting", "MSE", "Against `paper`", "90% coverage"], rows)
