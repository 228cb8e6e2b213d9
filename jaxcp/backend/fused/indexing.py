"""Reading and writing an array at computed places, as CUDA source."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxcp.backend.fused.arrays import Threads, Value, each, strides
from jaxcp.backend.fused.source import UnsupportedError, literal
from jaxcp.backend.jaxprs import Equation

_INDEX = np.dtype("int32")
_DROPS = lax.GatherScatterMode.FILL_OR_DROP


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's updates, lie in the operand.

    Attributes:
        shape: The shape of that result or those updates.
        window_axes: Its axes that run within a window; the others follow the array of indices.
        dropped: The operand's axes along which a window is one element and has no axis.
        indexed: The operand's axis for each entry of an index.
        batched: Pairs of an axis of the operand and one of the indices, which run together.
    """

    shape: Sequence[int]
    window_axes: Sequence[int]
    dropped: Sequence[int]
    indexed: Sequence[int]
    batched: Sequence[tuple[int, int]] = ()


def _locate(
    threads: Threads, operand: ShapedArray, indices: np.ndarray, windows: _Windows
) -> tuple[np.ndarray, np.ndarray]:
    """Each element's offset in the operand once its window is moved inside, and whether it was inside."""
    shape = windows.shape
    index_axes = [axis for axis in range(len(shape)) if axis not in windows.window_axes]
    dropped = [*windows.dropped, *dict(windows.batched)]
    spanned = [axis for axis in range(operand.ndim) if axis not in dropped]
    runs_with = dict(zip(spanned, windows.window_axes, strict=True))
    widths = {axis: shape[other] for axis, other in runs_with.items()}
    runs_with |= {axis: index_axes[other] for axis, other in windows.batched}

    steps = strides(operand.shape)
    offsets = np.full(threads.local_shape(shape), "0", object)
    inside = np.full(offsets.shape, "true", object)
    for axis, other in runs_with.items():
        offsets = threads.compute(_INDEX, f"{{}} + {{}} * {steps[axis]}", offsets, threads.iota(shape, other))
    for entry, axis in enumerate(windows.indexed):
        start = np.expand_dims(indices[..., entry], windows.window_axes)
        last = operand.shape[axis] - widths.get(axis, 1)
        moved = threads.compute(_INDEX, f"{{0}} < 0 ? 0 : {{0}} > {last} ? {last} : {{0}}", start)
        offsets = threads.compute(_INDEX, f"{{}} + {{}} * {steps[axis]}", offsets, moved)
        inside = threads.compute(np.dtype(bool), "{} & ({} == {})", inside, moved, start)
    return offsets, inside


def _gather(threads: Threads, equation: Equation, operand: Value, indices: np.ndarray) -> np.ndarray:
    table = equation.operands[0]
    numbers = equation.params["dimension_numbers"]
    windows = _Windows(
        equation.result.shape,
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
        list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
    )
    offsets, inside = _locate(threads, table, indices, windows)
    found = threads.exchange(operand, table, offsets)
    if equation.params["mode"] != _DROPS:
        return found
    filler = literal(equation.params["fill_value"], table.dtype)
    return threads.compute(table.dtype, f"{{}} ? {{}} : {filler}", inside, found)


def _one_window(shape: Sequence[int]) -> _Windows:
    axes = list(range(len(shape)))
    return _Windows(shape, axes, (), axes)


def _as_index(starts: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([start.item() for start in starts], object)


def _dynamic_slice(threads: Threads, equation: Equation, operand: Value, *starts: np.ndarray) -> np.ndarray:
    table = equation.operands[0]
    offsets, _ = _locate(threads, table, _as_index(starts), _one_window(equation.result.shape))
    return threads.exchange(operand, table, offsets)


def _written(
    threads: Threads,
    equation: Equation,
    operand: Value,
    indices: np.ndarray,
    updates: np.ndarray,
    windows: _Windows,
) -> np.ndarray:
    """The operand with updates put into it, or added to it."""
    table = equation.operands[0]
    offsets, inside = _locate(threads, table, indices, windows)
    if equation.params.get("mode") != _DROPS:
        inside = np.array("true", object)
    adding = equation.name == "scatter-add"
    if adding and str(table.dtype) in ("bool", "int64"):
        raise UnsupportedError(f"it cannot add into an array of {table.dtype}")
    form = "if ({} && {}) " + ("atomicAdd(&table[{}], {});" if adding else "table[{}] = {};")
    lines = each(form.format, threads.owned(windows.shape), inside, offsets, updates)
    return threads.exchange(operand, table, threads.offsets(table.shape), list(lines.flat))


def _scatter(
    threads: Threads, equation: Equation, operand: Value, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    numbers = equation.params["dimension_numbers"]
    if equation.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise UnsupportedError("it cannot scatter by a function of your own")
    windows = _Windows(
        equation.operands[2].shape,
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)),
    )
    return _written(threads, equation, operand, indices, updates, windows)


def _dynamic_update(
    threads: Threads, equation: Equation, operand: Value, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    windows = _one_window(equation.operands[1].shape)
    return _written(threads, equation, operand, _as_index(starts), update, windows)


#: rule(threads, equation, operand, *others). The first operand may stay in memory.
INDEXING: dict[str, Callable[..., np.ndarray]] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dynamic_update_slice": _dynamic_update,
}
