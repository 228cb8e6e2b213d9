import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcp


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_dated_fit_with_a_forecast_and_an_awkward_name(step):
    days = pd.date_range("2024-01-01", periods=220, tz="Asia/Tokyo")
    fit = jaxcp.fit(pd.Series(step, days[:200], name="<b>$x^$"))
    axes = fit.plot(forecast=days[200:], parts=True)
    axes[0].figure.canvas.draw()
    assert [text.get_text() for text in axes[0].get_legend().texts] == [
        "data",
        "90% band",
        "mean",
        "jump",
        "future values",
        "forecast",
    ]
    assert "Mar" in [label.get_text() for label in axes[-1].get_xticklabels()]
    assert "&lt;b&gt;" in fit._repr_html_()


def test_draws_on_the_axes_that_it_is_given(step_fit):
    _, (left, middle, right) = plt.subplots(1, 3)
    assert step_fit.plot(left) is left
    np.testing.assert_array_equal(
        next(line for line in left.lines if line.get_label() == "mean").get_ydata(), step_fit.mean
    )
    np.testing.assert_array_equal(
        step_fit.plot_learning(middle).lines[0].get_ydata(), step_fit.diagnostics.trace
    )
    image = jaxcp.plot_many([step_fit, jaxcp.FailedFit("no data")], right).collections[0].get_array()
    assert image[0].argmax() == 120
    assert image.mask[1].all()


def test_a_missing_extra_is_named(step_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[plot\]\""):
        step_fit.plot()


@pytest.mark.filterwarnings("ignore:the effective share")
def test_noise_that_changes_has_a_panel_and_a_ramp_is_shaded():
    t = np.arange(400)
    y = np.random.default_rng(0).normal(size=400) * np.where(t < 280, 1, 4) + 20 * np.clip(
        (t - 100) / 10, 0, 1
    )
    fit = jaxcp.fit(y, draws=200)
    main, _, noise, _ = fit.plot(parts=True)
    assert {"ramp", "noise", "±2 noise sd"} <= {text.get_text() for text in main.get_legend().texts}
    np.testing.assert_array_equal(noise.lines[0].get_ydata(), fit.noise)
    table = fit.to_frame()
    np.testing.assert_allclose(table.filter(like="probability_").sum(axis=1), table["probability"])
