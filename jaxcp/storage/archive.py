"""The container: a zip file of one strict JSON document and the NumPy arrays that it refers to.

It holds a tree of plain values, tuples, dicts, arrays and records, and knows nothing of what they mean.
"""

import dataclasses
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

_DOCUMENT = "jaxcp.json"

#: A zip file's first member has its name at this offset.
_NAME_OFFSET = 30

Plain: TypeAlias = bool | int | float | str | None
Json: TypeAlias = "Plain | list[Json] | dict[str, Json]"
Node: TypeAlias = "Plain | np.ndarray | Record | tuple[Node, ...] | dict[str, Node]"

#: What reading a file can raise if its bytes or its content are not as they were written.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


@dataclasses.dataclass(frozen=True)
class Record:
    """An object as a file holds it: the name of its schema or class, and its fields."""

    name: str
    fields: dict[str, Node]


def write(path: str | os.PathLike[str], version: int, content: Node) -> None:
    """Write a file that appears whole or not at all."""
    arrays: list[np.ndarray] = []

    def to_json(node: Node) -> Json:
        if isinstance(node, Record):
            return {"class": node.name, "fields": {name: to_json(item) for name, item in node.fields.items()}}
        if isinstance(node, dict):
            return {"mapping": {key: to_json(item) for key, item in node.items()}}
        if isinstance(node, tuple):
            return [to_json(item) for item in node]
        if isinstance(node, np.ndarray):
            arrays.append(node)
            return {"array": f"{len(arrays) - 1}.npy"}
        if isinstance(node, float) and not math.isfinite(node):
            return {"float": str(node)}
        return node

    document = {"format": "jaxcp", "version": version, "content": to_json(content)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], newest: int) -> tuple[int, Node]:
    """Read a file.

    Args:
        path: The file.
        newest: The last version of the format that the caller knows.

    Returns:
        The file's version, and its content.

    Raises:
        InputError: If it cannot be opened, is not ours, or is newer. For a damaged file, see `DAMAGE`.
    """
    _check_is_ours(path)
    with zipfile.ZipFile(path) as bundle:
        document = json.loads(bundle.read(_DOCUMENT))
        if document["version"] > newest:
            raise InputError(
                f"{path} has format version {document['version']}, from a newer jaxcp; "
                f"this one reads up to version {newest}, so upgrade it"
            )
        return document["version"], _from_json(document["content"], bundle)


def _check_is_ours(path: str | os.PathLike[str]) -> None:
    """Ours start with a zip entry for the document, which shows even if the rest is lost."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(_NAME_OFFSET + len(_DOCUMENT))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not (b"PK\x03\x04".startswith(head[:4]) and _DOCUMENT.encode().startswith(head[_NAME_OFFSET:])):
        raise InputError(f"{path} is not a jaxcp file: it was not written by save")


def _from_json(value: Json, bundle: zipfile.ZipFile) -> Node:
    match value:
        case list(items):
            return tuple(_from_json(item, bundle) for item in items)
        case {"class": str(name), "fields": dict(fields)}:
            return Record(name, {key: _from_json(item, bundle) for key, item in fields.items()})
        case {"mapping": dict(entries)}:
            return {key: _from_json(item, bundle) for key, item in entries.items()}
        case {"array": str(member)}:
            return np.load(io.BytesIO(bundle.read(member)), allow_pickle=False)
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(f"an object with the keys {', '.join(value)} stands for nothing")
    return value
