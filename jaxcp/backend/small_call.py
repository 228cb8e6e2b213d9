"""Run a small loop as one compiled kernel on a CPU, where `native` cannot compile it.

XLA's CPU runtime dispatches each fused operation separately, and on a few hundred particles the
dispatch costs more than the arithmetic. A call marked `xla_cpu_small_call` is compiled whole, but
it may hold only simple operations on small arrays.

Set the environment variable JAXCP_SINGLE_KERNEL=0 to turn the marking off.
"""

import math
import os
from collections.abc import Sequence

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcp.backend.jaxprs import Traced, subjaxprs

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


def run(program: core.ClosedJaxpr, arguments: Sequence[Array]) -> Sequence[Array]:
    """Call a jaxpr: as one kernel if the emitter can take it, and otherwise in the ordinary way."""
    function = core.jaxpr_as_fun(program)
    if os.environ.get("JAXCP_SINGLE_KERNEL") == "0" or not _is_simple(program.jaxpr):
        return function(*arguments)
    # XLA aborts on a kernel with a parameter that nothing reads, so the call returns them all.
    results = jax.jit(lambda *values: [*function(*values), *lax.optimization_barrier(values)])(*arguments)
    results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return results[: len(program.out_avals)]


def _is_simple(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _SIMPLE and not isinstance(equation.params.get("program"), Traced):
            return False
        reduces = name.startswith(("reduce", "cum")) and name != "reduce_precision"
        if reduces and math.prod(getattr(equation.invars[0].aval, "shape", ())) >= _LARGE_REDUCTION:
            return False
        if not all(map(_is_simple, subjaxprs(equation))):
            return False
    return True
