"""Finding a stream's place in an input that starts from the beginning again."""

import itertools
from collections.abc import Iterator

from jaxcp.data.files.lines import Point
from jaxcp.errors import InputError
from jaxcp.storage.saved import Bookmark

#: What a row of data gives.
Item = Point | InputError


def fingerprint(point: Point) -> str:
    return f"{point.x} {point.y}"


def unseen(items: Iterator[Item], points: int, bookmark: Bookmark | None) -> tuple[int, Iterator[Item]]:
    """How many rows come before the first that a state has not seen, and the rest.

    Rows are counted whether or not they can be read now, since that may depend on the rows after them.
    """
    if bookmark is None:
        return _after_readable(items, points)
    skipped = sum(1 for _ in itertools.islice(items, points - 1)) if points else 0
    # The user may since have removed rows that were refused, so the last point may come that much sooner.
    unsure = list(itertools.islice(items, bookmark.rows - skipped))
    ends = [
        end
        for end, item in enumerate(unsure, start=1)
        if isinstance(item, Point) and fingerprint(item) == bookmark.last
    ]
    end = ends[-1] if ends else len(unsure)
    return skipped + end, itertools.chain(unsure[end:], items)


def _after_readable(items: Iterator[Item], points: int) -> tuple[int, Iterator[Item]]:
    """A state that Python or an earlier release saved tells only how many points it has."""
    rows = 0
    last = None
    while points and (item := next(items, None)) is not None:
        rows += 1
        if isinstance(item, Point) and (item.x is None or last is None or item.x >= last):
            points -= 1
            last = item.x
    return rows, items
