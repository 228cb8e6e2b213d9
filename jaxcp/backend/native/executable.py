"""Machine code as a function of NumPy arrays, for any value of the lengths that it leaves open."""

import collections
import ctypes
import dataclasses
import functools
import itertools
import math
import re
import struct
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcp.backend.elastic import Elastic, Length
from jaxcp.backend.jaxprs import UnsupportedError
from jaxcp.backend.machine import cores, interruptible
from jaxcp.backend.native import llvm
from jaxcp.backend.native.code import Code, code_of_text
from jaxcp.backend.native.emit import emit
from jaxcp.backend.native.memory import ALIGNMENT

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p)

#: What JAX's formulas for symbolic dimensions may call.
_OPERATIONS = {"__builtins__": {}, "floordiv": int.__floordiv__, "mod": int.__mod__, "max": max, "min": min}

#: Workspaces that calls have finished with. Memory that is new to a process is slow to touch, and
#: beyond this size the work outweighs that.
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=cores())
_MOST_SPARE_BYTES = 2**26

#: Threads that trace at once share the interpreter, finish together, and then queue for LLVM. In turns,
#: one traces while LLVM compiles for the other.
_tracing = threading.RLock()


class _Sized(NamedTuple):
    """The results' shapes, the table and the workspace, for one value of each open length."""

    results: list[tuple[tuple[int, ...], np.dtype]]
    open_shapes: dict[int, tuple[int | Length, ...]]
    table: bytes
    workspace_bytes: int


@dataclasses.dataclass(eq=False)
class Executable:
    """A compiled function of pytrees.

    Attributes:
        code: Its machine code.
        structure: That of its result.
        results: The dtype of each leaf of that, and a formula for the length of each of its axes.
    """

    code: Code
    structure: PyTreeDef
    results: list[tuple[tuple[str, ...], np.dtype]]

    def __post_init__(self) -> None:
        self._run = _ENTRY(self.code.address("run"))
        self._sized = functools.lru_cache(64)(self._size)

    def __reduce__(self) -> tuple:
        return type(self), (self.code, self.structure, self.results)

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], arguments: PyTree, static: Mapping[str, Hashable], keep: bool
    ) -> "Executable":
        """Compile `function(*arguments, **static)`. `keep` is as for `code_of`."""
        scope = jax.export.SymbolicScope()

        def symbolic(value: Any) -> Any:
            if not isinstance(value, Length):
                return value
            return value.unit * jax.export.symbolic_shape(value.name, scope=scope)[0]

        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(tuple(map(symbolic, leaf.shape)), leaf.dtype), arguments
        )
        own = functools.partial(function, **{name: symbolic(value) for name, value in static.items()})
        with _tracing:
            jaxpr, results = jax.make_jaxpr(own, return_shape=True)(*shapes)
            if not all(isinstance(aval.dtype, np.dtype) for aval in (*jaxpr.in_avals, *jaxpr.out_avals)):
                raise UnsupportedError("it takes or gives a typed random key")
            text, layout = emit(jaxpr, llvm.vector_bytes())
        formulas = [(tuple(map(str, aval.shape)), aval.dtype) for aval in jaxpr.out_avals]
        return cls(code_of_text(text, layout, keep), jax.tree.structure(results), formulas)

    def __call__(self, arguments: PyTree, static: Mapping[str, Hashable]) -> PyTree:
        """Run it, on arguments that have the shapes and dtypes that it was compiled for."""
        leaves = jax.tree.leaves(arguments)
        sized = self._sized(_values_of_lengths(leaves, static))
        arrays = [leaf.array if isinstance(leaf, Elastic) else leaf for leaf in leaves]
        results: list = interruptible(lambda: self._call(arrays, sized))
        for number, shape in sized.open_shapes.items():
            results[number] = Elastic(results[number], shape)
        return self.structure.unflatten(results)

    def flat(self, *arguments: PyTree) -> list[np.ndarray]:
        """The leaves of its result, where no length is open. Ctrl-C waits for it to end."""
        return self._call(jax.tree.leaves(arguments), self._sized(()))

    def out_info(self, arguments: PyTree, static: Mapping[str, Hashable]) -> PyTree:
        """Arrays that stand for the result, and take no memory."""
        sized = self._sized(_values_of_lengths(jax.tree.leaves(arguments), static))
        arrays = [np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in sized.results]
        return self.structure.unflatten(
            [
                Elastic(array, sized.open_shapes.get(number, array.shape))
                for number, array in enumerate(arrays)
            ]
        )

    def _call(self, arrays: list[np.ndarray], sized: _Sized) -> list[np.ndarray]:
        arrays = list(map(np.ascontiguousarray, arrays))
        results = [np.empty(shape, dtype) for shape, dtype in sized.results]
        workspace = _workspace(sized.workspace_bytes)
        buffers = [*arrays, *results, workspace]
        self._run(struct.pack(f"{len(buffers)}P", *map(_address, buffers)), sized.table)
        if len(workspace) <= _MOST_SPARE_BYTES:
            _spare.append(workspace)
        return results

    def _size(self, lengths: tuple[tuple[str, int], ...]) -> _Sized:
        values = dict(lengths)

        def evaluate(formula: str) -> int:
            return (
                int(formula) if formula.isdigit() else eval(formula.replace("^", "**"), _OPERATIONS, values)
            )

        def length(formula: str) -> int | Length:
            multiple = re.fullmatch(r"(?:(\d+)\*)?([a-z_]+)", formula)
            return (
                Length(multiple[2], int(multiple[1] or 1), evaluate(formula))
                if multiple
                else evaluate(formula)
            )

        layout = self.code.layout
        rounded = [math.ceil(evaluate(formula) / ALIGNMENT) * ALIGNMENT for formula in layout.open_buffers]
        *offsets, end = itertools.accumulate(rounded, initial=layout.fixed_bytes)
        shapes = [tuple(map(length, formulas)) for formulas, _ in self.results]
        return _Sized(
            results=[(tuple(map(evaluate, formulas)), dtype) for formulas, dtype in self.results],
            open_shapes={
                n: shape for n, shape in enumerate(shapes) if any(isinstance(each, Length) for each in shape)
            },
            table=np.array([*map(evaluate, layout.sizes), *offsets], np.int64).tobytes(),
            workspace_bytes=end + ALIGNMENT,
        )


def _workspace(size: int) -> np.ndarray:
    try:
        workspace = _spare.pop()
    except IndexError:
        return np.empty(size, np.uint8)
    return workspace if len(workspace) >= size else np.empty(size, np.uint8)


def _address(array: np.ndarray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # The quick way takes no array that is read-only or empty.
        return array.ctypes.data


def _values_of_lengths(leaves: list[Any], static: Mapping[str, Hashable]) -> tuple[tuple[str, int], ...]:
    """How many units each open length has. Machine code checks no bounds, so they must all agree."""
    pairs: list[tuple[int | Length, int]] = [
        (value, value.value) for value in static.values() if isinstance(value, Length)
    ]
    for leaf in leaves:
        if isinstance(leaf, Elastic):
            pairs += zip(leaf.shape, leaf.array.shape, strict=True)
    values: dict[str, int] = {}
    for length, actual in pairs:
        expected = length
        if isinstance(length, Length):
            expected = length.unit * values.setdefault(length.name, max(actual // length.unit, 1))
        if actual != expected:
            raise ValueError(f"an axis has length {actual} where {length} is {expected}")
    return tuple(sorted(values.items()))
