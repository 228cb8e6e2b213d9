"""Straight-line CUDA source, ordered so that sums over the slots are taken together."""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxcp.backend.jaxprs import UnsupportedError

_NAME = re.compile(r"\bv\d+\b")

_TYPES = {
    "bool": "bool",
    "float32": "float",
    "float64": "double",
    "int32": "int",
    "int64": "long long",
    "uint32": "unsigned int",
    "uint64": "unsigned long long",
}


def c_type(dtype: DTypeLike) -> str:
    if str(dtype) not in _TYPES:
        raise UnsupportedError(f"it cannot hold values of type {dtype}")
    return _TYPES[str(dtype)]


def literal(value: float, dtype: np.dtype) -> str:
    """A number as C source, to the bit."""
    kind = c_type(dtype)
    number = np.asarray(value, dtype)
    if dtype.kind == "f" and math.isfinite(number):
        return f"(({kind}){float(number)!r})"
    bits = int(number.view(f"uint{8 * dtype.itemsize}"))
    if dtype.kind == "f":
        return f"bit_cast<{kind}>({bits:#x}{'u' if dtype.itemsize == 4 else 'ull'})"
    return f"(({kind}){bits}ull)"


class _Statement(NamedTuple):
    """Some lines, and the variables that they define. One that defines none is kept for its effect."""

    text: str
    defines: Sequence[str]


class Block:
    """The body of a kernel, a loop or a branch. Its variables are named v0, v1, ... and set once.

    A sum over the slots makes every thread wait. So each statement goes into the first stage in
    which its operands are known, and the sums that end a stage share one wait.
    """

    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self._numbers = numbers or itertools.count()
        self._statements: dict[int, list[_Statement]] = collections.defaultdict(list)
        self._reductions: dict[int, list[tuple[str, str, str, str]]] = collections.defaultdict(list)
        self._stage_of: dict[str, int] = {}
        self._known: dict[tuple[str, ...], str] = {}
        self._first_open_stage = 0
        self.widest_reduction = 0

    def child(self) -> "Block":
        return Block(self._numbers)

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def _stage(self, text: str) -> int:
        return max([self._first_open_stage, *(self._stage_of.get(name, 0) for name in _NAME.findall(text))])

    def add(self, text: str, defines: Sequence[str] = ()) -> None:
        stage = self._stage(text)
        self._statements[stage].append(_Statement(text, defines))
        self._stage_of.update(dict.fromkeys(defines, stage))

    def add_in_order(self, text: str) -> None:
        """Add a loop or a branch. Nothing moves across it, since it may read and write memory."""
        self._first_open_stage = max([self._first_open_stage, *self._stage_of.values()])
        self.add(text)

    def let(self, kind: str, expression: str) -> str:
        """The variable that holds an expression of this C type."""
        if (kind, expression) not in self._known:
            name = self._known[kind, expression] = self.name()
            self.add(f"const {kind} {name} = {expression};", [name])
        return self._known[kind, expression]

    def reduce(self, op: str, kind: str, operand: str) -> str:
        """The variable that holds the `Add`, `Max` or `Min` of an operand over all the threads."""
        if (op, kind, operand) not in self._known:
            name = self._known[op, kind, operand] = self.name()
            stage = self._stage(operand)
            self._reductions[stage].append((op, kind, operand, name))
            self._stage_of[name] = stage + 1
        return self._known[op, kind, operand]

    def render(self, ending: str = "") -> str:
        """The statements on which an effect or the ending depends, and then the ending."""
        needed = set(_NAME.findall(ending))
        backwards = [ending]
        for stage in sorted({*self._statements, *self._reductions}, reverse=True):
            for text, defines in reversed([*self._statements[stage], *self._joint_reductions(stage, needed)]):
                if not defines or needed.intersection(defines):
                    needed.update(_NAME.findall(text))
                    backwards.append(text)
        return "\n".join(reversed(backwards))

    def _joint_reductions(self, stage: int, needed: set[str]) -> list[_Statement]:
        groups: dict[tuple[str, str], dict[str, str]] = collections.defaultdict(dict)
        for op, kind, operand, name in self._reductions[stage]:
            if name in needed:
                groups[op, kind][name] = operand
        self.widest_reduction = max([self.widest_reduction, *map(len, groups.values())])
        return [
            _Statement(self.collective(f"all_reduce<{op}>", kind, operands), list(operands))
            for (op, kind), operands in groups.items()
        ]

    def collective(self, function: str, kind: str, operands: dict[str, str]) -> str:
        """A call to a function of `device.cuh`, given the operand behind each result's name."""
        array = self.name()
        lines = [
            f"{kind} {array}[] = {{{', '.join(operands.values())}}};",
            f"{function}({array}, ({kind} *)shared);",
            *(f"const {kind} {name} = {array}[{index}];" for index, name in enumerate(operands)),
        ]
        return "\n".join(lines)
