"""Objects to files and back: ours by their schemas, and a user's own by their dataclass fields."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jaxcp.core.pytree import unchecked
from jaxcp.errors import InputError
from jaxcp.storage import archive, consistency
from jaxcp.storage.archive import Node, Record
from jaxcp.storage.migrations import VERSION, migrated
from jaxcp.storage.schemas import SCHEMAS

_NAMES = {schema.cls: name for name, schema in SCHEMAS.items()}


def write(path: str | os.PathLike[str], value: object) -> None:
    """Save an object in the current version."""
    archive.write(path, VERSION, _to_node(value))


def read(path: str | os.PathLike[str], classes: Iterable[type] = ()) -> object:
    """Load an object from a file of any version.

    Args:
        path: The file.
        classes: The user's own. Only they and the classes of the schemas are ever built.

    Returns:
        What `write` was given.
    """
    own = {cls.__name__: cls for cls in classes if cls not in _NAMES}
    try:
        for check, (version, content) in zip(
            (consistency.check_shapes, consistency.check_indices), archive.read(path, VERSION), strict=True
        ):
            if not isinstance(content, Record):
                raise ValueError("it holds no fit, model or stream")
            value = _from_node(migrated(content, version), own, check)
    except InputError:
        raise
    except archive.DAMAGE as error:
        raise damaged(path, error) from None
    return value


def damaged(path: str | os.PathLike[str], cause: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({cause}): save it again, or restore a copy")


def _mismatch(name: str, fields: Mapping[str, object]) -> str | None:
    """How the fields of one of our records depart from its schema, if they do."""
    types = SCHEMAS[name].fields
    if odd := fields.keys() ^ types.keys():
        return f"a {name} {'has no' if min(odd) in fields else 'needs the'} field {min(odd)}"
    for field, wanted in types.items():
        if not wanted.holds(fields[field]):
            return f"{name}.{field} must be {wanted.words}"
    return None


def _to_node(value: object) -> Node:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if dataclasses.is_dataclass(value):
        return _to_record(value)
    if isinstance(value, Mapping):
        return {key: _to_node(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_to_node(item) for item in value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"cannot save a {type(value).__name__}: only numbers, text and dataclasses of them can be saved"
        )
    return array if array.ndim else array.item()


def _to_record(value: object) -> Record:
    declared = dataclasses.fields(value)  # type: ignore[arg-type]
    if (name := _NAMES.get(type(value))) is None:
        fields = {field.name.lstrip("_"): getattr(value, field.name) for field in declared}
    else:
        # What a class works out for itself is saved only if its schema says so.
        kept = (field.name for field in declared if field.init or field.name in SCHEMAS[name].fields)
        fields = {field: getattr(value, field) for field in kept}
        if mismatch := _mismatch(name, fields):
            raise InputError(f"cannot save this: {mismatch}")
    return Record(name or type(value).__name__, {key: _to_node(item) for key, item in fields.items()})


def _from_node(node: Node, own: Mapping[str, type], check: Callable[[object], None]) -> object:
    if isinstance(node, tuple):
        return tuple(_from_node(item, own, check) for item in node)
    if isinstance(node, dict):
        return {key: _from_node(item, own, check) for key, item in node.items()}
    if not isinstance(node, Record):
        return node
    fields = {name: _from_node(item, own, check) for name, item in node.fields.items()}
    if node.name in own:
        return _built(own[node.name], fields)
    if node.name not in SCHEMAS:
        raise InputError(
            f"the file holds a {node.name}, which is not part of jaxcp: pass that class in classes=[...]"
        )
    if mismatch := _mismatch(node.name, fields):
        raise ValueError(mismatch)
    check(value := _built(SCHEMAS[node.name].cls, fields))
    return value


def _built(cls: type, saved: Mapping[str, object]) -> object:
    """A dataclass with exactly the values saved, which its checks would round or normalise.

    A user's class may have gained a field since, or inherited one from ours. That takes its default.
    """
    values = {}
    for field in dataclasses.fields(cls):
        if (key := field.name.lstrip("_")) in saved:
            values[field.name] = saved[key]
        elif field.default is not dataclasses.MISSING:
            values[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            values[field.name] = field.default_factory()
        else:
            raise InputError(f"the file's {cls.__name__} has no {field.name}: give that field a default")
    return unchecked(cls, values.items())
