"""Timing and memory, measured the same way for everything."""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

import jaxcp
from experiments.paper_setup import true_model
from jaxcp.backend import devices
from jaxcp.backend.machine import cores


def timed(work: Callable[[], Any], repeats: int = 5) -> dict[str, float]:
    """The best of several runs; and how much longer the first took, and the peak memory by its end."""
    seconds, peak = [], 0.0
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
        peak = peak or peak_bytes()
    return {"seconds": min(seconds[1:]), "compile": max(seconds[0] - min(seconds[1:]), 0), "peak": peak}


def duration(seconds: float) -> str:
    if seconds >= 600:
        return f"{seconds / 60:.0f} min"
    return next(
        f"{seconds * factor:.3g} {unit}"
        for factor, unit in ((1, "s"), (1e3, "ms"), (1e6, "µs"))
        if seconds * factor >= 1 or factor > 1e3
    )


def _simulated(n: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, and rows of y and of the true curve."""
    x = np.linspace(0, 1, n)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), count)
        data = jax.vmap(lambda key: jaxcp.simulate(key, true_model(n), x))(keys)
        return x, np.array(data.y), np.array(data.curve)


def series(n: int, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """x, and rows of y from the paper's model."""
    return _simulated(n, count)[:2]


def with_correlated_noise(y: np.ndarray, seed: int = 0) -> np.ndarray:
    """Add AR(1) noise with a coefficient of 0.7."""
    return y + np.convolve(np.random.default_rng(seed).normal(size=len(y)), 0.7 ** np.arange(30))[: len(y)]


def machine() -> dict[str, Any]:
    versions = {"jaxcp": jaxcp.__version__}
    for package in (
        "jax",
        "numpy",
        "Rbeast",
        "ruptures",
        "skchange",
        "fastcpd",
        "changeforest",
        "changepoint",
    ):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0] if names else platform.processor()
    return {
        "processor": processor,
        "cores": cores(),
        "device": devices.choose(None).device_kind,
        "python": platform.python_version(),
        **versions,
    }


def in_own_process(task: str, n: int, particles: int = 128, count: int = 1) -> dict[str, float]:
    """Time a task in a new process, so that the peak memory is its own."""
    command = [sys.executable, "-m", "experiments.timing", task, str(n), str(particles), str(count)]
    where = {"cwd": Path(__file__).parents[1], "env": os.environ | {"JAX_PLATFORMS": "cpu"}}
    return json.loads(subprocess.run(command, check=True, capture_output=True, **where).stdout)


def peak_bytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        return next(
            1024.0 * int(line.split()[1])
            for line in status.read_text().splitlines()
            if line.startswith("VmHWM")
        )
    return float(psutil.Process().memory_info().rss)


def _default_fit(x: np.ndarray, y: np.ndarray, curve: np.ndarray) -> dict[str, float]:
    """One fit, after one to the start of the series has compiled what it needs."""
    jaxcp.fit(y[:20_000], x=x[:20_000])
    start = time.perf_counter()
    fit = jaxcp.fit(y, x=x)
    fit.summary()
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"))
        costs = {"seconds": seconds, "bytes": peak_bytes(), "saved": path.stat().st_size}
    return costs | {"mse": np.mean((fit.mean - curve) ** 2)}


def _measure(task: str, n: int, particles: int, count: int) -> dict[str, float]:
    x, ys, curves = _simulated(n, min(count, 256))
    model, key = true_model(n), jax.random.key(0)
    if task == "correlated":
        return _default_fit(x, with_correlated_noise(ys[0]), curves[0])
    if task == "many":
        fits = jaxcp.fit_many([ys[row % len(ys)] for row in range(count)], model="paper")
        costs = {"bytes": peak_bytes(), "fits": len(fits)}
        return costs | {"mse": np.mean(([fit.mean for fit in fits[: len(ys)]] - curves) ** 2)}

    def evidence(model: Any, x: Any, y: Any) -> Any:
        return jaxcp.log_evidence(key, model, x, y, particles)

    gradient, batch = jax.jit(jax.value_and_grad(evidence)), jax.jit(jax.vmap(evidence, (None, None, 0)))
    tasks = {
        "fit": lambda: jaxcp.fit(ys[0], x=x, model="paper", learn=False, particles=particles).mean,
        "gradient": lambda: gradient(model, x, ys[0]),
        "evidence": lambda: batch(model, x, ys),
    }
    with jax.enable_x64(True):
        result = timed(tasks[task], 1 if n > 200_000 else 2)
    return result | {"bytes": result["peak"]}


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], *map(int, sys.argv[2:]))))
