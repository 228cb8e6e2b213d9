"""Files as people bring them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.data.files.reading import read_file
from jaxcp.data.files.request import Request

VALUES = [1234.5, -0.25, np.nan, 1e6]
DAYS = pd.to_datetime(["2024-01-02", "2024-01-13", "2024-02-01", "2024-03-04"])
PLAIN = "date,value\n2024-01-02,1234.5\n2024-01-13,-0.25\n2024-02-01,\n2024-03-04,1e6\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **request):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(str(tmp_path / "data"), Request(**request))

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
        PLAIN.replace(",\n", ",#N/A\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("value\n", "value\n,-\n"),
        PLAIN.replace("value\n", "value\n-,(kg)\n").replace("1234", "\uff11\uff12\uff13\uff14"),
        PLAIN.replace("value", "caf\u00e9").encode("cp1252"),
        "Report 2024\n\n" + PLAIN.replace("\n2024-02", "\n\n,\n2024-02") + "Total,1001234.25\nSource: us\n",
        "date;value\n02.01.2024;1.234,5\n13.01.2024;\u22120,25\n01.02.2024;:\n04.03.2024;1.000.000\n",
        'date,value\n1/2/24,"$1,234.50"\n1/13/24,(0.25)\n2/1/24,n/a\n3/4/24,"1,000,000"\n',
        ',date,value\n0,2 Jan 2024,1234.5\n1,"January 13, 2024",-.25\n2,01-Feb-24,\n3,4 March 2024,1E+06\n',
        "20240102 1234.5\n20240113 -0.25\n20240201 nan\n20240304 1000000\n",
    ],
)
def test_many_spellings_of_one_table(read, content):
    (series,), account, _ = read(content)
    np.testing.assert_array_equal(series, VALUES)
    assert list(series.index) == list(DAYS)
    assert "4 rows" in account
    assert "1 missing" in account


def test_binary_formats(tmp_path):
    table = pd.DataFrame({"date": DAYS, "value": VALUES})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    table.set_index("date").to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", VALUES)
    for name, index in (("a.xlsx", DAYS), ("a.parquet", DAYS), ("a.npy", range(4))):
        (series,), *_ = read_file(str(tmp_path / name), Request())
        np.testing.assert_array_equal(series, VALUES)
        assert list(series.index) == list(index)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("t v\n0 150.5\n1 149.5\n2 151.0\n", {}),
        ("#,v\n0,150.5\n1,149.5\n2,151\n", {"y": ["v"]}),
        ("0\n150.5\n149.5\n151\n", {"header": True}),
    ],
)
def test_headers_and_spaces_are_not_taken_for_digits(read, content, flags):
    assert read(content, **flags).series[0].to_dict() == {0: 150.5, 1: 149.5, 2: 151}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["202412", "202501"], pd.to_datetime(["2024-12-01", "2025-01-01"])),
        (["45292", "45293.5"], pd.to_datetime(["2024-01-01 00:00", "2024-01-02 12:00"])),
        (["2005-06", "2006-07"], [2005, 2006]),
        (["15-Jan-70", "15-Jul-84"], pd.to_datetime(["1970-01-15", "1984-07-15"])),
        (["Jan-70", "Jul-84"], pd.to_datetime(["1970-01-01", "1984-07-01"])),
    ],
)
def test_positions_that_pass_for_something_else(read, cells, expected):
    assert list(read("date,v\n{},5\n{},3\n".format(*cells)).series[0].index) == list(expected)


@pytest.mark.parametrize("content", ["sample,v\ns1,\ns2,1.5\ns3,0\n", "u,v\nNA,NA\n7,1.5\n2,0\n"])
def test_a_missing_first_value_keeps_its_place(read, content):
    np.testing.assert_array_equal(read(content, y=["v"], x="none").series[0], [np.nan, 1.5, 0])


def test_what_is_left_out_is_said(read):
    account = read("Report\n" + PLAIN + "\nSource: us\n").account
    assert all(note in account for note in ("line 1 (title)", "line 7 (empty)", "line 8 (footer)"))


@pytest.mark.parametrize(
    ("content", "message", "flags", "values"),
    [
        ("d,v\n01/02/2024,1\n03/04/2024,2\n", "--dates dmy", {"dates": "dmy"}, [[1, 2]]),
        ("t;v\n1;1,234\n2;5,678\n", "--decimal", {"decimal": ","}, [[1.234, 5.678]]),
        ("d,v\n24-01-02,1\n24-01-03,2\n", "--dates ymd", {"dates": "ymd"}, [[1, 2]]),
        ("d,v\nJan 10,1\nJan 11,2\n", "no year", {"x": "none"}, [[1, 2]]),
        ("t,v\n23:59,1\n00:00,2\n", "midnight", {"x": "none"}, [[1, 2]]),
        ("1 250\n1 130\n2 400\n", "--sep none", {"sep": "none"}, [[1250, 1130, 2400]]),
        ("day_temp,sales\n5,1\n3,7\n9,2\n", "could be y", {"y": ["sales"]}, [[1, 7, 2]]),
        ("g,t,v\na,1,5\na,2,6\nTotal,1,7\nTotal,2,1\n", "--by 'g'", {"by": "g"}, [[5, 6], [7, 1]]),
        ("run,time\n1,5.5\n2,3.5\n3,9\n", "could be x", {"x": "run"}, [[5.5, 3.5, 9]]),
        (
            'v,note\n1.234,"1,2"\n2.345,3\n',
            "--decimal",
            {"y": ["v"], "x": "none", "decimal": "."},
            [[1.234, 2.345]],
        ),
        (
            "store,v\n" + "1,5\n1,3\n" * 2 + "2,4\n2,1\n" * 2,
            "--by",
            {"by": "store"},
            [[5, 3] * 2, [4, 1] * 2],
        ),
        ("d,v\n15-Jan-68,1\n15-Jan-69,2\n", "century", {"x": "none"}, [[1, 2]]),
        ("d,v\n15/01/68,1\n15/01/69,2\n", "century", {"x": "none"}, [[1, 2]]),
        ("g,t,v\na,1:00,5\na,9:00,6\na,20:00,6\nb,1:00,7\n", "midnight", {"by": "g"}, [[5, 6, 6], [7]]),
        ("1,5\n2,7\n5,9\n", "one number or two", {"decimal": ","}, [[1.5, 2.7, 5.9]]),
        ("3,5\n1,7\n3,25\n", "one number or two", {"decimal": ","}, [[3.5, 1.7, 3.25]]),
        (
            "t,a,b\n1,5,2\n2,3,9\n3,4,1\n",
            "'a', 'b'. Choose with --y",
            {"y": ["B", "2"]},
            [[2, 9, 1], [5, 3, 4]],
        ),
        ("t,g,v\n1,a,5\n1,b,6\n2,a,7\n2,b,1\n", "--by 'g'", {"by": "g"}, [[5, 7], [6, 1]]),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, content, message, flags, values):
    with pytest.raises(jaxcp.InputError, match=message):
        read(content, y=flags.get("y", ()) if message == "--decimal" else ())
    assert [series.tolist() for series in read(content, **flags).series] == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a\nb\nc\n", "no column of numbers"),
        (b"\x1f\x8b\x08\x00\x01", "not text"),
        (PLAIN.replace("-0.25", "oops"), "line 3: 'oops'"),
        (PLAIN.replace("1234.5", "oops"), "line 2: 'oops'"),
        (PLAIN.replace("1e6", "oops"), "line 5: 'oops'"),
        ("x,y\nabout 0,5\n1,7\n2,3\n3,4\n", "line 2: 'about 0'"),
        ("x,y\n0,5\n1,7\n2,3\nabout 3,4\n", "line 5: 'about 3'"),
        ("t a b\n1 2 3\n2   4\n3 1 5\n", "line 3 lacks a cell"),
        ("v\n1\n2\n3\n0.1x\n", "line 5: '0.1x'"),
        ("0.1x\n1\n2\n3\n", "line 1: '0.1x'"),
        ("x,y\n0,\n1,\n2,\n", "'y' has no values"),
        (PLAIN.replace("-0.25", "inf"), "line 3.*infinite"),
        (PLAIN.replace("01-13", "13-45"), "line 3.*not a date"),
        (PLAIN.replace("2024-01-13", ""), "line 3: x is missing"),
        (PLAIN.replace("1234.5", "1,234.5"), "line 2 has more cells"),
    ],
)
def test_a_flaw_is_named_with_its_line(read, content, message):
    with pytest.raises(jaxcp.InputError, match=message):
        read(content)


def test_names_that_look_alike_are_not_taken_for_two_series(read):
    with pytest.raises(jaxcp.InputError, match=r"line 3: 'north\.' and 'North'"):
        read("g,v\nNorth,1\nnorth.,2\nSouth,3\n", by="g")


@pytest.fixture
def public_data():
    if "JAXCP_DATA" not in os.environ:
        pytest.skip("the public data are absent: set JAXCP_DATA to their folder")
    return Path(os.environ["JAXCP_DATA"])


@pytest.mark.parametrize(
    ("name", "flags", "shapes", "span"),
    [
        ("files/brent.csv", {}, [(8195, 0)], "1987-05-20 to 2019-08-26"),
        ("files/us_population.csv", {}, [(816, 0)], "y = 'value'; x = 'date'"),
        ("files/debt_ireland.csv", {}, [(21, 0)], "2000 to 2020"),
        ("files/uk_coal.csv", {"x": "year"}, [(105, 2)], "1913 to 2017"),
        ("files/run_log.csv", {"y": ["Pace"]}, [(376, 0)], "2018-07-31T18:22:28+00:00"),
        ("files/exchange_rates.csv", {"by": "CURRENCY"}, [(295, 48), (295, 0)], "1995-01-01 to 2019-07-01"),
        ("files/ozone.csv", {"by": "Entity"}, [(54, 0), (54, 0)], "1961 to 2014"),
        ("well_log.txt", {}, [(4050, 0)], "x = the row"),
    ],
)
def test_public_files(public_data, name, flags, shapes, span):
    series, account, _ = read_file(str(public_data / name), Request(**flags))
    assert [(len(each), each.isna().sum()) for each in series] == shapes
    assert span in account
    for flag in flags.keys() & {"y", "by"}:
        with pytest.raises(jaxcp.InputError, match=f"--{flag}"):
            read_file(str(public_data / name), Request())
