"""Telling the user that something is being compiled."""

import contextlib
import contextvars
import logging
import sys
from collections.abc import Callable, Iterator

from jaxcp.backend import cache

_log = logging.getLogger("jaxcp")

#: Is told, in a few words, that a compilation has begun; and then told None when it has ended.
Listener = Callable[[str | None], None]


def is_watched() -> bool:
    """Whether a person is likely to be looking: in a notebook, or at a terminal."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


_printed: set[str] = set()


def _print_once(words: str | None) -> None:
    if words and words not in _printed and is_watched():
        _printed.add(words)
        print(f"jaxcp: {words}", file=sys.stderr, flush=True)


listener: contextvars.ContextVar[Listener] = contextvars.ContextVar("listener", default=_print_once)


@contextlib.contextmanager
def told_to(own: Listener) -> Iterator[None]:
    """In this thread, tell a listener and print nothing."""
    token = listener.set(own)
    try:
        yield
    finally:
        listener.reset(token)


@contextlib.contextmanager
def compiling(name: str) -> Iterator[None]:
    """The time in which a program is compiled."""
    _log.info("compiling %s", name)
    once = "on this machine" if cache.folder() else "in this process"
    listener.get()(f"compiling for this kind of model, which happens once {once}")
    try:
        yield
    finally:
        listener.get()(None)


def left_to_xla(name: str, reason: object) -> None:
    """Say that a program takes the slower way, on a CPU."""
    _log.info("XLA compiles %s, which is slower, since %s", name, reason)
