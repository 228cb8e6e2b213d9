import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.helpers import found


def assert_equal_fits(fits, ys, **options):
    for fit, y in zip(fits, ys, strict=True):
        alone = jaxcp.fit(y, **options)
        np.testing.assert_allclose(fit.mean, alone.mean, atol=1e-8)
        assert fit.log_evidence == pytest.approx(alone.log_evidence, abs=1e-8)


def test_each_result_is_that_of_its_series_alone(step):
    ys = [step, np.ones(40), step[100:], -step[:150]]
    assert_equal_fits(jaxcp.fit_many(ys, seed=3), ys, seed=3)


def test_tables_dicts_and_positions(step):
    table = pd.DataFrame({"a": step, "b": step[::-1]}, index=10 * np.arange(200))
    assert [(fit.name, fit.changepoints()[0].x) for fit in jaxcp.fit_many(table)] == [("a", 1200), ("b", 800)]
    fits = jaxcp.fit_many({"a": step, "b": step[50:]}, x=[np.arange(200), np.arange(50, 200)])
    assert [fit.changepoints()[0].x for fit in fits] == [120, 120]
    assert [fit.x[-1] for fit in jaxcp.fit_many(np.stack([step, step]), x=2 * np.arange(200))] == [398, 398]
    assert jaxcp.fit_many([]) == []
    with pytest.raises(jaxcp.InputError, match="single series use fit"):
        jaxcp.fit_many(step)


def test_a_bad_series_is_named_and_spoils_nothing(step):
    ys = [step, np.full(9, np.nan), step]
    with pytest.raises(jaxcp.InputError, match="series 1: all 9 values"):
        jaxcp.fit_many(ys)
    first, bad, last = jaxcp.fit_many(ys, errors="keep")
    assert (first.ok, bad.ok) == (True, False)
    assert "missing" in bad.error
    assert found(last) == [(120, "jump")]
