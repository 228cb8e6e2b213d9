"""Run a small loop as one compiled kernel on a CPU.

XLA's CPU runtime dispatches each fused operation separately, and on a few hundred particles the
dispatch costs more than the arithmetic. A call marked `xla_cpu_small_call` is compiled whole, but
it may hold only simple operations on small arrays, which `vmap` and `grad` would break. So
`as_kernel` is a primitive of its own that postpones the choice to lowering:

- under `vmap` a CPU loops over the batch, one kernel at a time, and other devices vectorise;
- under `grad` it saves only its inputs and recomputes the rest, like `jax.checkpoint`;
- a body that the kernel emitter cannot take is compiled in the ordinary way.

Set the environment variable JAXCP_SINGLE_KERNEL=0 to turn the marking off.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_NAMES = """
    abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp closed_call concatenate
    cond convert_element_type copy cos cumsum custom_jvp_call custom_vjp_call digamma div
    dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow random_bits random_fold_in random_unwrap random_wrap reduce
    reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum rem remat2 reshape rev
    rsqrt scan select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh transpose unstack while xor
"""
#: The primitives that the kernel emitter is known to take.
_SIMPLE = frozenset(_NAMES.split())

#: XLA hands reductions of this many elements to a library, which a single kernel cannot call.
_LARGE_REDUCTION = 4096


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a pure function of pytrees, which must close over no traced value."""
    return _wrap(function, _Plain)


def as_outer_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`as_kernel` for a long loop over smaller kernels. `grad` sees through it, down to those."""
    return _wrap(function, _Whole)


def _wrap(function: Callable[..., Any], program: Callable[[Any], "_Program"]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _kernel.bind(*jax.tree.leaves(arguments), program=program(jaxpr))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


class _Program:
    """A flat function of arrays, as the primitive's parameter."""

    def outputs(self) -> list[Any]:
        raise NotImplementedError

    def run(self, *arguments: Array, cpu: bool) -> Sequence[Array]:
        raise NotImplementedError

    def tangent(self, moving: tuple[bool, ...]) -> "_Program":
        """The program (arguments, tangents of the moving ones) -> tangents of float results."""
        raise NotImplementedError


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _chosen(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def _merged(values: Sequence[Any], flags: Sequence[bool], chosen: Sequence[Any]) -> list[Any]:
    """The values, with the flagged ones replaced in turn."""
    supply = iter(chosen)
    return [next(supply) if flag else value for value, flag in zip(values, flags, strict=True)]


def _shapes(avals: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


@dataclasses.dataclass(frozen=True, eq=False)
class _Plain(_Program):
    jaxpr: Any

    def outputs(self) -> list[Any]:
        return self.jaxpr.out_avals

    def run(self, *arguments: Array, cpu: bool) -> Sequence[Array]:
        function = core.jaxpr_as_fun(self.jaxpr)
        if not cpu or os.environ.get("JAXCP_SINGLE_KERNEL") == "0" or not _is_simple(self.jaxpr.jaxpr):
            return function(*arguments)
        # XLA aborts on a kernel with a parameter that nothing reads, so the call returns them all.
        results = jax.jit(lambda *values: [*function(*values), *lax.optimization_barrier(values)])(*arguments)
        results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
        return results[: len(self.outputs())]

    def tangent(self, moving: tuple[bool, ...]) -> _Program:
        return _Tangent(self, moving)


class _Whole(_Plain):
    """A program that differentiation sees through."""


@dataclasses.dataclass(frozen=True)
class _Tangent(_Program):
    primal: _Plain
    moving: tuple[bool, ...]

    def outputs(self) -> list[Any]:
        return [aval for aval in self.primal.outputs() if _is_float(aval)]

    def _around(self, arguments: Sequence[Array]) -> tuple[Callable[..., list[Array]], list[Array]]:
        """The float results as a function of the moving arguments, and where those stand."""

        def partial(*moved: Array) -> list[Array]:
            merged = _merged(arguments, self.moving, moved)
            return [r for r in core.jaxpr_as_fun(self.primal.jaxpr)(*merged) if _is_float(r)]

        return partial, _chosen(arguments, self.moving)

    @functools.cached_property
    def forward(self) -> _Plain:
        def push(*values: Array) -> list[Array]:
            count = len(self.moving)
            return jax.jvp(*self._around(values[:count]), list(values[count:]))[1]

        inputs = _shapes(self.primal.jaxpr.in_avals)
        return _Plain(jax.make_jaxpr(push)(*inputs, *_chosen(inputs, self.moving)))

    @functools.cached_property
    def backward(self) -> _Plain:
        def pull(*values: Array) -> tuple[Array, ...]:
            count = len(self.moving)
            partial, moved = self._around(values[:count])
            return jax.vjp(partial, *moved)[1](list(values[count:]))

        return _Plain(jax.make_jaxpr(pull)(*_shapes(self.primal.jaxpr.in_avals), *_shapes(self.outputs())))

    def run(self, *arguments: Array, cpu: bool) -> Sequence[Array]:
        return self.forward.run(*arguments, cpu=cpu)

    def tangent(self, moving: tuple[bool, ...]) -> _Program:
        return self.forward.tangent(moving)


@dataclasses.dataclass(frozen=True)
class _Mapped(_Program):
    inner: _Program
    batched: tuple[bool, ...]
    size: int

    def outputs(self) -> list[Any]:
        return [jax.core.ShapedArray((self.size, *a.shape), a.dtype) for a in self.inner.outputs()]

    def run(self, *arguments: Array, cpu: bool) -> Sequence[Array]:
        def one(sliced: Sequence[Array]) -> Sequence[Array]:
            return self.inner.run(*_merged(arguments, self.batched, sliced), cpu=cpu)

        mapped = _chosen(arguments, self.batched)
        return lax.map(one, mapped) if cpu else jax.vmap(one)(mapped)

    def tangent(self, moving: tuple[bool, ...]) -> _Program:
        batched = (*self.batched, *_chosen(self.batched, moving))
        return _Mapped(self.inner.tangent(moving), batched, self.size)


def _is_simple(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        program = equation.params.get("program")
        if isinstance(program, _Plain) and _is_simple(program.jaxpr.jaxpr):
            continue
        if name not in _SIMPLE:
            return False
        if name.startswith(("reduce_", "cum")) and equation.invars[0].aval.size >= _LARGE_REDUCTION:
            return False
        if not all(map(_is_simple, core.jaxprs_in_params(equation.params))):
            return False
    return True


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, program: _Program) -> tuple:
    moving = tuple(not isinstance(t, ad.Zero) and _is_float(t) for t in tangents)
    inner = program
    while isinstance(inner, _Mapped):
        inner = inner.inner
    if isinstance(inner, _Whole):
        return jax.jvp(
            lambda *moved: program.run(*_merged(primals, moving, moved), cpu=False),
            _chosen(primals, moving),
            _chosen(tangents, moving),
        )
    results = _kernel.bind(*primals, program=program)
    pushed = iter(_kernel.bind(*primals, *_chosen(tangents, moving), program=program.tangent(moving)))
    return results, [
        next(pushed) if _is_float(r) else ad.Zero(jax.typeof(r).to_tangent_aval()) for r in results
    ]


def _reversed(program: _Program) -> tuple[_Program, int]:
    """The transpose of a tangent program, and how many of its arguments are not tangents."""
    if isinstance(program, _Tangent):
        return program.backward, len(program.moving)
    assert isinstance(program, _Mapped)
    inner, count = _reversed(program.inner)
    batched = program.batched[:count] + (True,) * len(program.outputs())
    return _Mapped(inner, batched, program.size), count


def _transpose(cotangents: Sequence[Any], *arguments: Any, program: _Program) -> list[Any]:
    backward, count = _reversed(program)
    pulled = _kernel.bind(*arguments[:count], *map(ad.instantiate_zeros, cotangents), program=backward)
    shared: list[list[int]] = [[] for _ in pulled]
    axis = 0
    while isinstance(program, _Mapped):
        for axes, batched in zip(shared, program.batched[count:], strict=True):
            axes += [] if batched else [axis]
        program, axis = program.inner, axis + 1
    return [None] * count + [
        value.sum(axis=axes) if ad.is_undefined_primal(argument) else None
        for value, axes, argument in zip(pulled, shared, arguments[count:], strict=True)
    ]


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], *, program: _Program) -> tuple:
    batched = tuple(axis is not None for axis in axes)
    moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arguments, axes, strict=True)]
    results = _kernel.bind(*moved, program=_Mapped(program, batched, len(_chosen(moved, batched)[0])))
    return results, [0] * len(results)


def _lowering(cpu: bool) -> Any:
    return mlir.lower_fun(lambda *arguments, program: program.run(*arguments, cpu=cpu), multiple_results=True)


_kernel = core.Primitive("jaxcp_kernel")
_kernel.multiple_results = True
_kernel.def_impl(lambda *arguments, program: program.run(*arguments, cpu=False))
_kernel.def_abstract_eval(lambda *_, program: program.outputs())
ad.primitive_jvps[_kernel] = _differentiate
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, _lowering(cpu=False))
mlir.register_lowering(_kernel, _lowering(cpu=True), platform="cpu")
