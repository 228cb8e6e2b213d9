"""`fit`, `Stream` and the command line on channels. Nearly all have three, to share their compiled code."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxcp
from jaxcp.cli.main import main
from jaxcp.fitting.joint import factors

pytestmark = pytest.mark.thorough

T = np.arange(240)
UNITS = np.array([1.0, 1e3, 1e-3])


def noise(seed, n=240, channels=3):
    return np.random.default_rng(seed).normal(size=(n, channels))


@pytest.fixture(scope="module")
def table():
    """A jump in two channels at 80 and more noise in the third from 160, with gaps and a wild value."""
    y = noise(0)
    y[80:, :2] += [4, -3]
    y[160:, 2] *= 5
    y[30:45, 0] = y[100] = np.nan
    y[120, 1] = 1e4
    return pd.DataFrame(y * UNITS + 50, pd.date_range("2025-01-01", periods=240), ["flow", "load", "gap"])


@pytest.fixture(scope="module")
def fit(table):
    return jaxcp.fit(table)


def test_each_change_is_found_with_its_channels_kinds_and_sizes(fit):
    jump, louder = fit.changepoints()
    assert (jump.index, jump.kind, jump.channel, jump.x) == (80, "jump", "flow", pd.Timestamp("2025-03-22"))
    assert (louder.kind, louder.channel, louder.index) == ("noise", "gap", pytest.approx(160, abs=3))
    assert np.round([jump.channels, louder.channels]).tolist() == [[1, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(jump.channel_sizes / UNITS, [4, -3, 0], atol=0.5)
    assert louder.size / UNITS[2] == pytest.approx(4, abs=1)
    assert jump.channel_size_intervals[0] == jump.size_interval
    assert fit.count_probabilities().argmax() == 2
    assert fit.log_bayes_factor > 100
    assert repr(fit) == "<Fit: 240 points in 3 channels, 1 jump, 1 noise change>"
    assert "in channel 'flow'; also 'load' (jump -" in fit.summary()


def test_the_curves_are_in_each_channels_units(fit):
    truth = np.outer(T >= 80, [4, -3, 0]) * UNITS + 50
    lower, upper = fit.band(0.99)
    assert np.mean((lower < truth) & (truth < upper)) > 0.95
    assert np.abs((fit.mean - truth) / UNITS).mean() < 0.2
    np.testing.assert_allclose(fit.curves().mean(axis=0) / UNITS, fit.mean / UNITS, atol=1e-6)
    np.testing.assert_allclose(fit.noise[[0, -1]] / UNITS, [[1, 1, 1], [1, 1, 5]], rtol=0.2)
    assert np.argwhere(fit.outliers > 0.9).tolist() == [[120, 1]]
    ahead = fit.predict(["2025-01-05", "2025-08-30"])
    np.testing.assert_allclose((ahead.mean - truth[[4, -1]]) / UNITS, 0, atol=0.5)
    assert ahead.observations().shape == (1000, 2, 3)
    assert fit.change_at("2025-03-22").channel_sizes[0] == pytest.approx(4, abs=0.5)


def test_the_evidence_is_that_of_the_model_in_the_users_units(fit, table, x64):
    """With no wild value, which a fit holds within range, and through the functional core."""
    y = table.iloc[:110]
    again = jaxcp.fit(y, model=fit.model, learn=False, draws=50)
    x = (y.index - pd.Timestamp(0)).days.to_numpy() * 1.0
    direct = jaxcp.log_evidence(np.zeros(2, np.uint32), fit.model, x, y.to_numpy())
    assert again.log_evidence == pytest.approx(float(direct), abs=0.3)


def test_tables_figures_and_files(fit, tmp_path):
    frame = fit.to_frame()
    assert frame.shape[0] == 720
    np.testing.assert_array_equal(frame.pivot(index="x", columns="channel")["mean"][fit.channels], fit.mean)
    assert frame[240:243]["probability_in_channel"].round().tolist() == [1, 1, 0]
    segments = fit.segments()
    assert segments[["index", "channel"]].values[3].tolist() == [80, "flow"]
    assert segments["level"][3] == pytest.approx(54, abs=0.4)
    assert fit.to_arviz().posterior["curve"].shape == (1, 1000, 240, 3)

    axes = fit.plot(forecast=["2025-09-10", "2025-09-20"])
    assert [ax.get_ylabel() for ax in axes] == ["flow", "load", "gap", "P(change)"]
    marked = [{line.get_label() for line in ax.lines} & {"jump", "noise"} for ax in axes[:3]]
    assert marked == [{"jump"}, {"jump"}, {"noise"}]
    plt.close("all")

    fit.save(tmp_path / "fit.jaxcp")
    for copy in (jaxcp.load(tmp_path / "fit.jaxcp"), pickle.loads(pickle.dumps(fit))):
        assert copy.changepoints() == fit.changepoints()
        pd.testing.assert_frame_equal(copy.to_frame(), frame)


def test_a_change_too_faint_for_any_channel_is_plain_in_all():
    """The step in each channel is made to be just 3.1 standard errors."""
    y = noise(1)
    y[:120] -= y[:120].mean(axis=0)
    y[120:] += 0.4 - y[120:].mean(axis=0)
    (change,) = jaxcp.fit(y, model="variance").changepoints()
    assert change.interval[0] <= 120 <= change.interval[1]
    assert min(change.channels) > 0.5


def test_common_noise_is_no_change_and_shows_up_a_faint_one():
    y = 0.3 * noise(2) + noise(3, channels=1)
    steady = jaxcp.fit(y, model="variance")
    assert (steady.changepoints(), steady.model.loadings.shape) == ([], (3, 1))
    y[120:, 1] += 0.6
    (change,) = jaxcp.fit(y, model="variance").changepoints()
    assert (change.index, change.channel) == (pytest.approx(120, abs=5), 1)


def test_kinks_are_shared_beside_a_channel_that_wanders_and_has_a_season():
    y = noise(4)
    y[:, :2] += np.outer(np.maximum(T - 130, 0), [0.1, -0.08])
    y[:, 2] += np.cumsum(noise(5)[:, 0]) / 2 + 4 * np.sin(2 * np.pi * T / 12)
    fit = jaxcp.fit(y, draws=300)
    (kink,) = [change for change in fit.changepoints() if change.channel != 2]
    assert (kink.kind, kink.index) == ("kink", pytest.approx(130, abs=8))
    np.testing.assert_allclose(kink.channel_sizes[:2], [0.1, -0.08], atol=0.02)
    assert [[round(season.period) for season in own] for own in fit.model.seasons] == [[], [], [12]]
    assert np.ptp(fit.season[:, 2]) == pytest.approx(8, abs=1)


def test_a_batch_and_a_data_array_give_what_one_fit_does(fit, table, step):
    single, same = jaxcp.fit_many([step, table])
    assert (single.channels, same.changepoints()) == ([], fit.changepoints())
    array = xarray.DataArray(table.T, dims=("sensor", "time"))
    assert jaxcp.fit(array).changepoints() == fit.changepoints()
    assert jaxcp.fit(table.set_axis([2, 0, 1], axis=1), draws=100).changepoints()[0].channel == "2"
    np.testing.assert_array_equal(jaxcp.fit(step[:, None]).mean, single.mean)


def test_a_stream_watches_several_sensors_however_they_arrive(fit, table, tmp_path):
    whole = jaxcp.Stream(fit.model).update(table)
    first, second = whole.alarms
    assert (first.index, first.kind, np.round(first.channels).tolist()) == (
        pytest.approx(81, abs=1),
        "jump",
        [1, 1, 0],
    )
    assert (second.start, np.argmax(second.channels)) == (pytest.approx(160, abs=5), 2)
    np.testing.assert_allclose((whole.level[150] - 50) / UNITS, [4, -3, 0], atol=0.5)
    assert whole.surprise[100] == 0

    stream = jaxcp.Stream(fit.model)
    stream.update(table[:70])
    stream.save(tmp_path / "stream.jaxcp")
    stream = jaxcp.load(tmp_path / "stream.jaxcp")
    alarms = [alarm for _, row in table[70:].iterrows() for alarm in stream.update(row).alarms]
    assert alarms == whole.alarms
    np.testing.assert_array_equal(stream.level[0], whole.level[-1])
    np.testing.assert_allclose((stream.predict("2025-08-29").mean[0] - stream.level[0]) / UNITS, 0, atol=0.3)
    for rows in (
        [row for _, row in table[:9:2].iterrows()],
        xarray.DataArray(table[:9:2], dims=("time", "c")),
    ):
        fresh = jaxcp.Stream(fit.model)
        for row in rows:
            fresh.update(row)
        assert fresh._history.axis.label(fresh._history.last) == table.index[8]
    with pytest.raises(jaxcp.InputError, match="in that order"):
        stream.update(table[["load", "flow", "gap"]])
    with pytest.raises(jaxcp.InputError, match="2 columns, and the model has 3"):
        stream.update([1.0, 2.0])


def test_a_quiet_warm_up_is_ready_for_a_jump_in_one_sensor():
    y = noise(6)
    y[170:, 1] += 5
    stream = jaxcp.Stream.from_warmup(y[:100], model="variance")
    (alarm,) = stream.update(y[100:]).alarms
    assert (alarm.start, np.argmax(alarm.channels)) == (170, 1)


def test_the_command_line(table, fit, tmp_path, capsys):
    path = tmp_path / "pump.csv"
    table.rename_axis("date").to_csv(path)
    flags = ["fit", str(path), "--y", "flow", "--y", "load", "--y", "gap", "--joint"]
    assert (
        main([*flags, "--json", "--out", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "a.png")]) == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert record["channels"] == ["flow", "load", "gap"]
    assert [change["channel"] for change in record["changepoints"]] == ["flow", "gap"]
    assert len(pd.read_csv(tmp_path / "out.csv")) == 720

    pd.concat({"east": table, "west": table[:150]}, names=["site", "date"]).to_csv(path)
    assert main([*flags, "--by", "site", "--json"]) == 0
    records = json.loads(capsys.readouterr().out)
    assert [(own["name"], len(own["changepoints"])) for own in records] == [("east", 2), ("west", 1)]
    assert main(["fit", str(path), "--y", "flow", "--joint"]) == 2
    fit.save(tmp_path / "fit.jaxcp")
    assert main(["stream", str(path), "--model", str(tmp_path / "fit.jaxcp")]) == 2
    assert "several channels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (noise(0).T, {}, "more channels than points"),
        (noise(0), {"model": "paper"}, "the model is of one series"),
        (noise(0), {"model": "counts"}, "in channel 0, counts must be whole numbers"),
        (noise(0), {"yerr": 1.0}, "yerr= is for one series"),
        (noise(0) * [1, np.nan, 1], {}, "in channel 1, all 240 values"),
        (noise(0) * [1, 1, np.inf], {}, "in channel 2, y is infinite"),
        (pd.DataFrame({"day": pd.date_range("2025", periods=9), "y": 1.0}), {}, r"set_index\('day'\)"),
        (xarray.DataArray(np.ones((9, 2, 2)), dims=("time", "a", "b")), {}, "dim='time'"),
    ],
)
def test_what_cannot_be_fitted_is_named(y, options, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit(y, **options)


@pytest.mark.parametrize(
    "y",
    [
        noise(0)[:3],
        noise(0) * [1, 0, 1],
        np.ones((50, 3)),
        np.round(noise(0) / 3),
        noise(0)[:, [0, 0, 1]],
        np.where(T[:, None] % 3 == np.arange(3), noise(0), np.nan),
    ],
    ids=["short", "a constant channel", "all constant", "rounded", "a copy", "never together"],
)
@pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")
def test_odd_channels_with_no_change_get_none(y):
    fit = jaxcp.fit(y, model="variance", draws=200)
    assert np.isfinite(fit.mean).all()
    assert fit.changepoints() == []


def test_factors_recover_blocks_of_correlated_channels_through_changes_and_gaps():
    mixing = np.repeat([[2.0, 0], [0, 1], [0, 0]], 3, axis=0)
    y = noise(0, 3000, 9) + noise(1, 3000, 2) @ mixing.T + 20 * (np.arange(3000) // 500)[:, None]
    y[noise(2, 3000, 9) > 1.3] = np.nan
    common = factors.common_factors(y)
    loadings = common.loadings * common.sds[:, None]
    np.testing.assert_allclose(loadings @ loadings.T, mixing @ mixing.T, atol=0.4)
    assert (loadings.shape, loadings[6:].any()) == ((9, 2), False)
    assert not factors.common_factors(noise(3, 300, 20)).loadings.size


def test_the_estimator_takes_channels_as_ruptures_does():
    signal, other = (noise(seed) + np.outer(place <= T, [4, 0, 4]) for seed, place in ((7, 90), (8, 150)))
    detector = jaxcp.Detector("steps", draws=200).fit(signal)
    assert (detector.predict(), detector.predict(signal), detector.n_features_in_) == (
        [90, 240],
        [90, 240],
        3,
    )
    assert detector.predict(other) == [150, 240]
    assert detector.fit(T[:, None], signal).predict([[200]])[0] == pytest.approx([4, 0, 4], abs=0.4)
