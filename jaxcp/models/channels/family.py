"""`Channels`: a belief for each channel in every particle, and one segmentation for them all."""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcp.core.algebra import at, column, sparse_dot
from jaxcp.core.arrays import AnyArray, Index, Key, Lanes, Scalar
from jaxcp.core.numerics import log, log1p, safe_log, sums
from jaxcp.core.pytree import pytree, replace
from jaxcp.core.tuned import NEARBY, WALL
from jaxcp.core.words import plural
from jaxcp.models.channels.common import LEAST_SUPPORT, PerRow, common
from jaxcp.models.channels.structure import ChannelStructure, row_of
from jaxcp.models.gaussian import belief as beliefs
from jaxcp.models.gaussian.belief import Gaussian, State
from jaxcp.models.gaussian.defaults import mean_length
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import EVERYTHING, Kind
from jaxcp.models.protocols import Joint
from jaxcp.models.records import NO_CHANGE, SEEN, Curves, Point, Segments, Summary, Traits

#: What a change is to a row that takes no part in it.
_STAY = Kind("stay", carries=EVERYTHING)

#: In a collapse, a part keeps its whole share if its variance is at most this many times the typical one.
_WIDEST = 4.0

#: Learning may start from so many segments in the series.
_SEGMENTS = (3.0, 12.0, 48.0)


class Parted(NamedTuple):
    """A belief. Each row has two parts: that it took part in the change that began the segment, and not.

    The parts stay apart for as long as the segment lasts. Merged at once, they would be nearly as wide as the
    first, and a change in one channel would cost as much as a change in all.

    Attributes:
        parts: Leaves of shape (rows, 2, slots).
        log_shares: The log probability of each part.
    """

    parts: Gaussian
    log_shares: Float[Array, "rows 2 *slots"]


class Moved(NamedTuple):
    """One draw of each row's state, and 1 for each row that took part in the change or else 0."""

    state: State
    took_part: Float[Array, "*lanes rows"]


@pytree
class Channels(ChannelStructure, Joint):
    """Several series that share their changes. Each takes part in a change or not, by chance.

    y has shape (n, channels). A channel is its own series plus its `loadings` times some common factors,
    which is how noise is correlated. A factor is a series too, and may take part in a change.

    Attributes:
        models: A `PiecewisePolynomial` for each channel, in its units, and then one for each factor. They
            must have one structure and proper noise priors. They are stored as one model, whose every number
            has a first axis with an entry for each.
        participation: The probability that each takes part in a change: one number, or one for each kind.
        loadings: A row for each channel, and a column for each factor. By default there is none.
        step_factors: What the `step` of each kind is multiplied by in all the models, so that it can be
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

    reads: ClassVar = ("repeated",)

    def _rows(self) -> PiecewisePolynomial:
        """The rows' models, with one more kind: the last is to stay as they were."""
        return _or_staying(self.stepping())

    def _kinds_of(self, kind: Index, took_part: Float[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        return jnp.where(took_part > 0, kind, len(self.kinds))

    def _for_rows(self, values: Float[Array, "channels"], in_factors: float = 0.0) -> Float[Array, "rows"]:
        factors = self.rows - self.channels
        return jnp.append(values, jnp.full(factors, in_factors, values.dtype)) if factors else values

    # The filter

    def prior(self) -> Parted:
        first = jax.vmap(PiecewisePolynomial.prior)(self.models)
        parts = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], axis=1), first)
        return Parted(
            parts, jnp.broadcast_to(jnp.array([0, -jnp.inf], self.participation.dtype), (self.rows, 2))
        )

    def advance(self, belief: Parted, gap: Scalar) -> Parted:
        parts = jax.vmap(lambda model, own: model.advance(own, gap))(self.models, belief.parts)
        return belief._replace(parts=parts)

    def update(self, belief: Parted, point: Point) -> tuple[Parted, Float[Array, "slots"]]:
        plain = point._replace(y=point.x, extras={})
        y = self._for_rows(point.y)[:, None]
        seen = counted = self._for_rows(point.extras[SEEN], 1.0)[:, None] > 0
        added = log_correction = None
        if self.loadings is not None:
            means, precisions = self._stand_ins(belief, plain)
            factors = jnp.eye(self.rows - self.channels, dtype=y.dtype)
            design = jnp.concatenate([self.loadings, -factors])
            shared = common(design, y - means, jnp.where(seen, precisions, 0))
            y, added, log_correction = y - shared.mean, shared.variance, shared.log_correction
            seen = seen & (shared.support > LEAST_SUPPORT)

        def one(
            model: PiecewisePolynomial, own: Gaussian, y: Lanes, added: Lanes | None, repeated: Scalar
        ) -> tuple[Gaussian, Lanes]:
            space = model.state_space()
            noise = space.white_noise(plain)
            if added is not None:
                noise = noise + added[None] * own.variance.nu / own.variance.gamma
            blur = None if model.resolution is None else model.resolution.variance(repeated)
            return beliefs.observe(own, y[None], space.observation(plain), noise, model.outliers, blur)

        repeated = self._for_rows(point.extras.get("repeated", jnp.zeros_like(point.y)))
        updated, log_densities = jax.vmap(one)(self.models, belief.parts, y, added, repeated)
        log_shares = belief.log_shares + log_densities
        log_totals = _log_sum_of_parts(log_shares)
        after = jax.tree.map(
            lambda new, old: jnp.where(seen[:, None], new, old),
            Parted(updated, log_shares - log_totals[:, None]),
            belief,
        )
        log_density = jnp.where(counted, log_totals, 0).sum(axis=0)
        return after, log_density if log_correction is None else log_density + log_correction

    def _stand_ins(self, belief: Parted, point: Point) -> tuple[PerRow, PerRow]:
        """The mean and precision of a normal law for each row's value.

        The parts' precisions are averaged, and not their variances. A row that may just have moved far, and
        probably has not, then still tells of the factors.
        """

        def one(model: PiecewisePolynomial, own: Gaussian) -> tuple[Lanes, Lanes]:
            space = model.state_space()
            row = space.observation(point)
            cross = [sparse_dot(row, column(own.cov, i)) for i in range(space.size)]
            spread = jnp.maximum(sparse_dot(row, cross), 0) + space.white_noise(point)
            return sparse_dot(row, own.mean), own.variance.nu / (own.variance.gamma * spread)

        means, precisions = jax.vmap(one)(self.models, belief.parts)
        weights = jnp.exp(belief.log_shares) * precisions
        total = weights[:, 0] + weights[:, 1]
        return (weights[:, 0] * means[:, 0] + weights[:, 1] * means[:, 1]) / total, total

    def collapse(self, belief: Parted, weights: Float[Array, "1 slots"]) -> Parted:
        count = len(self.kinds)

        def one(model: PiecewisePolynomial, own: Parted) -> Gaussian:
            """Over the slots within each part, and then over the two parts."""
            shares = weights * jnp.exp(own.log_shares)
            if self.rows > 1:
                shares = _without_long_tail(shares, own.parts, model.terms)
            mass = sums([shares])[0][:, None]
            # A part with next to no mass takes any weights; see the filter's own collapse.
            empty = mass < jnp.finfo(mass.dtype).tiny ** 0.4
            shares = jnp.where(empty, weights, shares * (1 / jnp.where(empty, 1, mass)))
            staying = replace(model, kinds=model.kinds[count:])
            merged = jax.vmap(staying.collapse)(own.parts, shares[:, None])
            newborn = model.collapse(jax.tree.map(jnp.ravel, merged), mass.T)
            return jax.tree.map(lambda leaf: _moved_and_not(jnp.broadcast_to(leaf, count + 1)), newborn)

        log_shares = safe_log(jnp.stack([self.participation, 1 - self.participation]))
        return Parted(
            jax.vmap(one)(self._rows(), belief), jnp.broadcast_to(log_shares, (self.rows, 2, count))
        )

    # The smoother

    def for_smoothing(self) -> Self:
        return replace(
            self, models=replace(self.models, anchored=row_of(self.models, 0).for_smoothing().anchored)
        )

    def _log_parts(self, belief: Parted, kind: Index, following: Moved) -> Float[Array, "rows 2 *slots"]:
        kinds = self._kinds_of(kind, following.took_part)
        carried = jax.vmap(PiecewisePolynomial.log_carried)(
            self._rows(), belief.parts, kinds, following.state
        )
        return belief.log_shares + carried

    def log_carried(self, belief: Parted, kind: Index, following: Moved) -> Lanes:
        return _log_sum_of_parts(self._log_parts(belief, kind, following)).sum(axis=0)

    def log_collapsed(self, newborn: Parted, kind: Index, value: Moved) -> Scalar:
        own = _part(newborn.parts, value.took_part > 0)
        kinds = self._kinds_of(kind, value.took_part)
        return jax.vmap(PiecewisePolynomial.log_collapsed)(self._rows(), own, kinds, value.state).sum()

    def draw(self, key: Key, belief: Parted, kind: Index | int, following: Moved, span: Scalar) -> Moved:
        part_key, state_key = jax.random.split(key)
        log_shares = belief.log_shares if isinstance(kind, int) else self._log_parts(belief, kind, following)
        chances = jax.nn.sigmoid(log_shares[:, 0] - log_shares[:, 1])
        took_part = jax.random.uniform(part_key, chances.shape, chances.dtype) < chances

        def one(key: Key, model: PiecewisePolynomial, own: Gaussian, after: Moved) -> State:
            own_kind = kind if isinstance(kind, int) else self._kinds_of(kind, after.took_part)
            return model.draw(key, own, own_kind, after.state, span)

        keys = jax.random.split(state_key, self.rows)
        state = jax.vmap(one)(keys, self._rows(), _part(belief.parts, took_part), following)
        return Moved(state, took_part.astype(chances.dtype))

    def blank(self) -> Moved:
        return Moved(jax.vmap(PiecewisePolynomial.blank)(self.models), jnp.ones_like(self.models.level))

    def took_part(self, values: Moved) -> Bool[Array, "*lanes channels"]:
        return self.loaded(values.took_part, 2) > 0

    def _in_channels(self, state: State) -> State:
        return State(tuple(map(self.loaded, state.z)), self.loaded(state.variance, 2))

    def curves(self, key: Key, segments: Segments, points: Point) -> Curves:
        """Each channel is redrawn from its own values, given the changes that it took part in."""
        kinds = jnp.where(self.took_part(segments.values), segments.kinds[..., None], len(self.kinds))
        kinds = jnp.where(segments.kinds[..., None] < 0, segments.kinds[..., None], kinds)
        repeated = points.extras.get("repeated", jnp.zeros_like(points.y))
        columns = kinds, self._in_channels(segments.values.state), points.y, points.extras[SEEN], repeated

        def one(inputs: tuple[Key, PiecewisePolynomial, tuple]) -> Curves:
            key, model, (kinds, values, y, seen, repeated) = inputs
            own = points._replace(y=y, observed=seen > 0, extras={"repeated": repeated})
            return model.curves(key, segments._replace(kinds=kinds, values=values), own)

        first = jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0), columns)
        drawn = lax.map(one, (jax.random.split(key, self.channels), _or_staying(self.marginals()), first))
        return jax.tree.map(lambda table: jnp.moveaxis(table, 0, min(table.ndim - 1, 2)), drawn)

    def redraws_by_window(self) -> bool:
        return row_of(self.models, 0).redraws_by_window()

    # Learning

    def starts(self, summary: Summary) -> list[Self]:
        counts = (jnp.minimum(count, jnp.maximum(summary.n / 8, 1)) for count in _SEGMENTS)
        return [replace(self, lengths=self.lengths.typical(summary, count)) for count in counts]

    def log_walls(self, summary: Summary) -> Scalar:
        """As `defaults.log_walls`: a preset's steps stay large enough to see, and do not turn into drift."""
        margins = self.step_factors
        if self.models.drift is not None:
            margins = jnp.append(margins, mean_length(self) / NEARBY)
        return -jnp.sum((jnp.minimum(jnp.log(margins), 0) / WALL) ** 2)

    # Simulation and streams

    def simulate(
        self,
        key: Key,
        kinds: Int[Array, "n"],
        points: Point,
        noise_sd: Float[Array, "*rows"] | None,
        start: Float[Array, "state"] | None = None,
    ) -> tuple[Float[Array, "n channels"], ...]:
        def one(key: Key, model: PiecewisePolynomial, sd: Scalar | None) -> tuple[Float[Array, "n"], ...]:
            part_key, series_key = jax.random.split(key)
            chances = self.participation[jnp.maximum(kinds, 0)]
            stays = (kinds >= 0) & (jax.random.uniform(part_key, kinds.shape, chances.dtype) >= chances)
            return model.simulate(series_key, jnp.where(stays, NO_CHANGE, kinds), points, sd)

        sds = None if noise_sd is None else jnp.broadcast_to(jnp.asarray(noise_sd), self.rows)
        y, curve, noise = jax.vmap(one, out_axes=1)(jax.random.split(key, self.rows), self.stepping(), sds)
        offset = self.regression(points.x, points.extras)
        return self.loaded(y) + offset, self.loaded(curve) + offset, self.loaded(noise**2, 2) ** 0.5

    def snapshot(self, value: Moved) -> tuple[Float[Array, "channels state"], Float[Array, "channels"]]:
        state = self._in_channels(value.state)
        return jnp.stack(state.z, axis=-1), jnp.sqrt(state.variance)

    def moments(self, belief: Parted) -> list[tuple[Lanes, Lanes]]:
        shares = jnp.exp(belief.log_shares)
        found = []
        for means, variances in jax.vmap(PiecewisePolynomial.moments)(self.models, belief.parts):
            mean = (shares * means).sum(axis=1)
            variance = jnp.where(shares > 0, shares * (variances + (means - mean[:, None]) ** 2), 0).sum(
                axis=1
            )
            found.append((self.loaded(mean.T).T, self.loaded(variance.T, 2).T))
        return found

    def chances_of_taking_part(self, belief: Parted) -> Float[Array, "channels slots"]:
        log_stays = jnp.maximum(belief.log_shares[:, 1], jnp.log(jnp.finfo(belief.log_shares.dtype).tiny))
        any_loading = replace(self, loadings=None if self.loadings is None else abs(jnp.sign(self.loadings)))
        return -jnp.expm1(any_loading.loaded(log_stays.T).T)

    # Description

    def model_traits(self) -> Traits:
        resolution = self.models.resolution
        first = row_of(self.models, 0).model_traits()
        return Traits(
            terms=first.terms,
            hidden=first.hidden,
            keeps_paths=first.keeps_paths,
            drifts=first.drifts,
            periodic=bool(self.seasons),
            has_noise_scale=True,
            reads_repeats=resolution is not None and bool(np.any(resolution.repeat_sd)),
        )

    def in_words(self, x_unit: str, outliers: int) -> list[str]:
        models = self.models
        kinds = ", ".join(dict.fromkeys(kind.name for kind in self.kinds if kind.probability > 0))
        phrases = [f"{plural(self.channels, 'channel')} that share their changes ({kinds})"]
        features = {
            "slopes": models.scales[:, 1:],
            "wander between changes": models.drift,
            "serially correlated noise": models.autoregression and models.autoregression.share,
            "seasons": np.array([len(own) for own in self.seasons]) if self.seasons else None,
        }
        for words, sizes in features.items():
            if sizes is not None and (count := _rows_with_any(sizes[: self.channels])):
                phrases.append(f"{words} in {count}")
        factors = self.rows - self.channels
        phrases.append(
            f"{plural(factors, 'common factor')} in the noise" if factors else "no noise in common"
        )
        return phrases + [f"outliers ({outliers:,} found)"] * (models.outliers is not None)


def _without_long_tail(
    shares: Float[Array, "2 slots"], parts: Gaussian, terms: int
) -> Float[Array, "2 slots"]:
    """The shares of a mixture, with those of parts far wider than the typical one cut down in proportion.

    Some unlikely particle has always just let the row move, and would decide the mixture's variance. Every
    row that stays would then pay for a change by forgetting its level, its slope and σ, and one that moves
    could pass for staying.
    """
    tiny = jnp.finfo(shares.dtype).tiny ** 0.25
    excess = jnp.zeros_like(shares)
    for width in (*(at(parts.cov, order, order) for order in range(terms)), 1 / parts.variance.nu):
        logs = log(jnp.maximum(width, tiny))
        excess = jnp.maximum(excess, logs - sums([shares * logs])[0].sum() - math.log(_WIDEST))
    shares = shares * jnp.exp(-excess)
    return shares * (1 / sums([shares])[0].sum())


def _or_staying(models: PiecewisePolynomial) -> PiecewisePolynomial:
    return replace(models, kinds=(*models.kinds, replace(_STAY, probability=0 * models.level)))


def _moved_and_not(by_kind: Float[Array, "kinds+1"]) -> Float[Array, "2 kinds"]:
    return jnp.stack([by_kind[:-1], jnp.broadcast_to(by_kind[-1:], len(by_kind) - 1)])


def _part(parts: Gaussian, took_part: Bool[Array, "rows"]) -> Gaussian:
    return jax.tree.map(lambda leaf: jnp.where(took_part, leaf[:, 0], leaf[:, 1]), parts)


def _log_sum_of_parts(logs: Float[Array, "rows 2 *slots"]) -> Float[Array, "rows *slots"]:
    """Either part may be impossible. Both cannot be, but rounding can make them seem so in the smoother."""
    moved, stayed = logs[:, 0], logs[:, 1]
    top = jnp.where(moved > stayed, moved, stayed)
    bottom = jnp.where(moved > stayed, stayed, moved)
    return top + log1p(jnp.exp(bottom - jnp.where(top > -jnp.inf, top, 0)))


def _rows_with_any(sizes: Float[AnyArray, "rows ..."]) -> int:
    return int(np.reshape(sizes, (len(sizes), -1)).any(axis=1).sum()) if np.size(sizes) else 0
