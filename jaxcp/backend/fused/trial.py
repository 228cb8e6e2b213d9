"""The trial of a new kernel: one launch over several synthetic series, each of which must come out right."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jax.extend.core import ClosedJaxpr

Arrays = Sequence[np.ndarray]

#: The series in a trial, and how often each is drawn again in search of one that can judge a kernel.
SERIES = 6
_DRAWS = 30


class Loop(Protocol):
    """A loop over one series that may become a kernel."""

    @property
    def jaxpr(self) -> ClosedJaxpr: ...

    @property
    def slots(self) -> int: ...

    def on_host(self, arguments: Arrays) -> Arrays:
        """Its results on the portable path, on the CPU."""

    def test_inputs(self, random: np.random.Generator, series: int) -> list[Arrays]:
        """Arguments for one series of a trial; and then any copies with their random choices perturbed."""

    def outcome(self, arguments: Arrays, results: Arrays) -> Arrays:
        """What is to be compared, given some results."""


class Case(NamedTuple):
    """One series' arguments, and their outcome on the portable path."""

    arguments: Arrays
    expected: Arrays


def cases(loop: Loop) -> list[Case]:
    """Series on which a correct kernel agrees with the portable path.

    Rounding can tip a random choice that is close, and all that follows then differs. So a series is used
    only if a perturbation far larger than rounding changes nothing. Nor is one used that gives NaN, as a
    broken kernel might too.

    Raises:
        ValueError: If too few can be used.
    """
    random = np.random.default_rng(0)

    def outcome(arguments: Arrays) -> Arrays:
        return loop.outcome(arguments, loop.on_host(arguments))

    def case(series: int) -> Case | None:
        for _ in range(_DRAWS):
            arguments, *perturbed = loop.test_inputs(random, series)
            expected = outcome(arguments)
            is_valid = not any(np.isnan(array).any() for array in expected)
            if is_valid and all(all(map(np.array_equal, outcome(each), expected)) for each in perturbed):
                return Case(arguments, expected)
        return None

    found = list(filter(None, map(case, range(SERIES))))
    if 2 * len(found) <= SERIES:
        raise ValueError("the model gives NaN on the synthetic series, or hangs on their rounding")
    return found


def operands(batch: Sequence[Case]) -> list[np.ndarray]:
    """The arguments, with a first axis for the series."""
    return [np.stack(each) for each in zip(*(case.arguments for case in batch), strict=True)]


def passes(loop: Loop, batch: Sequence[Case], results: Arrays) -> bool:
    """Whether a kernel's results for `operands` are right in every series."""
    return all(
        all(map(agree, loop.outcome(case.arguments, [result[row] for result in results]), case.expected))
        for row, case in enumerate(batch)
    )


def agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether two arrays are equal, but for the rounding that builds up over a few hundred points."""
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    scale = np.abs(expected).max(initial=1, where=np.isfinite(expected))
    tolerance = np.finfo(expected.dtype).eps ** 0.4
    return np.allclose(found, expected, rtol=0, atol=tolerance * scale)
