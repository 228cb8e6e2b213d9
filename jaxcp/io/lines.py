"""Points from text that arrives a line at a time, when no later line can settle a doubt."""

import csv
import re
from typing import Any

import pandas as pd

from jaxcp.errors import InputError
from jaxcp.io import parsing
from jaxcp.io.files import plain


class LineReader:
    """Reads "y" or "x, y". The first line sets the layout, and may be a header."""

    def __init__(self, x: str | None, y: str | None, decimal: str | None, dates: str | None) -> None:
        self._x_name, self._y_name, self._decimal, self._dates = x, y, decimal, dates
        self._separator, self._width, self._y = "", 0, 0
        self._x: int | None = None

    def read(self, line: str, number: int) -> tuple[Any, float] | None:
        """(x or None, y), or None for a header, a comment or an empty line."""
        line = line.strip("\ufeff\r\n ")
        if not line.strip() or line.startswith("# "):
            return None
        if not self._width and self._start(line, number):
            return None
        cells = self._split(line)
        if len(cells) != self._width:
            raise InputError(
                f"line {number}: {line!r:.40} has {len(cells)} cells, and the first line had {self._width}"
            )
        y = self._number(cells[self._y], number, "y")
        if self._x is None:
            return None, y
        cell = cells[self._x]
        if parsing.classify(cell) == "number":
            return self._number(cell, number, "x"), y
        if (
            self._dates is None
            and re.match(r"\d\d?[/.-]", cell)
            and parsing.classify(cell) == "date"
            and not re.search("[a-zA-Z]{3}", cell)
        ):
            raise InputError(f"line {number}: for a date like {cell!r}, pass --dates dmy or --dates mdy")
        return parsing.dates(pd.Series([cell], [number], object), self._dates, "x")[0][0], y

    def _number(self, cell: str, number: int, name: str) -> float:
        if self._decimal != "," and re.fullmatch(r"-?\d{1,30}(\.\d*)?", cell):
            return float(cell)
        if self._decimal is None and "," in cell:
            raise InputError(f"line {number}: for a number like {cell!r}, pass --decimal , or --decimal .")
        return float(parsing.numbers(pd.Series([cell], [number], object), self._decimal or ".", name)[0])

    def _split(self, line: str) -> list[str]:
        if self._separator == " ":
            return line.split()
        return [cell.strip() for cell in next(csv.reader([line[:50_000]], delimiter=self._separator))]

    def _start(self, line: str, number: int) -> bool:
        """Learn the layout, and say whether the line is a header."""
        self._separator = next((mark for mark in "\t;," if mark in line and mark != self._decimal), " ")
        cells = self._split(line)
        header = all(parsing.classify(cell) == "text" or not cell for cell in cells)

        def place(name: str, flag: str) -> int:
            if header and plain(name) in map(plain, cells):
                return [plain(cell) for cell in cells].index(plain(name))
            if name.isdigit() and 1 <= int(name) <= len(cells):
                return int(name) - 1
            raise InputError(f"{flag} {name}: line {number} has no such column: {line!r:.80}")

        if len(cells) > 2 and self._y_name is None:
            raise InputError(
                f"line {number} has {len(cells)} columns ({line!r:.80}): choose with --y, and with --x"
            )
        self._y = len(cells) - 1 if self._y_name is None else place(self._y_name, "--y")
        if self._x_name not in (None, "none"):
            self._x = place(str(self._x_name), "--x")
            self._y = 1 - self._x if len(cells) == 2 and self._y_name is None else self._y
        elif self._x_name is None and len(cells) == 2:
            self._x = 1 - self._y
        self._width = len(cells)
        return header
