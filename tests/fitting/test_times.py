"""Awkward times through a whole fit, and processes that were forked."""

import multiprocessing

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxcp
from tests.online.test_stream import MODEL

FINE = pd.date_range("2024-06-01", periods=200, freq="10ns")


@pytest.mark.parametrize(
    "x",
    [
        pd.date_range("2024-04-26 01:00", periods=200, freq="h", tz="Africa/Cairo"),
        pd.date_range("2024-03-28", periods=200, freq="h", tz="dateutil/Europe/Paris"),
        FINE,
    ],
    ids=lambda x: str(x.tz),
)
def test_a_change_is_told_drawn_and_saved_in_the_users_own_time(step, x, tmp_path):
    fit = jaxcp.fit(step, x=x, model="steps")
    fit.save(tmp_path / "fit")
    for each in (fit, jaxcp.load(tmp_path / "fit")):
        assert [change.x.isoformat() for change in each.changepoints()] == [x[120].isoformat()]
        assert x[120].isoformat() in each.summary()
    assert len(np.unique(fit.plot()[0].lines[0].get_xydata()[:, 0])) > 100
    pytest.importorskip("h5netcdf", reason="this ArviZ brings nothing with which to write netCDF")
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc")
    with xarray.open_dataset(tmp_path / "fit.nc", group="posterior") as written:
        np.testing.assert_array_equal(written.x, x.tz_convert(None) if x.tz else x)


def test_series_of_nanoseconds_that_start_apart_share_one_axis(step):
    whole = pd.Series(step, FINE)
    found = jaxcp.fit_many({"late": whole[50:], "whole": whole}, model="steps").to_xarray()
    np.testing.assert_array_equal(found.x, FINE)
    np.testing.assert_array_equal(found.largest_x, FINE[[120, 120]])


def test_a_stream_of_nanoseconds_that_starts_on_the_second(step):
    singly, at_once = (jaxcp.Stream(MODEL) for _ in range(2))
    alarms = [alarm for x, y in zip(FINE, step, strict=True) for alarm in singly.update(y, x=x).alarms]
    assert alarms == at_once.update(step, x=FINE).alarms
    assert [(alarm.start, alarm.x) for alarm in alarms] == [(120, FINE[alarms[0].index])]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
def test_a_forked_worker_is_told_the_cure(step, step_fit):
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match='"spawn"'):
        pool.apply_async(jaxcp.fit, (step,)).get(60)
