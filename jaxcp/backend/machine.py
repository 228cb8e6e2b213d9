"""The cores and the memory of this machine."""

import contextlib
from pathlib import Path

import psutil

from jaxcp.errors import InputError


def machine_memory() -> int:
    """The memory of this machine, or of its container if that is less."""
    with contextlib.suppress(OSError, ValueError):
        return min(int(Path("/sys/fs/cgroup/memory.max").read_text()), psutil.virtual_memory().total)
    return psutil.virtual_memory().total


def check_size(draws: int, n: int) -> None:
    """Refuse a table of curves that would not fit, with the copies that making it takes."""
    needed, limit = 64 * draws * n, machine_memory()
    if needed > limit:
        raise InputError(
            f"{draws:,} curves of {n:,} points need about {needed / 1e9:,.0f} GB and the machine has "
            f"{limit / 1e9:,.0f} GB: use predict at fewer places, or fit with fewer draws"
        )
