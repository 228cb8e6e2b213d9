"""Calls of one shape together, as an accelerator wants them."""

import collections
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Bool, Int, PyTree

from jaxcp.backend import devices, programs
from jaxcp.backend.calls import Announce, Backend, Call, Kept, Outcome, Reply
from jaxcp.backend.devices import Context
from jaxcp.backend.spreading import SERIES, spread
from jaxcp.errors import InputError

#: The share of a device's free memory that one call may take. The rest is for what earlier stages
#: keep there, and for the error of our estimates.
_MEMORY_SHARE = 0.5

#: A batch's reports come to the host in parts of about this size, so that padding stays behind.
_PART_BYTES = 2**25
_MOST_PARTS = 32


class Batched(Backend):
    """Calls of one shape together, under `vmap` and across a mesh.

    Each program has one batch size, and a batch that is short is padded. So how many series
    reach a stage never calls for another compilation.

    Args:
        mesh: The devices, along the axis "series".
        most: The most series in one call.
        memory: The most bytes for one call, over all the devices.
    """

    def __init__(
        self,
        context: Context,
        helpers: ThreadPoolExecutor | None,
        announce: Announce,
        mesh: Mesh,
        most: int,
        memory: float,
    ) -> None:
        super().__init__(context, helpers, announce)
        self.device = devices.describe(list(mesh.devices))
        self._mesh = mesh
        self._sharding = NamedSharding(mesh, SERIES)
        self._most = most
        self._memory = memory
        self._sizes: dict[Hashable, int] = {}

    def _kind(self, call: Call) -> Hashable:
        return call.program, tuple(call.static.items()), programs.shapes_of(call.arguments), call.bytes_needed

    def _size(self, call: Call) -> int:
        """The batch size. Where memory sets it, it is a power of 2 that a little less would not change."""
        room = max(self._memory / self._mesh.size / call.bytes_needed, 1)
        most = self._most << (call.alike - 1).bit_length()
        each_device = min(-(-most // self._mesh.size), 2 ** int(math.log2(room)))
        return self._sizes.setdefault(self._kind(call), each_device * self._mesh.size)

    def _signature(self, call: Call) -> programs.Request:
        size = self._size(call)

        def shape(leaf: Array, *batch: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*batch, *leaf.shape), leaf.dtype, sharding=self._sharding)

        each = jax.tree.map(lambda leaf: shape(leaf, size), (np.True_, np.int32(0), call.arguments))
        source = jax.tree.map(shape, call.source and call.source.arrays)
        static = {"program": call.program, "static": tuple(call.static.items()), "mesh": self._mesh}
        return programs.Request(_over_batch, (source, *each), static, self._mesh)

    def run(self, calls: Sequence[Call]) -> Iterator[Reply]:
        groups = collections.defaultdict(list)
        for number, call in enumerate(calls):
            groups[self._kind(call), id(call.source and call.source.arrays), call.keep].append(number)
        for numbers in groups.values():
            while numbers:
                batch = numbers[: self._size(calls[numbers[0]])]
                try:
                    with self._entered():
                        outcomes = self._together([calls[number] for number in batch])
                except Exception as error:
                    if not devices.is_out_of_memory(error):
                        raise
                    if self._shrink(calls[batch[0]]):
                        continue
                    if self._stop_fusing(calls[batch[0]]):
                        self._sizes.clear()
                        continue
                    outcomes = (self._too_large(calls[number]) for number in batch)
                yield from zip(batch, outcomes, strict=True)
                numbers = numbers[len(batch) :]

    def _shrink(self, call: Call) -> bool:
        """After running out of memory: halve this program's batch, if it can be."""
        if self._mesh.is_multi_process:
            # The other hosts may not have run out, and would go on at the old size.
            raise self._too_large(call, "lower batch_size, ") from None
        each_device = self._size(call) // self._mesh.size
        self._sizes[self._kind(call)] = max(each_device // 2, 1) * self._mesh.size
        return each_device > 1

    def _together(self, calls: Sequence[Call]) -> Iterator[Outcome | InputError]:
        """Run one batch to its end. The reports are fetched as they are asked for."""
        first = calls[0]
        size = self._size(first)
        program = programs.compiled(*self._signature(first))
        real = np.arange(size) < len(calls)
        origins = np.minimum(np.arange(size), len(calls) - 1)
        rows = np.array([call.source.row if call.source else 0 for call in calls], np.int32)[origins]
        arguments = jax.tree.map(
            lambda *leaves: np.array(leaves)[origins], *(call.arguments for call in calls)
        )
        placed = jax.tree.map(
            lambda array: jax.make_array_from_callback(array.shape, self._sharding, array.__getitem__),
            (real, rows, arguments),
        )
        parts, kept = jax.block_until_ready(program(first.source and first.source.arrays, *placed))

        step = len(jax.tree.leaves(parts[0])[0])
        reports = _fetched(parts[: -(-len(calls) // step)], step)
        places = [Kept(kept, row) if first.keep else None for row in range(len(calls))]
        return (Outcome(next(reports), place, program.kernel) for place in places)


def _fetched(parts: list[PyTree], rows: int) -> Iterator[PyTree]:
    """Each row of each part, on the host. The next part travels while this one is read."""
    while parts:
        for leaf in jax.tree.leaves(parts[:2]):
            leaf.copy_to_host_async()
        leaves, structure = jax.tree.flatten(jax.device_get(parts.pop(0)))
        for row in range(rows):
            yield jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])


def _over_batch(
    source: PyTree,
    active: Bool[Array, "series"],
    rows: Int[Array, "series"],
    arguments: tuple[PyTree, ...],
    *,
    program: Callable[..., tuple[PyTree, PyTree]],
    static: tuple[tuple[str, Hashable], ...],
    mesh: Mesh,
) -> tuple[list[PyTree], PyTree]:
    """The reports, in parts and on every device; and what is kept, still split among the devices."""
    sources = jax.tree.map(lambda leaf: leaf[rows], source)
    reports, kept = spread(functools.partial(program, **dict(static)), mesh, active, sources, *arguments)
    total = sum(leaf.nbytes for leaf in jax.tree.leaves(reports))
    step = -(-len(rows) // min(total // _PART_BYTES + 1, _MOST_PARTS))
    parts = [slice(first, first + step) for first in range(0, len(rows), step)]
    return [jax.tree.map(operator.itemgetter(part), reports) for part in parts], kept


def batch_memory(mesh: Mesh, limit: float) -> float:
    """The bytes for one call on a mesh, within a limit. Every host gets the same answer."""
    free = min(map(devices.free_memory, mesh.local_devices))
    # Every device gets the reports of the whole batch, so many devices hold little more than two do.
    memory = min(limit, _MEMORY_SHARE * free * min(mesh.size, 2))
    if not mesh.is_multi_process:
        return memory
    # In a form that is exact with or without 64-bit types.
    megabytes = np.int32(min(memory / 2**20, 2**31 - 1))
    return float(multihost_utils.process_allgather(megabytes).min()) * 2**20
