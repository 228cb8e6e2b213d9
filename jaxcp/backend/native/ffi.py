"""Machine code as one operation of a program that XLA compiles, through XLA's foreign function interface."""

import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxcp.backend.native.code import code_of
from jaxcp.backend.native.memory import ALIGNMENT

#: The version of XLA's C interface whose structures `_handler` reads.
_MAJOR, _MINOR = 0, 1

_registered: set[str] = set()
_lock = threading.Lock()


def _handler(buffers: int) -> str:
    """`XLA_FFI_Error* handler(XLA_FFI_CallFrame*)`, which answers XLA's question about its version, or
    else gathers the pointers of its arguments and results, and runs.
    """
    return f"""
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, i64, ptr, i32, i32, i32 }}
%Buffer = type {{ i64, ptr, i32, ptr }}

define ptr @handler(ptr %frame) nounwind {{
entry:
  %pointers = alloca [{buffers} x ptr]
  %at_extension = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %at_extension
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %extended
extended:
  %at_type = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %at_type
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %call
answer:
  %at_metadata = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %at_metadata
  %at_version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store {{ i64, ptr, i32, i32 }} {{ i64 24, ptr null, i32 {_MAJOR}, i32 {_MINOR} }}, ptr %at_version
  %at_traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 5
  store i32 0, ptr %at_traits
  ret ptr null
call:
  %at_count = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 2
  %count = load i64, ptr %at_count
  br label %gather
gather:
  %number = phi i64 [0, %call], [%next, %gather]
  %is_argument = icmp ult i64 %number, %count
  %at_arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %at_results = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %at_list = select i1 %is_argument, ptr %at_arguments, ptr %at_results
  %list = load ptr, ptr %at_list
  %beyond = sub i64 %number, %count
  %place = select i1 %is_argument, i64 %number, i64 %beyond
  %at_buffer = getelementptr ptr, ptr %list, i64 %place
  %buffer = load ptr, ptr %at_buffer
  %at_data = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %at_data
  %slot = getelementptr ptr, ptr %pointers, i64 %number
  store ptr %data, ptr %slot
  %next = add i64 %number, 1
  %more = icmp ult i64 %next, {buffers}
  br i1 %more, label %gather, label %done
done:
  call void @run(ptr %pointers, ptr null)
  ret ptr null
}}
"""


def as_operation(jaxpr: ClosedJaxpr, keep: bool = True) -> Callable[..., Sequence[Array]]:
    """Compile a jaxpr, and give the JAX function that calls it. `code_of` has the rest."""
    handler = _handler(len(jaxpr.in_avals) + len(jaxpr.out_avals) + 1)
    code = code_of(jaxpr, handler, keep, optimise=not jax.config.values.get("jax_disable_most_optimizations"))
    assert not (code.layout.sizes or code.layout.open_buffers), "the handler passes no table of lengths"
    name = "jaxcp_" + code.name.replace("-", "_").removesuffix(".program")
    with _lock:
        if name not in _registered:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(code.address("handler")), platform="cpu")
            _registered.add(name)
    workspace = jax.ShapeDtypeStruct((code.layout.fixed_bytes + ALIGNMENT,), np.uint8)
    shapes = [
        jax.eval_shape(_words, jax.ShapeDtypeStruct(aval.shape, aval.dtype)) for aval in jaxpr.out_avals
    ]

    def call(*arguments: Array) -> list[Array]:
        *results, _ = jax.ffi.ffi_call(name, [*shapes, workspace])(*map(_words, arguments))
        return [
            jax.random.wrap_key_data(result, impl="threefry2x32") if _is_key(aval) else result
            for result, aval in zip(results, jaxpr.out_avals, strict=True)
        ]

    return call


def _is_key(value: Array | jax.core.ShapedArray) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _words(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array
