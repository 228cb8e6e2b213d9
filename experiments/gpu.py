"""The GPU's speed table, beside the CUDA floor and this machine's CPU from the same run."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import jaxcp
from experiments import study
from experiments.harness import Run
from experiments.paper_setup import true_model
from experiments.timing import duration, series, timed
from jaxcp.backend import cache, devices, programs, xla
from jaxcp.backend.fused import build

#: A row of the table: seconds, compile and kernel; and perhaps a yardstick's name and seconds.
Row = dict[str, Any]


def _floors() -> dict[str, float]:
    """The seconds of `filter_floor.cu` by "dtype series"; none without nvcc."""
    if not shutil.which("nvcc"):
        print("nvcc was not found, so the CUDA floor is left out")
        return {}
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("filter_floor.cu"), Path(folder, "floor")
        subprocess.run(["nvcc", "-O3", "-arch=native", source, "-o", program], check=True)
        printed = subprocess.run([program], check=True, capture_output=True, text=True).stdout
    return {work: float(ms) / 1e3 for work, ms in re.findall(r"(\w+ \d+) series: ([\d.]+) ms", printed)}


def _evidence(n: int, count: int, dtype: str, gradient: bool = False, fused: bool = True) -> Row:
    x, ys = series(n, min(count, 512))

    def evidence(model: Any, x: Any, y: Any) -> Any:
        return jaxcp.log_evidence(jax.random.key(0), model, x, y)

    batch = jax.vmap(jax.value_and_grad(evidence) if gradient else evidence, (None, None, 0))
    with jax.enable_x64(dtype == "float64"), mock.patch.dict(os.environ, JAXCP_FUSED=str(int(fused))):
        given = true_model(n), x, np.resize(ys, (count, n))
        arguments = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, dtype), given)
        program = jax.jit(batch)
        row = timed(lambda: program(*arguments))
        return row | {"kernel": xla.kernel_of(program.lower(*arguments).as_text())}


def _fitting(work: Callable[[], list[jaxcp.Fit]], repeats: int) -> Row:
    """Time some fits and their means. The first call starts from an empty cache."""
    kernels = set()

    def with_means() -> list[np.ndarray]:
        fits = work()
        kernels.update(fit.diagnostics.kernel for fit in fits)
        return [fit.mean for fit in fits]

    with _nothing_compiled():
        return timed(with_means, repeats) | {"kernel": ", ".join(sorted(kernels))}


@contextlib.contextmanager
def _nothing_compiled() -> Iterator[None]:
    """Put aside every program and kernel, in memory and on disk, as if the process were new."""
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        stack.callback(compilation_cache.reset_cache)
        stack.callback(jax.config.update, "jax_compilation_cache_dir", jax.config.jax_compilation_cache_dir)
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
        stack.enter_context(mock.patch.object(cache, "_chosen", []))
        for known in (programs._compiled, build._built):
            stack.enter_context(mock.patch.dict(known, clear=True))
        yield


def _beside_the_cpu(measure: Callable[[str | None], Row]) -> Row:
    return measure(None) | {"yardstick": 'with device="cpu"', "against": measure("cpu")["seconds"]}


def _stream(n: int, device: str | None) -> Row:
    values = series(n)[1][0].tolist()
    model = jaxcp.PiecewisePolynomial(true_model(n).scales / float(n) ** np.arange(3), jaxcp.Geometric(4 / n))

    def feed() -> None:
        stream = jaxcp.Stream(model, device=device)
        for value in values:
            stream.update(value)

    row = timed(feed, 3)
    return row | {"seconds": row["seconds"] / n, "kernel": "portable"}


def _rows(run: Run) -> dict[str, Callable[[], Row]]:
    n, short, some, many = run.size((4096, 512, 512, 8192), (128, 64, 2, 4))
    x, (y,) = series(n)
    ys = series(short, some // 2)[1]
    device = devices.choose(None, batch=True)
    floors = {} if run.quick else _floors()

    def evidence(count: int, dtype: str, **options: bool) -> Callable[[], Row]:
        floor = floors.get(f"{dtype} {count}")
        return lambda: (
            _evidence(n, count, dtype, **options) | {"yardstick": "the CUDA floor", "against": floor}
        )

    def batch(model: str) -> Callable[[], Row]:
        return lambda: _fitting(lambda: jaxcp.fit_many(ys, model=model, device=device), 2)

    def single(model: str) -> Callable[[], Row]:
        return lambda: _beside_the_cpu(
            lambda on: _fitting(lambda: [jaxcp.fit(y, x=x, model=model, device=on)], 3)
        )

    def whole_study() -> Row:
        found = study.measure(some, short, run.size(1000, 64))
        return {"seconds": found["seconds"], "compile": found["compiling"], "kernel": found["kernel"]}

    return {
        f"`log_evidence`, {some} series of {n:,}, float32": evidence(some, "float32"),
        "the same in float64": evidence(some, "float64"),
        f"{many:,} series, float32": evidence(many, "float32"),
        f"value and gradient, {some} series, float32": evidence(some, "float32", gradient=True),
        "the first row with JAXCP_FUSED=0": evidence(some, "float32", fused=False),
        f"a study of {some} series of {short}, float32": whole_study,
        f'`fit_many(model="paper")`, {len(ys)} series of {short}': batch("paper"),
        "the same with `auto`": batch("auto"),
        f'`fit(model="paper")`, one series of {n:,}': single("paper"),
        "`fit()`, the same series": single("auto"),
        "`Stream.update`, one point": lambda: _beside_the_cpu(lambda on: _stream(n, on)),
    }


def main(run: Run) -> None:
    device = devices.choose(None, batch=True)
    if device.platform != "gpu":
        # Under a name that no page shows, so that the docs' table is left as it is.
        run.table("no_gpu", ["GPU"], [["JAX has none here, so nothing was timed"]])
        return
    lines = []
    for name, measure in _rows(run).items():
        saved = run.cached(f"gpu {name}", lambda measure: {"json": json.dumps(measure())}, measure)
        row = json.loads(str(saved["json"]))
        against = row.get("against")
        beside = f"{row['yardstick']}: {duration(against)}" if against else ""
        ratio = f"**{row['seconds'] / against:.3g}**" if against else ""
        lines.append(
            [name, row["kernel"], duration(row["seconds"]), beside, ratio, f"{row['compile']:.0f} s"]
        )
    header = [
        f"Work, on {devices.describe([device])}",
        "Kernel",
        "Time",
        "Yardstick",
        "Ratio",
        "First call, extra",
    ]
    run.table("gpu", header, lines)
