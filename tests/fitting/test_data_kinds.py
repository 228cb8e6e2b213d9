"""`fit` with counts, seasons, covariates and single precision, against the truth and closed forms."""

import numpy as np
import pytest

import jaxcp
from tests.helpers import found

T = np.arange(300)
SEASON = 2 * np.sin(2 * np.pi * T / 12)


def test_counts_give_the_conjugate_rates_between_their_changes():
    random = np.random.default_rng(0)
    exposure = random.uniform(1, 4, 300)
    y = random.poisson(exposure * np.where(T < 180, 3, 12))
    fit = jaxcp.fit(y, exposure=exposure, model="counts")
    assert [change.index for change in fit.changepoints()] == [180]
    for part in (slice(0, 180), slice(180, 300)):
        rate = y[part].sum() / exposure[part].sum()
        error = np.sqrt(y[part].sum()) / exposure[part].sum()
        middle = (part.start + part.stop) // 2
        assert fit.mean[middle] == pytest.approx(rate, abs=error)
        assert fit.curves()[:, middle].std() == pytest.approx(error, rel=0.5)
    future = fit.predict([300], exposure=10.0).observations()
    assert np.median(future) == pytest.approx(120, rel=0.1)
    assert not (future % 1).any()
    assert "Noise sd" not in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [1, 2.5], "model": "counts"}, r"whole numbers, 0 or more, but y\[1\]"),
        ({"y": T, "exposure": 2.0, "model": "steps"}, "use model='counts'"),
        ({"y": T, "period": 1.5}, "at least two steps"),
        ({"y": T, "period": 12, "model": jaxcp.PiecewiseRate(1, jaxcp.Geometric(0.1))}, "is for presets"),
        (
            {"y": T, "covariates": T, "model": jaxcp.PiecewisePolynomial((1,), jaxcp.Geometric(0.1))},
            "for 0 cov",
        ),
    ],
)
def test_data_that_the_model_cannot_take_are_named(options, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit(**options)


def test_a_period_that_is_given_is_used_and_none_is_none(step):
    y = step + SEASON[:200]
    fit = jaxcp.fit(y, x=0.5 * T[:200], period=6)
    assert (found(fit), [season.period for season in fit.model.seasons]) == ([(120, "jump")], [6])
    assert abs(fit.season - SEASON[:200]).max() < 0.5
    np.testing.assert_allclose(fit.predict([101.5, 104.5]).mean, 6 + SEASON[[203, 209]], atol=0.6)
    assert not jaxcp.fit(y, period=[]).season.any()


def test_covariates_and_a_season_in_single_precision_agree_with_least_squares():
    """The offset in y and the dates leave float32 no digits to spare unless they are standardised."""
    random = np.random.default_rng(0)
    covariates = random.normal(size=(300, 2)) * [1, 50]
    y = 1e7 + random.normal(size=300) + 8 * (T >= 180) + SEASON + covariates @ [2.0, -0.03]
    days = np.datetime64("2024-01-01") + T
    fit = jaxcp.fit(y, x=days, covariates=covariates, period=12, model="steps", dtype="float32")

    phase = 2 * np.pi * T / 12
    design = np.column_stack([covariates, np.cos(phase), np.sin(phase), T < 180, T >= 180])
    best = np.linalg.lstsq(design, y - 1e7)[0]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert found(fit) == [(180, "jump")]
    assert np.all(abs(fit.model.effects - best[:2]) < errors[:2])
    assert np.sqrt(np.mean((fit.mean - 1e7 - design @ best) ** 2)) < 0.15
    ahead = fit.predict([days[-1] + np.timedelta64(1, "D")] * 2, covariates=[[0, 0], [1, 0]]).mean
    assert ahead[1] - ahead[0] == pytest.approx(fit.model.effects[0])
