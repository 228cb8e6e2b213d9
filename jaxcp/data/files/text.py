"""Lines of text as rows of cells. What is inside quotes is one cell, whatever it holds (RFC 4180)."""

import bisect
import collections
import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import quantities
from jaxcp.data.files.cells import VALUES, Cell, classify, may_be_an_amount
from jaxcp.data.files.request import Request
from jaxcp.errors import InputError

SPACES, _NOTHING = " ", "\x1f"
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": _NOTHING}

#: A line that only a quote which is never closed can take in.
_END = "\0"

#: The separator is judged from this many lines, and this many cells of each.
_LINES_JUDGED, _CELLS_JUDGED = 300, 50

#: The rules that a database's console or Markdown draws count as comments.
_COMMENT = re.compile(
    r"#(?: .*)?|(?=[-=+|: \u2500-\u257f]{0,20}?(?:[-=]{4}|[+|] ?:?--|\u2500))[-=+|: \u2500-\u257f]++"
)


class Row(NamedTuple):
    """The cells that start on one line. A comment has none, and nor has a row with a `flaw` in its syntax."""

    line: int
    cells: list[Cell]
    flaw: str = ""
    comment: str = ""

    @property
    def is_blank(self) -> bool:
        return not self.cells or (self.cells[0] == "" and self.cells.count("") == len(self.cells))


def split(
    lines: Iterable[str], separator: str, notes: dict[str, str], most_lines: int = 200
) -> Iterator[Row]:
    """Each row once it is complete. A quote that is still open after `most_lines` was never meant as one."""
    numbered: Iterator[tuple[int, str]] = enumerate(lines, start=1)
    above = ""

    def starting_with(line: str) -> Iterator[str]:
        """The lines after it are only looked at, since they are rows of their own if its quote stays open."""
        nonlocal numbered
        yield line + "\n"
        numbered, ahead = itertools.tee(numbered)
        yield from (later + "\n" for _, later in itertools.islice(ahead, most_lines))
        yield _END

    while item := next(numbered, None):
        number, line = item
        if _COMMENT.fullmatch(line):
            yield Row(number, [], comment=line)
            continue
        if separator == SPACES:
            above = above if "***" in line or not line.strip() else line
            line = " ".join((_without_stars(line, above) if "***" in line else line).split())
        if '"' not in line:
            yield Row(number, [cell.strip() for cell in line.split(separator)])
            continue
        reader = csv.reader(starting_with(line), delimiter=separator, skipinitialspace=True)
        try:
            cells = next(reader)
            flaw = "has a quote that is never closed" * cells[-1].endswith(_END)
        except csv.Error as error:
            flaw = f"cannot be split into cells ({error})"
        if flaw:
            yield Row(number, [], flaw)
            continue
        if reader.line_num > 1:
            notes.setdefault("quote", f"a quoted cell spans lines {number} to {number + reader.line_num - 1}")
            collections.deque(itertools.islice(numbered, reader.line_num - 1), maxlen=0)
        # Between spaces, or alone on a line, a quoted empty cell is the way to say "missing".
        yield Row(number, [cell.strip() or "NA" * (separator == SPACES or len(cells) == 1) for cell in cells])


def _without_stars(line: str, above: str) -> str:
    """Stars that fill a field of fixed width may touch its neighbours, or run over several fields."""
    ends = [word.end() for word in re.finditer(r"\S+", above)]

    def gaps(stars: re.Match[str]) -> str:
        return " NA " * max(bisect.bisect(ends, stars.end()) - bisect.bisect(ends, stars.start()), 1)

    return re.sub(r"\*{3,}", gaps, line)


class _Trial(NamedTuple):
    """How the first lines split under one separator."""

    score: float  # The share of the text that falls in cells which can be read, and any bonus for a header.
    body: list[list[str]]  # The rows of values that have the commonest width.
    is_regular: bool  # Whether those are nearly all the rows.


def separator_of(lines: Iterable[str], request: Request) -> str:
    """The one that the user gave, or else the one that leaves the most text readable."""
    if request.sep is not None:
        if len(separator := _NAMED.get(request.sep, request.sep)) != 1 or separator in '\r\n"':
            raise InputError(f"--sep must be one character, or tab, space or none, not {separator!r}")
        return separator
    filled = itertools.dropwhile(_COMMENT.fullmatch, filter(str.strip, lines))
    head = list(itertools.islice(filled, _LINES_JUDGED))
    options = sorted(f"\t;|\u2502{_NOTHING},{SPACES}", key=lambda each: each == request.decimal)
    trials = {separator: trial for separator in options if (trial := _try(head, separator, request))}
    best = max(trials, key=lambda separator: trials[separator].score, default=_NOTHING)
    has_commas = "," in trials and trials[","].is_regular and request.decimal != ","
    if best == SPACES and has_commas and "text" in map(classify, trials[SPACES].body[-1]):
        return ","  # The words belong to one cell.
    for rival, name in ((",", ","), (SPACES, "space")):
        is_tied = best == _NOTHING and rival in trials and trials[rival].score >= trials[best].score
        if is_tied and rival != request.decimal:
            if _counts([row[0] for row in trials[rival].body], request.is_stream):
                return rival
            raise InputError(
                f"{head[-1]!r:.40} may be one number or two: pass --sep {name} for two columns, "
                "or --sep none for one"
            )
    return best


def _try(lines: list[str], separator: str, request: Request) -> _Trial | None:
    is_plain = separator in (_NOTHING, SPACES)
    if not (is_plain or any(separator in line for line in lines)):
        return None
    found = [row for row in split(lines, separator, {}) if not row.comment]
    lines = [lines[row.line - 1] for row in found]
    whole = [row.cells or line.split(separator) for row, line in zip(found, lines, strict=True)]
    rows = [list(map(str, cells[:_CELLS_JUDGED])) for cells in whole]

    def kind(cell: str) -> str:
        found = "missing" if cell in request.missing else classify(cell)
        return "measure" if found == "text" and not is_plain and may_be_an_amount(cell) else found

    kinds = [list(map(kind, row)) for row in rows]
    values = {"number", "measure"} if is_plain else {*VALUES}
    if separator == _NOTHING and _has_several_units([row[0] for row in rows if row]):
        values = {"number"}  # Words that differ from line to line are a column of their own.
    filled = [number for number, row in enumerate(kinds) if values.intersection(row)]
    widths = [len(whole[number]) for number in filled if len(whole[number]) > 1 or separator == _NOTHING]
    if not widths:
        return None
    width = statistics.mode(widths)
    body = [number for number in filled if len(whole[number]) == width]

    def readable(number: int) -> float:
        lengths = [len(cell) + 1 for cell in rows[number]]
        return sum(itertools.compress(lengths, (each != "text" for each in kinds[number]))) / sum(lengths)

    above = re.sub('"[^"]*"', "a", lines[body[0] - 1])
    # "Price, EUR" is one name among decimal commas. Titles often have as many words as the rows by chance.
    is_headed = body[0] > 0 and len(whole[body[0] - 1]) == width and (width > 1 or "," not in above)
    is_headed = is_headed and not (separator == request.decimal and ", " in above)
    bonus = is_headed * (0.3 if is_plain else 1.0) * len(body) / len(filled)
    score = sum(map(readable, body)) / len(rows) + bonus
    return _Trial(score, [rows[number] for number in body], len(body) >= 0.9 * len(rows) - 1)


def _has_several_units(cells: list[str]) -> bool:
    units = [each.after for cell in cells if classify(cell) == "measure" and (each := quantities.split(cell))]
    return any(quantities.power_between(unit, units[0]) is None for unit in units)


def _counts(firsts: Sequence[str], is_stream: bool) -> bool:
    """Lines like "12,5" hold two numbers if the first ones count: evenly, or for too long to be chance.

    A stream cannot wait to see that, and its x goes forward: there it is enough that they rise, or mostly do.
    """
    try:
        steps = np.diff([float(first) for first in firsts])
    except ValueError:
        return False
    if is_stream:
        return bool((steps.any() and (steps >= 0).all()) or 2 * np.count_nonzero(steps > 0) >= len(steps))
    return bool(((steps > 0).all() or (steps < 0).all()) and (len(set(steps)) < 2 or len(steps) >= 20))
