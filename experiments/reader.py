"""What reading costs: for files past each limit, under a cap, and for ordinary ones at ten times the size."""

import functools
import gzip
import io
import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxcp

if TYPE_CHECKING:
    from experiments.harness import Run

_CAP_BYTES, _CAP_SECONDS = 2**30, 60

Writer = Callable[[Path], object]


def _gzip(*runs: tuple[bytes, int]) -> Writer:
    """Of some pieces, each repeated."""

    def write(path: Path) -> None:
        with gzip.open(path, "wb", compresslevel=1) as file:
            for piece, count in runs:
                for _ in range(count):
                    file.write(piece)

    return write


def _saved(fields: dict[str, Any], weights: Iterable[bytes] = ()) -> Writer:
    """A saved stream, with other values in some fields, or other weights."""

    def write(path: Path) -> None:
        jaxcp.Stream(jaxcp.PiecewisePolynomial((5.0,), jaxcp.Geometric(0.01))).save(path)
        with zipfile.ZipFile(path) as bundle:
            members: dict[str, Iterable[bytes]] = {name: [bundle.read(name)] for name in bundle.namelist()}
            document = json.loads(bundle.read("jaxcp.json"))
        document["content"]["fields"] |= fields
        members["jaxcp.json"] = [json.dumps(document).encode()]
        members["1.npy"] = weights or members["1.npy"]
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
            for name, pieces in members.items():
                with bundle.open(name, "w", force_zip64=True) as member:
                    member.writelines(pieces)

    return write


def _zeros(declared: int, megabytes: int) -> list[bytes]:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (declared,)}
    )
    return [header.getvalue(), *[bytes(10**6)] * megabytes]


_REFUSED: dict[str, tuple[str, Writer]] = {
    "130 million rows, in gzip": ("read", _gzip((b"1\n" * 10**6, 130))),
    "480 MB of empty lines, in gzip": ("read", _gzip((b"\n" * 10**6, 480))),
    "A line of 100 MB": ("read", lambda path: path.write_bytes(b"1" * 10**8)),
    "Rows of 2 million columns, in gzip": ("read", _gzip((b"1.25," * 2 * 10**6 + b"\n", 40))),
    "200 million cells, in gzip": ("read", _gzip(((b"1," * 99 + b"1\n") * 10**4, 200))),
    "2 GB of long rows, in gzip": ("read", _gzip(((b"1," + b"a" * 997 + b"\n") * 1000, 2000))),
    "A JSON list of 60 million numbers, in gzip": (
        "read",
        _gzip((b"[", 1), (b"1.5," * 10**6 + b"\n", 60), (b"1]", 1)),
    ),
    "A saved array that declares 8 TB": ("load", _saved({}, _zeros(10**12, 0))),
    "A saved array that unpacks to 2 GB": ("load", _saved({}, _zeros(250 * 10**6, 2000))),
    "A saved array of 400 MB that fits no other": ("load", _saved({}, _zeros(50 * 10**6, 400))),
    "A saved stream that claims 10⁸ particles": ("load", _saved({"particles": 10**8})),
}


def _table(rows: int, columns: int = 1) -> pd.DataFrame:
    times = pd.date_range("2020-01-13", periods=rows, freq="min", name="time")
    values = np.random.default_rng(0).normal(100, 10, (rows, columns)).round(3)
    return pd.DataFrame(values, times).add_prefix("v")


#: The usual size of each, and how to write one of some size.
_READ: dict[str, tuple[int, Callable[[int, Path], object]]] = {
    "rows of CSV": (100_000, lambda n, path: _table(n).to_csv(path)),
    "rows of CSV with dates like 31.01.2020 23:59 and decimal commas": (
        100_000,
        lambda n, path: _table(n).round(2).to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    ),
    "JSON lines": (
        100_000,
        lambda n, path: (
            _table(n).reset_index().to_json(path, orient="records", lines=True, date_format="iso")
        ),
    ),
    "rows of Parquet": (100_000, lambda n, path: _table(n).to_parquet(path)),
    "rows of a workbook": (10_000, lambda n, path: _table(n).to_excel(path, engine="openpyxl")),
    "columns of CSV, in 8 rows": (10_000, lambda n, path: _table(8, n).to_csv(path)),
}


def _measured(task: str, write: Writer, is_capped: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "file")
        command = [sys.executable, "-m", "experiments.reader", task, path, "capped" * is_capped]
        where = {"cwd": Path(__file__).parents[1], "timeout": _CAP_SECONDS if is_capped else None}
        runs = [json.loads(subprocess.check_output(command, **where)) for _ in range(3)]
    return min(runs, key=lambda found: found["seconds"])


def main(run: "Run") -> None:
    rows = []
    for name, (task, write) in list(_REFUSED.items())[: run.size(None, 1)]:
        found = run.cached(f"refusing {name}", _measured, task, write, True)
        if not any(cause in str(found["error"]) for cause in ("limit", "damaged")):
            raise RuntimeError(f"{name} was not refused for its size: {found['error']}")
        rows.append([name, f"{found['seconds']:.1f} s", f"{found['bytes'] / 1e6:.0f} MB"])
    run.table("refusals", ["The file", "Refused after", "Peak of the process"], rows)

    rows, answers = [], []
    for name, (usual, write_of) in _READ.items():
        rows.append([f"{(usual := run.size(usual, 100)):,} {name}"])
        for size in (usual, 10 * usual):
            found = run.cached(
                f"reading {size} {name}", _measured, "read", functools.partial(write_of, size), False
            )
            if found["error"]:
                raise RuntimeError(f"{name}: {found['error']}")
            answers.append([name, size, *found["values"]])
            rows[-1] += [f"{found['seconds']:.2f} s", f"{found['bytes'] / 1e6:.0f} MB"]
    run.answers(["The file", "Size", "Points", "Mean", "Standard deviation"], answers)
    run.table("reading", ["The file", "Time", "Peak", "Time for ten times as many", "Peak then"], rows)


def _once(task: str, path: str, capped: str) -> dict[str, Any]:
    """The time leaves out the imports, and the memory is that of the whole process."""
    if capped:
        resource.setrlimit(resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES))
    jaxcp.read(io.StringIO("date,v\n3 March 2024,1\n4 March 2024,2\n"), quiet=True)
    act = jaxcp.load if task == "load" else functools.partial(jaxcp.read, y="v0", quiet=True)
    start, message, result = time.perf_counter(), "", None
    try:
        result = act(path)
    except jaxcp.InputError as error:
        message = str(error)
    seconds = time.perf_counter() - start
    (peak,) = (
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    y = np.asarray(result) if task == "read" and not message else None
    values = [] if y is None else [len(y), y.mean(), y.std()]
    return {"seconds": seconds, "bytes": 1024 * int(peak.split()[1]), "error": message, "values": values}


if __name__ == "__main__":
    print(json.dumps(_once(*sys.argv[1:])))
