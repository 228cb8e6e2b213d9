"""Running many analyses: on threads for a CPU, in lockstep batches for other devices.

An analysis is a generator. It yields each `Call` to a compiled program and is sent the result, so
it can be written for one series, with ordinary `if`s, and still share a `vmap` with others.
"""

import collections
import contextlib
import functools
import operator
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcp.core.programs import compiled, is_compiled, signature
from jaxcp.errors import InputError, NumericalError
from jaxcp.inference.sharding import sharded

T = TypeVar("T")


class Call(NamedTuple):
    """A jitted program, its traced arguments and its static keywords.

    `sequel` yields the calls that are likely to follow, and is sent only the shapes of their results.
    `partner` is the very next call, if it does not depend on this one: a spare core may start on it.
    """

    stage: str
    program: Callable[..., Any]
    arguments: tuple[Any, ...]
    static: dict[str, Any]
    sequel: "Job[None] | None" = None
    partner: "Call | None" = None

    @property
    def work(self) -> tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]:
        return self.program, self.arguments, self.static


Job = Generator[Call, Any, T]

#: What can go wrong with one series and leave the others sound.
Failure = InputError | NumericalError


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(job: Job[T], dtype: str, report: Callable[[str], None] = lambda stage: None, spare: bool = True) -> T:
    """Run one job to its end. A `spare` core compiles a call's sequel, or runs its partner."""
    spare, ahead = spare and cores() > 1, None
    with jax.enable_x64(dtype == "float64"), _threads(2) as helpers:
        result = None
        while True:
            try:
                call = job.send(result)
            except StopIteration as stop:
                return stop.value
            report(call.stage)
            if ahead is not None:
                result, ahead = ahead.result(), None
                continue
            if spare and call.sequel and not is_compiled(*call.work):
                helpers.submit(_compile, call.sequel, dtype)
            if spare and call.partner:
                ahead = helpers.submit(_answer, call.partner, dtype)
            result = _answer(call, dtype)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an error or a Ctrl-C does not wait for."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _answer(call: Call, dtype: str) -> Any:
    with jax.enable_x64(dtype == "float64"):
        return jax.block_until_ready(compiled(*call.work)(*call.arguments))


def _compile(sequel: Job[None], dtype: str) -> None:
    # Besides the sequel's end, this passes over any fault, which the call itself will then meet.
    with jax.enable_x64(dtype == "float64"), contextlib.suppress(Exception):
        shapes = None
        while True:
            shapes = compiled(*sequel.send(shapes).work).out_info


def run_on_threads(jobs: Sequence[Job[T]], dtype: str, workers: int) -> Iterator[T | Failure]:
    """Run jobs side by side, and give their results in order. Compiled code frees the GIL."""

    def attempt(job: Job[T]) -> T | Failure:
        try:
            return run(job, dtype, spare=len(jobs) < cores())
        except (InputError, NumericalError) as error:
            return error.with_traceback(None)

    with _threads(workers) as pool:
        yield from pool.map(attempt, jobs)


def run_in_lockstep(
    jobs: Sequence[Job[T]], dtype: str, size: int, mesh: Mesh | None
) -> Iterator[T | Failure]:
    """Run `size` jobs at a time, joining calls of the same shape into one batched call."""
    for first in range(0, len(jobs), size):
        chunk = jobs[first : first + size]
        replies: dict[int, Any] = dict.fromkeys(range(len(chunk)))
        results: dict[int, T | Failure] = {}
        with jax.enable_x64(dtype == "float64"):
            while replies:
                groups: dict[Any, dict[int, Call]] = collections.defaultdict(dict)
                for number, reply in sorted(replies.items()):
                    try:
                        call = chunk[number].send(reply)
                        groups[signature(*call.work)][number] = call
                    except StopIteration as stop:
                        results[number] = stop.value
                    except (InputError, NumericalError) as error:
                        results[number] = error.with_traceback(None)
                replies = {}
                for group in groups.values():
                    replies.update(zip(group, _together(list(group.values()), size, mesh), strict=True))
        yield from (results[number] for number in range(len(chunk)))


@functools.lru_cache(maxsize=64)
def _batched(program: Callable[..., Any], static: tuple, mesh: Mesh | None) -> Callable[..., Any]:
    one = functools.partial(program, **dict(static))
    return jax.jit(jax.vmap(one)) if mesh is None else sharded(one, mesh)


def _together(calls: list[Call], size: int, mesh: Mesh | None) -> list[Any]:
    # Groups are padded to a few sizes, each of which compiles once.
    padded = calls + calls[-1:] * (min(size, 4 ** (((len(calls) - 1).bit_length() + 1) // 2)) - len(calls))
    arguments = jax.tree.map(lambda *leaves: np.stack(leaves), *(call.arguments for call in padded))
    result = jax.device_get(_batched(calls[0].program, tuple(calls[0].static.items()), mesh)(*arguments))
    return [jax.tree.map(operator.itemgetter(row), result) for row in range(len(calls))]
