"""Whether a column runs one way in each of a table's series, as an x does."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxcp.data.files.cells import Column
from jaxcp.errors import InputError

#: The rows of each series in a table.
Groups: TypeAlias = Sequence[np.ndarray]


def steps_within(values: np.ndarray, groups: Groups) -> list[np.ndarray]:
    """For each series, the steps from each value that could be read to the next."""
    with np.errstate(invalid="ignore", over="ignore"):
        return [np.diff(own[np.isfinite(own)]) for own in (values[rows] for rows in groups)]


def runs_one_way(values: np.ndarray, groups: Groups) -> bool:
    """Whether each series is in order, oldest or newest first."""
    return all((steps >= 0).all() or (steps <= 0).all() for steps in steps_within(values, groups))


def unevenness(values: np.ndarray, groups: Groups) -> float:
    """The longest step over the median one, or over the shorter of the middle two."""
    steps = np.sort(abs(np.concatenate(steps_within(values, groups))))
    steps = steps[steps > 0]
    return float(steps[-1] / steps[(len(steps) - 1) // 2]) if len(steps) else 1.0


def out_of_order(column: Column, values: np.ndarray, groups: Groups, remedy: str) -> InputError:
    """The error for the first row that goes against the way that most of its series runs."""
    rows = next(rows[np.isfinite(values[rows])] for rows in groups if not runs_one_way(values, [rows]))
    signs = np.sign(np.diff(values[rows]))
    row = rows[np.argmax(signs == (-1 if signs.sum() >= 0 else 1)) + 1]
    return column.error(row, f"would be moved out of the file's order, and {remedy}, or pass --x none")
