"""One step of a schedule as a nest of loops, with vectors along the last axis."""

from typing import NamedTuple

import numpy as np

from jaxcp.backend.jaxprs import UnsupportedError
from jaxcp.backend.native.builder import first_element
from jaxcp.backend.native.graph import BOOL, INDEX, Dim, Node, View
from jaxcp.backend.native.instructions import Function, Value, literal, suffix, type_of
from jaxcp.backend.native.memory import WORKSPACE, Buffer, Memory
from jaxcp.backend.native.schedule import Step
from jaxcp.backend.reductions import identity

_BYTE = np.dtype(np.uint8)


class Frame(NamedTuple):
    """A function as it is written, and where it holds each node that has been computed.

    Attributes:
        vector_bytes: How many bytes of one array each iteration of a loop takes.
    """

    function: Function
    memory: Memory
    scalars: dict[Node, Value]
    buffers: dict[Node, Buffer]
    vector_bytes: int

    def scalar(self, node: Node) -> Value:
        if node.op == "constant":
            return literal(first_element(node), node.dtype)
        return self.memory.size(node.param) if node.op == "size" else self.scalars[node]

    def buffer(self, node: Node) -> Buffer:
        if node.op == "constant" and node not in self.buffers:
            declarations = self.function.module.declarations
            name = f"@constant{len(declarations)}"
            text = "".join(f"\\{byte:02x}" for byte in node.param)
            declarations[name] = f'{name} = private constant [{len(node.param)} x i8] c"{text}", align 8'
            self.buffers[node] = Buffer(name)
        # A buffer that nothing was written to may be read, if what is read is then not used.
        return Buffer(WORKSPACE) if node.op == "empty" and node not in self.buffers else self.buffers[node]

    def pointer(self, base: str, offset: int) -> str:
        return self.function.let(f"getelementptr i8, ptr {base}, i64 {offset}") if offset else base


class _Loop(NamedTuple):
    label: str
    counter: Value
    line: int
    length: Dim
    stride: int


class Sweep:
    """Writes the instructions of one step. The nodes' buffers must be in place."""

    def __init__(self, frame: Frame, step: Step) -> None:
        self._frame = frame
        self._function = frame.function
        self._step = step
        self._space = step.kind.space
        self._width = self._choose_width()
        self._counters: list[Value] = []
        self._mask: Value | None = None
        self._values: dict[Node, Value] = {}
        self._known: dict[object, Value] = {}

    def _choose_width(self) -> int:
        if not self._space or self._step.kind.serial:
            return 1
        floats = [node.dtype.itemsize for node in self._step.nodes if node.dtype.kind == "f"]
        width = self._frame.vector_bytes // max(floats, default=8)
        length = self._space[-1]
        if isinstance(length, int) and length <= width:
            return length
        return width // 2 if length % width != 0 and length % (width // 2) == 0 else width

    def write(self) -> None:
        function = self._function
        outer = [self._open(length, 1) for length in self._space[:-1]]
        self._counters = [loop.counter for loop in outer]
        totals = {
            node: literal(identity(node.param, node.dtype), node.dtype, self._width)
            for node in self._step.nodes
            if node.op in ("reduce", "running")
        }
        if self._space and self._space[-1] != self._width:
            before = function.label
            inner = self._open(self._space[-1], self._width)
            phis = {node: function.phi(first, before) for node, first in totals.items()}
            self._counters.append(inner.counter)
            if inner.length % self._width != 0:
                limit = function.splat(self._frame.memory.size(inner.length), self._width)
                self._mask = function.apply("lt", self._iota(), limit, dtype=BOOL)
            totals = self._body({node: value for node, (value, _) in phis.items()})
            for node, (_, line) in phis.items():
                function.close_phi(line, totals[node])
            self._close(inner)
        else:
            self._counters += [literal(0, INDEX)] if self._space else []
            totals = self._body(totals)
        self._finish_reductions(totals, len(outer))
        for loop in reversed(outer):
            self._close(loop)

    def _open(self, length: Dim, stride: int) -> _Loop:
        if not isinstance(length, int) and not _is_positive(length):
            raise UnsupportedError(f"an axis of length {length} may be empty")
        function = self._function
        before = function.label
        label = function.name()
        function.do(f"br label %{label}")
        function.begin(label)
        return _Loop(label, *function.phi(literal(0, INDEX), before), length, stride)

    def _close(self, loop: _Loop) -> None:
        function = self._function
        following = function.apply("add", loop.counter, literal(loop.stride, INDEX))
        function.close_phi(loop.line, following)
        more = function.apply("lt", following, self._frame.memory.size(loop.length), dtype=BOOL)
        after = function.name()
        function.do(f"br {more}, label %{loop.label}, label %{after}")
        function.begin(after)

    def _body(self, totals: dict[Node, Value]) -> dict[Node, Value]:
        """Compute each node at one place, and give the reductions so far. All reading precedes the stores."""
        function = self._function
        stores = []
        for node in self._step.nodes:
            if node.op == "store":
                stores.append(
                    (node, self._read(node.inputs[1]), [self._one(view) for view in node.inputs[2:]])
                )
                continue
            if node.op == "iota":
                value = self._iota()
            elif node.op == "load":
                value = self._gather(*node.inputs)
            elif node in totals:
                value = function.apply(node.param, totals[node], self._read(node.inputs[0]))
                value = totals[node] = (
                    function.apply("select", self._mask, value, totals[node]) if self._mask else value
                )
            else:
                value = function.apply(node.op, *map(self._read, node.inputs), dtype=node.dtype)
            self._values[node] = value
            if not self._space:
                self._frame.scalars[node] = value
            if node.shape and node.op != "reduce" and node in self._step.kept:
                self._store(self._address(View(node, self._space, node.seen_as(self._space).strides)), value)
        for node, value, where in stores:
            self._write_through(node, value, *where)
        return totals

    def _finish_reductions(self, totals: dict[Node, Value], outer: int) -> None:
        self._counters = self._counters[:outer]
        self._mask = None
        for node, lanes in totals.items():
            if node.op == "reduce":
                total = self._function.across(node.param, lanes)
                if node.shape:
                    self._store(self._address(node.seen_as(node.shape)), total)
                else:
                    self._frame.scalars[node] = total

    def _lanes(self, stride: Dim) -> Value:
        """0, stride, 2 stride, ...."""
        width = self._width
        if not isinstance(stride, int):
            size = self._function.splat(self._frame.memory.size(stride), width)
            return self._function.apply("mul", self._lanes(1), size)
        text = "0" if width == 1 else f"<{', '.join(f'i64 {lane * stride}' for lane in range(width))}>"
        return Value(text, INDEX, width)

    def _iota(self) -> Value:
        return self._function.apply(
            "add", self._function.splat(self._counters[-1], self._width), self._lanes(1)
        )

    # Reading and writing

    def _address(self, view: View, further: Value | None = None) -> str:
        """The pointer to a view's element at the current place."""
        frame = self._frame
        function = self._function
        buffer = frame.buffer(view.node)
        fixed = view.offset if isinstance(view.offset, int) else 0
        key = buffer.base, view.dtype.itemsize, view.strides, view.offset - fixed, view.start, further
        if key not in self._known:
            terms = [
                counter if stride == 1 else function.apply("mul", counter, frame.memory.size(stride))
                for counter, stride in zip(self._counters, view.strides, strict=True)
                if stride != 0 and counter.text != "0"
            ]
            terms += [frame.scalar(view.start)] if view.start else []
            terms += [frame.memory.size(view.offset)] if view.offset != fixed else []
            pointer = buffer.base
            for term in terms + ([further] if further else []):
                pointer = function.let(f"getelementptr {type_of(_stored(view.dtype))}, ptr {pointer}, {term}")
            self._known[key] = Value(pointer, INDEX, 1)
        return frame.pointer(self._known[key].text, buffer.offset + fixed * view.dtype.itemsize)

    def _one(self, view: View) -> Value:
        """The scalar that a view holds in every lane."""
        node = view.node
        if not node.shape:
            return self._frame.scalar(node)
        return self._values[node] if node in self._values else self._load(self._address(view), node.dtype, 1)

    def _read(self, view: View) -> Value:
        if view.node in self._values:
            return self._values[view.node]
        if view not in self._known:
            if self._width == 1 or view.strides[-1] == 0:
                self._known[view] = self._function.splat(self._one(view), self._width)
            else:
                self._known[view] = self._strided(view, self._address(view))
        return self._known[view]

    def _strided(self, view: View, pointer: str, offsets: Value | None = None) -> Value:
        stride = view.strides[-1]
        if offsets is None and stride == 1:
            return self._load(pointer, view.dtype, self._width)
        function = self._function
        width = self._width
        lanes = self._lanes(stride)
        if offsets is not None:
            lanes = offsets if stride == 0 else function.apply("add", offsets, lanes)
        stored = _stored(view.dtype)
        vector = type_of(stored, width)
        mask = self._mask or literal(True, BOOL, width)
        pointers = function.let(f"getelementptr {type_of(stored)}, ptr {pointer}, {lanes}")
        arguments = [
            (f"<{width} x ptr>", pointers),
            ("i32", "1"),
            (mask.type, mask.text),
            (vector, "zeroinitializer"),
        ]
        found = function.call(f"llvm.masked.gather.{suffix(stored, width)}.v{width}p0", vector, arguments)
        return function.apply("convert", Value(found, stored, width), dtype=view.dtype)

    def _gather(self, window: View, offsets: View) -> Value:
        if self._width > 1 and offsets.strides[-1] != 0:
            return self._strided(window, self._address(window), self._read(offsets))
        pointer = self._address(window, self._one(offsets))
        if self._width == 1 or window.strides[-1] == 0:
            return self._function.splat(self._load(pointer, window.dtype, 1), self._width)
        return self._strided(window, pointer)

    def _load(self, pointer: str, dtype: np.dtype, width: int) -> Value:
        function = self._function
        stored = _stored(dtype)
        vector = type_of(stored, width)
        if self._mask and width > 1:
            arguments = [
                ("ptr", pointer),
                ("i32", "1"),
                (self._mask.type, self._mask.text),
                (vector, "zeroinitializer"),
            ]
            found = function.call(f"llvm.masked.load.{suffix(stored, width)}.p0", vector, arguments)
        else:
            found = function.let(f"load {vector}, ptr {pointer}, align {min(dtype.itemsize, 4)}")
        return function.apply("convert", Value(found, stored, width), dtype=dtype)

    def _store(self, pointer: str, value: Value) -> None:
        function = self._function
        value = function.apply("convert", value, dtype=_stored(value.dtype))
        if self._mask:
            arguments = [
                (value.type, value.text),
                ("ptr", pointer),
                ("i32", "1"),
                (self._mask.type, self._mask.text),
            ]
            function.call(f"llvm.masked.store.{suffix(value.dtype, value.width)}.p0", "void", arguments)
        else:
            function.do(f"store {value}, ptr {pointer}, align {min(value.dtype.itemsize, 4)}")

    def _write_through(
        self, node: Node, value: Value, offset: Value | None = None, inside: Value | None = None
    ) -> None:
        pointer = self._address(node.inputs[0]._replace(node=node), offset)
        if inside is not None:
            pointer = self._function.let(f"select {inside}, ptr {pointer}, ptr {WORKSPACE}")
        if node.param is not None:
            value = self._function.apply(node.param, self._load(pointer, node.dtype, self._width), value)
        self._store(pointer, value)


def _stored(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype


def _is_positive(length: Dim) -> bool:
    try:
        return length >= 1
    except Exception:  # JAX raises if it cannot tell.
        return False
