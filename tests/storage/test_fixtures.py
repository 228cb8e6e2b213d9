"""Files that released versions wrote. Every release must open these: never write them again.

`answers-v1.json` and `classes-v5.json` hold what the release that wrote each file said of it.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.helpers import with_thorough
from tests.staircase import Staircase

FIXTURES = Path(__file__).parents[1] / "fixtures"
ANSWERS = json.loads((FIXTURES / "answers-v1.json").read_text())
BY_CLASS = json.loads((FIXTURES / "classes-v5.json").read_text())


@pytest.fixture(params=["as written", "saved again"])
def load(request, tmp_path):
    """Opens a fixture, or a copy of it in today's format."""

    def opened(name, version=1, **options):
        value = jaxcp.load(FIXTURES / f"{name}-v{version}.jaxcp", **options)
        if request.param == "as written":
            return value
        jaxcp.save(value, tmp_path / name)
        return jaxcp.load(tmp_path / name, **options)

    return opened


def test_a_model_a_fit_and_a_stream(load, step):
    model, fit, stream = map(load, ("model", "fit", "stream"))
    assert (model.scales.tolist(), model.lengths.law.p, model.seasons[0].period) == ([1, 2], 0.1, 7)
    np.testing.assert_array_equal(fit.y, step[100:140])
    assert [(change.index, str(change.x.date())) for change in fit.changepoints()] == [(20, "2024-01-21")]
    assert (fit.diagnostics.device, fit.diagnostics.kernel) == ("unknown", "portable")
    fresh = jaxcp.Stream(stream.model)
    fresh.update(step[100:160])
    stream.update(step[140:160])
    assert stream.log_evidence == pytest.approx(fresh.log_evidence, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "ahead"), [("dated", "2024-04-01T13:00+02:00"), ("wander", 85.0), ("counts", 85.0)]
)
def test_a_fit_says_what_it_said(load, name, ahead):
    fit, said = load(name), ANSWERS[name]
    np.testing.assert_allclose(fit.mean, said["mean"], atol=1e-8)
    np.testing.assert_allclose(fit.band()[1], said["upper"], atol=1e-8)
    np.testing.assert_allclose(fit.outliers, said["outliers"], atol=1e-8)
    np.testing.assert_allclose(fit.predict([ahead]).mean, said["forecast"], atol=1e-7)
    assert fit.log_evidence == pytest.approx(said["log_evidence"], abs=1e-8)
    # The draws are what is stored. A size is read off them by today's rule.
    for change, (*place, size) in zip(fit.changepoints(), said["changes"], strict=True):
        assert [change.index, change.kind, str(change.x)] == place
        assert change.size == pytest.approx(size, abs=np.ptp(change.size_interval) / 10)


def test_dates_keep_their_zone_across_a_change_of_clocks(load):
    fit = load("dated")
    assert fit.x.equals(pd.date_range("2024-03-29", periods=80, freq="h", tz="Europe/Oslo"))
    assert (fit.name, np.flatnonzero(np.isnan(fit.y)).tolist()) == ("load", [9])


def test_a_stream_with_a_season_goes_on_from_just_after_an_outlier(load):
    stream, said = load("seasonal-stream"), ANSWERS["seasonal-stream"]
    readings = stream.update(said["y"], x=pd.date_range("2024-01-01", periods=160)[101:])
    np.testing.assert_allclose(readings.level, said["level"], atol=1e-8)
    assert stream.log_evidence == pytest.approx(said["log_evidence"], abs=1e-8)
    assert [[alarm.index, alarm.start, alarm.kind] for alarm in readings.alarms] == said["alarms"]


def test_a_stream_that_had_seen_nothing(load):
    """Its JSON holds NaN, which version 1 allowed."""
    stream = load("unused-stream")
    assert (stream.count, np.isnan(stream.level).all()) == (0, True)
    y = ANSWERS["seasonal-stream"]["y"]
    np.testing.assert_array_equal(stream.update(y).level, jaxcp.Stream(stream.model, 32).update(y).level)


def test_a_family_of_the_users_own_needs_its_class(load):
    model = load("own-family", classes=[Staircase])
    assert (type(model), model.rise, model.lengths.p, model.kinds[0].name) == (Staircase, 5, 0.01, "jump")
    with pytest.raises(jaxcp.InputError, match=r"holds a Staircase.*classes="):
        load("own-family")


def test_the_warm_up_of_the_stream_command():
    warm_up = jaxcp.load(FIXTURES / "warm-up-v1.jaxcp")
    assert (len(warm_up.y), str(warm_up.axis.label(warm_up.x[-1]).date())) == (12, "2024-01-12")


@pytest.mark.parametrize("name", with_thorough(BY_CLASS, slow=["cycle", "factor"]))
def test_a_fit_of_each_class_says_what_it_said(load, name):
    fit, said = load(f"{name}-fit", 5), BY_CLASS[name]
    assert fit.log_evidence == said["log_evidence"]
    found = {"mean": fit.mean, "upper": fit.band()[1], "noise": fit.noise, "probability": fit.probability()}
    for quantity, values in found.items():
        np.testing.assert_allclose(values, said[quantity], atol=1e-8, err_msg=quantity)
    # The draws are what is stored. A change's place and size are read off them by today's rule.
    for change, (index, kind, size) in zip(fit.changepoints(), said["changes"], strict=True):
        assert (change.kind, change.interval[0] <= fit.x[index] <= change.interval[1]) == (kind, True)
        assert change.size == pytest.approx(size, abs=np.ptp(change.size_interval) / 10)


@pytest.mark.parametrize("name", with_thorough(BY_CLASS, slow=set(BY_CLASS) - {"seasonal-regression"}))
def test_a_stream_of_each_class_goes_on_as_it_would_have(load, name):
    stream, said = load(f"{name}-stream", 5), BY_CLASS[name]
    readings = stream.update(said["y"], **said["extras"])
    np.testing.assert_allclose(readings.level, said["level"], atol=1e-8)
    assert stream.log_evidence == pytest.approx(said["stream_log_evidence"], abs=1e-8)
    assert [[alarm.index, alarm.start, alarm.kind] for alarm in readings.alarms] == said["alarms"]
