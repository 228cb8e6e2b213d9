"""The posterior of a model's switches and sizes: climb to its modes, and then sample around them.

A *setting* says which parts of the model are on, and gives a standard normal coordinate for each size.
From each of a few starts, Newton's method on the evidence alternates with trying each switch the other way.
Settings are then proposed from the prior and from a Laplace approximation at each mode, and are weighed by
evidence × prior ÷ proposal. All of it has a fixed shape, and is written for one series.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.core.arrays import Flag, Index, Key, Scalar
from jaxcp.core.keys import threefry
from jaxcp.core.tuned import FEW_CHANGES, HOPELESS
from jaxcp.inference import merging
from jaxcp.models.lengths import expected_changes
from jaxcp.models.presets.settings import Setting, Space
from jaxcp.models.records import Point

Coordinates = Float[Array, "*modes sizes"]

#: The most settings that are weighed; and so the rows of an `Average`.
SETTINGS = 256

#: The most gradients that are taken, over all the starts.
STEPS = 112

#: A climb has converged when it expects to gain fewer nats than this.
_TOLERANCE = 0.5

#: The scores of the blocks are summed in so many runs, which are long enough to be nearly independent.
_RUNS = 32

#: The log odds at which a part is plainly needed: 7 to 1.
_PLAIN_NEED = 2.0

#: The most by which the climb lengthens or shortens the steps in one size.
_MOST_BOOST = 16.0

#: Past this size, the score of one block shows a scale that is too small, and not a sharp optimum.
_LARGE_SCORE = 8.0


class Modes(NamedTuple):
    """The best setting so far from each start, and how to go on from it.

    Attributes:
        log_evidence: At that setting; -inf until it has been tried.
        precision: The diagonal of the information there, the prior's included.
        gradient: That of the log posterior there.
        boost: What each size's information is divided by, since the scores misjudge it far from a mode.
        step: To the next setting to try.
        hope: What that step is expected to gain.
        log_odds: Of each switch being on, with all else as it is.
        is_settled: Whether the switches have been tried since the sizes last moved, and only turned off.
        is_open: Whether there is more to try.
        steps: How many have been taken.
    """

    setting: Setting
    log_evidence: Float[Array, "*modes"]
    precision: Coordinates
    gradient: Coordinates
    boost: Coordinates
    step: Coordinates
    hope: Float[Array, "*modes"]
    log_odds: Float[Array, "*modes switches"]
    is_settled: Flag
    is_open: Flag
    steps: Index


class Average(NamedTuple):
    """Weighted settings.

    Attributes:
        log_weights: They sum to the marginal likelihood. Rows that were not used have -inf.
        log_unchanged: Each setting's log posterior probability of no change.
        log_marginal: The log marginal likelihood, over all the settings.
        mode: The best setting that the climbs found.
        trace: The best log evidence so far after each gradient; NaN after the last.
        converged: Whether every climb ended before the steps ran out.
    """

    settings: Setting
    log_weights: Float[Array, "settings"]
    log_unchanged: Float[Array, "settings"]
    log_marginal: Scalar
    mode: Setting
    trace: Float[Array, "steps"]
    converged: Flag


def average(key: Key, space: Space, points: Point, starts: Setting, to_beat: Scalar, count: Index) -> Average:
    """Search one structure.

    Args:
        key: A JAX random key.
        space: The prior, and the model at each setting.
        points: The series, less any offsets, and padded to whole blocks.
        starts: The settings to climb from. Those between the first and the last wait to be needed.
        to_beat: The log marginal likelihood of the best other structure, or -inf.
        count: How many settings to weigh, if this structure has any hope.

    Returns:
        The settings and their weights.
    """
    modes, trace = _climb(space, points, starts, to_beat)
    masses = jax.vmap(lambda mode: _log_mass(space, mode))(modes)
    best = jnp.argmax(masses)
    count = jnp.where(masses[best] > to_beat - HOPELESS, count, 0)
    settings, log_ratios = _proposals(key, space, modes, masses, count)

    def weigh(row: Index, found: merging.Evidence) -> merging.Evidence:
        own = _evidence(space, points, _row(settings, row))
        return jax.tree.map(lambda column, value: column.at[row].set(value), found, own)

    nothing = jnp.full(SETTINGS, -jnp.inf, masses.dtype)
    log_evidences, log_unchanged = lax.fori_loop(
        jnp.zeros_like(count), count, weigh, merging.Evidence(nothing, nothing)
    )
    log_weights = _finite(log_evidences + log_ratios)
    log_marginal = jnp.where(count > 0, jax.nn.logsumexp(log_weights), masses[best])
    converged = ~_is_hopeful(space, modes, masses, to_beat).any()
    return Average(
        settings, log_weights, log_unchanged, log_marginal, _row(modes.setting, best), trace, converged
    )


def _row(table: Setting, row: Index) -> Setting:
    return jax.tree.map(lambda column: column[row], table)


def _finite(logs: Array) -> Array:
    """A setting whose arithmetic fails has no weight. If all do, the marginal likelihood shows it."""
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def _evidence(space: Space, points: Point, setting: Setting) -> merging.Evidence:
    blocks = points.x.size // merging.BLOCK
    models = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (blocks, *jnp.shape(leaf))), space.model(setting)
    )
    return merging.log_evidence(models, points)


def _log_mass(space: Space, mode: Modes) -> Scalar:
    """Laplace's approximation to the marginal likelihood, over the sizes of the parts that are on."""
    on, sizes = mode.setting
    in_sizes = jnp.where(space.in_use(on), sizes**2 + jnp.log(mode.precision), 0).sum() / 2
    return mode.log_evidence + _log_chance(on, space.chances) - in_sizes


def _log_chance(on: Array, chances: Array) -> Array:
    return jnp.log(jnp.where(on, chances, 1 - chances)).sum(axis=-1)


# The climb


def _are_alike(table: Setting) -> Bool[Array, "modes modes"]:
    return (table.on[None] == table.on[:, None]).all(axis=-1)


def _is_hopeful(space: Space, modes: Modes, masses: Float[Array, "modes"], to_beat: Scalar) -> Array:
    """The one rule for giving up: what is to come would leave a start `HOPELESS` behind the best.

    Near a mode the steps gain at most twice what the next does. One that is too short may be one of many, and
    the first is no guide. And a start has parts on that it may not need, whose cost it would get back.
    One that has come to the same switches as a better one is on its way to the same mode.
    """
    to_come = jnp.where(((abs(modes.step) > 0.5) | (modes.boost > 1)).any(axis=1), 8, 2)
    is_free = modes.setting.on & (space.chances < 0.5)[None]
    costs = _log_chance(modes.setting.on & ~is_free, space.chances) - _log_chance(
        modes.setting.on, space.chances
    )
    reach = jnp.where((modes.steps > 1) & (masses > -jnp.inf), masses + to_come * modes.hope + costs, jnp.inf)
    follows = (_are_alike(modes.setting) & (masses[None] > masses[:, None])).any(axis=1)
    return modes.is_open & ~follows & (reach > jnp.maximum(masses.max(), to_beat) - HOPELESS)


def _climb(
    space: Space, points: Point, starts: Setting, to_beat: Scalar
) -> tuple[Modes, Float[Array, "steps"]]:
    """The starts that are still hopeful take their steps in turn, so that none is judged before its time."""

    def chosen(modes: Modes) -> tuple[Index, Flag]:
        masses = jax.vmap(lambda mode: _log_mass(space, mode))(modes)
        hopeful = _is_hopeful(space, modes, masses, to_beat)
        return jnp.argmin(jnp.where(hopeful, modes.steps, STEPS)), hopeful.any()

    def turn(state: tuple[Modes, Array, Index]) -> tuple[Modes, Array, Index]:
        modes, trace, steps = state
        row, _ = chosen(modes)
        mode = _stepped(space, points, jax.tree.map(lambda column: column[row], modes))
        mode = _switched(space, points, mode._replace(steps=mode.steps + 1))
        modes = jax.tree.map(lambda column, value: column.at[row].set(value), modes, mode)
        is_needed = lax.cond(row == 0, lambda: ~_is_plain(space, points, mode, starts.on[0]), lambda: False)
        modes = modes._replace(is_open=modes.is_open | (is_needed & is_distinct & (modes.steps == 0)))
        return modes, trace.at[steps].set(modes.log_evidence.max()), steps + 1

    zeros, rows = jnp.zeros_like(starts.sizes), jnp.arange(len(starts.on))
    is_distinct = ~jnp.tril(_are_alike(starts), -1).any(axis=1)
    first = Modes(
        setting=starts,
        log_evidence=zeros[:, 0] - jnp.inf,
        precision=zeros + 1,
        step=zeros,
        gradient=zeros,
        boost=zeros + 1,
        hope=zeros[:, 0],
        log_odds=jnp.where(starts.on, jnp.inf, -jnp.inf).astype(zeros.dtype),
        is_settled=jnp.zeros(len(zeros), bool),
        is_open=is_distinct & ((rows == 0) | (rows == len(rows) - 1)),
        steps=jnp.zeros(len(zeros), jnp.int32),
    )
    modes, trace, _ = lax.while_loop(
        lambda state: chosen(state[0])[1] & (state[2] < STEPS),
        turn,
        (first, jnp.full(STEPS, jnp.nan, zeros.dtype), jnp.int32(0)),
    )
    return modes, trace


def _is_plain(space: Space, points: Point, mode: Modes, at_start: Array) -> Flag:
    """Whether the first start plainly needs no further part, and expects few changes.

    The filter weighs a few changes against any background by itself, and so trying each switch tells as much
    as a start that has it on. Many changes may be imitating that background, and then hide it.
    """
    changes = expected_changes(space.model(mode.setting).lengths, points.live.sum())
    return (at_start | (mode.log_odds < _PLAIN_NEED)).all() & (changes < FEW_CHANGES)


def _stepped(space: Space, points: Point, mode: Modes) -> Modes:
    """Take a mode's step if that gains, and work out the next; or else shorten it."""
    on, before = mode.setting
    sizes, in_use = before + mode.step, space.in_use(on)
    log_evidence, gradient, information = _scored(space, points, Setting(on, sizes))
    gradient = jnp.where(in_use, gradient - sizes, 0)
    eye = jnp.eye(len(sizes), dtype=sizes.dtype)
    information = jnp.where(in_use[None] & in_use[:, None], information, 0) + eye
    precision = (eye * information).sum(axis=1)
    # A gradient that has kept half its size shows a step too short. One that has turned so far, too long.
    kept = jnp.where(mode.step != 0, gradient * mode.gradient, 0)
    half = mode.gradient**2 / 2
    boost = mode.boost * jnp.where(kept > half, 2, jnp.where(kept < -half, 0.4, 1))
    boost = jnp.clip(boost, 1 / _MOST_BOOST, jnp.minimum(precision, _MOST_BOOST))
    # So few runs of scores overstate how far the sizes go together.
    information = (0.7 + 0.3 * eye) * information * lax.rsqrt(boost[None] * boost[:, None])
    # Damping by each coordinate's own gradient keeps its step to about one standard deviation of the prior.
    step = _solve(information + eye * abs(gradient)[None] / 2, gradient)
    step = step / jnp.maximum(abs(step).max(), 1)
    hope = step @ gradient - step @ information @ step / 2
    moved = mode._replace(
        setting=Setting(on, sizes),
        log_evidence=log_evidence,
        precision=precision,
        gradient=gradient,
        boost=boost,
        step=step,
        hope=hope,
        is_settled=mode.is_settled & (hope < _TOLERANCE),
    )
    is_finite = jnp.isfinite(log_evidence + hope)
    gain = log_evidence - mode.log_evidence - jnp.where(in_use, sizes**2 - before**2, 0).sum() / 2
    stayed = mode._replace(step=mode.step / 3, hope=mode.hope / 3, is_open=mode.hope > 0)
    takes = is_finite & ((gain > 0) | (mode.hope == 0))
    return jax.tree.map(lambda new, old: jnp.where(takes, new, old), moved, stayed)


def _scored(
    space: Space, points: Point, setting: Setting
) -> tuple[Scalar, Coordinates, Float[Array, "sizes sizes"]]:
    """The log evidence, its gradient, and the information in the outer product of the scores.

    Each block of points has a copy of the sizes, and so one backward pass gives the score of each.
    """
    blocks = points.x.size // merging.BLOCK

    def log_evidence(copies: Float[Array, "sizes blocks"]) -> Scalar:
        models = jax.vmap(lambda sizes: space.model(Setting(setting.on, sizes)), 1)(copies)
        return merging.log_evidence(models, points).log_evidence

    value, scores = jax.value_and_grad(log_evidence)(
        jnp.broadcast_to(setting.sizes[:, None], (len(setting.sizes), blocks))
    )
    gradient = scores.sum(axis=1)
    live = points.live[:: merging.BLOCK]
    used = jnp.maximum(live.sum(dtype=scores.dtype), 1)
    scores = scores * jnp.sqrt(_LARGE_SCORE / jnp.maximum(abs(scores), _LARGE_SCORE))
    scores = jnp.where(live[None], scores - scores.sum(axis=1, keepdims=True) / used, 0)
    run = jnp.floor(jnp.arange(blocks, dtype=scores.dtype) * _RUNS / used)
    totals = scores @ (run[:, None] == jnp.arange(_RUNS, dtype=scores.dtype)[None]).astype(scores.dtype)
    return value, gradient, totals @ totals.T


def _solve(matrix: Float[Array, "sizes sizes"], vector: Coordinates) -> Coordinates:
    """Gauss-Jordan, for a positive definite matrix. A program that calls LAPACK cannot be kept."""

    def eliminate(k: Index, table: Array) -> Array:
        row = table[k] / table[k, k]
        return (table - table[:, k, None] * row[None]).at[k].set(row)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def _switched(space: Space, points: Point, mode: Modes) -> Modes:
    """Once a climb has converged, try each switch the other way, and keep what is better.

    If any is turned, the climb goes on, since the other parts may have to make up for it.
    """
    has_converged = mode.is_open & (mode.hope < _TOLERANCE)
    free = (space.chances > 0) & (space.chances < 1)
    order = jnp.cumsum(free, dtype=jnp.int32)

    def flip(turn: Index, mode: Modes) -> Modes:
        switch = jnp.argmax(order > turn)
        on, sizes = mode.setting
        setting = Setting(on.at[switch].set(~on[switch]), sizes)
        # A switch that brings no size of its own leaves the model as it is.
        log_evidence = lax.cond(
            (space.in_use(setting.on) == space.in_use(on)).all(),
            lambda: mode.log_evidence,
            lambda: _finite(_evidence(space, points, setting).log_evidence),
        )
        other = mode._replace(setting=setting, log_evidence=log_evidence)
        gain = _log_mass(space, other) - _log_mass(space, mode)
        mode = jax.tree.map(lambda new, old: jnp.where(gain > 0, new, old), other, mode)
        return mode._replace(log_odds=mode.log_odds.at[switch].set(jnp.where(on[switch], -gain, gain)))

    after = lax.fori_loop(jnp.int32(0), (has_converged & ~mode.is_settled) * order[-1], flip, mode)
    goes_on = (after.setting.on != mode.setting.on).any()
    return after._replace(
        step=jnp.where(has_converged, 0, mode.step),
        hope=jnp.where(has_converged, 0, mode.hope),
        is_settled=has_converged & ~(after.setting.on & ~mode.setting.on).any(),
        is_open=jnp.where(has_converged, goes_on, mode.is_open),
    )


# The sample


def _proposals(
    key: Key, space: Space, modes: Modes, masses: Float[Array, "modes"], count: Index
) -> tuple[Setting, Float[Array, "settings"]]:
    """Settings from a mixture of the prior and the modes, each with log(prior ÷ proposal ÷ count)."""
    dtype = masses.dtype
    # The more settings there are to spare, the more of them explore.
    loose = 0.25 * count.astype(dtype) / SETTINGS
    shares = jnp.append(loose, (1 - loose) * jax.nn.softmax(masses / 2))
    in_use = jax.vmap(space.in_use)(modes.setting.on)
    chances = (1 - loose) * jax.nn.sigmoid(modes.log_odds) + loose * space.chances[None]
    chances = jnp.concatenate([space.chances[None], chances])
    centres = jnp.pad(jnp.where(in_use, modes.setting.sizes, 0), [(1, 0), (0, 0)])
    sds = jnp.pad(jnp.where(in_use, lax.rsqrt(modes.precision), 1), [(1, 0), (0, 0)], constant_values=1)

    switch_key, size_key = jax.random.split(threefry(key))
    places = (jnp.arange(SETTINGS, dtype=dtype) + 0.5) / jnp.maximum(count, 1).astype(dtype)
    part = jnp.minimum((places[:, None] > jnp.cumsum(shares)[None]).sum(axis=1), len(shares) - 1)
    on = jax.random.uniform(switch_key, (SETTINGS, len(space.chances)), jnp.float32) < chances[part]
    normals = jax.random.normal(size_key, (SETTINGS, centres.shape[1]), jnp.float32).astype(dtype)
    # The first from each mode is the mode itself. On a long series all the others may fall far short of it.
    is_mode = (jnp.diff(part, prepend=0) > 0)[:, None]
    on = jnp.where(is_mode, modes.setting.on[jnp.maximum(part - 1, 0)], on)
    sizes = centres[part] + sds[part] * jnp.where(is_mode, 0, normals)

    def log_ratio(on: Array, sizes: Coordinates) -> Scalar:
        squares = ((sizes[None] - centres) / sds) ** 2 + 2 * jnp.log(sds)
        logs = _log_chance(on[None], chances) - jnp.where(space.in_use(on)[None], squares, 0).sum(axis=1) / 2
        return logs[0] - jax.nn.logsumexp(logs + jnp.log(shares))

    return Setting(on, sizes), jax.vmap(log_ratio)(on, sizes) - jnp.log(count.astype(dtype))
