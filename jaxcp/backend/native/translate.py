"""From a jaxpr to a graph: its loops and branches. `rules.py` has the other primitives."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr

from jaxcp.backend.jaxprs import Decompositions, Equation, UnsupportedError, flatten
from jaxcp.backend.native import gamma, indexing, poisson, random, rules, special
from jaxcp.backend.native.builder import Builder
from jaxcp.backend.native.graph import INDEX, Carry, Graph, Node, View, squeezed
from jaxcp.backend.native.rules import Rule, dtype_of

_DECOMPOSITIONS: Decompositions = {
    "jaxcp_kernel": lambda equation, *operands: equation.params["program"].run(*operands, platform="native"),
    "fmuladd": lambda _, a, b, c: a * b + c,
    "sinpi": lambda _, x: special.sin_pi(x),
    "cospi": lambda _, x: special.sin_pi(0.5 - abs(x)),
    "log2": lambda _, x: jnp.log(x) / math.log(2),
    "random_gamma": lambda equation, keys, shapes: gamma.variates(keys, shapes, equation.params["log_space"]),
    "random_poisson": lambda equation, keys, means: poisson.variates(keys, means, equation.params["dtype"]),
}


def translate(jaxpr: ClosedJaxpr) -> Graph:
    """Raises `UnsupportedError` if it holds a primitive or a dtype that has no rule."""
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
    return flatten(closed, _DECOMPOSITIONS).evaluate(
        arguments, functools.partial(_constant, build), functools.partial(_apply, build)
    )


def _apply(build: Builder, equation: Equation, operands: list[View]) -> Sequence[View]:
    if (rule := _RULES.get(equation.name)) is None:
        raise UnsupportedError(f"it uses `{equation.name}`")
    results = rule(build, equation, *operands)
    return [results] if isinstance(results, View) else results


def _constant(build: Builder, value: Any, aval: ShapedArray) -> View:
    if aval.dtype == jax.dtypes.float0:
        value = np.zeros(aval.shape, bool)
    elif jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = np.array(jax.random.key_data(value)).view(dtype_of(aval))[..., 0]
    return build.constant(value, dtype_of(aval))


def _cond(build: Builder, equation: Equation, index: View, *operands: View) -> list[View]:
    branches = [functools.partial(evaluate, build, each, operands) for each in equation.params["branches"]]
    return build.switch(build.convert(index, INDEX), branches)


def _while(build: Builder, equation: Equation, *operands: View) -> list[View]:
    for_test, for_body, first = equation.split_while(operands)

    def test(carry: Sequence[View]) -> View:
        return evaluate(build, equation.params["cond_jaxpr"], [*for_test, *carry])[0]

    at_first = test(first)
    axes = range(len(at_first.shape))

    def body(carried: list[View]) -> list[View]:
        _, active, *old = carried
        new = evaluate(build, equation.params["body_jaxpr"], [*for_body, *old])
        if axes:
            # Under `vmap` the test has a value for each lane, and those that are done stay as they are.
            new = [build.select(active.spread(a.shape, axes), a, b) for a, b in zip(new, old, strict=True)]
        active = test(new)
        return [build.reduce("or", active, axes), active, *new]

    return build.loop([build.reduce("or", at_first, axes), at_first, *first], body)[2:]


def _scan(build: Builder, equation: Equation, *operands: View) -> list[View]:
    """A loop that counts, and stores each iteration's outputs in arrays that it carries."""
    constants, initial, sliced = equation.split_scan(operands)
    carried = len(initial)
    length = equation.params["length"]
    stacked = [build.empty(aval.shape, dtype_of(aval)) for aval in equation.results[carried:]]

    def body(values: list[View]) -> list[View]:
        _, counter, *state = values
        index = build.apply("sub", build.size(length - 1), counter) if equation.params["reverse"] else counter

        def row(view: View) -> View:
            return build.moved(
                view.axes(range(1, len(view.shape))), build.weighted_sum([(index, view.strides[0])])
            )

        results = evaluate(build, equation.params["jaxpr"], [*constants, *state[:carried], *map(row, sliced)])
        tables = [
            indexing.written(build, table, row, value)
            for table, value in zip(state[carried:], results[carried:], strict=True)
        ]
        counter = build.apply("add", counter, build.size(1))
        return [build.apply("lt", counter, build.size(length)), counter, *results[:carried], *tables]

    first = [build.apply("lt", build.size(0), build.size(length)), build.size(0)]
    return build.loop([*first, *initial, *stacked], body)[2:]


_RULES: dict[str, Rule] = {
    **rules.RULES,
    **indexing.RULES,
    **random.RULES,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
