"""Several channels in the engine's units."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from jaxcp.data.channels import JointSeries
from jaxcp.data.resolution import with_repeats
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Log, Problem
from jaxcp.fitting.work import Work, together
from jaxcp.models.description import takes_wild_values
from jaxcp.models.protocols import Family

T = TypeVar("T")

#: A particle costs as much as all its channels, and they leave fewer places in doubt than one series does.
_CAPACITY = 96


class JointProblem(Problem):
    """`y` has a column for each channel.

    Attributes:
        channels: Each as a problem of its own, in the same units.
    """

    series: JointSeries

    def __init__(self, series: JointSeries, options: Options, model: Family) -> None:
        """`model` is the largest structure that a channel may have."""
        self.log = Log()
        self.channels = [Problem(own, options, model, log=self.log) for own in series.each_channel()]
        self.series = self.linked = series
        self.standardisation = Standardisation.of_series(series, model, takes_wild_values(model))
        self.options = options
        self.model = model
        self.n = len(series.x)
        self.x = self.channels[0].x
        self.y = np.column_stack([channel.y for channel in self.channels])
        self.log_excess = sum(channel.log_excess for channel in self.channels)
        self.extras = series.extras
        self.fineness = max((channel.fineness for channel in self.channels), key=lambda found: found.lost)

    def read_repeats_for(self, models: Sequence[Family]) -> None:
        """Give the problem and its channels the extras that these models of the channels ask for."""
        for channel, model in zip(self.channels, models, strict=True):
            channel.extras = with_repeats(model, channel.series.extras, channel.series.y)
        keenest = max(models, key=lambda model: model.model_traits().reads_repeats)
        self.extras = with_repeats(keenest, self.series.extras, self.series.y)

    def capacity(self, model: Family, shared: bool = False) -> int:
        return self.options.particles or max(_CAPACITY, 8 * len(model.kinds))

    def log_jacobian(self) -> float:
        return self.standardisation.log_jacobian(self.series.counts) + self.log_excess

    def in_each_channel(self, works: Iterable[Work[T]]) -> Work[list[T]]:
        """Some work for each channel, all at once. An error names the channel that it came from."""

        def named(label: str | int, work: Work[T]) -> Work[T]:
            try:
                return (yield from work)
            except (InputError, NumericalError) as error:
                raise type(error)(f"in channel {label!r}, {error}") from None

        return together(map(named, self.series.channels, works))
