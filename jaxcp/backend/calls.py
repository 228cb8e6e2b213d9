"""Calls to compiled programs, and the backend that makes them one at a time."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxcp.backend import devices, programs
from jaxcp.backend.devices import Context
from jaxcp.backend.fused import build
from jaxcp.errors import InputError


class Kept(NamedTuple):
    """One series' result, left on the device: all of `arrays`, or one `row` of each."""

    arrays: PyTree
    row: int | None = None


class Call(NamedTuple):
    """One series' work: `program(active, source, *arguments, **static)`.

    The program returns a report, which comes to the host, and anything that is to stay on the
    device. It should do next to nothing where `active` is false, as it is for a batch's padding.

    Attributes:
        bytes_needed: Roughly the memory that it needs.
        source: What an earlier call kept.
        keep: Whether a later call needs what this one leaves on the device.
        alike: How many calls like it each series makes at once. A batch has room for them all, if it can.
    """

    program: Callable[..., tuple[PyTree, PyTree]]
    arguments: tuple[PyTree, ...]
    static: dict[str, Hashable]
    bytes_needed: float
    source: Kept | None = None
    keep: bool = False
    alike: int = 1


class Outcome(NamedTuple):
    """What a call gave, and how its filter ran: `"fused"`, `"portable"`, or None if it has none."""

    report: PyTree
    kept: Kept | None
    kernel: str | None


#: The number of a call, and its outcome or else the reason why the device cannot hold it.
Reply = tuple[int, Outcome | InputError]

Announce = Callable[[str], None]


class Backend:
    """Runs the calls of one stage.

    Attributes:
        context: The device, the precision and the user's JAX settings.
        helpers: Threads for spare cores, or None if there are none.
        announce: Is told the name of each stage as it starts.
        device: Where the work runs, in words.
    """

    def __init__(self, context: Context, helpers: ThreadPoolExecutor | None, announce: Announce) -> None:
        self.context = context
        self.helpers = helpers
        self.announce = announce
        self.device = devices.describe([context.device])
        self._may_fuse = True

    def run(self, calls: Sequence[Call]) -> Iterator[Reply]:
        """Make calls that do not depend on each other. The replies may come in any order."""
        raise NotImplementedError

    def _signature(self, call: Call) -> programs.Request:
        """The program that serves a call, and the shapes that it is compiled for."""
        raise NotImplementedError

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        with self.context.entered(), contextlib.nullcontext() if self._may_fuse else build.turned_off():
            yield

    def _stop_fusing(self, call: Call) -> bool:
        """After one series ran out of memory: give up its fused kernel and scratch space, if it had them."""
        with self._entered():
            request = self._signature(call)
            if not (programs.is_compiled(request) and programs.compiled(*request).kernel == "fused"):
                return False
        self._may_fuse = False
        build.warn(f"the {self.device} ran out of memory with it")
        return True

    def _too_large(self, call: Call, remedy: str = "") -> InputError:
        return InputError(
            f"the {self.device} ran out of memory on work that needs about {call.bytes_needed / 1e9:,.2f} GB "
            f"for each series: {remedy}lower draws or particles, or free some of its memory"
        )


class OneAtATime(Backend):
    """Each call as it stands, with no batch axis. That is the quickest way on a CPU."""

    def _signature(self, call: Call) -> programs.Request:
        source = call.source and call.source.arrays
        return programs.Request(call.program, (np.True_, source, *call.arguments), call.static)

    def run(self, calls: Sequence[Call]) -> Iterator[Reply]:
        return enumerate((self.helpers.map if self.helpers and len(calls) > 1 else map)(self._one, calls))

    def _one(self, call: Call) -> Outcome | InputError:
        try:
            with self._entered():
                request = self._signature(call)
                program = programs.compiled(*request)
                report, kept = program(*request.arguments)
                return Outcome(programs.on_host(report), Kept(kept) if call.keep else None, program.kernel)
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
        return self._one(call) if self._stop_fusing(call) else self._too_large(call)
