"""Times as users hold them come back as they were given. These need no fit, and run under every pandas."""

import datetime

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.data.axis import read_axis, to_json, to_text
from jaxcp.data.series import read_series


def hours(start, zone):
    return pd.date_range(start, periods=60, freq="h", tz=zone)


@pytest.mark.parametrize(
    "x",
    [
        hours("2024-04-26 01:00", "Africa/Cairo"),
        hours("2024-03-30", dateutil.tz.gettz("Europe/Paris")),
        hours("2024-03-30", "dateutil/America/Sao_Paulo"),
        hours("2024-03-30", dateutil.tz.tzoffset("IST", 19800)),
        hours("2024-03-30", datetime.timezone(datetime.timedelta(hours=-3), "BRT")),
        pd.date_range("2024-06-01 12:00:00.000000007", periods=60, freq="10ns"),
        pd.date_range("2024-06-01", periods=60, freq="ns", tz="Asia/Tokyo"),
        pd.date_range("2024-06-01", periods=60, freq="us"),
        pd.to_timedelta(10**15 + 10 * np.arange(60), unit="ns"),
        pd.DatetimeIndex(np.array(["1066-10-14", "2500-01-01"], "datetime64[s]")),
    ],
    ids=lambda x: str(x[0]),
)
def test_times_keep_their_zone_and_their_digits(x):
    numbers, axis = read_axis(x)
    np.testing.assert_allclose(np.diff(numbers), numbers[1] - numbers[0], rtol=1e-6)
    assert [axis.label(number).isoformat() for number in numbers] == [label.isoformat() for label in x]
    np.testing.assert_array_equal(axis.numbers(x[1:]), numbers[1:])
    assert len({to_text(axis.label(number)) for number in numbers}) == len(x)
    assert type(x[0])(to_json(axis.label(numbers[0]))) == x[0]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1600-01-01", "1700-01-01"], ["1600-01-01", "1700-01-01"]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], ["2024-03-31 00:00Z", "2024-03-31 01:00Z"]),
    ],
)
def test_dates_as_text(texts, expected):
    numbers, axis = read_axis(texts)
    assert list(map(axis.label, numbers)) == list(map(pd.Timestamp, expected))


def test_a_time_that_the_clocks_skipped_is_refused():
    with pytest.raises(jaxcp.InputError, match="not one moment in Africa/Cairo"):
        read_axis(hours("2024-04-20", "Africa/Cairo"))[1].numbers("2024-04-26 00:30")


def test_whole_numbers_that_would_be_tied_are_refused():
    with pytest.raises(jaxcp.InputError, match="more digits than a float holds"):
        read_axis(17 * 10**17 + 10 * np.arange(5))


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_a_masked_covariate_is_missing(dtype, shape):
    covariates = np.ma.masked_equal(np.array([1, -999, 2, 6], dtype).reshape(shape), -999)
    with pytest.raises(jaxcp.InputError, match=r"covariates.*position 1"):
        read_series([5, 3, 8, 1], None, {"covariates": covariates})
    series = read_series([5, np.nan, 8, 1], None, {"covariates": covariates})
    assert series.extras["covariates"][:, 0].tolist() == [1, 3, 2, 6]
