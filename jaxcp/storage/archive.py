"""The saved format: a zip file of one JSON document and the NumPy arrays that it refers to."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcp.core.atomic import replacing
from jaxcp.errors import InputError

VERSION = 1
_DOCUMENT = "jaxcp.json"


def added_field(default: Any) -> Any:
    """Declare a dataclass field that older files lack, with the value that it has in those."""
    return dataclasses.field(default=default, metadata={"added": True})


def write(path: str | os.PathLike[str], value: Any) -> None:
    """Save a tree of dataclasses, tuples, dicts, arrays and plain values."""
    arrays: list[np.ndarray] = []

    def encode(node: Any) -> Any:
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if dataclasses.is_dataclass(node):
            fields = {
                field.name.lstrip("_"): encode(getattr(node, field.name))
                for field in dataclasses.fields(node)
            }
            return {"class": type(node).__name__, "fields": fields}
        if isinstance(node, Mapping):
            return {"mapping": {key: encode(item) for key, item in node.items()}}
        if isinstance(node, tuple | list):
            return [encode(item) for item in node]
        array = np.asarray(node)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"cannot save a {type(node).__name__}: only numbers, text and dataclasses of them can be "
                "saved"
            )
        if not array.ndim:
            return array.item()
        arrays.append(array)
        return {"array": f"{len(arrays) - 1}.npy"}

    document = json.dumps({"format": "jaxcp", "version": VERSION, "content": encode(value)})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_DOCUMENT, document)
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], classes: Mapping[str, Callable[..., Any]]) -> Any:
    """Load what `write` saved. Only the given classes are ever built."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(30 + len(_DOCUMENT))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # Ours start with a zip entry for the document, which shows even if the rest is lost.
    if not (b"PK\x03\x04".startswith(head[:4]) and _DOCUMENT.encode().startswith(head[30:])):
        raise InputError(f"{path} is not a jaxcp file: it was not written by save")
    try:
        with zipfile.ZipFile(path) as bundle:
            document = json.loads(bundle.read(_DOCUMENT))
            if document["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {document['version']}, from a newer jaxcp; "
                    f"this one reads up to version {VERSION}, so upgrade it"
                )
            return _decode(document["content"], bundle, classes)
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}): save it again, or restore a copy"
        ) from None


def _decode(node: Any, bundle: zipfile.ZipFile, classes: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, bundle, classes) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.load(io.BytesIO(bundle.read(node["array"])), allow_pickle=False)
    items = {
        key: _decode(item, bundle, classes)
        for key, item in node["fields" if "class" in node else "mapping"].items()
    }
    if "class" not in node:
        return items
    if node["class"] not in classes:
        raise InputError(
            f"the file holds a {node['class']}, which is not part of jaxcp: pass that class in classes=[...]"
        )
    built = object.__new__(classes[node["class"]])
    fields = dataclasses.fields(built)
    items = {field.name: field.default for field in fields if field.metadata.get("added")} | items
    built.__dict__.update({field.name: items[field.name.lstrip("_")] for field in fields})
    return built
