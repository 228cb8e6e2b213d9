"""Reading a jaxpr, in the ways that JAX's versions have in common."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var


class Equation(NamedTuple):
    """A primitive with its parameters, and the shapes and dtypes of its operands and results."""

    primitive: Primitive
    params: dict[str, Any]
    operands: list[ShapedArray]
    results: list[ShapedArray]

    @classmethod
    def of(cls, equation: JaxprEqn) -> Self:
        operands: list = [variable.aval for variable in equation.invars]
        results: list = [variable.aval for variable in equation.outvars]
        params = {name: _with_plain_integers(value) for name, value in equation.params.items()}
        return cls(equation.primitive, params, operands, results)

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def result(self) -> ShapedArray:
        return self.results[0]

    @property
    def body(self) -> ClosedJaxpr:
        """What a call calls, or a scan repeats."""
        params = self.params
        body = params["program"].jaxpr if "program" in params else params.get("jaxpr") or params["call_jaxpr"]
        return body if hasattr(body, "consts") else ClosedJaxpr(body, ())

    def scan_counts(self) -> tuple[int, int]:
        """How many of a scan's operands are constant, and how many are carried. The ranks tell."""
        carried = sum(a.ndim == b.ndim for a, b in zip(self.results, self.body.out_avals, strict=True))
        unsliced = sum(a.ndim == b.ndim for a, b in zip(self.operands, self.body.in_avals, strict=True))
        return unsliced - carried, carried


def _with_plain_integers(param: Any) -> Any:
    """JAX leaves NumPy's integers in some parameters, where they would pass for symbolic lengths."""
    if type(param) is tuple:
        return tuple(map(_with_plain_integers, param))
    return int(param) if isinstance(param, np.integer) else param


def _polynomial(equation: Equation, x: Array, *coefficients: Array) -> Array:
    total = functools.reduce(lambda higher, coefficient: higher * x + coefficient, reversed(coefficients))
    return jnp.broadcast_to(total, equation.result.shape)


def _expanded(equation: Equation, *operands: Array) -> Array:
    """Newer JAX keeps some functions whole until they are lowered."""
    return equation.primitive.to_lojax(*operands, **equation.params)


#: Primitives that newer versions of JAX have added, in terms of older ones: function(equation, *operands).
NEWER_PRIMITIVES: dict[str, Callable[..., Array]] = {
    "polynomial": _polynomial,
    "one_minus_square": lambda _, x: (1 + x) * (1 - x),
    "call_hi_primitive": _expanded,
}


def needed_variables(jaxpr: Jaxpr) -> set[Var]:
    """The variables on which the results depend."""
    needed = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variable for variable in equation.invars if not isinstance(variable, Literal))
    return needed
