"""JAX's primitives that move elements about, as views, loads and stores.

Every index is clamped or tested, whatever the program promises, so none reaches outside its array.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

from jax import lax

from jaxcp.backend.jaxprs import Equation
from jaxcp.backend.native.builder import Builder
from jaxcp.backend.native.graph import BOOL, INDEX, Dim, Shape, UntranslatableError, View, squeezed
from jaxcp.backend.native.rules import Rule, dtype_of


def written(build: Builder, array: View, window_of: Callable[[View], View], value: View) -> View:
    """An array with a value in one window of it."""
    return build.store(window_of(build.writable(array)), value).seen_as(array.shape)


def _unset(build: Builder, equation: Equation) -> View:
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


def joined(build: Builder, parts: Sequence[View], axis: int, shape: Shape) -> View:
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
    return joined(build, parts, equation.params["dimension"], equation.result.shape)


def _stack(build: Builder, equation: Equation, *parts: View) -> View:
    axis = equation.params["axis"]
    layers = [build.reshape(part, (*part.shape[:axis], 1, *part.shape[axis:])) for part in parts]
    return joined(build, layers, axis, equation.result.shape)


def _tile(build: Builder, equation: Equation, operand: View) -> View:
    pairs = tuple(itertools.chain(*zip(equation.params["reps"], operand.shape, strict=True)))
    return build.reshape(operand.spread(pairs, range(1, len(pairs), 2)), equation.result.shape)


def _pad(build: Builder, equation: Equation, operand: View, filler: View) -> View:
    lows, highs, gaps = zip(*equation.params["padding_config"], strict=True) if operand.shape else ((),) * 3

    def cut(edges: Shape) -> Shape:
        return tuple(max(-edge, 0) if isinstance(edge, int) else 0 for edge in edges)

    # Padding that is negative is first taken as none, and then cut off.
    shape = tuple(map(sum, zip(equation.result.shape, cut(lows), cut(highs), strict=True)))
    starts = tuple(map(sum, zip(lows, cut(lows), strict=True)))
    window = build.writable(filler.broadcast(shape), [operand]).window(
        starts, operand.shape, tuple(gap + 1 for gap in gaps)
    )
    return build.store(window, operand).seen_as(shape).window(cut(lows), equation.result.shape)


def _clamped(build: Builder, index: View, most: Dim) -> View:
    return build.clamp(build.convert(index, INDEX), build.size(0), build.size(most))


def _dynamic_window(build: Builder, array: View, starts: Sequence[View], shape: Shape) -> View:
    each = zip(starts, array.shape, shape, array.strides, strict=True)
    terms = [
        (_clamped(build, start, whole - part), stride) for start, whole, part, stride in each if whole != part
    ]
    return build.moved(array.window((0,) * len(shape), shape), build.weighted_sum(terms))


def _dynamic_slice(build: Builder, equation: Equation, operand: View, *starts: View) -> View:
    return _dynamic_window(build, operand, starts, equation.result.shape)


def _dynamic_update(build: Builder, equation: Equation, operand: View, update: View, *starts: View) -> View:
    return written(build, operand, lambda array: _dynamic_window(build, array, starts, update.shape), update)


def _offsets(
    build: Builder,
    array: View,
    indices: View,
    sizes: Shape,
    indexed: Sequence[int],
    batched: Sequence[tuple[int, int]],
) -> tuple[View, View]:
    """Where the windows of a gather or a scatter start, and whether each lies inside the array.

    Args:
        build: The builder.
        array: The array.
        indices: A vector of starts, along the last axis, for each window.
        sizes: The shape of a window.
        indexed: The axis of the array that each entry of that vector is for.
        batched: Pairs of axes, of the array and of the indices, that run together.

    Returns:
        Both, in the shape of the indices without their last axis.
    """
    shape = indices.shape[:-1]
    terms = [(build.iota(shape, own), array.strides[axis]) for axis, own in batched]
    inside = build.constant(True, BOOL)
    for entry, axis in enumerate(indexed):
        index = indices.window((0,) * len(shape) + (entry,), indices.shape).axes(range(len(shape)))
        clamped = _clamped(build, index, array.shape[axis] - sizes[axis])
        terms.append((clamped, array.strides[axis]))
        unmoved = build.apply("eq", clamped, build.convert(index, INDEX))
        inside = build.apply("and", inside, unmoved) if entry else unmoved
    return build.weighted_sum(terms).broadcast(shape), inside.broadcast(shape)


def _windows(array: View, sizes: Shape, dropped: Sequence[int], shape: Shape, places: Sequence[int]) -> View:
    """The window at the array's origin, repeated for each index."""
    kept = [axis for axis in range(len(sizes)) if axis not in dropped]
    return array.window((0,) * len(sizes), sizes).axes(kept).spread(shape, places)


def _gather(build: Builder, equation: Equation, operand: View, indices: View) -> View:
    numbers = equation.params["dimension_numbers"]
    sizes = equation.params["slice_sizes"]
    shape = equation.result.shape
    if 0 in operand.shape or 0 in shape:
        return build.constant(0, operand.dtype).broadcast(shape)
    batched = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    by_index = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    offsets, inside = _offsets(build, operand, indices, sizes, numbers.start_index_map, batched)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = _windows(operand, sizes, dropped, shape, numbers.offset_dims)
    found = build.load(windows, offsets.spread(shape, by_index))
    if equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    if operand.dtype != equation.result.dtype:
        raise UntranslatableError("it fills an array of random keys")
    filler = build.constant(equation.params["fill_value"], dtype_of(equation.result))
    return build.select(inside.spread(shape, by_index), found, filler)


def _scatter(
    combine: str | None, build: Builder, equation: Equation, operand: View, indices: View, updates: View
) -> View:
    if combine is None and equation.params["update_jaxpr"] is not None:
        raise UntranslatableError("it scatters with a rule of its own")
    if 0 in operand.shape:
        return operand
    numbers = equation.params["dimension_numbers"]
    shape = updates.shape
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter(updates.axes(numbers.update_window_dims).shape)
    sizes = tuple(1 if axis in dropped else next(lengths) for axis in range(len(operand.shape)))
    batched = list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    by_index = [axis for axis in range(len(shape)) if axis not in numbers.update_window_dims]

    array = build.writable(operand, [indices, updates])
    where = _offsets(build, array, indices, sizes, numbers.scatter_dims_to_operand_dims, batched)
    if equation.params["mode"] == lax.GatherScatterMode.CLIP:
        where = where[0], build.constant(True, BOOL).broadcast(where[0].shape)
    windows = _windows(array, sizes, dropped, shape, numbers.update_window_dims)
    spread = [view.spread(shape, by_index) for view in where]
    return build.store(windows, updates, *spread, combine=combine).seen_as(operand.shape)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda _, equation, operand: operand.spread(
        equation.result.shape, equation.params["broadcast_dimensions"]
    ),
    "transpose": lambda _, equation, operand: operand.axes(equation.params["permutation"]),
    "rev": lambda _, equation, operand: operand.flipped(equation.params["dimensions"]),
    "empty": _unset,
    "empty2": _unset,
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
    **{
        f"scatter{joint}{op}": functools.partial(_scatter, op)
        for op in ("add", "sub", "mul", "min", "max")
        for joint in "-_"
    },
}
