"""Where work runs, and the JAX settings of the user that go with it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax

from jaxcp.backend import forks, notices
from jaxcp.errors import InputError

#: The settings that a `with` block can change. A new thread does not inherit them.
_OPTIONS = tuple(
    option
    for _, option in sorted(vars(jax).items())
    if isinstance(option, type(jax.enable_x64)) and option not in (jax.enable_x64, jax.default_device)
)

#: Settings with these words in their names watch what JAX does, and change no program.
_DIAGNOSTIC = ("guard", "log_compiles", "explain", "check", "no_tracing", "no_execution")
#: And those with these say only where things are kept, what is logged, and which devices are found.
_HOUSEKEEPING = ("cache", "log", "platform", "default_device", "traceback", "dump")
_PROGRAM_OPTIONS = tuple(
    option for option in _OPTIONS if not any(word in option.name for word in _DIAGNOSTIC)
)


def host() -> jax.Device:
    """This process's CPU, or JAX's default device if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def choose(device: jax.Device | str | None, *, batch: bool = False) -> jax.Device:
    """The device named, or else that of `jax.default_device`, or else the quicker one.

    The steps of one series follow each other, and a CPU takes each sooner than an accelerator does.
    So only a `batch` goes to the accelerator unasked.
    """
    forks.check()
    device = jax.default_device.value if device is None else device
    if device is None:
        return jax.local_devices()[0] if batch else host()
    if isinstance(device, jax.Device):
        if device.process_index != jax.process_index(device.client):
            raise InputError(f"device {device} belongs to another host: use one of jax.local_devices()")
        return device
    if not (isinstance(device, str) and device):
        raise InputError(f"device must be 'cpu', 'gpu' or a JAX device, not {device!r}")
    try:
        return jax.local_devices(backend=device)[0]
    except RuntimeError:
        found = " or ".join(sorted({repr(host().platform), repr(jax.default_backend())}))
        advice = ", or install jaxcp's cuda12 or cuda13 extra" if device in ("gpu", "cuda") else ""
        raise InputError(f"JAX has no {device!r} device here: use {found}{advice}") from None


def describe(devices: Sequence[jax.Device]) -> str:
    """Such as "cpu", "gpu (NVIDIA H100)" or "4 × gpu (NVIDIA H100)"."""
    first = devices[0]
    name = (
        first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
    )
    return name if len(devices) == 1 else f"{len(devices)} × {name}"


def free_memory(device: jax.Device) -> float:
    """The bytes that JAX may still take on a device; infinite if it does not say, as for a CPU."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def is_out_of_memory(error: BaseException) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or isinstance(error, MemoryError)


@dataclasses.dataclass(frozen=True)
class Context:
    """A device, a precision and the user's other JAX settings, to take to any thread.

    Attributes:
        settings: The value of each setting that a `with` block can change.
        listener: Who is told of compilations.
    """

    device: jax.Device
    dtype: str
    settings: tuple[Any, ...]
    listener: notices.Listener

    @classmethod
    def here(cls, device: jax.Device, dtype: str) -> Self:
        """With the settings of this thread, as they stand."""
        return cls(device, dtype, tuple(option.value for option in _OPTIONS), notices.listener.get())

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(_OPTIONS, self.settings, strict=True):
                if option.value != value:
                    stack.enter_context(option(value))
            stack.enter_context(on(self.device, self.dtype))
            stack.enter_context(notices.told_to(self.listener))
            yield


def on(device: jax.Device, dtype: str) -> contextlib.AbstractContextManager[None]:
    """Compute on a device in a precision, outside any mesh that the user has set."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    # A stream that XLA runs comes here for every point, and each context costs it a microsecond or two.
    if not has_mesh and (jax.default_device.value or _first_device()) is device:
        return jax.enable_x64(dtype == "float64")
    return _moved_to(device, dtype, has_mesh)


@functools.cache
def _first_device() -> jax.Device:
    return jax.local_devices()[0]


@contextlib.contextmanager
def _moved_to(device: jax.Device, dtype: str, has_mesh: bool) -> Iterator[None]:
    meshless = jax.set_mesh(None) if has_mesh else contextlib.nullcontext()
    with meshless, jax.default_device(device), jax.enable_x64(dtype == "float64"):
        yield


def program_settings() -> tuple[Any, ...]:
    """This thread's JAX settings that can change a program, apart from its device."""
    return tuple([option.value for option in (jax.enable_x64, *_PROGRAM_OPTIONS)])


def all_settings() -> list[tuple[str, Any]]:
    """The same by name, with the many more that only `jax.config` can change. This is slower."""
    ignored = (*_DIAGNOSTIC, *_HOUSEKEEPING)
    return sorted(each for each in jax.config.values.items() if not any(word in each[0] for word in ignored))
