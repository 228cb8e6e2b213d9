"""A launcher that runs the generated CUDA source on a CPU, so that the fused path runs with no GPU."""

import ctypes
import re
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxcp.backend.fused import build
from jaxcp.backend.fused.translate import Kernel

_ENTRY = """
template <class... Pointers> static void call(void (*kernel)(Pointers...), void **pointers) {
  struct InOrder { InOrder(void (*kernel)(Pointers...), Pointers... each) { kernel(each...); } };
  InOrder{kernel, (Pointers)*pointers++...};
}
extern "C" void launch(void **pointers, int blocks, int flush) {
  host::launch([](void **each) { call(KERNEL, each); }, pointers, blocks, THREADS, flush);
}
"""
_one_at_a_time = threading.Lock()


def in_cudas_arithmetic(source: str) -> str:
    """Fuse each product into the sums that use it, and make float32's quotients and roots inexact."""
    products = {name: factors for name, *factors in re.findall(r"const \w+ (v\d+) = (\S+) \* (\S+);", source)}

    def fused(match: re.Match[str]) -> str:
        head, kind, left, sign, right = match.groups()
        if left in products:
            terms = (*products[left], f"{sign}({right})")
        elif right in products:
            terms = (f"{sign}({products[right][0]})", products[right][1], left)
        else:
            return match[0]
        return f"{head} = fma({', '.join(f'({kind}){term}' for term in terms)});"

    source = re.sub(r"(const (float|double) v\d+) = (\S+) ([-+]) (\S+);", fused, source)
    source = re.sub(r"(const float v\d+) = (\S+) / (\S+);", r"\1 = host::divide(\2, \3);", source)
    return re.sub(r"(const float v\d+) = sqrt\(", r"\1 = host::root(", source)


class HostThreads:
    """It computes as CUDA does, unless it is told to `flush` subnormal numbers.

    Attributes:
        optimise: Whether quick code matters more than a quick compilation.
        kernels: Those that it has compiled.
        launches: The number of series in each launch so far.
    """

    def __init__(self, optimise: bool = False) -> None:
        self.device = jax.local_devices(backend="cpu")[0]
        self.optimise = optimise
        self.flush = False
        self.kernels: list[Kernel] = []
        self.launches: list[int] = []

    def toolchain(self) -> tuple[object, ...]:
        return "c++", self.optimise

    def compile(self, kernel: Kernel) -> ctypes.CDLL:
        self.kernels.append(kernel)
        flags = ["-O1", "-march=native", "-fno-strict-aliasing"] if self.optimise else []
        header = Path(__file__).with_suffix(".h")
        command = [
            "c++",
            "-std=c++17",
            "-w",
            "-shared",
            "-fPIC",
            "-fno-gnu-unique",
            *flags,
            "-include",
            header,
        ]
        with tempfile.TemporaryDirectory() as folder:
            library = f"{folder}/kernel.so"
            source = in_cudas_arithmetic(kernel.source) + _ENTRY
            subprocess.run([*command, "-xc++", "-", "-o", library], input=source, text=True, check=True)
            return ctypes.CDLL(library)

    def launch(
        self,
        kernel: Kernel,
        code: ctypes.CDLL,
        series: int,
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> list[Array]:
        # A callback's thread may not have 64-bit types turned on, so only bytes cross over.
        shapes = [jax.ShapeDtypeStruct((np.prod(r.shape) * r.dtype.itemsize,), np.uint8) for r in results]

        def run(*operands: Array) -> list[np.ndarray]:
            # A GPU hands out its memory as it was left, so what is never written must show.
            written = [np.full(shape.shape, 0xFF, np.uint8) for shape in shapes]
            arrays = [np.ascontiguousarray(operand) for operand in operands] + written
            with _one_at_a_time:
                self.launches.append(series)
                pointers = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
                code.launch(pointers, series, self.flush)
            return written

        written = jax.pure_callback(run, shapes, *(jax.numpy.ravel(a).view(np.uint8) for a in operands))
        return [a.view(r.dtype).reshape(r.shape) for a, r in zip(written, results, strict=True)]


def stand_in_for_a_gpu() -> None:
    """From now on, give this process's CPU fused kernels."""
    launcher = HostThreads()
    build.LAUNCHERS["cpu"] = lambda: launcher
