"""Loops that each platform runs in its own way, under any JAX transformation.

How a loop is best run depends on the device, which is not known while it is traced, and `vmap` and
`grad` would take a plain loop apart before then. So these wrappers bind a primitive of their own,
which postpones the choice to lowering:

- a CPU runs the loop as one function, which `native` compiles, and takes a batch one series after another;
- an NVIDIA GPU runs an outer kernel as one fused kernel, a block of threads for each series;
- anything else takes the portable path: the same jaxpr through XLA, vectorised over the batch.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcp.backend import loops, meshes, notices
from jaxcp.backend.fused import build
from jaxcp.backend.jaxprs import Traced, UnsupportedError
from jaxcp.backend.loops import Mapped, Outer, Plain, Program, chosen, is_float, merged
from jaxcp.backend.native import ffi, trial

T = TypeVar("T")

#: The names under which a lowered program shows how its outer kernels run.
FUSED_MARK = "jaxcp_fused"
PORTABLE_MARK = "jaxcp_portable"


def as_kernel(
    function: Callable[..., PyTree], *, wide: Callable[..., PyTree] | None = None
) -> Callable[..., PyTree]:
    """Wrap a pure function of pytrees, which must close over no traced value.

    Under `grad` it saves only its inputs and recomputes the rest, like `jax.checkpoint`.

    Args:
        function: The function.
        wide: The same function for the portable path on an accelerator, where each operation is a
            launch, and so a few large operations are quicker than many small ones.
    """

    def program(jaxpr: core.ClosedJaxpr, structure: PyTreeDef) -> Program:
        return Plain(jaxpr, wide and (lambda *leaves: jax.tree.leaves(wide(*structure.unflatten(leaves)))))

    return _wrap(function, program)


def as_outer_kernel(
    function: Callable[..., PyTree], slots: int, example: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """`as_kernel` for a long loop over smaller kernels. Under `grad` it saves the inputs of those.

    Args:
        function: The function.
        slots: The length of the axes that a fused kernel distributes over its threads.
        example: Does the job of `trial.Loop.test_inputs`, given a NumPy generator, the number of the series,
            and then the shapes of the real arguments.
    """

    def program(jaxpr: core.ClosedJaxpr, structure: PyTreeDef) -> Program:
        def flat(arguments: PyTree) -> list[np.ndarray]:
            leaves = zip(jax.tree.leaves(arguments), jaxpr.in_avals, strict=True)
            return [np.asarray(leaf, aval.dtype) for leaf, aval in leaves]

        shapes = structure.unflatten(loops.shapes(jaxpr.in_avals))
        return Outer(jaxpr, slots, lambda random, series: list(map(flat, example(random, series, *shapes))))

    return _wrap(function, program)


def meshless(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function with loops one kernel, so that a CPU compiles it whole and its arrays' types may
    hold a mesh. Its keywords must be static.
    """

    @functools.wraps(function)
    def wrapped(*arguments: PyTree, **static: Hashable) -> T:
        has_mesh = meshes.shows_in(arguments)
        spreads = any(isinstance(value, Mesh) for value in static.values())
        if not (has_mesh or (jax.default_backend() == "cpu" and not spreads and _is_native())):
            return function(*arguments, **static)
        jaxpr, shapes = _trace(functools.partial(function, **static), arguments)
        if jaxpr.effects and not has_mesh:
            return function(*arguments, **static)
        if any(isinstance(constant, jax.core.Tracer) for constant in jaxpr.consts):
            # Those become arguments, so that `grad` and `vmap` see them.
            call = as_kernel(lambda constants, leaves: jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *leaves))
            results = call(jaxpr.consts, jax.tree.leaves(arguments))
        else:
            results = _kernel.bind(*meshes.varying_alike(jax.tree.leaves(arguments)), program=Plain(jaxpr))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def _trace(function: Callable[..., PyTree], arguments: Sequence[PyTree]) -> tuple[core.ClosedJaxpr, PyTree]:
    """A function's jaxpr and the shapes of its results, with no mesh in either."""
    avals = jax.tree.map(lambda leaf: meshes.plain(jax.typeof(leaf)), arguments)
    with meshes.no_mesh():
        return jax.make_jaxpr(function, return_shape=True)(*avals)


def _wrap(
    function: Callable[..., PyTree], program: Callable[[core.ClosedJaxpr, PyTreeDef], Program]
) -> Callable[..., PyTree]:
    @functools.wraps(function)
    def wrapped(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        jaxpr, shapes = _trace(function, arguments)
        results = _kernel.bind(*meshes.varying_alike(leaves), program=program(jaxpr, structure))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, program: Program) -> tuple:
    active = tuple(not isinstance(t, ad.Zero) and is_float(t) for t in tangents)
    tangents = chosen(tangents, active)
    with meshes.no_mesh():
        steps = program.differentiated(active)
    if steps is None:
        return jax.jvp(
            lambda *varied: program.run(*merged(primals, active, varied), platform=None),
            chosen(primals, active),
            tangents,
        )
    count = len(program.outputs())
    results = _kernel.bind(*primals, program=steps.primal)
    pushed = iter(_kernel.bind(*primals, *results[count:], *tangents, program=steps.tangent))
    return results[:count], [
        next(pushed) if is_float(r) else ad.Zero(jax.typeof(r).to_tangent_aval()) for r in results[:count]
    ]


def _transpose(cotangents: Sequence[Any], *arguments: Array, program: Program) -> list[Array | None]:
    with meshes.no_mesh():
        backward, count = program.transposed()
    pulled = _kernel.bind(*arguments[:count], *map(ad.instantiate_zeros, cotangents), program=backward)
    levels, _ = loops.unmapped(program)

    def total(value: Array, number: int) -> Array:
        return value.sum(axis=[axis for axis, level in enumerate(levels) if not level.batched[number]])

    return [None] * count + [
        total(value, number) if ad.is_undefined_primal(arguments[number]) else None
        for number, value in enumerate(pulled, count)
    ]


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], *, program: Program) -> tuple:
    batched = tuple(axis is not None for axis in axes)
    moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arguments, axes, strict=True)]

    def run(*arguments: Array) -> list[Array]:
        return _kernel.bind(*arguments, program=Mapped(program, batched, len(chosen(arguments, batched)[0])))

    sharding = jax.typeof(chosen(moved, batched)[0]).sharding
    if sharding.spec[0] is not None:
        # The batch is split along a mesh's explicit axes, so each device takes its own share.
        split = PartitionSpec(sharding.spec[0])
        specs = tuple(split if flag else PartitionSpec() for flag in batched)
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            moved = [jax.reshard(argument, spec) for argument, spec in zip(moved, specs, strict=True)]
            results = jax.shard_map(run, in_specs=specs, out_specs=split, check_vma=False)(*moved)
    else:
        results = run(*moved)
    return results, [0] * len(results)


def _run_fused(fused: build.Fused, levels: Sequence[Mapped], *arguments: Array) -> list[Array]:
    """Launch one kernel for the series of every level of `vmap` together."""
    sizes = [level.size for level in levels]
    series = math.prod(sizes)

    def flattened(number: int, argument: Array) -> Array:
        shared = [axis for axis, level in enumerate(levels) if not level.batched[number]]
        if len(shared) == len(levels):
            return argument
        shape = argument.shape[len(levels) - len(shared) :]
        return jnp.broadcast_to(jnp.expand_dims(argument, shared), (*sizes, *shape)).reshape(series, *shape)

    results = fused([flattened(*each) for each in enumerate(arguments)], series)
    return [result.reshape((*sizes, *result.shape[1:])) for result in results]


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *arguments: ir.Value, program: Program
) -> Sequence[ir.Value]:
    plain = {name: list(map(meshes.plain, getattr(context, name))) for name in ("avals_in", "avals_out")}
    # An exported program may run under another XLA, which need not know how we launch.
    exporting = context.module_context.lowering_parameters.for_export
    with meshes.no_mesh():
        run = _implementation(program, platform, may_fuse=not exporting)
        return mlir.lower_fun(run, multiple_results=True)(context.replace(**plain), *arguments)


def _implementation(program: Program, platform: str, may_fuse: bool) -> Callable[..., PyTree]:
    levels, inner = loops.unmapped(program)
    portable = functools.partial(program.run, platform=platform)
    series = math.prod(level.size for level in levels)
    if isinstance(inner, Outer) and may_fuse and series and (fused := build.fuse(inner, platform, series)):
        return _named(FUSED_MARK, functools.partial(_run_fused, fused, levels))
    if platform == "cpu" and may_fuse and _is_native() and isinstance(inner, Traced):
        return _named(PORTABLE_MARK, functools.partial(_run_native, program))
    return _named(PORTABLE_MARK, portable) if isinstance(inner, Outer) else portable


def _is_native() -> bool:
    """Whether a CPU's kernels go to `native`. They do not where the CPU stands in for a GPU."""
    return ("cpu" not in build.LAUNCHERS or build.is_turned_off()) and trial.is_trusted()


def _run_native(program: Program, *arguments: Array) -> Sequence[Array]:
    """One call to our own machine code. If only XLA can compile the whole, the kernels inside may yet be."""
    if isinstance(program, Traced):
        jaxpr = program.jaxpr
    else:
        jaxpr = jax.make_jaxpr(functools.partial(program.run, platform="native"))(*arguments)
    try:
        return ffi.as_operation(jaxpr)(*arguments)
    except UnsupportedError as reason:
        notices.left_to_xla("a loop", reason)
        return program.run(*arguments, platform="cpu")


def _named(name: str, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def call(*arguments: Array) -> PyTree:
        return function(*arguments)

    call.__name__ = name
    return jax.jit(call)


_kernel = core.Primitive("jaxcp_kernel")
_kernel.multiple_results = True
_kernel.def_impl(lambda *arguments, program: program.run(*arguments, platform=None))
_kernel.def_abstract_eval(lambda *avals, program: meshes.typed_like(program.outputs(), avals))
ad.primitive_jvps[_kernel] = _differentiate
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, functools.partial(_lower, "other"))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_kernel, functools.partial(_lower, _platform), platform=_platform)
