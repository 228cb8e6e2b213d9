"""The presets whose effects and seasons may change."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import replace
from jaxcp.core.tuned import LEAST_STEP_IN_LOGS, QUIETEST
from jaxcp.models.families.linear import Linear, PiecewiseCounts, PiecewiseProportions, PiecewiseRegression
from jaxcp.models.kinds import with_steps
from jaxcp.models.lengths import Geometric, with_hazard_at_most
from jaxcp.models.presets.base import Preset
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras


@dataclasses.dataclass(frozen=True)
class LinearPreset(Preset[Linear]):
    """A preset that `sizing.sized` scales, on the host. Its seasons are its own, and never held apart."""

    def outline(self, extras: Extras) -> Linear:
        columns = extras["covariates"].shape[1] if "covariates" in extras else 0
        zeros = np.zeros(columns)
        return replace(super().outline(extras), effects=zeros, centres=zeros, spreads=zeros + 1)

    def held_in(self, model: Family) -> tuple[str, ...]:
        """With a kind for each covariate, their learnt probabilities would follow the noise."""
        return "scales[0]", *(f"kinds[{number}].probability" for number in range(len(model.kinds)))

    def trimmed(self, model: Linear) -> Linear:
        kinds = tuple(kind for kind in model.kinds if kind.probability > 0)
        terms = 1 + bool(model.scales[1])
        drift = model.drift if model.drift is not None and model.drift.any() else None
        noise = model.autoregression if model.autoregression and model.autoregression.share else None
        return replace(model, scales=model.scales[:terms], kinds=kinds, drift=drift, autoregression=noise)

    def for_monitoring(self, model: Linear, least_scales: Float[np.ndarray, "3"], hazard: float) -> Linear:
        """Every step grows by as much as the level's must to reach its least."""
        least = LEAST_STEP_IN_LOGS if model.law().has_link else float(least_scales[0])
        kinds = with_steps(model.kinds, max(least / model.kinds[0].step, 1))
        if isinstance(model, PiecewiseRegression) and model.state_space().noise_changes:
            # The noise is now known, and a fresh σ is expected near it.
            model = replace(model, noise=replace(model.noise, gamma=model.noise.gamma / QUIETEST**2))
        return replace(model, kinds=kinds, lengths=with_hazard_at_most(model.lengths, hazard))


def _preset(name: str, family: type[Linear]) -> LinearPreset:
    return LinearPreset(name, lambda error_bars: family((1.0, 1.0), Geometric(0.01)), hyperprior="sparse")


REGRESSION = _preset("regression", PiecewiseRegression)
COUNTS = _preset("counts", PiecewiseCounts)
PROPORTIONS = _preset("proportions", PiecewiseProportions)
