"""How the windows of a gather, a scatter or a dynamic slice lie in its operand, for both translators."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcp.backend.jaxprs import Equation, UnsupportedError


class Windows(NamedTuple):
    """A window for each vector of start indices. Those vectors lie along the last axis of the indices.

    Attributes:
        shape: That of all the windows together: of the result of a read, or the updates of a write.
        window_axes: For each axis of the operand that a window spans, its axis in `shape`. Along any
            other, a window is one element.
        index_axes: For each axis of the indices but the last, its axis in `shape`.
        starts: For each entry of a vector of starts, the operand's axis, and the largest start at which a
            window lies inside.
        batch_axes: For each batch axis of the operand, the axis of the indices that runs with it.
    """

    shape: tuple[Any, ...]
    window_axes: dict[int, int]
    index_axes: list[int]
    starts: list[tuple[int, Any]]
    batch_axes: dict[int, int]


def windows_of(equation: Equation) -> Windows:
    """A dynamic slice or update has one window, whose vector of starts is its scalar operands."""
    operand = equation.operands[0]
    numbers: Any = equation.params.get("dimension_numbers")

    def windows(
        shape: tuple[Any, ...],
        within: Sequence[int],
        indexed: Sequence[int],
        collapsed: Sequence[int] = (),
        indices_batch: Sequence[int] = (),
    ) -> Windows:
        batch_axes = dict(zip(numbers.operand_batching_dims if numbers else (), indices_batch, strict=True))
        spanned = [axis for axis in range(operand.ndim) if axis not in (*collapsed, *batch_axes)]
        window_axes = dict(zip(spanned, within, strict=True))
        widths = {axis: shape[other] for axis, other in window_axes.items()}
        starts = [(axis, operand.shape[axis] - widths.get(axis, 1)) for axis in indexed]
        index_axes = [axis for axis in range(len(shape)) if axis not in within]
        return Windows(shape, window_axes, index_axes, starts, batch_axes)

    if equation.name.startswith("dynamic"):
        window = equation.result if equation.name == "dynamic_slice" else equation.operands[1]
        return windows(window.shape, range(operand.ndim), range(operand.ndim))
    if equation.name == "gather":
        return windows(
            equation.result.shape,
            numbers.offset_dims,
            numbers.start_index_map,
            numbers.collapsed_slice_dims,
            numbers.start_indices_batching_dims,
        )
    if equation.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise UnsupportedError("it cannot scatter by a function of your own")
    return windows(
        equation.operands[2].shape,
        numbers.update_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.inserted_window_dims,
        numbers.scatter_indices_batching_dims,
    )
