import psutil
import pytest

from jaxcp.backend import machine

GB = 10**9


@pytest.mark.parametrize(
    ("own", "files", "environment", "expected"),
    [
        ("0::/\n", {"memory.max": GB}, {}, GB),
        ("0::/a/b\n", {"a/b/memory.max": "max", "a/memory.max": GB, "c/memory.max": 1}, {}, GB),
        ("5:cpu,memory:/slurm/job/step\n1:pids:/x\n", {"memory/slurm/job/memory.limit_in_bytes": GB}, {}, GB),
        ("4:memory:/docker/unseen\n", {"memory/memory.limit_in_bytes": GB}, {}, GB),
        ("4:memory:/\n", {"memory/memory.limit_in_bytes": 2**63 - 4096}, {}, None),
        ("garbled", {}, {"SLURM_MEM_PER_NODE": "500"}, 500 * 2**20),
        ("", {}, {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}, 400 * 2**20),
        ("", {}, {"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "lots"}, None),
    ],
)
def test_the_least_limit_on_memory_is_found(own, files, environment, expected, tmp_path, monkeypatch):
    for name, content in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine.os, "environ", environment)
    assert machine.machine_memory() == (expected or psutil.virtual_memory().total)
