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

from jaxcp.backend import devices, small_call
from jaxcp.backend.batching import with_shared_branches
from jaxcp.backend.fused.trial import Arrays
from jaxcp.backend.jaxprs import Traced

T = TypeVar("T")

#: The portable side of a trial runs on a few points, and is not worth optimising.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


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
class Plain(Traced, Program):
    """A small loop. Its derivative recomputes it."""

    wide: Callable[..., Sequence[Array]] | None = None

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        if platform == "cpu":
            return small_call.run(self.jaxpr, arguments)
        return (self.wide if self.wide and platform not in (None, "native") else jaxpr_as_fun(self.jaxpr))(
            *arguments
        )

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative:
        return Derivative(self, _Tangent(self, moving))

    def pushforward(self, moving: tuple[bool, ...]) -> "Plain":
        """From the arguments and the tangents of those that move, to the tangents of the results."""
        inputs = shapes(self.jaxpr.in_avals)
        push = functools.partial(_push, self.jaxpr, moving)
        return Plain(jax.make_jaxpr(push)(*inputs, *chosen(inputs, moving)))

    def pullback(self, moving: tuple[bool, ...]) -> "Plain":
        """From the arguments and the cotangents of the results, to the cotangents of those that move."""
        count = len(moving)

        def pull(*values: Array) -> tuple[Array, ...]:
            function = _around(self.jaxpr, moving, values[:count])
            return jax.vjp(function, *chosen(values[:count], moving), has_aux=True)[1](list(values[count:]))

        def weighted_sum(*values: Array) -> Array:
            results = filter(is_float, jaxpr_as_fun(self.jaxpr)(*values[:count]))
            return jnp.stack([(a * b).sum() for a, b in zip(results, values[count:], strict=True)]).sum()

        floats = list(filter(is_float, self.outputs()))
        jaxpr = jax.make_jaxpr(pull)(*shapes([*self.jaxpr.in_avals, *floats]))
        return _Gradient(jaxpr, scalar=weighted_sum, moving=moving + (False,) * len(floats))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Gradient(Plain):
    """The gradient of a scalar function in the arguments that move.

    Its jaxpr is never differentiated. Reverse mode strips a `scan`'s body of its `custom_jvp` rules, so
    that would be silently wrong. Partial derivatives commute, and so each further one is taken first, in
    forward mode, which keeps the rules.
    """

    scalar: Callable[..., Array]
    moving: tuple[bool, ...]

    def pushforward(self, moving: tuple[bool, ...]) -> Plain:
        return self._second_derivative(along=moving, wanted=self.moving)

    def pullback(self, moving: tuple[bool, ...]) -> Plain:
        return self._second_derivative(along=self.moving, wanted=moving)

    def _second_derivative(self, along: tuple[bool, ...], wanted: tuple[bool, ...]) -> Plain:
        """The gradient of a directional derivative. It takes the arguments and then the direction."""

        def slope(*values: Array) -> Array:
            arguments, direction = values[: len(along)], values[len(along) :]
            return jax.jvp(
                lambda *moved: self.scalar(*merged(arguments, along, moved)),
                tuple(chosen(arguments, along)),
                direction,
            )[1]

        inputs = shapes(self.jaxpr.in_avals)
        gradient = jax.grad(slope, chosen(range(len(wanted)), wanted))
        jaxpr = jax.make_jaxpr(gradient)(*inputs, *chosen(inputs, along))
        return _Gradient(jaxpr, scalar=slope, moving=wanted + (False,) * sum(along))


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
        return self.primal.pushforward(self.moving)

    @functools.cached_property
    def backward(self) -> Plain:
        return self.primal.pullback(self.moving)

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        return self.forward.run(*arguments, platform=platform)

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative:
        return self.forward.differentiated(moving)

    def transposed(self) -> tuple[Program, int]:
        return self.backward, len(self.moving)


@dataclasses.dataclass(frozen=True, eq=False)
class Outer(Traced, Program):
    """A long loop over small ones. It may be fused, as may the two sweeps of its gradient.

    Attributes:
        slots: The length of the axes that a fused kernel deals out among its threads.
        example: Makes up arguments for a trial; see `trial.Loop`.
    """

    slots: int
    example: Callable[[np.random.Generator, int], list[Arrays]]

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        if platform == "cpu":
            return small_call.run(self.jaxpr, arguments)
        shared = platform not in (None, "native")
        return jaxpr_as_fun(with_shared_branches(self.jaxpr) if shared else self.jaxpr)(*arguments)

    @functools.cached_property
    def _for_host(self) -> Callable[..., Sequence[Array]]:
        options = _UNOPTIMISED if devices.host().platform == "cpu" else None
        return jax.jit(jaxpr_as_fun(self.jaxpr), compiler_options=options)

    def on_host(self, arguments: Arrays) -> Arrays:
        return jax.device_get(self._for_host(*jax.device_put(arguments, devices.host())))

    def made_up(self, random: np.random.Generator, series: int) -> list[Arrays]:
        return self.example(random, series)

    def outcome(self, arguments: Arrays, results: Arrays) -> Arrays:
        return results

    def differentiated(self, moving: tuple[bool, ...]) -> Derivative | None:
        def forward(*arguments: Array) -> tuple[list[Array], Any]:
            function = _around(self.jaxpr, moving, arguments)
            _, pullback, results = jax.vjp(function, *chosen(arguments, moving), has_aux=True)
            return results, pullback

        # A pullback is a pytree whose leaves are the residuals.
        jaxpr, (_, pullback) = jax.make_jaxpr(forward, return_shape=True)(*shapes(self.jaxpr.in_avals))
        count = len(self.outputs())
        sweep = _ForwardSweep(jaxpr, self.slots, self.example, count, jax.tree.structure(pullback))
        return Derivative(sweep, _OuterTangent(self, moving, sweep))


@dataclasses.dataclass(frozen=True, eq=False)
class _Sweep(Outer):
    """Half of a gradient. A higher derivative looks inside it, and so takes the portable path."""

    def differentiated(self, moving: tuple[bool, ...]) -> None:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class _ForwardSweep(_Sweep):
    """Gives `count` results, and then the residuals, which are the leaves of a `pullback`."""

    count: int
    pullback: jax.tree_util.PyTreeDef

    @functools.cached_property
    def backward(self) -> _Sweep:
        """The other half. It takes the arguments, the residuals and the cotangents."""
        known = shapes([*self.jaxpr.in_avals, *self.outputs()[self.count :]])

        def pull(*values: Array) -> tuple[Array, ...]:
            residuals = values[len(self.jaxpr.in_avals) : len(known)]
            return self.pullback.unflatten(residuals)(list(values[len(known) :]))

        jaxpr = jax.make_jaxpr(pull)(*known, *shapes(self._floats))
        return _Sweep(jaxpr, self.slots, self._backward_example)

    @property
    def _floats(self) -> list[Any]:
        return list(filter(is_float, self.outputs()[: self.count]))

    def _handed_on(self, arguments: Arrays, results: Arrays) -> Arrays:
        """The backward sweep's arguments in a trial."""
        random = np.random.default_rng(0)
        cotangents = [random.uniform(0.5, 1.5, aval.shape).astype(aval.dtype) for aval in self._floats]
        return [*arguments, *results[self.count :], *cotangents]

    def _backward_example(self, random: np.random.Generator, series: int) -> list[Arrays]:
        return [self._handed_on(each, self.on_host(each)) for each in self.example(random, series)]

    def outcome(self, arguments: Arrays, results: Arrays) -> Arrays:
        # The residuals of padding may hold anything, so they are judged by the gradient that they give.
        return [*results[: self.count], *self.backward.on_host(self._handed_on(arguments, results))]


@dataclasses.dataclass(frozen=True, eq=False)
class _OuterTangent(Program):
    """The tangent step of an outer loop. Only its transpose reads the residuals."""

    primal: Outer
    moving: tuple[bool, ...]
    sweep: _ForwardSweep

    def outputs(self) -> list[Any]:
        return list(filter(is_float, self.primal.outputs()))

    @property
    def _known(self) -> int:
        """How many arguments and residuals come before the tangents."""
        return len(self.moving) + len(self.sweep.outputs()) - self.sweep.count

    def run(self, *values: Array, platform: str | None) -> Sequence[Array]:
        return _push(self.primal.jaxpr, self.moving, *values[: len(self.moving)], *values[self._known :])

    def transposed(self) -> tuple[Program, int]:
        return self.sweep.backward, self._known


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
