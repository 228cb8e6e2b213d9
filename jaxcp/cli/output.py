"""What the commands write. It imports nothing heavy."""

import contextlib
import sys

from jaxcp.core.words import printable


class OutputError(Exception):
    """Standard output cannot be written to, as when its disk is full."""


def say(message: str) -> None:
    """Tell the user something, apart from the output. If that cannot be done, the work still goes on."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:
            print(f"jaxcp: {printable(message)}", file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write a line of output now. A pipe that its reader closed raises `BrokenPipeError`."""
    if sys.stdout is None:
        raise OutputError("cannot write to standard output: it is closed")
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"cannot write to standard output: {error.strerror or error}") from None
