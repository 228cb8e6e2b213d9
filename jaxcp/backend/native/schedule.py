"""Which nodes are needed, which of them share a loop, and in what order the loops run.

A store writes in place, and a loop works in its carries' own buffers, if nothing else is still to read
the array. So each waits for the other readers, and takes a copy only if one of those needs its result.
"""

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxcp.backend.native.graph import CONTROL, GIVEN, Block, Carry, Graph, Node, Shape, View

#: What a length that is left open counts as, when loops are ordered by size.
_LONG = 2**20


class Kind(NamedTuple):
    """What nodes must have in common to share a loop. A serial one takes one element at a time."""

    space: Shape
    serial: bool


@dataclasses.dataclass
class Step:
    """One loop over arrays, a run of scalars, or a node that holds blocks.

    Attributes:
        nodes: In an order in which they can be computed.
        kept: Those whose arrays a later step reads.
        taken: The arrays that it may write over, since nothing else needs them.
        freed: The arrays that are read for the last time.
    """

    kind: Kind
    nodes: list[Node]
    kept: set[Node]
    taken: set[Node]
    freed: list[Node]


class Plan:
    """The part of a graph on which its outputs depend.

    Attributes:
        carries: Those that are needed.
    """

    def __init__(self, graph: Graph) -> None:
        self.carries: set[Carry] = set(graph.outputs)
        self._nodes: dict[Block, list[Node]] = collections.defaultdict(list)
        self._needs: dict[Node, dict[Node, None]] = {}
        self._needed = needed = set[Node]()
        waiting = [carry.results[0].node for carry in graph.outputs]
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting += self._sources(node)
        for node in sorted(needed, key=lambda node: node.number):
            self._nodes[node.block].append(node)

    def _sources(self, node: Node) -> list[Node]:
        sources = list(_read(node.inputs))
        carry = None
        if node.op == "result":
            control, carry = node.param
            sources.append(control)
        elif node.op == "while":
            carry = node.param.carries[0]
        elif node.op == "carried":
            carry = node.param
        if carry is not None and carry not in self.carries:
            self.carries.add(carry)
            sources += _read([carry.first, *carry.results])
        return sources

    def is_needed(self, node: Node) -> bool:
        return node in self._needed

    def carries_of(self, control: Node) -> list[Carry]:
        return [carry for carry in control.param.carries if carry in self.carries]

    def needs(self, node: Node) -> dict[Node, None]:
        """The nodes that one reads, in order. For a loop or a branch, those outside it."""
        if node not in self._needs:
            found = list(_read(node.inputs))
            if node.op == "result":
                found.append(node.param[0])
            elif node.op in CONTROL:
                found += [carry.first.node for carry in self.carries_of(node)] + self.captured(node)
            self._needs[node] = dict.fromkeys(found)
        return self._needs[node]

    def captured(self, control: Node) -> list[Node]:
        """The nodes outside that its blocks read."""
        inside = [
            need for block in control.param.blocks for node in self._nodes[block] for need in self.needs(node)
        ]
        inside += [view.node for carry in self.carries_of(control) for view in carry.results]
        return [node for node in inside if node.block.depth <= control.block.depth]

    def steps(self, block: Block, results: Iterable[View]) -> Iterator[Step]:
        """The steps of a block, whose results must outlast it."""
        return _Scheduler(self, block, self._nodes[block], {view.node for view in results}).steps()


def _read(views: Iterable[View]) -> Iterator[Node]:
    for view in views:
        yield view.node
        if view.start:
            yield view.start


def _kind(node: Node) -> Kind:
    serial = node.op == "running"
    if node.op == "store" and node.space:
        window, _, *where = node.inputs
        serial = window.strides[-1] != 1 or any(view.strides[-1] != 0 for view in where)
    return Kind(node.space, serial)


def _size(shape: Shape) -> int:
    return math.prod(length if isinstance(length, int) else _LONG for length in shape)


def _follows(reader: Node, source: Node) -> bool:
    """Whether a node reads only the element of another that is at its own place in the loop."""
    views = reader.inputs
    if reader.op in ("load", "store") and views[0].node is source:
        return False
    return all(view.is_aligned for view in views if view.node is source)


class _Scheduler:
    """Takes the smallest loop that is ready, with all that can join it, and so leaves few large ones."""

    def __init__(self, plan: Plan, block: Block, nodes: list[Node], results: set[Node]) -> None:
        self._plan = plan
        self._block = block
        self._results = results
        self._readers: dict[Node, dict[Node, None]] = {node: {} for node in nodes}
        self._waiting = dict.fromkeys(nodes, 0)
        self._kinds = {node: _kind(node) for node in nodes}
        self._ready: dict[Kind, list[Node]] = collections.defaultdict(list)
        self._controls: list[Node] = []
        for node in nodes:
            for need in plan.needs(node):
                if need.block is block:
                    self._readers[need][node] = None
                    self._waiting[node] += need.op not in GIVEN
        for node in nodes:
            if node.op not in GIVEN and not self._waiting[node]:
                self._offer(node)

    def _offer(self, node: Node) -> None:
        if node.op == "result":
            self._finish([node])
        else:
            (self._controls if node.op in CONTROL else self._ready[self._kinds[node]]).append(node)

    def _finish(self, nodes: list[Node]) -> list[Node]:
        """Mark some nodes as done, and give the arrays that nothing reads any more."""
        done = set(nodes)
        freed = []
        for node in nodes:
            for need in self._plan.needs(node):
                if need.block is self._block:
                    del self._readers[need][node]
                    if need.shape and not self._readers[need] and need not in self._results:
                        freed.append(need)
        for node in nodes:
            for reader in list(self._readers[node]):
                self._waiting[reader] -= 1
                if not self._waiting[reader] and reader not in done:
                    self._offer(reader)
        return freed

    def steps(self) -> Iterator[Step]:
        while self._controls or any(self._ready.values()):
            nodes = self._next()
            group = set(nodes)
            kind = self._kinds[nodes[0]]
            taken = {
                array for node in nodes for array in self._written(node) if self._may_take(node, array, group)
            }
            kept = {
                node for node in nodes if node in self._results or not self._readers[node].keys() <= group
            }
            if nodes[0].op in CONTROL:
                self._controls.remove(nodes[0])
            else:
                self._ready[kind] = [node for node in self._ready[kind] if node not in group]
            yield Step(kind, nodes, kept, taken, self._finish(nodes))

    def _next(self) -> list[Node]:
        for kind in sorted(
            (kind for kind, nodes in self._ready.items() if nodes), key=lambda kind: _size(kind.space)
        ):
            if nodes := self._loop(kind):
                return nodes
        for control in self._controls:
            if not self._should_wait(control, set()):
                return [control]
        # Each waits for a reader that cannot run, so the cheapest takes its copy.
        held = [*self._controls, *(node for nodes in self._ready.values() for node in nodes)]
        return [min(held, key=lambda node: sum(_size(array.shape) for array in self._awaited(node, set())))]

    def _loop(self, kind: Kind) -> list[Node]:
        """The nodes of one kind that are ready, and all those that can follow them in the same loop."""
        nodes = list(self._ready[kind])
        met: dict[Node, int] = collections.Counter()
        for node in nodes:
            if node.op in ("store", "reduce"):
                continue
            for reader in self._readers[node]:
                if self._kinds[reader] == kind and reader.op not in CONTROL and _follows(reader, node):
                    met[reader] += 1
                    if met[reader] == self._waiting[reader]:
                        nodes.append(reader)
        computed = sorted((node for node in nodes if node.op != "store"), key=lambda node: node.number)
        # A store that waits makes others wait that would write over what it reads.
        group = set(nodes)
        while late := {node for node in group if node.op == "store" and self._should_wait(node, group)}:
            group -= late
        return computed + [node for node in nodes if node.op == "store" and node in group]

    def _written(self, node: Node) -> list[Node]:
        if node.op in CONTROL:
            return [carry.first.node for carry in self._plan.carries_of(node) if carry.inside[0].shape]
        return [node.inputs[0].node] if node.op == "store" else []

    def _is_spare(self, writer: Node, array: Node) -> bool:
        """Whether a writer could have an array to itself, once its other readers are done."""
        if array.block is not self._block or array.op in ("argument", "constant") or array in self._results:
            return False
        if writer.op in CONTROL:
            return self._written(writer).count(array) == 1 and array not in self._plan.captured(writer)
        return all(view.node is not array for view in writer.inputs[1:])

    def _is_unread(self, writer: Node, array: Node, group: set[Node]) -> bool:
        """Whether the other readers are done, or read each element in the iteration that then writes it."""
        others = [reader for reader in self._readers[array] if reader is not writer]
        if not others:
            return True
        in_step = writer.op == "store" and len(writer.inputs) == 2 and writer.inputs[0].is_aligned
        return in_step and all(reader in group and _follows(reader, array) for reader in others)

    def _may_take(self, writer: Node, array: Node, group: set[Node]) -> bool:
        return self._is_unread(writer, array, group) if self._is_spare(writer, array) else False

    def _awaited(self, writer: Node, group: set[Node]) -> list[Node]:
        own = [array for array in self._written(writer) if array.block is self._block]
        return [
            array
            for array in own
            if not self._is_unread(writer, array, group) and self._is_spare(writer, array)
        ]

    def _should_wait(self, writer: Node, group: set[Node]) -> bool:
        return bool(self._awaited(writer, group))
