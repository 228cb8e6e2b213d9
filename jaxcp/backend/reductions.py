"""The binary operations behind JAX's reductions and cumulative reductions, for both translators."""

import numpy as np

from jaxcp.backend.jaxprs import Equation, UnsupportedError

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}

#: Primitives, and the operation of each.
REDUCTIONS = {f"reduce_{name}": op for name, op in _OPERATIONS.items()}
CUMULATIVE = {f"cum{name}": _OPERATIONS[name] for name in ("sum", "prod", "max", "min")}


def operations_of(equation: Equation) -> list[str]:
    """The operation for each array of a `lax.reduce`, which must be plain reductions side by side."""
    body = equation.params["jaxpr"].jaxpr
    steps = {step.outvars[0]: step for step in body.eqns}
    operations = []
    for number, result in enumerate(body.outvars):
        step = steps.get(result)
        pair = list(body.invars[number :: len(body.outvars)])
        if step is None or step.primitive.name not in _OPERATIONS.values() or list(step.invars) != pair:
            raise UnsupportedError("it cannot reduce by a function of your own")
        operations.append(step.primitive.name)
    return operations


def identity(op: str, dtype: np.dtype) -> float:
    """The identity element of an operation."""
    if op in ("add", "or", "xor"):
        return 0
    if op == "mul":
        return 1
    if op == "and":
        return (~np.zeros((), dtype)).item()
    if dtype.kind == "f":
        return -np.inf if op == "max" else np.inf
    if dtype.kind == "b":
        return op == "min"
    return np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max
