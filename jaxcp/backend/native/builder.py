"""Adds nodes to a graph: each once, on the fewest axes, and as far out of its loops as it can go."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxcp.backend.native.graph import (
    BOOL,
    INDEX,
    Block,
    Carry,
    Control,
    Dim,
    Node,
    Shape,
    View,
    squeezed,
)
from jaxcp.backend.reductions import identity

_COMPARISONS = frozenset(["eq", "ne", "lt", "le", "gt", "ge"])

#: Reducing -x by one of these is the negative of reducing x by the other.
_MIRRORED = {"add": "add", "min": "max", "max": "min"}

Body = Callable[[list[View]], list[View]]


class Builder:
    """Makes the nodes of one program.

    Attributes:
        root: The program's block.
        block: The block that is being built.
    """

    def __init__(self) -> None:
        self.root = self.block = Block()

    def _place(self, inputs: Sequence[View]) -> Block:
        """The outermost block in which all of these are known."""
        block = self.block.floor
        for view in inputs:
            if view.node.block.depth > block.depth:
                block = view.node.block
            if view.start and view.start.block.depth > block.depth:
                block = view.start.block
        return block

    def _node(
        self,
        op: str,
        inputs: tuple[View, ...],
        shape: Shape,
        dtype: np.dtype,
        param: Hashable = None,
        space: Shape | None = None,
    ) -> Node:
        block = self._place(inputs) if inputs or op == "iota" else self.root
        key = op, inputs, shape, dtype, param
        if (node := block.known.get(key)) is None:
            node = block.known[key] = Node(op, inputs, shape, dtype, param, block, space)
        return node

    # Values that read nothing

    def constant(self, value: ArrayLike, dtype: np.dtype) -> View:
        array = np.asarray(value, dtype)
        content = array.tobytes()
        first = content[: dtype.itemsize] or bytes(dtype.itemsize)
        if content == first * array.size:
            return View(self._node("constant", (), (), dtype, first), (), ()).broadcast(array.shape)
        return self._node("constant", (), squeezed(array.shape), dtype, content).seen_as(array.shape)

    def size(self, value: Dim) -> View:
        """A length or a stride, as a scalar."""
        if isinstance(value, int | np.integer):
            return self.constant(value, INDEX)
        return View(self._node("size", (), (), INDEX, value), (), ())

    def iota(self, shape: Shape, axis: int, dtype: np.dtype = INDEX) -> View:
        length = shape[axis]
        if length in (0, 1):
            return self.constant(0, dtype).broadcast(shape)
        counter = self._node("iota", (), (length,), INDEX).seen_as((length,))
        return self.convert(counter, dtype).spread(shape, [axis])

    def empty(self, shape: Shape, dtype: np.dtype, near: Sequence[View] | None = None) -> View:
        """An uninitialised array, here or in the block of the values that are to fill it."""
        block = self.block if near is None else self._place(near)
        return Node("empty", (), squeezed(shape) or (1,), dtype, None, block).seen_as(shape)

    # Arithmetic

    def apply(self, op: str, *inputs: View, dtype: np.dtype | None = None, param: Hashable = None) -> View:
        """An elementwise operation. It is not repeated along an axis on which no input varies."""
        if dtype is None:
            dtype = BOOL if op in _COMPARISONS else inputs[-1].dtype
        shape = inputs[0].shape
        if any(view.shape != shape for view in inputs):
            shape = _common_shape([view.shape for view in inputs])
            inputs = tuple([view.broadcast(shape) for view in inputs])
        if 0 in shape:
            return self.constant(0, dtype).broadcast(shape)
        varying = [axis for axis in range(len(shape)) if any(view.strides[axis] != 0 for view in inputs)]
        if len(varying) < len(shape):
            inputs = tuple([view.axes(varying) for view in inputs])
        node = self._node(op, inputs, inputs[0].shape, dtype, param)
        result = node.seen_as(node.shape)
        return result if len(varying) == len(shape) else result.spread(shape, varying)

    def convert(self, view: View, dtype: np.dtype) -> View:
        if view.dtype == dtype:
            return view
        known = value_of(view)
        if known is not None and (view.dtype.kind != "f" or np.can_cast(view.dtype, dtype)):
            return self.constant(known.astype(dtype), dtype).broadcast(view.shape)
        return self.apply("convert", view, dtype=dtype)

    def select(self, test: View, if_true: View, if_false: View) -> View:
        if (known := value_of(test)) is not None:
            shape = _common_shape([test.shape, if_true.shape, if_false.shape])
            return (if_true if known else if_false).broadcast(shape)
        return self.apply("select", test, if_true, if_false)

    def clamp(self, view: View, low: View, high: View) -> View:
        return self.apply("min", self.apply("max", view, low), high)

    def weighted_sum(self, terms: Sequence[tuple[View, Dim]]) -> View:
        """Σ index × stride."""
        total = None
        for index, stride in terms:
            if stride != 0:
                term = index if stride == 1 else self.apply("mul", index, self.size(stride))
                total = term if total is None else self.apply("add", total, term)
        return self.size(0) if total is None else total

    def reduce(self, op: str, view: View, axes: Sequence[int]) -> View:
        kept = [axis for axis in range(len(view.shape)) if axis not in axes]
        shape = view.axes(kept).shape
        neutral = self.constant(identity(op, view.dtype), view.dtype).broadcast(shape)
        if 0 in view.shape:
            return neutral
        if view.node.op == "neg" and view.dtype.kind == "f" and op in _MIRRORED and _reads_whole(view.node):
            inner = view._replace(node=view.node.inputs[0].node)
            return self.apply("neg", self.reduce(_MIRRORED[op], inner, axes))
        long = [axis for axis, length in enumerate(view.shape) if length != 1]
        if not set(long) & set(axes):
            return view.axes(kept)
        if long[-1] in axes:
            lanes = view.axes(long)
            totals = self._node("reduce", (lanes,), lanes.shape[:-1], view.dtype, op, lanes.shape)
            rest = tuple(1 if axis == long[-1] else length for axis, length in enumerate(view.shape))
            return self.reduce(op, totals.seen_as(rest), axes)
        target = self.writable(neutral, [view])
        return self.store(target.spread(view.shape, kept), view, combine=op).seen_as(shape)

    def running(self, op: str, view: View, axis: int) -> View:
        """The partial results along an axis."""
        if view.shape[axis] == 1 or 0 in view.shape:
            return view
        order = [other for other, length in enumerate(view.shape) if other != axis and length != 1] + [axis]
        lanes = view.axes(order)
        node = self._node("running", (lanes,), lanes.shape, view.dtype, op)
        return node.seen_as(lanes.shape).spread(view.shape, order)

    # Memory

    def reshape(self, view: View, shape: Shape) -> View:
        if 0 in shape or all(stride == 0 for stride in view.strides):
            return view.axes([]).broadcast(shape)
        if squeezed(shape) == squeezed(view.shape):
            own, new = ([i for i, length in enumerate(each) if length != 1] for each in (view.shape, shape))
            return view.axes(own).spread(shape, new)
        if not view.is_dense:
            view = self.writable(view, [])
        return view.node.seen_as(shape)._replace(offset=view.offset, start=view.start)

    def writable(self, view: View, near: Sequence[View] | None = None) -> View:
        """The same values as a whole array, for a `store` here or in the block of some other values."""
        if view.is_whole:
            return view
        if 0 in view.shape:
            return self.empty((), view.dtype).spread(view.shape)
        block = self.block if near is None else self._place([view, *near])
        source = self.reshape(view, squeezed(view.shape) or (1,))
        return Node("copy", (source,), source.shape, view.dtype, None, block).seen_as(view.shape)

    def moved(self, view: View, by: View) -> View:
        """The view, a scalar number of elements further on in its node."""
        if not view.node.shape:
            return view
        if (known := value_of(by)) is not None:
            return view._replace(offset=view.offset + int(known))
        by = by.axes([])
        if view.start:
            by = self.apply("add", by, View(view.start, (), ()))
        return view._replace(start=(self.apply("copy", by) if by.node.shape else by).node)

    def load(self, window: View, offsets: View) -> View:
        """Each element of a view, from so many elements further on."""
        if all(stride == 0 for stride in offsets.strides) or not window.node.shape:
            return self.moved(window, offsets)
        return self.apply("load", window, offsets, dtype=window.dtype)

    def store(self, window: View, value: View, *where: View, combine: str | None = None) -> Node:
        """An array with values written through a view of it.

        Args:
            window: A view of a `writable` array.
            value: What to write.
            *where: For each value, a further offset, and then whether to write it at all.
            combine: An operation that combines each value with what is there; by default it replaces that.

        Returns:
            The array afterwards.
        """
        target = window.node
        if 0 in window.shape:
            return target
        long = [axis for axis, length in enumerate(window.shape) if length != 1]
        inputs = tuple(view.broadcast(window.shape).axes(long) for view in (window, value, *where))
        return Node(
            "store", inputs, target.shape, target.dtype, combine, self._place(inputs), inputs[0].shape
        )

    # Control

    def loop(self, first: Sequence[View], body: Body) -> list[View]:
        """Repeat a body while the first of the values that it carries is true."""
        carries = [Carry(self.writable(view) if squeezed(view.shape) else view) for view in first]
        block = Block(self.block, is_loop=True)
        with self._inside(block):
            inside = [self._placeholder(carry) for carry in carries]
            for carry, result in zip(carries, body(inside), strict=True):
                self._leave(carry, result)
        return self._control("while", (), Control([block], carries))

    def switch(self, index: View, branches: Sequence[Callable[[], list[View]]]) -> list[View]:
        """The results of one of the branches; of the last, if the index is out of range."""
        blocks = [Block(self.block) for _ in branches]
        results = []
        for block, branch in zip(blocks, branches, strict=True):
            with self._inside(block):
                results.append(branch())
        carries = [
            Carry(self.empty(view.shape, view.dtype) if squeezed(view.shape) else self._zero_like(view))
            for view in results[0]
        ]
        for block, own in zip(blocks, results, strict=True):
            with self._inside(block):
                self.give(carries, own)
        return self._control("switch", (self.apply("copy", index),), Control(blocks, carries))

    def give(self, carries: Sequence[Carry], results: Sequence[View]) -> None:
        """End a branch or the program. Where it can, an array is built in the buffer that it is to end in."""
        for carry, result in zip(carries, results, strict=True):
            placeholder = self._placeholder(carry)
            origin = _origin(result.node)
            if result.is_whole and origin.op == "empty" and origin.block is self.block and not origin.param:
                origin.param = placeholder.node
                carry.results.append(result)
            else:
                self._leave(carry, result)

    def _zero_like(self, view: View) -> View:
        return self.constant(0, view.dtype).broadcast(view.shape)

    @contextlib.contextmanager
    def _inside(self, block: Block) -> Iterator[None]:
        outside = self.block
        self.block = block
        yield
        self.block = outside

    def _placeholder(self, carry: Carry) -> View:
        first = carry.first
        shape = first.node.shape if first.node.op == "empty" or squeezed(first.shape) else ()
        carry.inside.append(Node("carried", (), shape, first.dtype, carry, self.block))
        return carry.inside[-1].seen_as(first.shape)

    def _leave(self, carry: Carry, result: View) -> None:
        placeholder = carry.inside[-1]
        if not placeholder.shape:
            result = self.apply("copy", result.axes([]))
        elif not (result.is_whole and _origin(result.node) is placeholder):
            result = self.store(placeholder.seen_as(result.shape), result).seen_as(result.shape)
        carry.results.append(result)

    def _control(self, op: str, inputs: tuple[View, ...], control: Control) -> list[View]:
        node = Node(op, inputs, (), BOOL, control, self.block)
        results = []
        for carry in control.carries:
            shape = carry.inside[0].shape
            if not shape:
                carry.first = self.apply("copy", carry.first)
            carry.after = Node("result", (), shape, carry.first.dtype, (node, carry), self.block)
            results.append(carry.after.seen_as(carry.first.shape))
        return results


def value_of(view: View) -> np.generic | None:
    """The one value of all of a view's elements, if it is a constant."""
    node = view.node
    return first_element(node) if node.op == "constant" and not node.shape else None


def first_element(constant: Node) -> np.generic:
    return np.frombuffer(constant.param, constant.dtype)[0]


def _common_shape(shapes: Sequence[Shape]) -> Shape:
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(next((length for length in axis if length != 1), 1) for axis in zip(*padded, strict=True))


def _reads_whole(node: Node) -> bool:
    return node.inputs[0].is_aligned


def _origin(node: Node) -> Node:
    """The array that stores and loops have turned into this one."""
    while node.shape and node.op in ("store", "result"):
        node = node.inputs[0].node if node.op == "store" else node.param[1].first.node
    return node
