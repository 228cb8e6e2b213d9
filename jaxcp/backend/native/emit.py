"""A graph as an LLVM module, whose one entry is `void run(ptr buffers, ptr table)`.

`buffers` points to the arguments, then the results, then the workspace. `Memory` describes the table.
"""

import functools
import platform
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcp.backend import meshes
from jaxcp.backend.native import special
from jaxcp.backend.native.builder import Builder, first_element
from jaxcp.backend.native.graph import CONTROL, Block, Carry, Node, View
from jaxcp.backend.native.instructions import Function, Module, Value, literal, type_of
from jaxcp.backend.native.memory import ALIGNMENT, WORKSPACE, Buffer, Memory, bytes_of
from jaxcp.backend.native.schedule import Plan, Step
from jaxcp.backend.native.sweeps import Frame, Sweep
from jaxcp.backend.native.translate import evaluate, translate


class Layout(NamedTuple):
    """What a caller must know of a program's `Memory`. The sizes are formulas in the open lengths."""

    fixed_bytes: int
    sizes: tuple[str, ...]
    open_buffers: tuple[str, ...]


def emit(jaxpr: ClosedJaxpr, vector_bytes: int) -> tuple[str, Layout]:
    """The text of a module. Raises `UnsupportedError` if only XLA can compile it."""
    graph = translate(jaxpr)
    module = Module()
    function = Function(module)
    memory = Memory()
    frame = Frame(function, memory, {}, {}, vector_bytes)
    count = len(graph.arguments)
    for number, node in enumerate(graph.arguments):
        frame.buffers[node] = Buffer(f"%given{number}")
    buffers = {carry: Buffer(f"%given{number}") for number, carry in enumerate(graph.outputs, count)}
    _Writer(frame, Plan(graph)).block(graph.block, 0, graph.outputs, buffers)

    body = function.lines[1:]
    del function.lines[1:]
    last = count + len(graph.outputs)
    for number in range(last + 1):
        function.do(f"%given{number} = load ptr, ptr {frame.pointer('%buffers', 8 * number)}")
    beyond = [("ptr", frame.pointer(f"%given{last}", ALIGNMENT - 1)), ("i64", str(-ALIGNMENT))]
    function.do(f"{WORKSPACE} = bitcast ptr {function.call('llvm.ptrmask.p0.i64', 'ptr', beyond)} to ptr")
    memory.read_table(function, "%table")
    function.lines += body

    parts = [
        _definition("internal void @compute(ptr %buffers, ptr %table) noinline", function, "void"),
        _entry(module),
    ]
    defined: set[str] = set()
    while missing := sorted(module.special.keys() - defined):
        parts += [_special_function(module, name, *module.special[name]) for name in missing]
        defined.update(missing)
    text = "\n".join([*parts, *module.declarations.values(), _ATTRIBUTES])
    return text, Layout(
        memory.fixed_bytes, tuple(map(str, memory.sizes)), tuple(map(str, memory.open_buffers))
    )


#: Unless it is told, LLVM splits the widest vectors on some processors that have them.
_ATTRIBUTES = 'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'


def _definition(signature: str, function: Function, result: str) -> str:
    return "\n".join([f"define {signature} #0 {{", *function.lines, f"ret {result}", "}"])


def _entry(module: Module) -> str:
    """Compute with subnormal numbers taken as 0, as XLA does. Light particles are full of them."""
    function = Function(module)
    compute = "call void @compute(ptr %buffers, ptr %table)"
    if platform.machine() == "x86_64":
        before, during = (function.let("alloca i32") for _ in range(2))
        function.call("llvm.x86.sse.stmxcsr", "void", [("ptr", before)])
        flushing = function.let(f"or i32 {function.let(f'load i32, ptr {before}')}, {1 << 15 | 1 << 6}")
        function.do(f"store i32 {flushing}, ptr {during}")
        function.call("llvm.x86.sse.ldmxcsr", "void", [("ptr", during)])
        function.do(compute)
        function.call("llvm.x86.sse.ldmxcsr", "void", [("ptr", before)])
    else:
        before = function.call("llvm.aarch64.get.fpcr", "i64", [])
        function.call("llvm.aarch64.set.fpcr", "void", [("i64", function.let(f"or i64 {before}, {1 << 24}"))])
        function.do(compute)
        function.call("llvm.aarch64.set.fpcr", "void", [("i64", before)])
    return _definition("void @run(ptr %buffers, ptr %table)", function, "void")


@functools.cache
def _special_graph(op: str, dtype: np.dtype) -> tuple[list[Node], list[Node], Node]:
    """A special function of scalars: its arguments, its nodes in order, and its result."""
    definition = special.FUNCTIONS[op]
    count = definition.__code__.co_argcount
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), meshes.no_mesh():
        jaxpr = jax.make_jaxpr(definition)(*[jax.ShapeDtypeStruct((), dtype)] * count)
    build = Builder()
    arguments = [Node("argument", (), (), dtype, number, build.root) for number in range(count)]
    (result,) = evaluate(build, jaxpr, [View(node, (), ()) for node in arguments])
    return arguments, list(build.root.known.values()), result.node


def _special_function(module: Module, name: str, op: str, dtype: np.dtype, width: int) -> str:
    arguments, nodes, result = _special_graph(op, dtype)
    function = Function(module)
    values = {node: Value(f"%argument{node.param}", dtype, width) for node in arguments}
    parameters = ", ".join(map(str, values.values()))
    for node in nodes:
        if node.op == "constant":
            values[node] = literal(first_element(node), node.dtype, width)
        else:
            values[node] = function.apply(
                node.op, *(values[view.node] for view in node.inputs), dtype=node.dtype
            )
    signature = f"internal fastcc {type_of(dtype, width)} @{name}({parameters}) memory(none) willreturn"
    return _definition(signature, function, str(values[result]))


class _Writer:
    """Writes blocks, and gives each array its buffer."""

    def __init__(self, frame: Frame, plan: Plan) -> None:
        self._frame = frame
        self._function = frame.function
        self._plan = plan

    def block(
        self, block: Block, number: int, carries: Sequence[Carry], buffers: dict[Carry, Buffer]
    ) -> None:
        """Write one block of a loop, a branch or the program. Its arrays end in their carries' buffers."""
        frame = self._frame
        for carry, buffer in buffers.items():
            frame.buffers[carry.inside[number]] = buffer._replace(owner=None)
        for step in self._plan.steps(block, [carry.results[number] for carry in carries]):
            first = step.nodes[0]
            if first.op in CONTROL:
                self._control(first, step)
            else:
                self._sweep(step, block)
            for node in step.freed:
                if node in frame.buffers and node not in step.taken:
                    frame.memory.free(frame.buffers[node], block)
        for carry, buffer in buffers.items():
            result = carry.results[number].node
            if 0 not in carry.first.shape and (found := frame.buffer(result))[:2] != buffer[:2]:
                self._copy(buffer, found, result)
                frame.memory.free(found, block)

    def _copy(self, target: Buffer, source: Buffer, node: Node) -> None:
        pointers = [("ptr", self._frame.pointer(*buffer[:2])) for buffer in (target, source)]
        size = self._frame.memory.size(bytes_of(node))
        self._function.call("llvm.memcpy.p0.p0.i64", "void", [*pointers, ("i64", size.text), ("i1", "false")])

    def _to_write(self, array: Node, step: Step, block: Block) -> Buffer:
        """A buffer that holds an array and may be written: its own, or else a copy."""
        frame = self._frame
        # An empty array may alias a carry's buffer, which exists only if the carry is needed.
        holder = array.param if array.op == "empty" else array
        if array in step.taken and holder in frame.buffers:
            return frame.buffers[holder]
        buffer = frame.memory.allocate(array, block)
        if array.op != "empty":
            self._copy(buffer, frame.buffer(array), array)
        return buffer

    def _sweep(self, step: Step, block: Block) -> None:
        frame = self._frame
        for node in step.nodes:
            if node.op == "store":
                frame.buffers[node] = self._to_write(node.inputs[0].node, step, block)
            elif node.shape and node in step.kept:
                frame.buffers[node] = frame.memory.allocate(node, block)
        Sweep(frame, step).write()

    def _control(self, node: Node, step: Step) -> None:
        frame = self._frame
        carries = self._plan.carries_of(node)
        buffers = {
            carry: self._to_write(carry.first.node, step, node.block)
            for carry in carries
            if carry.inside[0].shape
        }
        scalars = [carry for carry in carries if carry not in buffers]
        values = (self._while if node.op == "while" else self._switch)(node, carries, buffers, scalars)
        for carry, value in zip(scalars, values, strict=True):
            frame.scalars[carry.after] = value
        for carry, buffer in buffers.items():
            if self._plan.is_needed(carry.after):
                frame.buffers[carry.after] = buffer
            else:
                frame.memory.free(buffer, node.block)

    def _while(
        self, node: Node, carries: list[Carry], buffers: dict[Carry, Buffer], scalars: list[Carry]
    ) -> list[Value]:
        frame = self._frame
        function = self._function
        before = function.label
        test, body, after = (function.name() for _ in range(3))
        function.do(f"br label %{test}")
        function.begin(test)
        phis = [function.phi(frame.scalar(carry.first.node), before) for carry in scalars]
        values = [value for value, _ in phis]
        frame.scalars.update(zip((carry.inside[0] for carry in scalars), values, strict=True))
        function.do(f"br {values[0]}, label %{body}, label %{after}")
        function.begin(body)
        self.block(node.param.blocks[0], 0, carries, buffers)
        for carry, (_, line) in zip(scalars, phis, strict=True):
            function.close_phi(line, frame.scalar(carry.results[0].node))
        function.do(f"br label %{test}")
        function.begin(after)
        return values

    def _switch(
        self, node: Node, carries: list[Carry], buffers: dict[Carry, Buffer], scalars: list[Carry]
    ) -> list[Value]:
        frame = self._frame
        function = self._function
        *labels, after = (function.name() for _ in range(len(node.param.blocks) + 1))
        cases = " ".join(f"i64 {number}, label %{label}" for number, label in enumerate(labels[:-1]))
        function.do(f"switch {frame.scalar(node.inputs[0].node)}, label %{labels[-1]} [{cases}]")
        ends = []
        for number, (label, block) in enumerate(zip(labels, node.param.blocks, strict=True)):
            function.begin(label)
            self.block(block, number, carries, buffers)
            function.do(f"br label %{after}")
            ends.append(function.label)
        function.begin(after)
        values = []
        for carry in scalars:
            each = [frame.scalar(result.node) for result in carry.results]
            choices = ", ".join(f"[{value.text}, %{end}]" for value, end in zip(each, ends, strict=True))
            values.append(each[0]._replace(text=function.let(f"phi {each[0].type} {choices}")))
        return values
