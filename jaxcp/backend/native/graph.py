"""The form that a program takes between its jaxpr and its machine code.

A node computes one dense array, or one scalar. Its readers see it through views, so slicing,
broadcasting and transposing cost nothing. Nodes lie in blocks: the program, a loop's body or a branch.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: A length or a stride: an int, or one of JAX's symbolic dimensions.
Dim: TypeAlias = Any
Shape: TypeAlias = tuple[Dim, ...]

INDEX = np.dtype(np.int64)
BOOL = np.dtype(bool)

#: Nodes that are there when their block begins.
GIVEN = frozenset(["argument", "constant", "size", "carried", "empty"])

#: Nodes that hold blocks.
CONTROL = frozenset(["while", "switch"])

_numbers = itertools.count()


class Block:
    """Nodes that run together.

    Attributes:
        parent: The block around it.
        floor: The outermost block to which its nodes may move. Work leaves a loop, but not a branch.
        known: Its nodes by what they compute, so that none is computed twice.
    """

    def __init__(self, parent: "Block | None" = None, *, is_loop: bool = False) -> None:
        self.parent = parent
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.floor: Block = parent.floor if parent and is_loop else self
        self.known: dict[Hashable, Node] = {}


class Node:
    """One operation.

    Besides the elementwise operations of `instructions.py`, and those of `GIVEN` and `CONTROL`:

    - `iota` counts along its one axis;
    - `load` reads its first input at the further offsets that its second gives;
    - `store` writes its second input through its first, perhaps at further offsets and only where a
      fourth is true, and is the whole array afterwards;
    - `reduce` and `running` combine along the last axis, and give the total or each partial one;
    - `result` is a carry after its loop or branch.

    Attributes:
        op: Its name.
        inputs: Views, each of the shape `space`.
        shape: That of its result. A scalar, of shape (), stays out of memory.
        dtype: That of its result.
        param: What else its `op` needs.
        block: Where it runs.
        space: The axes over which it loops.
    """

    __slots__ = ("block", "dtype", "inputs", "number", "op", "param", "shape", "space")

    def __init__(
        self,
        op: str,
        inputs: tuple["View", ...],
        shape: Shape,
        dtype: np.dtype,
        param: Any,
        block: Block,
        space: Shape | None = None,
    ) -> None:
        self.op = op
        self.inputs = inputs
        self.shape = shape
        self.dtype = dtype
        self.param = param
        self.block = block
        self.space = shape if space is None else space
        self.number = next(_numbers)

    def seen_as(self, shape: Shape) -> "View":
        """All its elements in order, in any shape of that size."""
        return View(self, shape, dense_strides(shape))


class View(NamedTuple):
    """Element i of a view is element `start + offset + i · strides` of its node.

    An axis of length 1 has a stride of 0. `start` is a scalar that is known only as the program runs.
    """

    node: Node
    shape: Shape
    strides: Shape
    offset: Dim = 0
    start: Node | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def is_dense(self) -> bool:
        """Whether its elements follow each other in memory."""
        return self.strides == dense_strides(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether it is all of an array, in order."""
        if not self.node.shape or self.offset != 0 or self.start or not self.is_dense:
            return False
        return math.prod(self.shape) == math.prod(self.node.shape)

    @property
    def is_aligned(self) -> bool:
        """Whether a loop over its shape reads each element of its node in the iteration that computes it."""
        return self.shape == self.node.shape and self.offset == 0 and not self.start and self.is_dense

    def axes(self, kept: Sequence[int]) -> "View":
        """These axes in this order, at the first index of every other."""
        shape = tuple([self.shape[axis] for axis in kept])
        return View(self.node, shape, tuple([self.strides[axis] for axis in kept]), self.offset, self.start)

    def spread(self, shape: Shape, places: Sequence[int] = ()) -> "View":
        """Broadcast to a shape, in which its own axes have these places."""
        strides = [0] * len(shape)
        for place, stride in zip(places, self.strides, strict=True):
            strides[place] = stride
        return View(self.node, shape, tuple(strides), self.offset, self.start)

    def broadcast(self, shape: Shape) -> "View":
        """Broadcast as NumPy does."""
        if shape == self.shape:
            return self
        return self.spread(shape, range(len(shape) - len(self.shape), len(shape)))

    def window(self, starts: Shape, shape: Shape, steps: Shape | None = None) -> "View":
        """A slice of a shape, from these indices."""
        offset = self.offset + sum(a * b for a, b in zip(starts, self.strides, strict=True))
        each = zip(shape, self.strides, steps or (1,) * len(shape), strict=True)
        strides = tuple(0 if length == 1 else stride * step for length, stride, step in each)
        return View(self.node, shape, strides, offset, self.start)

    def flipped(self, axes: Sequence[int]) -> "View":
        starts = tuple(length - 1 if axis in axes else 0 for axis, length in enumerate(self.shape))
        return self.window(
            starts, self.shape, tuple(-1 if axis in axes else 1 for axis in range(len(starts)))
        )


@dataclasses.dataclass(eq=False)
class Carry:
    """A value that a loop carries, or that a branch or the program gives.

    Attributes:
        first: Its value beforehand, which for a branch is uninitialised.
        inside: For each block, what stands for it there.
        results: Its value at the end of each block. An array is written over `inside`.
        after: What stands for it afterwards.
    """

    first: View
    inside: list[Node] = dataclasses.field(default_factory=list)
    results: list[View] = dataclasses.field(default_factory=list)
    after: Node = dataclasses.field(init=False)


@dataclasses.dataclass(eq=False)
class Control:
    """The `param` of a `while`, whose first carry says whether to go on, or of a `switch`."""

    blocks: list[Block]
    carries: list[Carry]


class Graph(NamedTuple):
    """A whole program."""

    block: Block
    arguments: list[Node]
    outputs: list[Carry]


def dense_strides(shape: Shape) -> Shape:
    strides = []
    stride = 1
    for length in reversed(shape):
        strides.append(0 if length == 1 else stride)
        stride = stride * length
    return tuple(reversed(strides))


def squeezed(shape: Shape) -> Shape:
    return tuple([length for length in shape if length != 1])
