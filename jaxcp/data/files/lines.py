"""Points from text that arrives a line at a time, when no later line can settle a doubt."""

import csv
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxcp.data.axis import Label
from jaxcp.data.files import parsing
from jaxcp.data.files.columns import X_NAMES, plain
from jaxcp.errors import InputError

_MOST_TITLES = 10


class LineReader:
    """Reads "y", "x, y", or chosen columns. The first line of data sets the layout.

    Attributes:
        account: The layout in words, once it is known.
        extras: The numbers of the last line in each flag's `beside` columns.
    """

    def __init__(
        self,
        x: str | None,
        y: str | None,
        decimal: str | None,
        dates: str | None,
        beside: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._beside_names = beside or {}
        self._beside: dict[str, list[int]] = {}
        self.extras: dict[str, list[float]] = {}
        self._x_name = x
        self._y_name = y
        self._decimal = decimal
        self._dates = dates
        self._separator = ""
        self._width = 0
        self._y = 0
        self._dated = False
        self._x: int | None = None
        self._x_cells = 1
        self._above: list[str] = []
        self.account = ""

    def read(self, line: str, number: int) -> tuple[Label | None, float] | None:
        """(x or None, y), or None for a title, a header, a comment or an empty line."""
        line = line.strip("\ufeff\r\n ")
        if not line.strip() or line.startswith("# ") or not (self._width or self._start(line, number)):
            return None
        cells = self._split(line)
        if len(cells) != self._width:
            raise InputError(
                f"line {number}: {line!r:.40} has {len(cells)} cells, and the first had {self._width}"
            )
        y = self._number(cells[self._y], number, "y")
        self.extras = {
            flag: [self._number(cells[i], number, flag) for i in places]
            for flag, places in self._beside.items()
        }
        return None if self._x is None else self._position(
            " ".join(cells[self._x :][: self._x_cells]), number
        ), y

    def _position(self, cell: str, number: int) -> Label:
        if not self._dated:
            return self._number(cell, number, "x")
        column = pd.Series([cell], [number], object)
        if parsing.classify(cell) == "time":
            return parsing.clock_times(column, "x")[0]
        if self._dates is None and re.match(r"\d\d?[/.-] ?\d\d?[/.-]", cell):
            raise InputError(f"line {number}: for a date like {cell!r}, pass --dates dmy, mdy or ymd")
        return parsing.dates(column, self._dates, "x")[0][0]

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
        """If this is the first line of data, learn the layout from it and the header above."""
        self._separator = next((mark for mark in "\t;," if mark in line and mark != self._decimal), " ")
        cells = self._split(line)
        kinds = ["date" if parsing.is_compact_date(cell) else parsing.classify(cell) for cell in cells]
        if "text" in kinds and ("number" not in kinds or (self._separator == " " and self._y_name is None)):
            if len(self._above) >= _MOST_TITLES:
                raise InputError(f"line {number}: {line!r:.40} is not a value, or an x and a value")
            self._above.append(line)
            return False
        header = [plain(cell) for cell in self._split(self._above[-1])] if self._above else []

        def place(name: str, flag: str) -> int:
            if plain(name) in header[: len(cells)]:
                return header.index(plain(name))
            if name.isdigit() and 1 <= int(name) <= len(cells):
                return int(name) - 1
            raise InputError(f"{flag} {name}: there is no such column in {[*self._above, line][-2:]}")

        self._beside = {
            flag: [place(name, flag) for name in names] for flag, names in self._beside_names.items()
        }
        taken = [i for places in self._beside.values() for i in places]
        if (len(cells) > 2 or taken) and self._y_name is None:
            raise InputError(
                f"line {number} has {len(cells)} columns ({line!r:.80}): choose with --y, and with --x"
            )
        self._y = len(cells) - 1 if self._y_name is None else place(self._y_name, "--y")
        others = [i for i in range(len(cells)) if i != self._y and (len(cells) == 2 or kinds[i] == "date")]
        named = [i for i, label in enumerate(header[: len(cells)]) if X_NAMES.fullmatch(label)]
        if self._x_name is None:
            if self._y_name is None and len(cells) == 2 and (named == [1] or kinds == ["number", "date"]):
                raise InputError(f"line {number}: either column could be x: choose with --x or --y")
            self._x = next((i for i in others + named if i not in (self._y, *taken)), None)
        elif self._x_name != "none":
            self._x = place(self._x_name, "--x")
            self._y = 1 - self._x if len(cells) == 2 and self._y_name is None else self._y
        self._width = len(cells)
        self._dated = self._x is not None and kinds[self._x] in ("date", "time")
        if self._x is not None and kinds[self._x :][:2] == ["date", "time"]:
            self._x_cells = 2
        x = "counts the points" if self._x is None else f"= column {self._x + 1}{', as dates' * self._dated}"
        self.account = f"data from line {number}; y = column {self._y + 1}; x {x}"
        for flag, places in self._beside.items():
            self.account += f"; {flag} = column {', '.join(str(i + 1) for i in places)}"
        if self._above:
            self.account += (
                f"; taken as titles or a header: {', '.join(f'{text!r:.30}' for text in self._above)}"
            )
        return True
