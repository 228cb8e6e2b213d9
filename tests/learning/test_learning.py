import functools

import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcp
from jaxcp.learning import coordinates
from tests.helpers import KEY, PROPER, paper_model
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(0, 1, 256)
TRUTH = paper_model(8 / 256, (3.0, 20.0))
BAD = [
    paper_model(p / 256, scale * np.array([3.0, 20.0]))
    for p, scale in ((1, 10), (20, 10), (1, 100), (8, 0.02))
]


@functools.cache
def pool():
    return np.array(jax.vmap(lambda key: jaxcp.simulate(key, TRUTH, X).y)(jax.random.split(KEY, 48)))


@pytest.mark.parametrize("search", [True, False])
def test_reaches_the_same_evidence_from_bad_starts_in_few_steps(search):
    def evidence(model):
        return jaxcp.log_evidence(KEY, model, X, pool()[0], 512)

    results = [jaxcp.learn(KEY, start, X, pool()[0], search=search) for start in BAD]
    assert all(result.converged and result.steps <= (12 if search else 25) for result in results)
    reached = [evidence(result.model) for result in results]
    assert np.ptp(reached) < 0.5
    assert min(reached) > max(evidence(TRUTH) - 0.5, *(evidence(start) + 3 for start in BAD))


def test_fixed_and_zero_hyperparameters_stay():
    start = paper_model(0.2, (30.0, 200.0), kinds={"jump": 1, "kink": 0})
    learnt = jaxcp.learn(KEY, start, X, pool()[0], fixed=["lengths", "scales[0]"]).model
    assert (learnt.lengths.p, learnt.scales[0], learnt.kinds[1].probability) == (0.2, 30, 0)
    assert learnt.scales[1] < 150
    with pytest.raises(jaxcp.InputError, match=r"cannot fix 'scale'.*scales\[0\]"):
        jaxcp.learn(KEY, start, X, pool()[0], fixed="scale")


def test_says_when_it_has_not_converged_or_is_not_finite():
    assert not jaxcp.learn(KEY, BAD[0], X, pool()[0], tolerance=0.0).converged
    with pytest.raises(jaxcp.NumericalError, match="not finite"):
        jaxcp.learn(KEY, paper_model(0.1, (1e200, 1e200)), X, pool()[0], search=False)


def test_a_vectorised_batch_learns_what_each_series_does_alone():
    ys = pool()[:3]
    batch = jax.vmap(lambda y: jaxcp.learn(KEY, BAD[0], X, y))(ys)
    assert len(set(batch.steps.tolist())) > 1
    for row, y in enumerate(ys):
        alone = jaxcp.learn(KEY, BAD[0], X, y)
        for together, apart in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(together[row], apart, rtol=1e-8)


def test_a_pool_recovers_the_truth():
    learnt = jaxcp.learn(KEY, BAD[0], X, pool())
    assert learnt.converged
    np.testing.assert_allclose(learnt.model.scales, TRUTH.scales, rtol=0.15)
    assert learnt.model.lengths.p == pytest.approx(8 / 256, rel=0.2)
    assert learnt.model.kinds[0].probability == pytest.approx(0.5, abs=0.1)


def test_any_optimiser_and_hyperprior_find_the_dense_optimum_and_its_curvature():
    x, y = np.arange(12.0), np.random.default_rng(0).normal(size=12) + 3

    def hyperprior(model):
        return -2 * jax.numpy.log(model.scales[0]) ** 2

    def loss(log_scale):
        return 2 * log_scale**2 - Dense(x, (np.exp(log_scale),)).given([None] * 12, y[None])[0][0]

    best, options = (
        optimize.minimize_scalar(loss).x,
        {"fixed": ["lengths", "kinds"], "hyperprior": hyperprior},
    )
    start = paper_model(1e-18, (10.0,), noise=PROPER)
    learnt = jaxcp.learn(KEY, start, x, y, optax.sgd(0.1), tolerance=1e-10, search=False, **options)
    assert np.log(learnt.model.scales[0]) == pytest.approx(best, abs=1e-4)
    spread = jaxcp.uncertainty(KEY, learnt.model, x, y, **options)
    sd = 1e-3 / np.sqrt(loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3))
    assert spread.standard_errors.scales[0] == pytest.approx(np.exp(best) * sd, rel=0.02)
    assert spread.standard_errors.lengths.p == 0
    drawn = jax.vmap(spread.sample)(jax.random.split(KEY, 4000))
    assert np.log(drawn.scales).std() == pytest.approx(sd, rel=0.05)


def test_seasons_and_effects_are_learnt():
    covariates = {"covariates": 100 * np.random.default_rng(0).normal(size=(256, 1))}
    truth = paper_model(0.01, (5.0,), seasons=jaxcp.Season(0.1, 1, [[2.0, -1.0]]), effects=[0.03])
    y = jaxcp.simulate(KEY, truth, X, extras=covariates).y
    start = paper_model(0.1, (1.0,), seasons=jaxcp.Season(0.1, 1), effects=[0.0])
    learnt = jaxcp.learn(KEY, start, X, y, extras=covariates).model
    np.testing.assert_allclose(learnt.seasons[0].amplitudes, [[2, -1]], atol=0.27)
    assert learnt.effects[0] == pytest.approx(0.03, abs=0.002)


def test_empirical_bayes_climbs_from_a_bad_start():
    model = jaxcp.empirical_bayes(KEY, BAD[0], X, pool()[0], iterations=4)
    start, end, truth = (jaxcp.log_evidence(KEY, each, X, pool()[0], 512) for each in (BAD[0], model, TRUTH))
    assert start + 3 < truth < end + 1.5


def test_coordinates_round_trip():
    model = paper_model(0.1, autoregression=jaxcp.Autoregression(-0.4, 0.2), outliers=jaxcp.Outliers())
    place = coordinates.unconstrain(model)
    back = coordinates.constrain(model, place, np.ones(len(place), bool))
    np.testing.assert_allclose(coordinates.values(back), coordinates.values(model))
    assert coordinates.names(model)[3:5] == ["lengths.p", "kinds[0].probability"]
