"""The file in which `jaxcp stream` keeps its points."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from jaxcp.cli.output import say
from jaxcp.errors import InputError

_SECONDS_BETWEEN_SAVES = 2.0


@contextlib.contextmanager
def locked(path: str | None) -> Iterator[None]:
    """Keep other runs off a state file, since the last to save would lose the others' points.

    The system holds the lock, and so frees it however the process ends. It is on a file beside the state,
    because each save replaces the state with a new file.
    """
    with contextlib.ExitStack() as stack:
        if path is not None:
            target = Path(path).resolve()
            try:
                stack.enter_context(
                    filelock.FileLock(target.with_name(f".{target.name[:200]}.lock"), timeout=0)
                )
            except filelock.Timeout:
                raise InputError(
                    f"--state {path} is in use by another jaxcp stream: let that one end, or give each "
                    "a file of its own"
                ) from None
            except (OSError, NotImplementedError) as error:
                raise InputError(
                    f"--state {path} cannot be locked ({error}): keep it on another disk"
                ) from None
        yield


class Saver:
    """Saves what has changed, every two seconds, whether points are coming or not.

    Args:
        write: Saves the state.
        version: Gives something that changes whenever the state does.
    """

    def __init__(self, write: Callable[[], None], version: Callable[[], object]) -> None:
        self._write = write
        self._version = version
        self._saved = version()
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def save(self) -> None:
        if (version := self._version()) != self._saved:
            self._write()
        self._saved = version
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.save()

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """While nothing changes the state, another thread saves it when that falls due."""
        if self._version() == self._saved:
            yield
            return
        timer = threading.Timer(self._due - time.monotonic(), self._save_or_say)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _save_or_say(self) -> None:
        try:
            self.save()
        except InputError as error:
            say(f"warning: {error}")  # It is still due, so the next point or the end tries again.
