"""The container: a zip file of one strict JSON document and the NumPy arrays that it refers to.

It holds a tree of plain values, tuples, dicts, arrays and records, and knows nothing of what they mean.
"""

import dataclasses
import functools
import json
import lzma
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

_DOCUMENT = "jaxcp.json"

#: A zip file's first member has its name at this offset.
_NAME_OFFSET = 30

#: The most bytes of the document. And those of the arrays, if they are more than the file's own, which can be
#: so only if another program has compressed it.
_MOST_IN_DOCUMENT, _MOST_UNPACKED = 2**24, 2**29

Plain: TypeAlias = bool | int | float | str | None
Json: TypeAlias = "Plain | list[Json] | dict[str, Json]"
Node: TypeAlias = "Plain | np.ndarray | Record | tuple[Node, ...] | dict[str, Node]"

#: What reading a file can raise if its bytes or its content are not as they were written.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    lzma.LZMAError,
    ArithmeticError,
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

    document = json.dumps(
        {"format": "jaxcp", "version": version, "content": to_json(content)}, allow_nan=False
    )
    if len(document) > _MOST_IN_DOCUMENT:
        raise InputError(
            f"cannot save this: apart from its arrays, it is past the limit of {_MOST_IN_DOCUMENT >> 20} MB"
        )
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_DOCUMENT, document)
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], newest: int) -> Iterator[tuple[int, Node]]:
    """Read a file twice: with hollow arrays, which have their shapes but take no memory, and then in full.

    Args:
        path: The file.
        newest: The last version of the format that the caller knows.

    Yields:
        The file's version, and its content.

    Raises:
        InputError: If it cannot be opened, is not ours, is newer, or is past a limit. For a damaged file, see
            `DAMAGE`.
    """
    _check_is_ours(path)
    with zipfile.ZipFile(path) as bundle:
        _check_size(path, "its document", bundle.getinfo(_DOCUMENT).file_size, _MOST_IN_DOCUMENT)
        unpacked = sum(member.file_size for member in bundle.infolist())
        if unpacked > Path(path).stat().st_size:
            _check_size(path, "what it unpacks to", unpacked, _MOST_UNPACKED)
        with bundle.open(_DOCUMENT) as member:
            document = json.loads(member.read(_MOST_IN_DOCUMENT))
        if document["version"] > newest:
            raise InputError(
                f"{path} has format version {document['version']}, from a newer jaxcp; "
                f"this one reads up to version {newest}, so upgrade it"
            )
        for load in (_hollow, _array):
            array = functools.cache(functools.partial(load, bundle))
            yield document["version"], _from_json(document["content"], array)


def _check_size(path: str | os.PathLike[str], what: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(f"{path} is damaged, or too large: {what} is past the limit of {most >> 20} MB")


def _hollow(bundle: zipfile.ZipFile, name: str) -> np.ndarray:
    with bundle.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is no plain array")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        stored = bundle.getinfo(name).file_size - member.tell()
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != stored:
        raise ValueError(f"{name} declares {dtype} of shape {shape}, and holds {stored:,} bytes")
    return np.broadcast_to(np.zeros((), dtype), shape)


def _array(bundle: zipfile.ZipFile, name: str) -> np.ndarray:
    with bundle.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_is_ours(path: str | os.PathLike[str]) -> None:
    """Ours start with a zip entry for the document, which shows even if the rest is lost."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(_NAME_OFFSET + len(_DOCUMENT))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not (b"PK\x03\x04".startswith(head[:4]) and _DOCUMENT.encode().startswith(head[_NAME_OFFSET:])):
        raise InputError(f"{path} is not a jaxcp file: it was not written by save")


def _from_json(value: Json, array: Callable[[str], np.ndarray]) -> Node:
    match value:
        case list(items):
            return tuple(_from_json(item, array) for item in items)
        case {"class": str(name), "fields": dict(fields)}:
            return Record(name, {key: _from_json(item, array) for key, item in fields.items()})
        case {"mapping": dict(entries)}:
            return {key: _from_json(item, array) for key, item in entries.items()}
        case {"array": str(member)}:
            return array(member)
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(f"an object with the keys {', '.join(value)} stands for nothing")
    return value
