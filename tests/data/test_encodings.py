"""Text is read rightly, or the message names its encoding and the flag."""

import io

import pytest

import jaxcp
from tests.data.reading import arrive, read, stream

FOREIGN = [
    ("cp1251", "Дата;Продажи", "13.01.2024"),
    ("gbk", "日期;销售额", "2024年1月13日"),
    ("shift_jis", "日付;売上", "2024/01/13"),
    ("euc_jp", "日付;損益", "2024/01/13"),
    ("cp949", "날짜;매출", "2024-01-13"),
    ("koi8_r", "Дата;Цена", "13.01.2024"),
]


def table(header, day="2024-01-13", mark="", rows=3):
    return (
        header
        + "\n"
        + "".join(f"{day.replace('13', str(13 + row % 9))};{mark}{5 + row % 4}\n" for row in range(rows))
    )


@pytest.mark.parametrize(("encoding", "header", "day"), FOREIGN)
def test_another_code_page_must_be_named(encoding, header, day):
    content = table(header, day).encode(encoding)
    (series,), account, _ = read(content, encoding=encoding)
    assert (f"{series.index.name};{series.name}", series.tolist()) == (header, [5, 6, 7])
    assert f"encoding {encoding.replace('koi8_', 'koi8-')}" in account
    assert stream(content, encoding=encoding) == (list(series.index), [5, 6, 7])
    with pytest.raises(jaxcp.InputError, match=r"(cp1252|utf-8).*--encoding"):
        read(content)
    with pytest.raises(jaxcp.InputError, match=r"(cp1252|utf-8).*--encoding"):
        stream(content)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    ("name", "mark"), [("año", ""), ("Price", "£"), ("Größe", "€"), ("m²·°C", ""), ("þýðing", "")]
)
@pytest.mark.parametrize("rows", [2, 3000])
def test_the_usual_encodings_need_no_flag(encoding, name, mark, rows):
    content = table(f"date;{name}", mark=mark, rows=rows).encode(encoding)
    (series,), account, _ = read(content)
    assert (series.name, series.iloc[1], f"in {mark}" in account or not mark) == (name, 6, True)
    said = []
    next(arrive(io.BytesIO(content), said))
    for line in (account, said[0]):
        assert name in line
        assert (f"encoding {encoding}" in line) == (not encoding.startswith("utf-8"))


def test_one_accent_far_into_a_file_is_seen():
    content = "g,v\n" + "a,1\na,2\n" * 50_000 + "é,3\né,4\n"
    for encoding in ("utf-8", "cp1252"):
        assert [each.name for each in read(content.encode(encoding), by="g").series] == ["a", "é"]


def test_a_stream_that_starts_in_ascii_goes_on_in_utf8():
    assert [point.y for point in arrive(["1\n", "\u22122\n"])] == [1, -2]


def test_any_refusal_names_an_encoding_that_was_guessed():
    with pytest.raises(jaxcp.InputError, match=r"'¢¥6'.*cp1252.*encoding= overrules"):
        jaxcp.read(io.BytesIO("t,v\n1,5\n2,▲6\n3,7\n".encode("euc_jp")))


@pytest.mark.parametrize(
    ("name", "message"), [("klingon", "not known"), ("hex", "not known"), ("ascii", "not text in ascii")]
)
def test_a_wrong_name(name, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.read(io.BytesIO("é\n1\n2\n".encode()), encoding=name)


def test_a_file_that_is_open_as_text_is_not_decoded_again():
    assert jaxcp.read(io.StringIO("Цена\n1\n2\n"), encoding="cp1251", quiet=True).name == "Цена"
