"""The step at a known place, required changes, and the table of segments."""

import numpy as np
import pytest
import statsmodels.api as sm

import jaxcp
from tests.helpers import found

T = np.arange(200)


def least_squares(y, *columns):
    return sm.OLS(y, np.column_stack(columns) * 1.0).fit().conf_int(0.1)


def test_the_step_at_a_known_place_has_the_interval_of_least_squares(step):
    y = step + 0.25 * (T >= 60)
    model = jaxcp.PiecewisePolynomial((20.0,), jaxcp.Geometric(1e-4))
    fit = jaxcp.fit(y, model=model, learn=False)
    assert found(fit) == [(120, "jump")]
    for place, others in ((59.5, [T >= 120]), (120, [])):
        exact = least_squares(y, place <= T, T**0, *others)[0]
        assert fit.change_at(place).size_interval == pytest.approx(exact, abs=0.04)
    assert fit.change_at(60).probability < 0.01 < 0.99 < fit.change_at(120).probability


def test_under_auto_a_step_that_is_not_there_has_an_interval_around_nothing(step_fit):
    low, high = step_fit.change_at(60).size_interval
    assert -1 < low < 0 < high < 1


@pytest.mark.parametrize("place", [0, 200])
def test_a_step_needs_points_on_both_sides(step_fit, place):
    with pytest.raises(jaxcp.InputError, match="a point before x"):
        step_fit.change_at(place)


def test_a_required_change_is_listed_however_slight(step):
    lengths = jaxcp.Constrained(jaxcp.Geometric(1e-4), required=[60.0])
    fit = jaxcp.fit(step, model=jaxcp.PiecewisePolynomial((20.0,), lengths), learn=False)
    assert found(fit) == found(fit, prominence=0.5) == [(60, "jump"), (120, "jump")]
    assert fit.changepoints()[0].size_interval == pytest.approx(
        least_squares(step, T >= 60, T >= 120, T**0)[0], abs=0.04
    )


@pytest.mark.parametrize("most_probable", [False, True])
def test_segments_have_the_intervals_of_least_squares(step, step_fit, most_probable):
    table = step_fit.segments(most_probable=most_probable)
    assert table["index"].tolist() == [0, 120]
    exact = least_squares(step, T < 120, T >= 120)
    np.testing.assert_allclose(table[["level_lower", "level_upper"]], exact, atol=0.03)
