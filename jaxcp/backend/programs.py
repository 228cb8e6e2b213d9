"""Compiled programs, kept in memory and, once the cache is on, on disk.

JAX's own cache is looked up by the lowered program, and tracing and lowering ours takes seconds.
These entries are looked up by the call's shapes, the devices, JAX's settings and our source, so a
hit skips all that.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcp.backend import cache, devices
from jaxcp.backend.fused import build
from jaxcp.backend.fused.cuda import LAUNCH_TARGET
from jaxcp.backend.kernel import FUSED_MARK, PORTABLE_MARK
from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

#: On a CPU, LLVM's first level compiles these programs a quarter faster and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}

#: The environment variables with which a user picks how our loops are compiled.
_SWITCHES = ("JAXCP_FUSED", "JAXCP_SINGLE_KERNEL")

#: These say only which devices a process takes, and how much of each.
_PLACEMENT = {"JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION"}

#: The structure of a pytree of arrays, and the shape and dtype of each.
Shapes = tuple[PyTreeDef, tuple[Hashable, ...]]


class Request(NamedTuple):
    """The arguments of `compiled`."""

    program: Callable[..., PyTree]
    arguments: PyTree
    static: Mapping[str, Hashable]
    mesh: Mesh | None = None


class Program(NamedTuple):
    """Compiled code, and how its filters run: `"fused"` if all are, `"portable"`, or None if it has none."""

    executable: jax.stages.Compiled
    kernel: str | None

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.executable(*arguments)


class _Key(NamedTuple):
    """What two calls must share to share compiled code."""

    program: Callable[..., PyTree]
    static: tuple[tuple[str, Hashable], ...]
    shapes: Shapes
    devices: tuple[jax.Device, ...]
    settings: tuple[object, ...]


_compiled: dict[_Key, Program] = {}
_locks: dict[_Key, threading.Lock] = {}


def shapes_of(arguments: PyTree) -> Shapes:
    """All that a compiled program knows of its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves])


def _key(
    program: Callable[..., PyTree], arguments: PyTree, static: Mapping[str, Hashable], mesh: Mesh | None
) -> _Key:
    where = (devices.choose(None, batch=True),) if mesh is None else tuple(mesh.devices.flat)
    settings = devices.program_settings(), *map(os.environ.get, _SWITCHES)
    return _Key(program, tuple(static.items()), shapes_of(arguments), where, settings)


def is_compiled(
    program: Callable[..., PyTree],
    arguments: PyTree,
    static: Mapping[str, Hashable],
    mesh: Mesh | None = None,
) -> bool:
    return _key(program, arguments, static, mesh) in _compiled


def compiled(
    program: Callable[..., PyTree],
    arguments: PyTree,
    static: Mapping[str, Hashable],
    mesh: Mesh | None = None,
) -> Program:
    """A function compiled for arguments like these, on a mesh or else on JAX's default device.

    Call it without the static keywords.
    """
    key = _key(program, arguments, static, mesh)
    if key not in _compiled:
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                entry = _entry(key)
                _compiled[key] = (entry and _load(key, entry)) or _compile(key, arguments, entry)
    return _compiled[key]


def kernel_of(lowered: str) -> str | None:
    """How the filters in the text of a lowered program run; see `Program`."""
    return "portable" if f"@{PORTABLE_MARK}" in lowered else "fused" if f"@{FUSED_MARK}" in lowered else None


def _load(key: _Key, entry: Path) -> Program | None:
    # However an entry is damaged, the cure is to compile again.
    with contextlib.suppress(Exception):
        content = entry.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            serialized, kernel = pickle.loads(content[32:])
            where = {"backend": key.devices[0].client, "execution_devices": list(key.devices)}
            return Program(serialize_executable.deserialize_and_load(*serialized, **where), kernel)
    return None


def _compile(key: _Key, arguments: PyTree, entry: Path | None) -> Program:
    def lower(name: str) -> jax.stages.Lowered:
        def call(*arguments: PyTree) -> PyTree:
            return key.program(*arguments, **dict(key.static))

        call.__name__ = name
        return jax.jit(call).lower(*arguments)

    # Code that JAX loads from its own cache cannot be serialised again. A new name keeps it from
    # being found there.
    lowered = lower(key.program.__name__ + ("" if entry is None else f"_{secrets.token_hex(8)}"))
    text = lowered.as_text()
    if entry is not None and not _may_be_kept(text, key.devices[0]):
        lowered = lower(key.program.__name__)
        entry = None
    executable = lowered.compile(_CPU_OPTIONS if key.devices[0].platform == "cpu" else None)
    kernel = kernel_of(text)
    if entry is not None:
        with (
            contextlib.suppress(InputError, ValueError, jax.errors.JaxRuntimeError),
            replacing(entry) as file,
        ):
            content = pickle.dumps((serialize_executable.serialize(executable), kernel))
            file.write(hashlib.sha256(content).digest() + content)
    return Program(executable, kernel)


def _may_be_kept(lowered: str, device: jax.Device) -> bool:
    """Whether a later process may skip lowering this program. If not, it is left to JAX's own cache."""
    # A library routine is set up as a program that calls it is lowered.
    calls_library = set(re.findall(r'custom_call @"?([^"(]+)', lowered)) - {LAUNCH_TARGET}
    # A GPU's fallback must warn in every process, and may not be needed in the next.
    fell_back = device.platform == "gpu" and kernel_of(lowered) == "portable" and not build.is_turned_off()
    return not (calls_library or fell_back)


def _entry(key: _Key) -> Path | None:
    """Where a program is kept.

    One with a user's class is not, since its code may have changed; nor one for several hosts, each of
    which must compile the same.
    """
    spans_hosts = len({device.process_index for device in key.devices}) > 1
    if (folder := cache.folder()) is None or spans_hosts or not _is_ours(key.shapes[0]):
        return None
    static = [(name, _lasting(value)) for name, value in key.static]
    where = [(device.id, device.device_kind, device.client.platform_version) for device in key.devices]
    text = repr((_environment(), _lasting(key.program), static, key.shapes, where, key.settings))
    return folder / f"{key.program.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:32]}.program"


def _lasting(value: object) -> object:
    """What stands for a value from one process to the next."""
    return (value.__module__, value.__name__) if hasattr(value, "__name__") else value


def _is_ours(structure: PyTreeDef) -> bool:
    node = structure.node_data()
    ours = node is None or node[0].__module__.partition(".")[0] in ("jaxcp", "builtins")
    return ours and all(map(_is_ours, structure.children()))


@functools.cache
def _environment() -> tuple[object, ...]:
    """All else that shapes the machine code."""
    files = sorted(file for file in Path(__file__).parents[1].rglob("*") if file.suffix in (".py", ".cuh"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    names = {name for name in os.environ if name.startswith(("XLA_", "JAX_"))} - _PLACEMENT
    settings = sorted((name, os.environ[name]) for name in names)
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    return source, versions, platform.machine(), features, settings
