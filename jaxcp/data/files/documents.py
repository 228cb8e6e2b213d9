"""JSON and JSON lines: records, columns, rows, or values by their dates."""

import collections
import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from jaxcp.data.files.cells import classify, may_be_an_amount
from jaxcp.data.files.grids import Grid, find_table
from jaxcp.data.files.request import Request
from jaxcp.data.files.table import NoDataError, Table, check_cells
from jaxcp.data.files.text import Row, refuse_flaws
from jaxcp.data.files.typed import as_cell, column_of
from jaxcp.errors import InputError

_OPENING = re.compile(
    r'\s*(?:\{\s*(?:"|\}|$)|\[\s*(?:[\[{"\]]|$|(?:[-+.\deE]+|null|NaN|true|false)\s*(?:,|$|\]\s*$)))'
)

#: How deep inside a document its table is looked for, and a record's fields are.
_DEEPEST = 6

#: Records that each bring new fields are no table, and would fill a stream's memory.
_MOST_FIELDS = 10_000


def is_json(lines: Sequence[str], request: Request) -> bool:
    """Whether text begins as an object or a list does, unlike "[2024-01-01] 5", and has no separator."""
    return request.separator is None and bool(_OPENING.match("\n".join(lines[:100])[:10_000]))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        ((key, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r:.40} comes twice in one object")
    return found


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _parsed(text: str) -> Any:
    """Raises `ValueError`."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def is_by_line(lines: Sequence[str]) -> bool:
    """Whether each line is a record, or else all of them are one document."""
    filled = [line for line in lines[:100] if line.strip()]
    try:
        first = _parsed(filled[0])
    except ValueError:
        return len(filled) > 1 and all(line.startswith("{") for line in filled[:3])
    return len(filled) > 1 or (isinstance(first, dict) and not _tables_in(first, ""))


def _flat(record: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """A record's fields, with those of objects inside it named like "sensor.temp"."""
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            fields |= _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            fields[prefix + key] = value
    return fields


class RecordSplitter:
    """Takes JSON lines in turn, as `Splitter` takes lines of cells.

    Attributes:
        keys: The place of each field, in the order in which they first came.
    """

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}
        self.keys: dict[str, int] = {}
        self._count = 0
        self._has_fields: bool | None = None

    def rows(self, lines: Sequence[str], is_last: bool) -> Iterator[Row]:
        for line in lines:
            self._count += 1
            try:
                yield self.row(_parsed(line), self._count) if line.strip() else Row(self._count, [])
            except ValueError as error:
                yield Row(self._count, [], f"is not JSON ({getattr(error, 'msg', error)}): correct it")

    def row(self, record: Any, number: int) -> Row:
        if self._has_fields is None:
            self._has_fields = isinstance(record, dict)
        if isinstance(record, dict) != self._has_fields:
            return Row(number, [], "is not written as the first record is: correct it")
        if not isinstance(record, dict):
            values = record if isinstance(record, list) else [record]
            return Row(number, ["NA" if value is None else as_cell(value) for value in values])
        fields = _flat(record)
        if len(self.keys) + len(fields.keys() - self.keys) > _MOST_FIELDS:
            return Row(number, [], f"brings the number of fields past the limit of {_MOST_FIELDS:,}")
        for key in fields:
            self.keys.setdefault(key, len(self.keys))
        return Row(
            number, ["NA" if (value := fields.get(key)) is None else as_cell(value) for key in self.keys]
        )

    def table(self, rows: list[Row], noun: str, request: Request, is_stream: bool = False) -> Table:
        """The table of the rows that it gave."""
        if not is_stream:
            refuse_flaws(rows, noun)
        if not self.keys:
            return find_table(Grid(rows, noun=noun), request, is_stream)
        records = [row.cells for row in rows if row.cells]
        lines = [row.line for row in rows if row.cells]
        check_cells(len(records), len(self.keys))
        columns = [
            column_of(
                place, key, [own[place] if place < len(own) else "" for own in records], lines, noun, request
            )
            for key, place in self.keys.items()
        ]
        if is_stream and 0 < len(columns) <= 2 and not columns[-1].sample:
            columns[-1] = dataclasses.replace(columns[-1], kind="number")  # The first values are missing.
        if not any(column.is_numeric for column in columns):
            raise NoDataError("the file holds no column of numbers")
        return Table(columns)


def read_json(lines: Sequence[str], request: Request) -> Table:
    splitter = RecordSplitter()
    if is_by_line(lines):
        return splitter.table(list(splitter.rows(lines, True)), "line", request)
    try:
        document = _parsed("\n".join(lines))
    except ValueError as error:
        raise InputError(f"the file is not valid JSON ({error}): correct it, or fetch it again") from None
    tables = _tables_in(document, "") or {"": [document]}
    if request.sheet is not None and request.sheet not in tables:
        raise InputError(f"there is no table {request.sheet!r}: the tables are {_listed(tables)}")
    if request.sheet is None and len(tables) > 1:
        raise InputError(
            f"several parts of the file hold numbers ({_listed(tables)}): choose one with --sheet"
        )
    path = request.sheet or next(iter(tables))
    rows = [splitter.row(record, number) for number, record in enumerate(tables[path], start=1)]
    table = splitter.table(rows, "record", request)
    return Table(table.columns, [*[f"the table at {path!r}"] * bool(path), *table.notes])


def _listed(tables: dict[str, list[Any]]) -> str:
    return ", ".join(map(repr, list(tables)[:20]))


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _is_keyed_by_x(value: Any) -> bool:
    return (
        isinstance(value, dict) and bool(value) and all(classify(key) in ("number", "date") for key in value)
    )


def _has_number(value: Any, depth: int = 0) -> bool:
    if _is_scalar(value):
        return classify(cell := as_cell(value)) in ("number", "measure") or may_be_an_amount(cell)
    items = value.values() if isinstance(value, dict) else value
    return depth < _DEEPEST and any(_has_number(item, depth + 1) for item in items)


def _tables_in(value: Any, path: str, depth: int = 0) -> dict[str, list[Any]]:
    """Each part of a document that is a table with numbers, as records, by the keys that lead to it."""
    if _is_scalar(value) or depth > _DEEPEST:
        return {}
    # A list may only wrap the table, perhaps after an object that describes it.
    is_wrapper = isinstance(value, list) and (len(value) == 1 or list(map(type, value[:3])) == [dict, list])
    if is_wrapper and (inner := _tables_in(value[-1], path, depth + 1)):
        return inner
    if (records := value if isinstance(value, list) else _as_records(value)) is not None:
        return {path: records} if _has_number(records) and (len(records) > 1 or not depth) else {}
    return {
        inner_path: records
        for key, item in value.items()
        for inner_path, records in _tables_in(item, f"{path}.{key}" if path else key, depth + 1).items()
    }


def _as_records(document: dict[str, Any]) -> list[Any] | None:
    """The table that an object is, in any of the forms that pandas writes."""
    if _is_keyed_by_x(document):
        return [
            _indexed(key, own if isinstance(own, dict) else {"value": own}) for key, own in document.items()
        ]
    if document and all(map(_is_keyed_by_x, document.values())):
        keys = dict.fromkeys(key for column in document.values() for key in column)
        return [_indexed(key, {name: column.get(key) for name, column in document.items()}) for key in keys]
    lists = {key: own for key, own in document.items() if isinstance(own, list)}
    if {"columns", "data"} <= lists.keys():
        return _split_records(lists)
    columns = {key: own for key, own in lists.items() if len(own) > 1 and all(map(_is_scalar, own))}
    if len(columns) > 1 and len({len(own) for own in columns.values()}) == 1:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return None


def _indexed(key: Any, fields: dict[str, Any]) -> dict[str, Any]:
    return {"level_0" if "index" in fields else "index": key, **fields}


def _split_records(parts: dict[str, list[Any]]) -> list[Any]:
    """The records of an object that gives the "columns", the "index" and the rows of "data" apart."""
    labels = list(map(str, parts["columns"]))
    rows = parts["data"]
    index = parts.get("index", range(len(rows)))
    is_regular = all(isinstance(row, list) and len(row) == len(labels) for row in rows)
    if not (is_regular and len(index) == len(rows) and len(set(labels)) == len(labels)):
        raise InputError('the "data" in the file do not match its "columns" and "index": correct them')
    return [_indexed(key, dict(zip(labels, row, strict=True))) for key, row in zip(index, rows, strict=True)]
