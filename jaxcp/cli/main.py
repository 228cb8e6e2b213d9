"""The `jaxcp` command: checks that need no JAX, then the work, then a clean exit."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxcp.cli.arguments import parse
from jaxcp.cli.output import OutputError, say
from jaxcp.core.extras import MissingExtraError
from jaxcp.errors import InputError, NumericalError

#: EX_IOERR, of the BSD list that many programs follow.
_CANNOT_WRITE = 74

_SUFFIXES = {
    "out": (".csv", ".json", ".jaxcp"),
    "plot": (".png", ".svg", ".pdf", ".jpg", ".jpeg"),
    "state": None,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a numerical failure."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        _check_paths(arguments)
        # tqdm's own lock is shared between processes, and `run` leaves too abruptly to release it.
        importlib.import_module("tqdm").tqdm.set_lock(threading.RLock())
        status = importlib.import_module(f"jaxcp.cli.{arguments.command}").command(arguments)
    except (InputError, MissingExtraError, NumericalError) as error:
        say(f"error: {error}")
        return 1 if isinstance(error, NumericalError) else 2
    except OutputError as error:
        say(f"error: {error}")
        return _CANNOT_WRITE
    except BrokenPipeError:
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    return status


def run() -> NoReturn:
    """The process's entry point. It leaves without waiting for threads that may be compiling."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if stream is not None]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    for stream in streams:
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)


def _check_paths(arguments: argparse.Namespace) -> None:
    if getattr(arguments, "example", False):
        arguments.file = str(Path(__file__).parents[1] / "data" / "example.csv")
    source = Path(arguments.file)
    if arguments.file != "-" and (not source.exists() or source.is_dir()):
        raise InputError(
            f"cannot read {source}: {'it is a folder' if source.is_dir() else 'there is no such file'}"
        )
    for flag, suffixes in _SUFFIXES.items():
        if (name := getattr(arguments, flag, None)) is None:
            continue
        target = Path(name)
        if target.exists() and os.path.samestat(
            target.stat(), os.fstat(0) if arguments.file == "-" else source.stat()
        ):
            raise InputError(f"--{flag} {name} is the input file: choose another name")
        if suffixes and target.suffix.lower() not in suffixes:
            raise InputError(f"--{flag} {name}: the name must end in {', '.join(suffixes)}")
        if target.is_dir() or not os.access(target.resolve().parent, os.W_OK):
            raise InputError(
                f"--{flag} {name}: cannot write there; check that its folder exists and may be written to"
            )
