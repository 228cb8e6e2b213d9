"""How the rest of the package learns what a model is: by asking it.

A family need not subclass `Family`, and one that does not may lack the methods of `Describable`
that were added after it was written. Asked through these functions, it gets their defaults.
"""

from typing import TypeGuard, cast

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import ArrayT, PerPoint
from jaxcp.errors import InputError
from jaxcp.models.protocols import Describable, Family, Joint, Linear, Loaded
from jaxcp.models.records import KNOWN_KINDS, Extras, Traits

#: What to do with an extra that a model has no use for.
_READERS = {"exposure": "use model='counts'", "trials": "use model='proportions'"}


def is_family(value: object) -> TypeGuard[Family]:
    """Whether a user's argument is a model object."""
    return hasattr(value, "collapse")


def is_linear(model: object) -> TypeGuard[Linear]:
    """Whether the model's curve is a function of a linear predictor, whose effects are part of its state."""
    return hasattr(model, "baseline")


def is_joint(model: object) -> TypeGuard[Joint]:
    """Whether the model is of several channels at once."""
    return hasattr(model, "took_part")


def shape_of_a_value(model: object) -> tuple[int, ...]:
    """That of y at one point."""
    return (model.channels,) if is_joint(model) else ()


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


def offset_columns(model: Family, x: PerPoint, extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
    """The columns that the model's `regression` is linear in, by the field that holds their coefficients."""
    return model.offset_columns(x, extras) if hasattr(model, "offset_columns") else {}


def loadings(model: Family, x: PerPoint, extras: Extras) -> Float[np.ndarray, "n hidden"]:
    """The weight in the curve, or in its predictor, of each entry of the state after the trend's."""
    found = traits(model)
    if not found.hidden_in_curve:
        return np.zeros((len(x), found.hidden))
    return np.asarray(cast(Loaded, model).loadings(x, extras))


def curve_of(model: object, predictor: ArrayT) -> ArrayT:
    """The curve that a predictor stands for. In most models they are the same."""
    return model.curve(predictor) if is_linear(model) else predictor


def in_error_bar_units(model: Family, unit: float) -> Family | None:
    """The model's `in_error_bar_units`."""
    return model.in_error_bar_units(unit) if hasattr(model, "in_error_bar_units") else None


def check_prior(model: Family, y: PerPoint) -> list[str]:
    """The model's `check_prior`."""
    return model.check_prior(y) if hasattr(model, "check_prior") else []


def check_data(model: Family, y: PerPoint, extras: Extras) -> None:
    """Refuse data that a model cannot give, or has no use for.

    Args:
        model: The model.
        y: The user's values.
        extras: The further values that came with them.
    """
    if unread := [name for name in extras if name not in (*model.reads, KNOWN_KINDS)]:
        remedy = _READERS.get(unread[0], "use a PiecewisePolynomial")
        raise InputError(f"{type(model).__name__} has no use for {unread[0]}: {remedy}, or leave it out")
    model.check(y)
    if hasattr(model, "check_extras"):
        model.check_extras(y, extras)
