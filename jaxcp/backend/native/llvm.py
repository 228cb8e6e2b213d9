"""LLVM's text to machine code, and machine code into this process. Only this file knows llvmlite."""

import functools
import importlib.util
import os
import platform
import re
import sys
import threading
import warnings
from typing import Any

from jaxcp.backend.jaxprs import UnsupportedError

#: On a processor with these, a loop takes so many bytes of each array per iteration. That is two
#: registers, whose chains of dependent instructions then overlap.
_VECTOR_BYTES = {"+avx512f": 128, "+avx2": 64}
_LEAST_VECTOR_BYTES = 32

_lock = threading.Lock()

#: Code stays loaded for as long as its library is held.
_libraries: dict[str, Any] = {}

#: The oldest llvmlite that is known to read our text. An older numba brings an older one.
_OLDEST = 0, 50

#: Why our code cannot be used on this system, once that is known.
_refusals: list[str] = []


def is_on() -> bool:
    """Whether nothing is known against compiling for this CPU. `trial.is_trusted` has the last word."""
    return os.environ.get("JAXCP_SINGLE_KERNEL") != "0" and _is_supported() and not _refusals


def refuse(reason: str) -> None:
    """Leave every later program to XLA, and say why."""
    _refusals.append(reason)
    warnings.warn(
        f"XLA compiles for this CPU, which takes several times longer, since {reason}", stacklevel=1
    )


def too_old() -> str | None:
    """What is wrong with the version of llvmlite, if anything."""
    import llvmlite

    if tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) >= _OLDEST:
        return None
    return f"llvmlite {llvmlite.__version__} is too old: install {'.'.join(map(str, _OLDEST))} or later"


@functools.cache
def _is_supported() -> bool:
    machines = ("x86_64", "aarch64", "arm64")
    has_llvm = importlib.util.find_spec("llvmlite") is not None
    return sys.platform in ("linux", "darwin") and platform.machine() in machines and has_llvm


@functools.cache
def _binding() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def target() -> tuple[str, str, str, tuple[object, ...]]:
    """All that machine code depends on: the system, the processor, its features, and LLVM's versions."""
    import llvmlite

    llvm = _binding()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # On some systems the processor's name says it all.
        features = ""
    versions = (*llvm.llvm_version_info, llvmlite.__version__)
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, versions


def vector_bytes() -> int:
    features = target()[2].split(",")
    return next((size for name, size in _VECTOR_BYTES.items() if name in features), _LEAST_VECTOR_BYTES)


@functools.cache
def _machine(triple: str, processor: str, features: str, level: int) -> Any:
    own = _binding().Target.from_triple(triple)
    return own.create_target_machine(processor, features, opt=level, reloc="pic", codemodel="small")


def compile_text(text: str, optimise: bool) -> bytes:
    """An object file. The text is already vectorised, so LLVM has only to choose its instructions.

    Its first level does that well enough. With none it takes a third of the time, and the code 40% longer.
    """
    llvm = _binding()
    triple, processor, features, _ = target()
    machine = _machine(triple, processor, features, int(optimise))
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _linker() -> Any:
    return _binding().create_lljit_compiler(use_jit_link=True, suppress_errors=True)


def load(name: str, code: bytes, symbol: str) -> int:
    """The address of a function in an object file. Files of one name must be the same.

    Raises:
        UnsupportedError: If the system will not link it. XLA then compiles all later programs too.
    """
    with _lock:
        if name not in _libraries:
            builder = _binding().JITLibraryBuilder().add_object_img(code).add_current_process()
            try:
                _libraries[name] = builder.export_symbol(symbol).link(_linker(), name)
            except RuntimeError as error:
                refuse(f"our machine code cannot be loaded on this system ({error})")
                raise UnsupportedError(_refusals[-1]) from error
        return _libraries[name][symbol]
