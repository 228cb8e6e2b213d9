"""The speed table: each of our timings as a ratio to a yardstick from the same run."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Run
from experiments.paper_setup import true_model
from experiments.timing import duration, in_own_process, machine, series, timed, with_correlated_noise
from jaxcp.backend.machine import cores

Timings = dict[str, dict[str, float]]

_BATCH, _BATCH32 = "`log_evidence`, `vmap` over 64 series, each", "the same in float32"
_ONE, _GRADIENT, _FLOOR = "`log_evidence`, one series", "value and gradient", "a bare C loop"
_GIVEN, _PAPER = "`fit(learn=False)`", '`fit(model="paper")`'
_AUTO, _AUTO_AR = "`fit()`, mean over 16 series", "`fit()`, mean over those with AR noise added"
_BEAST_AUTO, _BEAST_AR = "Rbeast, mean", "Rbeast, mean with AR noise"
_MANY, _BEAST_MANY = '`fit_many(model="paper")`, 256 series of 512', "Rbeast on them, on every core"
_STREAM, _BOCPD = "`Stream.update`, each of 4,096 points", "`Bocpd.step`"
_PELT, _KERNEL = "ruptures `Pelt`, quadratic cost", "ruptures `KernelCPD`, mean shifts"
_SKCHANGE, _FASTCPD = "skchange `PELT`, mean shifts", "fastcpd `mean`"

#: The rows of each table, as (work, yardstick).
_TABLES = {
    "speed": [
        (_BATCH, _FLOOR),
        (_BATCH32, _FLOOR),
        (_ONE, _FLOOR),
        (_GRADIENT, _ONE),
        (_STREAM, _BOCPD),
        ("fit at n = 1,000,000", "fit at n = 100,000"),
        ("gradient at n = 1,000,000", "gradient at n = 100,000"),
    ],
    "speed_peers": [
        (_AUTO, _BEAST_AUTO),
        (_AUTO_AR, _BEAST_AR),
        (_PAPER, "Rbeast"),
        (_GIVEN, "Rbeast"),
        (_MANY, _BEAST_MANY),
        (_PAPER, _PELT),
        (_PAPER, _KERNEL),
        (_PAPER, _SKCHANGE),
        (_PAPER, _FASTCPD),
    ],
}


def _core(n: int, count: int) -> Timings:
    (x, ys), model, key = series(n, count), true_model(n), jax.random.key(0)

    def evidence(model: Any, x: Any, y: Any) -> Any:
        return jaxcp.log_evidence(key, model, x, y)

    one, gradient, batch = map(
        jax.jit, (evidence, jax.value_and_grad(evidence), jax.vmap(evidence, (None, None, 0)))
    )
    with jax.enable_x64(True):
        results = {
            _BATCH: timed(lambda: batch(model, x, ys)),
            _BATCH32: timed(lambda: batch(model, x.astype("f4"), ys.astype("f4"))),
            _ONE: timed(lambda: one(model, x, ys[0]), 20),
            _GRADIENT: timed(lambda: gradient(model, x, ys[0]), 20),
        }
        difference = np.array(batch(model, x, ys)) - np.array(batch(model, x.astype("f4"), ys.astype("f4")))
        keys = np.array([jaxcp.log_evidence(jax.random.key(1), model, x, y) for y in ys]) - np.array(
            batch(model, x, ys)
        )
    for name in (_BATCH, _BATCH32):
        results[name]["seconds"] /= count
    results[_BATCH32] |= {
        "rms from float64": float(np.sqrt(np.mean(difference**2))),
        "rms between keys": float(np.sqrt(np.mean(keys**2))),
    }
    if shutil.which("cc"):
        with tempfile.TemporaryDirectory() as folder:
            source, program = Path(__file__).with_name("filter_floor.c"), Path(folder, "floor")
            subprocess.run(
                ["cc", "-O3", "-march=native", "-ffast-math", source, "-lm", "-o", program], check=True
            )
            nanoseconds = float(subprocess.run([program], check=True, capture_output=True).stdout)
        results[_FLOOR] = {"seconds": 1e-9 * nanoseconds * 128 * n}
    return results


def _beast_quietly(y: np.ndarray) -> None:
    peers.beast(y)


def _mean_time(work: Callable[[np.ndarray], Any], rows: Sequence[np.ndarray]) -> dict[str, float]:
    result = timed(lambda: [work(row) for row in rows], 2)
    return result | {"seconds": result["seconds"] / len(rows)}


def _fits(n: int, count: int) -> Timings:
    (x, (y,)), (_, rows) = series(n), series(min(n, 512), count)
    plain = list(series(n, min(count, 16))[1])
    correlated = [with_correlated_noise(row, seed) for seed, row in enumerate(plain)]
    results = {
        _GIVEN: timed(lambda: jaxcp.fit(y, x=x, model=true_model(n), learn=False).mean, 10),
        _PAPER: timed(lambda: jaxcp.fit(y, x=x, model="paper").mean, 10),
        _AUTO: _mean_time(lambda row: jaxcp.fit(row, x=x).mean, plain),
        _AUTO_AR: _mean_time(lambda row: jaxcp.fit(row, x=x).mean, correlated),
        _MANY: timed(lambda: [fit.mean for fit in jaxcp.fit_many(rows, model="paper")], 1),
    }
    if peers.rbeast:
        results["Rbeast"] = timed(lambda: _beast_quietly(y), 10)
        results[_BEAST_AUTO] = _mean_time(_beast_quietly, plain)
        results[_BEAST_AR] = _mean_time(_beast_quietly, correlated)
        with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
            results[_BEAST_MANY] = timed(lambda: list(pool.map(_beast_quietly, rows)), 1)
    if peers.ruptures:
        design = np.column_stack([y, x**0, x, x**2])
        results[_PELT] = timed(
            lambda: peers.ruptures.Pelt("linear", min_size=10).fit(design).predict(4 * np.log(n)), 1
        )
        results[_KERNEL] = timed(lambda: peers.ruptures.KernelCPD("linear").fit(y).predict(pen=3 * np.log(n)))
    if peers.skchange:
        results[_SKCHANGE] = timed(lambda: peers.skchange_means(y))
    if peers.fastcpd:
        results[_FASTCPD] = timed(lambda: peers.fastcpd_means(y))
    return results


def _streams(n: int) -> Timings:
    y = series(n)[1][0].tolist()

    def feed(take: Any) -> None:
        for value in y:
            take(value)

    model = jaxcp.PiecewisePolynomial(true_model(n).scales / float(n) ** np.arange(3), jaxcp.Geometric(4 / n))
    results = {_STREAM: timed(lambda: feed(jaxcp.Stream(model).update), 3)}
    if peers.changepoint:
        results[_BOCPD] = timed(lambda: feed(peers.bocpd(np.array(y)).step), 3)
    return {name: result | {"seconds": result["seconds"] / n} for name, result in results.items()}


def _row(results: Timings, work: str, yardstick: str) -> list[str]:
    ours = results[work]
    theirs = results[yardstick]["seconds"]
    memory = f", {ours['bytes'] / 1e9:.2f} GB" if "bytes" in ours else ""
    ratio = ours["seconds"] / theirs
    return [work, duration(ours["seconds"]) + memory, f"{yardstick}: {duration(theirs)}", f"**{ratio:.3g}**"]


def main(run: Run) -> None:
    n = run.size(4096, 128)
    groups = {
        "core": lambda: _core(n, run.size(64, 2)),
        "fits": lambda: _fits(n, run.size(256, 2)),
        "streams": lambda: _streams(n),
    }
    if not run.quick:
        groups["long"] = lambda: {
            f"{task} at n = {size:,}": in_own_process(task, size)
            for task in ("fit", "gradient")
            for size in (10**5, 10**6)
        }
    results: Timings = {}
    for name, group in groups.items():
        results |= json.loads(
            str(run.cached(f"benchmark {name}", lambda group: {"json": json.dumps(group())}, group)["json"])
        )
    (run.work / "benchmark.json").write_text(json.dumps({"machine": machine(), "timings": results}, indent=2))

    for table, pairs in _TABLES.items():
        if rows := [_row(results, *pair) for pair in pairs if set(pair) <= set(results)]:
            run.table(table, ["Work", "Time", "Compared with", "Ratio"], rows)
    single = results[_BATCH32]
    run.table(
        "float32",
        ["float32 against float64", "One key against another"],
        [[f"{single[f'rms {k}']:.2f}" for k in ("from float64", "between keys")]],
    )
    run.table("machine", list(machine()), [list(machine().values())])
