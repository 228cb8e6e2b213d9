"""A launcher that runs the generated CUDA source on a CPU, so that the fused path is tested with no GPU."""

import ctypes
import subprocess
import tempfile
import threading
from pathlib import Path

import jax
import numpy as np

_ENTRY = """
template <class... Pointers> static void call(void (*kernel)(Pointers...), void **pointers) {
  struct InOrder { InOrder(void (*kernel)(Pointers...), Pointers... each) { kernel(each...); } };
  InOrder{kernel, (Pointers)*pointers++...};
}
extern "C" void launch(void **pointers, int blocks) {
  host::launch([](void **each) { call(KERNEL, each); }, pointers, blocks, THREADS);
}
"""
_one_at_a_time = threading.Lock()


class HostThreads:
    def __init__(self):
        self.device = jax.local_devices(backend="cpu")[0]
        self.kernels = []
        self.launches = []

    def compile(self, kernel):
        self.kernels.append(kernel)
        header = Path(__file__).with_name("host.h")
        with tempfile.TemporaryDirectory() as folder:
            command = ["c++", "-std=c++17", "-w", "-shared", "-fPIC", "-fno-gnu-unique", "-include", header]
            library = f"{folder}/kernel.so"
            subprocess.run(
                [*command, "-xc++", "-", "-o", library], input=kernel.source + _ENTRY, text=True, check=True
            )
            return ctypes.CDLL(library)

    def launch(self, kernel, code, series, operands, results):
        def run(*operands):
            # A GPU hands out its memory as it was left, so what is never written must show.
            written = [np.full(np.prod(r.shape) * r.dtype.itemsize, 0xFF, np.uint8) for r in results]
            arrays = [np.ascontiguousarray(operand) for operand in operands] + written
            with _one_at_a_time:
                self.launches.append(series)
                code.launch((ctypes.c_void_p * len(arrays))(*(a.ctypes.data for a in arrays)), series)
            return written

        # A callback's thread may not have 64-bit types turned on, so only bytes cross over.
        shapes = [jax.ShapeDtypeStruct((np.prod(r.shape) * r.dtype.itemsize,), np.uint8) for r in results]
        written = jax.pure_callback(run, shapes, *(jax.numpy.ravel(a).view(np.uint8) for a in operands))
        return [a.view(r.dtype).reshape(r.shape) for a, r in zip(written, results, strict=True)]
