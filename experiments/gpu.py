"""The GPU report: check the fused kernels against the portable path, and then time them.

It is made for a short turn on a card. Each row is written as it comes, and a later run does only the rest.
Each job has a process of its own, with an empty cache, so that one which crashes the card spoils no other.
"""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax

import jaxcp
from experiments import gpu_jobs, host_threads
from experiments.gpu_jobs import FLOOR, Job, Measure, Row
from experiments.harness import Run
from experiments.timing import duration, machine
from jaxcp.backend import cache, devices
from jaxcp.backend.fused import build
from jaxcp.backend.machine import cores
from jaxcp.core.atomic import replacing

#: In a job's process: the function that measures it, and the warnings so far.
_prepared: list[Measure] = []
_warnings: list[str] = []


def _prepare(job: Job, on_host_threads: bool) -> float:
    """Compile a job in its own process, and say how long that took."""
    os.environ.update(JAXCP_CACHE="0", CUDA_CACHE_DISABLE="1")
    warnings.simplefilter("ignore", jaxcp.FitWarning)
    warnings.showwarning = lambda message, *_, **__: _warnings.append(str(message))
    if on_host_threads:
        host_threads.stand_in_for_a_gpu()
    jax.block_until_ready(jax.numpy.zeros(1))
    start = time.perf_counter()
    _prepared.append(job.prepare())
    return time.perf_counter() - start


def _measure() -> Row:
    row = _prepared[0]()
    return row | {"notes": list(dict.fromkeys([*row.get("notes", ()), *_warnings]))}


def _rows(wave: Sequence[Job], on_host_threads: bool) -> Iterator[tuple[Job, Row]]:
    """Compile some jobs side by side, and then measure each while nothing else runs."""
    processes = [ProcessPoolExecutor(1, get_context("spawn")) for _ in wave]

    def prepare(job: Job, process: ProcessPoolExecutor) -> float:
        return process.submit(_prepare, job, on_host_threads).result()

    with ThreadPoolExecutor(cores()) as pool:
        waits = [pool.submit(prepare, *each) for each in zip(wave, processes, strict=True)]
    for job, process, wait in zip(wave, processes, waits, strict=True):
        with process:
            try:
                row = {"wait": wait.result()} | process.submit(_measure).result()
            except Exception as error:
                row = {"failure": f"{type(error).__name__}: {error}"}
        yield job, row


def _fault(job: Job, row: Row, can_fuse: bool) -> str | None:
    if "failure" in row:
        return row["failure"]
    if not row.get("error", 0) <= row.get("tolerance", 0):
        return f"it differs from the CPU by more than {row['tolerance']:g}"
    if can_fuse and row.get("kernel") != job.kernel:
        return f"its kernel should be {job.kernel}"
    return None


def _cells(job: Job, rows: dict[str, Row]) -> list[str]:
    if (row := rows.get(job.name)) is None:
        return [job.name, "", "not yet run", "", "", ""]
    floor = rows.get(FLOOR, {}).get("floors", {}).get(job.floor)
    seconds = row.get("seconds")
    notes = [f"**FAILED:** {row['fault']}"] * bool(row["fault"]) + row.get("notes", [])
    return [
        job.name,
        row.get("kernel") or "",
        f"differs by {row['error']:.0e}" if "error" in row else duration(seconds) if seconds else "",
        f"{seconds / floor:.3g}" if seconds and floor else "",
        f"{row['wait']:.0f} s" if "wait" in row else "",
        "; ".join(" ".join(note.replace("|", "/").split())[:400] for note in notes),
    ]


def _setting(device: jax.Device, run: Run) -> str:
    """All that the figures depend on. Rows from another setting are not mixed with these."""
    found: dict[str, Any] = machine()
    source = hashlib.sha256(repr(cache.software()).encode()).hexdigest()[:8]
    return "; ".join(
        [
            devices.describe([device]) + " with the kernels' source on host threads" * run.host_threads,
            f"{found['cores']} cores of {found['processor']}",
            f"Python {found['python']}, JAX {found['jax']}, jaxcp {found['jaxcp']} ({source})",
            *filter(None, map(str, build.toolchain(device))),
        ]
    )


def main(run: Run) -> None:
    # The jobs' processes share the card.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    device = devices.choose(None, batch=True)
    is_gpu = device.platform == "gpu"
    if not (is_gpu or run.quick):
        print("gpu: skipped, since JAX has no GPU here; rehearse it with --quick, and --host-threads")
        return
    setting = _setting(device, run)
    saved = run.work / "gpu.json"
    before = json.loads(saved.read_text()) if saved.exists() else {}
    rows: dict[str, Row] = before["rows"] if before.get("setting") == setting else {}
    waves = gpu_jobs.waves(run.quick)
    header = [
        f"Work, on {devices.describe([device])}{' threads' * run.host_threads}",
        "Kernel",
        "Result",
        "Over the floor",
        "First wait",
        "Notes",
    ]

    def write(show: bool) -> None:
        with replacing(saved) as file:
            file.write(json.dumps({"setting": setting, "rows": rows}, indent=1).encode())
        cells = [_cells(job, rows) for wave in waves for job in wave]
        run.table("gpu", header, [*cells, ["The machine", "", "", "", "", setting]], show)

    print(f"{setting}\nThe report is kept in {run.work / 'gpu.md'}", flush=True)
    # What has yet to run comes before what failed last time.
    fresh = [[job for job in wave if job.name not in rows] for wave in waves]
    failed = [[job for job in wave if rows.get(job.name, {}).get("fault")] for wave in waves]
    for wave in (*fresh, *failed):
        for job, row in _rows(wave, run.host_threads):
            rows[job.name] = row | {"fault": _fault(job, row, is_gpu or run.host_threads)}
            write(show=False)
            print(" | ".join(filter(None, _cells(job, rows))), flush=True)
    write(show=True)
    if faults := sum(bool(row["fault"]) for row in rows.values()):
        raise SystemExit(f"{faults} of the GPU report's {len(rows)} rows failed")
