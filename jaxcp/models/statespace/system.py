"""Blocks and a law as one state-space model.

    z' = F(gap) z + Σ shocks                  between points
    y  ~ law(h(point) · z + d(point) · β)

At a change, each entry of z is either carried or drawn afresh, and some of the coefficients β take a step.
This is the only place where blocks are put together.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcp.core.algebra import Sparse, Symmetric, Vector, at, sandwich, symmetric, times, total
from jaxcp.core.arrays import Lanes, Scalar
from jaxcp.core.numerics import safe_sqrt
from jaxcp.models.blocks.base import Block, Shock
from jaxcp.models.blocks.coefficients import Coefficients
from jaxcp.models.kinds import Kind
from jaxcp.models.laws.base import Law
from jaxcp.models.records import FIRST, Point
from jaxcp.models.statespace.gaussian import Row


class Renewal(NamedTuple):
    """What happens to each entry of the state at a point, in each lane.

    Attributes:
        kept: Whether the entry is carried. All are where there is no change.
        sds: The standard deviation with which it is drawn afresh, or of the step that a kept one takes.
        shift: The mean of the level's step, if any kind has one.
    """

    kept: list[Bool[Array, "*lanes"]]
    sds: list[Lanes]
    shift: Lanes | None = None

    @property
    def scaled_shocks(self) -> list[Sparse]:
        """Vectors g such that the fresh values are Σ g ε, with ε independent N(0, 1)."""
        return [{entry: sd} for entry, sd in enumerate(self.sds)]

    def carry(self, z: Vector) -> list[Lanes]:
        """The state, with 0 in place of what is not kept."""
        return [jnp.where(kept, value, 0) for kept, value in zip(self.kept, z, strict=True)]

    def expected(self, z: Vector) -> list[Lanes]:
        """The mean of the state after the change, with the level counted from a fresh one's mean."""
        level, *rest = self.carry(z)
        return [level if self.shift is None else level + self.shift, *rest]


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """The states of some blocks, end to end.

    Tables by kind have one more row, the last, for a segment that carries nothing. `FIRST`, which is
    -1, therefore indexes them like any other kind.

    Attributes:
        blocks: The trend, whose level is entry 0, and then the other blocks that have a state.
        coefficients: β; None if the model's effects and seasons are offsets, known before it sees y.
        law: That of y around the predictor.
        kinds: The kinds of change.
        level: The prior mean of a fresh level. That of every other entry of z is 0.
    """

    blocks: tuple[Block, ...]
    coefficients: Coefficients | None
    law: Law
    kinds: tuple[Kind, ...]
    level: Scalar

    def _placed(self) -> Iterator[tuple[Block, int]]:
        """Each block, with the index of its first entry."""
        first = 0
        for block in self.blocks:
            yield block, first
            first += block.size

    @property
    def size(self) -> int:
        """The number of entries in z."""
        return sum(block.size for block in self.blocks)

    @property
    def terms(self) -> int:
        """The number of those that are the trend's Taylor coefficients."""
        return self.blocks[0].size

    @property
    def wanders(self) -> bool:
        """Whether the state moves at random within a segment."""
        return any(block.wanders for block in self.blocks)

    @property
    def coefficient_count(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.size

    @property
    def keeps_paths(self) -> bool:
        """Whether a draw is made point by point, since there is more to it than a polynomial in each segment.

        Outliers call for that only where the polynomials would otherwise be redrawn as if there were none.
        """
        moves = self.wanders or self.size > self.terms or self.law.noise_drift is not None
        return moves or (self.law.outliers is not None and self.coefficients is None)

    @property
    def drawn_terms(self) -> int:
        """How many of each segment's drawn Taylor coefficients the redraw needs to find the outliers."""
        return self.terms if self.law.has_heavy_outliers else 0

    @property
    def noise_changes(self) -> bool:
        """Whether σ can differ between segments."""
        return any(kind.fresh_noise for kind in self.kinds)

    def draws_noise(self, kind: Int[Array, "*lanes"] | int) -> Bool[Array, "*lanes"]:
        """Whether a segment that starts with this kind, or with `FIRST`, has a σ of its own."""
        return jnp.array([*(each.fresh_noise for each in self.kinds), True])[kind]

    def transition(self, z: Vector, gap: Lanes) -> list[Lanes]:
        """F z. Any entries beyond the state, such as its anchors, stay as they are."""
        moved = list(z)
        for block, first in self._placed():
            own = slice(first, first + block.size)
            moved[own] = block.transition(z[own], gap)
        return moved

    def transition_transposed(self, vector: Vector, gap: Lanes) -> list[Lanes]:
        """Fᵀ v, which takes what is known of a state one gap back."""
        entries = list(vector)
        (pulled,) = jax.linear_transpose(lambda z: self.transition(z, gap), entries)(entries)
        return pulled

    def shocks(self, gap: Scalar) -> list[Shock]:
        """Every block's random steps over a gap."""
        return [
            Shock(shock.variance, _shifted(shock.selection, first))
            for block, first in self._placed()
            for shock in block.shocks(gap)
        ]

    def scaled_shocks(self, gap: Scalar, sd: Lanes) -> list[Sparse]:
        """The `shocks` when σ is `sd`: vectors g such that they add Σ g ε, with ε independent N(0, 1)."""
        vectors: list[Sparse] = []
        for variance, selection in self.shocks(gap):
            size = safe_sqrt(variance) * sd
            vectors.append({entry: times(weight, size) for entry, weight in selection.items()})
        return vectors

    def transition_covariance(self, cov: Symmetric, gap: Scalar) -> Symmetric:
        """F C Fᵀ, plus the covariance of the shocks."""
        moved = sandwich(lambda z: self.transition(z, gap), cov)
        shocks = self.shocks(gap)

        def entry(i: int, j: int) -> Lanes:
            added = [
                times(selection[i], times(selection[j], variance))
                for variance, selection in shocks
                if i in selection and j in selection
            ]
            # The shocks are the same in every lane, so they are summed first.
            return at(moved, i, j) + total(added) if added else at(moved, i, j)

        return symmetric(len(cov), entry)

    def observation(self, point: Point) -> Sparse:
        """h: the weight of each entry in a point's value."""
        row: dict[int, Lanes | float] = {}
        for block, first in self._placed():
            row |= _shifted(block.observation(point), first)
        return row

    @property
    def signals(self) -> list[int]:
        """The entries after the trend's that are part of the curve."""
        return [first + k for block, first in self._placed() if block.is_signal for k in range(block.size)]

    def row(self, point: Point) -> Row:
        """h and d: a point's predictor."""
        if self.coefficients is None or not self.coefficient_count:
            return Row(self.observation(point))
        return Row(self.observation(point), self.coefficients.observation(point))

    def trend_row(self) -> Row:
        """The predictor with no seasons or noise, and with the covariates at their baseline."""
        if self.coefficients is None or not self.coefficients.columns:
            return Row({0: 1})
        return Row({0: 1}, jnp.pad(self.coefficients.baseline, (0, self.coefficients.waves)))

    @functools.cached_property
    def carried(self) -> Bool[np.ndarray, "kinds+1 size"]:
        """Which entries each kind carries."""
        rows = [[kept for block in self.blocks for kept in block.carried(kind)] for kind in self.kinds]
        return np.array([*rows, [False] * self.size])

    @property
    def ever_carried(self) -> list[int]:
        """The entries that some kind carries."""
        return np.flatnonzero(self.carried.any(axis=0)).tolist()

    def fresh_mean(self) -> list[Scalar]:
        """The prior mean of each entry."""
        return [self.level, *[jnp.zeros_like(self.level)] * (self.size - 1)]

    def coefficient_steps(self) -> Float[Array, "kinds+2 coefficients"]:
        """See `Coefficients.steps`."""
        assert self.coefficients is not None
        return self.coefficients.steps(self.kinds)

    def fresh_variances(self) -> Float[Array, "kinds+1 size"]:
        """The prior variance, over σ², of each entry as each kind draws it."""
        tables = [block.fresh_variances([*self.kinds, None]) for block in self.blocks]
        return tables[0] if len(tables) == 1 else jnp.concatenate(tables, axis=1)

    def _step(self, kind: Kind, entry: int) -> Scalar | None:
        """The standard deviation, over σ, of any step that a kind gives to an entry."""
        if kind.relative and kind.carries <= entry < self.terms:
            return kind.scales[entry]
        return kind.step if entry == 0 else None

    def step_variances(self) -> dict[int, Float[Array, "kinds+1"]]:
        """For each entry that some kind gives a step to, the variance of each kind's, over σ²."""
        tables = (_by_kind([self._step(kind, entry) for kind in self.kinds]) for entry in range(self.terms))
        return {entry: steps**2 for entry, steps in enumerate(tables) if steps is not None}

    def step_means(self) -> Float[Array, "kinds+1"] | None:
        """The mean of each kind's step in the level; None if none has one."""
        return _by_kind([kind.mean_step for kind in self.kinds])

    def renewal(self, kind: Int[Array, "*lanes"], sd: Lanes) -> Renewal:
        """What a change of this kind, or `NO_CHANGE`, does to the state when σ is `sd`."""
        variances = self.fresh_variances()
        renewal = Renewal([], [])
        for entry in range(self.size):
            kept = jnp.ones(kind.shape, bool)
            scale = jnp.zeros_like(sd)
            for row in range(FIRST, len(self.kinds)):
                if not self.carried[row, entry]:
                    kept = kept & (kind != row)
                    scale = jnp.where(kind == row, jnp.sqrt(variances[row, entry]), scale)
                elif (step := self._step(self.kinds[row], entry)) is not None:
                    scale = jnp.where(kind == row, step, scale)
            renewal.kept.append(kept)
            renewal.sds.append(scale * sd)
        means = {row: each.mean_step for row, each in enumerate(self.kinds) if each.mean_step is not None}
        shifts = [jnp.where(kind == row, mean, 0) for row, mean in means.items()]
        return renewal._replace(shift=total(shifts)) if shifts else renewal


class HasStateSpace(Protocol):
    """A model, as a pytree that a compiled loop can be given."""

    def state_space(self) -> StateSpace:
        """Its blocks and its law, put together."""
        raise NotImplementedError


def _by_kind(values: list[Scalar | None]) -> Float[Array, "kinds+1"] | None:
    """A table with 0 for a first segment and in place of None, unless all are None."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return jnp.stack([jnp.zeros_like(known[0]) if value is None else value for value in (*values, None)])


def _shifted(vector: Sparse, first: int) -> dict[int, Lanes | float]:
    """A block's sparse vector, indexed as in the whole state."""
    return {first + entry: value for entry, value in vector.items()}
