"""Other forms of each kind: numbers, dates, headers, tables that run across, and JSON."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.data.reading import read, stream

NAN = np.nan


def column(cells, name="v"):
    return f"t;{name}\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells))


def dated(cells, name="date"):
    return f"{name};v\n" + "".join(
        f"{cell};{value}\n" for cell, value in zip(cells, [5, 3, 8, 1] * 9, strict=False)
    )


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["900", "1.2K", "3.4M", "1.1B"], [900, 1200, 3.4e6, 1.1e9], "as 1,000,000,000"),
        (["$5m", "$1.2bn", "$ -"], [5e6, 1.2e9, 0], "'$ -' as 0"),
        (["120,-", "135,50", "12,00-"], [120, 135.5, -12], "decimal commas"),
        (["900 KB", "1.1 MB", "800 KB"], [900, 1100, 800], "in KB"),
        (["5 kg", "0", "6 kg"], [5, 0, 6], "in kg"),
        (["1.2 p", "1.3 p", "1.1"], [1.2, 1.3, 1.1], "footnotes"),
        (["$5", "7", "6"], [5, 7, 6], "in $"),
        (["900B", "850B"], [900, 850], "in B"),
        (["900B", "1.2KB", "850B"], [900, 1200, 850], "1 KB as 1000 B"),
        (["1.1B", "2B"], [1.1e9, 2e9], "as 1,000,000,000"),
        (["900M", "350.5B", "2B", "1.2T"], [9e8, 350.5e9, 2e9, 1.2e12], "as 1,000,000,000"),
        (["950k", "1.2m", "2m"], [95e4, 1.2e6, 2e6], "as 1,000,000"),
        (["$950k", "$2m"], [95e4, 2e6], "as 1,000,000"),
        (["12.5", "13.5", "14", "9.99", "9.99"], [12.5, 13.5, 14, 9.99, 9.99], "0 missing"),
        (["5m", "7.5m", "0"], [5, 7.5, 0], "in m"),
        (["293.1 K", "294.5 K"], [293.1, 294.5], "in K"),
        (["900 ms", "1.2 s", "850 ms"], [900, 1200, 850], "1 s as 1000 ms"),
        (["Rs.120", "Rs. 1,20,000.50"], [120, 120000.5], "in Rs."),
        (["$.50", "$1.25"], [0.5, 1.25], "in $"),
        (["R12.50", "R13.75"], [12.5, 13.75], "in R"),
        (["<0.2", ">100", "~5", "≤1"], [0.1, 100, 5, 0.5], "half the limit"),
        (["1.5", "2.5 p", "3.5*", "4.5 (r)", "5", "6", "7"], [1.5, 2.5, 3.5, 4.5, 5, 6, 7], "footnotes"),
        (["1.25", "*", "*****", "2"], [1.25, NAN, NAN, 2], "2 missing"),
        (["1.2万", "3亿"], [12000, 3e8], "multiplier"),
        (["0." + "1" * 80, "2"], [1 / 9, 2], "0 missing"),
        (["5", "7", "6", "-9999"], [5, 7, 6, -9999], "--missing -9999 would"),
        (["99", "99", "0", "0"], [99, 99, 0, 0], "0 missing"),
        (["9.99", "9.99", "12.5", "14", "19.99"], [9.99, 9.99, 12.5, 14, 19.99], "0 missing"),
    ],
)
def test_numbers(cells, values, note):
    (series,), account, _ = read(column(cells))
    np.testing.assert_array_equal(series, values)
    np.testing.assert_array_equal(stream(column(cells))[1], values)
    assert note in account


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column(["5 kg", "7 kg", "3 lb"]), "line 4: '3 lb'.*not in kg"),
        (column(["5 kg", "7", "6 kg"]), "line 3: '7'.*not in kg"),
        (column(["5%", "0.07", "6%"]), "line 3: '0.07'.*not in %"),
        *(
            (column([form.format(3.5 + row) if row < marked else "2.5" for row in range(9)]), "is not")
            for form in ("▲{}", "¢¥{}", "ўҐ{}", "â€“{}", "{} CR", "{} db", "{} (cr)", "DR {}")
            for marked in (2, 7)
        ),
        (column(["1.2K", "900B", "3.4M"]), "line 3: '900B'.*B may be a unit or a multiplier"),
        (column(["900B", "800B", "1.2K"]), "line 4: '1.2K'.*B may be a unit or a multiplier"),
        (column(["3.4M", "900B", "2M"]), "line 3: '900B'.*B may be a unit or a multiplier"),
        (column(["5k", "800m", "10k"]), "line 3: '800m'.*m may be a unit or a multiplier"),
        (column(["5 k", "402.3 m", "10 k"]), "line 3: '402.3 m'.*m may be a unit or a multiplier"),
        *(
            (dated([form.format(year) for year in years], "year"), "counts back in time")
            for form in (
                "{} BC",
                "{} B.C.E.",
                "{} cal BP",
                "{} years ago",
                "{} v. Chr.",
                "{} Ma",
                "{} mya",
                "{} aC",
                "{} days before",
            )
            for years in ((500, 400, 300), (300, 400, 500))
        ),
        ("[[1, 1700000000], [2, 1700000060], [3, 1700000120]]", "could be x"),
        ("[5.5, 1700000000000]\n[7.5, 1700000007000]\n", "could be x"),
        ("[[1.5, 20240130], [2.5, 20240131], [7, 20240201]]", "could be x"),
        ("count,stamp\n5,1700000000\n7,1700000060\n", "could be x"),
        (column(["$5", "€7"]), "line 3: '€7'.*earlier ones in"),
        (column(["5", "7", "12²", "4"]), "line 4: '12²'"),
        (column(["5", "n.d.", "n.d.", "n.d.", "n.d.", "n.d.", "n.d.", "7", "n.d."]), "--missing n.d."),
        (column(["5", "7", "6", "-1", "-1"]), "--missing -1"),
        (column(["5", "700", "60", "-99", "-99"]), "--missing -99"),
        (column(["5", "7", "6", "9.96921e36", "9.96921e36"]), r"--missing 9.96921e\+36"),
        (
            "date,wait,n\n2024-01-01,1h30,5\n2024-01-02,2h10m5,3\n2024-01-03,3 ± 1,4\n2024-01-04,2 ± 1,4",
            "'wait'",
        ),
        ("month|v\n2002.09|560\n2002.10|1.145\n2002.11|430\n", "--decimal"),
        ("lot,v\nab-c1,5\nab-c2,3\nab-c3,4\nab-c4,void\n", "line 5: 'void'"),
        (column(["1.5", "3.5 dr", "2.5"]), "'3.5 dr'"),
        (column(["▼1.2%", "▼0.5%"]), "is not a number"),
        ("date,v\n2024-01-01,Rp 13.418\n2024-01-02,Rp 14.951\n", "--decimal"),
        ("date,v\n2024-01-01,1,483\n2024-01-02,1,524\n", "put quotes around numbers"),
        ("year,month,v\n2024,Nov,1\n2024,Dec,5\n2024,Jan,2\n", "line 4.*fiscal"),
        ("Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep\n2024" + ",1,5" * 6, "fiscal"),
        ("month,day,v\n1,30,5\n1,31,3\n2,1,4\n", "--x none"),
        (dated(["Week 3", "Week 2", "Week 1"], "week"), "seems to hold dates"),
        ("year,price\n2001,ca.12/3\n2002,ca.14/3\n", "'price' seems to hold numbers"),
        ("date,qty,price\n2024-01-01,5,₹3\n2024-01-02,4,₹7\n", "several columns could be y"),
        (dated(["Spring 24", "Winter 23", "Fall 23"]), "'date' seems to hold dates.*--date-format"),
        (dated(["x 2024 b", "x 2023 c", "x 2022 a"], "stamp"), "'stamp' seems to hold dates"),
        (dated(["2024-31-01", "2024-30-01"]), "--date-format"),
        (
            dated(["1990", "1991", "1990 Q1", "1990 Q2", "1990 Q3"]),
            "names a quarter, and the first date a year",
        ),
        (dated(["2024-01-01 10:00 IST", "2024-01-01 11:00 NPT"]), "not known"),
        (dated(["20240130", "20240131", "20240231", "20240301"]), "line 4: '20240231'.*not a date"),
    ],
)
@pytest.mark.parametrize("reader", [read, stream])
def test_nothing_is_passed_over(reader, content, message):
    with pytest.raises(jaxcp.InputError, match=message):
        reader(content)


@pytest.mark.parametrize(
    ("cells", "name", "expected"),
    [
        (["3. März 2024", "1. Okt. 2024"], "Datum", ["2024-03-03", "2024-10-01"]),
        (["1er févr. 2024", "15 août 2024"], "date", ["2024-02-01", "2024-08-15"]),
        (["3 de enero de 2024", "4 dic 2024"], "fecha", ["2024-01-03", "2024-12-04"]),
        (
            ["2024-01-15 11.00.00 AM", "2024-01-15 01.00.00 PM"],
            "date",
            ["2024-01-15 11:00", "2024-01-15 13:00"],
        ),
        (["2020-W53", "2021-W01"], "week", ["2020-12-28", "2021-01-04"]),
        (["2020Q4", "2021 Q1"], "date", ["2020-10-01", "2021-01-01"]),
        (["2020 H2", "2021-S1"], "date", ["2020-07-01", "2021-01-01"]),
        (["2015KW04", "2016KW01"], "Perioden", ["2015-10-01", "2016-01-01"]),
        (["13.01.2024 00:00 - 13.01.2024 01:00"], "MTU", ["2024-01-13"]),
        (["FY2021", "FY 2022/23"], "date", ["2021-01-01", "2022-01-01"]),
        (["1600-01-01", "2400-01-01"], "date", ["1600-01-01", "2400-01-01"]),
        (["1 Jan 1600", "1 Jan 1601"], "date", ["1600-01-01", "1601-01-01"]),
        (
            ["1871.09", "1871.1", "1871.11", "1871.12", "1872.01"],
            "Date",
            ["1871-09", "1871-10", "1871-11", "1871-12", "1872-01"],
        ),
        (["31122023", "1012024", "2012024"], "date", ["2023-12-31", "2024-01-01", "2024-01-02"]),
        (["13/01/24", "14/01/24"], "date", ["2024-01-13", "2024-01-14"]),
        (["2024-01-01 23:00:01,250", "2024-01-01 24:00"], "date", ["2024-01-01 23:00:01.25", "2024-01-02"]),
        (
            ["2024-01-01 0:00:00.000000010", "2024-01-01 0:00:00.00000002"],
            "t",
            [f"2024-01-01 00:00:00.0000000{n}0" for n in (1, 2)],
        ),
        (
            ["2024-03-10 01:00 EST", "2024-03-10 03:00 EDT"],
            "date",
            ["2024-03-10 06:00Z", "2024-03-10 07:00Z"],
        ),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"],
            "date",
            ["2024-03-31 00:00Z", "2024-03-31 01:00Z"],
        ),
        (["Tue Mar 05 2024 09:00:00 GMT+0100 (Central European Time)"] * 2, "date", None),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 IST"], "date", ["2024-01-01 10:00", "2024-01-01 11:00"]),
    ],
)
def test_dates(cells, name, expected):
    expected = [pd.Timestamp(each) for each in expected or ["2024-03-05 08:00Z"] * 2]
    assert list(read(dated(cells, name), x=name).series[0].index) == expected
    assert stream(dated(cells, name))[0] == expected


@pytest.mark.parametrize(
    ("cells", "name"),
    [
        (["2005.1", "2005.2", "2005.3"], "year"),
        (["2000.5", "2001.5", "2002.5"], "date"),
        (["202401", "202402", "202403"], "step"),
        (["1700000000", "1700000060"], "time"),
        (["65", "66", "70", "75"], "year"),
        (["3", "1", "2"], "x"),
        (["0 s", "10 s", "20 s"], "elapsed"),
    ],
)
def test_numbers_that_are_no_dates(cells, name):
    assert list(read(dated(cells, name)).series[0].index) == [float(cell.rstrip(" s")) for cell in cells]


@pytest.mark.parametrize(
    ("cells", "name", "flags", "first"),
    [
        (["30122023", "02012024", "29122023"], "date", {"date_format": "%d%m%Y"}, pd.Timestamp("2023-12-30")),
        (["15/01/24", "13/02/23", "14/01/25"], "date", {"dates": "dmy"}, pd.Timestamp("2024-01-15")),
        (["11", "12", "1", "2"], "month", {"date_format": "none"}, 11),
        (["30.01", "31.01", "01.02"], "date", {"date_format": "%d.%m"}, pd.Timestamp("2000-01-30")),
        (["12:30", "1:00", "1:30"], "time", {"x": "none"}, 0),
        (["Dec 30", "Dec 31", "Jan 1"], "date", {"x": "none"}, 0),
        (
            ["1704067200000000010", "1704067200000000020"],
            "t",
            {"date_format": "%s"},
            pd.Timestamp("2024-01-01 00:00:00.00000001Z"),
        ),
    ],
)
def test_a_guess_that_would_move_a_row_is_a_doubt(cells, name, flags, first):
    with pytest.raises(jaxcp.InputError, match="--" + next(iter(flags)).replace("_", "-")):
        read(dated(cells, name))
    assert read(dated(cells, name), **flags).series[0].index[0] == first


@pytest.mark.parametrize("form", ["", "dd/mm/yyyy", "%d %d", "%Q", "%"])
def test_a_format_that_is_none_is_refused(form):
    with pytest.raises(jaxcp.InputError, match="is not a format for dates"):
        read(dated(["1", "2"]), date_format=form)


MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
TWO_YEARS = dict(zip(pd.date_range("2001", periods=24, freq="MS"), np.arange(24.0) % 7, strict=True))
BY_YEAR = pd.DataFrame(
    np.reshape([*TWO_YEARS.values()], (2, 12)), pd.Index([2001, 2002], name="Year"), MONTHS
)
LONG = [(day.year, day.month, value) for day, value in TWO_YEARS.items()]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (BY_YEAR.assign(Annual=3).to_csv(), {}),
        (BY_YEAR[::-1].reset_index().to_string(index=False), {}),
        (BY_YEAR.T.rename_axis("Month").to_csv(), {"across": True}),
        (BY_YEAR.set_axis(range(1, 13), axis=1).to_csv(), {"across": True}),
        (BY_YEAR.to_csv(header=False), {"across": True}),
        (pd.DataFrame([TWO_YEARS], ["sales"]).to_csv(), {}),
        ("".join(f"{year} {month} {value}\n" for year, month, value in LONG), {}),
        (
            "an,luna,v\n" + "".join(f"{year},{month},{value}\n" for year, month, value in LONG),
            {"x": "an,luna"},
        ),
        (
            "#YY MM DD hh mm v\n#yr mo dy hr mn m\n"
            + "".join(f"{y} {m:02} 01 00 00 {v}\n" for y, m, v in LONG),
            {},
        ),
    ],
)
def test_a_monthly_series_in_many_shapes(content, flags):
    (series,), *_ = read(content, **flags)
    assert series.to_dict() == TWO_YEARS


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("5,3,8,1,9", {"across": True}, {"line 1": {0: 5, 1: 3, 2: 8, 3: 1, 4: 9}}),
        ("a,5,3,8\nb,1,9,2\n", {"across": True}, {"a": {0: 5, 1: 3, 2: 8}, "b": {0: 1, 1: 9, 2: 2}}),
        ("s,t1,t2\na,5,3\nb,1,9\n", {"across": True}, {"a": {0: 5, 1: 3}, "b": {0: 1, 1: 9}}),
        ("s,0.5,1,4\na,5,3,8\n", {"across": True}, {"a": {0.5: 5, 1: 3, 4: 8}}),
        ("id,X1990,X1991,X1992,X1993,Total\n7,5,3,8,1,17\n", {}, {"7": {1990: 5, 1991: 3, 1992: 8, 1993: 1}}),
        (
            "s,2001,2002,2003,2004\ngold,1800,1950,1900,2010\n",
            {},
            {"gold": {2001: 1800, 2002: 1950, 2003: 1900, 2004: 2010}},
        ),
        ("day,2001,2002,2003,2004\n1,5,3,8,1\n2,9,2,6,4\n", {"y": ["2002"]}, {"2002": {1: 3, 2: 2}}),
        ("   year  v\n4  2001  5.5\n7  2002  3.5\n", {"y": ["v"]}, {"v": {2001: 5.5, 2002: 3.5}}),
        ("seats\n1990 677\n1991 647\n", {}, {None: {1990: 677, 1991: 647}}),
        ("Station,Oxford\nLatitude,51.76\n\nt,v\n1,5\n2,3\n", {}, {"v": {1: 5, 2: 3}}),
        ("id;v;n\n;(kg);\na;..;7\nb;5;4\n", {"y": ["n"], "x": "none"}, {"n": {0: 7, 1: 4}}),
        ("version,ms\n1.1.0,5\n1.2.0,3\n1.10.0,4\n", {}, {"ms": {0: 5, 1: 3, 2: 4}}),
        ("t\tv\n1\t1,200,000[1]\n2\t900\n3\t950[2]\n", {}, {"v": {1: 1.2e6, 2: 900, 3: 950}}),
        ("t,v\nTotal,8\n1,5\n2,3\n", {}, {"v": {1: 5, 2: 3}}),
        ("+-----+\n| v |\n+-----+\n| 5 |\n| 3 |\n+-----+\n", {}, {"v": {0: 5, 1: 3}}),
        ("| t | v |\n|---|--:|\n| 1 | 5 |\n| 2 | 3 |\n", {}, {"v": {1: 5, 2: 3}}),
        ("# t u v\n1 9 5\n2 7 3\n", {"y": ["v"]}, {"v": {1: 5, 2: 3}}),
        ("t u v\n1 9 5\n2 7 3 Provisional\n", {"y": ["v"]}, {"v": {1: 5, 2: 3}}),
        ('"","x"\n"1",5\n"2",3\n"3",4\n', {}, {"x": {1: 5, 2: 3, 3: 4}}),
        ("Month,v\nDecember,5\nJanuary,3\n", {}, {"v": {0: 5, 1: 3}}),
        ("Week,v\nWeek 9,5\nWeek 10,3\n", {}, {"v": {0: 5, 1: 3}}),
        ('"t" "v"\n"1" 10 5.5\n"2" 20 3.5\n', {"y": ["v"]}, {"v": {10: 5.5, 20: 3.5}}),
        ("P,Close,Close\nTicker,A,B\nt,,\n1,5,3\n2,8,1\n", {"y": ["Close B"]}, {"B": {1: 3, 2: 1}}),
        ("t,temp,rh\ns,degC,pct\n1,5,3\n2,8,1\n", {"y": ["2"]}, {"temp": {1: 5, 2: 8}}),
        ("t     a     b    c\n1    10    20    5\n2************    7\n", {"y": ["c"]}, {"c": {1: 5, 2: 7}}),
        ("1,10.5,3;7;9\n2,11.5,2;8;9\n", {}, {None: {1: 10.5, 2: 11.5}}),
    ],
)
def test_which_cells_make_each_series(content, flags, expected):
    assert {each.name: each.to_dict() for each in read(content, **flags).series} == expected


def test_one_long_row_asks_whether_time_runs_across():
    values = np.random.default_rng(0).normal(size=5000).tolist()
    with pytest.raises(jaxcp.InputError, match="--across"):
        read(",".join(map(repr, values)))
    assert read(",".join(map(repr, values)), across=True).series[0].tolist() == values


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("1/13/2024 11:00 AM 5\n1/13/2024 1:00 PM 3\n", ["11:00", "13:00"]),
        ("Year,DOY,Hour,v\n2024,13,0,5\n2024,13,15,3\n2024,13,100,4\n", ["00:00", "00:15", "01:00"]),
        ("Date,Time,v\n20240113,0000,5\n20240113,0030,3\n", ["00:00", "00:30"]),
        ("Date,Time,v\n2024-01-13 00:00:00,9:30,5\n2024-01-13 00:00:00,10:30,3\n", ["09:30", "10:30"]),
        ("Date,Time,v\n2024-01-13 09:00,0:40,5\n2024-01-13 11:00,0:35,3\n", ["09:00", "11:00"]),
        ("Date,Duration,v\n2024-01-13,9:40,5\n2024-01-13,9:55,3\n", ["00:00", "00:00"]),
        ("Date,HR,v\n2024-01-13,12,5\n2024-01-13,15,3\n", ["00:00", "00:00"]),
    ],
)
def test_which_columns_are_part_of_the_time(content, times):
    flags = {"x": "1", "y": ["v" if "v" in content else "4"]}
    expected = [pd.Timestamp(f"2024-01-13 {time}") for time in times]
    assert list(read(content, **flags).series[0].index) == expected
    assert stream(content, **flags)[0] == expected
    if len(set(times)) > 1:
        assert list(read(content, y=flags["y"]).series[0].index) == expected


FRAME = pd.DataFrame({"v": [5.5, NAN, 8.25]}, pd.date_range("2024-01-01", periods=3, name="date"))


@pytest.mark.parametrize(
    "content",
    [
        *(
            FRAME.to_json(orient=orient, date_format="iso")
            for orient in ("columns", "index", "split", "table")
        ),
        FRAME.v.to_json(date_format="iso"),
        FRAME.reset_index().to_json(orient="values", date_format="iso"),
        FRAME.reset_index().to_json(orient="records", date_format="iso", lines=True),
        json.dumps([{"page": 1}, [{"date": f"{day:%F}", "v": {"avg": v}} for day, v in FRAME.v.items()]]),
        '{"date": "2024-01-01", "v": 5.5}\n{"date": "2024-01-02"}\n\n{"v": "8.25", "date": "2024-01-03"}',
    ],
)
def test_json(content):
    (series,), *_ = read(content)
    assert list(series.index) == list(FRAME.index)
    np.testing.assert_array_equal(series, FRAME.v)
    np.testing.assert_array_equal(stream(content)[1], FRAME.v)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"t": 0, "v": 1}\n{"t": 1, "v": }\n', "line 2 is not JSON"),
        ('{"t": 0, "v": 1}\n{"t": 1, "v": 2, "v": 3}\n', "'v' comes twice"),
        ('[{"t": 0, "v": 1},\n{"t": 1', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"a": [1, 2], "b": [1, 2, 3]}', "choose one with --sheet"),
        ('t,v,note\n1,5,"a\n2,3,b\n', "line 2 has a quote that is never closed"),
    ],
)
def test_broken_structure_is_named(content, message):
    with pytest.raises(jaxcp.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("usual", "rare", "message"),
    [
        (["900", "950", "985"], ["1.200"], "--decimal"),
        (["905 m", "910 m"], ["1.2 b"], "not in m"),
        (["0", "1"], ["-999", "-999"], "--missing -999"),
        (["20", "23", "26"], ["-99.99", "-99.99", "-120"], "--missing -99.99"),
        (["20", "23", "26"], ["999.9", "999.9", "700"], "--missing 999.9"),
        (["ND"], ["1.5", "2.5"], "--missing ND"),
    ],
)
def test_a_rare_cell_in_a_long_file_is_not_overlooked(usual, rare, message):
    cells = (usual * 4000)[:4000]
    cells[123 : 123 + len(rare)] = rare
    with pytest.raises(jaxcp.InputError, match=message):
        read(column(cells).replace(";", "\t"))


def test_a_rising_value_before_evenly_spaced_times_is_asked_about():
    content = "3,0\n4,10\n9,20\n11,30\n25,40\n"
    with pytest.raises(jaxcp.InputError, match="could be x"):
        read(content, sep=",")
    assert read(content, sep=",", x="2").series[0].to_dict() == {0: 3, 10: 4, 20: 9, 30: 11, 40: 25}
    assert list(read("0,3\n10,4\n20,9\n30,11\n40,25\n").series[0].index) == [0, 10, 20, 30, 40]


@pytest.mark.parametrize(
    "names",
    [
        "Jänner Februar Mrz April Mai Juni Juli August Sept. Oktober Nov. Dezember",
        "janvier févr. mars avril mai juin juil. août septembre octobre novembre déc.",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "gen febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "janeiro fev março abril maio junho julho agosto setembro outubro novembro dezembro",
        "januari februari mrt april mei juni juli augustus september okt november december",
    ],
)
def test_months_in_each_language(names):
    (series,) = read(dated([f"3 {name} 2024" for name in names.split()])).series
    assert list(series.index.month) == list(range(1, 13))


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("Z", 0),
        ("BST", 1),
        ("WEST", 1),
        ("MESZ", 2),
        ("MSK", 3),
        ("KST", 9),
        ("NZDT", 13),
        ("CST", -6),
        ("HST", -10),
    ],
)
def test_abbreviations_of_zones(zone, hours):
    assert read(dated([f"2024-01-01 10:00 {zone}"] * 2), x="date").series[0].index[
        0
    ].utcoffset() == pd.Timedelta(hours=hours)
