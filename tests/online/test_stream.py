import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.helpers import PROPER, paper_model

MODEL = paper_model(0.005, (5.0, 0.1, 0.001), level=1.0, noise=PROPER)


def test_chunking_changes_nothing_and_the_evidence_is_the_batch_filters(step):
    whole, single, chunked = (jaxcp.Stream(MODEL) for _ in range(3))
    readings = whole.update(step)
    np.testing.assert_array_equal([single.update(value).level[0] for value in step], readings.level)
    for chunk in np.split(step, [1, 70, 70, 199]):
        chunked.update(chunk)
    assert (
        whole.log_evidence
        == single.log_evidence
        == chunked.log_evidence
        == pytest.approx(-readings.surprise.sum())
    )
    assert whole.log_evidence == pytest.approx(
        jaxcp.fit(step, model=MODEL, learn=False).log_evidence, abs=1e-8
    )


def test_one_alarm_for_each_change(step):
    stream = jaxcp.Stream(MODEL)
    assert not stream.update(step[:120]).alarms
    assert stream.change_probability() < 0.2
    readings = stream.update(step[120:125])
    assert [(alarm.index, alarm.start, alarm.kind) for alarm in readings.alarms] == [(120, 120, "jump")]
    assert readings.surprise[0] > 5
    assert stream.change_probability(5, "jump") > 0.95 > 0.1 > stream.change_probability(4)
    assert stream.start_probabilities().idxmax() == 120
    assert not stream.update(step[125:]).alarms
    (alarm,) = stream.update(6 + 0.3 * np.arange(60) + step[:60]).alarms
    assert alarm.start == pytest.approx(200, abs=8)
    assert stream.slope[0] == pytest.approx(0.3, abs=3 * stream.slope[1])


def test_its_present_and_future_agree_with_the_smoother(step):
    fit = jaxcp.fit(step, model=MODEL, learn=False)
    stream, last = jaxcp.Stream.from_fit(fit), fit.curves()[:, -1]
    assert stream.level == pytest.approx((last.mean(), last.std()), abs=0.04)
    np.testing.assert_allclose(
        stream.predict([199, 205]).band(0.8), fit.predict([199, 205]).band(0.8), atol=0.1
    )


def test_a_quiet_warm_up_still_expects_changes(step):
    days = pd.date_range("2024-01-01", periods=200)
    stream = jaxcp.Stream.from_warmup(step[:100], x=days[:100])
    (alarm,) = stream.update(pd.Series(step, days)[100:]).alarms
    assert (alarm.start, alarm.x) == (120, days[alarm.index])


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        ([1, 2], [300, 299], "backwards at position 1"),
        (1, 5, "backwards"),
        ([1, np.inf], None, "infinite"),
        ("a", None, "text"),
        (1, "2020-01-01", "numbers"),
    ],
)
def test_an_error_leaves_the_stream_as_it_was(step, y, x, message):
    stream, twin = jaxcp.Stream(MODEL), jaxcp.Stream(MODEL)
    stream.update(step)
    with pytest.raises(jaxcp.InputError, match=message):
        stream.update(y, x=x)
    stream.update([None, 6.0])
    twin.update([*step, np.nan, 6.0])
    assert (stream.count, stream.log_evidence) == (202, twin.log_evidence)


def test_after_a_level_warm_up_alarms_are_rare_and_a_kink_is_called_one():
    t, false, kinds = np.arange(500), 0, []
    for seed in range(10):
        y = 0.1 * np.maximum(t - 400, 0) + np.random.default_rng(seed).normal(size=500)
        stream = jaxcp.Stream.from_warmup(y[:100], model="auto" if seed else "lines")
        alarms = stream.update(y[100:]).alarms
        false += sum(alarm.index < 400 for alarm in alarms)
        kinds.append([alarm.kind for alarm in alarms])
    assert false <= 3
    assert all(kinds)
    assert kinds.count(["kink"]) >= 7


def test_a_copy_and_a_pickle_go_on_as_the_stream_does(step):
    stream = jaxcp.Stream(MODEL)
    stream.update(step[:100])
    twins = copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))
    expected = stream.update(step[100:]).level
    for twin in twins:
        np.testing.assert_array_equal(twin.update(step[100:]).level, expected)


@pytest.mark.parametrize("model", ["auto", "variance"])
def test_a_change_in_the_noise_raises_an_alarm(model):
    """A first few large values may look like a jump, so the kind is right only on most series."""
    kinds = []
    for y in np.random.default_rng(0).normal(size=(7, 400)) * np.where(np.arange(400) < 250, 1, 4):
        first, *_ = jaxcp.Stream.from_warmup(y[:150], model=model).update(y[150:]).alarms
        assert 245 <= first.start <= first.index < 280
        kinds.append(first.kind)
    assert kinds.count("noise") >= 4


@pytest.mark.parametrize("size", [15, 100, 1000])
def test_the_largest_jumps_are_not_taken_for_noise(size):
    y = np.random.default_rng(0).normal(size=230) + size * (np.arange(230) >= 200)
    readings = jaxcp.Stream.from_warmup(y[:200]).update(y[200:])
    assert (readings.alarms[0].index, readings.alarms[0].kind) == (200, "jump")
    assert readings.level[1] == pytest.approx(size, rel=0.2)


@pytest.mark.parametrize("name", ["variance", "stairs", "correlated", "wander"])
def test_every_model_that_auto_can_choose_streams_and_saves(name, tmp_path):
    t = np.arange(300)
    noise = np.random.default_rng(3).normal(size=300)
    y = {
        "variance": np.where(t % 100 < 30, 0, 30 + np.round(noise * np.where(t < 150, 1, 5))),
        "stairs": 4 * (t // 10) + noise,
        "correlated": np.convolve(noise, 0.7 ** np.arange(20))[:300] + 12 * (t >= 100),
        "wander": noise.cumsum(),
    }[name]
    fit = jaxcp.fit(y[:290], period=[], scale="linear", draws=100)
    assert fit.diagnostics.candidates[name] > 0.1
    fit.save(tmp_path / "fit")
    loaded = jaxcp.load(tmp_path / "fit")
    assert loaded.changepoints() == fit.changepoints()
    np.testing.assert_array_equal(loaded.noise, fit.noise)

    stream = jaxcp.Stream.from_fit(loaded)
    assert stream.log_evidence == pytest.approx(fit.log_evidence, abs=2)
    stream.save(tmp_path / "stream")
    ahead = np.append(y[289], y[290:] + 60)
    readings, again = (each.update(ahead) for each in (stream, jaxcp.load(tmp_path / "stream")))
    np.testing.assert_array_equal(readings.surprise, again.surprise)
    assert [alarm.start for alarm in readings.alarms][:1] == [291]
    assert np.isfinite([*readings.level_sd, *stream.predict([305.0]).mean]).all()


@pytest.mark.parametrize("start", ["2024-01-01", "2024-01-01 00:00:00.000000007+02:00"])
@pytest.mark.parametrize("chunk", [1, 2, 42])
def test_nanoseconds_are_kept_however_far_apart_the_first_points_are(start, chunk, tmp_path):
    nanoseconds = np.append([0, 10**9], 10**9 + 10 * np.arange(1, 41))
    times = pd.Timestamp(start) + pd.to_timedelta(nanoseconds)
    y = np.random.default_rng(0).normal(size=42) + 15 * (np.arange(42) >= 30)
    model = jaxcp.PiecewisePolynomial((10.0,), jaxcp.PerUnit(8.64e13 / 1000), noise=jaxcp.NoisePrior(4, 4))
    expected = jaxcp.Stream(model)
    alarms = expected.update(y, x=nanoseconds / 8.64e13).alarms
    stream, found = jaxcp.Stream(model), []
    for first in range(0, 42, chunk):
        found += stream.update(y[first : first + chunk], x=times[first : first + chunk]).alarms
        stream.save(tmp_path / "state")
        stream = jaxcp.load(tmp_path / "state")
    assert alarms and [alarm.x for alarm in found] == [times[alarm.index] for alarm in alarms]
    assert stream.log_evidence == pytest.approx(expected.log_evidence, abs=1e-5)
    with pytest.raises(jaxcp.InputError, match="backwards"):
        stream.update(0.0, x=times[-1] - pd.Timedelta(1))


@pytest.mark.parametrize("chunk", [1, 73])
def test_the_hour_that_occurs_twice_is_taken_in_order(chunk):
    times = pd.date_range("2024-10-27", periods=73, freq="5min", tz="Europe/Berlin").tz_localize(None)
    y = pd.Series(np.random.default_rng(0).normal(size=73), times)
    expected, stream = jaxcp.Stream(MODEL), jaxcp.Stream(MODEL)
    expected.update(y.to_numpy(), x=times.to_series().cummax())
    with pytest.warns(jaxcp.FitWarning, match="the clocks go back"):
        for first in range(0, 73, chunk):
            stream.update(y.iloc[first : first + chunk])
    assert stream.log_evidence == pytest.approx(expected.log_evidence, abs=1e-9)
