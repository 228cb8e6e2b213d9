"""The path that accelerators take without a fused kernel, run here on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from experiments.preset_models import typical_model
from jaxcp.backend import kernel
from jaxcp.backend.batching import batch_max, with_shared_branches
from jaxcp.core.pytree import cast
from jaxcp.models.points import as_points
from jaxcp.models.statespace.belief import State
from tests.helpers import KEY, PROPER, paper_model, uneven

pytestmark = pytest.mark.usefixtures("x64", "cpu")


def test_it_equals_the_cpus_own_path(monkeypatch):
    x = uneven(300)
    ys = np.random.default_rng(0).normal(size=(2, 300)) + 3 * (x > 0.2)
    masks = np.arange(300) < np.array([[140], [50]])

    def evidence(p, y, mask):
        return jaxcp.log_evidence(KEY, paper_model(p, (3.0,), noise=PROPER), x, y, 8, mask=mask)

    @jax.jit
    def both(*arguments):
        return [jax.vmap(f, (None, 0, 0))(*arguments) for f in (evidence, jax.grad(evidence))]

    expected = both(0.05, ys, masks)
    choose = kernel._implementation
    monkeypatch.setattr(
        kernel, "_implementation", lambda program, _, may_fuse: choose(program, "other", may_fuse)
    )
    lowered = jax.jit(lambda *arguments: both(*arguments)).lower(0.05, ys, masks)
    np.testing.assert_allclose(lowered.compile()(0.05, ys, masks), expected, rtol=1e-10)
    # The value and both sweeps of the gradient still branch around padding.
    text = lowered.as_text()
    assert (text.count("stablehlo.case"), "xla_cpu_small_call" in text) == (3, False)


def test_a_batch_skips_the_turns_that_none_of_it_needs():
    turns = []

    def work(total, turn):
        jax.debug.callback(lambda turn: turns.append(int(turn)), turn)
        return total + turn

    def sum_below(length):
        def step(total, turn):
            return jax.lax.cond(turn < length, work, lambda total, _: total, total, turn), None

        return jax.lax.scan(step, np.int64(0), np.arange(10))[0]

    shared = jax.extend.core.jaxpr_as_fun(with_shared_branches(jax.make_jaxpr(sum_below)(np.int64(0))))
    assert jax.vmap(shared)(np.array([2, 4]))[0].tolist() == [1, 6]
    assert set(turns) == {0, 1, 2, 3}


def test_batch_max_spans_every_level_of_vmap():
    assert jax.vmap(jax.vmap(batch_max))(np.array([[1, 5], [3, 2]])).tolist() == [[5, 5], [5, 5]]


def test_draws_in_a_batch_do_not_depend_on_how_long_or_how_many_the_others_are():
    model = paper_model(0.05, (3.0,), noise=PROPER, drift=[1.0])
    x, ys = uneven(150), np.random.default_rng(0).normal(size=(2, 150))
    # 100 rows are drawn as 0 to 63 and then 36 to 99, and the first series must miss the second turn.
    wanted, masks = np.array([60, 100], np.int32), np.arange(150) < np.array([[40], [150]])

    @jax.jit
    @jax.vmap
    def draw(y, mask, wanted):
        table = jnp.zeros((100, 1), jnp.int32)
        count = (jnp.arange(100) < wanted).astype(jnp.int32)
        segments = jaxcp.Segments(table, table - 1, count, State((), table + 1.0))
        return cast(model, "f8").curves(KEY, segments, as_points(x, y, mask, None, 32)[0]).paths

    mixed, alike = (draw(ys[rows], masks[rows], wanted[rows])[0, :60, :40] for rows in ([0, 1], [0, 0]))
    assert mixed.all()
    np.testing.assert_allclose(mixed, alike, atol=1e-12)


@pytest.mark.parametrize("name", ["wander", "curves", "counts"])
def test_the_core_traces_under_strict_rank_promotion(name):
    model, x = typical_model(name), uneven(50)

    def everything(key):
        y = jaxcp.simulate(key, model, x).y
        learnt = jaxcp.learn(key, model, x, y).model if name == "counts" else model
        return jaxcp.smooth(key, learnt, jaxcp.filter(key, learnt, x, y), 7).curves(x)

    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(everything, jax.random.key(0, impl="rbg")).shape == (7, 50)
