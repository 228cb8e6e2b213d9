"""Programs that XLA compiles: those for an accelerator or a mesh, and what `native` cannot take."""

import contextlib
import functools
import platform
import re
import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxcp.backend.fused import build
from jaxcp.backend.fused.cuda import LAUNCH_TARGET
from jaxcp.backend.kernel import FUSED_MARK, PORTABLE_MARK

#: On a CPU, LLVM's first level compiles these programs a quarter faster and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}


class Compilation(NamedTuple):
    """A program, how its filters run, and what `load` takes, if a later process may use that."""

    executable: jax.stages.Compiled
    kernel: str | None
    serialised: Any


def compile_for(
    device: jax.Device,
    program: Callable[..., PyTree],
    arguments: PyTree,
    static: Mapping[str, Hashable],
    keep: bool,
) -> Compilation:
    """Compile `program(*arguments, **static)`, and serialise it if we are to `keep` it and can."""

    def lower(name: str) -> jax.stages.Lowered:
        def call(*arguments: PyTree) -> PyTree:
            return program(*arguments, **static)

        call.__name__ = name
        return jax.jit(call).lower(*arguments)

    # Code that JAX loads from its own cache cannot be serialised again. A new name keeps it from
    # being found there.
    renamed = keep and jax.config.values["jax_compilation_cache_dir"] is not None
    lowered = lower(program.__name__ + (f"_{secrets.token_hex(8)}" if renamed else ""))
    text = lowered.as_text()
    keep = keep and _may_be_kept(text, device)
    if renamed and not keep:
        lowered = lower(program.__name__)
    executable = lowered.compile(_CPU_OPTIONS if device.platform == "cpu" else None)
    serialised = None
    with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):
        serialised = serialize_executable.serialize(executable) if keep else None
    return Compilation(executable, kernel_of(text), serialised)


def load(serialised: Any, devices: Sequence[jax.Device]) -> jax.stages.Compiled:
    where = {"backend": devices[0].client, "execution_devices": list(devices)}
    return serialize_executable.deserialize_and_load(*serialised, **where)


def kernel_of(lowered: str) -> str | None:
    """How the filters in the text of a lowered program run; see `Program`."""
    return "portable" if f"@{PORTABLE_MARK}" in lowered else "fused" if f"@{FUSED_MARK}" in lowered else None


def _may_be_kept(lowered: str, device: jax.Device) -> bool:
    """Whether a later process may skip lowering this program. If not, it is left to JAX's own cache."""
    # A library routine, or machine code of ours, is set up as a program that calls it is lowered.
    calls_library = set(re.findall(r'custom_call @"?([^"(]+)', lowered)) - {LAUNCH_TARGET}
    # A GPU's fallback must warn in every process, and may not be needed in the next.
    fell_back = device.platform == "gpu" and kernel_of(lowered) == "portable" and not build.is_turned_off()
    return not (calls_library or fell_back)


@functools.cache
def processor() -> tuple[str, str]:
    """What XLA's code for the host depends on."""
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine(), features
