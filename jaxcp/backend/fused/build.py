"""Build the kernel of a loop once, try it against the portable path, and launch it over a batch."""

import contextlib
import contextvars
import dataclasses
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend import devices
from jaxcp.backend.fused import cuda, trial
from jaxcp.backend.fused.translate import Kernel, translate
from jaxcp.backend.fused.trial import Loop
from jaxcp.backend.jaxprs import UnsupportedError

#: Compiled code, in a form that only the launcher which made it knows.
Code: TypeAlias = Any


class Launcher(Protocol):
    """How one platform compiles and launches a kernel. See `Kernel` for its parameters."""

    device: jax.Device

    def toolchain(self) -> tuple[object, ...]:
        """All that compiled code depends on, besides its source."""

    def compile(self, kernel: Kernel) -> Code: ...

    def launch(
        self,
        kernel: Kernel,
        code: Code,
        series: int,
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[Array]: ...


#: The platforms with fused kernels, and a function that finds the launcher of each.
LAUNCHERS: dict[str, Callable[[], Launcher | None]] = {"cuda": cuda.find}


@dataclasses.dataclass(frozen=True)
class Fused:
    """A loop with its compiled kernel."""

    loop: Loop
    kernel: Kernel
    launcher: Launcher
    code: Code

    def __call__(self, operands: Sequence[Array], series: int) -> list[Array]:
        """Run a batch. An operand that the series share has no axis for them; every result has one."""
        kernel = self.kernel
        in_avals = self.loop.jaxpr.in_avals
        out_avals = self.loop.jaxpr.out_avals
        strides = [
            *(in_avals[n].size * (np.ndim(operands[n]) > in_avals[n].ndim) for n in kernel.operands),
            *(out_avals[n].size for n in kernel.results),
            kernel.scratch_words,
        ]
        shapes = [jax.ShapeDtypeStruct((series, *aval.shape), aval.dtype) for aval in out_avals]
        scratch = jax.ShapeDtypeStruct((series, kernel.scratch_words), np.uint32)
        *written, _ = self.launcher.launch(
            kernel,
            self.code,
            series,
            [jnp.array([*kernel.lengths, *strides], jnp.int32), *(operands[n] for n in kernel.operands)],
            [*(shapes[n] for n in kernel.results), scratch],
        )
        results = dict(zip(kernel.results, written, strict=True))
        return [results[n] if n in results else jnp.zeros_like(shape) for n, shape in enumerate(shapes)]


#: By platform and kernel name: its code; and for each set of lengths that it was tried at, its fault or None.
_built: dict[tuple[str, str], tuple[Code, dict[tuple[int, ...], str | None]]] = {}
_locks: dict[tuple[str, str], threading.Lock] = {}

_turned_off = contextvars.ContextVar("turned_off", default=False)


def fuse(loop: Loop, platform: str, series: int) -> Fused | None:
    """The loop's kernel, or None for the portable path: with a warning, if the platform has kernels."""
    if platform not in LAUNCHERS or is_turned_off() or (launcher := LAUNCHERS[platform]()) is None:
        return None
    try:
        kernel = translate(loop.jaxpr, loop.slots)
        _check_memory(kernel, launcher.device, series)
        with _locks.setdefault((platform, kernel.name), threading.Lock()):
            return _tried(loop, kernel, launcher, platform)
    except UnsupportedError as error:
        warn(str(error))
        return None


def is_turned_off() -> bool:
    return _turned_off.get() or os.environ.get("JAXCP_FUSED") == "0"


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    """Give what this thread lowers no fused kernels."""
    token = _turned_off.set(True)
    try:
        yield
    finally:
        _turned_off.reset(token)


def toolchain(device: jax.Device) -> tuple[object, ...]:
    """What the kernels in a device's programs depend on, besides their source."""
    find = LAUNCHERS.get("cuda" if device.platform == "gpu" else device.platform)
    return launcher.toolchain() if find and (launcher := find()) else ()


def warn(reason: str) -> None:
    message = f"the fused kernel is not used, since {reason}; the portable path is right, but much slower"
    warnings.warn(message, stacklevel=1)


def _check_memory(kernel: Kernel, device: jax.Device, series: int) -> None:
    if (scratch := 4 * kernel.scratch_words * series) > devices.free_memory(device):
        raise UnsupportedError(
            f"it would run out of memory: {series:,} series need {scratch / 1e9:,.2f} GB of scratch space"
        )


def _tried(loop: Loop, kernel: Kernel, launcher: Launcher, platform: str) -> Fused:
    """The kernel, once it has passed its trial at these lengths. A shorter series proves less.

    Raises:
        UnsupportedError: If it fails.
    """
    key = platform, kernel.name
    code, faults = _built.get(key, (None, {}))
    if kernel.lengths not in faults and not any(faults.values()):
        dtype = "float64" if jax.enable_x64.value else "float32"

        def on_host(work: Callable[..., Any], *arguments: Any) -> Any:
            with devices.on(devices.host(), dtype):
                return work(*arguments)

        # New threads are outside whatever is being traced, and each side compiles while the other does.
        with ThreadPoolExecutor(1) as pool:
            cases = pool.submit(on_host, trial.cases, loop)
            try:
                code = code or launcher.compile(kernel)
                fused = Fused(loop, kernel, launcher, code)
                passed = pool.submit(on_host, _passes, fused, cases.result()).result()
                faults[kernel.lengths] = None if passed else "its results differ from the portable path's"
            except Exception as error:
                if devices.is_out_of_memory(error):
                    # This is not held against it, since there may be room later.
                    raise UnsupportedError(f"it ran out of memory in its trial ({error})") from error
                faults[kernel.lengths] = f"it could not be built and tried ({error})"
        _built[key] = code, faults
    if fault := next(filter(None, faults.values()), None):
        raise UnsupportedError(fault)
    return Fused(loop, kernel, launcher, code)


def _passes(fused: Fused, cases: Sequence[trial.Case]) -> bool:
    operands = jax.device_put(trial.operands(cases), fused.launcher.device)
    results = jax.jit(lambda *operands: fused(operands, len(cases)))(*operands)
    return trial.passes(fused.loop, cases, jax.device_get(results))
