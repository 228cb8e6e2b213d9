"""A folder of compiled programs that outlives the process.

An entry is machine code, so it is read only if nobody but this user and root can change it or its
folder, and its checksum holds. Entries appear whole or not at all, so processes need no lock.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import os
import platform
import re
import stat
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import platformdirs

from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

#: Beyond this many bytes, the entries that have gone unused for longest are removed.
LIMIT = 500_000_000

#: Our entries, the parts of them that a killed process left, and the entries of JAX's own cache.
_ENTRY = re.compile(r"\.?\w+-[0-9a-f]{32}\.program(\.[0-9a-f]{8}\.part)?|.+-[0-9a-f]{64}-(cache|atime)")

_CHECKSUM_BYTES = 32

_log = logging.getLogger("jaxcp")

_chosen: list[Path] = []


def folder() -> Path | None:
    """The cache's folder, or None if it is off."""
    if os.environ.get("JAXCP_CACHE") == "0":
        return None
    return _chosen[-1] if _chosen else _default_folder()


def _default_folder() -> Path:
    return Path(os.environ.get("JAXCP_CACHE_DIR") or platformdirs.user_cache_dir("jaxcp"))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Choose where compiled programs are kept, and keep those of your own JAX code there too.

    jaxcp keeps its own programs without this call. What it adds is JAX's persistent cache, for the
    whole process. With JAXCP_CACHE=0 in the environment, nothing is kept.

    Args:
        folder: Where to keep them. By default $JAXCP_CACHE_DIR, or else the user's cache folder.
            If the folder cannot be written, what it already holds is still used. One that other users,
            or your group, can write to is refused with a warning, and the cache stays where it was.

    Returns:
        The folder.
    """
    path = Path(folder) if folder else _default_folder()
    _chosen.append(path)
    if _usable_folder() is None:
        _chosen.pop()
        return path
    if (exposed := _exposed(path.resolve())) is not None:
        _log.warning(f"JAX's own cache is not kept in {path}, since other users can change {exposed}")
        return path
    try:
        tempfile.TemporaryFile(dir=path).close()
        least_seconds = 0.0
    except OSError:
        least_seconds = float("inf")
    # An entry cut short by a killed process costs one compilation, which needs no warning.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(path.resolve()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    return path


def _source() -> str:
    files = sorted(file for file in Path(__file__).parents[1].rglob("*") if file.suffix in (".py", ".cuh"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


#: Taken on import, so that an upgrade under a running process cannot label old code as new.
_SOURCE = _source()
_OPTAX = importlib.metadata.version("optax")


def software() -> tuple[str, ...]:
    """Our source, and the versions of all else that runs while a program is traced."""
    return _SOURCE, platform.python_version(), jax.__version__, jax.lib.__version__, np.__version__, _OPTAX


def entry_name(label: str, key: str) -> str:
    """The name of the entry for a key, which must say all that its content depends on."""
    return f"{label}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.program"


def read(name: str) -> bytes | None:
    """An entry's content, or None if there is none that can be trusted."""
    if (path := _usable_folder()) is None:
        return None
    try:
        with (path / name).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path / name)
    return content


def write(name: str, content: bytes) -> None:
    """Keep an entry, if there is a folder that can take it."""
    if (path := _usable_folder()) is None:
        return
    try:
        with replacing(path / name, private=True) as file:
            file.write(_checksum(name, content) + content)
    except InputError as error:
        _warn(path, f"it cannot be written ({getattr(error.__cause__, 'strerror', None) or error})")
    else:
        _trim(path)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result, forbidden: int = stat.S_IWGRP | stat.S_IWOTH) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid in (os.getuid(), 0) and not status.st_mode & forbidden)


def _exposed(path: Path) -> Path | None:
    """An entry of JAX's in a folder, or a folder above it, that another user can change.

    We check each of our own entries once it is open. JAX runs whatever it finds under the name.
    """
    # No mode lets another user at a file in a folder that only its owner can enter.
    forbidden = stat.S_IWGRP | stat.S_IWOTH if path.stat().st_mode & 0o011 else 0
    for entry in path.glob("*-cache"):
        with contextlib.suppress(OSError):
            if not _is_private(entry.lstat(), forbidden):
                return entry
    for parent in path.parents:
        status = parent.stat()
        forbidden = stat.S_IWOTH | (0 if _is_personal_group(status.st_gid) else stat.S_IWGRP)
        # In a sticky folder, such as /tmp, only its owner can move a file aside.
        if not _is_private(status, 0 if status.st_mode & stat.S_ISVTX else forbidden):
            return parent
    return None


def _is_personal_group(number: int) -> bool:
    """Whether a group has this user alone in it, as on systems that make home folders group-writable."""
    with contextlib.suppress(ImportError, KeyError):
        import grp
        import pwd

        group, user = grp.getgrgid(number), pwd.getpwuid(os.getuid())
        return number != 0 and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    return False


def _usable_folder() -> Path | None:
    if (path := folder()) is None:
        return None
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
        _warn(path, "other users can write to it, or own it")
    except OSError as error:
        _warn(path, f"it cannot be made ({error.strerror})")
    return None


@functools.cache
def _warn(path: Path, reason: str) -> None:
    _log.warning(
        f"jaxcp cannot keep compiled programs in {path}, since {reason}, and so each process will compile "
        "again: set JAXCP_CACHE_DIR to a folder that is yours alone, or JAXCP_CACHE=0 to keep none"
    )


def _trim(path: Path) -> None:
    """Bring the folder within its limit. Files that are not entries are neither counted nor touched."""
    entries = []
    with contextlib.suppress(OSError):
        for file in path.iterdir():
            # Another process may be trimming too.
            with contextlib.suppress(OSError):
                if _ENTRY.fullmatch(file.name):
                    entries.append((file.stat(), file))
    total = 0
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > LIMIT:
            with contextlib.suppress(OSError):
                file.unlink()
