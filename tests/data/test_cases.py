"""Files as publishers serve them, each with its right reading, under `fit` and `stream` alike."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.data.reading import read, stream

CASES = Path(__file__).with_name("cases")
V = [3.1, 2.7, 4.2, 3.9, 8.8, 7.5, 9.1, 8.2]


def dates(start, count, step="D", **options):
    return pd.date_range(start, periods=count, freq=step, **options)


def case(name):
    return (CASES / name).read_bytes()


EST = "Etc/GMT+5"

#: The name, the flags, x in the file's order, and the first values of y.
READINGS = [
    ("reais.csv", {}, dates("2024-01-01", 25), [12.13, 11.87, 12.64]),
    ("y_rupee.csv", {}, range(2001, 2005), [120, 130, 110, 150]),
    ("y_k.csv", {}, range(2001, 2005), [1200, 1300, 1100, 1500]),
    ("y_units_id.csv", {}, dates("2024-01-01", 4), [21.5, 22.5, 20.5, 23.5]),
    ("y_units_t.csv", {}, range(4), [21.5, 22.5, 20.5, 23.5]),
    ("usd.csv", {}, dates("2024-01-01", 8), [1200.5, 900, -1000, -5, -2000, -45, 0, 3]),
    ("eur_thousands_tab.csv", {"decimal": ","}, dates("2024-01-01", 5), [1200, 900, 1050, 980, 1100]),
    ("points.jsonl", {}, range(8), V),
    ("quoted_separators.csv", {}, dates("2024-01-01", 3), [10.5, 11.5, 12.5]),
    ("quoted_comment.csv", {}, dates("2024-01-01", 5), [1, 2, 3, 4, 5]),
    ("yy_mm_dd_annual.csv", {"dates": "ymd"}, dates("2015-12-31", 5, "YE"), V[:5]),
    ("yy_mm_dd_monthly.csv", {}, dates("2022-09-01", 7, "MS"), V[:7]),
    ("yy_num.csv", {}, dates("1997-01-01", 6, "YS"), V[:6]),
    ("mm.yyyy.csv", {}, dates("2023-09-01", 7, "MS"), V[:7]),
    ("yyyy.m.csv", {}, dates("2023-08-01", 7, "MS"), V[:7]),
    ("ddmmyyyy.csv", {}, dates("2023-12-29", 5), V[:5]),
    (
        "mon_dd_end.csv",
        {"date_format": "%b %d"},
        ["2000-01-31", "2000-02-28", "2000-03-31", "2000-04-30"],
        V[:4],
    ),
    ("yyyymmddhhmm.csv", {}, dates("2023-12-31 23:00", 4, "30min"), V[:4]),
    ("yyyyww.csv", {}, dates("2023-12-11", 6, "7D"), V[:6]),
    ("tz_mixed_naive.csv", {}, dates("2024-01-01 09:00", 3, "h", tz=EST), V[:3]),
    ("tzabbr_desc.csv", {}, dates("2024-03-05 09:00", 5, tz=EST)[::-1], V[:5]),
    ("unknown_desc.csv", {}, dates("2023-10-01", 5, "QS")[::-1], V[:5]),
    ("ampm_nnbsp.csv", {}, dates("2024-01-13 23:00", 3, "h"), V[:3]),
    ("year_monthname_cols.csv", {}, dates("2023-01-01", 24, "MS"), [0.5, 7.5, 3.5]),
    ("months_across_stars.csv", {}, dates("2001-01-01", 288, "MS"), [0.30, -0.08, 0.04]),
    ("years_across.csv", {"y": ["Eastvale"]}, range(1991, 2021), [303.6, 299.1]),
    ("years_across_last_empty.csv", {"y": ["Southby, Isle of"]}, range(1991, 2021), [304.4, 309]),
    ("sentinel.csv", {"missing": ["-99.99"]}, np.round(2005 + np.arange(0.5, 120) / 12, 3), [40.89, 41.32]),
    ("less_than_one.csv", {}, dates("2015-01-01", 60, "MS"), [0.5] * 24),
    ("fixed_width_stars.txt", {"y": ["Mean"]}, range(1990, 2020), [0, 5, 0, 1, -1, 8]),
    ("fixed_width_stars.txt", {"y": ["Lag"]}, range(1990, 2020), [np.nan, 8, -3]),
    ("three_header_rows.csv", {"y": ["Close"]}, dates("2024-03-01", 40), [20.25, 19.77]),
    ("format_row.txt", {}, dates("2022-05-01", 40), [46, 51.6]),
]


@pytest.mark.parametrize(("name", "flags", "x", "first"), READINGS, ids=[row[0] for row in READINGS])
def test_the_right_reading(name, flags, x, first):
    x = [pd.Timestamp(label) if isinstance(label, str) else label for label in x]
    (series,), *_ = read(case(name), **flags)
    assert list(series.index) == x
    np.testing.assert_array_equal(series.iloc[: len(first)], first)
    streamed_x, streamed_y = stream(case(name), **flags)
    assert streamed_x == x
    np.testing.assert_array_equal(streamed_y, series)


def test_every_case_has_its_reading():
    assert {row[0] for row in READINGS} == {path.name for path in CASES.iterdir()}


@pytest.mark.parametrize("reader", [read, stream])
@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("eur_thousands_tab.csv", "--decimal ,"),
        ("yy_mm_dd_annual.csv", "--dates ymd"),
        ("mon_dd_end.csv", "--date-format '%b %d'"),
        ("sentinel.csv", "line 12.*--missing -99.99"),
        ("fixed_width_stars.txt", "--y"),
        ("three_header_rows.csv", "'Close', 'High', 'Volume'. Choose with --y"),
    ],
)
def test_a_guess_is_asked_about(reader, name, flag):
    with pytest.raises(jaxcp.InputError, match=flag):
        reader(case(name))


@pytest.mark.parametrize(
    ("name", "flags", "names", "missing", "note"),
    [
        (
            "years_across.csv",
            {},
            ("year", "Northmoor", "Eastvale", "Southby, Isle of"),
            0,
            "a series in each row",
        ),
        ("years_across_last_empty.csv", {"by": "Code"}, ("year", "NOR", "EAS", "SOU"), 3, "across"),
        ("months_across_stars.csv", {}, ("date", "value"), 5, "the months in turn"),
        ("sentinel.csv", {"missing": ["-99.990"]}, ("when", "level"), 5, "5 missing"),
        ("sentinel.csv", {"missing": ["none"]}, ("when", "level"), 0, "0 missing"),
        ("less_than_one.csv", {}, ("Month", "moon boots: (Nowhere)"), 0, "'<1' as 0.5, half the limit"),
        ("three_header_rows.csv", {"y": ["2", "Volume"]}, ("Date", "Close", "Volume"), 0, "not used: 'High'"),
        ("format_row.txt", {}, ("datetime", "flow"), 0, "skipped line 3"),
        ("y_units_id.csv", {}, ("date", "temp"), 0, "in °C; not used: 'battery'"),
    ],
)
def test_the_names_and_the_account(name, flags, names, missing, note):
    series, account, _ = read(case(name), **flags)
    assert (series[0].index.name, *(each.name for each in series)) == names
    assert sum(each.isna().sum() for each in series) == missing
    assert note in account
