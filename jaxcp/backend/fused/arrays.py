"""Arrays inside a kernel, where the threads of a block share one series.

An axis as long as the slots is distributed over the threads: element i of it, in a thread, is slot
i × threads + thread. Every thread holds all of every other axis. The values are NumPy arrays of C
expressions, of that local shape.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.core import ShapedArray

from jaxcp.backend.fused.source import Block, c_type, literal
from jaxcp.backend.jaxprs import UnsupportedError

Shape = Sequence[int]

#: The most values of one array that a thread may hold.
_MOST_VALUES = 1024

#: The fewest threads, and the widest value in bytes.
WARP = 32
_WIDEST = 8


@dataclasses.dataclass(frozen=True)
class Memory:
    """An array in row-major order at a pointer."""

    pointer: str


@dataclasses.dataclass(frozen=True)
class Splat:
    """An array of any shape that holds one value, the same in every thread."""

    expression: str


Value = np.ndarray | Memory | Splat


def each(function: Callable[..., str], *arrays: np.ndarray | str) -> np.ndarray:
    """Map a function of expressions over arrays of them, which broadcast."""
    operands = (np.asarray(array, object) for array in arrays)
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*operands), object)


def strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Threads:
    """The threads of one series, and the source that is being written for them.

    Attributes:
        block: Where statements go at present.
        shared_bytes: The shared memory that the kernel needs so far.
    """

    def __init__(self, slots: int, count: int) -> None:
        self.slots = slots
        self.count = count
        self.slots_per_thread = -(-slots // count)
        self.block = Block()
        self.shared_bytes = _WIDEST

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Write the body of a loop or a branch."""
        outer = self.block
        self.block = outer.child()
        yield
        self.block = outer

    def render(self, ending: str = "") -> str:
        text = self.block.render(ending)
        self.share(self.block.widest_reduction * self.count // WARP)
        return text

    def share(self, values: int, itemsize: int = _WIDEST) -> None:
        self.shared_bytes = max(self.shared_bytes, values * itemsize)

    def slot_axis(self, shape: Shape) -> int | None:
        axes = [axis for axis, size in enumerate(shape) if size == self.slots]
        if len(axes) > 1:
            raise UnsupportedError("it cannot pair every particle with every other")
        return axes[0] if axes else None

    def local_shape(self, shape: Shape) -> tuple[int, ...]:
        distributed = self.slot_axis(shape)
        local = tuple(
            self.slots_per_thread if axis == distributed else size for axis, size in enumerate(shape)
        )
        if math.prod(local) > _MOST_VALUES:
            raise UnsupportedError(f"an array of shape {tuple(shape)} is too large for its registers")
        return local

    def _along(self, shape: Shape, axis: int, expressions: list[str]) -> np.ndarray:
        others = [other for other in range(len(shape)) if other != axis]
        return np.broadcast_to(np.expand_dims(np.array(expressions, object), others), self.local_shape(shape))

    def iota(self, shape: Shape, axis: int) -> np.ndarray:
        """Each element's index along an axis. Threads with none to spare repeat the last slot."""
        if shape[axis] != self.slots:
            return self._along(shape, axis, [str(index) for index in range(shape[axis])])
        slots = [f"(thread + {index * self.count})" for index in range(self.slots_per_thread)]
        if self.slots % self.count:
            slots[-1] = f"lesser({slots[-1]}, {self.slots - 1})"
        return self._along(shape, axis, slots)

    def owned(self, shape: Shape) -> np.ndarray:
        """For each element, a condition that holds in just one of the threads which have it."""
        axis = self.slot_axis(shape)
        if axis is None:
            return np.full(shape, "thread == 0", object)
        conditions = ["true"] * self.slots_per_thread
        if self.slots % self.count:
            conditions[-1] = f"thread < {self.slots % self.count}"
        return self._along(shape, axis, conditions)

    def offsets(self, shape: Shape) -> np.ndarray:
        """Each element's place in row-major order."""
        offsets = np.full(self.local_shape(shape), "0", object)
        for axis, stride in enumerate(strides(shape)):
            offsets = each(f"{{}} + {{}} * {stride}".format, offsets, self.iota(shape, axis))
        return offsets

    def compute(self, dtype: np.dtype, form: str, *operands: np.ndarray | str) -> np.ndarray:
        """Apply a format string to each element of the operands."""
        kind = c_type(dtype)
        return each(lambda *terms: self.block.let(kind, form.format(*terms)), *operands)

    def constant(self, value: np.ndarray, aval: ShapedArray) -> Value:
        table = np.asarray(value, aval.dtype)
        if table.size and (table == table.flat[0]).all():
            return Splat(literal(table.flat[0], aval.dtype))
        if self.local_shape(aval.shape) != aval.shape:
            raise UnsupportedError("it cannot hold a constant with an entry for each particle")
        return each(functools.partial(literal, dtype=aval.dtype), table)

    def registers(self, value: Value, aval: ShapedArray) -> np.ndarray:
        """The value as expressions, loaded if need be."""
        if isinstance(value, Memory):
            return self.compute(aval.dtype, value.pointer + "[{}]", self.offsets(aval.shape))
        expressions = np.asarray(value.expression if isinstance(value, Splat) else value, object)
        return np.broadcast_to(expressions, self.local_shape(aval.shape))

    def stores(self, value: Value, aval: ShapedArray, target: Memory) -> list[str]:
        """The lines that write a value to memory."""
        if isinstance(value, Memory | Splat):
            item = value.expression if isinstance(value, Splat) else f"{value.pointer}[i]"
            loop = f"#pragma unroll 1\nfor (long long i = thread; i < {aval.size}; i += THREADS)"
            return [f"{loop} {target.pointer}[i] = {item};"]
        form = f"if ({{}}) {target.pointer}[{{}}] = {{}};"
        return list(each(form.format, self.owned(aval.shape), self.offsets(aval.shape), value).flat)

    def exchange(
        self, value: Value, aval: ShapedArray, offsets: np.ndarray, updates: Sequence[str] = ()
    ) -> np.ndarray:
        """Read any elements of an array, whichever threads hold them.

        Args:
            offsets: The places to read, in row-major order.
            updates: Lines that first change the array, which they know as `table`.
        """
        kind = c_type(aval.dtype)
        if isinstance(value, Memory) and not updates:
            return self.compute(aval.dtype, value.pointer + "[{}]", offsets)
        self.share(aval.size, aval.dtype.itemsize)
        names = each(lambda _: self.block.name(), offsets)
        lines = [
            *(f"{kind} {name};" for name in names.flat),
            f"{{ {kind} *table = ({kind} *)shared;",
            "barrier();",
            *self.stores(value, aval, Memory("table")),
            "barrier();",
            *([*updates, "barrier();"] if updates else []),
            *each("{} = table[{}];".format, names, offsets).flat,
            "}",
        ]
        if names.size:
            self.block.add("\n".join(lines), list(names.flat))
        return names
