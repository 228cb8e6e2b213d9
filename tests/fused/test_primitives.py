"""What a user's family may call, and what no kernel can take."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxcp.backend.fused import cuda, translate
from jaxcp.backend.jaxprs import UnsupportedError
from jaxcp.backend.kernel import as_kernel, as_outer_kernel
from tests.fused.compare import assert_paths_agree

pytestmark = pytest.mark.usefixtures("x64")
SLOTS = 44


def arguments(slots=SLOTS):
    random = np.random.default_rng(0)
    return random.normal(size=slots), random.integers(-3, 9, slots, np.int32), random.normal(size=(6, 3))


def example(random, series, *shapes):
    return [arguments(shapes[0].shape[0])]


def everything(v, k, table):
    """`v` and `k` have an entry for each slot."""
    elementwise = (
        *(jnp.tanh, jnp.arctan, jnp.sin, jnp.expm1, jnp.sign, jnp.ceil, jnp.round, jnp.cbrt, jnp.isfinite),
        *(special.erf, special.gammaln, special.digamma, jax.nn.sigmoid, jax.nn.softplus, jax.nn.softmax),
    )
    return {
        "elementwise": [function(3 * v) for function in elementwise],
        "a derivative": jax.vmap(jax.grad(jnp.tanh))(v),
        "powers": [v**-3, abs(v) ** v, lax.rsqrt(abs(v)), v % 0.3, lax.clamp(v[0], v, v[0] + 1)],
        "integers": [k // 2, k % 3, lax.div(k, k - 1), lax.rem(k, k - 1), abs(k), ~k, k << 2, k >> 1, k ^ 5],
        "a NaN is passed on": [jnp.isnan(jnp.log(v).max()), jnp.isnan(jnp.minimum(0.0, jnp.log(v)))],
        "reductions": [v.min(), k.max(), k.sum(), (k > 7).any(), (k > -3).all(), v.argmax(), table.argmin(0)],
        "of tables": [
            table.prod(0),
            lax.cummax(table, 0, True),
            table.T @ table,
            v @ (v[:, None] * table[:1]),
        ],
        "along the slots": [
            jnp.cumsum(v),
            jnp.cumsum(k),
            v[5],
            v.reshape(-1, 4).sum(0),
            jnp.zeros_like(v).at[3].set(1),
        ],
        "gathers": [table[k], table.at[k, 1].get(mode="fill", fill_value=9), v[k], v[k[0]], table[k[1]]],
        "scatters": [table.at[k, 0].add(v), v.at[k].add(v), lax.dynamic_update_slice(v, table[0], k[:1])],
        "shapes": [jnp.stack([v, -v], 1), jnp.pad(table, 1), jnp.flip(table), jnp.split(table, 2), *table],
        "branches": [
            lax.switch(k[0] % 3, [jnp.sin, jnp.cos, jnp.exp], v),
            lax.select_n(k % 3, v, 2 * v, 3 * v),
        ],
        "kernels": [as_kernel(jnp.exp)(v), jax.vmap(as_kernel(jnp.cumsum))(table)],
        "loops": [
            lax.while_loop(lambda a: a.sum() < 500, lambda a: 2 * a, abs(v)),
            lax.scan(lambda pair, row: (pair[::-1], row[0] * pair[0]), (v, -v), 2 * table, reverse=True),
        ],
    }


@pytest.mark.parametrize("threads", [32, 64])
def test_primitives_equal_xlas(threads, fused_device, monkeypatch):
    monkeypatch.setattr(translate, "_thread_count", lambda *_: threads)
    twice = [np.stack([each, each[::-1]]) for each in arguments()]
    assert_paths_agree(jax.vmap(as_outer_kernel(everything, SLOTS, example)), *twice, tolerance=1e-12)


@pytest.mark.parametrize(
    ("function", "slots", "reason"),
    [
        (lambda v, k, table: jnp.sort(v), SLOTS, "primitive `sort`"),
        (lambda v, k, table: (v[:, None] * v[None]).sum(), SLOTS, "every particle with every other"),
        (lambda v, k, table: v[::-1], SLOTS, "`rev` across the particles"),
        (lambda v, k, table: v[1:], SLOTS, "`slice` across the particles"),
        (lambda v, k, table: v.prod(), SLOTS, "`mul` across the particles"),
        (lambda v, k, table: jnp.concatenate([v[:1], table[0]] * 11), SLOTS, "`concatenate` across"),
        (lambda v, k, table: v * np.arange(SLOTS), SLOTS, "an entry for each particle"),
        (lambda v, k, table: v.astype("f2") + 1, SLOTS, "type float16"),
        (lambda v, k, table: jax.debug.callback(print, v), SLOTS, "call back into Python"),
        (lambda v, k, table: table.at[k].apply(jnp.sin), SLOTS, "scatter by a function of your own"),
        (lambda v, k, table: v + 1, 4096, "at most 2,048 slots"),
    ],
)
def test_what_no_kernel_can_do_is_refused_by_name(function, slots, reason):
    with pytest.raises(UnsupportedError, match=reason):
        translate.translate(jax.make_jaxpr(function)(*arguments(slots)), slots)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nvidias_compiler_takes_the_source(dtype, tmp_path):
    v, k, table = arguments()
    kernel = translate.translate(jax.make_jaxpr(everything)(v.astype(dtype), k, table.astype(dtype)), SLOTS)
    try:
        ptx = cuda.to_ptx(kernel.source, 120, driver=(12, 0) if dtype == "f4" else None)
    except FileNotFoundError as error:
        pytest.skip(str(error))
    assert f".entry {kernel.name}(" in ptx
    assert (".version 8.0\n.target sm_90" in ptx) == (dtype == "f4")
    if dtype == "f4" and shutil.which("ptxas"):
        (tmp_path / "kernel.ptx").write_text(ptx)
        subprocess.run(["ptxas", "-O0", "-arch=sm_90", "kernel.ptx"], cwd=tmp_path, check=True)
