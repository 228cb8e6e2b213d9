"""What a preset is: a named model that scales itself to the data, in the engine's units."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcp.core.pytree import replace
from jaxcp.models.laws.resolution import Resolution
from jaxcp.models.records import Extras


@dataclasses.dataclass(frozen=True, eq=False)
class Preset:
    """A named model.

    Attributes:
        name: What `model=` calls it.
        build: Makes a model of its class. Its numbers have yet to be set.
        prior: The probability of each of its switches; see `switches.py`. A preset that has none is one
            structure, whose hyperparameters are learnt as a model object's are.
        literal: Whether its changes are reported as they were drawn, as a model object's are.
    """

    name: str
    build: Callable[[], Any] = dataclasses.field(repr=False)
    prior: Mapping[str, float] = dataclasses.field(default_factory=dict, repr=False)
    literal: bool = False

    def outline(self, extras: Extras) -> Any:
        """Its model, with room for any covariates."""
        model = _built(self.build)
        zeros = np.zeros(extras["covariates"].shape[1] if "covariates" in extras else 0)
        if model.coefficients() is not None:
            return replace(model, effects=zeros, centres=zeros, spreads=zeros + 1)
        return replace(model, effects=zeros if len(zeros) else None, resolution=_ANY_RESOLUTION)


_ANY_RESOLUTION = Resolution(1.0, 1.0)


@functools.cache
def _built(build: Callable[[], Any]) -> Any:
    """Checking a model takes longer than all else that is done for each series of a batch."""
    return build()
