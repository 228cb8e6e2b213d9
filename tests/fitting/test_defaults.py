"""What the default does by itself: the log scale, centring, and doubt about a short series."""

import numpy as np
import pytest

import jaxcp
from tests.helpers import found, paper_model

T = np.arange(200)
NOISE = np.random.default_rng(0).normal(size=200)


def test_growth_is_fitted_in_logs_and_reported_in_the_units_of_y(tmp_path):
    curve = np.exp(0.02 * T + 0.7 * (T >= 120))
    fit = jaxcp.fit(curve * np.exp(0.05 * NOISE))
    (change,) = fit.changepoints()
    assert (fit.model.scale, change.index, change.kind) == ("log", 120, "jump")
    assert change.size == pytest.approx(curve[120] * (1 - np.exp(-0.7)), rel=0.1)
    np.testing.assert_allclose(fit.mean, curve, rtol=0.06)
    np.testing.assert_allclose(fit.noise, 0.05 * curve, rtol=0.25)
    assert np.median(fit.predict([205]).observations()) == pytest.approx(np.exp(4.8), rel=0.1)
    fit.save(tmp_path / "fit")
    assert jaxcp.load(tmp_path / "fit").changepoints() == [change]
    assert np.isfinite(jaxcp.Stream.from_fit(fit).update([0.0]).surprise).all()


def test_the_noise_on_the_log_scale_follows_the_unit_of_y():
    y = np.round(20 * np.exp(0.1 * NOISE))
    whole, tiny = (jaxcp.fit(unit * y, scale="log") for unit in (1, 1e-9))
    assert whole.noise.mean() == pytest.approx(y.std(), rel=0.05)
    np.testing.assert_allclose(tiny.noise, 1e-9 * whole.noise, rtol=0.02)


def test_the_scale_can_be_named():
    y = np.exp(0.1 * NOISE + 2 * (T >= 120))
    assert (
        jaxcp.fit(y, scale="linear").model.scale
        == jaxcp.fit(y + 50, model="variance").model.scale
        == "linear"
    )
    in_logs, by_hand = jaxcp.fit(y, model="steps", scale="log"), jaxcp.fit(np.log(y), model="steps")
    np.testing.assert_allclose(np.log(in_logs.mean), by_hand.mean, atol=0.01)
    assert in_logs.log_evidence == pytest.approx(by_hand.log_evidence - np.log(y).sum(), abs=1e-3)
    with pytest.raises(jaxcp.InputError, match="log"):
        jaxcp.fit(NOISE, scale="log")


def test_a_model_with_no_level_is_centred_when_it_is_learnt():
    y = 1000 + NOISE + 3 * (T >= 120)
    fit = jaxcp.fit(y, model=paper_model(0.01, (3.0,)))
    assert (found(fit), fit.noise_sd.mean()) == ([(120, "jump")], pytest.approx(1, abs=0.15))
    with pytest.warns(jaxcp.FitWarning) as caught:
        literal = jaxcp.fit(y, model=paper_model(0.01, (3.0,)), learn=False)
    assert "far from the model's level" in str(caught[0].message)
    assert literal.noise_sd.mean() > 5


def test_what_moves_together_is_one_change():
    (change,) = jaxcp.fit(np.where(T < 120, NOISE, 15 + 4 * NOISE)).changepoints()
    assert (change.index, change.kind, set(change.moves)) == (120, "jump", {"level", "noise"})
    assert change.moves["noise"].interval[0] < 3 < change.moves["noise"].interval[1]


def test_noise_is_evidence_against_a_change():
    fits = jaxcp.fit_many(np.random.default_rng(1).normal(size=(9, 100)), draws=200)
    assert np.median([fit.log_bayes_factor for fit in fits]) < 0
    assert np.median([fit.count_probabilities()[0] for fit in fits]) > 0.8


def test_a_certain_kink_passes_any_threshold():
    fit = jaxcp.fit(NOISE + 0.2 * np.maximum(T - 100, 0), model="lines")
    assert found(fit, threshold=0.99) == [(pytest.approx(100, abs=5), "kink")]
