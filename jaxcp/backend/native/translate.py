"""From a jaxpr to a graph: its calls, loops and branches. `rules.py` has the other primitives."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxcp.backend.jaxprs import NEWER_PRIMITIVES, Equation
from jaxcp.backend.native import gamma, indexing, poisson, random, rules, special
from jaxcp.backend.native.builder import Builder
from jaxcp.backend.native.graph import INDEX, Carry, Graph, Node, UntranslatableError, View, squeezed
from jaxcp.backend.native.rules import Rule, dtype_of

_CALLS = (
    "jit",
    "closed_call",
    "core_call",
    "eval_jaxpr",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
)

#: Primitives that are written in JAX, in terms of those that have rules: function(equation, *operands).
_DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    **NEWER_PRIMITIVES,
    "fmuladd": lambda _, a, b, c: a * b + c,
    "sinpi": lambda _, x: special.sin_pi(x),
    "cospi": lambda _, x: special.sin_pi(0.5 - abs(x)),
    "log2": lambda _, x: jnp.log(x) / math.log(2),
    "random_gamma": lambda equation, keys, shapes: gamma.variates(keys, shapes, equation.params["log_space"]),
    "random_poisson": lambda equation, keys, means: poisson.variates(keys, means, equation.params["dtype"]),
}


def translate(jaxpr: ClosedJaxpr) -> Graph:
    """Raises `UntranslatableError` if it holds a primitive or a dtype that has no rule."""
    build = Builder()
    arguments = [
        Node("argument", (), squeezed(aval.shape) or (1,), dtype_of(aval), number, build.root)
        for number, aval in enumerate(jaxpr.in_avals)
    ]
    given = [node.seen_as(aval.shape) for node, aval in zip(arguments, jaxpr.in_avals, strict=True)]
    results = evaluate(build, jaxpr, given)
    outputs = [Carry(build.empty(view.shape, view.dtype)) for view in results]
    build.give(outputs, results)
    return Graph(build.root, arguments, outputs)


def evaluate(build: Builder, closed: ClosedJaxpr, arguments: Sequence[View]) -> list[View]:
    """Add the nodes of a jaxpr."""
    jaxpr = closed.jaxpr
    values: dict[Any, View] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        values[variable] = _constant(build, value, variable.aval)

    def read(atom: Any) -> View:
        return _constant(build, atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for each in jaxpr.eqns:
        if (rule := _RULES.get(each.primitive.name)) is None:
            raise UntranslatableError(f"it uses `{each.primitive.name}`")
        results = rule(build, Equation.of(each), *map(read, each.invars))
        values.update(zip(each.outvars, [results] if isinstance(results, View) else results, strict=True))
    return list(map(read, jaxpr.outvars))


def _constant(build: Builder, value: Any, aval: Any) -> View:
    if isinstance(value, jax.core.Tracer):
        raise UntranslatableError("it closes over a traced value")
    if aval.dtype == jax.dtypes.float0:
        value = np.zeros(aval.shape, bool)
    elif jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = np.array(jax.random.key_data(value)).view(dtype_of(aval))[..., 0]
    return build.constant(value, dtype_of(aval))


def _call(build: Builder, equation: Equation, *operands: View) -> list[View]:
    return evaluate(build, equation.body, operands)


def _traced(function: Callable[..., Any], build: Builder, equation: Equation, *operands: View) -> list[View]:
    """Take a primitive as the JAX function that computes it."""
    return evaluate(build, jax.make_jaxpr(function)(*equation.operands), operands)


def _kernel(build: Builder, equation: Equation, *operands: View) -> list[View]:
    program = equation.params["program"]
    if hasattr(program, "jaxpr"):
        return _call(build, equation, *operands)
    return _traced(functools.partial(program.run, platform="native"), build, equation, *operands)


def _decomposed(build: Builder, equation: Equation, *operands: View) -> list[View]:
    return _traced(functools.partial(_DECOMPOSITIONS[equation.name], equation), build, equation, *operands)


def _linear_solve(build: Builder, equation: Equation, *operands: View) -> list[View]:
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    return evaluate(build, equation.params["jaxprs"].solve, own)


def _cond(build: Builder, equation: Equation, index: View, *operands: View) -> list[View]:
    branches = [functools.partial(evaluate, build, each, operands) for each in equation.params["branches"]]
    return build.switch(build.convert(index, INDEX), branches)


def _while(build: Builder, equation: Equation, *operands: View) -> list[View]:
    params = equation.params
    for_test = params["cond_nconsts"]
    constant = for_test + params["body_nconsts"]

    def goes_on(carried: Sequence[View]) -> View:
        return evaluate(build, params["cond_jaxpr"], [*operands[:for_test], *carried])[0]

    def turn(carried: Sequence[View]) -> list[View]:
        return evaluate(build, params["body_jaxpr"], [*operands[for_test:constant], *carried])

    first = operands[constant:]
    at_first = goes_on(first)
    axes = range(len(at_first.shape))

    def body(carried: list[View]) -> list[View]:
        _, active, *old = carried
        new = turn(old)
        if axes:
            # Under `vmap` the test has a value for each lane, and those that are done stay as they are.
            new = [build.select(active.spread(a.shape, axes), a, b) for a, b in zip(new, old, strict=True)]
        active = goes_on(new)
        return [build.reduce("or", active, axes), active, *new]

    return build.loop([build.reduce("or", at_first, axes), at_first, *first], body)[2:]


def _scan(build: Builder, equation: Equation, *operands: View) -> list[View]:
    """A loop that counts, and stores each turn's outputs in arrays that it carries."""
    constant, carried = equation.scan_counts()
    length = equation.params["length"]
    stacked = [build.empty(aval.shape, dtype_of(aval)) for aval in equation.results[carried:]]

    def body(values: list[View]) -> list[View]:
        _, turn, *state = values
        index = build.apply("sub", build.size(length - 1), turn) if equation.params["reverse"] else turn

        def row(view: View) -> View:
            return build.moved(
                view.axes(range(1, len(view.shape))), build.weighted_sum([(index, view.strides[0])])
            )

        inputs = [*operands[:constant], *state[:carried], *map(row, operands[constant + carried :])]
        results = evaluate(build, equation.body, inputs)
        tables = [
            indexing.written(build, table, row, value)
            for table, value in zip(state[carried:], results[carried:], strict=True)
        ]
        turn = build.apply("add", turn, build.size(1))
        return [build.apply("lt", turn, build.size(length)), turn, *results[:carried], *tables]

    first = [build.apply("lt", build.size(0), build.size(length)), build.size(0)]
    return build.loop([*first, *operands[constant : constant + carried], *stacked], body)[2:]


_RULES: dict[str, Rule] = {
    **rules.RULES,
    **indexing.RULES,
    **random.RULES,
    **dict.fromkeys(_CALLS, _call),
    **dict.fromkeys(_DECOMPOSITIONS, _decomposed),
    "jaxcp_kernel": _kernel,
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
