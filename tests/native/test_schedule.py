"""Random programs of loops, branches and writes in place, against the same programs in NumPy.

What can go wrong here is an array that is written over, or whose room is handed on, too soon.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcp.backend.native import llvm
from tests.native.compare import assert_equal_results, native

pytestmark = [
    pytest.mark.usefixtures("x64", "cpu"),
    pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles for this CPU"),
]
MODULUS = 1009


class Traced:
    xp = jnp
    cond = staticmethod(lax.cond)

    @staticmethod
    def put(array, index, value, add):
        return array.at[index].add(value) if add else array.at[index].set(value)

    @staticmethod
    def scan(step, carry, rows, reverse):
        return lax.scan(step, carry, rows, reverse=reverse)


class Plain:
    xp = np

    @staticmethod
    def cond(test, if_true, if_false):
        return if_true() if test else if_false()

    @staticmethod
    def put(array, index, value, add):
        array = array.copy()
        np.add.at(array, index, value) if add else array.__setitem__(index, value)
        return array

    @staticmethod
    def scan(step, carry, rows, reverse):
        outputs = []
        for row in rows[:: -1 if reverse else 1]:
            carry, output = step(carry, row)
            outputs.append(output)
        return carry, np.stack(outputs[:: -1 if reverse else 1])


def program(ops, seed, values, depth=0):
    """Three more square arrays of integers from some others. The seed alone decides how."""
    random = np.random.default_rng(seed)
    xp = ops.xp
    values = list(values)
    size = len(values[0])

    def pick():
        return values[-1 - min(random.geometric(0.3) - 1, len(values) - 1)]

    def inner(seed, *own):
        return program(ops, seed, [*values[:], *own], depth + 1)

    for _ in range(random.integers(0, 9) if depth else 10):
        a, b, c = pick(), pick(), pick()
        index = c[0, -1] % size
        first, second = random.integers(2**30, size=2)
        match random.integers(13 if depth < 2 else 10):
            case 0:
                new = [(a * b + 1) % MODULUS]
            case 1:
                new = [a.T if first % 2 else a[::-1]]
            case 2:
                new = [(a + b.sum(axis=first % 2, keepdims=True)) % MODULUS]
            case 3:
                new = [ops.put(a, index, b[first % size], add=second % 2) % MODULUS]
            case 4:
                new = [ops.put(a, (slice(None), index) if first % 2 else index, b[index], add=False)]
            case 5:
                new = [ops.put(a, c[0] % size, b, add=True)]
            case 6:
                new = [a[b[0] % size] if first % 2 else xp.broadcast_to(a[index], a.shape)]
            case 7:
                new = [xp.concatenate([a[1:], b[:1]]) if first % 2 else xp.zeros_like(a)]
            case 8:
                new = [xp.cumsum(a, axis=first % 2) % MODULUS]
            case 9:
                new = [xp.where(a > b.max() // 2, c, a)]
            case 10:
                new = ops.cond(index % 2 == 0, lambda: inner(first), lambda: inner(second))  # noqa: B023
            case _:

                def step(carry, row):
                    after = inner(first, xp.broadcast_to(row, a.shape), *carry)  # noqa: B023
                    return after, after[0][1] + carry[1][0]

                carried, rows = ops.scan(step, [a, b, pick()], c, reverse=bool(second % 2))
                new = [rows, *carried]
        values += new
    return [pick(), pick(), pick()]


def check(seed):
    size = (2, 3, 8, 17)[seed % 4]
    arrays = list(np.random.default_rng(seed).integers(MODULUS, size=(3, size, size)))
    given = [array.copy() for array in arrays]
    found = native(lambda *arrays: program(Traced, seed, arrays), *given)
    assert_equal_results([found, given], [program(Plain, seed, arrays), arrays])


@pytest.mark.parametrize("seed", range(20))
def test_a_random_program(seed):
    check(seed)
