"""Each combination of blocks, law and channels, through everything that takes a model."""

import functools
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxcp
from jaxcp.backend import notices, programs
from jaxcp.backend.native import llvm
from jaxcp.cli.main import main
from tests.combinations import COMBINATIONS, extras_for
from tests.helpers import KEY, found

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")]

N, AHEAD, SERIES = 100, 4, 100
X = np.arange(N + AHEAD) * 1.0


def rows(extras, part):
    return {name: values[part] for name, values in extras.items()}


@functools.cache
def simulated(name):
    model, extras = COMBINATIONS[name][0], extras_for(name, N + AHEAD)
    with jax.enable_x64(True):
        data = jax.vmap(lambda key: jaxcp.simulate(key, model, X, None, extras=extras))(
            jax.random.split(KEY, SERIES)
        )
    return model, extras, jax.device_get(data)


def assert_mean(values, expected):
    """There is one value for each series, and those are independent."""
    assert abs(np.mean(values) - expected) < 3.5 * np.std(values) / len(values) ** 0.5


@pytest.mark.parametrize("name", COMBINATIONS)
def test_it_is_calibrated_on_its_own_simulations(name):
    model, extras, data = simulated(name)
    own = {key: [values[:N]] * SERIES for key, values in extras.items()}
    fits = jaxcp.fit_many(list(data.y[:, :N]), model=model, learn=False, draws=200, particles=64, **own)
    covered, ranks, surprises = [], [], []
    random = np.random.default_rng(0)
    for fit, y, curve, changes in zip(fits, data.y, data.curve, data.changes, strict=True):
        # A quantile of 200 draws leaves 1 / 201 more outside than its level says.
        lower, upper = fit.band(0.91)
        covered.append(np.mean((lower < curve[:N]) & (curve[:N] < upper)))
        ahead = fit.predict(X[N:], **rows(extras, slice(N, None))).observations()
        rank = np.mean(ahead < y[N:], axis=0) + random.random(y[N:].shape) * np.mean(ahead == y[N:], axis=0)
        ranks.append(np.mean(abs(rank - 0.5) < 0.4))
        # Given a probability p, a change is expected p times, whatever p is.
        surprises.append((changes[:N] - fit.probability()) @ fit.probability())
    if name == "channels of regressions":
        # A channel's own part and the factor are drawn independently, though the data fix only their sum.
        # That can only widen the band.
        assert 0.9 - 3.5 * np.std(covered) / SERIES**0.5 < np.mean(covered) < 0.99
    else:
        assert_mean(covered, 0.9)
    assert_mean(ranks, 0.8)
    assert_mean(surprises, 0)


@pytest.mark.parametrize("name", COMBINATIONS)
def test_a_fit_a_stream_and_their_files_agree(name, tmp_path):
    model, extras, data = simulated(name)
    y, past, later = data.y[0], rows(extras, slice(N)), rows(extras, slice(N, None))
    fit = jaxcp.fit(y[:N], model=model, learn=False, particles=64, **past)
    fit.save(tmp_path / "fit")
    opened = jaxcp.load(tmp_path / "fit")
    np.testing.assert_array_equal(opened.curves(), fit.curves())
    assert opened.summary() == fit.summary()
    np.testing.assert_allclose(fit.mean, fit.curves().mean(axis=0), rtol=1e-9, atol=1e-9)
    assert len(fit.to_frame()) == y[:N].size
    assert np.isfinite([*fit.segments()["level"], fit.change_at(50).size, fit.log_bayes_factor]).all()
    fit.plot()

    stream = jaxcp.Stream(model, 64)
    stream.update(y[:N], **past)
    assert stream.log_evidence == pytest.approx(fit.log_evidence, abs=1e-6)
    ours, theirs = (each.predict(X[N:], **later).curves() for each in (stream, fit))
    assert (abs(np.median(ours, axis=0) - np.median(theirs, axis=0)) < 0.2 * theirs.std(axis=0)).all()
    stream.save(tmp_path / "stream")
    resumed = jaxcp.load(tmp_path / "stream")
    for point in range(N, N + AHEAD):
        resumed.update(y[point], **rows(extras, point))
    np.testing.assert_array_equal(resumed.level[0], stream.update(y[N:], **later).level[-1])


@pytest.mark.parametrize("name", COMBINATIONS)
def test_float32_agrees_with_float64(name):
    model, extras, data = simulated(name)
    options = {"model": model, "learn": False, "particles": 64, **rows(extras, slice(N))}
    exact, rough = (jaxcp.fit(data.y[0, :N], dtype=dtype, **options) for dtype in ("float64", "float32"))
    # The two prune with other random numbers.
    assert rough.log_evidence == pytest.approx(
        exact.log_evidence, abs=0.01 + 5 * exact.diagnostics.evidence_sd
    )
    assert (abs(rough.mean - exact.mean) < 0.3 * exact.curves().std(axis=0)).all()


@pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles for this CPU")
@pytest.mark.parametrize("name", COMBINATIONS)
def test_learning_and_all_else_is_our_own_machine_code(name, cpu, monkeypatch):
    monkeypatch.setenv("JAXCP_CACHE", "0")
    monkeypatch.setattr(programs, "_compiled", {})
    monkeypatch.setattr(notices, "left_to_xla", lambda program, reason: pytest.fail(f"{program}: {reason}"))
    model, extras, data = simulated(name)
    past, later = rows(extras, slice(N)), rows(extras, slice(N, None))
    fit = jaxcp.fit(data.y[0, :N], model=model, particles=64, draws=32, **past)
    assert fit.diagnostics.trace[-1] > fit.diagnostics.trace[0] - 1
    stream = jaxcp.Stream.from_fit(fit)
    assert np.isfinite(stream.predict(X[N:], **later).mean).all()


# The presets

WEEKS = np.arange(208)


def swings(random, shape=208):
    noise = lfilter([(1 - 0.7**2) ** 0.5], [1, -0.7], random.normal(size=shape), axis=0)
    return 0.15 * noise


def weekly_counts(random, rise=0.0):
    mean = 100 * np.exp(0.3 * np.cos(2 * np.pi * WEEKS / 52) + swings(random) + rise * (WEEKS >= 120))
    return random.negative_binomial(200, 200 / (200 + mean))


def weekly_successes(random, rise=0.0):
    odds = 0.15 * np.exp(0.3 * np.cos(2 * np.pi * WEEKS / 52) + swings(random) + rise * (WEEKS >= 120))
    return random.binomial(1000, odds / (1 + odds))


@pytest.mark.parametrize(
    ("make", "sizes"), [(weekly_counts, {"exposure": 1e5}), (weekly_successes, {"trials": 1000})]
)
def test_a_rate_that_swings_is_no_change_and_hides_none(make, sizes):
    random = np.random.default_rng(0)
    fits = jaxcp.fit_many([make(random, rise) for rise in [0.0] * 10 + [1.0] * 10], period=52, **sizes)
    # If one series in twenty were wrong, three of ten would be so once in a hundred tries.
    assert sum(bool(found(fit)) for fit in fits[:10]) <= 2
    assert sum((120, "jump") in found(fit) for fit in fits[10:]) >= 8
    noises = [fit.model.autoregression for fit in fits if fit.model.autoregression]
    assert np.median([noise.share for noise in noises]) == pytest.approx(0.15**2, rel=0.3)


def test_a_stream_from_swinging_counts_alarms_at_a_rise_alone():
    y = weekly_counts(np.random.default_rng(0), 1.5)
    stream = jaxcp.Stream.from_warmup(y[:104], model="counts", period=52)
    assert stream.model.autoregression is not None
    assert [alarm.start for alarm in stream.update(y[104:]).alarms] == [120]


def test_channels_of_counts_share_a_rise_that_one_of_them_lacks(tmp_path, capsys):
    random = np.random.default_rng(0)
    exposure = pd.DataFrame(random.uniform(1, 3, (208, 3)), columns=["north", "south", "west"])
    rates = np.array([5, 40, 200]) * np.exp(np.outer(WEEKS >= 120, [0.7, 0.4, 0]))
    y = pd.DataFrame(random.poisson(exposure * rates), columns=exposure.columns)
    fit = jaxcp.fit(y, exposure=exposure)
    (change,) = fit.changepoints()
    assert (change.index, change.kind, np.round(change.channels).tolist()) == (120, "jump", [1, 1, 0])
    np.testing.assert_allclose(change.channel_sizes[:2], (rates[-1] - rates[0])[:2], rtol=0.2)
    np.testing.assert_allclose(fit.mean, rates, rtol=0.15)

    later = fit.predict([208, 209, 210], exposure=exposure.iloc[-1, ::-1])
    # Outliers have no mean, so the median is compared, which is a whole number.
    expected = later.mean * exposure.iloc[-1].to_numpy()
    np.testing.assert_allclose(np.median(later.observations(), axis=0), expected, rtol=0.02, atol=1)
    for panel, rate in zip(np.ravel(fit.plot(forecast=later)), rates[-1], strict=False):
        assert panel.get_ylim()[1] < 3 * rate

    y.join(exposure.add_prefix("in_")).to_csv(path := tmp_path / "cases.csv")
    flags = [word for name in y for word in ("--y", name, "--exposure", f"in_{name}")]
    assert main(["fit", str(path), "--joint", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["log_evidence"] == pytest.approx(fit.log_evidence)
    assert main(["fit", str(path), "--joint", *flags[:-2]]) == 2
    assert "once for each --y" in capsys.readouterr().err

    many = jaxcp.fit_many({"all": y, "late": y[60:]}, exposure=[exposure, exposure[60:]])
    assert [found(own) for own in many] == [[(120, "jump")], [(60, "jump")]]

    stream = jaxcp.Stream.from_warmup(y[:100], exposure=exposure[:100])
    (alarm,) = stream.update(y[100:], exposure=exposure[100:]).alarms
    assert abs(alarm.start - 120) <= 1


def test_a_jump_in_seasonal_channels_is_sized_as_a_jump():
    random = np.random.default_rng(0)
    tables = [np.column_stack([weekly_counts(random, rise) for rise in (0.6, 0.6, 0)]) for _ in range(6)]
    fits = jaxcp.fit_many(tables, exposure=1e6, period=52)
    jumps = [change for fit in fits for change in fit.changepoints("jump")]
    assert len(jumps) >= 4
    assert all(change.size_interval[0] < change.size < change.size_interval[1] for change in jumps)


def sales(random, second_effect):
    price = pd.DataFrame({"price": random.normal(size=208)})
    effects = np.column_stack([np.full(208, 2.0), second_effect, np.full(208, 0.0)])
    noise = random.normal(size=(208, 3)) + 0.8 * random.normal(size=(208, 1))
    return price, effects, price.to_numpy() * effects + noise


def test_channels_with_covariates_get_their_effects_and_a_shared_jump():
    price, effects, y = sales(np.random.default_rng(0), np.full(208, -3.0))
    fit = jaxcp.fit(y + np.outer(WEEKS >= 120, [4, 4, 0]), covariates=price)
    assert found(fit) == [(120, "jump")]
    lower, upper = fit.coefficient_band(0.999)
    assert ((lower[:, 0] < effects) & (effects < upper[:, 0]) & (upper - lower < 1)[:, 0]).all()


def test_the_command_line_gives_each_channels_coefficient(tmp_path, capsys):
    price, _, y = sales(np.random.default_rng(0), np.full(208, -3.0))
    price.assign(a=y[:, 0], b=y[:, 1], c=y[:, 2]).to_csv(tmp_path / "sales.csv", index=False)
    flags = [
        "fit",
        str(tmp_path / "sales.csv"),
        *["--x", "none", "--y", "a", "--y", "b", "--y", "c", "--joint", "--covariate", "price"],
    ]
    assert main([*flags, "--json"]) == 0
    effects = {
        own["channel"]: own["mean"] for own in json.loads(capsys.readouterr().out)["coefficients"]["price"]
    }
    assert effects == pytest.approx({"a": 2, "b": -3, "c": 0}, abs=0.3)
    assert main(flags) == 0
    assert f"in channel 'b', with 90% intervals: price {effects['b']:.3g} (" in capsys.readouterr().out


def test_a_coefficient_that_changes_in_one_channel_is_named():
    price, effects, y = sales(np.random.default_rng(0), np.where(WEEKS < 120, -3.0, 0))
    fit = jaxcp.fit(y, covariates=price, model="regression")
    (change,) = fit.changepoints()
    assert (change.kind, change.channel, change.covariate) == ("effect", 1, "price")
    assert (change.index, change.size) == (pytest.approx(120, abs=3), pytest.approx(3, abs=0.5))
    assert fit.model.loadings is not None
    assert re.findall(r"channel (\d), with 90% intervals: price from", fit.summary()) == ["1"]
    np.testing.assert_allclose(fit.coefficients[[0, -1], 0], effects[[0, -1]], atol=0.4)


def noisier_sales(random, effect=-4.0):
    price = random.normal(size=208)
    noise = lfilter([1], [1, -0.6], random.normal(size=208) * np.where(WEEKS < 150, 1, 4))
    return price, np.where(WEEKS < 70, -2, effect) * price + noise


def test_a_coefficient_changes_and_then_its_correlated_noise_does():
    random = np.random.default_rng(0)
    prices, ys = zip(*(noisier_sales(random) for _ in range(10)), strict=True)
    fits = jaxcp.fit_many(list(ys), covariates=[price[:, None] for price in prices])
    assert sum([kind for _, kind in found(fit)] == ["effect", "noise"] for fit in fits) >= 8


def test_the_noise_of_one_channel_of_regressions_changes():
    random = np.random.default_rng(0)
    price, y = noisier_sales(random, effect=-2.0)
    y = np.column_stack([price + random.normal(size=208), y])
    (change,) = jaxcp.fit(y, covariates=price, model="regression").changepoints()
    assert (change.kind, change.channel, change.index) == ("noise", 1, pytest.approx(150, abs=10))


def test_a_season_with_no_amplitudes_can_drift():
    week = np.arange(240)
    rate = 200 * np.exp(week / 400 * np.sin(2 * np.pi * week / 12))
    season = jaxcp.Season(12.0, 1, drift=(0.01, 0.01), spread=0.1)
    kinds = [jaxcp.Kind("jump", step=0.5), jaxcp.Kind("season", season_step=0.2)]
    model = jaxcp.PiecewiseCounts((1.0,), jaxcp.Geometric(0.01), kinds, level=5.0, seasons=season)
    fit = jaxcp.fit(np.random.default_rng(0).poisson(rate), model=model, learn=False)
    assert not found(fit)
    np.testing.assert_allclose(fit.mean, rate, rtol=0.15)


def test_the_log_scale_lists_what_the_logarithm_does():
    logs = 5 + np.random.default_rng(0).normal(size=208) * np.where(WEEKS < 120, 0.05, 0.4)
    kinds = [jaxcp.Kind("jump", step=4.0), jaxcp.Kind("noise", carries=1)]
    model = functools.partial(
        jaxcp.PiecewiseRegression,
        (3.0, 0.001),
        jaxcp.Geometric(0.01),
        kinds,
        level=5.0,
        noise=jaxcp.NoisePrior(2, 0.02),
    )
    fits = [
        jaxcp.fit(y, model=model(scale=scale), learn=False)
        for y, scale in ((logs, "linear"), (np.exp(logs), "log"))
    ]
    assert [[(change.kind, change.order) for change in fit.changepoints()] for fit in fits] == [
        [("noise", -1)]
    ] * 2
    with pytest.warns(jaxcp.FitWarning, match="far from the model's level"):
        jaxcp.fit(np.exp(logs + 30), model=model(scale="log"), learn=False)


def test_an_exposure_that_is_missing_with_its_count_changes_nothing():
    random = np.random.default_rng(0)
    y = np.where(random.random(208) < 0.6, np.nan, random.poisson(100, 208))
    whole, gappy = (jaxcp.fit(y, exposure=sizes) for sizes in (1e5, 1e5 + 0 * y))
    pd.testing.assert_frame_equal(gappy.segments(), whole.segments())


COUNTS = COMBINATIONS["channels of counts"][0]
LOGNORMAL = COMBINATIONS["lognormal"][0]
TABLE = pd.DataFrame({"a": [3, 4, 2, 5], "b": [1, 0, 2, 2]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxcp.fit(TABLE / [1, 4], model="counts"), r"in channel 'b', .* y\[0\] is 0.25"),
        (lambda: jaxcp.fit(TABLE, trials=4), r"in channel 'a', y\[3\] is 5 successes"),
        (lambda: jaxcp.fit(TABLE, exposure=np.ones((4, 3))), "exposure has 3 columns"),
        (lambda: jaxcp.fit(TABLE, exposure=TABLE[["b", "a"]] + 1), "another order"),
        (lambda: jaxcp.fit(TABLE, model="steps", exposure=2), "no use for exposure"),
        (lambda: jaxcp.Stream(COUNTS).update([1, -1]), "in channel 1, counts must be"),
        (
            lambda: jaxcp.Channels(COUNTS.each_channel() * 2, loadings=np.ones((2, 2))),
            "only for normal noise",
        ),
        (lambda: jaxcp.fit([1, 0, 2], model=LOGNORMAL), r"above 0, but y\[1\] is 0"),
        (lambda: jaxcp.fit([1, 3, 2], model=LOGNORMAL, yerr=0.1), "log y with yerr / y"),
        (lambda: jaxcp.simulate(KEY, LOGNORMAL, X, extras={"trials": X}), "no use for trials"),
        (lambda: jaxcp.Stream(LOGNORMAL, dtype="float32").update(5.0, x=1.7e9), "loses the phase"),
        (lambda: jaxcp.Channels([LOGNORMAL, COUNTS.each_channel()[0]]), "of one class"),
        (lambda: jaxcp.PiecewiseRegression((1,), jaxcp.Geometric(0.1), scale="logs"), "'linear' or 'log'"),
    ],
)
def test_what_cannot_go_together_is_named(call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call()
