"""Reading and writing an array at computed indices, as CUDA source."""

from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from jaxcp.backend.fused.arrays import Threads, Value, each, strides
from jaxcp.backend.fused.source import literal
from jaxcp.backend.jaxprs import Equation, UnsupportedError
from jaxcp.backend.windows import windows_of

_INDEX = np.dtype("int32")
_DROPS = lax.GatherScatterMode.FILL_OR_DROP


def _locate(threads: Threads, equation: Equation, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element's offset in the operand once its window is clamped, and whether that was in bounds."""
    windows = windows_of(equation)
    batched = {axis: windows.index_axes[own] for axis, own in windows.batch_axes.items()}
    steps = strides(equation.operands[0].shape)
    offsets = np.full(threads.local_shape(windows.shape), "0", object)
    inside = np.full(offsets.shape, "true", object)
    for axis, other in (windows.window_axes | batched).items():
        iota = threads.iota(windows.shape, other)
        offsets = threads.compute(_INDEX, f"{{}} + {{}} * {steps[axis]}", offsets, iota)
    for entry, (axis, last) in enumerate(windows.starts):
        start = np.expand_dims(indices[..., entry], list(windows.window_axes.values()))
        clamped = threads.compute(_INDEX, f"{{0}} < 0 ? 0 : {{0}} > {last} ? {last} : {{0}}", start)
        offsets = threads.compute(_INDEX, f"{{}} + {{}} * {steps[axis]}", offsets, clamped)
        inside = threads.compute(np.dtype(bool), "{} & ({} == {})", inside, clamped, start)
    return offsets, inside


def _gather(threads: Threads, equation: Equation, operand: Value, indices: np.ndarray) -> np.ndarray:
    table = equation.operands[0]
    offsets, inside = _locate(threads, equation, indices)
    found = threads.exchange(operand, table, offsets)
    if equation.params.get("mode") != _DROPS:
        return found
    fill_value = literal(equation.params["fill_value"], table.dtype)
    return threads.compute(table.dtype, f"{{}} ? {{}} : {fill_value}", inside, found)


def _scatter(
    threads: Threads, equation: Equation, operand: Value, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """The operand with updates put into it, or added to it."""
    table = equation.operands[0]
    offsets, inside = _locate(threads, equation, indices)
    if equation.params.get("mode") != _DROPS:
        inside = np.array("true", object)
    adding = equation.name == "scatter-add"
    if adding and str(table.dtype) in ("bool", "int64"):
        raise UnsupportedError(f"it cannot add into an array of {table.dtype}")
    form = "if ({} && {}) " + ("atomicAdd(&table[{}], {});" if adding else "table[{}] = {};")
    lines = each(form.format, threads.owned(windows_of(equation).shape), inside, offsets, updates)
    return threads.exchange(operand, table, threads.offsets(table.shape), list(lines.flat))


def _as_index(starts: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([start.item() for start in starts], object)


def _dynamic_slice(threads: Threads, equation: Equation, operand: Value, *starts: np.ndarray) -> np.ndarray:
    return _gather(threads, equation, operand, _as_index(starts))


def _dynamic_update(
    threads: Threads, equation: Equation, operand: Value, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    return _scatter(threads, equation, operand, _as_index(starts), update)


#: rule(threads, equation, operand, *others). The first operand may stay in memory.
INDEXING: dict[str, Callable[..., np.ndarray]] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dynamic_update_slice": _dynamic_update,
}
