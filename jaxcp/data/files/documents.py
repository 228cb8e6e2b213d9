"""JSON and JSON lines: records, columns, rows, or values by their dates."""

import dataclasses
import json
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from jaxcp.data.files import limits
from jaxcp.data.files.cells import NUMERIC, classify, may_be_an_amount
from jaxcp.data.files.grids import find_table
from jaxcp.data.files.request import Request
from jaxcp.data.files.sources import failing_as
from jaxcp.data.files.table import NoDataError, Table, refuse_flaws
from jaxcp.data.files.text import Row
from jaxcp.data.files.typed import as_cell, column_of
from jaxcp.errors import InputError

#: Values by their lines or their places. A line that is no JSON gives its error.
Records: TypeAlias = Iterable[tuple[int, Any]]

_OPENING = re.compile(
    r'\s*(?:\{\s*(?:"|\}|$)|\[\s*(?:[\[{"\]]|$|(?:[-+.\deE]+|null|NaN|true|false)\s*(?:,|$|\]\s*$)))'
)

#: How deep inside a document its table is looked for, and a record's fields are.
_DEEPEST = 6


def is_json(lines: Sequence[str], request: Request) -> bool:
    """Whether text begins as an object or a list does, unlike "[2024-01-01] 5", and has no separator."""
    return request.sep is None and bool(_OPENING.match("\n".join(line[:1000] for line in lines[:100])))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {statistics.mode(key for key, _ in pairs)!r:.40} comes twice")
    return found


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _parsed(text: str) -> Any:
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        return error if isinstance(error, ValueError) else ValueError("it is nested too deeply")


def is_by_line(lines: Sequence[str]) -> bool:
    """Whether each line is a record, or else all of them are one document."""
    filled = [line for line in lines[:100] if line.strip()]
    if isinstance(first := _parsed(filled[0]), Exception):
        return len(filled) > 1 and all(line.startswith("{") for line in filled[:3])
    return len(filled) > 1 or (isinstance(first, dict) and not _tables_in(first))


def by_line(lines: Iterable[str]) -> Records:
    return ((number, _parsed(line)) for number, line in enumerate(lines, start=1) if line.strip())


def _flat(record: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """A record's fields, with those of objects inside it named like "sensor.temp"."""
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            fields |= _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            fields[prefix + key] = value
    return fields


def rows_of(records: Records, keys: Sequence[str]) -> Iterator[Row]:
    """Objects as the cells under some keys; or with no keys, lists and single values as their own cells."""
    for number, record in records:
        if isinstance(record, Exception):
            yield Row(number, [], f"is not JSON ({getattr(record, 'msg', record)}): correct it")
        elif isinstance(record, dict) != bool(keys):
            yield Row(number, [], "is not written as the first record is: correct it")
        else:
            listed = record if isinstance(record, list) else [record]
            values = map(_flat(record).get, keys) if keys else listed
            yield Row(number, ["NA" if value is None else as_cell(value) for value in values])


def table_of(records: Records, noun: str, request: Request) -> tuple[Table, list[str]]:
    """The table, and the key of each column if the records are objects."""
    records = list(records)
    valid = [record for _, record in records if not isinstance(record, Exception)]
    objects = [record for record in valid if isinstance(record, dict) and isinstance(valid[0], dict)]
    keys = list(dict.fromkeys(key for record in objects for key in _flat(record)))
    limits.check_table(len(records), len(keys))
    rows = list(rows_of(records, keys))
    if not keys:
        return find_table(rows, request, Table(noun=noun)), keys
    refuse_flaws([] if request.is_stream else rows, noun)
    lines = [row.line for row in rows if row.cells]
    by_key = zip(keys, zip(*(row.cells for row in rows if row.cells), strict=True), strict=True)
    columns = [column_of(at, key, cells, lines, noun, request) for at, (key, cells) in enumerate(by_key)]
    if request.is_stream and len(columns) <= 2 and not columns[-1].sample:
        columns[-1] = dataclasses.replace(columns[-1], kind="number")  # The first values are missing.
    if not any(column.is_numeric for column in columns):
        raise NoDataError("the file holds no column of numbers")
    return Table(columns), keys


def read_json(lines: Sequence[str], request: Request) -> Table:
    if is_by_line(lines):
        return table_of(by_line(lines), "line", request)[0]
    if isinstance(document := _parsed("\n".join(lines)), Exception):
        raise InputError(f"the file is not valid JSON ({document}): correct it, or fetch it again")
    tables = _tables_in(document) or {"": [document]}
    listed = ", ".join(map(repr, list(tables)[:20]))
    if request.sheet is not None and request.sheet not in tables:
        raise InputError(f"there is no table {request.sheet!r}: the tables are {listed}")
    if request.sheet is None and len(tables) > 1:
        raise InputError(f"several parts of the file hold numbers ({listed}): choose one with --sheet")
    path = request.sheet or next(iter(tables))
    table, _ = table_of(enumerate(tables[path], start=1), "record", request)
    return Table(table.columns, [*[f"the table at {path!r}"] * bool(path), *table.notes])


def _is_keyed_by_x(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(classify(at) in ("number", "date") for at in value)


def _has_number(value: Any, depth: int = 0) -> bool:
    if not isinstance(value, list | dict):
        return classify(cell := as_cell(value)) in NUMERIC or may_be_an_amount(cell)
    items = value.values() if isinstance(value, dict) else value
    return depth < _DEEPEST and any(_has_number(item, depth + 1) for item in items)


def _tables_in(value: Any, path: str = "", depth: int = 0) -> dict[str, list[Any]]:
    """Each part of a document that is a table with numbers, as records, by the keys that lead to it."""
    if not isinstance(value, list | dict) or depth > _DEEPEST:
        return {}
    # A list may only wrap the table, perhaps after an object that describes it.
    is_wrapper = isinstance(value, list) and (len(value) == 1 or list(map(type, value[:3])) == [dict, list])
    if is_wrapper and (inner := _tables_in(value[-1], path, depth + 1)):
        return inner
    if (records := value if isinstance(value, list) else _as_records(value)) is not None:
        return {path: records} if _has_number(records) and (len(records) > 1 or not depth) else {}
    parts = (_tables_in(value[key], f"{path}.{key}" if path else key, depth + 1) for key in value)
    return {inner_path: records for part in parts for inner_path, records in part.items()}


def _as_records(document: dict[str, Any]) -> list[Any] | None:
    """The table that an object is, in any of the forms that pandas writes."""
    if _is_keyed_by_x(document):
        return [_indexed(key, own) for key, own in document.items()]
    if document and all(map(_is_keyed_by_x, document.values())):
        keys = dict.fromkeys(key for column in document.values() for key in column)
        limits.check_table(len(keys), len(document))
        return [_indexed(key, {name: column.get(key) for name, column in document.items()}) for key in keys]
    lists = {key: own for key, own in document.items() if isinstance(own, list)}
    if {"columns", "data"} <= lists.keys():
        with failing_as('the "data" in the file do not match its "columns" and "index"', "correct them"):
            rows = zip(lists.get("index", range(len(lists["data"]))), lists["data"], strict=True)
            labels = list(map(str, lists["columns"]))
            return [_indexed(key, _without_repeats([*zip(labels, row, strict=True)])) for key, row in rows]
    flat = {key: own for key, own in lists.items() if {list, dict}.isdisjoint(map(type, own))}
    columns = {key: own for key, own in flat.items() if len(own) > 1}
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return None


def _indexed(key: Any, record: Any) -> dict[str, Any]:
    fields = record if isinstance(record, dict) else {"value": record}
    return {"level_0" if "index" in fields else "index": key, **fields}
