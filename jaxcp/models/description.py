"""What the rest of the package asks of a model, beyond the methods of `Family`.

A structural model answers from its blocks and its law. A user's own family has neither: its curve is its
predictor, and nothing but its trend moves.
"""

from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.pytree import replace
from jaxcp.models.blocks.coefficients import Coefficients
from jaxcp.models.families.structural import Structural
from jaxcp.models.laws.base import Law
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.normal import Lognormal, Normal
from jaxcp.models.points import deseasonalised_points
from jaxcp.models.protocols import Family, Filterable, Joint
from jaxcp.models.records import Extras, Point, in_channel
from jaxcp.models.summary import tamed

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


def as_normal(model: Filterable, points: Point) -> Point:
    """The points less any offset; and for one series on the log scale, with their values' logarithms."""
    points = deseasonalised_points(model, points)
    if isinstance(model, Structural) and isinstance(law := model.law(), Normal):
        return points._replace(y=law.observation(points)[0])
    return points


def centred(model: Any, x: PerPoint, y: Float[np.ndarray, "n *channels"], extras: Extras) -> Any:
    """On the host: a model that was given no `level`, with one that suits some data. Any other as it is."""
    if not (is_structural(model) and model.lacks_level):
        return model
    if isinstance(model, Joint):
        levels = np.array(model.models.level)
        for channel, own in enumerate(model.each_channel()):
            levels[channel] = _centre(own, x, y[:, channel], in_channel(extras, channel))  # type: ignore[type-var]
        return replace(model, models=replace(model.models, level=levels), lacks_level=False)
    return replace(model, level=_centre(model, x, y, extras), lacks_level=False)


def _centre(model: Any, x: PerPoint, y: PerPoint, extras: Extras) -> float:
    law, seen = model.law(), ~np.isnan(y)
    known = 0 * x + model.regression(x, extras)
    if (coefficients := model.coefficients()) is not None and coefficients.size:
        known = known + coefficients.design(x, extras) @ np.asarray(coefficients.prior_mean())
    if law.noise is None:
        sizes = (extras.get(law.per, 1.0) + 0 * y)[seen]
        return float(law.link(y[seen].sum(), {law.per: sizes.sum()}) - known[seen].mean())
    values = (law.link(y, extras) - known)[seen]
    return float(
        np.mean(tamed(values, len(values)) if law.has_heavy_outliers and len(values) > 4 else values)
    )


def with_zeros_as_low_values(model: object, y: np.ndarray) -> np.ndarray:
    """For a stream on the log scale, which cannot refuse what comes: a millionth of its level for 0."""
    if y.all() or (own := _structural(model)) is None or own.law_class() is not Lognormal:
        return y
    return np.where(y == 0, 1e-6 * np.exp(own.level), y)


def redraws_by_window(model: object) -> bool:
    """Whether a fit may draw the model's paths with `redraw_window`, in place of `curves`."""
    return (own := _structural(model)) is not None and own.redraws_by_window()


def drawn_terms(model: object) -> int:
    """How many of each segment's drawn Taylor coefficients that redraw starts from."""
    return 0 if (own := _structural(model)) is None else own.state_space().drawn_terms


def offset_columns(model: Family, x: PerPoint, extras: Extras) -> dict[str, Float[np.ndarray, "n _"]]:
    """The columns that the model's `regression` is linear in, by the field that holds their coefficients."""
    return model.offset_columns(x, extras) if isinstance(model, Structural) else {}


def design(model: Family, x: PerPoint, extras: Extras) -> Float[np.ndarray, "n hidden"]:
    """The weight in the curve's predictor of each entry of the state after the trend's."""
    if isinstance(model, Structural):
        return model.design(x, extras)
    return np.zeros((len(x), model.model_traits().hidden))


def shortest_wave(model: object) -> float:
    """The shortest period, in x, of the seasonal waves that the filter computes. Offsets are not those."""
    if (own := _structural(model)) is None:
        return np.inf
    seasons = [season for season in own.seasons if season.wanders or own.coefficients() is not None]
    return min((np.min(season.period) / season.harmonics for season in seasons), default=np.inf)


def shape_of_a_value(model: object) -> tuple[int, ...]:
    """That of y at one point."""
    return (model.channels,) if isinstance(model, Joint) else ()
