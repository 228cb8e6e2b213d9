"""What a stream reports, and what it remembers on the host."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxcp.data.axis import Axis


@dataclasses.dataclass(frozen=True)
class Alarm:
    """A change that has just become probable.

    Attributes:
        index: The point at which the alarm fired, counted from the stream's first.
        x: That point's x.
        start: The most probable first point of the new segment.
        kind: The most probable kind, as far as can be told so soon.
        probability: That there has been a change since the last alarm, within the window.
    """

    index: int
    x: Any
    start: int
    kind: str
    probability: float


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """What a stream knew just after each point of one update.

    Attributes:
        surprise: -log p(y | the points before); 0 for a missing value.
        level: The mean of the curve, without seasons and covariates.
        level_sd: Its standard deviation.
        slope: The mean of the slope, per unit of x.
        slope_sd: Its standard deviation.
        alarms: The alarms that fired.
    """

    surprise: np.ndarray
    level: np.ndarray
    level_sd: np.ndarray
    slope: np.ndarray
    slope_sd: np.ndarray
    alarms: list[Alarm]


@dataclasses.dataclass(frozen=True)
class StreamRecord:
    """All of a stream that is not on the device, and, once saved, that too."""

    model: Any
    particles: int
    seed: int
    dtype: str
    threshold: float
    window: int
    axis: Axis = dataclasses.field(default_factory=Axis)
    count: int = 0
    steps: int = 0
    first: float = 0.0
    last: float = 0.0
    log_evidence: float = 0.0
    reading: tuple[float, ...] = (math.nan,) * 4
    quiet: int = 1
    state: tuple[np.ndarray, ...] = ()
