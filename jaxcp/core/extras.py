"""Imports of optional dependencies."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def optional(module: str, extra: str) -> ModuleType:
    """Import a module, or say which of jaxcp's extras brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with jaxcp's {extra!r} extra: "
            f'run pip install ".[{extra}]" in the jaxcp folder'
        ) from error
