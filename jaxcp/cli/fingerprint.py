"""What `jaxcp stream` remembers of its input. Its size does not grow."""

import array
import collections
import hashlib
import math
from collections.abc import Iterable

import numpy as np

from jaxcp.cli.matching import REFUSED, Entry, number_of
from jaxcp.data.files.lines import Point
from jaxcp.storage.saved import Bookmark

#: How many rows are kept from the start of the stream, and from its end.
FIRST_ROWS, LAST_ROWS = 100, 10_000

#: The values in a landmark. Past so many landmarks, every other one is dropped.
RUN, _MOST_LANDMARKS = 24, 10_000


class Run:
    """The latest values of y. Their hash is a landmark, by which that part of a stream is recognised."""

    def __init__(self, values: Iterable[float] = ()) -> None:
        self.values = collections.deque(values, RUN)

    @property
    def landmark(self) -> int:
        packed = array.array("d", (math.inf if math.isnan(y) else y for y in self.values))
        return int.from_bytes(hashlib.blake2b(packed, digest_size=8).digest(), signed=True)


class Fingerprint:
    """A stream's first and last rows, and landmarks between them. `Bookmark` describes the attributes."""

    def __init__(self, saved: Bookmark) -> None:
        self.rows, self.refused, self.units, self.is_cut = (
            saved.rows,
            saved.refused,
            saved.units,
            saved.is_cut,
        )
        self.first: list[Entry] = [(x, y) for x, y in saved.first.tolist()]
        self.last = collections.deque[Entry](((x, y) for x, y in saved.last.tolist()), LAST_ROWS)
        self.landmarks: list[int] = saved.landmarks.tolist()
        self.spacing = saved.spacing
        self._run = Run(y for _, y in self.last if not math.isinf(y))

    def add(self, point: Point) -> None:
        entries = [*[REFUSED] * min(self.refused, LAST_ROWS // 2), (number_of(point.x), point.y)]
        if len(self.first) == self.rows:
            self.first += entries[: FIRST_ROWS - self.rows]
        self.last += entries
        self.rows += self.refused + 1
        self.refused, self.units, self.is_cut = 0, point.units, False
        self._run.values.append(point.y)
        if self.rows % self.spacing == 0:
            self.landmarks.append(self._run.landmark)
            if len(self.landmarks) > _MOST_LANDMARKS:
                self.landmarks, self.spacing = self.landmarks[::2], 2 * self.spacing

    def completes_last(self, point: Point) -> bool:
        """Whether a point may be the last one, whose line was cut short, now that it is whole."""
        x, y = self.last[-1]
        has_its_x = point.x is None or number_of(point.x) == x
        is_longer = math.isnan(y) or repr(point.y).startswith(repr(y).removesuffix(".0"))
        return has_its_x and is_longer and repr(point.y) != repr(y)

    def amend_last(self, y: float) -> None:
        self.last[-1], self.is_cut = (self.last[-1][0], y), False
        if len(self.first) == self.rows:
            self.first[-1] = self.last[-1]

    def as_saved(self) -> Bookmark:
        first, last = (np.array(entries, float).reshape(-1, 2) for entries in (self.first, self.last))
        landmarks = np.array(self.landmarks, np.int64)
        return Bookmark(
            self.rows, self.refused, self.units, first, last, landmarks, self.spacing, self.is_cut
        )
