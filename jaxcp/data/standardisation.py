"""Error bars in the engine's units, where a typical bar is 1 and so σ is a size in y."""

from typing import Any

from jaxcp.core.pytree import replace
from jaxcp.data.series import Series
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import rescaled


def unit(series: Series, model: Any) -> float:
    """What to divide the bars by. AR noise does not follow the bars, so with it they stay as they are."""
    return series.bar if isinstance(model, PiecewisePolynomial) and model.autoregression is None else 1.0


def divided(model: Any, factor: float) -> Any:
    """The model that says the same once the bars are divided by a factor, and σ multiplied by it."""
    if factor == 1:
        return model
    return replace(
        model,
        scales=model.scales / factor,
        kinds=rescaled(model.kinds, 1 / factor),
        drift=None if model.drift is None else model.drift / factor,
        outliers=model.outliers and replace(model.outliers, scale=model.outliers.scale / factor),
        noise=replace(model.noise, gamma=model.noise.gamma * factor**2),
    )
