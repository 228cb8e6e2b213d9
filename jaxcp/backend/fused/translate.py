"""From the jaxpr of a loop over one series to the CUDA kernel that runs it, a block for each series.

What a `scan` carries stays in registers. What it reads and stacks lies in memory: the kernel's
operands and results, or scratch space of the series' own. The translator knows nothing of filters.
"""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any, TypeVar

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxcp.backend.fused.arrays import WARP, Memory, Splat, Threads, Value, each
from jaxcp.backend.fused.indexing import INDEXING
from jaxcp.backend.fused.primitives import DECOMPOSITIONS, RULES
from jaxcp.backend.fused.source import c_type, literal
from jaxcp.backend.jaxprs import Equation, UnsupportedError, Variable, flatten, subjaxprs

Stack = TypeVar("Stack")

#: A thread has 255 registers. A loop's state may fill half, and its arithmetic needs the rest.
_STATE_REGISTERS = 128

#: With more warps than this a thread gets fewer registers, and with more slots than this it keeps
#: few of them there.
_MOST_WARPS = 8
_MOST_SLOTS_PER_THREAD = 8

#: Left alone, the compiler takes every register it may, and a multiprocessor then holds one series
#: of several warps. It is asked to fit more, leaving each thread twice its state and these besides.
_SPARE_REGISTERS = 64
_MULTIPROCESSOR_REGISTERS = 65536

#: One series for each of its schedulers keeps a multiprocessor busy.
_RESIDENT_SERIES = 4

#: The shared memory that a kernel may declare.
_MOST_SHARED_BYTES = 48 * 1024

#: The time to compile grows faster than the source does, and is about a minute at this many lines.
_MOST_LINES = 20_000

#: An array of up to this many values is loaded before a loop, and leaves a branch in registers.
_SMALL = 64

#: Where each result is to be written, if anywhere.
Targets = Sequence[Memory | None]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A kernel's source, and how to call it.

    Its parameters are a table of sizes, the operands that it reads, its results and its scratch
    space. The table holds the lengths of the outermost loops, and then the elements from one series
    to the next in each other parameter. So one source serves any length and any batch.

    Attributes:
        operands: Which of the jaxpr's operands it reads.
        results: Which of the jaxpr's results it writes: those that are not empty.
        scratch_words: The scratch space of one series, in 32-bit words.
    """

    name: str
    source: str
    threads: int
    lengths: tuple[int, ...]
    operands: tuple[int, ...]
    results: tuple[int, ...]
    scratch_words: int


def translate(program: ClosedJaxpr, slots: int) -> Kernel:
    """Write the kernel of a jaxpr, distributing over its threads every axis of length `slots`.

    Raises:
        UnsupportedError: If no kernel can do it.
    """
    slot_registers = max([1, *_registers_for_a_slot(program.jaxpr, slots)])
    count = _thread_count(slots, slot_registers)
    while True:
        kernel = _generate(program, Threads(slots, count), slot_registers)
        if (lines := kernel.source.count("\n")) <= _MOST_LINES:
            return kernel
        if count >= min(slots, WARP * _MOST_WARPS):
            raise UnsupportedError(
                f"it is too large to compile in reasonable time: {lines:,} lines, against {_MOST_LINES:,}"
            )
        # The arithmetic is written out for each of a thread's slots, so more threads need less of it.
        count = WARP * min(2 * count // WARP, -(-slots // WARP), _MOST_WARPS)


def _generate(program: ClosedJaxpr, threads: Threads, slot_registers: int) -> Kernel:
    translator = _Translator(threads)
    operands = [Memory(f"operand{number}") for number in range(len(program.in_avals))]
    results = [Memory(f"result{number}") for number in range(len(program.out_avals))]
    written = [number for number, aval in enumerate(program.out_avals) if aval.size]
    translator.run(program, operands, [results[n] if n in written else None for n in range(len(results))])
    body = threads.render()
    if threads.shared_bytes > _MOST_SHARED_BYTES:
        raise UnsupportedError("an array that it indexes is too large for shared memory")

    read = sorted({int(number) for number in re.findall(r"\boperand(\d+)", body)})
    pointers = [
        *((f"const {c_type(program.in_avals[n].dtype)} *__restrict__", operands[n].pointer) for n in read),
        *((f"{c_type(program.out_avals[n].dtype)} *", results[n].pointer) for n in written),
        ("unsigned int *", "scratch"),
    ]
    parameters = ", ".join(["const int *__restrict__ sizes", *map(" ".join, pointers)])
    first = len(translator.lengths)
    registers = min(2 * slot_registers * threads.slots_per_thread + _SPARE_REGISTERS, 2 * _STATE_REGISTERS)
    resident = min(_MULTIPROCESSOR_REGISTERS // (registers * threads.count), _RESIDENT_SERIES)
    lines = [
        f'extern "C" __global__ void __launch_bounds__(THREADS, {resident}) KERNEL({parameters}) {{',
        f"__shared__ double shared[{-(-threads.shared_bytes // 8)}];",
        "const int thread = threadIdx.x % THREADS;",
        *(f"{name} += (long long)blockIdx.x * sizes[{first + n}];" for n, (_, name) in enumerate(pointers)),
        body,
        "}",
    ]
    source = "\n".join([f"constexpr int THREADS = {threads.count};", _preamble(), *lines])
    name = "jaxcp_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    return Kernel(
        name=name,
        source=f"#define KERNEL {name}\n{source}\n",
        threads=threads.count,
        lengths=tuple(translator.lengths),
        operands=tuple(read),
        results=tuple(written),
        scratch_words=max(translator.scratch_words, 1),
    )


@functools.cache
def _preamble() -> str:
    return resources.files("jaxcp.backend.fused").joinpath("device.cuh").read_text()


def _thread_count(slots: int, slot_registers: int) -> int:
    """The fewest warps whose registers hold the state. A single warp never waits at a barrier."""
    most = WARP * _MOST_WARPS * _MOST_SLOTS_PER_THREAD
    if slots > most:
        raise UnsupportedError(f"it holds at most {most:,} slots, and these particles need {slots:,}")
    slots_per_thread = min(max(_STATE_REGISTERS // slot_registers, 1), _MOST_SLOTS_PER_THREAD)
    return WARP * min(-(-slots // (WARP * slots_per_thread)), _MOST_WARPS)


def _registers_for_a_slot(jaxpr: Jaxpr, slots: int) -> Iterator[int]:
    """For each innermost loop, the registers that one slot's share of its inputs takes."""
    for equation in jaxpr.eqns:
        inner = [count for body in subjaxprs(equation) for count in _registers_for_a_slot(body, slots)]
        yield from inner
        if equation.primitive.name == "scan" and not inner:
            avals = [aval for aval in equation.params["jaxpr"].in_avals if slots in aval.shape]
            yield sum(aval.size // slots * -(-aval.dtype.itemsize // 4) for aval in avals)


class _Translator:
    """Writes a jaxpr's loops and branches, and stores its results."""

    def __init__(self, threads: Threads) -> None:
        self.threads = threads
        self.lengths: list[int] = []
        self.scratch_words = 0
        self._outermost = threads.block

    def run(self, program: ClosedJaxpr, operands: Sequence[Value], targets: Targets = ()) -> Sequence[Value]:
        """The results of a jaxpr. One with a target is stored as soon as it is known."""
        flat = flatten(program, DECOMPOSITIONS)
        pending: dict[Variable, list[Memory]] = {}
        for variable, target in zip(flat.outputs, targets, strict=False):
            if target:
                pending.setdefault(variable, []).append(target)

        def stored(variables: Sequence[Variable], values: Sequence[Value]) -> Sequence[Value]:
            for variable, value in zip(variables, values, strict=True):
                for target in pending.pop(variable, ()):
                    self._store(value, variable.aval, target)
            return values

        def apply(equation: Equation, operands: list[Value]) -> Sequence[Value]:
            places = [pending.get(variable, [None])[0] for variable in equation.outputs]
            return stored(equation.outputs, self._apply(equation, operands, places))

        results = flat.evaluate(stored(flat.inputs, operands), self.threads.constant, apply)
        # Only constants are still to be stored.
        return stored(flat.outputs, results)

    def _apply(self, equation: Equation, operands: list[Value], targets: Targets) -> Sequence[Value]:
        name = equation.name
        avals = equation.operands
        if equation.has_effects:
            raise UnsupportedError("it cannot print or call back into Python")
        if name == "scan":
            return self._scan(equation, operands, targets)
        if name == "while":
            return self._while(equation, operands)
        if name == "cond":
            return self._branch(equation, operands, targets)
        if name in ("empty", "empty2"):
            return [Splat(literal(0, equation.result.dtype))]
        if name == "broadcast_in_dim" and (isinstance(operands[0], Splat) or not avals[0].shape):
            scalar = ShapedArray((), avals[0].dtype)
            return [Splat(self.threads.registers(operands[0], scalar).item())]
        if name in INDEXING:
            others = map(self.threads.registers, operands[1:], avals[1:])
            results: Any = INDEXING[name](self.threads, equation, operands[0], *others)
        elif name in RULES:
            results = RULES[name](self.threads, equation, *map(self.threads.registers, operands, avals))
        else:
            raise UnsupportedError(f"it does not know the primitive `{name}`")
        results = [results] if isinstance(results, np.ndarray | str) else results
        return list(map(self.threads.registers, results, equation.results))

    def _store(self, value: Value, aval: ShapedArray, target: Memory) -> None:
        if value is not target and aval.size:
            for line in self.threads.stores(value, aval, target):
                self.threads.block.add(line)

    def _scratch(self, aval: ShapedArray) -> Memory:
        memory = Memory(f"(({c_type(aval.dtype)} *)(scratch + {self.scratch_words}))")
        self.scratch_words += -(-aval.size * aval.dtype.itemsize // 128) * 32
        return memory

    def _add_control(self, text: str, touches_memory: bool) -> None:
        """Add a loop or a branch, with barriers between its memory and what others read and write."""
        self.threads.block.add_in_order(f"barrier();\n{text}\nbarrier();" if touches_memory else text)

    def _variables(
        self, values: Sequence[Value], avals: Sequence[ShapedArray]
    ) -> tuple[list[np.ndarray], str]:
        """Variables that a loop or a branch may set, and the lines that declare them with these values."""
        variables = []
        lines: list[str] = []
        for value, aval in zip(values, avals, strict=True):
            start = self.threads.registers(value, aval)
            variables.append(each(lambda _: self.threads.block.name(), start))
            lines.extend(each(f"{c_type(aval.dtype)} {{}} = {{}};".format, variables[-1], start).flat)
        return variables, "\n".join(lines)

    def _snapshot(self, variables: Sequence[np.ndarray], avals: Sequence[ShapedArray]) -> list[Value]:
        """Copies of a loop's variables, which setting those for the next iteration leaves alone."""
        return [self.threads.compute(aval.dtype, "{}", v) for v, aval in zip(variables, avals, strict=True)]

    def _assignments(
        self, variables: Sequence[np.ndarray], values: Sequence[Value], avals: Sequence[ShapedArray]
    ) -> str:
        lines: list[str] = []
        for variable, value, aval in zip(variables, values, avals, strict=True):
            lines.extend(each("{} = {};".format, variable, self.threads.registers(value, aval)).flat)
        return "\n".join(lines)

    def _is_small(self, aval: ShapedArray) -> bool:
        return aval.size <= _SMALL or aval.shape == (self.threads.slots,)

    def _loaded_if_small(self, value: Value, aval: ShapedArray) -> Value:
        return self.threads.registers(value, aval) if aval.size <= _SMALL else value

    def _spilled(self, value: Value, aval: ShapedArray) -> Value:
        """The value out of registers, which cannot be indexed as the kernel runs."""
        if not isinstance(value, np.ndarray):
            return value
        scratch = self._scratch(aval)
        self._add_control("\n".join(self.threads.stores(value, aval, scratch)), touches_memory=True)
        return scratch

    def _scan(self, equation: Equation, operands: list[Value], targets: Targets) -> list[Value]:
        threads = self.threads
        body = equation.params["jaxpr"]
        constants, initial, sliced = equation.split_scan(operands)
        constant_avals, carry_avals, row_avals = equation.split_scan(body.in_avals)
        carried = len(initial)

        constants = list(map(self._loaded_if_small, constants, constant_avals))
        carry, declarations = self._variables(initial, carry_avals)
        inputs = list(map(self._spilled, sliced, equation.split_scan(equation.operands)[2]))
        stacks = [
            (target or self._scratch(output.aval)) if output.is_live else None
            for output, target in zip(equation.outputs[carried:], targets[carried:], strict=True)
        ]

        length = str(equation.params["length"])
        if threads.block is self._outermost:
            length = f"sizes[{len(self.lengths)}]"
            self.lengths.append(equation.params["length"])
        counter = threads.block.name()

        def row(stack: Stack, aval: ShapedArray) -> Stack | Memory:
            if not isinstance(stack, Memory):
                return stack
            return Memory(f"({stack.pointer} + (long long){counter} * {math.prod(aval.shape)})")

        with threads.nested():
            arguments = [*constants, *self._snapshot(carry, carry_avals), *map(row, inputs, row_avals)]
            results = self.run(
                body, arguments, [*[None] * carried, *map(row, stacks, body.out_avals[carried:])]
            )
            text = threads.render(self._assignments(carry, results[:carried], carry_avals))
        forwards = f"for (int {counter} = 0; {counter} < {length}; {counter}++)"
        backwards = f"for (int {counter} = {length} - 1; {counter} >= 0; {counter}--)"
        loop = f"#pragma unroll 1\n{backwards if equation.params['reverse'] else forwards} {{\n{text}\n}}"
        self._add_control(f"{declarations}\n{loop}", touches_memory=any(stacks))
        return [*carry, *(stack or Splat("0") for stack in stacks)]

    def _while(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        threads = self.threads
        test = equation.params["cond_jaxpr"]
        body = equation.params["body_jaxpr"]
        if test.out_avals[0].shape:
            raise UnsupportedError("it cannot run a `while_loop` for each particle")
        for_test, for_body, initial = equation.split_while(operands)
        carry, declarations = self._variables(initial, body.out_avals)
        with threads.nested():
            before = self._snapshot(carry, body.out_avals)
            (going,) = self.run(test, [*for_test, *before])
            threads.block.add_in_order(f"if (!{threads.registers(going, test.out_avals[0]).item()}) break;")
            results = self.run(body, [*for_body, *before])
            text = threads.render(self._assignments(carry, results, body.out_avals))
        self._add_control(f"{declarations}\nwhile (true) {{\n{text}\n}}", touches_memory=False)
        return carry

    def _branch(self, equation: Equation, operands: list[Value], targets: Targets) -> list[Value]:
        threads = self.threads
        index = threads.registers(operands[0], equation.operands[0]).item()
        avals = equation.results
        places = [
            target or (None if self._is_small(aval) else self._scratch(aval))
            for target, aval in zip(targets, avals, strict=True)
        ]
        held = [number for number, place in enumerate(places) if place is None]
        held_avals = [avals[number] for number in held]
        variables, declarations = self._variables([Splat("0")] * len(held), held_avals)
        branches = []
        for number, branch in enumerate(equation.params["branches"]):
            with threads.nested():
                results = self.run(branch, operands[1:], places)
                text = threads.render(self._assignments(variables, [results[n] for n in held], held_avals))
            branches.append(f"if ({index} == {number}) {{\n{text}\n}}")
        self._add_control(f"{declarations}\n{' else '.join(branches)}", touches_memory=any(places))
        remaining = iter(variables)
        return [place or next(remaining) for place in places]
