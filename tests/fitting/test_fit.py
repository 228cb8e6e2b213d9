"""What a `Fit` says, against its own draws and against the model's definition."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp.backend import programs
from jaxcp.posterior import forecast
from jaxcp.posterior.diagnostics import doubts
from tests.helpers import PROPER, found, paper_model, uneven
from tests.oracle import Dense


@pytest.fixture(scope="module")
def rich():
    x = 100 * uneven(400)
    return jaxcp.fit(
        np.abs(x - 30) - 15 * (x > 70) + np.random.default_rng(0).normal(size=400), x=x, model="paper"
    )


def test_summaries_agree_with_the_draws(rich):
    curves = rich.curves()
    assert curves.shape == (1000, 400)
    np.testing.assert_allclose(rich.mean, curves.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(rich.band(0.8), np.quantile(curves, [0.1, 0.9], axis=0))
    np.testing.assert_allclose(rich.probability(), rich.probability("jump") + rich.probability("kink"))
    counts = rich.count_probabilities()
    assert counts @ np.arange(len(counts)) == pytest.approx(rich.probability().sum())
    for change in rich.changepoints():
        assert change.probability >= rich.probability_between(*change.interval)
    np.testing.assert_allclose(rich.slope[[50, 200]], [-1, 1], atol=0.1)
    assert rich.slope_band()[0][200] < rich.slope[200] < rich.slope_band()[1][200]


def test_tables_and_words(rich):
    assert rich.segments()["kind"].tolist() == ["first", "kink", "jump"]
    np.testing.assert_allclose(rich.segments()["slope"], [-1, 1, 1], atol=0.07)
    assert rich.segmentation()["kind"].tolist() == ["kink", "jump"]
    np.testing.assert_array_equal(rich.to_frame()["probability_kink"], rich.probability("kink"))
    assert rich.to_arviz().posterior["curve"].shape == (1, 1000, 400)
    assert repr(rich) == "<Fit: 400 points, 1 kink, 1 jump>"
    assert "level -1" in rich.summary()
    assert "per unit of x" in rich._repr_html_()
    with pytest.raises(jaxcp.InputError, match="jump, kink"):
        rich.probability("leap")


def test_a_model_of_steps_has_no_slopes(step):
    assert not jaxcp.fit(step, model="steps").segments()["slope"].any()


def test_a_level_far_from_the_data_draws_a_warning(rich):
    with pytest.warns(jaxcp.FitWarning, match="far from the model's level"):
        jaxcp.fit(rich.y + 5000, x=rich.x, model=rich.model)


def test_the_model_comes_back_in_the_users_units(rich):
    again = jaxcp.fit(rich.y, x=rich.x, model=rich.model, learn=False)
    assert again.log_evidence == pytest.approx(rich.log_evidence, abs=1e-6)
    for model in (rich.model, dataclasses.replace(rich.model, noise=jaxcp.NoisePrior(0, 0))):
        with jax.enable_x64(True):
            core = float(jaxcp.log_evidence(jax.random.key(0), model, rich.x, rich.y, 800))
        assert jaxcp.fit(rich.y, x=rich.x, model=model, learn=False).log_evidence == pytest.approx(
            core, abs=0.05
        )


def test_reweighting_reaches_the_enumeration_through_every_summary():
    """On a short, steep series: the one of 30 from the model on which the collapse errs most."""
    x, model = uneven(7, seed=3), paper_model(0.2, noise=PROPER)
    ys = np.array([jaxcp.simulate(jax.random.key(seed), model, x, None).y for seed in range(30)], float)
    collapsed = [jaxcp.fit(y, x=x, model=model, learn=False).log_evidence for y in ys]
    y = ys[abs(collapsed - Dense(x, (1.0, 10.0, 40.0)).posterior(ys).log_evidence).argmax()]
    exact, options = Dense(x, (1.0, 10.0, 40.0)).posterior(y), {"x": x, "learn": False, "draws": 50_000}
    plain, fit = (
        jaxcp.fit(y, model=paper_model(0.2, noise=PROPER), reweight=flag, **options) for flag in (False, True)
    )
    assert abs(plain.log_evidence - exact.log_evidence[0]) > 0.05
    assert fit.log_evidence == pytest.approx(exact.log_evidence[0], abs=0.01)
    np.testing.assert_allclose(fit.probability("kink"), exact.probabilities[0, 1], atol=0.01)
    assert np.all(abs(fit.mean - exact.mean[0]) < 0.04 * exact.sd[0])
    assert 0 < fit.diagnostics.ess < 1


def test_too_few_particles_draw_a_warning(rich):
    with pytest.warns(jaxcp.FitWarning, match="with 2 particles the log evidence varies"):
        fit = jaxcp.fit(rich.y, x=rich.x, model=rich.model, learn=False, particles=2)
    assert fit.diagnostics.evidence_sd > 1 > 0.1 > rich.diagnostics.evidence_sd
    uneven_weights = dataclasses.replace(rich.diagnostics, ess=0.01)
    assert not doubts(uneven_weights, 400)
    assert "few distinct draws" in doubts(dataclasses.replace(uneven_weights, reweighted=True), 400)[0]


@pytest.mark.thorough
def test_propagating_integrates_over_a_hyperparameter_as_quadrature_does():
    x = uneven(7, seed=3)
    y = np.array([0.3, -0.8, 0.5, 0.1, 1.2, -0.4, 0.6])
    dense = Dense(x, (1.0, 10.0, 40.0))
    configurations = [kinds for kinds, _ in dense.configurations()]
    counts = np.array([7 - kinds.count(None) for kinds in configurations])
    likelihoods = np.exp([dense.given(kinds, y[None])[0][0] for kinds in configurations]) / 2**counts

    # The default hyperprior on the logit of p: centred on 3 segments in n + 12 points, with an sd of 1.5.
    logits = np.linspace(-9, 6, 601)[:, None]
    p = special.expit(logits)
    hyperprior = stats.norm.pdf(logits, special.logit(3 / 19), 1.5)
    joint = (
        hyperprior * p ** np.arange(7) * (1 - p) ** np.arange(6, -1, -1) * np.bincount(counts, likelihoods)
    )
    integrated = joint.sum(axis=0) / joint.sum()

    def posterior(propagate, seed):
        options = {"fixed": ["scales", "kinds"], "propagate": propagate, "seed": seed}
        found = jaxcp.fit(y, x=x, model=paper_model(0.2, noise=PROPER), **options).count_probabilities()
        return np.pad(found, (0, 7 - len(found)))

    # One fit averages over only 16 values of p, so the check is of the mean of several.
    propagated, plugged_in = (
        np.mean([posterior(flag, seed) for seed in range(20)], 0) for flag in (True, False)
    )
    assert abs(propagated - integrated).max() < 0.02 < 0.05 < abs(plugged_in - integrated).max()


def test_prominence_ranks_the_changes_and_thins_the_list():
    t = np.arange(600)
    y = np.random.default_rng(0).normal(size=600) + 30 * (t >= 200) + 4 * (t >= 400)
    fit = jaxcp.fit(y, model="paper")
    large, small = fit.changepoints(prominence=0)

    def error_of_lines(*edges):
        parts = np.split(t, edges)
        return sum(np.polyfit(part, fit.trend[part], 1, full=True)[1][0] for part in parts)

    whole = error_of_lines()
    assert small.prominence == pytest.approx((error_of_lines(200) - error_of_lines(200, 400)) / whole)
    assert large.prominence == pytest.approx(1 - error_of_lines(200) / whole)
    assert found(fit) == [(200, "jump"), (400, "jump")]
    assert found(fit, prominence=0.1) == [(200, "jump")]
    assert fit.segments(prominence=0.1)["points"].tolist() == [200, 400]
    assert "Left out: 1 slight" in fit.summary(prominence=0.1)
    with pytest.raises(jaxcp.InputError, match="prominence must be from 0 to 1"):
        fit.changepoints(prominence=2)


def test_a_new_length_compiles_nothing(step, step_fit):
    before = len(programs._compiled)
    assert [len(jaxcp.fit(np.resize(step[:120], n)[::-1], model="paper").mean) for n in (17, 77, 119)] == [
        17,
        77,
        119,
    ]
    assert len(programs._compiled) == before
    assert not jax.config.jax_enable_x64


@pytest.mark.thorough
def test_forecasts_cover_the_future_of_simulated_series():
    x, model, inside = np.arange(150.0), paper_model(0.03, (3.0, 0.1, 0.002), noise=PROPER), []
    for seed in range(150):
        data = jax.device_get(jaxcp.simulate(jax.random.key(seed), model, x, None))
        fit = jaxcp.fit(
            data.y[:100:2],
            x=x[:100:2],
            model=dataclasses.replace(model, lengths=jaxcp.Geometric(0.06)),
            learn=False,
            seed=seed,
        )
        prediction = fit.predict(x[[140, 51, 110]])
        bands = prediction.band(0.8), prediction.band(0.8, observations=True)
        inside.append(
            [
                (low <= v[[140, 51, 110]]) & (v[[140, 51, 110]] <= high)
                for v, (low, high) in zip((data.curve, data.y), bands, strict=True)
            ]
        )
    np.testing.assert_allclose(np.mean(inside, axis=0), 0.8, atol=3 * np.sqrt(0.16 / 150))
    with pytest.raises(jaxcp.InputError, match="steps beyond the data"):
        fit.predict([1e12])


def test_the_places_asked_for_leave_the_exposure_to_changes_alone():
    for x in (np.array([20.0]), np.linspace(10.1, 20, 100)):
        strides = forecast.future_points(x, {}, 10.0, 1.0, 10).strides
        np.testing.assert_allclose(strides[strides > 0], np.ones(10))


def test_the_estimator_survives_cloning(step):
    from sklearn.base import clone

    detector = clone(jaxcp.Detector().set_params(model="paper"))
    assert detector.fit_predict(step) == [120, 200]
    assert detector.fit(np.arange(200)[:, None], step).predict([[150]]) == pytest.approx([6], abs=0.4)
    with pytest.raises(jaxcp.InputError, match="no number of changes"):
        detector.predict(3)
    with pytest.raises(jaxcp.InputError, match="x first"):
        detector.fit(step, np.arange(200))
