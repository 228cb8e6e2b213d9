"""Draws of the effects and seasonal amplitudes that stay outside the particles, about their estimates."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras

Places = Float[np.ndarray, "places"]


@dataclasses.dataclass(frozen=True, eq=False)
class OffsetDraws:
    """The draws are in equal groups, each of which was made given one segmentation.

    Attributes:
        model: What gives the columns.
        fields: Its fields that were estimated; see `offset_columns`.
        deviations: Each draw's coefficients less the estimates.
        x: Some of the positions.
        absorbed: For each group, the part of each column there that the trend would take up.
    """

    model: Family
    fields: tuple[str, ...]
    deviations: Float[np.ndarray, "draws columns"]
    x: Float[np.ndarray, "kept"]
    absorbed: Float[np.ndarray, "groups kept columns"]

    def in_trend(self, x: Places) -> Float[np.ndarray, "draws places"]:
        """How each draw's trend makes up for its deviations."""
        tables = []
        for deviations, absorbed in zip(
            np.array_split(self.deviations, len(self.absorbed)), self.absorbed, strict=True
        ):
            tables.append(-deviations @ np.array([np.interp(x, self.x, column) for column in absorbed.T]))
        return np.concatenate(tables)

    def in_curve(self, x: Places, extras: Extras) -> Float[np.ndarray, "draws places"]:
        """What they add to its whole curve."""
        columns = offset_columns(self.model, x, extras)
        return self.deviations @ np.hstack([columns[field] for field in self.fields]).T + self.in_trend(x)

    def in_effect(self, column: int) -> Float[np.ndarray, "draws"] | float:
        """And to one covariate's coefficient."""
        return self.deviations[:, column] if "effects" in self.fields else 0.0
