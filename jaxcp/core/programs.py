"""Compiled programs, kept in memory and, once the cache is on, on disk.

JAX's own cache is looked up by the lowered program, and tracing and lowering ours takes seconds.
These entries are looked up by the call's shapes and the engine's source, so a hit skips all that.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcp.core import cache
from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

#: On a CPU, LLVM's first level compiles these programs a quarter faster and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}

_compiled: dict[Any, Any] = {}
_locks: dict[Any, threading.Lock] = {}


def signature(program: Callable[..., Any], arguments: Any, static: dict[str, Any]) -> Any:
    """What two calls must share to share compiled code."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
    return program, tuple(static.items()), structure, shapes, jax.dtypes.canonicalize_dtype(float)


def is_compiled(program: Any, arguments: Any, static: dict[str, Any]) -> bool:
    return signature(program, arguments, static) in _compiled


def compiled(program: Any, arguments: Any, static: dict[str, Any]) -> jax.stages.Compiled:
    """A jitted program, compiled for arguments like these. Call it without the static keywords."""
    key = signature(program, arguments, static)
    if key not in _compiled:
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                _compiled[key] = _load_or_compile(program, arguments, static, _entry(key))
    return _compiled[key]


def _load_or_compile(program: Any, arguments: Any, static: dict[str, Any], entry: Path | None) -> Any:
    if entry is not None and entry.is_file():
        # However an entry is damaged, the cure is to compile again.
        with contextlib.suppress(Exception):
            content = entry.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                code, inputs, outputs = pickle.loads(content[32:])
                devices = jax.local_devices()[:1]
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, execution_devices=devices
                )

    def call(*arguments: Any) -> Any:
        return program(*arguments, **static)

    # Code that JAX loads from its own cache cannot be serialised again. A new name keeps it from
    # being found there.
    call.__name__ = program.__name__ if entry is None else f"{program.__name__}_{secrets.token_hex(8)}"
    lowered = jax.jit(call).lower(*arguments)
    result = lowered.compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)
    # A library routine is set up as a program that calls it is lowered, which loading would skip.
    if entry is not None and "custom_call" not in lowered.as_text():
        with (
            contextlib.suppress(InputError, ValueError, jax.errors.JaxRuntimeError),
            replacing(entry) as file,
        ):
            content = pickle.dumps(serialize_executable.serialize(result))
            file.write(hashlib.sha256(content).digest() + content)
    return result


def _entry(key: Any) -> Path | None:
    """Where a program is kept. One with a user's class is not, since its code may have changed."""
    program, static, structure, shapes, x64 = key
    if (folder := cache.folder()) is None or not _is_ours(structure):
        return None
    text = repr((_environment(), program.__module__, program.__name__, static, structure, shapes, x64))
    return folder / f"{program.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:32]}.program"


def _is_ours(structure: Any) -> bool:
    node = structure.node_data()
    ours = node is None or node[0].__module__.partition(".")[0] in ("jaxcp", "builtins")
    return ours and all(map(_is_ours, structure.children()))


@functools.cache
def _environment() -> tuple[Any, ...]:
    """All else that shapes the machine code."""
    package, device = Path(__file__).parents[1], jax.local_devices()[0]
    files = sorted(
        file
        for layer in ("core", "models", "inference", "learning")
        for file in (package / layer).glob("*.py")
    )
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_", "JAXCP_SINGLE")))
    versions = jax.__version__, jax.lib.__version__, platform.python_version(), device.client.platform_version
    return source, versions, platform.machine(), features, device.device_kind, settings
