"""The default list of changes on labelled round-trip times, beside other tools."""

import json

import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.scores import matched_f1


def _ours(series: dict[str, np.ndarray]) -> Arrays:
    fits = jaxcp.fit_many(list(series.values()))
    return {
        name: [change.index for change in fit.changepoints()] for name, fit in zip(series, fits, strict=True)
    }


def _theirs(tool: str, series: dict[str, np.ndarray]) -> Arrays:
    return {name: peers.LEVEL[tool](y) for name, y in series.items()}


def main(run: Run) -> None:
    if run.latency is None:
        print("latency: skipped; give the series and their labels with --latency")
        return
    series = dict(np.load(run.latency / "series.npz"))
    labels = json.loads((run.latency / "labels.json").read_text())
    lists = {"jaxcp": run.cached("latency", _ours, series)}
    lists |= {
        tool: run.cached(f"latency {tool}", _theirs, tool, series) for tool in run.size(peers.LEVEL, ())
    }
    marks = np.array([len(labels[name]) for name in series])
    rows = []
    for tool, found in lists.items():
        scores = np.array([matched_f1(labels[name], found[name]) for name in series])
        counts = np.array([len(found[name]) for name in series])
        matches = round(scores @ (marks + counts) / 2)
        rows.append([tool, f"{scores.mean():.3f}", f"{counts.sum():,}", f"{matches} of {marks.sum()}"])
    run.table("latency", ["Tool", "F1", "Changes listed", "Labels found"], rows)
