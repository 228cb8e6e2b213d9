"""Each family forecasts, streams, saves, draws, and runs in batches and from the command line."""

import functools
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.cli.main import main
from tests.helpers import found

T = np.arange(200)
SIZES = np.random.default_rng(0).integers(50, 150, 200) * 1.0
Z = np.random.default_rng(1).normal(size=200)
SHARE = np.where(T < 150, 0.2, 0.4)
EFFECT = np.where(T < 150, 2, -2)

#: The values, their one extra, the curve, and the kind of the change at 150.
CASES = {
    "counts": (np.random.default_rng(2).poisson(SHARE * SIZES), "exposure", SIZES, SHARE, "jump"),
    "proportions": (
        np.random.default_rng(3).binomial(SIZES.astype(int), SHARE),
        "trials",
        SIZES,
        SHARE,
        "jump",
    ),
    "regression": (
        EFFECT * Z + np.random.default_rng(4).normal(size=200),
        "covariates",
        Z,
        EFFECT * Z,
        "effect",
    ),
}
each_family = pytest.mark.parametrize("name", CASES)


@functools.cache
def fitted(name):
    y, extra, values, *_ = CASES[name]
    return jaxcp.fit(y, model=name, **{extra: values})


@each_family
def test_new_values_fall_in_the_forecast(name):
    y, extra, values, curve, _ = CASES[name]
    for places in (T[160:], T[160:] + 40):
        prediction = fitted(name).predict(places, **{extra: values[160:]})
        lower, upper = prediction.band(0.9, observations=True)
        assert np.mean((lower <= y[160:]) & (y[160:] <= upper)) > 0.75
        assert np.median(abs(np.median(prediction.curves(), axis=0) / curve[160:] - 1)) < 0.15


@each_family
def test_a_saved_fit_gives_the_same_answers(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.jaxcp")
    loaded = jaxcp.load(tmp_path / "fit.jaxcp")
    assert loaded.summary() == fit.summary()
    assert loaded.change_at(150) == fit.change_at(150)
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())


@each_family
def test_a_stream_raises_one_alarm_and_can_be_saved_on_the_way(name, tmp_path):
    y, extra, values, _, kind = CASES[name]
    stream = jaxcp.Stream.from_warmup(y[:140], model=name, **{extra: values[:140]})
    stream.save(tmp_path / "stream.jaxcp")
    for each in (stream, jaxcp.load(tmp_path / "stream.jaxcp")):
        (alarm,) = each.update(y[140:], **{extra: values[140:]}).alarms
        assert alarm.kind == kind
        assert 150 <= alarm.index < 156
        assert each.log_evidence == stream.log_evidence


@each_family
def test_the_figure_has_the_points_in_the_units_of_the_curve(name):
    y, _, values, curve, _ = CASES[name]
    axes = fitted(name).plot()
    shown = y if name == "regression" else y / values
    drawn = [line.get_ydata() for line in axes[0].lines] + [
        c.get_offsets()[:, 1] for c in axes[0].collections
    ]
    assert any(len(each) == 200 and np.allclose(each, shown) for each in drawn)
    low, high = axes[0].get_ylim()
    assert low < curve.min() < curve.max() < high < low + 1.5 * np.ptp(shown)
    assert len(axes) == 2 + (name == "regression")
    plt.close("all")


@each_family
def test_a_batch_gives_each_series_its_own_answer(name):
    y, extra, values, _, kind = CASES[name]
    forward, backward = jaxcp.fit_many([y, y[::-1]], model=name, **{extra: [values, values[::-1]]})
    for fit, place in ((forward, 150), (backward, 50)):
        assert found(fit) == [(pytest.approx(place, abs=2), kind)]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, command, flags="", change=lambda table: table):
        y, extra, values, *_ = CASES[name]
        change(pd.DataFrame({"day": T, "y": y, "other": values})).to_csv("data.csv", index=False)
        status = main(f"{command} data.csv --y y --model {name} --{extra} other {flags}".split())
        return status, *capsys.readouterr()

    return run


@each_family
def test_the_command_reads_the_other_column(name, run):
    status, text, account = run(name, "fit", "--json")
    assert status == 0
    assert "= 'other'" in account
    assert json.loads(text)["log_evidence"] == pytest.approx(fitted(name).log_evidence)


@each_family
def test_the_stream_command_reads_it_too(name, run):
    status, text, _ = run(name, "stream", "--warmup 140")
    alarms = [event for event in map(json.loads, text.splitlines()) if event["event"] == "alarm"]
    assert (status, [alarm["kind"] for alarm in alarms]) == (0, [CASES[name][-1]])


def test_the_other_column_follows_its_rows_when_they_are_sorted(run):
    text = run("proportions", "fit", "--json", lambda table: table.sample(frac=1, random_state=0))[1]
    assert json.loads(text)["log_evidence"] == pytest.approx(fitted("proportions").log_evidence)


@pytest.mark.parametrize("command", ["fit", "stream"])
@pytest.mark.parametrize(("name", "value"), [("regression", np.nan), ("proportions", 1)])
def test_a_bad_cell_is_placed(command, name, value, run):
    status, _, error = run(
        name, command, change=lambda table: table.assign(other=table.other.mask(T == 3, value))
    )
    assert status == 2
    assert "line 5" in error or "y[3]" in error
