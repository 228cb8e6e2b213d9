"""Coefficients and seasons that change, and the intervals of those that do not."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal
from statsmodels.datasets import elnino, sunspots

import jaxcp
from tests.helpers import found

pytestmark = pytest.mark.thorough

T = np.arange(200)
NOISE = np.random.default_rng(0).normal(size=200)
Z = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 3)), columns=["price", "spend", "rain"])
WAVE = np.sin(2 * np.pi * T / 12)
FLIPS = np.where(T < 100, 1, -1) * Z["spend"].to_numpy() + 0.5 * NOISE


def test_auto_finds_a_coefficient_that_flips():
    fit = jaxcp.fit(FLIPS, covariates=Z["spend"])
    (change,) = fit.changepoints()
    assert (change.kind, change.covariate) == ("effect", "spend")
    assert change.interval[0] <= 100 <= change.interval[1]
    assert change.size_interval[0] < -2 < change.size_interval[1]
    assert fit.segments()["coefficient_spend"].tolist() == pytest.approx([1, -1], abs=0.15)


def test_a_preset_that_holds_it_constant_warns():
    with pytest.warns(jaxcp.FitWarning, match="effect of covariate 'spend' seems to change"):
        jaxcp.fit(FLIPS, model="steps", covariates=Z["spend"])


@pytest.mark.parametrize("correlation", [0.5, 0.8, 0.95])
def test_correlated_noise_is_no_change(correlation):
    y = Z["spend"] + signal.lfilter([1], [1, -correlation], NOISE)
    assert not found(jaxcp.fit(y, model="regression", covariates=Z["spend"]))


def test_a_model_without_correlated_noise_is_a_misfit_to_it():
    y = Z["spend"] + signal.lfilter([1], [1, -0.5], NOISE)
    independent = jaxcp.PiecewiseRegression((3.0,), jaxcp.Geometric(0.02), effects=(0.0,))
    with pytest.warns(jaxcp.FitWarning, match=r"may only be wander|does not fit"):
        jaxcp.fit(y, model=independent, covariates=Z["spend"])


def test_the_change_is_put_down_to_the_coefficient_that_moved_in_any_units():
    y = FLIPS + 2 * Z["price"].to_numpy()
    fit = jaxcp.fit(y, model="regression", covariates=Z)
    (change,) = fit.changepoints()
    assert change.covariate == "spend"
    assert np.round(change.covariates).tolist() == [0, 1, 0]
    np.testing.assert_allclose(fit.coefficients[[0, -1]], [[2, 1, 0], [2, -1, 0]], atol=0.15)
    other = jaxcp.fit(1e4 * y - 7, model="regression", covariates=Z * [1e-3, 50, 1])
    np.testing.assert_allclose(other.coefficients * [1e-3, 50, 1] / 1e4, fit.coefficients, atol=0.01)


def test_the_summary_has_all_that_moved_and_the_figures_trend_stays_among_the_data():
    z = Z + 10
    y = np.where(T < 150, 5 + z.to_numpy() @ [2, 1, 0], 45 + z.to_numpy() @ [0, -1, 0]) + 0.2 * NOISE
    fit = jaxcp.fit(y, model="regression", covariates=z)
    ends = re.findall(r"(\w+) from (\S+) \(.*?\) to (\S+)", fit.summary())
    # What did not move is named too in one series of ten, as a 90% interval would have it.
    ends = [row for row in ends if row[0] != "rain" or abs(np.array(row[1:], float)).max() > 0.1]
    assert [name for name, *_ in ends] == ["price", "spend", "intercept"]
    np.testing.assert_allclose(np.array(ends)[:, 1:].astype(float), [[2, 0], [1, -1], [5, 45]], atol=1)
    trend = next(line for line in fit.plot()[0].lines if line.get_label() == "trend")
    np.testing.assert_allclose(trend.get_ydata(), 35, atol=1)
    plt.close("all")


def test_a_fixed_effect_does_not_change():
    fit = jaxcp.fit(FLIPS, model="regression", covariates=Z, fixed_effects=["price", 2])
    assert (np.ptp(fit.coefficients, axis=0) > 1e-9).tolist() == [False, True, False]


@pytest.mark.parametrize("model", ["steps", "regression"])
def test_constant_effects_have_the_intervals_of_least_squares(model):
    y = Z.to_numpy() @ [2, -1, 0] + 8 * (T >= 120) + NOISE
    fixed = {"fixed_effects": list(Z)} if model == "regression" else {}
    fit = jaxcp.fit(y, model=model, covariates=Z, **fixed)
    exact = sm.OLS(y, np.column_stack([Z, T**0, T >= 120])).fit().conf_int(0.1)[:3].T
    np.testing.assert_allclose(np.array(fit.coefficient_band())[:, 0], exact, atol=0.025)


def test_the_band_holds_the_uncertainty_of_a_season():
    y = 3 * WAVE + 8 * (T >= 120) + NOISE
    fit = jaxcp.fit(y, model="steps", period=12)
    design = np.column_stack([fit.model.seasons[0].waves(T * 1.0), T**0, T >= 120])
    exact = sm.OLS(y, design).fit().get_prediction().conf_int(alpha=0.1)
    assert np.mean(np.diff(fit.band(), axis=0)) == pytest.approx(np.diff(exact).mean(), rel=0.1)


@pytest.mark.parametrize("factor", [2, -1])
def test_a_season_that_changes_at_once_is_a_change_of_its_own_kind(factor):
    fit = jaxcp.fit(3 * WAVE * np.where(T < 99, 1, factor) + NOISE)
    (change,) = fit.changepoints()
    assert change.kind == "season"
    assert abs(change.index - 99) < 5
    assert change.size == pytest.approx(3 * abs(factor - 1), rel=0.15)


def test_a_season_that_grows_is_followed_with_no_change_and_no_outliers():
    curve = (3 + T / 15) * WAVE
    fit = jaxcp.fit(curve + NOISE)
    assert not found(fit)
    assert fit.outliers.max() < 0.5
    assert np.mean((fit.mean - curve) ** 2) < 0.25
    ahead = np.arange(200, 212)
    np.testing.assert_allclose(fit.predict(ahead).mean, 16.3 * np.sin(2 * np.pi * ahead / 12), atol=1.5)


def test_faint_seasons_that_grow_are_seldom_said_to_change_at_once():
    noise = np.random.default_rng(0).normal(size=(12, len(T)))
    fits = jaxcp.fit_many(1.5 * 2.5 ** (T / len(T)) * WAVE + noise)
    assert sum(bool(found(fit)) for fit in fits) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_the_sunspots_have_one_swing_of_about_11_years(seed):
    """It is a cycle, or a season that drifts. Whether the search tries the second depends on the seed."""
    fit = jaxcp.fit(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy(), seed=seed)
    (swing,) = filter(None, [fit.model.cycle, *fit.model.seasons])
    assert {kind for _, kind in found(fit)} <= {"noise"}
    assert 9 < swing.period < 12
    assert swing is fit.model.cycle or swing.drift.all()


def test_the_sunspots_have_no_change():
    assert not found(jaxcp.fit(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()))


@pytest.mark.filterwarnings("ignore:.*larger in one part")  # The great El Niños are noisier.
def test_el_nino_has_only_its_year():
    fit = jaxcp.fit(elnino.load_pandas().data.to_numpy()[:, 1:].ravel())
    assert not found(fit)
    assert [float(season.period) for season in fit.model.seasons] == pytest.approx([12])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": Z.assign(both=Z["price"] - Z["rain"])}, "'both' is collinear with 'price', 'rain'"),
        ({"covariates": Z.assign(one=1)}, "'one' is constant"),
        ({"covariates": Z.assign(rain=np.where(T == 3, np.nan, T))}, "at position 3, in column 'rain'"),
        ({"covariates": Z, "fixed_effects": "cost"}, "names 'cost', but the covariates are 'price'"),
    ],
)
def test_covariates_that_cannot_be_fitted_are_named(options, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit(FLIPS, model="regression", **options)


def reshaped(shares, seed):
    """On a level that wanders, a second harmonic turns over while the first stays."""
    random = np.random.default_rng(seed)
    pattern = 6 * WAVE + (8 * shares - 2) * np.cos(4 * np.pi * T / 12)
    return pattern + np.cumsum(0.3 * random.normal(size=200)) + 0.5 * random.normal(size=200)


def test_a_seasons_shape_may_change_slowly_or_in_several_steps(tmp_path):
    slow, sudden = (
        jaxcp.fit_many([reshaped(shares, seed) for seed in range(5)]) for shares in (T / 200, T // 50 / 3)
    )
    assert not any(fit.changepoints("season") for fit in slow)
    assert sum(len(fit.changepoints("season")) == 3 for fit in sudden) >= 4

    fit = next(fit for fit in slow if not found(fit))
    fit.save(tmp_path / "fit.jaxcp")
    later = np.arange(200, 212)
    opened = jaxcp.load(tmp_path / "fit.jaxcp")
    for forecast in (opened.predict(later), jaxcp.Stream.from_fit(opened).predict(later)):
        assert 2 * np.mean(forecast.mean * np.cos(4 * np.pi * later / 12)) == pytest.approx(6, abs=1)
