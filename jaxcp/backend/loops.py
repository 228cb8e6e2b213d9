"""The programs behind `kernel.py`'s primitive: flat functions of arrays, mapped and differentiated.

An argument is active if a derivative is taken with respect to it.
"""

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
        tangent: From the arguments, the residuals and the tangents of the active arguments, to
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

    def differentiated(self, active: tuple[bool, ...]) -> Derivative | None:
        """The derivative in the active arguments, or None if JAX should look inside for it."""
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

    def differentiated(self, active: tuple[bool, ...]) -> Derivative:
        return Derivative(self, _Tangent(self, active))

    def pushforward(self, active: tuple[bool, ...]) -> "Plain":
        """From the arguments and the tangents of the active ones, to the tangents of the results."""
        inputs = shapes(self.jaxpr.in_avals)
        push = functools.partial(_jvp, self.jaxpr, active)
        return Plain(jax.make_jaxpr(push)(*inputs, *chosen(inputs, active)))

    def pullback(self, active: tuple[bool, ...]) -> "Plain":
        """From the arguments and the cotangents of the results, to the cotangents of the active ones."""
        count = len(active)

        def pull(*values: Array) -> tuple[Array, ...]:
            function = _partial_in_active(self.jaxpr, active, values[:count])
            return jax.vjp(function, *chosen(values[:count], active), has_aux=True)[1](list(values[count:]))

        def weighted_sum(*values: Array) -> Array:
            results = filter(is_float, jaxpr_as_fun(self.jaxpr)(*values[:count]))
            return jnp.stack([(a * b).sum() for a, b in zip(results, values[count:], strict=True)]).sum()

        floats = list(filter(is_float, self.outputs()))
        jaxpr = jax.make_jaxpr(pull)(*shapes([*self.jaxpr.in_avals, *floats]))
        return _Gradient(jaxpr, scalar=weighted_sum, active=active + (False,) * len(floats))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Gradient(Plain):
    """The gradient of a scalar function in the active arguments.

    Its jaxpr is never differentiated. Reverse mode strips a `scan`'s body of its `custom_jvp` rules, so
    that would be silently wrong. Partial derivatives commute, and so each further one is taken first, in
    forward mode, which keeps the rules.
    """

    scalar: Callable[..., Array]
    active: tuple[bool, ...]

    def pushforward(self, active: tuple[bool, ...]) -> Plain:
        return self._second_derivative(along=active, wanted=self.active)

    def pullback(self, active: tuple[bool, ...]) -> Plain:
        return self._second_derivative(along=self.active, wanted=active)

    def _second_derivative(self, along: tuple[bool, ...], wanted: tuple[bool, ...]) -> Plain:
        """The gradient of a directional derivative. It takes the arguments and then the direction."""

        def directional_derivative(*values: Array) -> Array:
            arguments, direction = values[: len(along)], values[len(along) :]
            return jax.jvp(
                lambda *varied: self.scalar(*merged(arguments, along, varied)),
                tuple(chosen(arguments, along)),
                direction,
            )[1]

        inputs = shapes(self.jaxpr.in_avals)
        gradient = jax.grad(directional_derivative, chosen(range(len(wanted)), wanted))
        jaxpr = jax.make_jaxpr(gradient)(*inputs, *chosen(inputs, along))
        return _Gradient(jaxpr, scalar=directional_derivative, active=wanted + (False,) * sum(along))


def _partial_in_active(
    jaxpr: ClosedJaxpr, active: Sequence[bool], arguments: Sequence[Array]
) -> Callable[..., Any]:
    """The results that are floats, and then all of them, as a function of the active arguments."""

    def partial(*varied: Array) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(jaxpr)(*merged(arguments, active, varied))
        return list(filter(is_float, results)), results

    return partial


def _jvp(jaxpr: ClosedJaxpr, active: Sequence[bool], *values: Array) -> list[Array]:
    """From the arguments and the tangents of the active ones, to the tangents of the results."""
    arguments = values[: len(active)]
    tangents = list(values[len(active) :])
    return jax.jvp(
        _partial_in_active(jaxpr, active, arguments), chosen(arguments, active), tangents, has_aux=True
    )[1]


@dataclasses.dataclass(frozen=True)
class _Tangent(Program):
    primal: Plain
    active: tuple[bool, ...]

    def outputs(self) -> list[Any]:
        return list(filter(is_float, self.primal.outputs()))

    @functools.cached_property
    def forward(self) -> Plain:
        return self.primal.pushforward(self.active)

    @functools.cached_property
    def backward(self) -> Plain:
        return self.primal.pullback(self.active)

    def run(self, *arguments: Array, platform: str | None) -> Sequence[Array]:
        return self.forward.run(*arguments, platform=platform)

    def differentiated(self, active: tuple[bool, ...]) -> Derivative:
        return self.forward.differentiated(active)

    def transposed(self) -> tuple[Program, int]:
        return self.backward, len(self.active)


@dataclasses.dataclass(frozen=True, eq=False)
class Outer(Traced, Program):
    """A long loop over small ones. It may be fused, as may the two sweeps of its gradient.

    Attributes:
        slots: The length of the axes that a fused kernel distributes over its threads.
        example: Generates arguments for a trial; see `trial.Loop`.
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

    def test_inputs(self, random: np.random.Generator, series: int) -> list[Arrays]:
        return self.example(random, series)

    def outcome(self, arguments: Arrays, results: Arrays) -> Arrays:
        return results

    def differentiated(self, active: tuple[bool, ...]) -> Derivative | None:
        def forward(*arguments: Array) -> tuple[list[Array], Any]:
            function = _partial_in_active(self.jaxpr, active, arguments)
            _, pullback, results = jax.vjp(function, *chosen(arguments, active), has_aux=True)
            return results, pullback

        # A pullback is a pytree whose leaves are the residuals.
        jaxpr, (_, pullback) = jax.make_jaxpr(forward, return_shape=True)(*shapes(self.jaxpr.in_avals))
        count = len(self.outputs())
        sweep = _ForwardSweep(jaxpr, self.slots, self.example, count, jax.tree.structure(pullback))
        return Derivative(sweep, _OuterTangent(self, active, sweep))


@dataclasses.dataclass(frozen=True, eq=False)
class _Sweep(Outer):
    """Half of a gradient. A higher derivative looks inside it, and so takes the portable path."""

    def differentiated(self, active: tuple[bool, ...]) -> None:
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

    def _backward_arguments(self, arguments: Arrays, results: Arrays) -> Arrays:
        """The backward sweep's arguments in a trial."""
        random = np.random.default_rng(0)
        cotangents = [random.uniform(0.5, 1.5, aval.shape).astype(aval.dtype) for aval in self._floats]
        return [*arguments, *results[self.count :], *cotangents]

    def _backward_example(self, random: np.random.Generator, series: int) -> list[Arrays]:
        return [self._backward_arguments(each, self.on_host(each)) for each in self.example(random, series)]

    def outcome(self, arguments: Arrays, results: Arrays) -> Arrays:
        # The residuals of padding may hold anything, so they are judged by the gradient that they give.
        return [*results[: self.count], *self.backward.on_host(self._backward_arguments(arguments, results))]


@dataclasses.dataclass(frozen=True, eq=False)
class _OuterTangent(Program):
    """The tangent step of an outer loop. Only its transpose reads the residuals."""

    primal: Outer
    active: tuple[bool, ...]
    sweep: _ForwardSweep

    def outputs(self) -> list[Any]:
        return list(filter(is_float, self.primal.outputs()))

    @property
    def _known(self) -> int:
        """How many arguments and residuals come before the tangents."""
        return len(self.active) + len(self.sweep.outputs()) - self.sweep.count

    def run(self, *values: Array, platform: str | None) -> Sequence[Array]:
        return _jvp(self.primal.jaxpr, self.active, *values[: len(self.active)], *values[self._known :])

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

    def differentiated(self, active: tuple[bool, ...]) -> Derivative | None:
        steps = self.inner.differentiated(active)
        if steps is None:
            return None
        residuals = (True,) * (len(steps.primal.outputs()) - len(self.outputs()))
        batched = (*self.batched, *residuals, *chosen(self.batched, active))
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
