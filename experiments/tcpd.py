"""`jaxcp.fit(y).changepoints()` against the annotations of the Turing Change Point Dataset."""

import json

import matplotlib.pyplot as plt
import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.scores import cover, f1
from jaxcp.results.figures import _STYLES as STYLES


def _ours(y: np.ndarray) -> Arrays:
    fit = jaxcp.fit(y)
    changes = fit.changepoints()
    return {
        "indices": [c.index for c in changes],
        "kinds": np.array([c.kind for c in changes], str),
        "trend": fit.trend,
        "outliers": fit.outliers,
    }


def main(run: Run) -> None:
    if run.data is None:
        print("tcpd: skipped; give a clone of TCPD with --data")
        return
    annotations = json.loads((run.data / "annotations.json").read_text())
    rivals = {"No change": lambda y: []}
    if peers.ruptures:
        rivals |= {
            "ruptures `Binseg`": lambda y: peers.mean_shifts(y, "Binseg"),
            "ruptures `Pelt`": lambda y: peers.mean_shifts(y, "Pelt"),
        }
    if peers.rbeast:
        rivals["Rbeast"] = peers.beast_changes
    if peers.skchange:
        rivals["skchange"] = peers.skchange_means
    if peers.fastcpd:
        rivals["fastcpd"] = peers.fastcpd_means
    paths = sorted(run.data.glob("datasets/*/*.json"))[: run.size(None, 1)]
    figure, axes = plt.subplots(
        -(-len(paths) // 3), 3, figsize=(14, 0.62 * len(paths) + 1), layout="constrained"
    )
    scores = {}
    for ax, path in zip(np.ravel(axes), paths, strict=False):
        record = json.loads(path.read_text())
        name, y = record["name"], np.array(record["series"][0]["raw"], float)
        ours, marks = run.cached(f"tcpd {name}", _ours, y), list(annotations[name].values())
        ax.plot(y, ".", color="0.6", markersize=2)
        ax.plot(np.where(ours["outliers"] > 0.5, y, np.nan), "kx", markersize=3)
        ax.plot(ours["trend"], linewidth=1)
        for index, kind in zip(ours["indices"], ours["kinds"], strict=True):
            ax.axvline(index, color=STYLES[kind].colour, linestyle=STYLES[kind].line, linewidth=1)
        for row, indices in enumerate(marks):
            ax.plot(
                indices,
                [0.03 + 0.04 * row] * len(indices),
                "k|",
                markersize=4,
                transform=ax.get_xaxis_transform(),
            )
        ax.set(title=name, yticks=[])
        if len(record["series"]) == 1 and np.isfinite(y).all() and not name.startswith("quality_control"):
            guesses = [
                ours["indices"],
                *(
                    run.cached(f"{who} {name}", lambda f, y: {"i": f(y)}, f, y)["i"]
                    for who, f in rivals.items()
                ),
            ]
            scores[name] = [
                (f1(marks, guess.astype(int)), cover(marks, guess.astype(int), len(y))) for guess in guesses
            ]
    for ax in np.ravel(axes)[len(paths) :]:
        ax.remove()
    run.figure("tcpd", figure)
    # Its annotators marked nothing in a bank account whose many jumps are real.
    apart = {name: scores.pop(name) for name in ["bank"] if name in scores}
    scores["**Mean**"] = np.mean(list(scores.values()), axis=0)
    scores |= apart
    run.table(
        "tcpd",
        ["Series", "jaxcp", *rivals],
        [[name, *(f"{a:.3f}, {b:.3f}" for a, b in row)] for name, row in scores.items()],
    )
