"""What only a stream's reader does: it answers each line before the next has come."""

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.data.reading import Pipe, arrive, stream

DAY = pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("lines", "flags", "first"),
    [
        (["3.5"], {}, (None, 3.5)),
        (["12,5"], {}, (12, 5)),
        (["12,5"], {"decimal": ","}, (None, 12.5)),
        (["7 3.5"], {}, (7, 3.5)),
        (["NA"], {}, (None, np.nan)),
        (["7,"], {}, (7, np.nan)),
        (["date,v", "2024-01-02,NA"], {}, (DAY, np.nan)),
        (["Report 2024", "", "# a note", "date,v", "20240102,3.5"], {}, (DAY, 3.5)),
        (["ERR", "date,time,v", "2024-01-02,00:00,3.5"], {"y": ["v"]}, (DAY, 3.5)),
        (["t,u,v", "7,1,3.5"], {"y": ["v"]}, (7, 3.5)),
        (["a,u,v", "7,1,3.5"], {"y": ["v"]}, (None, 3.5)),
        (["t,u,v", "7,1,NA"], {"y": ["v"]}, (7, np.nan)),
        (["date;price", "2024-01-02;R$ 12,13"], {}, (DAY, 12.13)),
        (["year,month,day,v", "2024,1,2,3.5"], {}, (DAY, 3.5)),
        (["id\tdate\tv", "8s\t20d\t14n", "W17\t2024-01-02\t3.5"], {"y": ["v"]}, (DAY, 3.5)),
        (["date,v,note", '2024-01-02,3.5,"a', '# b"'], {"y": ["v"]}, (DAY, 3.5)),
        (["2024-01-02,,1"], {"y": ["2"]}, (DAY, np.nan)),
        (["1801010100,3.5"], {}, (1801010100, 3.5)),
        (["year,doy", "2024,95"], {}, (2024, 95)),
        (['"7","3.5"'], {}, (7, 3.5)),
        (['{"t": 7, "v": null}'], {}, (7, np.nan)),
        (['{"t": 7, "v": 3.5}'], {}, (7, 3.5)),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r"])
def test_the_first_point_does_not_wait_for_the_second(lines, flags, first, ending):
    pipe = Pipe([line + ending for line in [*lines, "the next"]])
    point = next(arrive(pipe, **flags))
    np.testing.assert_equal((point.x, point.y), first)
    assert len(pipe.pieces) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_does_not_matter_where_the_input_is_cut(encoding):
    content = "t,v\r\n1,2.5°C\r\n\r\n2,3°C\r\n3,4°C".encode(encoding)
    found = list(arrive([content[at : at + 1] for at in range(len(content))]))
    assert [point[:3] for point in found] == [("line 2", 1, 2.5), ("line 4", 2, 3), ("line 5", 3, 4)]


def test_a_bad_line_costs_only_itself():
    lines = ["t,v", "1,5", "2,oops", "3", "4,1,234", ",6", '5,"7', "t,v", "6,8"]
    for pieces in (["\n".join(lines)], [line + "\n" for line in lines]):
        found = list(arrive(pieces))
        assert [each.x for each in found if not isinstance(each, Exception)] == [1, 6]
        assert [str(each)[:6] for each in found if isinstance(each, Exception)] == [
            f"line {n}" for n in range(3, 8)
        ]


def test_a_later_line_settles_a_doubt_or_raises_it():
    lines = ["01/01/2024;1\n", "02/01/2024;2\n", "13/01/2024;1,5\n", "01/02/2024;1,234\n"]
    first, doubt, _, last = arrive(lines)
    assert "--dates dmy or --dates mdy" in str(doubt)
    assert (first.x, last.x, last.y) == (pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-01"), 1.234)


def test_a_code_is_remarked_on_and_then_refused():
    said = []
    *values, doubt = arrive([f"{value}\n" for value in (5, 7, 6, -999, 4, -999)], said)
    assert values[3].y == -999
    assert "-999 on line 4" in said[-1]
    assert "--missing -999" in str(doubt)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("value,time\n3.5,0\n", "either column could be x"),
        ("12,5\n12,7\n11,3\n", "one number or two"),
        ("no\nvalues\nhere\n", "no column of numbers"),
        ("s,2001,2002,2003,2004\na,1,5,3,2\nb,4,1,6,2\n", "choose one with --y"),
    ],
)
def test_an_unclear_layout_is_refused(content, message):
    with pytest.raises(jaxcp.InputError, match=message):
        stream(content)


@pytest.mark.parametrize("content", ["", "\n", "t,v\n"])
def test_no_points_yet_is_no_error(content):
    assert stream(content) == ([], [])


@pytest.mark.parametrize(
    "first",
    ["date,temp,batt\n2024-01-01,,90\n", "date,temp,batt\n2024-01-01,ERR,90\n", '{"t":1,"v":null,"b":9}\n'],
)
def test_a_first_value_that_is_absent_does_not_hand_y_to_its_neighbour(first):
    with pytest.raises(jaxcp.InputError, match="could be y"):
        next(arrive([first, "more\n"]))


def test_a_flawed_first_line_does_not_spoil_the_layout():
    flaw, point = arrive(["4,ERR\n", "5,1.5\n"])
    assert ("'ERR'" in str(flaw), point.x, point.y) == (True, 5, 1.5)


def test_a_record_that_may_be_a_document_waits_for_one_line_only():
    pipe = Pipe(["[1,2.5]\n", "[2,3.5]\n", "[3,4.5]\n"])
    assert (next(arrive(pipe)).y, len(pipe.pieces)) == (2.5, 1)


def test_a_jump_to_99_does_not_stop_a_monitor():
    values = [20, 21, 22, 99, 99, 98]
    assert [point.y for point in arrive([f"{value}\n" for value in values])] == values


def test_pairs_of_years_that_come_one_by_one_do_not_pass_for_months():
    assert "pair of years" in str([*arrive(["2005-06,1\n", "2006-07,2\n"])][1])
    assert [point.x.month for point in arrive(["2005-06,1\n", "2005-07,2\n"])] == [6, 7]
