"""The front end that the two translators share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcp.backend.jaxprs import UnsupportedError, flatten
from jaxcp.backend.kernel import as_kernel
from jaxcp.backend.reductions import operations_of

V = np.linspace(0.1, 1, 5, dtype="f4")


def flat(function, *arguments, **decompositions):
    return flatten(jax.make_jaxpr(function)(*arguments), decompositions)


def names(program):
    return [equation.name for equation in program.equations]


def evaluated(program, *arguments):
    """Its results, with JAX itself as the back end."""

    def apply(equation, operands):
        results = equation.primitive.bind(*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]

    return program.evaluate(arguments, lambda value, aval: jnp.asarray(value, aval.dtype), apply)


@pytest.mark.parametrize("call", [jax.jit, jax.checkpoint, as_kernel])
def test_calls_are_inlined_and_what_is_dead_inside_them_goes(call):
    inner = call(lambda a: (lax.sin(lax.stop_gradient(a)) * V, a, jnp.sort(a)))

    def twice(a):
        return inner(inner(a)[0])[:2]

    program = flat(twice, V)
    assert names(program) == ["sin", "mul", "sin", "mul"]
    np.testing.assert_allclose(evaluated(program, V), twice(V), rtol=1e-6)


def test_decompositions_may_use_each_other():
    rules = {"tan": lambda _, a: lax.sin(a) / lax.cos(a), "cos": lambda _, a: lax.sin(np.pi / 2 - a)}
    program = flat(jnp.tan, V, **rules)
    assert names(program) == ["sin", "sub", "sin", "div"]
    np.testing.assert_allclose(evaluated(program, V)[0], np.tan(V), rtol=1e-6)


def test_an_effect_is_never_dead():
    def function(a):
        jax.debug.callback(print, lax.sin(a))
        return a

    assert names(flat(function, V)) == ["sin", "debug_callback"]


@pytest.mark.parametrize(("mantissa_bits", "expected"), [(23, []), (10, ["reduce_precision"])])
def test_a_reduction_of_precision_goes_only_if_it_changes_nothing(mantissa_bits, expected):
    assert names(flat(lambda a: lax.reduce_precision(a, 8, mantissa_bits), V)) == expected


def test_a_scans_operands_are_told_apart_and_an_unread_stack_is_marked():
    def function(a, b, c):
        return lax.scan(lambda total, row: (total + row * a.sum(), total), b, c)[0]

    program = flat(function, V, V[:2], V[:3])
    (scan,) = program.equations
    assert scan.split_scan(scan.inputs) == tuple([variable] for variable in program.inputs)
    assert [variable.is_live for variable in scan.outputs] == [True, False]


def test_only_plain_reductions_side_by_side_are_taken():
    def operations(combine):
        zero = np.float32(0)
        return operations_of(*flat(lambda a: lax.reduce((a, a), (zero, zero), combine, [0]), V).equations)

    assert operations(lambda a, b: (lax.add(a[0], b[0]), lax.max(a[1], b[1]))) == ["add", "max"]
    with pytest.raises(UnsupportedError, match="a function of your own"):
        operations(lambda a, b: (lax.add(a[0], b[1]), lax.max(a[1], b[0])))
