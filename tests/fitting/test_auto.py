"""`auto` on what real series bring."""

import numpy as np
import pytest

import jaxcp
from experiments.backgrounds import BACKGROUNDS
from experiments.signals import signals
from tests.helpers import found, paper_model


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_backgrounds_seldom_give_a_change_and_a_step_on_them_is_found(name):
    quiet = np.stack([BACKGROUNDS[name].draw(np.random.default_rng(seed), 300) for seed in range(3)])
    stepped = quiet + BACKGROUNDS[name].step * (np.arange(300) >= 170)
    assert sum(bool(found(fit)) for fit in jaxcp.fit_many(quiet, draws=200)) <= 1
    assert (
        sum(
            any(abs(index - 170) <= 5 for index, _ in found(fit))
            for fit in jaxcp.fit_many(stepped, draws=200)
        )
        >= 2
    )


def test_short_correlated_noise_is_not_taken_for_crowded_steps_but_crowded_steps_are():
    random = np.random.default_rng(0)
    noise = [BACKGROUNDS["AR(1) at 0.7"].draw(random, 100) for _ in range(20)]
    assert sum(bool(found(fit)) for fit in jaxcp.fit_many(noise, draws=200)) <= 3
    teeth = 8 * (np.arange(100) // 6 % 2) + random.normal(size=100)
    assert [index for index, _ in found(jaxcp.fit(teeth, period=[]))] == list(range(6, 100, 6))


def test_correlated_noise_is_not_imitated_by_jumps():
    noise = [BACKGROUNDS["AR(1) at 0.7"].draw(np.random.default_rng(seed), 500) for seed in range(10)]
    fits = jaxcp.fit_many(noise, draws=200)
    assert np.median([fit.diagnostics.changes for fit in fits]) < 20
    assert sum(bool(found(fit)) for fit in fits) <= 2


def test_a_volatile_stretch_is_one_change_in_the_noise():
    t = np.arange(900)
    fit = jaxcp.fit(np.random.default_rng(0).normal(size=900) * np.where(t < 600, 1, 6), model="wander")
    assert found(fit) == [(pytest.approx(600, abs=5), "noise")]
    assert np.count_nonzero(fit.outliers > 0.5) < 5


def test_a_clean_step_is_read_as_steps_and_fits(step_fit):
    assert next(iter(step_fit.diagnostics.candidates)) == "steps"
    model = step_fit.model
    assert {kind.name for kind in model.kinds if kind.probability} == {"jump"}
    assert (model.terms, model.drift, model.autoregression, model.noise_drift) == (1, None, None, None)
    assert not step_fit.diagnostics.misfit


def test_the_parts_are_recovered_and_named():
    random, t = np.random.default_rng(0), np.arange(600)
    season, y = 2 * np.sin(2 * np.pi * t / 12), BACKGROUNDS["AR(1) at 0.7"].draw(random, 600)
    spikes = [50, 200, 201, 202, 450]
    y[spikes] -= 15
    fit = jaxcp.fit(y + season + 8 * (t >= 333))
    assert found(fit) == [(333, "jump")]
    assert np.flatnonzero(fit.outliers > 0.5).tolist() == spikes
    assert abs(fit.season - season).max() < 0.6
    assert fit.model.autoregression.correlation == pytest.approx(0.7, abs=0.12)
    assert all(
        words in fit.summary() for words in ("season of period 12", "outliers (5 found)", "correlated")
    )
    np.testing.assert_allclose(fit.predict([611, 615]).mean, 8 + season[[11, 3]], atol=1)
    stream = jaxcp.Stream.from_fit(fit)
    # The stream has more particles than each of the fit's settings has.
    assert stream.log_evidence == pytest.approx(fit.log_evidence, abs=0.1)


@pytest.mark.parametrize("model", ["paper", paper_model(0.01, (3.0,))])
def test_a_wrong_model_is_called_out(model):
    y = np.random.default_rng(0).normal(size=400) * np.where(np.arange(400) < 260, 1, 3)
    with pytest.warns(jaxcp.FitWarning) as caught:
        fit = jaxcp.fit(y, model=model, learn=False)
    assert any("times larger in one part" in str(each.message) for each in caught)
    assert "times larger in one part" in fit.summary()


def test_smooth_curves_are_not_news():
    tests = signals(1024)
    doppler, heavisine = (jaxcp.fit(tests[name].noisy(1)[0], draws=200) for name in ("Doppler", "Heavisine"))
    assert max(doppler.diagnostics.candidates, key=doppler.diagnostics.candidates.get) == "curves"
    assert len(found(doppler)) <= 3 < 30 < doppler.diagnostics.changes
    assert [index for index, kind in found(heavisine) if kind == "jump"] == pytest.approx([307, 737], abs=2)


def test_the_strata_of_a_spiky_log_are_listed():
    random, t = np.random.default_rng(0), np.arange(1200)
    levels = 10.0 * (t // 200 % 2) + random.normal(size=6).repeat(200)
    y = np.convolve(np.pad(levels, 2, "edge"), np.ones(5) / 5, "valid")
    for centre in (90, 480, 690, 1120):
        y -= random.uniform(10, 25) * np.exp(-0.5 * ((t - centre) / 2.5) ** 2)
    y += 0.2 * np.convolve(random.normal(size=1230), 0.9 ** np.arange(30))[30:1230]
    fit = jaxcp.fit(y + random.normal(size=1200), period=[], draws=200)
    steps = np.array([index for index, kind in found(fit) if kind in ("jump", "ramp")])
    assert all((abs(steps - boundary) <= 5).any() for boundary in range(200, 1200, 200))


def test_narrow_peaks_are_followed_and_not_taken_for_outliers():
    bumps = signals(1024)["Bumps"]
    fit = jaxcp.fit(bumps.noisy(1)[0], draws=200)
    assert np.mean((fit.mean - bumps.curve) ** 2) < 0.3 * bumps.noise_sd**2
    assert not fit.outliers.any()


def test_every_draw_of_a_parabola_follows_it():
    t = np.linspace(0, 1, 256)
    curve = -10 * t - 40 * t**2
    for fit in jaxcp.fit_many(curve + np.random.default_rng(0).normal(size=(16, 256))):
        assert ((fit.curves() - curve) ** 2).mean(axis=1).max() < 1
