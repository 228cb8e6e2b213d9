"""The front end of both translators: a jaxpr as a flat list of the primitives that do its work.

`flatten` inlines calls and decompositions, forwards identities and eliminates dead code. So a back end has
only to say how it holds a constant and how it applies a primitive. The differences between JAX's
versions end here.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

T = TypeVar("T")

_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2")
_IDENTITIES = (
    "copy",
    "device_put",
    "stop_gradient",
    "name",
    "optimization_barrier",
    "pvary",
    "random_clone",
    "jaxcp_batch_max",
)


class UnsupportedError(Exception):
    """A jaxpr holds something that a translator cannot take, and so is left to XLA. The message says what."""


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A program of `kernel.py`'s primitive that is given by one jaxpr, and so can be inlined like a call."""

    jaxpr: ClosedJaxpr

    def outputs(self) -> list[Any]:
        return self.jaxpr.out_avals


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """A variable of a `FlatJaxpr`. Only a constant has a `value`, and the results depend on a live one."""

    aval: ShapedArray
    value: Any = None
    is_live: bool = False


class Equation:
    """A primitive applied to variables. `operands` and `results` are their shapes and dtypes."""

    def __init__(self, source: JaxprEqn, inputs: Sequence[Variable]) -> None:
        self.primitive = source.primitive
        self.name = source.primitive.name
        self.params = {name: _with_plain_integers(value) for name, value in source.params.items()}
        self.has_effects = bool(source.effects)
        self.operands: list[Any] = [variable.aval for variable in source.invars]
        self.results: list[Any] = [variable.aval for variable in source.outvars]
        self.inputs = inputs
        self.outputs = list(map(Variable, self.results))

    @property
    def result(self) -> ShapedArray:
        return self.results[0]

    def split_scan(self, operands: Sequence[T]) -> tuple[Sequence[T], Sequence[T], Sequence[T]]:
        """A `scan`'s constants, its initial carry, and the arrays that it slices."""
        # JAX's versions keep the counts in different parameters, but the ranks tell in all of them.
        body = self.params["jaxpr"]
        carried = sum(a.ndim == b.ndim for a, b in zip(self.results, body.out_avals, strict=True))
        unsliced = sum(a.ndim == b.ndim for a, b in zip(self.operands, body.in_avals, strict=True))
        return operands[: unsliced - carried], operands[unsliced - carried : unsliced], operands[unsliced:]

    def split_while(self, operands: Sequence[T]) -> tuple[Sequence[T], Sequence[T], Sequence[T]]:
        """The constants of a `while`'s test, those of its body, and its initial carry."""
        first = self.params["cond_nconsts"]
        second = first + self.params["body_nconsts"]
        return operands[:first], operands[first:second], operands[second:]


def _with_plain_integers(param: Any) -> Any:
    """JAX leaves NumPy's integers in some parameters, where they would pass for symbolic lengths."""
    if type(param) is tuple:
        return tuple(map(_with_plain_integers, param))
    return int(param) if isinstance(param, np.integer) else param


class FlatJaxpr(NamedTuple):
    """Live equations, with no calls among them. The bodies of loops and branches are still jaxprs."""

    inputs: list[Variable]
    equations: list[Equation]
    outputs: list[Variable]

    def evaluate(
        self,
        operands: Sequence[T],
        constant: Callable[[Any, ShapedArray], T],
        apply: Callable[[Equation, list[T]], Sequence[T]],
    ) -> list[T]:
        """Its results, in a back end's own kind of value."""
        values = dict(zip(self.inputs, operands, strict=True))

        def read(variable: Variable) -> T:
            if variable not in values:
                if isinstance(variable.value, jax.core.Tracer):
                    raise UnsupportedError("it closes over a traced value")
                values[variable] = constant(variable.value, variable.aval)
            return values[variable]

        for equation in self.equations:
            results = apply(equation, list(map(read, equation.inputs)))
            values.update(zip(equation.outputs, results, strict=True))
        return list(map(read, self.outputs))


#: Primitives that are written in JAX, in terms of others: function(equation, *operands).
Decompositions = Mapping[str, Callable[..., Any]]


def flatten(program: ClosedJaxpr, decompositions: Decompositions) -> FlatJaxpr:
    """Flatten a jaxpr. A back end's own decompositions add to `_DECOMPOSITIONS`, or override them."""
    decompositions = {**_DECOMPOSITIONS, **decompositions}
    equations = []

    def inline(closed: ClosedJaxpr, operands: Sequence[Variable]) -> list[Variable]:
        jaxpr: Any = closed.jaxpr
        scope = dict(zip(jaxpr.invars, operands, strict=True))
        scope |= {var: Variable(var.aval, c) for var, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> Variable:
            return scope[atom] if isinstance(atom, Var) else Variable(atom.aval, atom.val)

        for source in jaxpr.eqns:
            scope.update(zip(source.outvars, add(source, list(map(read, source.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def add(source: JaxprEqn, operands: list[Variable]) -> list[Variable]:
        if _is_identity(source):
            return operands
        if (body := callee(source)) is not None:
            return inline(body, operands)
        equation = Equation(source, operands)
        if rule := decompositions.get(equation.name):
            return inline(jax.make_jaxpr(functools.partial(rule, equation))(*equation.operands), operands)
        equations.append(equation)
        return equation.outputs

    inputs = list(map(Variable, program.in_avals))
    outputs = inline(program, inputs)
    return FlatJaxpr(inputs, _live(equations, outputs), outputs)


def _live(equations: list[Equation], outputs: Sequence[Variable]) -> list[Equation]:
    """Mark the variables on which the outputs or an effect depend, and give the equations for those."""
    for variable in outputs:
        variable.is_live = True
    live = []
    for equation in reversed(equations):
        if equation.has_effects or any(variable.is_live for variable in equation.outputs):
            live.append(equation)
            for variable in equation.inputs:
                variable.is_live = True
    return live[::-1]


def callee(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jaxpr that an equation calls, if it is a call."""
    params = equation.params
    if isinstance(program := params.get("program"), Traced):
        return program.jaxpr
    if equation.primitive.name not in _CALLS:
        return None
    body = params.get("jaxpr") or params["call_jaxpr"]
    # Newer JAX has one class for open and closed jaxprs.
    return body if hasattr(body, "consts") else ClosedJaxpr(body, ())


def subjaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """What an equation calls, repeats or chooses among."""
    body = callee(equation)
    yield from jaxprs_in_params(equation.params) if body is None else [body.jaxpr]


def _is_identity(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "reduce_precision":
        return equation.primitive.name in _IDENTITIES
    # `jax.checkpoint` puts one that changes nothing on each value that it saves.
    aval: Any = equation.outvars[0].aval
    info = jnp.finfo(aval.dtype)
    return equation.params["mantissa_bits"] >= info.nmant and equation.params["exponent_bits"] >= info.nexp


def _polynomial(equation: Equation, x: Array, *coefficients: Array) -> Array:
    total = functools.reduce(lambda higher, coefficient: higher * x + coefficient, reversed(coefficients))
    return jnp.broadcast_to(total, equation.result.shape)


def _linear_solve(equation: Equation, *operands: Array) -> Sequence[Array]:
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    solve = jaxpr_as_fun(equation.params["jaxprs"].solve)
    return solve(*operands[first : first + counts.solve], *operands[sum(counts) :])


_DECOMPOSITIONS: Decompositions = {
    "custom_linear_solve": _linear_solve,
    "jaxcp_kernel": lambda equation, *operands: equation.params["program"].run(*operands, platform=None),
    # Only newer versions of JAX have these. The last keeps some functions whole until they are lowered.
    "polynomial": _polynomial,
    "one_minus_square": lambda _, x: (1 + x) * (1 - x),
    "call_hi_primitive": lambda equation, *values: equation.primitive.to_lojax(*values, **equation.params),
}
