"""Several channels in the engine's units."""

from collections.abc import Sequence

import numpy as np

from jaxcp.data.channels import JointSeries
from jaxcp.data.resolution import with_repeats
from jaxcp.data.standardisation import Standardisation
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Problem
from jaxcp.models.description import takes_wild_values
from jaxcp.models.protocols import Family

#: A particle costs as much as all its channels, and they leave fewer places in doubt than one series does.
_CAPACITY = 96


class JointProblem(Problem):
    """`y` has a column for each channel.

    Attributes:
        channels: Each as a problem of its own, in the same units.
    """

    series: JointSeries

    def __init__(self, series: JointSeries, options: Options, models: Sequence[Family]) -> None:
        """`models` are the structures that a channel may have."""
        tame = any(map(takes_wild_values, models))
        self.channels = [
            Problem(own, Standardisation.of_series(own, models[0], tame), options, models)
            for own in series.each_channel()
        ]
        self.series = series
        self.standardisation = Standardisation.of_series(series, models[0], tame)
        self.options = options
        self.models = models
        self.n = len(series.x)
        self.x = self.channels[0].x
        self.y = np.column_stack([channel.y for channel in self.channels])
        self.log_excess = sum(channel.log_excess for channel in self.channels)
        self.extras = series.extras
        self.fineness = max((channel.fineness for channel in self.channels), key=lambda found: found.lost)
        self.dropped = {}
        self.error = None
        self.kernels = set()

    def read_repeats_for(self, models: Sequence[Family]) -> None:
        """Give the problem and its channels the extras that these models of the channels ask for."""
        for channel, model in zip(self.channels, models, strict=True):
            channel.extras = with_repeats(model, channel.series.extras, channel.series.y)
        keenest = max(models, key=lambda model: model.model_traits().reads_repeats)
        self.extras = with_repeats(keenest, self.series.extras, self.series.y)

    def capacity(self, model: Family) -> int:
        return self.options.particles or max(_CAPACITY, 8 * len(model.kinds))

    def take_errors(self) -> None:
        """Stop if the analysis of a channel has."""
        for label, channel in zip(self.series.channels, self.channels, strict=True):
            self.kernels |= channel.kernels
            if channel.error is not None and self.error is None:
                self.error = type(channel.error)(f"in channel {label!r}, {channel.error}")
            channel.error = None
