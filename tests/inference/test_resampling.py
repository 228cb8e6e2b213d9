import functools

import jax
import numpy as np
import pytest
from scipy import special

import jaxcp
from jaxcp.inference.resampling import survivors
from tests.helpers import KEY, paper_model

pytestmark = pytest.mark.usefixtures("x64")
LOG_WEIGHTS = special.log_softmax(np.append(2.5 * np.random.default_rng(0).normal(size=36), [-np.inf] * 4))
KINDS = np.arange(40, dtype=np.int32) % 2
UNIFORMS = (np.arange(20_000) + 0.5) / 20_000


def outcomes(rule, capacity, dtype=float):
    choose = jax.jit(jax.vmap(functools.partial(survivors, rule, capacity, 2), (0, None, None)))
    source, log_factor, gave_way = jax.device_get(
        choose(UNIFORMS.astype(dtype), LOG_WEIGHTS.astype(dtype), KINDS)
    )
    return source, np.exp(LOG_WEIGHTS[source] + log_factor), gave_way


@pytest.mark.parametrize(
    ("rule", "dtype"), [(jaxcp.SOR(), float), (jaxcp.SOR(1), "f4"), (jaxcp.SRC(0.05), float)]
)
def test_keeps_expected_weights_order_and_capacity(rule, dtype):
    source, weights, gave_way = outcomes(rule, 12, dtype)
    expected = np.bincount(source.ravel(), weights.ravel(), 40) / len(UNIFORMS)
    np.testing.assert_allclose(expected, np.exp(LOG_WEIGHTS), atol=2e-5)
    assert not weights[:, 12:].any()
    assert np.all((np.diff(source) > 0) | (weights[:, 1:] == 0))
    assert not gave_way.any()


def test_sor_solves_for_its_threshold():
    _, weights, _ = outcomes(jaxcp.SOR(1), 12)
    alpha = weights[weights > 0].min()
    assert np.minimum(np.exp(LOG_WEIGHTS) / alpha, 1).sum() == pytest.approx(12)


@pytest.mark.parametrize("pairwise", [False, True])
def test_weights_lost_to_rounding_cost_no_heavy_particle_its_place(pairwise):
    """As after a large jump: just as many heavy particles as there is room for, and they are the newest."""
    log_weights = special.log_softmax(np.where(np.arange(40) < 28, -200, -0.1 * np.arange(40)))
    source, log_factor, _ = survivors(jaxcp.SOR(), 12, 2, 0.5, log_weights, KINDS, pairwise)
    assert source[:12].tolist() == list(range(28, 40))
    np.testing.assert_allclose(log_factor[:12], 0, atol=1e-12)


@pytest.mark.parametrize("rule", [jaxcp.SOR(), jaxcp.SOR(1), jaxcp.SOR(1e-6), jaxcp.SRC(0.9)], ids=str)
@pytest.mark.parametrize("capacity", [1, 12])
def test_the_heaviest_particle_always_survives(rule, capacity):
    random = np.random.default_rng(0)
    spreads = 10 ** random.uniform(-3, 3, (2000, 1))
    log_weights = special.log_softmax(spreads * random.normal(size=(2000, 40)), axis=1).astype("f4")
    uniforms = random.choice([0, 0.3, 0.7, 1 - 2**-24], 2000).astype("f4")
    choose = jax.jit(jax.vmap(functools.partial(survivors, rule, capacity, 2), (0, 0, None)))
    source, log_factor, _ = jax.device_get(choose(uniforms, log_weights, KINDS))
    kept_whole = (source == log_weights.argmax(axis=1)[:, None]) & (log_factor == 0)
    assert kept_whole.any(axis=1).all()
    assert np.all(log_factor[:, capacity:] == -np.inf)


@pytest.mark.parametrize("capacity", [3, 12, 36, 38])
def test_comparing_all_pairs_chooses_the_same(capacity):
    def choose(pairwise):
        function = functools.partial(survivors, jaxcp.SOR(), capacity, 2, pairwise=pairwise)
        return jax.jit(jax.vmap(function, (0, None, None)))(UNIFORMS[::200], LOG_WEIGHTS, KINDS)

    (source, log_factor, _), (expected, expected_factor, _) = choose(True), choose(False)
    np.testing.assert_array_equal(source, expected)
    np.testing.assert_allclose(log_factor, expected_factor, atol=1e-9)


def test_src_at_capacity_falls_back_to_sor_and_says_so():
    _, weights, gave_way = outcomes(jaxcp.SRC(), 12)
    assert gave_way.all()
    np.testing.assert_allclose(weights, outcomes(jaxcp.SOR(1), 12)[1])


def test_pruned_evidence_and_gradient_are_unbiased_for_independent_segments():
    x = np.linspace(0, 1, 100)
    y = np.random.default_rng(0).normal(size=100) + 1.5 * (x > 0.5)

    def likelihood(p, key, particles):
        model = paper_model(p, (2.0,), noise=jaxcp.NoisePrior(1e7, 1e7))
        return jax.numpy.exp(jaxcp.log_evidence(key, model, x, y, particles) + 145)

    exact = np.array(jax.value_and_grad(likelihood)(0.05, KEY, 100))
    runs = np.array(
        jax.jit(jax.vmap(lambda key: jax.value_and_grad(likelihood)(0.05, key, 8)))(
            jax.random.split(KEY, 2000)
        )
    )
    assert np.all(runs.std(axis=1) > 0.01 * abs(exact))
    assert np.all(abs(runs.mean(axis=1) - exact) < 4 * runs.std(axis=1) / np.sqrt(2000))
