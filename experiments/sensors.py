"""Real channels: the eight sensors of SKAB's water pump beside other tools, and both of `run_log`'s."""

import json

import numpy as np
import pandas as pd

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.scores import matched_f1

#: How near a listed change must be to a label. Those mark both ends of transitions that take a minute.
_MARGIN = 30


def _ours(y: np.ndarray) -> Arrays:
    return {"listed": np.array([change.index for change in jaxcp.fit(y).changepoints()], int)}


def _tuned(series: dict[str, np.ndarray], labels: dict[str, list[int]]) -> list[list[int]]:
    """ruptures on standardised channels, with the one penalty that scores best."""
    detectors = [
        peers.ruptures.KernelCPD("linear").fit((y - y.mean(axis=0)) / y.std(axis=0)) for y in series.values()
    ]
    tried = ([each.predict(pen=penalty)[:-1] for each in detectors] for penalty in np.geomspace(20, 2000, 15))
    return max(
        tried,
        key=lambda found: sum(
            matched_f1(labels[name], own, _MARGIN) for name, own in zip(series, found, strict=True)
        ),
    )


def _skab(run: Run, series: dict[str, np.ndarray], labels: dict[str, list[int]]) -> None:
    lists = {"jaxcp": [run.cached(f"skab {name}", _ours, y)["listed"] for name, y in series.items()]}
    lists |= {
        tool: list(map(method, series.values())) for tool, method in run.size(peers.CHANNELS, {}).items()
    }
    if "ruptures" in lists:
        lists["ruptures, tuned on these labels"] = _tuned(series, labels)
    marks = np.array([len(set(labels[name])) for name in series])
    rows = []
    for tool, found in lists.items():
        scores = np.array(
            [matched_f1(labels[name], own, _MARGIN) for name, own in zip(series, found, strict=True)]
        )
        counts = np.array(list(map(len, found)))
        matches = round(scores @ (marks + counts) / 2)
        rows.append([tool, f"{scores.mean():.3f}", f"{counts.sum():,}", f"{matches} of {marks.sum()}"])
    run.table("skab", ["Tool", "F1", "Changes listed", "Labels found"], rows)


def _run_log(run: Run, table: pd.DataFrame) -> None:
    rows = [
        [
            change.index,
            *(
                f"{kind} {size:+.2g}" if chance > 0.5 else ""
                for kind, size, chance in zip(
                    change.channel_kinds, change.channel_sizes, change.channels, strict=True
                )
            ),
        ]
        for change in jaxcp.fit(table).changepoints()
    ]
    run.table("run_log", ["Index", *table.columns], rows)


def main(run: Run) -> None:
    if run.data is not None and (path := run.data / "datasets/run_log/run_log.json").exists():
        _run_log(
            run, pd.DataFrame({own["label"]: own["raw"] for own in json.loads(path.read_text())["series"]})
        )
    if run.skab is None:
        print("sensors: SKAB is skipped; give its runs and their labels with --skab")
        return
    _skab(run, dict(np.load(run.skab / "series.npz")), json.loads((run.skab / "labels.json").read_text()))
