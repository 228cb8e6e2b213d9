"""The presets of the linear families."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import replace
from jaxcp.models.lengths import Geometric, with_hazard_at_most
from jaxcp.models.linear.discrete import PiecewiseCounts, PiecewiseProportions
from jaxcp.models.linear.family import LinearFamily
from jaxcp.models.linear.regression import PiecewiseRegression
from jaxcp.models.preset import Preset
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras


@dataclasses.dataclass(frozen=True)
class LinearPreset(Preset[LinearFamily]):
    """A preset that `sizing.sized` scales, on the host. Its seasons are its own, and never held apart."""

    def outline(self, extras: Extras) -> LinearFamily:
        columns = extras["covariates"].shape[1] if "covariates" in extras else 0
        zeros = np.zeros(columns)
        return replace(super().outline(extras), effects=zeros, centres=zeros, spreads=zeros + 1)

    def held_in(self, model: Family) -> tuple[str, ...]:
        """With a kind for each covariate, their learnt probabilities would follow the noise."""
        return "scales[0]", *(f"kinds[{number}].probability" for number in range(len(model.kinds)))

    def trimmed(self, model: LinearFamily) -> LinearFamily:
        kinds = tuple(kind for kind in model.kinds if kind.probability > 0)
        return replace(model, scales=model.scales[: 1 + bool(model.scales[1])], kinds=kinds)

    def for_monitoring(
        self, model: LinearFamily, least_scales: Float[np.ndarray, "3"], hazard: float
    ) -> LinearFamily:
        """Every step grows by as much as the level's must to reach its least."""
        factor = max(model.watched_step(float(least_scales[0])) / model.kinds[0].step, 1)
        fields = "step", "effect_step", "season_step"
        kinds = tuple(
            replace(kind, **{name: factor * size for name in fields if (size := getattr(kind, name))})
            for kind in model.kinds
        )
        return replace(model, kinds=kinds, lengths=with_hazard_at_most(model.lengths, hazard))


def _preset(name: str, family: type[LinearFamily]) -> LinearPreset:
    return LinearPreset(name, lambda error_bars: family((1.0, 1.0), Geometric(0.01)), hyperprior="sparse")


REGRESSION = _preset("regression", PiecewiseRegression)
COUNTS = _preset("counts", PiecewiseCounts)
PROPORTIONS = _preset("proportions", PiecewiseProportions)
