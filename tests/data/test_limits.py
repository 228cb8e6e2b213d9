"""Files past a limit are refused before they are split. `experiments/reader.py` measures what that costs."""

import gzip
import io
import json
import lzma

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.data.files import limits, text
from tests.data.reading import arrive, read, stream
from tests.data.test_typed import npy, workbook, zipped

PACKINGS = [bytes, gzip.compress, lzma.compress, lambda content: zipped({"a.csv": content})]


@pytest.mark.parametrize("pack", PACKINGS)
@pytest.mark.parametrize(
    ("what", "content"),
    [
        ("bytes once unpacked", b"1.5\n" * 1000),
        ("rows", b"1\n" * 1100),
        ("rows", b"\r" * 1100),
        ("bytes in a line", b"t,v\n1," + b"2" * 1100),
        ("columns", b"1;" * 1100),
        ("columns", b"1 " * 1100),
        ("cells", b"1,2,3,4\n" * 400),
        ("values of JSON", b"\xef\xbb\xbf" + json.dumps([1] * 1100, indent=0).encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_text_is_measured_before_it_is_split(monkeypatch, what, content, pack):
    monkeypatch.setitem(limits.MOST, what, 1000)
    monkeypatch.delattr(text, "split")
    for reader in (read,) if pack is bytes else (read, stream):
        with pytest.raises(jaxcp.InputError, match=f"limit of 1,000 {what}"):
            reader(pack(content))


@pytest.mark.parametrize(
    "content",
    [
        lambda: npy(np.ones((40, 40))),
        lambda: pd.DataFrame({"v": np.ones(1100)}).to_parquet(),
        lambda: workbook([[row] * 40 for row in range(40)]),
        lambda: "\n".join(json.dumps({f"key {row}": 1}) for row in range(40)),
        lambda: "1;2\n" * 40 + "1;" * 40,
    ],
)
def test_every_type_of_table_has_the_limit_on_cells(monkeypatch, content):
    monkeypatch.setitem(limits.MOST, "cells", 1000)
    with pytest.raises(jaxcp.InputError, match="limit of 1,000 cells"):
        read(content())


def test_an_array_that_declares_more_than_it_holds():
    for shape in ((10**12,), (10**12, 0)):
        np.lib.format.write_array_header_1_0(
            file := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
        with pytest.raises(jaxcp.InputError, match=r"as \.npy|limit"):
            read(file.getvalue())


def test_a_stream_refuses_an_endless_line_and_an_endless_start(monkeypatch):
    with pytest.raises(jaxcp.InputError, match="no value within the limit"):
        stream("\n" * 10**6)
    monkeypatch.setitem(limits.MOST, "bytes in a line", 1000)
    with pytest.raises(jaxcp.InputError, match="bytes in a line"):
        list(arrive(["1\n", *["2" * 600] * 3]))


@pytest.mark.parametrize("place", [1, 2500, 2999])
def test_a_wide_table_gives_any_column_and_finds_its_dates(place):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3000)).round(2)).add_prefix("c")
    table["when"] = pd.date_range("2024-01-01", periods=8)
    (series,) = read("A title\n" + table.to_csv(index=False), y=[f"c{place}"]).series
    assert series.to_dict() == table.set_index("when")[f"c{place}"].to_dict()
