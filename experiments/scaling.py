"""Time and memory against n, K and the batch; a long stream; and accuracy against time."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import psutil

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run
from experiments.signals import signals
from experiments.timing import in_own_process


def _long_stream(n: int) -> Arrays:
    stream, random = (
        jaxcp.Stream(jaxcp.PiecewisePolynomial((5.0, 0.01), jaxcp.Geometric(1e-3))),
        np.random.default_rng(0),
    )
    stream.update(random.normal(size=10))
    seconds, memory, levels, alarms = [], [], [0.0], []
    for _ in range(10):
        noise, own = random.normal(size=n // 10), 4 * random.normal(size=n // 1000)
        y = noise + np.repeat(own, 100)
        start = time.perf_counter()
        raised = stream.update(y).alarms
        seconds.append((time.perf_counter() - start) / len(y))
        memory.append(psutil.Process().memory_info().rss)
        levels.extend(own)
        alarms.extend(alarm.index - 10 for alarm in raised)
    soon = [index // 100 for index in alarms if index % 100 < 10]
    is_noticed = np.isin(np.arange(n // 100), soon)
    return {"seconds": seconds, "bytes": memory, "jumps": np.diff(levels), "noticed": is_noticed}


def _frontier(name: str, tool: str, n: int) -> Arrays:
    signal, seconds, errors = signals(n)[name], [], []
    for y in signal.noisy(3):
        start = time.perf_counter()
        mean = np.ravel(peers.beast_curve(y).Y) if tool == "Rbeast" else jaxcp.fit(y, model=tool).mean
        seconds.append(time.perf_counter() - start)
        errors.append(np.mean((mean - signal.curve) ** 2))
    return {"seconds": np.median(seconds), "mse": np.mean(errors)}


def main(run: Run) -> None:
    sweeps = {
        "n, in fit(learn=False)": {n: ("fit", n) for n in run.size((10**3, 10**4, 10**5, 10**6), ())},
        "capacity K, in log_evidence": {
            k: ("evidence", 4096, k) for k in run.size((32, 128, 512, 2048), (32,))
        },
        "series under vmap, in log_evidence": {
            count: ("evidence", 4096, 128, count) for count in run.size((1, 4, 16, 64, 256), ())
        },
    }
    figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), sharex="col", layout="constrained")
    for (top, bottom), (label, sweep) in zip(axes.T, sweeps.items(), strict=True):
        if results := [run.cached(f"scaling {task}", in_own_process, *task) for task in sweep.values()]:
            sizes, seconds = np.array(list(sweep)), np.array([result["seconds"] for result in results])
            top.loglog(sizes, seconds[-1] * sizes / sizes[-1], ":", color="0.6", label="in proportion")
            top.loglog(sizes, seconds, "o-", label="measured")
            bottom.semilogx(sizes, [result["bytes"] / 1e9 for result in results], "o-")
            bottom.set(xlabel=label, ylim=(0, 1.1e-9 * max(result["bytes"] for result in results)))
            top.legend()
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak of the process, GB")
    run.figure("scaling", figure)

    # In a new process, so that the memory is the stream's own.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        stream = run.cached("long stream", lambda: pool.submit(_long_stream, run.size(10**6, 1000)).result())
    run.answers(["Jump", "Alarm within 10 points"], zip(stream["jumps"], 1 * stream["noticed"], strict=True))
    rows = [
        [part, f"{1e6 * stream['seconds'][i]:.1f} µs", f"{stream['bytes'][i] / 1e6:.0f} MB"]
        for part, i in (("first", 0), ("fifth", 4), ("last", 9))
    ]
    run.table("long_stream", ["Tenth of the points", "Time for each point", "Memory of the process"], rows)

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for number, name in enumerate(list(signals())[: run.size(4, 1)]):
        for tool, marker in (("paper", "o"), ("auto", "s"), ("Rbeast", "x"))[: 3 if peers.rbeast else 2]:
            point = run.cached(f"frontier {name} {tool}", _frontier, name, tool, run.size(2048, 128))
            ax.loglog(point["seconds"], point["mse"], marker, color=f"C{number}")
            ax.plot([], [], marker, color="k", label=None if number else tool)
        ax.plot([], [], linewidth=6, color=f"C{number}", label=name)
    ax.set(xlabel="seconds for one series", ylabel="MSE")
    figure.legend(loc="outside right center", frameon=False)
    run.figure("frontier", figure)
