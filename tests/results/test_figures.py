import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import optimize

import jaxcp
from jaxcp.results import labels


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


def written(ax):
    """The labels that show, once it is checked that none overlaps another or the legend."""
    ax.figure.canvas.draw()
    notes = [note for note in ax.texts if note.get_visible()]
    boxes = [Text.get_window_extent(note) for note in notes] + [ax.get_legend().get_window_extent()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    return [note.get_text() for note in notes]


def test_changes_that_are_close_together_each_get_their_date():
    t = np.arange(600)
    y = np.random.default_rng(0).normal(size=600) + 9 * (t >= 200) + 9 * (t >= 206) - 30 * (t >= 212)
    hours = pd.date_range("2025-03-01", periods=600, freq="h", tz="Europe/Paris")
    main, _ = jaxcp.fit(pd.Series(y, hours), model="steps").plot()
    assert written(main) == ["2025-03-09 08:00", "2025-03-09 14:00", "2025-03-09 20:00"]


def test_the_labels_and_the_legend_fit_above_the_users_own_axes(step):
    _, ax = plt.subplots(figsize=(4, 3))
    jaxcp.fit(pd.Series(step, pd.date_range("2025", periods=200))).plot(ax)
    assert written(ax) == ["2025-05-01"]


def test_of_200_changes_the_most_prominent_are_labelled_and_zooming_shows_the_rest():
    random = np.random.default_rng(0)
    levels = np.cumsum(random.choice([-1, 1], 201) * random.uniform(10, 20, 201))
    days = pd.date_range("2005", periods=2010)
    fit = jaxcp.fit(pd.Series(levels.repeat(10) + random.normal(size=2010), days), model="steps", draws=100)
    main, below = fit.plot()
    assert written(main) == [f"{change.x:%F}" for change in fit.changepoints(top=30)]
    assert main.get_legend().texts[-1].get_text() == "labelled: the 30 most prominent of 200"
    below.set_xlim(days[95], days[135])
    assert written(main) == [f"{day:%F}" for day in days[100:131:10]]


def test_every_outlier_in_the_summary_is_marked_and_none_flattens_the_figure(step):
    y = step.copy()
    y[[30, 60, 150]] = 1e6, -7.5, -9999
    fit = jaxcp.fit(y, model="variance")
    main, _ = fit.plot()
    marked = {line.get_label(): list(line.get_xdata()) for line in main.lines if "outl" in line.get_label()}
    assert marked == {"outlier": [60], "outlier above": [30], "outlier below": [150]}
    assert "outliers (3 found)" in fit.summary()
    assert np.ptp(main.get_ylim()) < 20


@pytest.mark.parametrize("seed", range(5))
def test_labels_move_no_further_than_they_must(seed):
    wanted = np.sort(np.random.default_rng(seed).beta(0.5, 0.5, 9))
    apart = optimize.LinearConstraint(np.diff(np.eye(9), axis=0), lb=0.08)
    best = optimize.minimize(
        lambda at: np.sum((at - wanted) ** 2), wanted, bounds=[(0.04, 0.96)] * 9, constraints=apart, tol=1e-12
    )
    np.testing.assert_allclose(labels.spread(wanted, 0.08), best.x, atol=1e-5)
