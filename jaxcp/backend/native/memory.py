"""Where a program's arrays lie: in one workspace, whose parts are used again as they fall free."""

import collections
import math
from typing import NamedTuple

from jaxcp.backend.native.graph import INDEX, Block, Dim, Node
from jaxcp.backend.native.instructions import Function, Value, literal

#: Every array starts on a cache line.
ALIGNMENT = 64

#: The start of the workspace takes the writes that a scatter drops: one vector's worth.
_DISCARDED = 256

WORKSPACE = "%workspace"


class Buffer(NamedTuple):
    """Storage for an array, so many bytes past a pointer. If it has an `owner`, that block may free it."""

    base: str
    offset: int = 0
    size: Dim = 0
    owner: Block | None = None


def bytes_of(node: Node) -> Dim:
    return math.prod(node.shape) * node.dtype.itemsize


class Memory:
    """Allocates buffers, and the sizes that are known only when the program is called.

    The caller passes a table: the value of each of `sizes`, and then the offset of each of `open_buffers`.

    Attributes:
        fixed_bytes: The part of the workspace whose layout is known now.
        sizes: Lengths and strides that were left open.
        open_buffers: The bytes of each buffer that depends on those.
    """

    def __init__(self) -> None:
        self.fixed_bytes = _DISCARDED
        self.sizes: dict[Dim, int] = {}
        self.open_buffers: list[Dim] = []
        self._free: dict[Dim, list[Buffer]] = collections.defaultdict(list)

    def size(self, value: Dim) -> Value:
        if isinstance(value, int):
            return literal(value, INDEX)
        return Value(f"%size{self.sizes.setdefault(value, len(self.sizes))}", INDEX, 1)

    def allocate(self, node: Node, owner: Block) -> Buffer:
        size = bytes_of(node)
        if isinstance(size, int):
            size = -(-size // ALIGNMENT) * ALIGNMENT
        if self._free[size]:
            return self._free[size].pop()._replace(owner=owner)
        if isinstance(size, int):
            self.fixed_bytes += size
            return Buffer(WORKSPACE, self.fixed_bytes - size, size, owner)
        self.open_buffers.append(size)
        return Buffer(f"%buffer{len(self.open_buffers) - 1}", 0, size, owner)

    def free(self, buffer: Buffer, block: Block) -> None:
        if buffer.owner is block:
            self._free[buffer.size].append(buffer)

    def read_table(self, function: Function, table: str) -> None:
        """Define the registers that `size` and `allocate` have named."""

        def entry(number: int) -> str:
            return f"load i64, ptr {function.let(f'getelementptr i64, ptr {table}, i64 {number}')}"

        for number in self.sizes.values():
            function.do(f"%size{number} = {entry(number)}")
        for number in range(len(self.open_buffers)):
            offset = function.let(entry(len(self.sizes) + number))
            function.do(f"%buffer{number} = getelementptr i8, ptr {WORKSPACE}, i64 {offset}")
