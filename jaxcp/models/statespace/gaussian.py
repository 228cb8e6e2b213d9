"""A normal distribution over the state, in many lanes at once.

Entries that move between points are few, and their algebra is unrolled: one array for each entry of the mean
and of the covariance's upper triangle. Coefficients may be many, and are stacked along a leading axis, so
that the compiled code is the same for two as for fifty.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.core import algebra
from jaxcp.core.algebra import Sparse, Symmetric, Vector, at, column, sparse_dot, symmetric
from jaxcp.core.arrays import Flag, Index, Lanes, Scalar
from jaxcp.core.numerics import in_lanes, log

Vectors = Float[Array, "coefficients *lanes"]
Matrices = Float[Array, "coefficients coefficients *lanes"]
Weights = Float[Array, "#kinds slots"]


class Stacked(NamedTuple):
    """The coefficients' part of a `Gaussian`. Their covariance is cov + diag(deferred).

    Attributes:
        cross: Their covariance with each unrolled entry.
        deferred: The variance of the steps that a newborn segment has just taken. While it is held apart,
            all the kinds of change can share one `cov`.
    """

    mean: Vectors
    cross: tuple[Vectors, ...]
    cov: Matrices
    deferred: Vectors

    @classmethod
    def independent(cls, mean: Vectors, variances: Vectors, entries: int) -> Self:
        """Coefficients that are independent of one another, and of so many unrolled entries."""
        return cls(mean, (jnp.zeros_like(mean),) * entries, 0 * _outer(mean, mean), variances)

    def with_steps(self, added: Float[Array, "coefficients"] | None = None) -> Self:
        """The same with nothing deferred, and with any more variance added."""
        deferred = self.deferred if added is None else self.deferred + in_lanes(added, self.deferred)
        cov = self.cov + jnp.where(_identity(self.cov), deferred[None], 0)
        return self._replace(cov=cov, deferred=jnp.zeros_like(self.deferred))

    @property
    def variances(self) -> Vectors:
        return jnp.where(_identity(self.cov), self.cov, 0).sum(axis=0) + self.deferred

    def matched(
        self, weights: Weights, for_mean: Weights, for_spread: Weights, offsets: Mapping[int, Weights]
    ) -> tuple[Vectors, dict[int, Vectors], Matrices]:
        """The mean, cross and cov of a mixture over the slots, for each row of weights. Nothing is deferred.

        Args:
            weights: Those of the parts' covariances.
            for_mean: Those of their means. They sum to 1.
            for_spread: Those of the spread among the means.
            offsets: For some unrolled entries, each part's mean less the mixture's.
        """
        mean = (self.mean[:, None] * for_mean[None]).sum(axis=-1)
        offset = self.mean[:, None] - mean[..., None]
        weighted = offset * for_spread[None]
        cross = {
            i: (self.cross[i][:, None] * weights[None] + weighted * own[None]).sum(axis=-1)
            for i, own in offsets.items()
        }
        cov = self.cov[:, :, None] * weights[None, None] + _outer(weighted, offset)
        return mean, cross, cov.sum(axis=-1)


class Row(NamedTuple):
    """A linear function of the state: its weights on the unrolled entries, and on any coefficients."""

    entries: Sparse
    coefficients: Float[Array, "coefficients"] | None = None


class Projection(NamedTuple):
    """The mean and the variance of a `Row`, and its covariance with the entries and the coefficients."""

    mean: Lanes
    variance: Lanes
    cross: Vector
    stacked: Vectors | None


class Distance(NamedTuple):
    """What the normal density of some values needs.

    Attributes:
        log_determinant: Of their covariance.
        squares: The sum of their squared standard scores.
        entries: How many they are.
    """

    log_determinant: Lanes
    squares: Lanes
    entries: Lanes

    def plus(self, counts: Bool[Array, "*lanes"], variance: Lanes, error: Lanes) -> "Distance":
        """With one more value, where it counts. Elsewhere its variance must be 1."""
        square = jnp.where(counts, error * error / variance, 0)
        entries = self.entries + counts.astype(self.entries.dtype)
        return Distance(self.log_determinant + log(variance), self.squares + square, entries)


class Gaussian(NamedTuple):
    """N(mean, cov) over the unrolled entries, jointly with any coefficients."""

    mean: tuple[Lanes, ...]
    cov: Symmetric
    stacked: Stacked | None = None

    def predict(self, transition: Callable[[Vector], Vector], cov: Symmetric) -> Self:
        """After a linear map of the unrolled entries, which leaves them with this covariance."""
        stacked = self.stacked and self.stacked.with_steps()._replace(
            cross=tuple(transition(self.stacked.cross))
        )
        return type(self)(tuple(transition(self.mean)), cov, stacked)

    def select(self, entries: Sequence[int]) -> Self:
        """The law of some unrolled entries, which may repeat, and of the coefficients."""
        cov = symmetric(len(entries), lambda i, j: at(self.cov, entries[i], entries[j]))
        stacked = self.stacked and self.stacked._replace(cross=tuple(self.stacked.cross[i] for i in entries))
        return type(self)(tuple(self.mean[i] for i in entries), cov, stacked)

    def project(self, row: Row) -> Projection:
        mean = sparse_dot(row.entries, self.mean)
        cross = [sparse_dot(row.entries, column(self.cov, i)) for i in range(len(self.mean))]
        stacked = self.stacked and sparse_dot(row.entries, self.stacked.cross)
        if self.stacked is None or stacked is None or row.coefficients is None:
            return Projection(mean, jnp.maximum(sparse_dot(row.entries, cross), 0), cross, stacked)
        weights = in_lanes(row.coefficients, self.stacked.mean)
        mean = mean + (self.stacked.mean * weights).sum(axis=0)
        cross = [
            own + (more * weights).sum(axis=0) for own, more in zip(cross, self.stacked.cross, strict=True)
        ]
        stacked = (
            stacked + (self.stacked.cov * weights[:, None]).sum(axis=0) + self.stacked.deferred * weights
        )
        variance = sparse_dot(row.entries, cross) + (stacked * weights).sum(axis=0)
        return Projection(mean, jnp.maximum(variance, 0), cross, stacked)

    def updated(self, seen: Projection, step: Lanes, shrink: Lanes) -> Self:
        """With c the covariance of what was seen: the mean plus step × c, and cov less shrink × c cᵀ."""
        mean = tuple(m + c * step for m, c in zip(self.mean, seen.cross, strict=True))
        stacked = self.stacked
        if stacked is not None and seen.stacked is not None:
            scaled = seen.stacked * shrink[None]
            stacked = stacked._replace(
                mean=stacked.mean + seen.stacked * step[None],
                cross=tuple(own - scaled * c[None] for own, c in zip(stacked.cross, seen.cross, strict=True)),
                cov=stacked.cov - _outer(seen.stacked, seen.stacked) * shrink[None, None],
            )
        return type(self)(mean, algebra.downdate(self.cov, seen.cross, shrink), stacked)

    # Conditioning on the entries themselves, for the smoother. Nothing may be deferred.

    def with_steps(self) -> Self:
        return self._replace(stacked=self.stacked and self.stacked.with_steps())

    def _entry(self, i: int) -> Projection:
        stacked = self.stacked and self.stacked.cross[i]
        return Projection(self.mean[i], at(self.cov, i, i), column(self.cov, i), stacked)

    def _coefficient(self, j: Index) -> Projection:
        assert self.stacked is not None
        mean, cross, cov, _ = self.stacked
        return Projection(mean[j], cov[j, j], [own[j] for own in cross], cov[j])

    def _given(
        self, seen: Projection, value: Lanes, active: Flag | bool, floor: Lanes, distance: Distance
    ) -> tuple[Self, Distance]:
        """A variance that is down to the floor is only rounding. That value is known, and moves nothing."""
        counts = active & (seen.variance > floor)
        variance = jnp.where(counts, seen.variance, 1)
        precision = jnp.where(counts, 1 / variance, 0)
        error = value - seen.mean
        return self.updated(seen, precision * error, precision), distance.plus(counts, variance, error)

    def widened(self, variances: Mapping[int, Scalar]) -> Self:
        """With these variances for entries that have none at all."""

        def entry(i: int, j: int) -> Lanes:
            own = at(self.cov, i, j)
            return jnp.where(own > 0, own, variances[i]) if i == j and i in variances else own

        return self._replace(cov=symmetric(len(self.cov), entry))

    def floors(self) -> list[Lanes]:
        """For each unrolled entry, the variance that rounding could leave of it after conditioning."""
        return [_floor(row[0]) for row in self.cov]

    def given_entries(
        self, active: Mapping[int, Flag], values: Vector, steps: Mapping[int, Scalar] | None = None
    ) -> tuple[Self, Distance]:
        """Condition on each entry that is `active`. Some are seen through a step of this variance."""
        floors = self.floors()
        known, distance = self, Distance(*[jnp.zeros_like(self.mean[0])] * 3)
        for i, is_active in active.items():
            seen = known._entry(i)
            if steps and i in steps:
                seen = seen._replace(variance=seen.variance + steps[i])
            known, distance = known._given(seen, values[i], is_active, floors[i], distance)
        return known, distance

    def given_coefficients(
        self, values: Float[Array, "coefficients"], steps: Float[Array, "coefficients"], distance: Distance
    ) -> tuple[Self, Distance]:
        """Condition on the coefficients, each seen through a step of this variance."""
        assert self.stacked is not None
        floors = _floor(self.stacked.variances)

        def condition(j: Index, so_far: tuple[Self, Distance]) -> tuple[Self, Distance]:
            known, distance = so_far
            seen = known._coefficient(j)
            seen = seen._replace(variance=seen.variance + steps[j])
            return known._given(seen, values[j], True, floors[j], distance)

        return lax.fori_loop(0, len(values), condition, (self, distance))

    def distance_of_coefficients(
        self,
        values: Float[Array, "coefficients"],
        steps: Float[Array, "coefficients"] | None,
        distance: Distance,
    ) -> Distance:
        """That of `given_coefficients` alone, for a third of the work: each is dropped once it is used."""
        assert self.stacked is not None
        whole = self.stacked.with_steps(steps)
        floors = _floor(whole.variances)
        cov, errors = whole.cov, in_lanes(values, whole.mean) - whole.mean
        for j in range(len(values)):
            counts = cov[0, 0] > floors[j]
            variance = jnp.where(counts, cov[0, 0], 1)
            distance = distance.plus(counts, variance, errors[0])
            if len(errors) > 1:
                slopes = cov[0, 1:] * jnp.where(counts, 1 / variance, 0)[None]
                errors = errors[1:] - slopes * errors[:1]
                cov = cov[1:, 1:] - _outer(slopes, cov[0, 1:])
        return distance

    def sample(
        self, normals: Float[Array, "size"], sd: Scalar, floors: Vector
    ) -> tuple[tuple[Scalar, ...], Float[Array, "coefficients"] | None]:
        """Draw the entries and then the coefficients of N(mean, sd² cov), each given those before it.

        The covariance may be singular. `floors` are those of the entries before any conditioning.
        """
        unused = Distance(*[jnp.zeros_like(sd)] * 3)

        def drawn(known: Self, seen: Projection, normal: Scalar, floor: Scalar) -> Self:
            value = seen.mean + normal * sd * jnp.sqrt(jnp.maximum(seen.variance, 0))
            return known._given(seen, value, True, floor, unused)[0]

        known = self
        for i, floor in enumerate(floors):
            known = drawn(known, known._entry(i), normals[i], floor)
        if self.stacked is None:
            return known.mean, None
        own, least = normals[len(floors) :], _floor(self.stacked.variances)
        rest = lax.fori_loop(
            0, len(own), lambda j, rest: drawn(rest, rest._coefficient(j), own[j], least[j]), known.select([])
        )
        return known.mean, rest.stacked.mean


def _outer(left: Vectors, right: Vectors) -> Matrices:
    return left[:, None] * right[None]


def _identity(like: Matrices) -> Bool[Array, "coefficients coefficients *#lanes"]:
    return in_lanes(jnp.eye(len(like), dtype=bool), like)


def _floor(variance: Lanes) -> Lanes:
    return 4 * jnp.finfo(variance.dtype).eps * abs(variance)
