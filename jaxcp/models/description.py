"""What the rest of the package asks of a model, beyond the methods of `Family`.

A structural model answers from its blocks and its law. A user's own family has neither: its curve is its
predictor, and nothing but its trend moves.
"""

from typing import TypeGuard

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint, Scalar
from jaxcp.errors import InputError
from jaxcp.models.blocks.coefficients import Coefficients
from jaxcp.models.families.structural import Structural
from jaxcp.models.laws.base import Law
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.normal import Normal
from jaxcp.models.protocols import Family, Filterable, Joint
from jaxcp.models.records import KNOWN_KINDS, Extras, Summary

#: What to do with an extra that a model has no use for.
_READERS = {"exposure": "use model='counts'", "trials": "use model='proportions'"}

_NO_LINK = Normal(noise=NoisePrior())


def _structural(model: object) -> Structural | None:
    """The model, or the stacked models of its channels, if it is made of blocks."""
    own = model.models if isinstance(model, Joint) else model
    return own if isinstance(own, Structural) else None


def is_family(value: object) -> TypeGuard[Family]:
    """Whether a user's argument is a model object."""
    return isinstance(value, Filterable)


def is_structural(model: object) -> bool:
    return _structural(model) is not None


def law_of(model: object) -> Law:
    """The law of y around the model's predictor."""
    return _NO_LINK if (own := _structural(model)) is None else own.law()


def coefficients_of(model: object) -> Coefficients | None:
    """The effects and seasonal amplitudes, if they are part of the model's state."""
    return None if (own := _structural(model)) is None else own.coefficients()


def takes_wild_values(model: object) -> bool:
    """Whether y itself has Cauchy outliers, so that a wild value should set none of the model's scales."""
    law = law_of(model)
    return law.has_heavy_outliers and not law.has_link


def redraws_by_window(model: object) -> bool:
    """Whether a fit may draw the model's paths with `redraw_window`, in place of `curves`."""
    return (own := _structural(model)) is not None and own.redraws_by_window()


def anchors(model: object) -> int:
    """How many of each segment's drawn Taylor coefficients that redraw starts from."""
    return 0 if (own := _structural(model)) is None else own.state_space().anchors


def log_barrier(model: object, summary: Summary) -> Scalar | float:
    """The part of a preset's hyperprior that keeps its changes large enough to see."""
    return model.log_barrier(summary) if isinstance(model, Structural | Joint) else 0.0


def offset_columns(model: Family, x: PerPoint, extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
    """The columns that the model's `regression` is linear in, by the field that holds their coefficients."""
    return model.offset_columns(x, extras) if isinstance(model, Structural) else {}


def loadings(model: Family, x: PerPoint, extras: Extras) -> Float[np.ndarray, "n hidden"]:
    """The weight in the curve's predictor of each entry of the state after the trend's."""
    if isinstance(model, Structural):
        return model.loadings(x, extras)
    return np.zeros((len(x), model.model_traits().hidden))


def shape_of_a_value(model: object) -> tuple[int, ...]:
    """That of y at one point."""
    return (model.channels,) if isinstance(model, Joint) else ()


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
    model.check_extras(y, extras)
