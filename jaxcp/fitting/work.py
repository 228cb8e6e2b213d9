"""The one place where the analyses of several series, channels or settings are put side by side.

An analysis is written for one series, as a generator. Where it needs compiled programs it yields their
calls, and is sent their outcomes. So it neither knows nor cares whether those ran alone or in a batch.
"""

import collections
import enum
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from jaxcp.backend.calls import Backend, Call, Outcome
from jaxcp.errors import InputError, NumericalError

T = TypeVar("T")

#: Why an analysis stopped.
Failure: TypeAlias = InputError | NumericalError


class Stage(enum.IntEnum):
    """What calls are for, in the order in which an analysis usually comes to them."""

    READING = enum.auto()
    LEARNING = enum.auto()
    FILTERING = enum.auto()
    SMOOTHING = enum.auto()
    DRAWING = enum.auto()


class Calls(NamedTuple):
    """Calls that do not depend on each other."""

    stage: Stage
    calls: Sequence[Call]


Work: TypeAlias = Generator[Calls, list[Outcome], T]


def together(works: Iterable[Work[T]]) -> Work[list[T]]:
    """Several parts of one analysis, with their calls made at the same time."""
    pending = dict(enumerate(works))
    replies: dict[int, list[Outcome] | None] = dict.fromkeys(pending)
    asked: dict[int, Calls] = {}
    results: dict[int, T] = {}
    while True:
        for number, reply in replies.items():
            try:
                asked[number] = pending[number].send(reply)  # type: ignore[arg-type]
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in pending]
        stage, due = _earliest(asked)
        outcomes = iter((yield Calls(stage, [call for calls in due.values() for call in calls])))
        replies = {number: [next(outcomes) for _ in calls] for number, calls in due.items()}


def _earliest(asked: dict[int, Calls]) -> tuple[Stage, dict[int, Sequence[Call]]]:
    """Take the calls of the earliest stage. Those who are further on wait, and so later batches are full."""
    stage = min(own.stage for own in asked.values())
    return stage, {
        number: asked.pop(number).calls for number in sorted(asked) if asked[number].stage == stage
    }


def run(backend: Backend, works: Sequence[Work[T]]) -> Iterator[tuple[int, T | Failure]]:
    """Take each series' analysis to its end. One that fails gives its error, and the others go on."""
    asked: dict[int, Calls] = {}

    def resume(
        number: int, replies: Sequence[Outcome | InputError] | None
    ) -> Iterator[tuple[int, T | Failure]]:
        try:
            if refusal := next((each for each in replies or () if isinstance(each, InputError)), None):
                raise refusal
            asked[number] = works[number].send(replies)  # type: ignore[arg-type]
        except StopIteration as end:
            yield number, end.value
        except (InputError, NumericalError) as error:
            works[number].close()
            yield number, error.with_traceback(None)

    for number in range(len(works)):
        yield from resume(number, None)
    while asked:
        stage, due = _earliest(asked)
        backend.announce(stage.name.lower())
        owners = [(number, place) for number, calls in due.items() for place in range(len(calls))]
        replies: dict[int, dict[int, Outcome | InputError]] = collections.defaultdict(dict)
        # A series reads its outcomes as soon as it has them all, so that a batch's are never all held.
        for call, outcome in backend.run([due[number][place] for number, place in owners]):
            number, place = owners[call]
            replies[number][place] = outcome
            if len(replies[number]) == len(due[number]):
                yield from resume(number, [reply for _, reply in sorted(replies.pop(number).items())])
