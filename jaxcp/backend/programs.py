"""Compiled programs, kept in memory and on disk.

A program for one CPU is compiled by `native`, and may leave lengths open. Any other is XLA's.

An entry on disk is looked up by all that goes into tracing the program, so a hit skips that too: the
call's shapes, the devices and their compilers, JAX's settings, our source and the versions of the libraries.
"""

import contextlib
import dataclasses
import functools
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcp.backend import cache, devices, notices, xla
from jaxcp.backend.elastic import Length, fixed
from jaxcp.backend.fused import build
from jaxcp.backend.jaxprs import UnsupportedError
from jaxcp.backend.native import llvm, trial
from jaxcp.backend.native.executable import Executable
from jaxcp.core import collector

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
    """Compiled code, with the static keywords of one request.

    Attributes:
        kernel: How its filters run: `"fused"` if all do so, `"portable"`, or None if it has none.
    """

    executable: Executable | jax.stages.Compiled
    kernel: str | None
    static: Mapping[str, Hashable]

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Its result. An array with a length that was left open comes as an `Elastic`."""
        if isinstance(self.executable, Executable):
            return self.executable(arguments, self.static)
        return self.executable(*fixed(arguments))

    def quickest(self) -> Callable[..., Sequence[Any]]:
        """The same function with the least work in each call, where it gives a tuple of arrays and
        leaves no length open. It keeps to the device and the precision that are set now.
        """
        if isinstance(self.executable, Executable):
            return self.executable.flat
        device = devices.choose(None, batch=True)
        dtype = "float64" if jax.enable_x64.value else "float32"

        def call(*arguments: PyTree) -> Sequence[Any]:
            with devices.on(device, dtype):
                return self(*arguments)

        return call

    def out_info(self, *arguments: PyTree) -> PyTree:
        """What has the shapes and dtypes of its result."""
        if isinstance(self.executable, Executable):
            return self.executable.out_info(arguments, self.static)
        return self.executable.out_info


class _Key(NamedTuple):
    """What two calls must share to share compiled code."""

    program: Callable[..., PyTree]
    static: tuple[tuple[str, Hashable], ...]
    shapes: Shapes
    devices: tuple[jax.Device, ...]
    settings: tuple[object, ...]
    is_native: bool


#: None stands for a program that `native` could not compile.
_compiled: dict[_Key, Program | None] = {}
_locks: dict[_Key, threading.Lock] = {}


def shapes_of(arguments: PyTree) -> Shapes:
    """All that a compiled program knows of its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves])


def leaves_open(model: PyTree) -> bool:
    """Whether programs for a model, on JAX's default device, can leave lengths open.

    A user's own classes were not promised symbolic shapes, so they get none.
    """
    return _is_native(None) and _has_only_our_classes(jax.tree.structure(model))


def _is_native(mesh: Mesh | None) -> bool:
    return mesh is None and devices.choose(None, batch=True).platform == "cpu" and trial.is_trusted()


def _key(request: Request, is_native: bool) -> _Key:
    program, arguments, static, mesh = request
    where = (devices.choose(None, batch=True),) if mesh is None else tuple(mesh.devices.flat)
    settings = devices.program_settings(), build.is_turned_off(), os.environ.get("JAXCP_SINGLE_KERNEL")
    return _Key(program, tuple(static.items()), shapes_of(arguments), where, settings, is_native)


def is_compiled(request: Request) -> bool:
    return _key(request, _is_native(request.mesh)) in _compiled


def compiled(
    program: Callable[..., PyTree],
    arguments: PyTree,
    static: Mapping[str, Hashable],
    mesh: Mesh | None = None,
) -> Program:
    """A function compiled for arguments like these, on a mesh or else on JAX's default device.

    Call it without the static keywords.
    """
    found = _found(Request(program, arguments, static, mesh), True) if _is_native(mesh) else None
    if found is None:
        static = {name: value.value if isinstance(value, Length) else value for name, value in static.items()}
        found = _found(Request(program, fixed(arguments), static, mesh), False)
    assert found is not None
    return found._replace(static=static)


def run(program: Callable[..., PyTree], *arguments: PyTree, **static: Hashable) -> PyTree:
    """Compile a function if need be, call it, and bring its result to the host."""
    return on_host(compiled(program, arguments, static)(*arguments))


def on_host(result: PyTree) -> PyTree:
    """What a `Program` gave, as NumPy arrays."""
    result = fixed(result)
    return (
        jax.device_get(result) if any(isinstance(a, jax.Array) for a in jax.tree.leaves(result)) else result
    )


def _found(request: Request, is_native: bool) -> Program | None:
    key = _key(request, is_native)
    if key not in _compiled:
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                entry = _entry(key)
                _compiled[key] = (entry and _load(key, entry)) or _compile(key, request, entry)
    return _compiled[key]


def _load(key: _Key, entry: str) -> Program | None:
    # However an entry fails to load, the cure is to compile again.
    with contextlib.suppress(Exception):
        if content := cache.read(entry):
            code, kernel = pickle.loads(content)
            return Program(code if key.is_native else xla.load(code, key.devices), kernel, {})
    return None


def _compile(key: _Key, request: Request, entry: str | None) -> Program | None:
    program, arguments, static, _ = request
    executable: Executable | jax.stages.Compiled
    with notices.compiling(program.__name__), collector.paused():
        if not key.is_native:
            executable, kernel, code = xla.compile_for(
                key.devices[0], program, arguments, static, bool(entry)
            )
        else:
            try:
                executable = code = Executable.of(program, arguments, static, keep=entry is None)
                kernel = "portable"
            except UnsupportedError as reason:
                notices.left_to_xla(program.__name__, reason)
                return None
    if entry and code:
        cache.write(entry, pickle.dumps((code, kernel)))
    return Program(executable, kernel, {})


def _entry(key: _Key) -> str | None:
    """The name under which a program is kept.

    One with a user's class has none, since its code may have changed; nor has one for several hosts,
    each of which must compile the same.
    """
    spans_hosts = len({device.process_index for device in key.devices}) > 1
    if cache.folder() is None or spans_hosts or not _is_ours((key.shapes[0], key.static)):
        return None
    static = [(name, _stable_key(value)) for name, value in key.static]
    where = [(device.id, device.device_kind, device.client.platform_version) for device in key.devices]
    names = {name for name in os.environ if name.startswith("XLA_")} - _PLACEMENT
    settings = key.settings, devices.all_settings(), sorted((name, os.environ[name]) for name in names)
    processor = llvm.target() if key.is_native else (xla.processor(), build.toolchain(key.devices[0]))
    text = repr((cache.software(), processor, _stable_key(key.program), static, key.shapes, where, settings))
    return cache.entry_name(key.program.__name__.strip("<>"), text)


def _stable_key(value: Any) -> object:
    """What stands for a value from one process to the next."""
    is_named = isinstance(value, type) or inspect.isroutine(value)
    return (value.__module__, value.__name__) if is_named else value


@functools.lru_cache(maxsize=256)
def _has_only_our_classes(structure: PyTreeDef) -> bool:
    return _is_ours(structure)


def _is_ours(value: object) -> bool:
    """Whether our source says all that there is to the classes in a pytree's structure or a static value."""
    if isinstance(value, PyTreeDef):
        return _is_ours((*(value.node_data() or ()), *value.children()))
    if isinstance(value, tuple | list):
        return all(map(_is_ours, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _is_ours((type(value), *vars(value).values()))
    package = getattr(value, "__module__", "builtins").partition(".")[0]
    return package in ("jaxcp", "builtins", "numpy", "jax")
