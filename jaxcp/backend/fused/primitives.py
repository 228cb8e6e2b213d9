"""JAX's arithmetic, reductions and changes of shape, as CUDA source."""

import functools
import itertools
import math
import string
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.fused.arrays import WARP, Threads, each
from jaxcp.backend.fused.source import c_type, literal
from jaxcp.backend.jaxprs import Decompositions, Equation, UnsupportedError
from jaxcp.backend.reductions import CUMULATIVE, REDUCTIONS, identity, operations_of

_FUNCTIONS = """
    acos acosh asin asinh atan atanh cbrt ceil cos cosh cospi digamma erf erfc exp exp2 expm1 floor lgamma
    log log1p log2 rsqrt sin sinh sinpi sqrt tan tanh
"""
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

#: Elementwise primitives. In a form, $T is the result's C type, and $S and $U its signed and unsigned twins.
_FORMS = {
    **{name: name + "({})" for name in _FUNCTIONS.split()},
    **{name: f"{{}} {sign} {{}}" for name, sign in (_OPERATORS | _COMPARISONS).items()},
    "abs": "fabs({})",
    "atan2": "atan2({}, {})",
    "bitcast_convert_type": "bit_cast<$T>({})",
    "clamp": "lesser(greater({1}, {0}), {2})",
    "convert_element_type": "($T){}",
    "div": "{} / {}",
    "erf_inv": "erfinv({})",
    "fmuladd": "{} * {} + {}",
    "is_finite": "{0} - {0} == 0",
    "logistic": "1 / (1 + exp(-{}))",
    "max": "greater({}, {})",
    "min": "lesser({}, {})",
    "neg": "-{}",
    "not": "!{}",
    "pow": "pow({}, ($T){})",
    "rem": "fmod({}, {})",
    "shift_left": "($U){1} < 8 * sizeof($T) ? ($U){0} << {1} : 0",
    "shift_right_arithmetic": "($S){0} >> (($U){1} < 8 * sizeof($T) ? {1} : 8 * sizeof($T) - 1)",
    "shift_right_logical": "($U){1} < 8 * sizeof($T) ? ($U){0} >> {1} : 0",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "square": "{0} * {0}",
}

#: Where integers differ. The results of a division by 0 are XLA's.
_INTEGER_FORMS = {
    "abs": "{0} < 0 ? -{0} : {0}",
    "div": "{1} == 0 ? -1 : {0} / {1}",
    "not": "~{}",
    "rem": "{1} == 0 ? {0} : {0} % {1}",
}

#: The functor of `device.cuh` by which the threads combine their partial reductions.
_ALL_REDUCE = {"add": "Add", "max": "Max", "min": "Min", "or": "Max", "and": "Min"}

Rule = Callable[..., np.ndarray | Sequence[np.ndarray]]

#: rule(threads, equation, *operands), with the operands and the results in registers.
RULES: dict[str, Rule] = {}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _shapes(equation: Equation) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of the first operand and the first result."""
    return equation.operands[0].shape, equation.result.shape


def _require_local(threads: Threads, equation: Equation, *axes: int | None) -> None:
    """Refuse to work along an axis that is distributed over the threads."""
    for aval in (*equation.operands, *equation.results):
        if threads.slot_axis(aval.shape) in axes:
            raise UnsupportedError(f"it cannot apply `{equation.name}` across the particles")


def _apply(threads: Threads, name: str, dtype: np.dtype, *operands: np.ndarray) -> np.ndarray:
    form = _INTEGER_FORMS.get(name, _FORMS[name]) if dtype.kind in "iu" else _FORMS[name]
    kind = c_type(dtype)
    signed = kind.removeprefix("unsigned ")
    form = string.Template(form).substitute(T=kind, S=signed, U=f"unsigned {signed}")
    return threads.compute(dtype, form, *operands)


@_rule(*_FORMS)
def _elementwise(threads: Threads, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    name = equation.name
    if name == "bitcast_convert_type" and len(set(_shapes(equation))) > 1:
        raise UnsupportedError("it cannot view bits as a type of another width")
    return _apply(threads, name, equation.result.dtype, *operands)


@_rule("le_to", "lt_to")
def _in_total_order(threads: Threads, equation: Equation, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if equation.operands[0].dtype.kind == "f":
        raise UnsupportedError("it cannot search among floats")
    return _apply(threads, equation.name[:2], np.dtype(bool), left, right)


@_rule("integer_pow")
def _integer_power(threads: Threads, equation: Equation, base: np.ndarray) -> np.ndarray:
    power = equation.params["y"]
    product = " * ".join(["{0}"] * abs(power)) or "1"
    return threads.compute(equation.result.dtype, f"1 / ({product})" if power < 0 else product, base)


@_rule("round")
def _round(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return threads.compute(equation.result.dtype, "rint({})" if to_even else "round({})", operand)


@_rule("select_n")
def _select(threads: Threads, equation: Equation, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    form = "".join(f"{{0}} == {case} ? {{{case + 1}}} : " for case in range(1, len(cases))) + "{1}"
    return threads.compute(equation.result.dtype, form, which, *cases)


@_rule("iota")
def _iota(threads: Threads, equation: Equation) -> np.ndarray:
    result = equation.result
    return threads.compute(result.dtype, "{}", threads.iota(result.shape, equation.params["dimension"]))


def _reduce(
    threads: Threads,
    name: str,
    dtype: np.dtype,
    shape: Sequence[int],
    axes: Sequence[int],
    operand: np.ndarray,
) -> np.ndarray:
    """Reduce what each thread holds, and then across the threads."""
    across = threads.slot_axis(shape) in axes
    if name in ("and", "or") and dtype.kind != "b":
        raise UnsupportedError("it cannot reduce the bits of integers")
    if across and name not in _ALL_REDUCE:
        raise UnsupportedError(f"it cannot reduce by `{name}` across the particles")
    neutral = literal(identity(name, dtype), dtype)
    if across:
        operand = threads.compute(dtype, f"{{}} ? {{}} : {neutral}", threads.owned(shape), operand)
    for axis in sorted(axes, reverse=True):
        terms = list(np.moveaxis(operand, axis, 0)) or [np.full(np.delete(operand.shape, axis), neutral)]
        operand = np.asarray(functools.reduce(functools.partial(_apply, threads, name, dtype), terms), object)
    if not across:
        return operand
    # Threads cannot pass each other a bool.
    carrier = np.dtype("int32") if dtype.kind == "b" else dtype
    totals = each(functools.partial(threads.block.reduce, _ALL_REDUCE[name], c_type(carrier)), operand)
    return threads.compute(dtype, "{}", totals)


@_rule(*REDUCTIONS)
def _reduction(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    aval = equation.operands[0]
    return _reduce(
        threads, REDUCTIONS[equation.name], aval.dtype, aval.shape, equation.params["axes"], operand
    )


@_rule("reduce")
def _reductions(threads: Threads, equation: Equation, *operands: np.ndarray) -> Sequence[np.ndarray]:
    return [
        _reduce(threads, name, aval.dtype, aval.shape, equation.params["dimensions"], operand)
        for name, aval, operand in zip(operations_of(equation), equation.operands, operands, strict=False)
    ]


@_rule(*CUMULATIVE)
def _cumulative(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    aval = equation.result
    axis = equation.params["axis"]
    order = -1 if equation.params["reverse"] else 1
    name = CUMULATIVE[equation.name]
    if (name, order, axis) != ("add", 1, threads.slot_axis(aval.shape)):
        _require_local(threads, equation, axis)
        combine = functools.partial(_apply, threads, name, aval.dtype)
        terms = [np.asarray(term, object) for term in np.moveaxis(operand, axis, 0)[::order]]
        return np.stack(list(itertools.accumulate(terms, combine))[::order], axis) if terms else operand
    threads.share(threads.slots_per_thread * threads.count // WARP)
    rows = np.moveaxis(operand, axis, -1)
    names = each(lambda _: threads.block.name(), rows)
    for row in np.ndindex(rows.shape[:-1]):
        operands = dict(zip(names[row], rows[row], strict=True))
        threads.block.add(
            threads.block.collective("running_sum", c_type(aval.dtype), operands), list(operands)
        )
    return np.moveaxis(names, -1, axis)


@_rule("broadcast_in_dim")
def _broadcast(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    sizes = dict(zip(equation.params["broadcast_dimensions"], operand.shape, strict=True))
    in_order = operand.transpose(np.argsort(list(sizes)).astype(int))
    return in_order.reshape([sizes.get(axis, 1) for axis in range(equation.result.ndim)])


@_rule("reshape", "squeeze")
def _reshape(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    before, after = _shapes(equation)
    if equation.name == "reshape" and equation.params["dimensions"] is not None:
        raise UnsupportedError("it cannot transpose and reshape at once")

    def rows_before_slots(shape: Sequence[int]) -> int | None:
        axis = threads.slot_axis(shape)
        return None if axis is None else math.prod(shape[:axis])

    if rows_before_slots(before) == rows_before_slots(after):
        return operand.reshape(threads.local_shape(after))
    return threads.exchange(operand, equation.operands[0], threads.offsets(after))


@_rule("transpose")
def _transpose(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    return operand.transpose(equation.params["permutation"])


@_rule("rev")
def _reverse(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    _require_local(threads, equation, *equation.params["dimensions"])
    return np.flip(operand, equation.params["dimensions"])


@_rule("concatenate")
def _concatenate(threads: Threads, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    _require_local(threads, equation, equation.params["dimension"])
    return np.concatenate(operands, equation.params["dimension"])


@_rule("split")
def _split(threads: Threads, equation: Equation, operand: np.ndarray) -> Sequence[np.ndarray]:
    _require_local(threads, equation, equation.params["axis"])
    return np.split(operand, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


@_rule("stack")
def _stack(threads: Threads, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    if len(operands) == threads.slots:
        raise UnsupportedError("it cannot apply `stack` across the particles")
    return np.stack(operands, equation.params["axis"])


@_rule("unstack")
def _unstack(threads: Threads, equation: Equation, operand: np.ndarray) -> Sequence[np.ndarray]:
    if len(equation.results) == threads.slots:
        raise UnsupportedError("it cannot apply `unstack` across the particles")
    return [np.asarray(part, object) for part in np.moveaxis(operand, equation.params["axis"], 0)]


@_rule("slice")
def _slice(threads: Threads, equation: Equation, operand: np.ndarray) -> np.ndarray:
    before, after = _shapes(equation)
    dtype = equation.result.dtype
    params = equation.params
    cuts = list(
        map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * len(after))
    )
    axis = threads.slot_axis(before)
    if axis is not None and after[axis] == 1:
        # One slot is read as a sum in which the others are 0, so it shares a wait with real sums.
        form = f"{{}} == {cuts[axis].start} ? {{}} : 0"
        alone = threads.compute(dtype, form, threads.iota(before, axis), operand)
        operand = np.expand_dims(_reduce(threads, "add", dtype, before, [axis], alone), axis)
    else:
        _require_local(
            threads, equation, *(each for each in range(len(after)) if before[each] != after[each])
        )
    return operand[tuple(slice(None) if each == axis else cut for each, cut in enumerate(cuts))]


@_rule("pad")
def _pad(threads: Threads, equation: Equation, operand: np.ndarray, fill_value: np.ndarray) -> np.ndarray:
    before, after = _shapes(equation)
    config = equation.params["padding_config"]
    if any(low < 0 or high < 0 or between for low, high, between in config):
        raise UnsupportedError("it can only pad the ends of an array")
    axis = threads.slot_axis(after)
    widths = [(0, 0) if each == axis else (low, high) for each, (low, high, _) in enumerate(config)]
    padded = np.pad(operand, widths, constant_values=fill_value.item()) if any(map(any, widths)) else operand
    if axis is not None and before[axis] == 1 and threads.slot_axis(before) is None:
        form = f"{{}} == {config[axis][0]} ? {{}} : {{}}"
        return threads.compute(equation.result.dtype, form, threads.iota(after, axis), padded, fill_value)
    _require_local(threads, equation, *(each for each in range(len(after)) if before[each] != after[each]))
    return padded


def _dot(equation: Equation, left: Array, right: Array) -> Array:
    summed, paired = equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(side.ndim) if axis not in (*summed[number], *paired[number])]
        for number, side in enumerate((left, right))
    ]
    left = left.transpose(*paired[0], *free[0], *summed[0])
    right = right.transpose(*paired[1], *free[1], *summed[1])
    first, middle, last = itertools.accumulate([len(paired[0]), len(free[0]), len(free[1])])
    dtype = equation.result.dtype
    left = jnp.expand_dims(left, range(middle, last)).astype(dtype)
    right = jnp.expand_dims(right, range(first, middle)).astype(dtype)
    return (left * right).sum(axis=range(last, left.ndim), dtype=dtype)


def _arg_extreme(equation: Equation, operand: Array) -> Array:
    (axis,) = equation.params["axes"]
    extreme = jnp.max if equation.name == "argmax" else jnp.min
    found = (operand == extreme(operand, axis, keepdims=True)) | (operand != operand)
    places = lax.broadcasted_iota(equation.params["index_dtype"], operand.shape, axis)
    return jnp.where(found, places, operand.shape[axis]).min(axis)


DECOMPOSITIONS: Decompositions = {
    "dot_general": _dot,
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
}
