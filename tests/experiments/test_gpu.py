"""The GPU report, rehearsed on whatever device there is."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest

from experiments import gpu, gpu_jobs
from experiments.__main__ import main
from experiments.gpu_jobs import FLOOR, Job
from tests.experiments import expectations


def report(folder):
    main(["gpu", "--quick", "--work", str(folder)])
    return table(folder)


def table(folder):
    columns = expectations.read(folder / "quick" / "gpu.md")
    return {name: " | ".join(cells) for name, *cells in zip(*columns.values(), strict=True)}


def noted(folder, name, row):
    """A job that leaves a mark each time that it runs, and kills its process if it finds a file."""

    def measure():
        with Path(folder, "runs").open("a") as file:
            file.write(name)
        if Path(folder, f"crash {name}").exists():
            os._exit(1)
        return row

    return measure


@pytest.mark.thorough
def test_it_writes_each_row_as_it_comes_and_takes_up_where_it_stopped(tmp_path, monkeypatch):
    rows = {"a": {"error": 1e-9, "tolerance": 1e-7}, "b": {"seconds": 0.5}, "c": {"seconds": 0.25}}
    a, b, c = (Job(name, functools.partial(noted, tmp_path, name, row), None) for name, row in rows.items())
    monkeypatch.setattr(gpu_jobs, "waves", lambda quick: [[a, b], [c]])
    (tmp_path / "crash b").touch()
    measured = gpu._rows

    def until_the_last_wave(wave, on_host_threads):
        if c in wave:
            raise KeyboardInterrupt
        return measured(wave, on_host_threads)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(gpu, "_rows", until_the_last_wave)
        report(tmp_path)
    found = table(tmp_path)
    assert ("differs by 1e-09" in found["a"], "FAILED" in found["b"], "not yet" in found["c"]) == (True,) * 3

    (tmp_path / "crash b").unlink()
    found = report(tmp_path)
    assert ("500 ms" in found["b"], "250 ms" in found["c"]) == (True, True)
    assert (tmp_path / "runs").read_text() == "abcb"


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ({"kernel": "fused", "error": 1e-3, "tolerance": 1e-7}, "differs from the CPU"),
        ({"kernel": "fused", "error": np.nan, "tolerance": 1e-7}, "differs from the CPU"),
        ({"kernel": "portable", "seconds": 1.0}, "its kernel should be fused"),
    ],
)
def test_a_wrong_result_or_a_fallback_fails_the_report(row, fault, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_jobs, "waves", lambda quick: [[Job("a", dict)]])
    monkeypatch.setattr(gpu, "_rows", lambda wave, _: [(job, row) for job in wave])
    with pytest.raises(SystemExit, match="1 of the GPU report's 1 rows failed"):
        main(["gpu", "--quick", "--host-threads", "--work", str(tmp_path)])
    assert fault in table(tmp_path)["a"]


def test_an_error_is_the_largest_in_any_array_and_a_nan_is_infinite():
    expected = [np.array([-np.inf, 100.0]), np.array([0.5])]
    assert gpu_jobs.largest_error([np.array([-np.inf, 101.0]), np.array([0.5])], expected) == 0.01
    assert gpu_jobs.largest_error([expected[0], np.array([np.nan])], expected) == np.inf


def test_the_floors_times_are_read_and_rows_are_given_over_them(tmp_path, monkeypatch):
    form = Path(gpu.__file__).with_name("filter_floor.cu").read_text().split('  printf("')[1].split('"')[0]
    program = f"printf '{form}' float32 512 6.4 -1 float64 512 11 -1 float32 8192 34 -1"
    (tmp_path / "floor").write_text(f"#!/bin/sh\n{program}\n")
    (tmp_path / "nvcc").write_text(f'#!/bin/sh\ncp {tmp_path}/floor "$5"\n')
    (tmp_path / "nvidia-smi").touch()
    for path in tmp_path.iterdir():
        path.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    floor = gpu_jobs._floor()()
    jobs = [job for wave in gpu_jobs.waves(quick=False) for job in wave if job.floor]
    rows = {FLOOR: floor} | {job.name: {"seconds": 0.068, "fault": None} for job in jobs}
    assert [gpu._cells(job, rows)[3] for job in jobs] == ["10.6", "10.6", "6.18", "2", "10.6"]


@pytest.mark.thorough
def test_every_row_runs(tmp_path):
    found = report(tmp_path)
    assert list(found) == [job.name for wave in gpu_jobs.waves(quick=True) for job in wave] + ["The machine"]
    assert not any("not yet" in cells or "nan" in cells for cells in found.values())
