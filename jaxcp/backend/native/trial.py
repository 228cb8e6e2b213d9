"""The trial of the CPU's compiler, once for each machine and set of versions.

A small program with each kind of node is compiled, and is called in both ways: with NumPy arrays and an open
length, and from XLA. Its results must be those of NumPy and Python, which need no compiling.
"""

import math
import platform
import statistics
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import cache, devices
from jaxcp.backend.elastic import Elastic, Length, fixed
from jaxcp.backend.native import ffi, llvm
from jaxcp.backend.native.executable import Executable

#: Several vectors of any width, and a part of one.
_LENGTH = 77

#: Threefry-2x32's first known answer in Random123 (Salmon and others, 2011): for a key and a counter of 0.
_THREEFRY_OF_ZERO = 0x6B200159, 0x99BA4EFE

_lock = threading.Lock()
_tried = threading.Event()


def is_trusted() -> bool:
    """Whether programs for this CPU are ours to compile. If not, XLA compiles them."""
    if llvm.is_on() and not _tried.is_set():
        with _lock:
            if not _tried.is_set():
                # A new thread is outside whatever is being traced.
                with ThreadPoolExecutor(1) as pool:
                    fault = pool.submit(_fault).result()
                try:
                    if fault and llvm.is_on():
                        llvm.refuse(fault)
                finally:
                    _tried.set()
    return llvm.is_on()


def _fault() -> str | None:
    """Why the compiler may not be used. Only a pass is kept, so that each process warns of a failure."""
    try:
        if reason := llvm.too_old():
            return reason
        system = platform.system(), platform.release()
        name = cache.entry_name("trial", repr((cache.software(), llvm.target(), system)))
        if cache.read(name) is None:
            if not _passes():
                return "jaxcp's own compiler gave wrong results in its trial"
            cache.write(name, b"")
    except Exception as error:
        return f"jaxcp's own compiler failed its trial ({type(error).__name__}: {str(error)[:200]})"
    return None


def _passes() -> bool:
    random = np.random.default_rng(0)
    values = random.uniform(0.1, 0.9, _LENGTH)
    places = random.integers(0, _LENGTH, _LENGTH, np.int32)
    key = np.zeros(2, np.uint32)

    length = Length("points", 1, _LENGTH)
    arguments = Elastic(values, (length,)), Elastic(places, (length,)), key
    with devices.on(devices.host(), "float64"), jax.disable_jit(False), jax.transfer_guard("allow"):
        direct = fixed(Executable.of(_program, arguments, {}, keep=False)(arguments, {}))
        single = values.astype(np.float32), places, key
        operation = ffi.as_operation(jax.make_jaxpr(_program)(*single), keep=False)
        through_xla = jax.device_get(jax.jit(operation)(*single))
    return all(
        np.allclose(found, expected, rtol=tolerance, atol=tolerance)
        for results, tolerance in ((direct, 1e-11), (through_xla, 1e-4))
        for found, expected in zip(results, _expected(values, places), strict=True)
    ) and all(tuple(results[-1]) == _THREEFRY_OF_ZERO for results in (direct, through_xla))


def _program(values: Array, places: Array, key: Array) -> list[Array]:
    def step(total: Array, value: Array) -> tuple[Array, Array]:
        total = lax.cond(value > 0.5, lambda: total + value, lambda: total * value)
        return total, total

    return [
        jnp.exp(-20 * values) + jnp.log(values) / jnp.sqrt(values) + jnp.sin(values),
        lax.lgamma(20 * values) + lax.erf_inv(values),
        jnp.stack([values.sum(), values.max(), values.argmin().astype(values.dtype)]),
        jnp.cumsum(jnp.where(values > 0.5, jnp.floor(10 * values), values).astype(np.int32)),
        values.at[places].add(values[places]),
        (values[:, None] * jnp.arange(3, dtype=values.dtype)[None]).sum(axis=0),
        lax.scan(step, values[0], values)[1],
        lax.while_loop(lambda each: each.sum() < 1000, lambda each: 2 * each, values),
        jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), 0)),
    ]


def _expected(values: np.ndarray, places: np.ndarray) -> list[np.ndarray | Sequence[float]]:
    totals = [values[0]]
    for value in values:
        totals.append(totals[-1] + value if value > 0.5 else totals[-1] * value)
    quantile = statistics.NormalDist().inv_cdf
    return [
        np.exp(-20 * values) + np.log(values) / np.sqrt(values) + np.sin(values),
        [math.lgamma(20 * value) + quantile((1 + value) / 2) / math.sqrt(2) for value in values],
        [values.sum(), values.max(), int(values.argmin())],
        np.cumsum(np.floor(10 * values) * (values > 0.5)),
        values * (1 + np.bincount(places, minlength=len(values))),
        values.sum() * np.arange(3),
        totals[1:],
        values * 2 ** math.ceil(math.log2(1000 / values.sum())),
        _THREEFRY_OF_ZERO,
    ]
