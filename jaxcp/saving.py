"""`save` and `load`, for fits, models and streams."""

import os
from collections.abc import Iterable
from typing import Any

from jaxcp.errors import InputError
from jaxcp.fitting.scheduling import given_change
from jaxcp.models.description import is_family
from jaxcp.models.protocols import Family
from jaxcp.online.stream import Stream
from jaxcp.results.fit import Fit
from jaxcp.results.joint import JointFit
from jaxcp.storage import objects
from jaxcp.storage.archive import DAMAGE
from jaxcp.storage.saved import Bookmark, Bookmarked, SavedFit, SavedJointFit, SavedStream


def save(value: Fit | Family | Stream, path: str | os.PathLike[str]) -> None:
    """Write a fit, a model or a stream to a file, which appears whole or not at all.

    Args:
        value: What to save.
        path: The file. By custom its name ends in `.jaxcp`.

    Raises:
        InputError: If the value is none of those, or the file cannot be written.
    """
    if isinstance(value, Fit | Stream):
        value.save(path)
    elif is_family(value):
        objects.write(path, value)
    else:
        raise InputError(
            f"save takes a Fit, a model or a Stream, and then a path; not a {type(value).__name__}"
        )


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Any:
    """Read what this release or an earlier one saved. No code in the file is ever run.

    Args:
        path: The file.
        classes: Families or length laws of your own that the file uses.

    Returns:
        The `Fit`, the model or the `Stream`.

    Raises:
        InputError: If the file is missing, damaged, not jaxcp's, or from a newer release.

    Examples:
        >>> import jaxcp
        >>> jaxcp.save(jaxcp.PiecewiseRate(5.0, jaxcp.Geometric(0.01)), "model.jaxcp")
        >>> jaxcp.load("model.jaxcp").lengths
        Geometric(p=0.01)
    """
    return load_with_bookmark(path, classes)[0]


def load_with_bookmark(
    path: str | os.PathLike[str], classes: Iterable[type] = ()
) -> tuple[Any, Bookmark | None]:
    """And where `jaxcp stream` was in its input, if that wrote the file."""
    value = objects.read(path, classes)
    if isinstance(value, Bookmarked):
        return _restored(value.content, path), value.bookmark
    return _restored(value, path), None


def _restored(value: object, path: str | os.PathLike[str]) -> Any:
    if isinstance(value, SavedFit):
        return Fit._from_saved(value, given_change)
    if isinstance(value, SavedJointFit):
        return JointFit.of(value, given_change)
    if isinstance(value, SavedStream):
        try:
            return Stream._from_saved(value)
        except DAMAGE as error:
            raise objects.damaged(path, error) from None
    return value
