"""The cores and the memory of this machine."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import TypeVar

import psutil

T = TypeVar("T")

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def cores() -> int:
    """How many cores this process may keep busy: those that it may run on, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_cpu_quotas()])


def machine_memory() -> int:
    """The bytes of memory that this process may use: the machine's, its container's or its Slurm job's."""
    limits = [*_cgroup_numbers("", "memory.max"), *_cgroup_numbers("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits), *_slurm_limits()])


def _cpu_quotas() -> list[int]:
    quotas = [
        *_cgroup_numbers("", "cpu.max"),
        *_cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    # Version 1 writes -1 for no quota.
    return [-(-quota // period) for quota, period in quotas if quota > 0]


def _cgroup_numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """What some files hold, in our control group and each above it. Version 2's controller has no name."""
    groups = {controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    own = PurePosixPath(groups[controller].lstrip("/"))
    # A container sees its own group at the root, whatever the path says.
    for group in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):  # Version 2 writes "max" for no limit.
            folder = _CGROUPS / controller / group
            yield [int(word) for name in names for word in (folder / name).read_text().split()]


def _slurm_limits() -> Iterator[int]:
    """What the job asked for, which a cluster may enforce without control groups. 0 asks for it all."""

    def number(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdecimal() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    for megabytes in (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cpus):
        if megabytes:
            yield megabytes * 2**20


@contextlib.contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an error or a Ctrl-C does not wait for."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def interruptible(work: Callable[[], T]) -> T:
    """Keep work off the main thread, so that Ctrl-C is heard while compiled code runs."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    future: Future[T] = Future()

    def attempt() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    return future.result()
