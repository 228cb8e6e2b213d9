"""LLVM's text: types, constants, and the instructions for each elementwise operation."""

import functools
import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcp.backend.jaxprs import UnsupportedError
from jaxcp.backend.native.graph import BOOL
from jaxcp.backend.native.special import FUNCTIONS

#: The instruction for floats, for signed integers, and for unsigned ones and bools. `contract` lets
#: a product and a sum become one instruction; nothing else is rearranged.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{op: (f"fcmp o{op}", f"icmp s{op}", f"icmp u{op}") for op in ("lt", "le", "gt", "ge")},
    **{op: (op, op, op) for op in ("and", "or", "xor", "shl", "lshr", "ashr")},
}

_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "ceil", "round", "roundeven")}}

#: Functions of the C library, which takes one number at a time.
_LIBRARY = frozenset(
    [
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("cbrt", "erf", "erfc", "exp2", "expm1", "nextafter", "pow"),
    ]
)

#: For a scalar, the C library's is the quicker.
_LIBRARY_IF_SCALAR = frozenset(["exp", "log", "log1p"])

#: The primitives that are one node of the same name.
ELEMENTWISE = frozenset([*_BINARY, *_INTRINSICS, *_LIBRARY, *FUNCTIONS, "max", "min", "neg", "not"])


class Value(NamedTuple):
    """A register or a constant: a scalar if its width is 1, and otherwise a vector."""

    text: str
    dtype: np.dtype
    width: int

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


@functools.cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    element = {32: "float", 64: "double"}[bits] if dtype.kind == "f" else f"i{bits}"
    return element if width == 1 else f"<{width} x {element}>"


def suffix(dtype: np.dtype, width: int) -> str:
    """A type as it appears in the name of an intrinsic."""
    element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype)
    return element if width == 1 else f"v{width}{element}"


def literal(value: float | np.generic, dtype: np.dtype, width: int = 1) -> Value:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(value)).hex()
    else:
        text = str(bool(value)).lower() if dtype == BOOL else str(int(value))
    return Value(text if width == 1 else f"splat ({type_of(dtype)} {text})", dtype, width)


class Module:
    """What the functions of one program share.

    Attributes:
        declarations: Of outside functions and constant arrays, by name.
        special: The name, dtype and width of each function of `special.py` that is called.
    """

    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.special: dict[str, tuple[str, np.dtype, int]] = {}


class Function:
    """The body of one function, as it is written.

    Attributes:
        lines: Its instructions so far.
        label: The basic block that they now go to.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.lines = ["entry:"]
        self.label = "entry"
        self._numbers = itertools.count()

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def let(self, instruction: str) -> str:
        """Write an instruction, and give the register of its result."""
        register = f"%v{next(self._numbers)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def phi(self, first: Value, before: str) -> tuple[Value, int]:
        """A value that a loop carries from the block `before` it; and its line, for `close_phi`."""
        register = self.let(f"phi {first.type} [{first.text}, %{before}]")
        return first._replace(text=register), len(self.lines) - 1

    def close_phi(self, line: int, value: Value) -> None:
        self.lines[line] += f", [{value.text}, %{self.label}]"

    def call(self, name: str, result: str, arguments: Sequence[tuple[str, str]], flags: str = "") -> str:
        """Call an outside function with typed arguments."""
        if name not in self.module.declarations:
            types = ", ".join(kind for kind, _ in arguments)
            self.module.declarations[name] = f"declare {result} @{name}({types}) nounwind"
        text = f"call {flags}{result} @{name}({', '.join(f'{kind} {value}' for kind, value in arguments)})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

    def splat(self, scalar: Value, width: int) -> Value:
        if width == scalar.width:
            return scalar
        if not scalar.text.startswith("%"):
            return Value(f"splat ({scalar})", scalar.dtype, width)
        vector = type_of(scalar.dtype, width)
        first = self.let(f"insertelement {vector} poison, {scalar}, i32 0")
        every = self.let(f"shufflevector {vector} {first}, {vector} poison, <{width} x i32> zeroinitializer")
        return Value(every, scalar.dtype, width)

    def apply(self, op: str, *operands: Value, dtype: np.dtype | None = None) -> Value:
        """An elementwise operation on values of one width. By default the last one sets the dtype."""
        last = operands[-1]
        dtype = last.dtype if dtype is None else dtype
        return Value(self._apply(op, operands, type_of(dtype, last.width), dtype), dtype, last.width)

    def _apply(self, op: str, operands: Sequence[Value], result: str, dtype: np.dtype) -> str:
        first = operands[0]
        kind = first.dtype.kind
        if op in _BINARY:
            op = "or" if kind == "b" and op == "add" else op
            return self.let(
                f"{_BINARY[op][0 if kind == 'f' else 1 if kind == 'i' else 2]} {first}, {operands[1].text}"
            )
        if op == "select":
            return self.let(f"select {first}, {operands[1]}, {operands[2]}")
        if op == "copy":
            return first.text
        if op == "convert":
            return self._convert(first, result, dtype)
        if op == "bitcast":
            return self.let(f"bitcast {first} to {result}")
        if op in ("max", "min"):
            return self._extreme(op, *operands).text
        if op == "neg":
            return self.let(f"fneg {first}" if kind == "f" else f"sub {result} zeroinitializer, {first.text}")
        if op == "not":
            return self.let(f"xor {first}, {literal(-1, dtype, first.width).text}")
        if op == "abs" and kind != "f":
            return self._extreme("max", first, self.apply("neg", first)).text
        if op in _INTRINSICS:
            return self.call(
                f"llvm.{_INTRINSICS[op]}.{suffix(dtype, first.width)}", result, [(result, first.text)]
            )
        if op in _LIBRARY or (op in _LIBRARY_IF_SCALAR and first.width == 1):
            return self._lane_by_lane(op + ("f" if dtype == np.float32 else ""), operands)
        if op not in FUNCTIONS:
            raise UnsupportedError(f"it uses `{op}`")
        name = f"{op}.{suffix(dtype, first.width)}"
        self.module.special[name] = op, dtype, first.width
        return self.let(f"call fastcc {result} @{name}({', '.join(map(str, operands))})")

    def _convert(self, value: Value, result: str, dtype: np.dtype) -> str:
        source = value.dtype
        if dtype == BOOL:
            return self.apply("ne", value, literal(0, source, value.width), dtype=BOOL).text
        if source.kind == "f" and dtype.kind != "f":
            # As in JAX, what is out of range saturates and NaN is 0.
            types = f"{suffix(dtype, value.width)}.{suffix(source, value.width)}"
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat.{types}"
            return self.call(name, result, [(value.type, value.text)])
        if value.type == result:
            return value.text
        widens = dtype.itemsize >= source.itemsize
        if source.kind == "f":
            instruction = "fpext" if widens else "fptrunc"
        elif dtype.kind == "f":
            instruction = "sitofp" if source.kind == "i" else "uitofp"
        else:
            instruction = ("sext" if source.kind == "i" else "zext") if widens else "trunc"
        return self.let(f"{instruction} {value} to {result}")

    def _extreme(self, op: str, left: Value, right: Value) -> Value:
        """A NaN on either side is passed on."""
        chosen = self.apply(
            "select", self.apply("gt" if op == "max" else "lt", left, right, dtype=BOOL), left, right
        )
        if left.dtype.kind != "f":
            return chosen
        return self.apply("select", self.apply("ne", left, left, dtype=BOOL), left, chosen)

    def _lane_by_lane(self, name: str, operands: Sequence[Value]) -> str:
        first = operands[0]
        element = type_of(first.dtype)
        if first.width == 1:
            return self.call(name, element, [(element, operand.text) for operand in operands])
        vector = "poison"
        for lane in range(first.width):
            own = [(element, self.let(f"extractelement {operand}, i32 {lane}")) for operand in operands]
            vector = self.let(
                f"insertelement {first.type} {vector}, {element} {self.call(name, element, own)}, i32 {lane}"
            )
        return vector

    def across(self, op: str, vector: Value) -> Value:
        """Reduce the lanes of a vector, half against half."""

        def lanes(first: int, count: int) -> Value:
            if count == 1:
                return Value(self.let(f"extractelement {vector}, i32 {first}"), vector.dtype, 1)
            indices = ", ".join(f"i32 {lane}" for lane in range(first, first + count))
            text = self.let(f"shufflevector {vector}, {vector.type} poison, <{count} x i32> <{indices}>")
            return Value(text, vector.dtype, count)

        odd = []
        while vector.width > 1:
            half = vector.width // 2
            odd += [lanes(2 * half, 1)] if vector.width % 2 else []
            vector = self.apply(op, lanes(0, half), lanes(half, half))
        return functools.reduce(functools.partial(self.apply, op), odd, vector)
