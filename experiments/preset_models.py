"""The presets as model objects, for work on the filter itself."""

import jax
import numpy as np

from jaxcp.models.points import as_points
from jaxcp.models.presets import switches
from jaxcp.models.presets.named import PRESETS
from jaxcp.models.presets.one_series import OneSeries
from jaxcp.models.presets.settings import Setting
from jaxcp.models.protocols import Family


def typical_model(name: str) -> Family:
    """With all its parts on, and sized for 100 points of unit noise from x = 0 to 1."""
    preset = PRESETS[name]
    outline = preset.outline({})
    if not preset.prior:
        return outline
    y = np.random.default_rng(0).normal(size=100)
    on = switches.chances_of(preset.prior, outline, (), ()) > 0

    def model() -> Family:
        points = as_points(np.linspace(0, 1, len(y)), y, None, {})[0]
        space = OneSeries.of(outline, points, on, switches.parts_of(on), ())
        return space.model(Setting(on, np.zeros(len(switches.Sizes._fields), points.y.dtype)))

    return jax.device_get(jax.jit(model)())
