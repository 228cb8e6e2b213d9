"""The reader in Python."""

import io

import pytest

import jaxcp
from tests.data.test_cases import CASES


def test_a_series_comes_in_order_with_its_account(capsys):
    series = jaxcp.read(CASES / "tzabbr_desc.csv")
    assert series.tolist() == [8.8, 3.9, 4.2, 2.7, 3.1]
    assert "sorted by x" in series.attrs["account"]
    assert capsys.readouterr().err == f"jaxcp: read tzabbr_desc.csv: {series.attrs['account']}\n"


def test_several_columns_are_a_table_and_several_series_a_dict(capsys):
    assert list(jaxcp.read(CASES / "three_header_rows.csv", y=["Close", 3], quiet=True)) == ["Close", "High"]
    many = jaxcp.read_many(io.StringIO("g,t,v\na,1,5\nb,1,6\na,2,-99\n"), by="g", missing=-99, quiet=True)
    assert {name: each.dropna().tolist() for name, each in many.items()} == {"a": [5], "b": [6]}
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sentinel.csv", {}, "pass missing='-99.99', or missing='none' if"),
        ("eur_thousands_tab.csv", {}, r"decimal=',' or decimal='\.'"),
        ("yy_mm_dd_annual.csv", {}, "dates='dmy' or dates='ymd'"),
        ("mon_dd_end.csv", {}, "date_format='%b %d' if"),
        ("fixed_width_stars.txt", {}, "Choose with y=.*across=True"),
        ("reais.csv", {"y": "cost"}, "y='cost': there is no such column"),
        ("years_across.csv", {}, "3 series.*read_many"),
        ("reais.csv", {"dates": "ydm"}, "dates must be one of"),
        ("nowhere.csv", {}, "cannot read .*nowhere.csv"),
    ],
)
def test_messages_name_keywords(name, options, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.read(CASES / name, **options)
