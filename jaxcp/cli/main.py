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

from jaxcp.cli.arguments import parser
from jaxcp.core.extras import MissingExtraError
from jaxcp.errors import InputError, NumericalError

_SUFFIXES = {
    "out": (".csv", ".json", ".jaxcp"),
    "plot": (".png", ".svg", ".pdf", ".jpg", ".jpeg"),
    "state": None,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a numerical failure."""
    arguments = parser().parse_args(argv)
    try:
        _check_paths(arguments)
        # tqdm's own lock is shared between processes, and `run` leaves too abruptly to release it.
        importlib.import_module("tqdm").tqdm.set_lock(threading.RLock())
        status = importlib.import_module(f"jaxcp.cli.{arguments.command}").command(arguments)
        sys.stdout.flush()
    except (InputError, MissingExtraError, NumericalError) as error:
        print(f"jaxcp: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, NumericalError) else 2
    except BrokenPipeError:
        return 141
    except KeyboardInterrupt:
        print("jaxcp: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    return status


def run() -> NoReturn:
    """The process's entry point. It leaves without waiting for threads that may be compiling."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    for stream in (sys.stdout, sys.stderr):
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
