"""What the GPU report checks and times. Each job compiles, and gives back the function that measures."""

import contextlib
import functools
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import jaxcp
from experiments import study
from experiments.paper_setup import true_model
from experiments.preset_models import typical_model
from experiments.timing import series, timed
from jaxcp.backend import devices, xla
from jaxcp.backend.fused import build
from jaxcp.core.pytree import cast

#: What a job found. A check has an `error` and a `tolerance`; a timing has `seconds`.
Row = dict[str, Any]
Measure = Callable[[], Row]

FLOOR = "the CUDA floor"

_KEY = np.zeros(2, np.uint32)


class Job(NamedTuple):
    """One row of the report.

    Attributes:
        kernel: How its filters must run, where there are fused kernels.
        floor: The line of `filter_floor.cu` that does the same work.
    """

    name: str
    prepare: Callable[[], Measure]
    kernel: str | None = "fused"
    floor: str | None = None


def waves(quick: bool) -> list[list[Job]]:
    """The jobs, the most important first. Those of a wave compile side by side, and then run in turn."""
    n, short, some, many, draws = (128, 64, 4, 8, 64) if quick else (4096, 512, 512, 8192, 1000)

    def job(name: str, prepare: Callable[..., Measure], *arguments: Any, **fields: Any) -> Job:
        return Job(name, functools.partial(prepare, *arguments), **fields)

    def evidence(name: str, count: int, dtype: str, gradient: bool = False, kernel: str = "fused") -> Job:
        return job(
            name, _evidence, n, count, dtype, gradient, kernel, kernel=kernel, floor=f"{dtype} {count}"
        )

    checks = [
        job("Check: value, gradient and draws of `paper`, float64", _check_preset, "paper", "fused"),
        job("Check: jumps of up to 40 σ, float32", _check_large_jumps, 4 if quick else 300),
        job("Check: `paper` on the portable path", _check_preset, "paper", "portable", kernel="portable"),
    ]
    larger = () if quick else ("wander", "counts")
    return [
        checks,
        [
            evidence(f"`log_evidence`, {some} series of {n:,}, float32", some, "float32"),
            job(FLOOR, _floor, kernel=None),
            evidence(f"value and gradient, {some} series, float32", some, "float32", gradient=True),
            evidence(f"`log_evidence`, {some} series, float64", some, "float64"),
            evidence(f"`log_evidence`, {many:,} series, float32", many, "float32"),
            evidence(f"`log_evidence`, {some} series, float32, portable", some, "float32", kernel="portable"),
        ],
        [
            job(f"a study of {some} series of {short}, float32", _study, some, short, draws),
            job(
                f'`fit_many(model="paper")`, {some // 2} series of {short}', _fits, "paper", some // 2, short
            ),
        ],
        # Only the last row needs these kernels, and they take minutes to compile.
        [job(f"Check: `{name}`, float64", _check_preset, name, "fused") for name in larger],
        # Alone, since its wait from an empty cache is a figure of its own.
        [job(f"`fit_many`, {some // 2} series of {short}", _fits, "auto", some // 2, short)],
    ]


def _compiled(
    function: Callable[..., PyTree], arguments: PyTree, kernel: str
) -> tuple[Callable[[], PyTree], str]:
    """A call that is ready to be made on JAX's default device, and how its filters run."""
    with build.turned_off() if kernel == "portable" else contextlib.nullcontext():
        arguments = jax.device_put(arguments, devices.choose(None, batch=True))
        lowered = jax.jit(lambda *values: function(*values)).lower(*arguments)
        return functools.partial(lowered.compile(), *arguments), xla.kernel_of(lowered.as_text())


def largest_error(found: PyTree, expected: PyTree) -> float:
    """The greatest difference in any array, over that array's size if it is above 1. A NaN is infinite."""

    def error(found: np.ndarray, expected: np.ndarray) -> float:
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        differ = found != expected
        size = np.abs(expected).max(initial=1, where=np.isfinite(expected))
        return (
            np.nan_to_num(np.abs(found[differ] - expected[differ]), nan=np.inf, posinf=np.inf).max(initial=0)
            / size
        )

    return float(max(jax.tree.leaves(jax.tree.map(error, found, expected))))


def _check(function: Callable[..., PyTree], arguments: PyTree, kernel: str, tolerance: float) -> Measure:
    """The device against the portable path on the CPU."""
    traced_once = jax.jit(function)
    call, used = _compiled(traced_once, arguments, kernel)
    with jax.default_device("cpu"):
        expected = jax.device_get(_compiled(traced_once, arguments, "portable")[0]())
    return lambda: {"kernel": used, "error": largest_error(call(), expected), "tolerance": tolerance}


def _check_preset(name: str, kernel: str) -> Measure:
    """Series of counts with a step, of unequal lengths, with ties and missing values."""
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    lengths = np.array([300, 257, 128, 40])
    x = np.sort(random.integers(0, 900, (len(lengths), lengths.max()))) / 900
    y = np.where(random.random(x.shape) < 0.1, np.nan, random.poisson(3 + 3 * (x > 0.3)))

    def one(model: jaxcp.Family, x: np.ndarray, y: np.ndarray, mask: np.ndarray) -> PyTree:
        filtered = jaxcp.filter(_KEY, model, x, y, mask=mask)
        starts = jaxcp.smooth(_KEY, model, filtered, 64).starts
        slopes = jax.value_and_grad(jaxcp.log_evidence, 1)(_KEY, model, x, y, mask=mask)
        return slopes, filtered.particles.log_weights, starts

    arguments = cast(typical_model(name), "float64"), x, y, np.arange(lengths.max()) < lengths[:, None]
    return _check(jax.vmap(one, (None, 0, 0, 0)), arguments, kernel, 1e-7)


def _check_large_jumps(count: int) -> Measure:
    """After such a jump the older particles' weights are subnormal, which a GPU keeps and a CPU does not."""
    random = np.random.default_rng(0)
    x = np.arange(512, dtype=np.float32)
    jumps = random.uniform(3, 40, (count, 1)) * (x >= random.integers(150, 450, (count, 1)))
    y = (random.normal(size=jumps.shape) + jumps).astype(np.float32)
    model = jaxcp.PiecewisePolynomial((30.0,), jaxcp.Geometric(0.002))
    # Rounding may tip a pruning, which moves a log evidence of 800 by a fraction. A lost jump costs hundreds.
    return _check(jax.vmap(lambda y: jaxcp.log_evidence(_KEY, model, x, y)), (y,), "fused", 2e-3)


def _evidence(n: int, count: int, dtype: str, gradient: bool, kernel: str) -> Measure:
    x, ys = series(n, min(count, 512))
    jax.config.update("jax_enable_x64", dtype == "float64")
    evidence = functools.partial(jaxcp.log_evidence, _KEY)
    batch = jax.vmap(jax.value_and_grad(evidence) if gradient else evidence, (None, None, 0))
    call, used = _compiled(batch, cast((true_model(n), x, np.resize(ys, (count, n))), dtype), kernel)

    def measure() -> Row:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(call())):
            raise FloatingPointError("its results are not finite")
        return {"kernel": used, "seconds": timed(call)["seconds"]}

    return measure


def _floor() -> Measure:
    if not (shutil.which("nvcc") and shutil.which("nvidia-smi")):
        return lambda: {"notes": ["left out, since it needs nvcc and a GPU"]}
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_name("filter_floor.cu")
    subprocess.run(["nvcc", "-O3", "-arch=native", source, "-o", Path(folder.name, "floor")], check=True)

    def measure() -> Row:
        with folder:
            printed = subprocess.run([Path(folder.name, "floor")], check=True, capture_output=True, text=True)
        times = {
            work: float(ms) / 1e3 for work, ms in re.findall(r"(\w+ \d+) series: ([\d.]+) ms", printed.stdout)
        }
        return {"seconds": times["float32 512"], "floors": times}

    return measure


def _study(count: int, n: int, draws: int) -> Measure:
    call, used = study.compiled(count, n, draws)

    def measure() -> Row:
        unscored = count - int(call()["sound"].sum())
        notes = [f"{unscored} series could not be scored"] * bool(unscored)
        return {"kernel": used, "seconds": timed(call, 2)["seconds"], "notes": notes}

    return measure


def _fits(model: str, count: int, n: int) -> Measure:
    ys = series(n, count)[1]

    def work() -> Row:
        start = time.perf_counter()
        fits = jaxcp.fit_many(ys, model=model, device=devices.choose(None, batch=True), batch_size=count)
        if not np.isfinite([fit.mean for fit in fits]).all():
            raise FloatingPointError("its means are not finite")
        kernels = " and ".join(sorted({fit.diagnostics.kernel for fit in fits}))
        return {"kernel": kernels, "seconds": time.perf_counter() - start}

    work()
    return lambda: min(work(), work(), key=lambda row: row["seconds"])
