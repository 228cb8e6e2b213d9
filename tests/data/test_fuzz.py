"""Whatever the bytes, the readers give finite or missing numbers, or an `InputError`."""

import contextlib
import faulthandler
import io
import random
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.data.axis import read_axis
from tests.data.reading import arrive, read
from tests.data.test_cases import CASES
from tests.data.test_round_trip import FILES, written
from tests.data.test_typed import npy, workbook

PIECES = [
    *'"\n\r,;\t| .:-+/()[]{}<*#%$€²٣\0\x1f\ufeff',
    *(
        "1e999",
        "9" * 400,
        "1e" + "9" * 30,
        "nan",
        "inf",
        "-99",
        "0000",
        "2024",
        "Q1",
        "Jan",
        "T",
        "K",
        "24:00",
        "+99:00",
    ),
    *(
        "0001-01-01",
        "9999-12-31 23:59-12:00",
        "null",
        "true",
        "[]",
        "{}",
        "Total",
        "year",
        "month",
        "date",
        '""',
        "***",
    ),
]
FLAGS = [
    *[{}] * 12,
    *({"across": True}, {"header": True}, {"x": "1"}, {"x": "none"}, {"x": "1,2"}, {"y": ["2"]}, {"by": "1"}),
    *(
        {"decimal": ","},
        {"dates": "ymd"},
        {"missing": ["1", "x"]},
        {"sep": "space"},
        {"sep": "none"},
    ),
    *({"date_format": form} for form in ("%s", "%Y", "%H:%M", "%Y%q", "none")),
    *({"y": ["1", "2"], "joint": True}, {"y": ["2"], "covariates": ["3"]}, {"exposure": "2"}),
]


def mutated(rng, content):
    content = content[: rng.choice([40, 150, 600, 10**4])]
    for _ in range(rng.choice([0, 1, 1, 2, 5, 20])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([rng.choice(PIECES).encode()] * 4 + [b"", content[at : at + 30], rng.randbytes(1)])
        content = content[:at] + piece + content[at + rng.choice([0, 0, 1, 3, 12]) :]
    return content


def samples():
    typed = [npy(np.eye(3)), workbook([["t", "v"], [1, 2], [2, 3]]), pd.DataFrame({"v": [1, 2]}).to_parquet()]
    return [path.read_bytes() for path in sorted(CASES.iterdir())] + typed


def damaged(seed, given):
    rng = random.Random(seed)
    noise = "".join(rng.choices([*PIECES, *"0123456789,\n" * 6], k=rng.randrange(60))).encode()
    content = rng.choice([lambda: rng.choice(given), lambda: written(seed).content, lambda: noise])()
    return mutated(rng, content), rng.choice(FLAGS) | rng.choice(FLAGS)


def survive(content, flags):
    """How many of the two readers gave values."""
    gave = 0
    with contextlib.suppress(jaxcp.InputError):
        for series in read(content, **flags).series:
            assert not np.isinf(series.to_numpy()).any()
            read_axis(series.index)
        gave += 1
    if not flags.keys() & {"by", "joint"}:
        with contextlib.suppress(jaxcp.InputError):
            for pieces in (io.BytesIO(content), content.splitlines(keepends=True)):
                assert not any(np.isinf(getattr(point, "y", 0)) for point in arrive(pieces, **flags))
            gave += 1
    return gave


@pytest.fixture(autouse=True)
def _no_hang():
    """A pattern that backtracks cannot be interrupted, so only ending the process can show where it is."""
    faulthandler.dump_traceback_later(120 + FILES / 10, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def test_damaged_files_never_give_a_traceback():
    given = samples()
    gave = 0
    for seed in range(FILES):
        content, flags = damaged(seed, given)
        try:
            gave += survive(content, flags)
        except Exception as error:
            error.add_note(f"seed {seed}, {flags}: {content[:400]}")
            raise
    assert gave > FILES / 4, "the damage should leave many files readable"


@pytest.mark.parametrize("piece", [*'1,." *a(-[', "1,", "1 ", '","', "1.1", "Jan ", "1:", "1/", '{"a":'])
def test_long_runs_do_not_hang(piece):
    run = piece * 5000
    for content in (f"t,v\n1,2\n2,{run}\n{run},3\n", run):
        survive(content.encode(), {})
    assert read(f"t,v,note\n1,2,x{run.replace(chr(44), chr(95))}\n2,3,y\n", y=["v"]).series[0].tolist() == [
        2,
        3,
    ]
