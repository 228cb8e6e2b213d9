"""JAX's arithmetic primitives, as nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcp.backend.jaxprs import Equation, UnsupportedError
from jaxcp.backend.native.builder import Builder, value_of
from jaxcp.backend.native.graph import BOOL, View
from jaxcp.backend.native.instructions import ELEMENTWISE
from jaxcp.backend.reductions import CUMULATIVE, REDUCTIONS, operations_of

#: From the builder, an equation and its operands, to its result or results.
Rule = Callable[..., View | Sequence[View]]

#: A Threefry key, with its first word in the low half.
KEY = np.dtype(np.uint64)


def dtype_of(aval: Any) -> np.dtype:
    """The dtype in which an abstract value's elements are held."""
    return _held_as(aval.dtype)


@functools.cache
def _held_as(dtype: Any) -> np.dtype:
    if dtype == jax.dtypes.float0:
        return BOOL
    if str(dtype) == "key<fry>":
        return KEY
    if isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64)):
        return dtype
    raise UnsupportedError(f"it uses the dtype {dtype}")


def _elementwise(op: str, build: Builder, equation: Equation, *operands: View) -> View:
    dtype = dtype_of(equation.result)
    if op == "mul":
        operands = tuple(build.convert(operand, dtype) for operand in operands)
    return build.apply(op, *operands, dtype=dtype)


def _like(build: Builder, view: View, value: float) -> View:
    return build.constant(value, view.dtype)


def _bitcast(build: Builder, equation: Equation, operand: View) -> View:
    if equation.result.shape != operand.shape:
        raise UnsupportedError("it takes the bits of a number as a dtype of another size")
    return build.apply("bitcast", operand, dtype=dtype_of(equation.result))


def _select(build: Builder, equation: Equation, which: View, *cases: View) -> View:
    if which.dtype == BOOL:
        return build.select(which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = build.select(build.apply("ge", which, _like(build, which, number)), case, result)
    return result


def _integer_pow(build: Builder, equation: Equation, base: View) -> View:
    def power(exponent: int) -> View:
        if exponent == 1:
            return base
        half = power(exponent // 2)
        square = build.apply("mul", half, half)
        return build.apply("mul", square, base) if exponent % 2 else square

    exponent = equation.params["y"]
    one = _like(build, base, 1).broadcast(base.shape)
    if not isinstance(exponent, int):
        raise UnsupportedError("it takes a length as a power")
    if exponent <= 0:
        return build.apply("div", one, power(-exponent)) if exponent else one
    return power(exponent)


def _sign(build: Builder, equation: Equation, operand: View) -> View:
    zero = _like(build, operand, 0)
    result = build.select(build.apply("gt", operand, zero), _like(build, operand, 1), operand)
    if operand.dtype.kind == "u":
        return result
    return build.select(build.apply("lt", operand, zero), _like(build, operand, -1), result)


def _logistic(build: Builder, equation: Equation, operand: View) -> View:
    one = _like(build, operand, 1)
    return build.apply("div", one, build.apply("add", one, build.apply("exp", build.apply("neg", operand))))


def _shift(op: str, build: Builder, equation: Equation, operand: View, amount: View) -> View:
    """LLVM leaves a shift by the whole width undefined, and JAX does not."""
    bits = 8 * operand.dtype.itemsize
    if (known := value_of(amount)) is not None and 0 <= int(known) < bits:
        return build.apply(op, operand, amount)
    most = _like(build, amount, bits - 1)
    inside = build.apply(
        "and", *(build.apply("le", *pair) for pair in ((_like(build, amount, 0), amount), (amount, most)))
    )
    shifted = build.apply(op, operand, build.select(inside, amount, most))
    return shifted if op == "ashr" else build.select(inside, shifted, _like(build, operand, 0))


def _divide(op: str, build: Builder, equation: Equation, top: View, bottom: View) -> View:
    """A processor stops at the divisions of integers that JAX gives a value to."""
    if top.dtype.kind == "f" or ((known := value_of(bottom)) is not None and int(known) > 0):
        return build.apply(op, top, bottom)
    all_ones = build.apply("not", _like(build, top, 0))
    by_zero = build.apply("eq", bottom, _like(build, top, 0))
    negates = build.apply("eq", bottom, all_ones) if top.dtype.kind == "i" else build.constant(False, BOOL)
    safe = build.select(build.apply("or", by_zero, negates), _like(build, top, 1), bottom)
    result = build.apply(op, top, safe)
    result = build.select(negates, build.apply("neg", result), result)
    return build.select(by_zero, all_ones if op == "div" else top, result)


def _total_order(op: str, build: Builder, equation: Equation, left: View, right: View) -> View:
    """Compare as a sort does, with NaN beyond infinity and -0 before 0."""

    def rank(view: View) -> View:
        if view.dtype.kind != "f":
            return view
        bits = build.apply("bitcast", view, dtype=np.dtype(f"i{view.dtype.itemsize}"))
        reflected = build.apply("xor", bits, _like(build, bits, np.iinfo(bits.dtype).max))
        return build.select(build.apply("lt", bits, _like(build, bits, 0)), reflected, bits)

    return build.apply(op, rank(left), rank(right))


def _reduce_several(build: Builder, equation: Equation, *operands: View) -> list[View]:
    ops = operations_of(equation)
    return [
        build.apply(op, build.reduce(op, operand, equation.params["dimensions"]), initial)
        for op, operand, initial in zip(ops, operands[: len(ops)], operands[len(ops) :], strict=True)
    ]


def _arg_extreme(op: str, build: Builder, equation: Equation, operand: View) -> View:
    """The first NaN, or else the first of the extreme values."""
    (axis,) = equation.params["axes"]
    others = [other for other in range(len(operand.shape)) if other != axis]
    extreme = build.reduce(op, operand, [axis]).spread(operand.shape, others)
    found = build.apply("or", build.apply("eq", operand, extreme), build.apply("ne", operand, operand))
    places = build.select(found, build.iota(operand.shape, axis), build.size(operand.shape[axis]))
    return build.convert(build.reduce("min", places, [axis]), dtype_of(equation.result))


def _running(op: str, build: Builder, equation: Equation, operand: View) -> View:
    axis = equation.params["axis"]
    flipped = [axis] if equation.params["reverse"] else []
    return build.running(op, operand.flipped(flipped), axis).flipped(flipped)


def _dot(build: Builder, equation: Equation, left: View, right: View) -> View:
    """Products and their sum. The matrices here are thin, so they need no blocking."""
    contracted, batched = equation.params["dimension_numbers"]
    result = equation.result
    space = (*result.shape, *left.axes(contracted[0]).shape)
    summed = range(len(result.shape), len(space))
    factors = []
    first_free = len(batched[0])
    for side, operand in enumerate((left, right)):
        free = [axis for axis in range(len(operand.shape)) if axis not in (*contracted[side], *batched[side])]
        places = [*range(len(batched[side])), *range(first_free, first_free + len(free)), *summed]
        ordered = build.convert(operand, dtype_of(result)).axes([*batched[side], *free, *contracted[side]])
        factors.append(ordered.spread(space, places))
        first_free += len(free)
    return build.reduce("add", build.apply("mul", *factors), summed)


def _round(build: Builder, equation: Equation, operand: View) -> View:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return build.apply("roundeven" if to_even else "round", operand)


def _reduction(op: str, build: Builder, equation: Equation, operand: View) -> View:
    return build.reduce(op, operand, equation.params["axes"])


RULES: dict[str, Rule] = {
    **{name: functools.partial(_elementwise, name) for name in ELEMENTWISE},
    **{name: functools.partial(_reduction, op) for name, op in REDUCTIONS.items()},
    **{name: functools.partial(_running, op) for name, op in CUMULATIVE.items()},
    **{f"arg{op}": functools.partial(_arg_extreme, op) for op in ("max", "min")},
    **{f"{op}_to": functools.partial(_total_order, op) for op in ("lt", "le", "eq")},
    **{op: functools.partial(_divide, op) for op in ("div", "rem")},
    "add_any": functools.partial(_elementwise, "add"),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "convert_element_type": lambda build, equation, x: build.convert(x, dtype_of(equation.result)),
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "clamp": lambda build, _, low, x, high: build.clamp(x, low, high),
    "integer_pow": _integer_pow,
    "pow": lambda build, _, base, exponent: build.apply("pow", base, build.convert(exponent, base.dtype)),
    "square": lambda build, _, x: build.apply("mul", x, x),
    "rsqrt": lambda build, _, x: build.apply("div", _like(build, x, 1), build.apply("sqrt", x)),
    "is_finite": lambda build, _, x: build.apply("lt", build.apply("abs", x), _like(build, x, np.inf)),
    "sign": _sign,
    "round": _round,
    "logistic": _logistic,
    "reduce": _reduce_several,
    "dot_general": _dot,
    "iota": lambda build, equation: build.iota(
        equation.result.shape, equation.params["dimension"], dtype_of(equation.result)
    ),
    "dim_as_value": lambda build, equation: build.convert(
        build.size(equation.params["dim"]), dtype_of(equation.result)
    ),
}
