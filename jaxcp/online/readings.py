"""What a stream reports."""

import dataclasses

from jaxcp.core.arrays import PerPoint
from jaxcp.data.axis import Label


@dataclasses.dataclass(frozen=True)
class Alarm:
    """A change that has just become probable.

    Attributes:
        index: The point at which the alarm fired, counted from the stream's first.
        x: That point's x.
        start: The most probable first point of the new segment.
        kind: The most probable kind, as far as can be told so soon.
        probability: That there has been a change since the last alarm, within the window.
        channels: With several channels, the probability that each took part in it.
    """

    index: int
    x: Label
    start: int
    kind: str
    probability: float
    channels: tuple[float, ...] = ()

    @property
    def id(self) -> str:
        """Tells it from the stream's other alarms, and is the same if the same points raise it again."""
        return f"{self.start}-{self.index}"


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """What a stream knew just after each point of one update.

    With channels, the level, the slope and their standard deviations have a column for each.

    Attributes:
        surprise: -log p(y | the points before); 0 for a missing value.
        level: The mean of the curve, without seasons and covariates.
        level_sd: Its standard deviation.
        slope: The mean of the slope, per unit of x.
        slope_sd: Its standard deviation.
        alarms: The alarms that fired.
    """

    surprise: PerPoint
    level: PerPoint
    level_sd: PerPoint
    slope: PerPoint
    slope_sd: PerPoint
    alarms: list[Alarm]
