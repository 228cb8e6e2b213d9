"""What a preset is: a named model that scales itself to the data, in the engine's units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, Literal, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import cast
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras, Summary

Model = TypeVar("Model", bound=Family)


@dataclasses.dataclass(frozen=True)
class Preset(Generic[Model]):
    """A named model. Its methods are the steps of its life, and by default they do the least.

    Attributes:
        name: What `model=` calls it.
        build: From whether the data have error bars, to the model's structure.
        literal: Whether its changes are reported as they were drawn, as a model object's are.
        held: Hyperparameters that are part of its structure, and so are never learnt.
        hyperprior: On the others; see `learning.objective.Hyperprior`.
    """

    name: str
    build: Callable[[bool], Model] = dataclasses.field(repr=False)
    literal: bool = False
    held: tuple[str, ...] = ()
    hyperprior: Literal["weak", "sparse"] = "weak"

    def outline(self, extras: Extras) -> Model:
        """The structure that suits data with these extras. `scaled` has yet to set its numbers."""
        return _built(self.build, "yerr" in extras)

    def with_seasons(self, model: Model, seasons: Seasons) -> Model:
        """The model with some seasons that were held apart from it."""
        return model

    def held_in(self, model: Family) -> tuple[str, ...]:
        """The hyperparameters of one of its models that are never learnt."""
        return self.held

    def with_resolution(self, model: Model, step: float, repeat_sd: float) -> Model:
        """The model for values with this `Resolution`."""
        return model

    @classmethod
    def scaled(cls, model: Model, summary: Summary) -> Model:
        """An outline with hyperparameters that are typical of a series. It compiles once for a class."""
        return cast(model.typical(summary), summary.noise.dtype)

    def trimmed(self, model: Model) -> Model:
        """The learnt model as the user gets it, without the parts that were held at 0."""
        return model

    def for_monitoring(self, model: Model, least_scales: Float[np.ndarray, "3"], hazard: float) -> Model:
        """A model that was learnt on a quiet stretch, made ready for changes that it has not seen.

        Args:
            model: The learnt model, in the user's units.
            least_scales: The least prior scale of the level, the slope and the curvature.
            hazard: The most frequent that changes of that size may be.

        Returns:
            The model for a stream.
        """
        return model


@functools.cache
def _built(build: Callable[[bool], Model], error_bars: bool) -> Model:
    """Checking a model takes longer than all else that is done for each series of a batch."""
    return build(error_bars)
