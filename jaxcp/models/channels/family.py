"""`Channels`: a belief for each channel in every particle, and one segmentation for them all."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcp.core.algebra import at
from jaxcp.core.arrays import AnyArray, Index, Key, Lanes, Scalar
from jaxcp.core.numerics import in_lanes, log, log1p, safe_log, sums
from jaxcp.core.pytree import pytree, replace
from jaxcp.core.words import plural
from jaxcp.models.blocks.season import ChannelSeasons
from jaxcp.models.channels.common import LEAST_SUPPORT, PerRow, common
from jaxcp.models.channels.structure import ChannelStructure, row_of
from jaxcp.models.families import defaults, offsets
from jaxcp.models.families.structural import Structural
from jaxcp.models.kinds import EVERYTHING, Kind
from jaxcp.models.laws.normal import Normal
from jaxcp.models.records import BY_CHANNEL, NO_CHANGE, SEEN, Curves, Point, Segments, Summary, Traits
from jaxcp.models.statespace.belief import Belief, State

#: What a change is to a row that takes no part in it.
_STAY = Kind("stay", carries=EVERYTHING)

#: In a collapse, a part keeps its whole share if its variance is at most this many times the typical one.
_WIDEST = 4.0


class RowMixtures(NamedTuple):
    """A belief. Each row has two parts: that it took part in the change that began the segment, and not.

    The parts stay apart for as long as the segment lasts. Merged at once, they would be nearly as wide as the
    first, and a change in one channel would cost as much as a change in all.

    Attributes:
        parts: Leaves of shape (rows, ..., 2, slots).
        log_shares: The log probability of each part.
    """

    parts: Belief
    log_shares: Float[Array, "rows 2 *slots"]


class RowDraws(NamedTuple):
    """One draw of each row's state, and 1 for each row that took part in the change or else 0."""

    state: State
    took_part: Float[Array, "*lanes rows"]


@pytree
class Channels(ChannelStructure):
    """Several series that share their changes. Each takes part in a change or not, by chance.

    y has shape (n, channels). Covariates are the same for all, and an exposure or trials may have a column
    for each. A channel is its own series plus its `loadings` times some common factors, which is how noise is
    correlated. A factor is a series too, and may take part in a change.

    Attributes:
        models: One for each channel, in its units, and then one for each factor. They may be of any of our
            classes but `PiecewiseRate`. They must have one structure, and any noise priors must be proper.
            They are stored as one model, whose every number has a first axis with an entry for each.
        participation: The probability that each takes part in a change: one number, or one for each kind.
        loadings: A row for each channel, and a column for each factor. By default there is none. Factors
            are only for normal noise.
        step_factors: What the steps of each kind are multiplied by in all the models, so that they can be
            learnt for them all at once.
        names: What the channels are called. A table with other columns is then refused.
        lengths: The law of the segments' lengths. It is taken from the first model.
        kinds: The kinds, with their probabilities and paces. They are taken from the first model too.

    Examples:
        Three channels, of which about half take part in each jump:

        >>> import jaxcp
        >>> kinds = [jaxcp.Kind("jump", step=3.0)]
        >>> noise = jaxcp.NoisePrior(4, 4)
        >>> one = jaxcp.PiecewisePolynomial((5.0,), jaxcp.Geometric(0.01), kinds, noise=noise)
        >>> jaxcp.Channels([one] * 3, participation=0.5).participation
        array([0.5])
    """

    def _rows(self) -> Structural:
        """The rows' models, with one more kind: the last is to stay as they were."""
        return _or_staying(self.stepping())

    def _kinds_of(self, kind: Index, took_part: Float[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        return jnp.where(took_part > 0, kind, len(self.kinds))

    def _by_row(self, points: Point, seen: Float[Array, "*points channels"]) -> Point:
        """Each row's points, with a first axis of rows. A factor is always seen, and its value is 0."""

        def own(values: Float[Array, "*points #channels"], in_factors: float) -> Float[Array, "rows *points"]:
            values = jnp.moveaxis(jnp.broadcast_to(in_lanes(values, seen), seen.shape), -1, 0)
            factors = jnp.full((self.rows - self.channels, *values.shape[1:]), in_factors, values.dtype)
            return jnp.concatenate([values, factors]) if len(factors) else values

        def shared(values: Array) -> Array:
            return jnp.broadcast_to(values, (self.rows, *values.shape))

        observed = own(seen, 1) > 0
        extras = {
            name: jnp.where(observed, own(values, 0), 1) if name in BY_CHANNEL else shared(values)
            for name, values in points.extras.items()
            if name in self.reads
        }
        return Point(
            shared(points.x), shared(points.gap), own(points.y, 0), observed, shared(points.live), extras
        )

    # The filter

    def prior(self) -> RowMixtures:
        first = jax.vmap(type(self.models).prior)(self.models)
        parts = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], axis=-1), first)
        return RowMixtures(
            parts, jnp.broadcast_to(jnp.array([0, -jnp.inf], self.participation.dtype), (self.rows, 2))
        )

    def advance(self, belief: RowMixtures, gap: Scalar) -> RowMixtures:
        parts = jax.vmap(lambda model, own: model.advance(own, gap))(self.models, belief.parts)
        return belief._replace(parts=parts)

    def update(self, belief: RowMixtures, point: Point) -> tuple[RowMixtures, Float[Array, "slots"]]:
        own = self._by_row(point, point.extras[SEEN])
        seen = counted = own.observed[:, None]
        if self.loadings is None:
            log_correction = None
            updated, log_densities = jax.vmap(type(self.models).update)(self.models, belief.parts, own)
        else:
            means, precisions = self._normal_approximations(belief, own)
            design = jnp.concatenate([self.loadings, -jnp.eye(self.rows - self.channels, dtype=means.dtype)])
            shared = common(design, own.y[:, None] - means, jnp.where(seen, precisions, 0))
            log_correction = shared.log_correction
            seen = seen & (shared.support > LEAST_SUPPORT)
            updated, log_densities = jax.vmap(_update_beside_factors)(
                self.models, belief.parts, own, shared.mean, shared.variance
            )
        log_shares = belief.log_shares + log_densities
        log_totals = _log_sum_of_parts(log_shares)
        after = jax.tree.map(
            lambda new, old: jnp.where(jnp.expand_dims(seen, range(1, old.ndim - 1)), new, old),
            RowMixtures(updated, log_shares - log_totals[:, None]),
            belief,
        )
        log_density = jnp.where(counted, log_totals, 0).sum(axis=0)
        return after, log_density if log_correction is None else log_density + log_correction

    def _normal_approximations(self, belief: RowMixtures, points: Point) -> tuple[PerRow, PerRow]:
        """The mean and precision of a normal law for each row's value.

        The parts' precisions are averaged, and not their variances. A row that may just have moved far, and
        probably has not, then still tells of the factors.
        """

        def one(model: Structural, own: Belief, point: Point) -> tuple[Lanes, Lanes]:
            space = model.state_space()
            mean, spread, *_ = own.state.project(space.row(point))
            _, noise = space.law.pseudo_observation(point, mean, spread)
            nu, gamma = own.degrees_and_squares()
            return mean, nu / (gamma * (spread + noise))

        means, precisions = jax.vmap(one)(self.models, belief.parts, points)
        weights = jnp.exp(belief.log_shares) * precisions
        total = weights[:, 0] + weights[:, 1]
        return (weights[:, 0] * means[:, 0] + weights[:, 1] * means[:, 1]) / total, total

    def collapse(self, belief: RowMixtures, weights: Float[Array, "1 slots"]) -> RowMixtures:
        count = len(self.kinds)

        def one(model: Structural, own: RowMixtures) -> Belief:
            """Over the slots within each part, and then over the two parts."""
            shares = weights * jnp.exp(own.log_shares)
            if self.rows > 1:
                shares = _without_long_tail(shares, own.parts, model.terms)
            mass = sums([shares])[0][:, None]
            # A part with next to no mass takes any weights; see the filter's own collapse.
            empty = mass < jnp.finfo(mass.dtype).tiny ** 0.4
            shares = jnp.where(empty, weights, shares * (1 / jnp.where(empty, 1, mass)))
            staying = replace(model, kinds=model.kinds[count:])
            merged = jax.vmap(staying.collapse, (-2, 0), -1)(own.parts, shares[:, None])
            newborn = model.collapse(jax.tree.map(lambda leaf: leaf[..., 0, :], merged), mass.T)
            return jax.tree.map(lambda leaf: _moved_and_not(leaf, count), newborn)

        log_shares = safe_log(jnp.stack([self.participation, 1 - self.participation]))
        return RowMixtures(
            jax.vmap(one)(self._rows(), belief), jnp.broadcast_to(log_shares, (self.rows, 2, count))
        )

    def merge(self, one: RowMixtures, other: RowMixtures, share: Lanes) -> RowMixtures:
        first, second = (
            weight[None, None] * jnp.exp(own.log_shares) for weight, own in ((1 - share, one), (share, other))
        )
        total = first + second
        # A part with next to no mass takes any belief; see the filter's own collapse.
        empty = total < jnp.finfo(total.dtype).tiny ** 0.4
        total = jnp.where(empty, 1, total)
        parts = jax.vmap(type(self.models).merge)(self.models, one.parts, other.parts, second / total)
        return RowMixtures(parts, jnp.where(empty, -jnp.inf, log(total)))

    # The smoother

    def for_smoothing(self) -> Self:
        return replace(
            self, models=replace(self.models, anchored=row_of(self.models, 0).for_smoothing().anchored)
        )

    def _log_parts(
        self, belief: RowMixtures, kind: Index, following: RowDraws
    ) -> Float[Array, "rows 2 *slots"]:
        kinds = self._kinds_of(kind, following.took_part)
        carried = jax.vmap(type(self.models).log_carried)(self._rows(), belief.parts, kinds, following.state)
        return belief.log_shares + carried

    def log_carried(self, belief: RowMixtures, kind: Index, following: RowDraws) -> Lanes:
        return _log_sum_of_parts(self._log_parts(belief, kind, following)).sum(axis=0)

    def log_collapsed(self, newborn: RowMixtures, kind: Index, value: RowDraws) -> Scalar:
        own = _part(newborn.parts, value.took_part > 0)
        kinds = self._kinds_of(kind, value.took_part)
        return jax.vmap(type(self.models).log_collapsed)(self._rows(), own, kinds, value.state).sum()

    def draw(
        self, key: Key, belief: RowMixtures, kind: Index | int, following: RowDraws, span: Scalar
    ) -> RowDraws:
        part_key, state_key = jax.random.split(key)
        log_shares = belief.log_shares if isinstance(kind, int) else self._log_parts(belief, kind, following)
        chances = jax.nn.sigmoid(log_shares[:, 0] - log_shares[:, 1])
        took_part = jax.random.uniform(part_key, chances.shape, chances.dtype) < chances

        def one(key: Key, model: Structural, own: Belief, after: RowDraws) -> State:
            own_kind = kind if isinstance(kind, int) else self._kinds_of(kind, after.took_part)
            return model.draw(key, own, own_kind, after.state, span)

        keys = jax.random.split(state_key, self.rows)
        state = jax.vmap(one)(keys, self._rows(), _part(belief.parts, took_part), following)
        return RowDraws(state, took_part.astype(chances.dtype))

    def blank(self) -> RowDraws:
        return RowDraws(jax.vmap(type(self.models).blank)(self.models), jnp.ones_like(self.models.level))

    def took_part(self, values: RowDraws) -> Bool[Array, "*lanes channels"]:
        return self.loaded(values.took_part, 2) > 0

    def _in_channels(self, state: State) -> State:
        """Each leaf has a last axis of channels."""
        coefficients = None if state.coefficients is None else self.loaded(state.coefficients.mT)
        return State(tuple(map(self.loaded, state.z)), self.loaded(state.variance, 2), coefficients)

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        """Each channel is redrawn from its own values, given the changes that it took part in."""
        kinds = jnp.where(self.took_part(segments.values), segments.kinds[..., None], len(self.kinds))
        kinds = jnp.where(segments.kinds[..., None] < 0, segments.kinds[..., None], kinds)
        columns = kinds, self._in_channels(segments.values.state)
        own = jax.tree.map(lambda leaf: leaf[: self.channels], self._by_row(points, points.extras[SEEN]))

        def one(inputs: tuple[Key, Structural, tuple, Point]) -> Curves:
            key, model, (kinds, values), points = inputs
            return model.curves(key, segments._replace(kinds=kinds, values=values), points)

        first = jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0), columns)
        drawn = lax.map(
            one, (jax.random.split(key, self.channels), _or_staying(self.marginals()), first, own)
        )
        return jax.tree.map(lambda table: jnp.moveaxis(table, 0, min(table.ndim - 1, 2)), drawn)

    # Learning

    def aligned(self, points: Point) -> Self:
        if (effects := self.constant_effects) is None or not effects.size:
            return self
        y = points.y - ChannelSeasons(self.seasons).regression(points.x, points.extras)
        own = self._by_row(points._replace(y=y), points.extras[SEEN])
        found = jax.vmap(lambda effects, points: offsets.estimate((), effects, points)[1])(effects, own)
        return replace(self, models=replace(self.models, effects=found))

    def starts(self, summary: Summary) -> list[Self]:
        return defaults.with_each_hazard(self, summary)

    # Simulation and streams

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Float[Array, "*rows"] | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n channels"], ...]:
        def one(
            key: Key, model: Structural, points: Point, sd: Scalar | None
        ) -> tuple[Float[Array, "n"], ...]:
            part_key, series_key = jax.random.split(key)
            chances = self.participation[jnp.maximum(kinds, 0)]
            stays = (kinds >= 0) & (jax.random.uniform(part_key, kinds.shape, chances.dtype) >= chances)
            return model.simulate(series_key, jnp.where(stays, NO_CHANGE, kinds), points, sd)

        sds = None if noise_sd is None else jnp.broadcast_to(jnp.asarray(noise_sd), self.rows)
        own = self._by_row(points, jnp.ones((*points.x.shape, self.channels)))
        y, curve, noise = jax.vmap(one, out_axes=1)(
            jax.random.split(key, self.rows), self.stepping(), own, sds
        )
        offset = ChannelSeasons(self.seasons).regression(points.x, points.extras)
        return self.loaded(y) + offset, self.loaded(curve) + offset, self.loaded(noise**2, 2) ** 0.5

    def snapshot(self, value: RowDraws) -> tuple[Float[Array, "channels state"], Float[Array, "channels"]]:
        return jax.vmap(self.models.snapshot, -1)(self._in_channels(value.state))

    def moments(self, belief: RowMixtures) -> list[tuple[Lanes, Lanes]]:
        shares = jnp.exp(belief.log_shares)
        found = []
        for means, variances in jax.vmap(type(self.models).moments)(self.models, belief.parts):
            mean = (shares * means).sum(axis=1)
            variance = jnp.where(shares > 0, shares * (variances + (means - mean[:, None]) ** 2), 0).sum(
                axis=1
            )
            found.append((self.loaded(mean.T).T, self.loaded(variance.T, 2).T))
        return found

    def chances_of_taking_part(self, belief: RowMixtures) -> Float[Array, "channels slots"]:
        log_stays = jnp.maximum(belief.log_shares[:, 1], jnp.log(jnp.finfo(belief.log_shares.dtype).tiny))
        any_loading = replace(self, loadings=None if self.loadings is None else abs(jnp.sign(self.loadings)))
        return -jnp.expm1(any_loading.loaded(log_stays.T).T)

    # Description

    def model_traits(self) -> Traits:
        resolution = self.models.law().resolution
        first = row_of(self.models, 0).model_traits()
        return Traits(
            terms=first.terms,
            hidden=first.hidden,
            coefficients=first.coefficients,
            keeps_paths=first.keeps_paths,
            drifts=first.drifts,
            periodic=first.periodic or bool(self.seasons),
            has_noise_scale=first.has_noise_scale,
            reads_repeats=resolution is not None and bool(np.any(resolution.repeat_sd)),
        )

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        models = self.models
        kinds = ", ".join(dict.fromkeys(kind.name for kind in self.kinds if kind.probability > 0))
        law = models.law()
        what = plural(self.channels, "channel") + f" of a {law.quantity}" * (law.noise is None)
        phrases = [f"{what} that share their changes ({kinds})"]
        phrases += law.in_words() if law.is_conjugate else []
        seasons = [len(own) for own in self.seasons] or [len(models.seasons)] * self.channels
        features = {
            "slopes": models.scales[:, 1:],
            "wander between changes": models.drift,
            "serially correlated noise": models.autoregression and models.autoregression.share,
            "a cycle": models.cycle and models.cycle.share,
            "seasons": np.array(seasons),
        }
        for words, sizes in features.items():
            if sizes is not None and (count := _rows_with_any(sizes[: self.channels])):
                phrases.append(f"{words} in {count}")
        if factors := self.rows - self.channels:
            phrases.append(f"{plural(factors, 'common factor')} in the noise")
        elif not law.has_link:
            phrases.append("no noise in common")
        return phrases + [f"outliers ({outliers:,} found)"] * (law.outliers is not None)


def _update_beside_factors(
    model: Structural,
    belief: Belief,
    point: Point,
    mean: Float[Array, "slots"],
    variance: Float[Array, "slots"],
) -> tuple[Belief, Lanes]:
    """Update a row on a value in which the factors have a part, of this mean and variance."""
    space = model.state_space()
    assert isinstance(space.law, Normal)
    nu, gamma = belief.degrees_and_squares()
    law = dataclasses.replace(space.law, white=space.law.white + variance[None] * nu / gamma)
    return belief.condition_on(law, point, space.row(point), mean[None])


def _without_long_tail(shares: Float[Array, "2 slots"], parts: Belief, terms: int) -> Float[Array, "2 slots"]:
    """The shares of a mixture, with those of parts far wider than the typical one cut down in proportion.

    Some unlikely particle has always just let the row move, and would decide the mixture's variance. Every
    row that stays would then pay for a change by forgetting its level, its slope and σ, and one that moves
    could pass for staying.
    """
    tiny = jnp.finfo(shares.dtype).tiny ** 0.25
    excess = jnp.zeros_like(shares)
    widths = [at(parts.state.cov, order, order) for order in range(terms)]
    widths += [] if parts.variance is None else [1 / parts.variance.nu]
    widths += [] if parts.state.stacked is None else [parts.state.stacked.variances.sum(axis=0)]
    for width in widths:
        logs = log(jnp.maximum(width, tiny))
        excess = jnp.maximum(excess, logs - sums([shares * logs])[0].sum() - math.log(_WIDEST))
    shares = shares * jnp.exp(-excess)
    return shares * (1 / sums([shares])[0].sum())


def _or_staying(models: Structural) -> Structural:
    return replace(models, kinds=(*models.kinds, replace(_STAY, probability=0 * models.level)))


def _moved_and_not(by_kind: Float[Array, "... #kinds+1"], kinds: int) -> Float[Array, "... 2 #kinds"]:
    """The last kind is to stay. A stacked leaf that all the kinds share is left as one."""
    if by_kind.ndim > 1 and by_kind.shape[-1] == 1:
        return jnp.stack([by_kind, by_kind], axis=-2)
    by_kind = jnp.broadcast_to(by_kind, (*by_kind.shape[:-1], kinds + 1))
    return jnp.stack(
        [by_kind[..., :-1], jnp.broadcast_to(by_kind[..., -1:], by_kind[..., 1:].shape)], axis=-2
    )


def _part(parts: Belief, took_part: Bool[Array, "rows"]) -> Belief:
    return jax.tree.map(
        lambda leaf: jnp.where(in_lanes(took_part, leaf[..., 0]), leaf[..., 0], leaf[..., 1]), parts
    )


def _log_sum_of_parts(logs: Float[Array, "rows 2 *slots"]) -> Float[Array, "rows *slots"]:
    """Either part may be impossible. Both cannot be, but rounding can make them seem so in the smoother."""
    moved, stayed = logs[:, 0], logs[:, 1]
    top = jnp.where(moved > stayed, moved, stayed)
    bottom = jnp.where(moved > stayed, stayed, moved)
    return top + log1p(jnp.exp(bottom - jnp.where(top > -jnp.inf, top, 0)))


def _rows_with_any(sizes: Float[AnyArray, "rows ..."]) -> int:
    return int(np.reshape(sizes, (len(sizes), -1)).any(axis=1).sum()) if np.size(sizes) else 0
