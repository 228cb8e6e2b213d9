"""The programs behind `kernel.py`'s primitive: flat functions of arrays, mapped and differentiated."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcp.backend import small_call
from jaxcp.backend.batching import with_shared_branches
from jaxcp.backend.fused.build import Execute

T = TypeVar("T")


def is_float(value: Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def chosen(values: Sequence[T], flags: Sequence[bool]) -> list[T]:
    """The values that are flagged."""
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def merged(values: Sequence[T], flags: Sequence[bool], replacements: Sequence[T]) -> list[T]:
    """The values, with the flagged ones replaced in turn."""
    supply = iter(replacements)
    return [next(supply) if flag else value for value, flag in zip(values, flags, strict=True)]


def shapes(avals: Sequence[jax.core.ShapedArray]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


class Derivative(NamedTuple):
    """A program's derivative, in two steps.

    Attributes:
        primal: From the arguments to the results, and then any residuals.
        tangent: From the arguments, the residuals and the tangents of the arguments that move, to
            the tangents of the results that are floats.
    """

    primal: "Program"
    tangent: "Program"


class Program:
    """A flat function of arrays."""

    def outputs(self) -> list[Any]:
        raise NotImplementedError

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        """Compute as suits one of XLA's platforms, or `"native"`, the CPU's own compiler.

        With None, compute as plain JAX that can be transformed.
        """
        raise NotImplementedError

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative | None:
        """The derivative in the arguments that move, or None if JAX should look inside for it."""
        return None

    def transposed(self) -> tuple["Program", int]:
        """For a tangent step: its transpose, and how many of its arguments are not tangents."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Plain(Program):
    """A small loop. Its derivative recomputes it."""

    jaxpr: ClosedJaxpr
    wide: Callable[..., Sequence[Array]] | None = None

    def outputs(self) -> list[Any]:
        return self.jaxpr.out_avals

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        if platform == "cpu":
            return small_call.run(self.jaxpr, arguments)
        return (self.wide if self.wide and platform not in (None, "native") else jaxpr_as_fun(self.jaxpr))(
            *arguments
        )

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative:
        return Derivative(self, _Tangent(self, moving))


def _around(jaxpr: ClosedJaxpr, moving: Sequence[bool], arguments: Sequence[Array]) -> Callable[..., Any]:
    """The results that are floats, and then all of them, as a function of the arguments that move."""

    def partial(*moved: Array) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(jaxpr)(*merged(arguments, moving, moved))
        return list(filter(is_float, results)), results

    return partial


def _push(jaxpr: ClosedJaxpr, moving: Sequence[bool], *values: Array) -> list[Array]:
    """From the arguments and the tangents of those that move, to the tangents of the results."""
    arguments = values[: len(moving)]
    tangents = list(values[len(moving) :])
    return jax.jvp(_around(jaxpr, moving, arguments), chosen(arguments, moving), tangents, has_aux=True)[1]


@dataclasses.dataclass(frozen=True)
class _Tangent(Program):
    primal: Plain
    moving: tuple[bool, ...]

    def outputs(self) -> list[Any]:
        return list(filter(is_float, self.primal.outputs()))

    @functools.cached_property
    def forward(self) -> Plain:
        push = functools.partial(_push, self.primal.jaxpr, self.moving)
        inputs = shapes(self.primal.jaxpr.in_avals)
        return Plain(jax.make_jaxpr(push)(*inputs, *chosen(inputs, self.moving)))

    @functools.cached_property
    def backward(self) -> Plain:
        def pull(*values: Array) -> tuple[Array, ...]:
            arguments = values[: len(self.moving)]
            cotangents = list(values[len(self.moving) :])
            function = _around(self.primal.jaxpr, self.moving, arguments)
            return jax.vjp(function, *chosen(arguments, self.moving), has_aux=True)[1](cotangents)

        return Plain(jax.make_jaxpr(pull)(*shapes(self.primal.jaxpr.in_avals), *shapes(self.outputs())))

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        return self.forward.run(*arguments, platform=platform)

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative:
        return self.forward.differentiated(moving)

    def transposed(self) -> tuple[Program, int]:
        return self.backward, len(self.moving)


@dataclasses.dataclass(frozen=True, eq=False)
class Outer(Program):
    """A long loop over small ones. It may be fused, as may the two sweeps of its gradient.

    Attributes:
        slots: The length of the axes that a fused kernel deals out among its threads.
        example: Makes up arguments for a trial.
    """

    jaxpr: ClosedJaxpr
    slots: int
    example: Callable[[np.random.Generator], list[np.ndarray]]

    def outputs(self) -> list[Any]:
        return self.jaxpr.out_avals

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        if platform == "cpu":
            return small_call.run(self.jaxpr, arguments)
        shared = platform not in (None, "native")
        return jaxpr_as_fun(with_shared_branches(self.jaxpr) if shared else self.jaxpr)(*arguments)

    def trial(self, execute: Execute, random: np.random.Generator) -> Sequence[np.ndarray]:
        return execute(self)(self.example(random))

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative | None:
        def forward(*arguments: Array) -> tuple[list[Array], Any]:
            function = _around(self.jaxpr, moving, arguments)
            _, pullback, results = jax.vjp(function, *chosen(arguments, moving), has_aux=True)
            return results, pullback

        # A pullback is a pytree whose leaves are the residuals.
        jaxpr, (_, pullback) = jax.make_jaxpr(forward, return_shape=True)(*shapes(self.jaxpr.in_avals))
        sweep = _ForwardSweep(jaxpr, self.slots, self.example, len(self.outputs()))
        return Derivative(sweep, _OuterTangent(self, moving, sweep, jax.tree.structure(pullback)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Sweep(Outer):
    """Half of a gradient. A higher derivative looks inside it, and so takes the portable path."""

    def differentiated(self, moving: tuple[bool, ...]) -> None:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class _ForwardSweep(_Sweep):
    """Gives `count` results, and then the residuals. Those of padding may hold anything."""

    count: int

    def trial(self, execute: Execute, random: np.random.Generator) -> Sequence[np.ndarray]:
        return super().trial(execute, random)[: self.count]


@dataclasses.dataclass(frozen=True, eq=False)
class _BackwardSweep(_Sweep):
    """Takes the forward sweep's arguments, its residuals, and the cotangents."""

    forward: _ForwardSweep

    def trial(self, execute: Execute, random: np.random.Generator) -> Sequence[np.ndarray]:
        arguments = self.example(random)
        arguments += execute(self.forward)(arguments)[self.forward.count :]
        cotangents = [random.random(a.shape).astype(a.dtype) for a in self.jaxpr.in_avals[len(arguments) :]]
        return execute(self)([*arguments, *cotangents])


@dataclasses.dataclass(frozen=True, eq=False)
class _OuterTangent(Program):
    """The tangent step of an outer loop. Only its transpose reads the residuals."""

    primal: Outer
    moving: tuple[bool, ...]
    sweep: _ForwardSweep
    pullback: jax.tree_util.PyTreeDef

    def outputs(self) -> list[Any]:
        return list(filter(is_float, self.primal.outputs()))

    @property
    def _known(self) -> list[jax.ShapeDtypeStruct]:
        return shapes([*self.primal.jaxpr.in_avals, *self.sweep.outputs()[self.sweep.count :]])

    def run(self, *values: Array, platform: str | None) -> Sequence[Array]:
        return _push(self.primal.jaxpr, self.moving, *values[: len(self.moving)], *values[len(self._known) :])

    @functools.cached_property
    def backward(self) -> _BackwardSweep:
        known = self._known

        def pull(*values: Array) -> tuple[Array, ...]:
            residuals = values[len(self.moving) : len(known)]
            return self.pullback.unflatten(residuals)(list(values[len(known) :]))

        jaxpr = jax.make_jaxpr(pull)(*known, *shapes(self.outputs()))
        return _BackwardSweep(jaxpr, self.sweep.slots, self.sweep.example, self.sweep)

    def transposed(self) -> tuple[Program, int]:
        return self.backward, len(self._known)


@dataclasses.dataclass(frozen=True)
class Mapped(Program):
    """A program under one `vmap`. Every result is batched."""

    inner: Program
    batched: tuple[bool, ...]
    size: int

    def outputs(self) -> list[Any]:
        return [jax.core.ShapedArray((self.size, *a.shape), a.dtype) for a in self.inner.outputs()]

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        def one(sliced: Sequence[Array]) -> Sequence[Array]:
            return self.inner.run(*merged(arguments, self.batched, sliced), platform=platform)

        mapped = chosen(arguments, self.batched)
        return lax.map(one, mapped) if platform in ("cpu", "native") else jax.vmap(one)(mapped)

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative | None:
        steps = self.inner.differentiated(moving)
        if steps is None:
            return None
        residuals = (True,) * (len(steps.primal.outputs()) - len(self.outputs()))
        batched = (*self.batched, *residuals, *chosen(self.batched, moving))
        return Derivative(
            Mapped(steps.primal, self.batched, self.size), Mapped(steps.tangent, batched, self.size)
        )

    def transposed(self) -> tuple[Program, int]:
        inner, count = self.inner.transposed()
        return Mapped(inner, self.batched[:count] + (True,) * len(self.outputs()), self.size), count


def unmapped(program: Program) -> tuple[list[Mapped], Program]:
    """The levels of `vmap`, outermost first, and the program inside them."""
    levels = []
    while isinstance(program, Mapped):
        levels.append(program)
        program = program.inner
    return levels, program
