"""The main jobs with the fused kernel, beside the CPU's own path: real latency series, and the study."""

import json
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxcp
from experiments import study
from experiments.harness import Arrays, Run
from experiments.host_threads import HostThreads
from experiments.scores import matched_f1
from jaxcp.backend import devices
from jaxcp.backend.fused import build


def _fitted(series: dict[str, np.ndarray], options: dict[str, Any]) -> Arrays:
    fits = jaxcp.fit_many(list(series.values()), **options)
    lists = [[change.index for change in fit.changepoints()] for fit in fits]
    kernels = " and ".join(sorted({fit.diagnostics.kernel for fit in fits}))
    return {"lists": json.dumps(lists), "evidence": [fit.log_evidence for fit in fits], "kernel": kernels}


def _studied(count: int, n: int, draws: int) -> Arrays:
    call, kernel = study.compiled(count, n, draws)
    return call() | {"kernel": kernel}


def _fused(run: Run, work: Callable[..., Arrays], *arguments: Any) -> Arrays:
    launcher = HostThreads(optimise=not run.quick)
    # What was traced for the CPU's own path holds its loops whole.
    jax.clear_caches()
    with mock.patch.dict(build.LAUNCHERS, {"cpu": lambda: launcher} if run.host_threads else {}):
        return work(*arguments)


def main(run: Run) -> None:
    device = devices.choose(None, batch=True)
    if run.latency is None or not (run.host_threads or device.platform == "gpu"):
        print("paths: skipped; it needs --latency, and a GPU or --host-threads")
        return
    where = "host threads" if run.host_threads else devices.describe([device])
    # Host threads are hundreds of times slower than either path.
    most, count = (256, 32) if run.host_threads else (None, 512)
    series = {name: y[:most] for name, y in np.load(run.latency / "series.npz").items()}
    labels = json.loads((run.latency / "labels.json").read_text())
    marks = [[mark for mark in labels[name] if mark < len(y)] for name, y in series.items()]
    options = run.size({}, {"model": "steps", "particles": 16, "draws": 64})
    sizes = run.size((count, 512, 1000), (2, 64, 64))

    with jax.default_device("cpu"):
        fits = [run.cached(f"paths fits {most}", _fitted, series, options)]
        studies = [run.cached(f"paths study {count}", _studied, *sizes)]
    studies.append(run.cached(f"paths study on {where}", _fused, run, _studied, *sizes))
    batch = options | {"batch_size": len(series), "device": device}
    fits.append(run.cached(f"paths fits on {where}", _fused, run, _fitted, series, batch))

    lists = [json.loads(str(each["lists"])) for each in fits]
    points = sum(map(len, series.values()))
    rows = {
        f"`fit_many`, {len(series)} latency series with {points:,} points: kernel": [
            f["kernel"] for f in fits
        ],
        "changes listed": [sum(map(len, each)) for each in lists],
        "series with the same list as on the CPU": [sum(map(list.__eq__, each, lists[0])) for each in lists],
        "F1": [f"{np.mean(list(map(matched_f1, marks, each))):.3f}" for each in lists],
        "total log evidence": [f"{each['evidence'].sum():,.2f}" for each in fits],
        f"A study of {sizes[0]} series of {sizes[1]}, float32: kernel": [each["kernel"] for each in studies],
        "scored": [each["sound"].sum() for each in studies],
        "MSE": [f"{each['mse'][each['sound']].mean():.4f}" for each in studies],
        "coverage of the 90% band": [f"{each['coverage'][each['sound']].mean():.3f}" for each in studies],
    }
    run.table("paths", ["", "On the CPU", f"On {where}"], [[name, *cells] for name, cells in rows.items()])
