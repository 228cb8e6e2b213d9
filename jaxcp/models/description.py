"""How the rest of the package learns what a model is: by asking it.

A family need not subclass `Family`, and one that does not may lack the methods of `Describable`
that were added after it was written. Asked through these functions, it gets their defaults.
"""

from collections.abc import Iterable
from typing import TypeGuard

from jaxcp.core.arrays import PerPoint
from jaxcp.errors import InputError
from jaxcp.models.protocols import Describable, Family
from jaxcp.models.records import Traits


def is_family(value: object) -> TypeGuard[Family]:
    """Whether a user's argument is a model object."""
    return hasattr(value, "collapse")


def traits(model: Family) -> Traits:
    """The model's `model_traits`."""
    return model.model_traits() if hasattr(model, "model_traits") else Describable.model_traits(model)


def redraws_by_window(model: Family) -> bool:
    """Whether a fit may draw the model's paths with `redraw_window`, in place of `curves`."""
    return hasattr(model, "redraws_by_window") and model.redraws_by_window()


def takes_wild_values(model: object) -> bool:
    """Whether the model has Cauchy outliers, so that a wild value should set none of its scales."""
    return getattr(model, "takes_wild_values", False)


def in_words(model: Family, x_unit: str, outliers: int) -> list[str]:
    """The model's `in_words`."""
    if hasattr(model, "in_words"):
        return model.in_words(x_unit, outliers)
    return Describable.in_words(model, x_unit, outliers)


def in_error_bar_units(model: Family, unit: float) -> Family | None:
    """The model's `in_error_bar_units`."""
    return model.in_error_bar_units(unit) if hasattr(model, "in_error_bar_units") else None


def check_prior(model: Family, y: PerPoint) -> list[str]:
    """The model's `check_prior`."""
    return model.check_prior(y) if hasattr(model, "check_prior") else []


def check_data(model: Family, y: PerPoint, extras: Iterable[str]) -> None:
    """Refuse data that a model cannot give, or has no use for.

    Args:
        model: The model.
        y: The user's values.
        extras: The names of the further values that came with them.
    """
    if unread := [name for name in extras if name not in model.reads]:
        remedy = "use model='counts'" if unread[0] == "exposure" else "use a PiecewisePolynomial"
        raise InputError(f"{type(model).__name__} has no use for {unread[0]}: {remedy}, or leave it out")
    model.check(y)
