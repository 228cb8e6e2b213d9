"""Local times through the hour that occurs twice keep their order."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.data.series import read_series
from tests.data.reading import read

NIGHTS = [
    ("Europe/Berlin", "2024-10-27"),
    ("America/Chicago", "2019-11-03"),
    ("Australia/Lord_Howe", "2024-04-07"),
]


def night(zone="Europe/Berlin", day="2024-10-27", step="5min"):
    """Values that count the rows, by the local clock."""
    times = pd.date_range(day, f"{day} 05:00", freq=step, tz=zone).tz_localize(None)
    return pd.Series(np.arange(len(times), dtype=float), times.rename("time"), name="v")


@pytest.mark.parametrize(("zone", "day"), NIGHTS)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("write", [pd.Series.to_csv, lambda series: series.to_frame().to_parquet()])
def test_the_second_pass_is_tied_with_the_last_of_the_first(zone, day, direction, write):
    given = night(zone, day)
    content = write(given[::direction])
    found = jaxcp.read(io.StringIO(content) if isinstance(content, str) else io.BytesIO(content), quiet=True)
    assert found.tolist() == given.tolist()
    assert list(found.index) == list(given.index.to_series().cummax())
    assert "the clocks go back" in found.attrs["account"]
    assert read_series(found, None, {}).y.tolist() == given.tolist()
    with pytest.warns(jaxcp.FitWarning, match="the clocks go back"):
        assert read_series(given[::direction], None, {}).y.tolist() == given.tolist()


def test_hourly_rows_that_come_newest_first():
    given = night(step="h")
    assert jaxcp.read(io.StringIO(given[::-1].to_csv()), quiet=True).tolist() == given.tolist()


def test_each_series_of_a_table_and_a_row_that_is_out_of_place_elsewhere():
    given = night()
    rows = [*range(len(given) - 2), -1, -2]
    table = pd.concat(dict.fromkeys("ab", given.iloc[rows]), names=["g"])
    for found in jaxcp.read_many(io.StringIO(table.to_csv()), by="g", quiet=True).values():
        assert found.tolist() == given.tolist()


def test_the_same_steps_on_a_day_when_no_clock_goes_back_are_sorted():
    given = night()
    given.index -= pd.Timedelta(days=70)
    assert "clocks" not in read(given.to_csv()).account
    assert (
        jaxcp.read(io.StringIO(given.to_csv()), quiet=True).tolist()
        == given.sort_index(kind="stable").tolist()
    )


def test_times_that_mark_the_end_of_each_interval():
    given = night(step="15min")
    given.index += pd.Timedelta(minutes=15)
    assert jaxcp.read(io.StringIO(given.to_csv()), quiet=True).tolist() == given.tolist()
