"""How the time of a default fit grows with the number of channels."""

import functools
import time
from collections.abc import Callable

import numpy as np

import jaxcp
from experiments import peers
from experiments.channels import Setting, draw
from experiments.harness import Arrays, Run
from experiments.judge import FIRST_SEED


def _ours(y: np.ndarray) -> list[int]:
    return [change.index for change in jaxcp.fit(y).changepoints()]


def _times(method: Callable, channels: int, repeats: int) -> Arrays:
    """On series with a step of 2 σ in one channel. One more comes first, and compiles."""
    times, found = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + repeats + 1):
        y, place, _ = draw(Setting(channels, 1, 2.0), seed)
        start = time.perf_counter()
        listed = method(y)
        times.append(time.perf_counter() - start)
        found.append(any(abs(index - place) <= 10 for index in listed))
    return {"times": np.array(times[1:]), "found": np.array(found)}


def main(run: Run) -> None:
    tools = {"jaxcp": _ours} | run.size(peers.CHANNELS, {})
    rows = []
    for channels in run.size((2, 8, 20, 100), (3,)):
        timed = functools.partial(_times, channels=channels, repeats=run.size(5, 1))
        results = [run.cached(f"cost {tool} {channels}", timed, method) for tool, method in tools.items()]
        run.answers(["Steps found"], [[f"{results[0]['found'].sum()} of {results[0]['found'].size}"]])
        medians = [np.median(own["times"]) for own in results]
        rows.append([channels, f"{medians[0] / channels:.2f} s", *(f"{median:.2g} s" for median in medians)])
    run.table("channel_cost", ["Channels", "jaxcp, for each channel", *tools], rows)
