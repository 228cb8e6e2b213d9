import psutil
import pytest

from jaxcp.backend import machine

GB = 10**9


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def lay_out(own, files):
        for name, content in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}")

    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    return lay_out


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
def test_the_least_limit_on_memory_is_found(own, files, environment, expected, control_groups, monkeypatch):
    control_groups(own, files)
    monkeypatch.setattr(machine.os, "environ", environment)
    assert machine.machine_memory() == (expected or psutil.virtual_memory().total)


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000"}, 2),
        ("0::/a/b\n", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        ("0::/\n", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu,cpuacct:/job\n", {"cpu/job/cpu.cfs_quota_us": 100000, "cpu/job/cpu.cfs_period_us": 25000}, 4),
        ("3:cpu,cpuacct:/\n", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
        ("garbled", {}, 64),
    ],
)
def test_threads_follow_the_quota_on_a_host_with_64_cores(own, files, expected, control_groups, monkeypatch):
    control_groups(own, files)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cores() == expected
