"""Checks that data suit a model."""

from collections.abc import Iterable

import numpy as np

from jaxcp.backend import forks
from jaxcp.core.arrays import GivenFloats, GivenMask, PerPoint
from jaxcp.core.pytree import is_traced
from jaxcp.errors import InputError
from jaxcp.models.families.structural import Structural
from jaxcp.models.protocols import Family, Joint
from jaxcp.models.records import KNOWN_KINDS, Extras

#: What to do with an extra that a model has no use for.
_READERS = {
    "exposure": "use model='counts'",
    "trials": "use model='proportions'",
    "yerr": "use a PiecewisePolynomial (for the log scale, of log y with yerr / y)",
}


def check_data(model: Family, y: PerPoint, extras: Extras) -> None:
    """Refuse data that a model cannot give, or has no use for.

    Args:
        model: The model.
        y: The user's values.
        extras: The further values that came with them.
    """
    _check_reads(model, extras)
    model.check(y)
    model.check_extras(y, extras)


def _check_reads(model: Family, names: Iterable[str]) -> None:
    if unread := [name for name in names if name not in (*model.reads, KNOWN_KINDS)]:
        remedy = _READERS.get(unread[0], "use a PiecewisePolynomial")
        raise InputError(f"{type(model).__name__} has no use for {unread[0]}: {remedy}, or leave it out")


def check_arrays(
    x: GivenFloats, y: GivenFloats | None, mask: GivenMask, extras: Extras | None, model: object = None
) -> None:
    """Check the shapes of one series for a model, and its values where they are not traced."""
    forks.check()
    shape = np.shape(x)
    extras = extras or {}
    if len(shape) != 1 or not shape[0]:
        raise InputError(
            f"x must have one axis and at least one point, but has shape {shape}; use vmap for a batch"
        )
    by_point = set(extras)
    if isinstance(model, Structural):
        # Any other extra may be for a length law of the user's.
        _check_reads(model, sorted(extras.keys() & _READERS))
    if isinstance(model, Joint):
        _check_channels(model, shape[0], y, extras)
        by_point.add("y")
    for name, values in {"y": y, "mask": mask, **extras}.items():
        if values is not None and np.shape(values)[: 1 if name in by_point else None] != shape:
            raise InputError(
                f"{name} has shape {np.shape(values)} but x has shape {shape}; use vmap for a batch"
            )
    if is_traced(mask):
        return
    live = np.arange(shape[0]) if mask is None else np.flatnonzero(mask)
    if not is_traced(x):
        values = np.asarray(x, float)[live]
        wrong = ~np.isfinite(values) | (np.diff(values, prepend=values[:1]) < 0)
        if wrong.any():
            raise InputError(
                f"x must be finite and in increasing order, and is not at index {live[wrong][0]}"
            )
    if y is not None and not is_traced(y) and (infinite := np.isinf(np.asarray(y, float)[live])).any():
        raise InputError(
            f"y is infinite at index {live[np.nonzero(infinite)[0][0]]}; use NaN for a missing value"
        )


def _check_channels(model: Joint, n: int, y: GivenFloats | None, extras: Extras) -> None:
    if y is not None and np.shape(y) != (n, model.channels):
        raise InputError(
            f"y has shape {np.shape(y)}, and must have a row for each of the {n} points and a column "
            f"for each of the model's {model.channels} channels; use vmap for a batch"
        )
    _check_reads(model, extras)
    for name in extras.keys() - {"covariates", KNOWN_KINDS}:
        if np.shape(extras[name])[1:] not in ((), (model.channels,)):
            raise InputError(
                f"{name} has shape {np.shape(extras[name])}, and must have one value for each point, or one "
                f"for each point and each of the {model.channels} channels"
            )
