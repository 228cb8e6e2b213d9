"""Each primitive that the CPU's compiler takes, against XLA or SciPy."""

import functools
import logging
import platform
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as jax_special
from scipy import special

from jaxcp.backend import programs
from jaxcp.backend.elastic import Elastic, Length, elastic, fixed
from jaxcp.backend.kernel import as_kernel
from jaxcp.backend.native import llvm, poisson, special as own_special
from jaxcp.backend.native.executable import Executable
from tests.fused.test_primitives import arguments, everything
from tests.native.compare import assert_equal_results, native

pytestmark = [
    pytest.mark.usefixtures("x64", "cpu"),
    pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles for this CPU"),
]


def more(v, k, table):
    """What a fused kernel does not take, and the edges of what it does."""
    key = jax.random.key(k[0])
    wide = v[:, None] * v[None, :19]
    least = jnp.iinfo(k.dtype).min
    return {
        "random": [
            jax.random.key_data(jax.random.split(jax.random.fold_in(key, k[1]), (2, 3))),
            jax.random.uniform(key, (5, 7)),
            jax.random.normal(key, (41,)),
            jax.random.poisson(key, 12 * abs(v)),
            jax.random.bits(key, (9,), jnp.uint8),
            jax.random.gamma(key, 2 * abs(wide)),
            jax.vmap(jax.random.loggamma)(jax.random.split(key, 6), abs(table)),
            jax.random.gamma(key, jnp.array([0.0, 1.0, 1e-3, 1e9, jnp.inf, jnp.nan])),
        ],
        "across lanes": [
            v[::-1],
            v[1::3],
            wide.T,
            wide.sum(0),
            wide.max(1),
            wide.sum(),
            jnp.tile(table, (2, 3)),
        ],
        "padding": [lax.pad(table, 7.0, [(1, -1, 2), (-1, 2, 0)]), jnp.roll(v, 3), jnp.zeros((0, 3)).sum(0)],
        "primitives in newer JAX": [jnp.log2(abs(v)), jnp.polyval(k[:4] * 1.0, v), jnp.polyval(v[:1], v)],
        "NumPy's integers": [
            lax.pad(v, 0.0, [tuple(np.array([-2, 1, 0]))]),
            lax.slice(v, np.array([3]), np.array([20]), np.array([2])),
            lax.integer_pow(v, np.int64(3)),
        ],
        "integers": [k << k, lax.shift_right_logical(k, 9 * k), k >> 9 * k, lax.div(k * 0 + least, k), k**3],
        "conversions": [
            (1e9 * v).astype(k.dtype),
            jnp.log(v).astype(k.dtype),
            k.astype("u1"),
            k.astype(bool),
        ],
        "searches": [jnp.searchsorted(jnp.cumsum(abs(v)), 9 * v), jnp.log(v).argmax(), wide.argmin(0)],
        "scatters": [
            table.at[k, :].add(wide[:, :3], mode="clip"),
            v.at[k].max(-v),
            wide.at[k[2]].mul(v[:19]),
            jnp.ones(1).at[k].add(v),
            jax.vmap(lambda row, i: row.at[i].set(0))(wide, k),
            jnp.take_along_axis(wide, k[:, None], axis=1),
        ],
        "lanes that finish apart": jax.vmap(lambda a: lax.while_loop(lambda b: b < 9, jnp.exp, a))(v),
        "products": [jnp.einsum("bij,bjk->bik", *[table.reshape(2, 3, 3)] * 2), jnp.cumsum(wide, axis=0)],
    }


@functools.cache
def by_xla(function):
    return jax.device_get(jax.jit(function)(*arguments()))


@pytest.mark.parametrize("function", [everything, more])
@pytest.mark.parametrize("processor", ["this", "haswell", "x86-64"])
def test_primitives_equal_xlas(function, processor, monkeypatch):
    """Older processors have narrower vectors, and no masks or gathers of their own."""
    triple, _, features, version = llvm.target()
    if processor != "this":
        if platform.machine() != "x86_64" or "+avx2" not in features:
            pytest.skip("this processor cannot stand in for that one")
        own = "+avx2" if processor == "haswell" else ""
        monkeypatch.setattr(llvm, "target", lambda: (triple, processor, own, version))
    assert_equal_results(native(function, *arguments()), by_xla(function))


@pytest.mark.parametrize("function", [everything, more])
def test_primitives_equal_xlas_when_xla_calls_them(function):
    assert_equal_results(jax.jit(as_kernel(function))(*arguments()), by_xla(function))


EDGES = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]
SPECIAL = {
    "exp": (jnp.exp, np.exp, [*np.linspace(-85, 88, 999), -800, 800]),
    "log": (jnp.log, np.log, np.logspace(-37, 38, 999)),
    "log1p": (jnp.log1p, np.log1p, [*np.logspace(-30, 30, 500), *-np.logspace(-30, -0.01, 499), -2]),
    "erf_inv": (lax.erf_inv, special.erfinv, [*np.tanh(np.linspace(-18, 18, 999)), 1e-20, 2]),
    "lgamma": (
        jax_special.gammaln,
        special.gammaln,
        [*np.logspace(-20, 20, 999), *np.linspace(-9.45, 12.05, 44)],
    ),
    "digamma": (
        jax_special.digamma,
        special.digamma,
        [*np.logspace(-20, 20, 999), *np.linspace(-9.45, 12.05, 44)],
    ),
}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_are_right_to_rounding(name, dtype):
    ours, exact, places = SPECIAL[name]
    x = np.array([*places, *EDGES], dtype)
    with np.errstate(all="ignore"):
        expected = exact(x.astype(float)).astype(dtype)
    # At these poles JAX and SciPy differ.
    expected[(x == 0) & (name == "digamma")] = np.nan
    expected[(x == -np.inf) & (name == "lgamma")] = np.inf
    # The inverse is interpolated, from values that were themselves rounded.
    eps = np.finfo(dtype).eps * (2 if name == "erf_inv" else 1)
    # The gamma functions cross 0, where only their absolute error is small.
    np.testing.assert_allclose(native(ours, x), expected, rtol=40 * eps, atol=40 * eps * ("gamma" in name))


def test_poisson_variates_are_jaxs_and_follow_the_law():
    means = np.tile(np.array([0, 0.3, 9.9, 10, 47, 3000], "f4"), (2, 2000, 1))

    def both(means):
        keys = jax.random.split(jax.random.key(0))
        return poisson.variates(keys, means, np.int32), jax.vmap(jax.random.poisson)(keys, means)

    ours, jaxs = (counts.reshape(-1, 6) for counts in native(both, means))
    assert (abs(ours.mean(0) - means[0, 0]) <= 4 * np.sqrt(means[0, 0] / len(ours))).all()
    np.testing.assert_allclose(ours.var(0), means[0, 0], rtol=0.12)
    # For large means, older versions of JAX keep the last count that they accept and not the first.
    assert np.mean(ours[:, :3] == jaxs[:, :3]) > 0.999


def test_the_sine_of_a_multiple_of_pi():
    x = np.linspace(-7, 7, 113)
    np.testing.assert_allclose(native(own_special.sin_pi, x), np.sin(np.pi * x), atol=1e-14)


def test_subnormal_numbers_are_flushed_inside_a_call_and_not_after_it():
    tiny = np.full(3, np.finfo(float).tiny)
    assert (native(lambda a: a / 4, tiny).any(), (tiny / 4).all()) == (False, True)


def test_one_program_serves_every_length_and_refuses_lengths_that_disagree():
    def function(a, b, *, rows):
        totals = lax.scan(lambda total, row: (total + row, total), b[0], a.reshape(-1, 4))[1]
        return totals, jnp.ones((rows, 1)) * a[None, 1:], (b.T @ b).sum() / a.size

    def inputs(n, rows):
        length = Length.holding(n, "n", 4)
        a = np.random.default_rng(n).normal(size=int(length))
        return (elastic(a, length), elastic(np.outer(a, a[:4]), length)), {"rows": Length("rows", 1, rows)}

    program = Executable.of(function, *inputs(4, 1), keep=False)
    for n, rows in ((4, 1), (37, 3), (200, 40)):
        arrays, static = inputs(n, rows)
        assert_equal_results(
            fixed(program(arrays, static)),
            jax.jit(function, static_argnames="rows")(*fixed(arrays), rows=rows),
        )
    with pytest.raises(ValueError, match="an axis has length 4"):
        program((arrays[0], Elastic(np.ones((4, 4)), arrays[1].shape)), static)


def test_what_has_no_rule_goes_to_xla_and_the_log_says_why(caplog):
    v = arguments()[0]
    with caplog.at_level(logging.INFO, "jaxcp"):
        np.testing.assert_array_equal(programs.run(lambda v: jnp.sort(v), v), np.sort(v))
        np.testing.assert_array_equal(jax.jit(as_kernel(jnp.sort))(v), np.sort(v))
    assert caplog.text.count("since it uses `sort`") == 2


def test_code_that_cannot_be_loaded_leaves_the_work_to_xla_with_a_warning(monkeypatch):
    monkeypatch.setenv("JAXCP_CACHE", "0")
    monkeypatch.setattr(llvm, "_refusals", [])
    monkeypatch.setattr(llvm, "compile_text", lambda *_: b"no object file")
    with pytest.warns(UserWarning, match="cannot be loaded"):
        assert programs.run(lambda a: 1.25 * a - 17, np.array([4.0])).tolist() == [-12]
    assert not llvm.is_on()


def test_xla_calls_our_code_with_keys_and_an_export_does_not():
    def function(key, a):
        return jax.random.split(key), jax.random.uniform(key, a.shape) * a

    inputs = jax.random.key(3), np.arange(5.0)
    kernel = jax.jit(as_kernel(function))
    assert "@jaxcp_code_" in kernel.lower(*inputs).as_text()
    assert "custom_call @jaxcp" not in jax.export.export(kernel)(*inputs).mlir_module()
    (keys, values), (expected_keys, expected) = kernel(*inputs), function(*inputs)
    assert (keys == expected_keys).all()
    np.testing.assert_allclose(values, expected)


def test_the_main_thread_is_left_free_to_hear_ctrl_c(monkeypatch):
    ones = (np.ones(3),)
    program = Executable.of(jnp.sum, ones, {}, keep=False)
    run, threads = program._run, []
    monkeypatch.setattr(
        program, "_run", lambda *each: (threads.append(threading.current_thread()), run(*each))
    )
    assert program(ones, {}) == 3
    assert [thread is threading.main_thread() for thread in threads] == [False]


def test_log1p_keeps_the_sign_of_zero():
    assert programs.run(lambda x: 1 / jnp.log1p(x), np.array([0.0, -0.0], "f4")).tolist() == [np.inf, -np.inf]
