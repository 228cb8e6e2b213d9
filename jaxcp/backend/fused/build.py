"""Build the kernel of a loop once, try it against the portable path, and launch it over a batch."""

import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcp.backend import devices
from jaxcp.backend.fused import cuda
from jaxcp.backend.fused.source import UnsupportedError
from jaxcp.backend.fused.translate import Kernel, translate

#: Rounding can tip one pruning of a trial the other way, so a kernel fails only if all of these do.
_TRIALS = 3

#: The portable side of a trial runs once, on a few points, and is not worth optimising.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}

#: From a loop's arguments to its results, on the host; and one way to run any loop so.
Runner = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
Execute = Callable[["Loop"], Runner]


class Loop(Protocol):
    """A loop over one series that may become a kernel."""

    @property
    def jaxpr(self) -> ClosedJaxpr: ...

    @property
    def slots(self) -> int: ...

    def __hash__(self) -> int: ...

    def trial(self, execute: Execute, random: np.random.Generator) -> Sequence[np.ndarray]:
        """Results on made-up arguments, which must not depend on how it is executed."""


#: Compiled code, in a form that only the launcher which made it knows.
Code: TypeAlias = Any


class Launcher(Protocol):
    """How one platform compiles and launches a kernel. See `Kernel` for its parameters."""

    device: jax.Device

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


#: By platform and kernel name: the code that passed its trial, or else a `_Fault`.
_built: dict[tuple[str, str], Code] = {}
_locks: dict[tuple[str, str], threading.Lock] = {}


@dataclasses.dataclass(frozen=True)
class _Fault:
    reason: str


def fuse(loop: Loop, platform: str) -> Fused | None:
    """The loop's kernel, or None for the portable path: with a warning, if the platform has kernels."""
    if platform not in LAUNCHERS or is_turned_off() or (launcher := LAUNCHERS[platform]()) is None:
        return None
    try:
        kernel = translate(loop.jaxpr, loop.slots)
    except UnsupportedError as error:
        _warn(str(error))
        return None
    key = platform, kernel.name
    with _locks.setdefault(key, threading.Lock()):
        if key not in _built:
            _built[key] = _build(loop, kernel, launcher, platform)
    if isinstance(code := _built[key], _Fault):
        _warn(code.reason)
        return None
    return Fused(loop, kernel, launcher, code)


def is_turned_off() -> bool:
    return os.environ.get("JAXCP_FUSED") == "0"


def _warn(reason: str) -> None:
    message = f"the fused kernel is not used, since {reason}; the portable path is right, but much slower"
    warnings.warn(message, stacklevel=1)


def _build(loop: Loop, kernel: Kernel, launcher: Launcher, platform: str) -> Code:
    """A kernel's code once it agrees with the portable path, or else a `_Fault`."""
    dtype = "float64" if jax.enable_x64.value else "float32"
    portable: Execute = functools.cache(_portable)

    def trial(execute: Execute, seed: int) -> Sequence[np.ndarray]:
        with devices.on(devices.host(), dtype):
            return loop.trial(execute, np.random.default_rng(seed))

    @functools.cache
    def fused(each: Loop) -> Runner:
        # The trial of a backward sweep runs the forward one first.
        run = Fused(loop, kernel, launcher, code) if each is loop else fuse(each, platform)
        return portable(each) if run is None else _on_one_series(run, launcher.device)

    # New threads are outside whatever is being traced, and each side compiles while the other does.
    with ThreadPoolExecutor(2) as pool:
        expected = pool.submit(trial, portable, 0)
        try:
            code = launcher.compile(kernel)
            for seed in range(_TRIALS):
                found = pool.submit(trial, fused, seed).result()
                if all(map(_agree, found, expected.result())):
                    return code
                expected = pool.submit(trial, portable, seed + 1)
        except Exception as error:
            if devices.is_out_of_memory(error):
                raise
            return _Fault(f"it could not be built and tried ({error})")
    return _Fault("its results differ from the portable path's")


def _portable(loop: Loop) -> Runner:
    host = devices.host()
    program = jax.jit(
        jaxpr_as_fun(loop.jaxpr), compiler_options=_UNOPTIMISED if host.platform == "cpu" else None
    )
    return lambda arguments: jax.device_get(program(*jax.device_put(arguments, host)))


def _on_one_series(fused: Fused, device: jax.Device) -> Runner:
    program = jax.jit(lambda *operands: [result[0] for result in fused(operands, 1)])
    return lambda arguments: jax.device_get(program(*jax.device_put(arguments, device)))


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Equal, with a third of the digits right. A fault in a launch or a translation leaves none."""
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    scale = np.abs(expected).max(initial=1, where=np.isfinite(expected))
    tolerance = np.finfo(expected.dtype).eps ** (1 / 3)
    return np.allclose(found, expected, rtol=0, atol=tolerance * scale, equal_nan=True)
