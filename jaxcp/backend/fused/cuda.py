"""Compile CUDA source with NVRTC, and launch it from inside a JAX program.

NVRTC comes with JAX's CUDA wheels, so nothing is built on installing. The launch is a call that
is internal to XLA, and this file alone knows of it.
"""

import contextlib
import ctypes
import functools
import importlib.metadata
import importlib.util
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
from jax import Array

from jaxcp.backend.fused.translate import Kernel

LAUNCH_TARGET = "__gpu$xla.gpu.ptx"

#: In float32, divide and take roots to within 2 units in the last place, as XLA does. The exact
#: forms have a branch, across which the work on a thread's several slots cannot overlap.
_OPTIONS = ("--std=c++17", "--prec-div=false", "--prec-sqrt=false")

#: The newest card and the PTX that the oldest driver which JAX supports can read.
_CAPABILITY_OF_CUDA_12 = 90
_PTX_OF_CUDA_12 = "8.0"


class Cuda:
    """Kernels on this process's NVIDIA GPUs."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        # A trial should not take memory on a card that the work does not use.
        self.device = next((each for each in devices if each == jax.default_device.value), devices[0])
        # The driver compiles PTX for its own card, which may be newer than the target.
        self._capability = min(int(device.compute_capability.replace(".", "")) for device in devices)
        version = re.search(r"cuda (\d+)\d{3}", self.device.client.platform_version)
        self._major = version[1] if version else ""

    def toolchain(self) -> tuple[object, ...]:
        try:
            compiler = _version(_nvrtc(self._major))
        except FileNotFoundError:
            compiler = None
        return self._capability, compiler, _driver_version(), *_nvidia_packages(), _driver_build()

    def compile(self, kernel: Kernel) -> str:
        return to_ptx(kernel.source, self._capability, self._major, _driver_version())

    def launch(
        self,
        kernel: Kernel,
        code: str,
        series: int,
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[Array]:
        escaped = re.sub(r'[^ -~]|["\\]', lambda match: f"\\{ord(match[0]):02X}", code)
        places = ", ".join(str(len(operands) + number) for number in range(len(results)))
        config = (
            f'{{name = "{kernel.name}", kernel_type = "ptx", kernel_data = "{escaped}", '
            f"grid_x = {series}, grid_y = 1, grid_z = 1, "
            f"block_x = {kernel.threads}, block_y = 1, block_z = 1, "
            f"shared_mem_bytes = 0, output_indices = [{places}]}}"
        )
        call = jax.ffi.ffi_call(
            LAUNCH_TARGET, results, custom_call_api_version=2, legacy_backend_config=config
        )
        return call(*operands)


def find() -> Cuda | None:
    """The launcher, or None where a program is lowered for CUDA with no GPU at hand."""
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError:
        return None
    return Cuda(devices)


def to_ptx(source: str, capability: int, major: str = "", driver: tuple[int, int] | None = None) -> str:
    """Compile CUDA source to PTX.

    Args:
        source: The source.
        capability: The card's compute capability, such as 90.
        major: The major version of CUDA whose NVRTC to prefer.
        driver: The newest version of CUDA that the driver knows, if that is known.
    """
    nvrtc = _nvrtc(major)
    if driver is None or driver >= _version(nvrtc):
        return _compile(nvrtc, source, capability)
    # JAX runs on a driver that is older than its wheels, but the driver refuses PTX marked as newer
    # than itself. Our kernels use nothing that came after CUDA 12.0, apart from one hint.
    ptx = _compile(nvrtc, source, min(capability, _CAPABILITY_OF_CUDA_12))
    ptx = re.sub(r'\.pragma "used_bytes_mask[^"]*";', "", ptx)
    return re.sub(r"(?m)^\.version .*$", f".version {_PTX_OF_CUDA_12}", ptx, count=1)


def _version(nvrtc: ctypes.CDLL) -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


@functools.cache
def _nvidia_packages() -> list[str]:
    """The wheels of NVIDIA's compilers and of JAX's plugin. NVRTC itself does not tell its patch level."""
    names = (f"{each.name} {each.version}" for each in importlib.metadata.distributions())
    return sorted(name for name in names if re.match(r"nvidia.(cuda.nv|nvjitlink)|jax.cuda", name))


def _driver_build() -> str:
    """The driver's own release, which is finer than the version of CUDA that it knows."""
    with contextlib.suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    return ""


def _driver_version() -> tuple[int, int] | None:
    version = ctypes.c_int()
    with contextlib.suppress(OSError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    return (version.value // 1000, version.value % 1000 // 10) if version.value else None


def _compile(nvrtc: ctypes.CDLL, source: str, capability: int) -> str:
    count = ctypes.c_int()
    nvrtc.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    known = (ctypes.c_int * count.value)()
    nvrtc.nvrtcGetSupportedArchs(known)
    target = max((each for each in known if each <= capability), default=capability)
    options = [option.encode() for option in (f"--gpu-architecture=compute_{target}", *_OPTIONS)]
    program = ctypes.c_void_p()

    def text(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.value.decode()

    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"jaxcp.cu", 0, None, None)
    try:
        if nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options)):
            raise RuntimeError(f"NVRTC failed: {text('ProgramLog')[:500]}")
        return text("PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@functools.cache
def _nvrtc(major: str) -> ctypes.CDLL:
    # Another package may have brought the NVRTC of a newer CUDA, whose output the driver cannot read.
    for path in sorted(_libraries(), key=lambda path: path.suffix != f".{major}"):
        with contextlib.suppress(OSError):
            # NVRTC opens this companion by its bare name, which is found only if it is already loaded.
            for companion in path.parent.glob("libnvrtc-builtins.so.*") if path.is_absolute() else ():
                ctypes.CDLL(str(companion))
            return ctypes.CDLL(str(path))
    raise FileNotFoundError("NVRTC was not found: install jaxcp's cuda12 or cuda13 extra")


def _libraries() -> Iterator[Path]:
    """The NVRTC of each of NVIDIA's wheels, and then names that the system may know."""
    wheels = importlib.util.find_spec("nvidia")
    for folder in (wheels and wheels.submodule_search_locations) or ():
        yield from sorted(Path(folder).glob("*/lib/libnvrtc.so.*"))
    yield from map(Path, ("libnvrtc.so.12", "libnvrtc.so.13", "libnvrtc.so"))
