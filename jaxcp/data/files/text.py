"""Lines of text as rows of cells. What is inside quotes is one cell, whatever it holds (RFC 4180)."""

import bisect
import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.data.files import quantities
from jaxcp.data.files.cells import Cell, Kind, classify, may_be_an_amount
from jaxcp.data.files.request import Request
from jaxcp.errors import InputError

SPACES = " "
_NOTHING = "\x1f"
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": _NOTHING}

#: The separator is judged from this many lines, and this many cells of each.
_LINES_JUDGED = 300
_CELLS_JUDGED = 50

#: A quote that is still open after this many lines was never meant as one.
_MOST_LINES_IN_A_CELL = 200

#: The rules that a database's console or Markdown draws count as comments.
_COMMENT = re.compile(
    r"#(?: .*)?|(?=[-=+|: \u2500-\u257f]{0,20}?(?:[-=]{4}|[+|] ?:?--|\u2500))[-=+|: \u2500-\u257f]++"
)
_COMMENT_OR_QUOTED = re.compile(
    rf'^(?:{_COMMENT.pattern})$|(?<![^\t;|, \n])"((?:[^"]|"")*+)"(?![^\t;|, \n])', re.MULTILINE
)
_STAND_INS = {
    "missing": "NA",
    "number": "0e0",
    "measure": "0e0",
    "date": "2000-01-01",
    "time": "0:00",
    "text": "a",
}
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\*{3,}|\S+?(?=\*{3}|\s|$))')

#: What a header as wide as the rows adds to a separator's score. Titles often have as many words by chance.
_HEADER_BONUS = {SPACES: 0.3, _NOTHING: 0.3}


class Row(NamedTuple):
    """The cells that start on one line. A comment has none, and nor has a row with a `flaw` in its syntax."""

    line: int
    cells: list[Cell]
    flaw: str = ""
    comment: str = ""

    @property
    def is_blank(self) -> bool:
        return not self.cells or (self.cells[0] == "" and self.cells.count("") == len(self.cells))


def refuse_flaws(rows: Iterable[Row], noun: str = "line") -> None:
    for row in rows:
        if row.flaw:
            raise InputError(f"{noun} {row.line} {row.flaw}")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.fullmatch(line))


class Splitter:
    """Takes lines in turn, and gives each row once it is complete.

    Attributes:
        notes: Anything that a reader of the file might not expect, by its topic.
    """

    def __init__(self, separator: str, most_lines: int = _MOST_LINES_IN_A_CELL) -> None:
        self._most_lines = most_lines
        self.separator = separator
        self.notes: dict[str, str] = {}
        self._open: list[str] = []
        self._count = 0
        self._without_stars = ""

    def rows(self, lines: Sequence[str], is_last: bool) -> Iterator[Row]:
        """The rows that some more lines complete."""
        waiting = collections.deque(lines)
        while waiting or (is_last and self._open):
            if not waiting or len(self._open) > self._most_lines:
                # The lines that the quote swallowed are rows after all.
                waiting.extendleft(reversed(self._open[1:]))
                self._count -= len(self._open) - 1
                self._open = []
                yield Row(self._count, [], "has a quote that is never closed")
                continue
            line = waiting.popleft()
            self._count += 1
            if self._open or ('"' in line and self.separator != SPACES and not is_comment(line)):
                yield from self._quoted(line)
            elif is_comment(line):
                yield Row(self._count, [], comment=line)
            elif self.separator == SPACES:
                yield Row(self._count, self._words(line))
            else:
                yield Row(self._count, [cell.strip() for cell in line.split(self.separator)])

    def _quoted(self, line: str) -> Iterator[Row]:
        self._open.append(line)
        if '"' not in line:
            return
        first = self._count + 1 - len(self._open)
        reader = csv.reader(
            [*(each + "\n" for each in self._open), ""], delimiter=self.separator, skipinitialspace=True
        )
        try:
            cells: list[Cell] = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            self._open = []
            yield Row(first, [], f"cannot be split into cells ({error})")
            return
        if reader.line_num <= len(self._open):
            if len(self._open) > 1:
                self.notes.setdefault("quote", f"a quoted cell spans lines {first} to {self._count}")
            self._open = []
            # A quoted empty cell alone on a line is how a single column says "missing".
            yield Row(first, ["NA"] if cells == [""] else cells)

    def _words(self, line: str) -> list[Cell]:
        """Stars that fill a field of fixed width may touch its neighbours, or run over several fields."""
        if "***" not in line:
            self._without_stars = line if line.strip() else self._without_stars
            if '"' not in line:
                return [*line.split()]
        field_ends = [word.end() for word in _WORD.finditer(self._without_stars)] if "***" in line else []
        cells: list[Cell] = []
        for word in _WORD.finditer(line):
            covered = bisect.bisect(field_ends, word.end()) - bisect.bisect(field_ends, word.start())
            fields = covered if "***" in word[0] else 1
            cells += [word[2] or word[1].replace('""', '"').strip() or "NA"] * max(fields, 1)
        return cells


def separator_of(lines: Sequence[str], request: Request, is_stream: bool = False) -> str:
    """The one that the user gave, or else the one that leaves the most text readable."""
    if request.separator is not None:
        separator = _NAMED.get(request.separator, request.separator)
        if len(separator) != 1 or separator in '\r\n"':
            raise InputError(f"--sep must be one character, or tab, space or none, not {separator!r}")
        return separator
    masked = _masked(lines)
    trials = {
        separator: trial
        for separator in ("\t", ";", "|", "\u2502", _NOTHING, ",", SPACES)
        if (trial := _try(masked, separator, request))
    }
    order = sorted(trials, key=lambda separator: separator == request.decimal)
    best = max(order, key=lambda separator: trials[separator].score, default=_NOTHING)
    has_commas = "," in trials and trials[","].is_regular and request.decimal != ","
    if best == SPACES and trials[SPACES].has_text and has_commas:
        return ","  # The words belong to one cell.
    for rival, name in ((",", ","), (SPACES, "space")):
        is_tied = best == _NOTHING and rival in trials and trials[rival].score >= trials[_NOTHING].score
        if is_tied and rival != request.decimal:
            if _counts(trials[rival].firsts, is_stream):
                return rival
            raise InputError(
                f"{masked[-1]!r:.40} may be one number or two: pass --sep {name} for two columns, "
                "or --sep none for one"
            )
    return best


def _masked(lines: Sequence[str]) -> list[str]:
    """The first lines without comments, and with each quoted cell replaced by a plain one of its kind."""

    def stand_in(found: re.Match[str]) -> str:
        return "" if found[1] is None else _STAND_INS[_kind(found[1].strip())]

    first = next((number for number, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    masked = _COMMENT_OR_QUOTED.sub(stand_in, "\n".join(lines[first : first + _LINES_JUDGED]))
    return [line for line in masked.split("\n") if line.strip()]


def _kind(cell: str) -> Kind:
    kind = classify(cell)
    return "measure" if kind == "text" and may_be_an_amount(cell) else kind


class _Trial(NamedTuple):
    """How the first lines split under one separator.

    Attributes:
        score: The share of the characters that fall in cells which can be read, and any bonus for a header.
        has_text: Whether the last row of values has a cell of words.
        is_regular: Whether nearly all the lines are rows of values, with as many cells each.
        firsts: The first cell of each of those rows.
    """

    score: float
    has_text: bool
    is_regular: bool
    firsts: list[str]


def _try(lines: list[str], separator: str, request: Request) -> _Trial | None:
    split = (line.split() if separator == SPACES else line.split(separator) for line in lines)
    rows = [(len(cells), [cell.strip() for cell in cells[:_CELLS_JUDGED]]) for cells in split]
    codes = set(request.missing)
    judge = classify if separator in (_NOTHING, SPACES) else _kind
    kinds: list[list[Kind]] = [
        ["missing" if cell in codes else judge(cell) for cell in cells] for _, cells in rows
    ]
    values = (
        {"number", "measure"} if separator in (_NOTHING, SPACES) else {"number", "measure", "date", "time"}
    )
    if separator == _NOTHING and len(_units(lines)) > 1:
        values = {"number"}  # Words that differ from line to line are a column of their own.
    filled = [number for number, row in enumerate(kinds) if values.intersection(row)]
    widths = collections.Counter(rows[number][0] for number in filled)
    if separator != _NOTHING:
        del widths[1]
    if not widths:
        return None
    ((width, _),) = widths.most_common(1)
    body = [number for number in filled if rows[number][0] == width]

    def readable(number: int) -> float:
        lengths = [len(cell) + 1 for cell in rows[number][1]]
        return sum(itertools.compress(lengths, (kind != "text" for kind in kinds[number]))) / sum(lengths)

    above = body[0] - 1
    is_headed = above >= 0 and rows[above][0] == width and (width > 1 or "," not in lines[above])
    if separator == request.decimal:
        is_headed = is_headed and ", " not in lines[above]  # "Price, EUR" is one name.
    bonus = is_headed * _HEADER_BONUS.get(separator, 1.0) * len(body) / len(filled)
    return _Trial(
        score=sum(map(readable, body)) / len(lines) + bonus,
        has_text="text" in kinds[body[-1]],
        is_regular=len(body) >= 0.9 * len(lines) - 1,
        firsts=[rows[number][1][0] for number in body],
    )


def _units(lines: list[str]) -> list[str]:
    """The units of lines that each hold one number, counting those that differ by an SI prefix as one."""
    units: list[str] = []
    for line in lines:
        quantity = quantities.split(line.strip()) if classify(line.strip()) == "measure" else None
        if quantity and all(quantities.power_between(quantity.after, unit) is None for unit in units[:2]):
            units.append(quantity.after)
    return units


def _counts(firsts: list[str], is_stream: bool) -> bool:
    """Lines like "12,5" hold two numbers if the first ones count: evenly, or for too long to be chance.

    A stream cannot wait to see that, and its x goes forward: there it is enough that they rise, or mostly do.
    """
    try:
        steps = np.diff([float(first) for first in firsts])
    except ValueError:
        return False
    if is_stream:
        is_rising = steps.any() and (steps >= 0).all()
        return bool(is_rising or 2 * np.count_nonzero(steps > 0) >= len(steps))
    in_order = (steps > 0).all() or (steps < 0).all()
    return bool(in_order and (len(set(steps)) < 2 or len(steps) >= 20))
