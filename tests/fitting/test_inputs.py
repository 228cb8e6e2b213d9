"""Arrays as people bring them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import jaxcp
from tests.helpers import KEY, found, paper_model

I = np.arange(200)  # noqa: E741


def assert_same(fit, reference, scale=1.0, origin=0.0):
    assert found(fit) == found(reference) == [(120, "jump")]
    np.testing.assert_allclose((fit.mean - origin) / scale, reference.mean, atol=1e-5)
    assert fit.log_evidence + np.isfinite(fit.y).sum() * np.log(abs(scale)) == pytest.approx(
        reference.log_evidence, abs=1e-4
    )


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        pd.Series,
        pd.DataFrame,
        jnp.asarray,
        lambda y: y[:, None],
        lambda y: pd.array(y, "Float64"),
    ],
)
def test_every_container_gives_the_same_fit(form, step, step_fit):
    assert_same(jaxcp.fit(form(step)), step_fit)


def test_integers_booleans_and_every_kind_of_missing_value(step):
    whole, gone = np.round(step).astype(int), I % 9 == 0
    reference = jaxcp.fit(np.where(gone, np.nan, whole))
    for y in (
        np.ma.array(whole, mask=gone),
        pd.Series(whole, dtype="Int64").mask(gone),
        np.where(gone, None, whole).tolist(),
    ):
        np.testing.assert_array_equal(jaxcp.fit(y).mean, reference.mean)
    assert found(jaxcp.fit(I >= 120)) == [(120, "jump")]


@given(
    st.sampled_from([1, -1]),
    st.floats(-100, 100),
    st.floats(-1e3, 1e3),
    st.floats(-8, 8),
    st.floats(-1e6, 1e6),
)
def test_units_and_origins_do_not_matter(step, step_fit, sign, y_power, y_origin, x_power, x_origin):
    scale = sign * 10**y_power
    assert_same(
        jaxcp.fit(scale * (step + y_origin), x=10**x_power * (I + x_origin)),
        step_fit,
        scale,
        scale * y_origin,
    )


@given(st.integers(0, 2**32 - 1))
def test_order_does_not_matter(step, step_fit, seed):
    order = np.random.default_rng(seed).permutation(200)
    assert_same(jaxcp.fit(step[order], x=order), step_fit)


@given(st.sets(st.integers(0, 199).filter(lambda i: i not in (119, 120)), max_size=100))
def test_missing_values_keep_their_places(step, gone):
    fit = jaxcp.fit(np.where(np.isin(I, list(gone)), np.nan, step), model="paper")
    assert found(fit) == [(120, "jump")]
    assert np.isfinite(fit.mean).all()
    assert np.flatnonzero(np.isnan(fit.y)).tolist() == sorted(gone)


@pytest.mark.parametrize(
    "x",
    [
        1.7e9 + 60 * I,
        np.datetime64("2024-01-01") + I,
        pd.date_range("2024-03-28", periods=200, freq="h", tz="Europe/Berlin"),
        pd.date_range("1600-01-01", periods=200, unit="s"),
        pd.date_range("2024-01-01 00:00:00.123456", periods=200, freq="37s"),
        pd.to_timedelta(I, unit="s"),
    ],
)
def test_changes_are_reported_in_the_users_own_x(x, step):
    fit = jaxcp.fit(pd.Series(step, index=x))
    (change,) = fit.changepoints()
    assert (change.index, change.x, change.interval) == (120, x[120], (x[120], x[120]))
    assert (fit.x == x).all()
    assert fit.probability_between(x[118], x[122]) > 0.99
    np.testing.assert_allclose(fit.predict(x[5:8]).mean, fit.mean[5:8])


def test_ties_and_a_long_gap(step):
    fit = jaxcp.fit(step, x=I // 4 + 50 * (I >= 60))
    assert found(fit) == [(120, "jump")]
    assert not fit.probability()[I % 4 > 0].any()


def test_the_band_widens_where_values_are_missing(step):
    fit = jaxcp.fit(np.where((I < 30) | (I > 170), np.nan, step))
    width = np.diff(fit.band(0.99), axis=0)[0]  # A change among 30 points has a chance of about a tenth.
    assert min(width[0] / width[70], width[-1] / width[145]) > 2


@pytest.mark.parametrize(
    ("y", "x", "expected"),
    [
        ([3.0], None, []),
        ([3.0, 5.0], None, []),
        ([3.0, 5.0, 1.0], None, []),
        ([1.0, 2, 4, 3, 2, 1], np.zeros(6), []),
        (np.zeros(50), None, []),
        (np.full(50, 0.1), None, []),
        (3 + 0.7 * I, None, []),
        (1.0 * (I >= 120), None, [(120, "jump")]),
        (1.0 * (I[:30] >= 14), None, [(14, "jump")]),
        (np.random.default_rng(0).normal(size=30) + 6 * (I[:30] >= 14), None, [(14, "jump")]),
    ],
)
@pytest.mark.parametrize("model", ["auto", "paper"])
def test_tiny_exact_and_empty_cases(y, x, expected, model):
    fit = jaxcp.fit(y, x=x, model=model)
    assert found(fit) == expected
    assert np.isfinite([fit.log_evidence, *fit.mean, *fit.band()[0], *fit.noise_sd]).all()
    assert str(len(y)) in fit.summary()


@pytest.mark.parametrize(("model", "threshold"), [("auto", 0.5), ("paper", 0.9)])
def test_short_pure_noise_seldom_shows_a_change(model, threshold):
    """`paper` takes its hyperparameters as known, and noise may teach it to expect many small changes."""
    fits = jaxcp.fit_many([np.random.default_rng(seed).normal(size=50) for seed in range(40)], model=model)
    assert np.mean([bool(found(fit, threshold=threshold)) for fit in fits]) <= 0.05


def test_a_kink_and_a_jump_are_told_apart():
    t = np.arange(300)
    fit = jaxcp.fit(
        0.05 * t + 0.25 * np.maximum(t - 100, 0) - 7 * (t >= 210) + np.random.default_rng(0).normal(size=300)
    )
    kink, jump = fit.changepoints()
    assert (kink.kind, jump.kind, jump.index) == ("kink", "jump", 210)
    assert kink.interval[0] - 1 <= 100 <= kink.interval[1] + 1
    assert (kink.size, jump.size) == pytest.approx((0.25, -7), rel=0.15)
    assert fit.probability().max() > 0.99 > 0.5 > fit.probability("kink").max()


def test_the_units_of_error_bars_do_not_matter(step):
    bars = 1.0 + (I % 2)
    y = (step - 6 * (I >= 120)) * bars + 9 * (I >= 120)
    reference = jaxcp.fit(y, yerr=bars, model="paper")
    assert reference.noise_sd.mean() == pytest.approx(1, abs=0.1)
    for scale, factor in ((1e4, 1e4), (1, 1e-6), (1e-3, 50)):
        fit = jaxcp.fit(scale * y, yerr=factor * bars, model="paper")
        assert_same(fit, reference, scale)
        np.testing.assert_allclose(fit.noise_sd, reference.noise_sd * scale / factor, rtol=1e-5)
        # The model that comes back means the same to the engine, with the bars as they were given.
        with jax.enable_x64(True):
            direct = jaxcp.log_evidence(KEY, fit.model, 1.0 * I, fit.y, 400, extras={"yerr": factor * bars})
        assert float(direct) == pytest.approx(fit.log_evidence, abs=0.05)


def test_seeds(step, step_fit):
    np.testing.assert_array_equal(jaxcp.fit(step).curves(), step_fit.curves())
    other = jaxcp.fit(step, seed=1)
    assert found(other) == found(step_fit)
    assert not np.array_equal(other.mean, step_fit.mean)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "empty"),
        ([np.nan] * 3, {}, "all 3 values of y are missing"),
        ([1, -np.inf], {}, "infinite at position 1"),
        ([1, 2, "a"], {}, "text at position 2"),
        ([1, 2j], {}, "complex"),
        (np.ones((2, 3)), {}, "fit_many"),
        (3.0, {}, "sequence"),
        ([1, 2], {"x": [0, np.nan]}, "x is missing or infinite at position 1"),
        ([1, 2], {"x": ["2020-01-01", "soon"]}, "text at position 1"),
        ([1, 2], {"x": ["1001", "1002"]}, "text at position 0"),
        ([1, 2], {"x": ["1990.5", "1991.5"]}, "text at position 0"),
        (pd.Series([1, 2]), {"yerr": pd.Series([1, 2], [1, 0])}, "index of y in another order"),
        ([1, 2], {"covariates": 3}, "covariates must have shape"),
        ([1, 2], {"x": [0]}, "x has 1 values and y has 2"),
        ([1, 2], {"particles": 0}, "1 or more"),
        ([1, 2], {"draws": -1}, "1 or more"),
        ([1, 2], {"dtype": "int8"}, "'float64' or 'float32'"),
        ([1, 2], {"model": "best"}, "auto, paper, steps, lines"),
        ([1, 2], {"yerr": [1, 0]}, "yerr must be positive.*position 1"),
        ([1, 2], {"exposure": [1, 1], "model": "paper"}, "no use for exposure"),
        ([1, 2.5], {"model": "counts"}, r"y\[1\] is 2.5"),
        ([1, 2], {"period": -1}, "positive number"),
        ([0, 0], {"model": paper_model(0.1)}, "proper prior"),
        ([1, 2], {"draws": 10**10}, "limit is .* GB: lower draws"),
    ],
)
def test_bad_input_names_the_cause(y, options, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit(y, **options)
