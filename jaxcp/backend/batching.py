"""Loops and branches that stay loops and branches under `vmap`.

Given a test that differs from series to series, `vmap` runs both sides of a branch, and copies a
loop's whole state at each iteration. A test on the batch as a whole has neither cost.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir


def batch_max(value: Array) -> Array:
    """The largest value of an integer or a bool over every enclosing `vmap`; outside one, the value.

    A loop that runs to such a bound must leave a series alone in the iterations that it does not need.
    """
    return _batch_max.bind(value)


def _over_batch(values: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    return batch_max(values[0].max(axes[0], initial=0)), None


_batch_max = Primitive("jaxcp_batch_max")
_batch_max.def_impl(lambda value: value)
_batch_max.def_abstract_eval(lambda aval: aval)
batching.primitive_batchers[_batch_max] = _over_batch
mlir.register_lowering(_batch_max, lambda _, value: [value])


def with_shared_branches(program: Any) -> Any:
    """A jaxpr whose `cond`s, under `vmap`, skip their true branch when no series takes it."""
    if hasattr(program, "consts") and program.jaxpr is not program:
        return ClosedJaxpr(with_shared_branches(program.jaxpr), program.consts)
    return program.replace(eqns=list(map(_rewritten, program.eqns)))


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    name = equation.primitive.name
    if name in ("scan", "remat2"):
        return equation.replace(
            params=equation.params | {"jaxpr": with_shared_branches(equation.params["jaxpr"])}
        )
    if name != "cond" or len(equation.params["branches"]) != 2:
        return equation
    false, true = map(jaxpr_as_fun, equation.params["branches"])

    @jax.jit
    def shared(index: Array, *operands: Array) -> Sequence[Array]:
        each = functools.partial(lax.cond, index > 0, true, false)
        return lax.cond(batch_max(index) > 0, each, false, *operands)

    (call,) = jax.make_jaxpr(shared)(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
