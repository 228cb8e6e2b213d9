"""From a search of one structure to the few models that the draws come from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core.arrays import Flag, Index, Key, Scalar
from jaxcp.core.keys import threefry
from jaxcp.learning.averaging import SETTINGS, Average, average
from jaxcp.models.presets.settings import Setting, Space
from jaxcp.models.records import Point

#: The most settings that share the draws.
PICKS = 16

#: A search weighs as many settings as take about this many points' work. Long series need few, since their
#: evidence leaves little doubt of the sizes that matter.
_WORK = 25_600

#: The ages at which the hazard is taken for the prior probability of no change.
_AGES = 32


class Effort(NamedTuple):
    """How many settings are weighed, and how many of them are drawn from."""

    weighed: Any
    picked: Any

    @classmethod
    def of(cls, n: int, draws: int) -> "Effort":
        weighed = min(max(_WORK // n, PICKS // 2), SETTINGS)
        return cls(weighed, min(max(1 << (_WORK // (4 * n) + 1).bit_length() - 1, 2), PICKS, draws))


class Picks(NamedTuple):
    """Settings of equal weight. The first is the mode, and those past `Effort.picked` are filler.

    Attributes:
        models: The model at each, along a first axis.
        log_bayes_factor: Of any change against none, over all the settings.

    The other fields are those of `Average`.
    """

    settings: Setting
    models: Any
    log_marginal: Scalar
    log_bayes_factor: Scalar
    trace: Float[Array, "steps"]
    converged: Flag


def pick(
    key: Key, space: Space, points: Point, starts: Setting, in_mode: Flag, to_beat: Scalar, effort: Effort
) -> Picks:
    """Search, and resample the settings. `in_mode` are switches that the mode is to have on in any case."""
    search_key, pick_key, prior_key = jax.random.split(threefry(key), 3)
    found = average(search_key, space, points, starts, to_beat, effort.weighed)
    rows = _resampled(pick_key, found, effort.picked - 1)
    mode = found.mode._replace(on=found.mode.on | in_mode)
    settings = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[rows]]), mode, found.settings
    )

    log_none = (
        jax.nn.logsumexp(
            jnp.where(found.log_weights > -jnp.inf, found.log_weights + found.log_unchanged, -jnp.inf)
        )
        - found.log_marginal
    )
    log_odds = _log_odds_against(log_none) - _log_odds_against(
        _log_prior_of_no_change(prior_key, space, starts, points)
    )
    models = jax.vmap(space.model)(settings)
    return Picks(settings, models, found.log_marginal, log_odds, found.trace, found.converged)


def _resampled(key: Key, found: Average, count: Index) -> Array:
    """Systematic resampling, in order of the probability of no change, which so is kept most nearly."""
    weights = jnp.exp(found.log_weights - found.log_marginal)
    places = jnp.arange(SETTINGS)
    own, others = found.log_unchanged[:, None], found.log_unchanged[None]
    is_before = (others < own) | ((others == own) & (places[None] < places[:, None]))
    before = jnp.where(is_before, weights[None], 0).sum(axis=1)
    marks = (jnp.arange(PICKS - 1) + jax.random.uniform(key, (), jnp.float32)) / jnp.maximum(count, 1)
    past = marks[:, None] - before[None]
    return jnp.argmax(jnp.minimum(past, weights[None] - past), axis=1)


def _log_prior_of_no_change(key: Key, space: Space, starts: Setting, points: Point) -> Scalar:
    switch_key, size_key = jax.random.split(key)
    on = jax.random.uniform(switch_key, (4 * SETTINGS, starts.on.shape[1]), jnp.float32) < space.chances[None]
    sizes = jax.random.normal(size_key, (len(on), starts.sizes.shape[1]), jnp.float32).astype(points.x.dtype)
    # The hazard is smooth in the age, and so a few ages stand for them all.
    n = points.live.sum(dtype=sizes.dtype)
    ages = jnp.ceil((n - 1) * (jnp.arange(_AGES, dtype=n.dtype) + 0.5) / _AGES).astype(jnp.int32)
    point = jax.tree.map(lambda leaf: leaf[1], points)

    def log_survival(setting: Setting) -> Scalar:
        hazards = space.model(setting).lengths.hazard(ages, point)
        return jnp.mean(jnp.log1p(-hazards)) * (points.gap > 0).sum(dtype=n.dtype)

    return jnp.log(jnp.mean(jnp.exp(jax.vmap(log_survival)(Setting(on, sizes)))))


def _log_odds_against(log_probability: Scalar) -> Scalar:
    """Rounding may take a probability to 1, and it is then held just below."""
    log_probability = jnp.minimum(log_probability, -jnp.finfo(jnp.float32).eps)
    return jnp.log(-jnp.expm1(log_probability)) - log_probability
