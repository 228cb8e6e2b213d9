"""JAX's primitives that move elements about, as views, loads and stores.

Every index is clamped or tested, whatever the program promises, so none reaches outside its array.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

from jax import lax

from jaxcp.backend.jaxprs import Equation, UnsupportedError
from jaxcp.backend.native.builder import Builder
from jaxcp.backend.native.graph import BOOL, INDEX, Dim, Shape, View, squeezed
from jaxcp.backend.native.rules import Rule, dtype_of
from jaxcp.backend.windows import Windows, windows_of


def written(build: Builder, array: View, window_of: Callable[[View], View], value: View) -> View:
    """An array with a value in one window of it."""
    return build.store(window_of(build.writable(array)), value).seen_as(array.shape)


def _empty(build: Builder, equation: Equation) -> View:
    shape = equation.result.shape
    dtype = dtype_of(equation.result)
    return build.empty(shape, dtype) if squeezed(shape) else build.constant(0, dtype).broadcast(shape)


def _reshape(build: Builder, equation: Equation, operand: View) -> View:
    order = equation.params.get("dimensions") if equation.name == "reshape" else None
    return build.reshape(operand if order is None else operand.axes(order), equation.result.shape)


def _slice(build: Builder, equation: Equation, operand: View) -> View:
    return operand.window(equation.params["start_indices"], equation.result.shape, equation.params["strides"])


def _along(axis: int, start: Dim, rank: int) -> Shape:
    return tuple(start if each == axis else 0 for each in range(rank))


def _split(build: Builder, equation: Equation, operand: View) -> list[View]:
    axis = equation.params["axis"]
    starts = itertools.accumulate(equation.params["sizes"], initial=0)
    return [
        operand.window(_along(axis, start, part.ndim), part.shape)
        for start, part in zip(starts, equation.results, strict=False)
    ]


def _unstack(build: Builder, equation: Equation, operand: View) -> list[View]:
    axis = equation.params["axis"]
    rank = len(operand.shape)
    others = [other for other in range(rank) if other != axis]
    return [
        operand.window(_along(axis, i, rank), operand.shape).axes(others)
        for i in range(len(equation.results))
    ]


def concatenated(build: Builder, parts: Sequence[View], axis: int, shape: Shape) -> View:
    """Parts end to end along an axis."""
    if len(parts) == 1:
        return parts[0]
    array = build.empty(shape, parts[0].dtype, near=parts)
    start = 0
    for part in parts:
        array = build.store(array.window(_along(axis, start, len(shape)), part.shape), part).seen_as(shape)
        start += part.shape[axis]
    return array


def _concatenate(build: Builder, equation: Equation, *parts: View) -> View:
    return concatenated(build, parts, equation.params["dimension"], equation.result.shape)


def _stack(build: Builder, equation: Equation, *parts: View) -> View:
    axis = equation.params["axis"]
    layers = [build.reshape(part, (*part.shape[:axis], 1, *part.shape[axis:])) for part in parts]
    return concatenated(build, layers, axis, equation.result.shape)


def _tile(build: Builder, equation: Equation, operand: View) -> View:
    pairs = tuple(itertools.chain(*zip(equation.params["reps"], operand.shape, strict=True)))
    return build.reshape(operand.spread(pairs, range(1, len(pairs), 2)), equation.result.shape)


def _pad(build: Builder, equation: Equation, operand: View, fill_value: View) -> View:
    lows, highs, gaps = zip(*equation.params["padding_config"], strict=True) if operand.shape else ((),) * 3

    def cut(edges: Shape) -> Shape:
        return tuple(max(-edge, 0) if isinstance(edge, int) else 0 for edge in edges)

    # Padding that is negative is first taken as none, and then cut off.
    shape = tuple(map(sum, zip(equation.result.shape, cut(lows), cut(highs), strict=True)))
    starts = tuple(map(sum, zip(lows, cut(lows), strict=True)))
    window = build.writable(fill_value.broadcast(shape), [operand]).window(
        starts, operand.shape, tuple(gap + 1 for gap in gaps)
    )
    return build.store(window, operand).seen_as(shape).window(cut(lows), equation.result.shape)


def _clamped(build: Builder, index: View, most: Dim) -> View:
    return build.clamp(build.convert(index, INDEX), build.size(0), build.size(most))


def _at_origin(array: View, windows: Windows) -> View:
    """The window that starts at the array's origin, repeated for each index."""
    places = list(windows.window_axes.values())
    widths = tuple(windows.shape[place] for place in places)
    spanned = array.axes(list(windows.window_axes))
    return spanned.window((0,) * len(widths), widths).spread(windows.shape, places)


def _dynamic_window(build: Builder, windows: Windows, starts: Sequence[View], array: View) -> View:
    terms = [
        (_clamped(build, start, last), array.strides[axis])
        for start, (axis, last) in zip(starts, windows.starts, strict=True)
        if last != 0
    ]
    return build.moved(_at_origin(array, windows), build.weighted_sum(terms))


def _dynamic_slice(build: Builder, equation: Equation, operand: View, *starts: View) -> View:
    return _dynamic_window(build, windows_of(equation), starts, operand)


def _dynamic_update(build: Builder, equation: Equation, operand: View, update: View, *starts: View) -> View:
    return written(
        build, operand, functools.partial(_dynamic_window, build, windows_of(equation), starts), update
    )


def _locate(build: Builder, array: View, indices: View, windows: Windows) -> tuple[View, View]:
    """For each element, the offset of its window once that is clamped, and whether it was in bounds."""
    shape = indices.shape[:-1]
    terms = [(build.iota(shape, own), array.strides[axis]) for axis, own in windows.batch_axes.items()]
    inside = build.constant(True, BOOL)
    for entry, (axis, last) in enumerate(windows.starts):
        index = indices.window((0,) * len(shape) + (entry,), indices.shape).axes(range(len(shape)))
        clamped = _clamped(build, index, last)
        terms.append((clamped, array.strides[axis]))
        unmoved = build.apply("eq", clamped, build.convert(index, INDEX))
        inside = build.apply("and", inside, unmoved) if entry else unmoved
    places = windows.shape, windows.index_axes
    return build.weighted_sum(terms).broadcast(shape).spread(*places), inside.broadcast(shape).spread(*places)


def _gather(build: Builder, equation: Equation, operand: View, indices: View) -> View:
    windows = windows_of(equation)
    if 0 in operand.shape or 0 in windows.shape:
        return build.constant(0, operand.dtype).broadcast(windows.shape)
    offsets, inside = _locate(build, operand, indices, windows)
    found = build.load(_at_origin(operand, windows), offsets)
    if equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    if operand.dtype != equation.result.dtype:
        raise UnsupportedError("it fills an array of random keys")
    return build.select(inside, found, build.constant(equation.params["fill_value"], operand.dtype))


def _scatter(
    combine: str | None, build: Builder, equation: Equation, operand: View, indices: View, updates: View
) -> View:
    windows = windows_of(equation)
    if 0 in operand.shape:
        return operand
    array = build.writable(operand, [indices, updates])
    offsets, inside = _locate(build, array, indices, windows)
    if equation.params["mode"] == lax.GatherScatterMode.CLIP:
        inside = build.constant(True, BOOL)
    stored = build.store(_at_origin(array, windows), updates, offsets, inside, combine=combine)
    return stored.seen_as(operand.shape)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda _, equation, operand: operand.spread(
        equation.result.shape, equation.params["broadcast_dimensions"]
    ),
    "transpose": lambda _, equation, operand: operand.axes(equation.params["permutation"]),
    "rev": lambda _, equation, operand: operand.flipped(equation.params["dimensions"]),
    "empty": _empty,
    "empty2": _empty,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{f"scatter-{op}": functools.partial(_scatter, op) for op in ("add", "sub", "mul", "min", "max")},
}
