"""Counts and proportions, through `fit`."""

import numpy as np
import pytest
from scipy import stats

import jaxcp
from tests.helpers import found

pytestmark = pytest.mark.thorough

T = np.arange(200)
CONVERSIONS = np.random.default_rng(0).binomial(1000, np.where(T < 120, 0.05, 0.06))


def overdispersed(mean, seed=0):
    return np.random.default_rng(seed).negative_binomial(10, 10 / (10 + mean))


def only_change(fit, kind, index):
    (change,) = fit.changepoints()
    assert change.kind == kind
    assert change.interval[0] - 2 <= index <= change.interval[1] + 2
    return change


def test_the_unit_of_exposure_changes_only_the_unit_of_the_rate():
    first, *others = (jaxcp.fit(CONVERSIONS, exposure=np.full(200, unit)) for unit in (1.0, 1e-6, 1000.0))
    change = only_change(first, "jump", 120)
    assert change.size_interval[0] < 10 < change.size_interval[1]
    for unit, other in zip((1e-6, 1000), others, strict=True):
        assert found(other) == found(first)
        np.testing.assert_allclose(other.mean * unit, first.mean, rtol=1e-3)
        assert other.log_evidence == pytest.approx(first.log_evidence, abs=0.01)


def test_a_rise_in_overdispersed_counts_is_found_with_their_week():
    mean = 40 * np.array([1.1, 1.15, 1.1, 1.1, 1.05, 0.7, 0.6])[T % 7] * np.where(T < 120, 1, 1.6)
    fit = jaxcp.fit(overdispersed(mean), model="counts")
    only_change(fit, "jump", 120)
    assert [float(season.period) for season in fit.model.seasons] == pytest.approx([7])
    assert fit.model.dispersion == pytest.approx(0.1, rel=0.35)
    assert np.median(abs(fit.mean / mean - 1)) < 0.1


def test_flat_overdispersed_counts_have_no_change():
    fit = jaxcp.fit(overdispersed(np.full(200, 500.0)), model="counts")
    assert not found(fit)
    assert fit.count_probabilities(slight=True)[:3].sum() > 0.9


def test_a_rate_that_grows_is_no_staircase():
    rate = 5 * np.exp(T / 80)
    fit = jaxcp.fit(np.random.default_rng(0).poisson(rate), model="counts")
    assert not found(fit)
    np.testing.assert_allclose(fit.slope, rate / 80, rtol=0.2)


def test_a_fall_to_nothing_is_listed():
    fit = jaxcp.fit(np.random.default_rng(0).poisson(3.0 * (T < 120)), model="counts")
    assert only_change(fit, "jump", 120).size == pytest.approx(-3, abs=0.5)


@pytest.mark.parametrize(
    ("length", "sizes"),
    [
        (4, {"exposure": 1.0}),
        (12, {"exposure": 1.0}),
        pytest.param(
            4,
            {"trials": 1000},
            marks=pytest.mark.xfail(strict=True, reason="a quarter of the draws see outliers"),
        ),
        (12, {"trials": 1000}),
    ],
)
def test_a_short_outage_is_not_forgotten(length, sizes):
    is_down = np.isin(T, 120 + np.arange(length))
    fit = jaxcp.fit(np.random.default_rng(0).binomial(1000, 0.15 * ~is_down), **sizes)
    assert found(fit) == [(120, "jump"), (120 + length, "jump")]
    assert fit.mean[is_down].max() < 0.02 * fit.mean[0]


@pytest.mark.parametrize("seed", range(6))
def test_no_draw_rises_through_the_zeros_after_an_outbreak(seed):
    rate = 1e-9 + 40 * np.exp(-(((T - 40) / 12) ** 2))
    fit = jaxcp.fit(
        np.random.default_rng(seed).negative_binomial(3, 3 / (3 + rate)), model="counts", seed=seed
    )
    assert fit.mean[100:].max() < 0.1


def test_a_covariate_acts_on_the_log_of_the_rate():
    z = np.random.default_rng(1).normal(size=200)
    fit = jaxcp.fit(
        overdispersed(30 * np.exp(np.where(T < 120, 0.5, -0.2) * z)), model="counts", covariates=z
    )
    assert only_change(fit, "effect", 120).size == pytest.approx(-0.7, abs=0.15)


def test_a_constant_proportion_has_the_band_of_its_beta_posterior():
    trials = np.random.default_rng(0).integers(0, 30, 200)
    y = np.random.default_rng(1).binomial(trials, 0.2)
    model = jaxcp.PiecewiseProportions((5.0,), jaxcp.Geometric(1e-9))
    fit = jaxcp.fit(y, trials=trials, model=model, learn=False)
    exact = stats.beta.ppf([0.05, 0.95], y.sum(), (trials - y).sum())
    np.testing.assert_allclose(np.array(fit.band())[:, 0], exact, atol=0.1 * np.ptp(exact))
    assert np.isnan(fit.y).tolist() == (trials == 0).tolist()


def test_trials_make_auto_fit_a_proportion_and_learn_its_dispersion():
    random = np.random.default_rng(0)
    p = np.where(T < 120, 0.3, 0.45)
    fit = jaxcp.fit(random.binomial(500, random.beta(49 * p, 49 * (1 - p))), trials=np.full(200, 500))
    assert only_change(fit, "jump", 120).size == pytest.approx(0.15, abs=0.03)
    assert fit.model.dispersion == pytest.approx(0.02, rel=0.35)


@pytest.mark.parametrize(
    ("draw", "family"),
    [
        (lambda random: random.binomial(1, np.where(T < 120, 0.1, 0.7)), jaxcp.PiecewiseProportions),
        (lambda random: random.poisson(np.where(T < 120, 0.5, 4)), jaxcp.PiecewiseCounts),
        (lambda random: random.normal(np.where(T < 120, 30, 200), 8).round(), jaxcp.PiecewisePolynomial),
    ],
)
def test_auto_gives_whole_numbers_the_family_that_they_came_from(draw, family):
    fits = [jaxcp.fit(draw(np.random.default_rng(seed))) for seed in range(10)]
    assert {type(fit.model) for fit in fits} == {family}
    # By chance about one series of outcomes in twenty rises so gradually that a drift fits it as well.
    listed = [[(each.kind, abs(each.index - 120) <= 10) for each in fit.changepoints()] for fit in fits]
    assert listed.count([("jump", True)]) >= (8 if family is jaxcp.PiecewiseProportions else 10)


def test_float32_gives_the_same_answer():
    single, double = (jaxcp.fit(CONVERSIONS, model="counts", dtype=dtype) for dtype in ("float32", "float64"))
    only_change(single, "jump", 120)
    assert single.log_evidence == pytest.approx(double.log_evidence, abs=0.2)


def at_three(value, others):
    return np.where(T == 3, value, others)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": at_three(-1, 2), "model": "counts"}, r"y\[3\] is -1"),
        ({"y": at_three(2.5, 2), "model": "counts"}, r"y\[3\] is 2.5"),
        ({"y": at_three(11, 2), "trials": np.full(200, 10)}, r"y\[3\] is 11 successes, but there are 10"),
        ({"y": at_three(2, 1), "model": "proportions"}, r"y\[3\] is 2 successes, but no trials="),
        ({"y": T % 2, "trials": at_three(2.5, 4)}, "trials must be .* at position 3"),
        ({"y": T % 2, "trials": at_three(-1, 4)}, "trials must be .* at position 3"),
        ({"y": T % 2, "exposure": at_three(0, 4)}, "exposure must be .* at position 3"),
        ({"y": T % 2, "exposure": T + 1, "trials": T + 1}, "exposure"),
        ({"y": T % 2, "trials": T + 1, "model": "steps"}, "trials"),
    ],
)
def test_values_that_the_family_cannot_have_are_named(data, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit(**data)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"y": 0 * T, "model": "counts"}, 0),
        ({"y": 0 * T + 7, "model": "counts"}, 7),
        ({"y": 0 * T + 10**9, "model": "counts"}, 1e9),
        ({"y": 0 * T + 1, "model": "proportions"}, 1),
    ],
)
def test_values_that_never_vary_get_a_level_curve(data, expected):
    fit = jaxcp.fit(**data)
    assert not found(fit)
    np.testing.assert_allclose(fit.mean, expected, rtol=0.03, atol=0.02)
