"""Parquet, Excel and NumPy files keep their types."""

import datetime
import decimal
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxcp
from tests.data.reading import read, stream

Y = [1.234, 900.0, 0.1 + 0.2]


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def workbook(rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1990, 1991, 1995]),
        pd.RangeIndex(1990, 1993),
        pd.Index([7, 8, 12], name="frame"),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
        pd.date_range("2024-01-01", periods=3, freq="10ns"),
        pd.to_timedelta([1, 2, 300], unit="h"),
    ],
    ids=str,
)
def test_a_parquet_files_index_is_x(index):
    content = pd.DataFrame({"v": Y}, index).to_parquet()
    (series,), *_ = read(content, decimal=",")
    assert (list(map(str, series.index.astype(index.dtype))), series.tolist()) == (list(map(str, index)), Y)
    assert str(getattr(series.index, "tz", "")) == str(getattr(index, "tz", ""))
    assert stream(content) == (list(index), Y)


def test_parquet_columns_of_every_type():
    table = pd.DataFrame(
        {
            "day": [datetime.date(2024, 1, n) for n in (1, 2, 3)],
            "nullable": pd.array([1, None, 3], "Int64"),
            "decimal": [decimal.Decimal("1.25"), None, decimal.Decimal("3")],
            "text": ["1,5 kg", None, "3 kg"],
            "single": np.float32([0.1, -99.99, 0.3]),
            "list": [[1], [2], []],
        }
    )
    found = read(table.to_parquet(), y=list(table)[1:-1], missing=["-99.99"]).series
    expected = [[1, 3], [1.25, 3], [1.5, 3], np.float32([0.1, 0.3])]
    np.testing.assert_array_equal([each.dropna() for each in found], expected)
    assert list(found[0].index) == list(pd.date_range("2024-01-01", periods=3))


def test_an_index_left_by_a_shuffle_is_a_doubt():
    content = pd.DataFrame({"v": Y}, [2, 0, 1]).to_parquet()
    with pytest.raises(jaxcp.InputError, match="--x none"):
        read(content)
    assert read(content, x="none").series[0].tolist() == Y


def test_arrays():
    assert read(npy(np.array(Y, ">f8")), decimal=",").series[0].tolist() == Y
    assert read(gzip.compress(npy(Y))).series[0].tolist() == Y
    records = np.array(list(zip(["2024-01-01", "2024-01-02", "2024-01-03"], Y, strict=True)), "M8[D],f8")
    assert read(npy(records)).series[0].index[-1] == pd.Timestamp("2024-01-03")
    with pytest.raises(jaxcp.InputError, match="no column of numbers"):
        read(npy(np.array(Y) * 1j))


def test_a_workbooks_numbers_are_not_parsed_again():
    rows = [
        ["Report"],
        [],
        ["date", "v"],
        *([datetime.datetime(2024, 1, n), v] for n, v in enumerate(Y[:2], 1)),
    ]
    (series,), account, _ = read(workbook([*rows, ["Total", "=SUM(B4:B5)"]]), decimal=",")
    assert series.to_dict() == {pd.Timestamp("2024-01-01"): 1.234, pd.Timestamp("2024-01-02"): 900}
    assert "row 6 (footer)" in account


@pytest.mark.parametrize(("epoch", "day"), [(None, 45292), (CALENDAR_MAC_1904, 43830)])
def test_day_numbers_count_from_the_workbooks_own_start(epoch, day):
    content = workbook([["date", "v"], [day, 5], [day + 1.5, 3]], epoch)
    assert list(read(content).series[0].index) == [
        pd.Timestamp("2024-01-01"),
        pd.Timestamp("2024-01-02 12:00"),
    ]


def test_a_workbooks_errors_are_missing():
    (series,), account, _ = read(workbook([["t", "v"], [1, 5], [2, "#DIV/0!"], [3, 4]]))
    np.testing.assert_array_equal(series, [5, np.nan, 4])
    assert "#DIV/0! in row 3 as missing" in account


def test_a_formula_with_no_result_is_not_taken_for_missing():
    with pytest.raises(jaxcp.InputError, match=r"row 3.*no result stored"):
        read(workbook([["t", "v"], [1, 5], [2, "=B2*2"], [3, 4]]))


def test_damage_gets_a_message():
    with zipfile.ZipFile(io.BytesIO(workbook([["v"], [1], [2]]))) as whole:
        members = {name: whole.read(name) for name in whole.namelist()}
    members["xl/worksheets/sheet1.xml"] = members["xl/worksheets/sheet1.xml"][:-60]
    for content, message in (
        (zipped(members), "as .xlsx"),
        (pd.DataFrame({"v": Y}).to_parquet()[:-20], "as .parquet"),
        (npy(Y)[:-5], "as .npy"),
        (gzip.compress(b"1\n2\n")[:-6], "cannot be unpacked"),
        (zipped({"a.csv": "1", "b.csv": "2"}), r"2 files \(a.csv, b.csv\)"),
        (b"\xd0\xcf\x11\xe0\xa1", "save it as .xlsx"),
    ):
        with pytest.raises(jaxcp.InputError, match=message):
            read(content)


def test_a_cell_that_has_only_a_style_counts_for_nothing():
    book = openpyxl.Workbook()
    for row in [["t", "v"], [1, 5], [2, 3]]:
        book.active.append(row)
    book.active["BZ1048576"].font = book.active["XFD2"].font = openpyxl.styles.Font(bold=True)
    book.save(file := io.BytesIO())
    assert read(file.getvalue()).series[0].to_dict() == {1: 5, 2: 3}


@pytest.mark.parametrize("stores_its_type", [False, True])
def test_a_long_text_that_many_rows_share_is_never_copied_for_each(stores_its_type):
    """Those copies would take 200 GB."""
    note = pa.DictionaryArray.from_arrays(np.zeros(200_000, np.int32), ["x" * 10**6])
    table = pa.table({"note": note, "y": np.arange(200_000.0) % 7})
    pq.write_table(table, file := io.BytesIO(), store_schema=stores_its_type, dictionary_pagesize_limit=2**22)
    (series,), account, _ = read(file.getvalue())
    assert (len(series), series[9], "left out 'note'" in account) == (200_000, 2, True)
