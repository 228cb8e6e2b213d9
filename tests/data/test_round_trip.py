"""Known series, written in many forms. Each comes back exactly, or is refused with a flag that works."""

import bz2
import csv
import dataclasses
import gzip
import io
import json
import lzma
import os
import random
from collections.abc import Callable

import numpy as np
import pandas as pd
import pytest

import jaxcp
from tests.data.reading import read, stream

#: More, for a search: JAXCP_FILES=100000 python -m pytest tests/data
FILES = int(os.environ.get("JAXCP_FILES", 600))


@dataclasses.dataclass(frozen=True)
class Time:
    """A way to write x in one column or in several, and the flags that say so."""

    step: str
    names: tuple[str, ...]
    write: Callable
    flags: dict = dataclasses.field(default_factory=dict)
    offset: str | None = None


def time(step, form, name="date", **flags):
    flags = {"date_format": form} | flags
    return Time(step, (name,), lambda t: [t.strftime(form)], flags)


def worded(step, write, name="date", offset=None, **flags):
    return Time(step, (name,), lambda t: [write(t)], flags, offset)


TIMES = [
    time("D", "%Y-%m-%d"),
    time("7D", "%Y/%m/%d", "Week ending"),
    time("D", "%d/%m/%Y", dates="dmy"),
    time("MS", "%d.%m.%Y", "Datum", dates="dmy"),
    time("D", "%m/%d/%Y", dates="mdy"),
    time("D", "%d.%m.%y", dates="dmy"),
    time("7D", "%m/%d/%y", dates="mdy"),
    time("MS", "%y-%m-%d", dates="ymd"),
    time("YE", "%y/%m/%d", dates="ymd"),
    time("D", "%y/%m/%d", dates="ymd"),
    time("D", "%d-%b-%y", dates="dmy"),
    time("D", "%B %d, %Y"),
    time("D", "%a %d %b %Y", "when"),
    time("D", "%Y%m%d"),
    time("D", "%d%m%Y", dates="dmy"),
    time("D", "%m%d%Y", dates="mdy"),
    time("D", "%y%m%d", dates="ymd"),
    time("D", "%Y%j"),
    time("D", "%Y-%j"),
    time("D", "%j of %Y"),
    time("h", "%Y%m%d%H", "TIMESTAMP"),
    time("30min", "%Y%m%d%H%M", "TIMESTAMP"),
    time("h", "%Y-%m-%dT%H:%M:%S", "time"),
    time("h", "%m/%d/%Y %I:%M\u202f%p", dates="mdy"),
    time("h", "%a %b %d %H:%M:%S %Y"),
    time("250ms", "%Y-%m-%d %H:%M:%S,%f", "time"),
    time("MS", "%Y-%m", "month"),
    time("MS", "%m.%Y", "month"),
    time("MS", "%m/%Y", "period"),
    time("MS", "%Y%m", "month"),
    time("MS", "%Y.%m", "month"),
    time("MS", "%b-%y", "month"),
    time("MS", "%B %Y", "month"),
    time("MS", "%YM%m", "TIME"),
    time("W-MON", "%G%V", "week"),
    time("W-MON", "%G-W%V", "week"),
    worded("MS", lambda t: f"{t.year}.{t.month}", "month", date_format="%Y.%m"),
    worded("MS", lambda t: f"{t.year}年{t.month}月"),
    worded("QS", lambda t: f"{t.year}Q{t.quarter}", "quarter"),
    worded("QS", lambda t: f"Q{t.quarter} {t:%y}", "quarter"),
    worded("QS", lambda t: f"{t.quarter}Q{t:%y}", "period"),
    worded("QS", lambda t: f"{t.year}.{t.quarter}", "quarter"),
    worded("YS", lambda t: f"FY{t.year}", "year"),
    worded("h", lambda t: f"{t:%d %B %Y} {int(t.strftime('%I'))} {'ap'[t.hour >= 12]}.m."),
    worded("h", lambda t: f"{t:%Y-%m-%d %H:%M} GMT+1", offset="+01:00"),
    worded("h", lambda t: f"{t:%Y-%m-%d %H:%M} EST", offset="-05:00"),
    worded("h", lambda t: f"{t:%d/%b/%Y:%H:%M:%S} +0530", offset="+05:30"),
    Time("MS", ("year", "month"), lambda t: [f"{t.year}", f"{t.month}"]),
    Time("MS", ("Month", "Year"), lambda t: [f"{t:%B}", f"{t.year}"]),
    Time("MS", ("year", "period"), lambda t: [f"{t.year}", f"M{t:%m}"]),
    Time("QS", ("Year", "Quarter"), lambda t: [f"{t.year}", f"Q{t.quarter}"]),
    Time("D", ("year", "month", "day"), lambda t: [f"{t.year}", f"{t.month}", f"{t.day}"]),
    Time("h", ("date", "time"), lambda t: [f"{t:%Y-%m-%d}", f"{t:%H:%M}"]),
    Time("h", ("date", "hour"), lambda t: [f"{t:%Y-%m-%d}", f"{t.hour}"]),
]

#: How a number's digits are dressed, given its sign; and the power of ten that this leaves out.
DRESSES = [
    (lambda sign, digits: sign + digits, 0),
    (lambda sign, digits: sign.replace("-", "\u2212") + digits, 0),
    (lambda sign, digits: f"{sign}${digits}", 0),
    (lambda sign, digits: f"R$ {sign}{digits}", 0),
    (lambda sign, digits: f"{sign}₹{digits}", 0),
    (lambda sign, digits: f"(£{digits})" if sign else f"£{digits}", 0),
    (lambda sign, digits: f"{sign}{digits}\u00a0€", 0),
    (lambda sign, digits: f"{sign}{digits} zł", 0),
    (lambda sign, digits: f"TZS {sign}{digits}", 0),
    (lambda sign, digits: f"{digits}{sign}", 0),
    (lambda sign, digits: f"{sign}{digits}%", 0),
    (lambda sign, digits: f"{sign}{digits}°C", 0),
    (lambda sign, digits: f"{sign}{digits} µg/m3", 0),
    (lambda sign, digits: f"{sign}{digits}kWh", 0),
    (lambda sign, digits: f"{sign}{digits} m", 0),
    (lambda sign, digits: f"{sign}{digits}K", 3),
    (lambda sign, digits: f"{sign}${digits}m", 6),
    (lambda sign, digits: f"{sign}{digits} Mio. €", 6),
]
MARKS = [(".", ""), (".", ""), (".", ","), (",", ""), (",", "."), (",", "\u202f"), (".", "'")]
GAPS = ["", "NA", "***", ":", "#N/A", "..", "n.d.", "no data", "-99999", "-99999.9"]
NOTES = ["ok", "see 3;7;9", 'said "no", twice', "a\n# b", "x|y\tz"]


@dataclasses.dataclass
class Known:
    x: list
    y: np.ndarray
    content: bytes
    flags: dict


def written(seed):
    """A series, a file that holds it, and the flags that would be true of that file."""
    rng = random.Random(seed)
    form = rng.choice(TIMES)
    n = rng.choice([5, 9, 14, 40] if form.step[0] != "Y" else [5, 9, 14])
    start = pd.Timestamp("1972-01-01") + pd.Timedelta(hours=rng.randrange(57 * 8766))
    x = pd.date_range(start if form.step[-1] in "hns" else start.normalize(), periods=n, freq=form.step)
    x = x[:: rng.choice([1, 1, -1])]

    (dress, power), (point, group) = rng.choice(DRESSES), rng.choice(MARKS)
    places, size = rng.choice([0, 1, 2, 2]), rng.choice([30, 600, 5000])
    if (group, places) == (".", 0):
        size = 600  # A column with nothing but the likes of 5.045 has decimal points, as the docs say.
    digits = [f"{rng.gauss(size, size / 3) * rng.choice([1] * 9 + [-1]):,.{places}f}" for _ in x]
    y = np.array([float(f"{text.replace(',', '')}e{power}") for text in digits])
    marks = str.maketrans({",": group, ".": point})
    cells = [dress("-" * text.startswith("-"), text.lstrip("-").translate(marks)) for text in digits]
    flags = form.flags | {"decimal": point, "y": ["amount"]}
    if n > 5 and rng.random() < 0.4:
        gap = rng.choice(GAPS if not power else GAPS[:-2]).replace("9.9", f"9{point}9")
        for row in rng.sample(range(n), 2):
            cells[row], y[row] = gap, np.nan
        flags["missing"] = [gap]

    header = [*form.names, "amount"]
    rows = [[*form.write(label), cell] for label, cell in zip(x, cells, strict=True)]
    for name, make in rng.sample(
        [("note", lambda: rng.choice(NOTES)), ("shops", lambda: str(rng.randrange(60)))],
        rng.choice([0, 0, 1, 2]),
    ):
        header.append(name)
        rows = [[*row, make()] for row in rows]
    text = rng.choice([_delimited] * 4 + [_json])(rng, header, rows, flags)
    content = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    pack = rng.choice([bytes] * 9 + [gzip.compress, bz2.compress, lzma.compress])
    return Known(list(x.tz_localize(form.offset)), y, pack(content), flags)


def _delimited(rng, header, rows, flags):
    file = io.StringIO()
    separator = rng.choice(",,;\t|")
    quoting = rng.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    ending = rng.choice(["\n", "\r\n"])
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending)
    file.write(
        rng.choice(
            ["", "", "Monthly report 2024\n\n", "# it's \"raw; 3,4\n", "Source: a survey\nAll rights kept\n"]
        )
    )
    writer.writerow(header)
    if rng.random() < 0.2:
        writer.writerow(["(unit)" if name == "amount" else "" for name in header])
    writer.writerows(rows)
    return file.getvalue()


def _json(rng, header, rows, flags):
    records = [dict(zip(header, row, strict=True)) for row in rows]
    return rng.choice(
        [
            "\n".join(map(json.dumps, records)),
            json.dumps(records, indent=rng.choice([None, 2])),
            json.dumps({"meta": {"page": 1}, "results": records}),
            json.dumps(dict(zip(header, zip(*rows, strict=True), strict=True))),
        ]
    )


def with_flags_asked_for(reader, known):
    """Give only the flags that the messages name. Returns the reading, and how many those were."""
    given = {}
    while True:
        try:
            return reader(known.content, **given), len(given)
        except jaxcp.InputError as error:
            named = [
                name for name in known.flags.keys() - given if f"--{name.replace('_', '-')}" in str(error)
            ]
            assert named, f"{error}, with {given}"
            given[min(named)] = known.flags[min(named)]


def whole(content, **flags):
    (series,), *_ = read(content, **flags)
    return list(series.index), series.to_numpy()


@pytest.mark.parametrize("reader", [whole, stream])
def test_a_known_series_is_read_exactly_or_refused_with_a_flag_that_works(reader):
    unasked = 0
    for seed in range(FILES):
        known = written(seed)
        try:
            (x, y), flags = with_flags_asked_for(reader, known)
            assert x == known.x
            np.testing.assert_array_equal(y, known.y)
        except Exception as error:
            error.add_note(f"seed {seed}: {known.content[:400]}")
            raise
        unasked += not flags
    assert unasked > FILES / 3, "a reader that refuses everything would pass too"
