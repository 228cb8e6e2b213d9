"""How the windows of a gather, a scatter or a dynamic slice lie in its operand, for both translators."""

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
    if equation.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise UnsupportedError("it cannot scatter by a function of your own")
    operand = equation.operands[0]
    updates = equation.operands[1 if equation.name == "dynamic_update_slice" else -1]
    shape = (equation.result if equation.name in ("gather", "dynamic_slice") else updates).shape
    axes = range(operand.ndim)
    # The dimension numbers of a gather and of a scatter are the same five fields, under other names.
    within, collapsed, indexed, *batch = equation.params.get("dimension_numbers", (axes, (), axes, (), ()))
    batch_axes = dict(zip(*batch, strict=True))
    spanned = [axis for axis in axes if axis not in (*collapsed, *batch_axes)]
    window_axes = dict(zip(spanned, within, strict=True))
    widths = {axis: shape[other] for axis, other in window_axes.items()}
    starts = [(axis, operand.shape[axis] - widths.get(axis, 1)) for axis in indexed]
    index_axes = [axis for axis in range(len(shape)) if axis not in within]
    return Windows(shape, window_axes, index_axes, starts, batch_axes)
