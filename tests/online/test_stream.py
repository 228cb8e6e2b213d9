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
