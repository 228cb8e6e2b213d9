"""`analyse`: the default analysis of one series as one pure function.

It has the prior, the search, the filter, the smoother and the votes that `fit` has. What it lacks is what
decides shapes on the host: `fit` finds periods and the family, and draws again if a table overflows.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.backend.kernel import meshless
from jaxcp.core import algebra, tuned
from jaxcp.core.arrays import AnyArray, Flag, GivenFloats, Index, Key, Scalar
from jaxcp.core.checks import whole_number
from jaxcp.core.keys import threefry
from jaxcp.core.pytree import cast, replace
from jaxcp.errors import InputError
from jaxcp.fitting.sizes import default_capacity
from jaxcp.inference.filtering import run_filter, settings_for
from jaxcp.inference.merging import BLOCK
from jaxcp.inference.resampling import SOR
from jaxcp.inference.smoothing import smooth_some
from jaxcp.learning.picking import Effort, Picks, pick
from jaxcp.models.blocks.season import Season
from jaxcp.models.checking import check_arrays
from jaxcp.models.laws.normal import Lognormal
from jaxcp.models.points import Data, as_points
from jaxcp.models.presets import switches
from jaxcp.models.presets.named import AUTO, COUNTS, PROPORTIONS, REGRESSION, preset_for
from jaxcp.models.presets.one_series import OneSeries
from jaxcp.models.records import Extras
from jaxcp.models.summary import summarise
from jaxcp.posterior import verdicts
from jaxcp.posterior.verdicts import interval_of, mean_of
from jaxcp.posterior.votes import LEVEL, NOISE, SLOPE, Ballot, Shocks

#: What each number in `Changes.kind` stands for. The first are in the order of the moves.
KINDS = ("jump", "kink", "noise", "effect", "season", "ramp")

_FAMILIES = {"normal": AUTO, "counts": COUNTS, "proportions": PROPORTIONS}


class Changes(NamedTuple):
    """The listed changes, in order, as a table of fixed size.

    Attributes:
        count: How many rows are used. In the others, points are n, `kind` is -1 and the rest are 0.
        index: As for a `Changepoint`.
        end: Likewise.
        kind: 0 for a jump, 1 a kink, 2 the noise, 3 an effect, 4 a season and 5 a ramp.
        probability: As for a `Changepoint`.
        interval: The first and the last index of its 90% interval.
        size: As for a `Changepoint`.
        size_interval: Likewise.
    """

    count: Index  # type: ignore[assignment]
    index: Int[Array, "max_changes"]  # type: ignore[assignment]
    end: Int[Array, "max_changes"]
    kind: Int[Array, "max_changes"]
    probability: Float[Array, "max_changes"]
    interval: Int[Array, "max_changes 2"]
    size: Float[Array, "max_changes"]
    size_interval: Float[Array, "max_changes 2"]


class Analysis(NamedTuple):
    """The result of `analyse`.

    Attributes:
        mean: The posterior mean of the curve at each point.
        probability: That of a change at each point.
        log_bayes_factor: Of any change against none.
        changes: Those that are listed.
        in_logs: Whether the log scale was taken.
        overflowed: Whether some draw has more than `max_changes`. Then the mean is NaN, and none is listed.
    """

    mean: Float[Array, "n"]
    probability: Float[Array, "n"]
    log_bayes_factor: Scalar
    changes: Changes
    in_logs: Flag
    overflowed: Flag


def analyse(
    key: Key,
    x: GivenFloats,
    y: GivenFloats,
    *,
    family: Literal["normal", "counts", "proportions"] | None = None,
    period: float | Sequence[float] = (),
    harmonics: int = 3,
    scale: Literal["linear", "log"] | None = None,
    extras: Extras | None = None,
    threshold: float = 0.5,
    draws: int = 1000,
    max_changes: int = 48,
) -> Analysis:
    """The default analysis of one series, as a pure function for `jit` and `vmap`.

    Args:
        key: A JAX random key.
        x: Positions in increasing order, shape (n,).
        y: Values, shape (n,); NaN where one is missing. Pad a shorter series of a batch with those.
        family: The law of y. By default it is normal, unless `extras` has an exposure or trials.
        period: That of a season, or of each of several, in units of x. None is looked for.
        harmonics: The number of sine waves in each season.
        scale: As for `fit`.
        extras: Further values for each point: `"covariates"`, `"yerr"`, `"exposure"` or `"trials"`.
        threshold: The least probability of a listed change.
        draws: The least number of posterior draws.
        max_changes: The most changes in a draw, and the rows of the table. Check `overflowed` in the result.

    Returns:
        The curve, the probabilities and the changes.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> x = np.arange(200.0)
        >>> ys = np.random.default_rng(0).normal(size=(2, 200)) + 6 * (x >= np.array([[50], [120]]))
        >>> keys = jax.random.split(jax.random.key(0), 2)
        >>> found = jax.vmap(jaxcp.analyse, (0, None, 0))(keys, x, ys)
        >>> found.changes.index[found.changes.probability > 0.9].tolist()
        [50, 120]
    """
    extras = dict(extras or {})
    periods = np.atleast_1d(np.asarray(period, float))
    if family not in (None, *_FAMILIES):
        raise InputError(f"family must be one of {', '.join(_FAMILIES)}, not {family!r}")
    if scale not in (None, "linear", "log"):
        raise InputError(f"scale must be 'linear' or 'log', not {scale!r}")
    preset = preset_for(extras) if family is None else _FAMILIES[family]
    preset = REGRESSION if preset is AUTO and (len(periods) or "covariates" in extras) else preset
    outline = replace(preset.outline(extras), seasons=tuple(Season(own, harmonics) for own in periods))
    is_normal = outline.law().noise is not None
    if scale == "linear" and not is_normal:
        raise InputError(f"{preset.name} change by factors, and so have no linear scale: leave scale= out")
    checked = replace(outline, scale="log") if scale == "log" and is_normal else outline
    check_arrays(x, y, None, extras, checked)
    if not isinstance(y, jax.core.Tracer):
        checked.check(np.asarray(y, float))

    changing = tuple(range(0 if outline.effects is None else len(outline.effects)))
    chances = switches.chances_of(preset.prior, outline, changing, extras)
    scales = (
        (False,)
        if not is_normal or scale == "linear" or "yerr" in extras
        else (True,)
        if scale
        else (False, True)
    )
    return _analyse(
        key,
        outline,
        Data(jnp.asarray(x), jnp.asarray(y), None, extras),
        threshold,
        chances=tuple(chances.tolist()),
        changing=changing,
        scales=scales,
        draws=whole_number("draws", draws),
        max_changes=whole_number("max_changes", max_changes),
    )


class _Scaled(NamedTuple):
    """A series and an outline in the engine's units. The user's y or log y is `centre + unit` × this y."""

    outline: Any
    data: Data
    centre: Scalar
    unit: Scalar
    log_jacobian: Scalar


@functools.partial(jax.jit, static_argnames=("chances", "changing", "scales", "draws", "max_changes"))
def _analyse(
    key: Key,
    outline: Any,
    data: Data,
    threshold: Scalar,
    *,
    chances: tuple[float, ...],
    changing: tuple[int, ...],
    scales: tuple[bool, ...],
    draws: int,
    max_changes: int,
) -> Analysis:
    n = np.size(data.x)
    effort = Effort.of(n, draws)
    search_key, draw_key = jax.random.split(threefry(key))
    scaled, picks, in_logs = _best_scale(
        search_key, outline, data, chances=chances, changing=changing, scales=scales, effort=effort
    )
    models = jax.tree.map(lambda leaf: leaf[: effort.picked], picks.models)
    drawn = _draws(
        draw_key, models, scaled.data, each=-(-draws // effort.picked), max_segments=max_changes + 1
    )
    law, lognormal = outline.law(), Lognormal()

    def curve_of(predictor: Array) -> Array:
        predictor = scaled.centre + scaled.unit * predictor
        return jnp.where(in_logs, lognormal.inverse_link(predictor), law.inverse_link(predictor))

    total = len(drawn.starts)
    x = jnp.asarray(data.x, drawn.moves.dtype)
    moves = drawn.moves.at[..., SLOPE].divide(_span(x)) * scaled.unit
    owners = jnp.repeat(jnp.arange(total), max_changes)
    ballot = Ballot(Shocks(owners, drawn.starts.reshape(-1), moves.reshape(len(owners), 1, -1)), x, total)
    windows = verdicts.with_ramps_joined(ballot, ballot.windows(max_changes))
    tally = ballot.final_tally(windows)
    voters = tally.votes > 0
    found = verdicts.verdicts(ballot, windows, tally, voters)

    before = jnp.append(scaled.centre + scaled.unit * drawn.before.reshape(-1), 0)[tally.low, None]
    spreads = models.spreads[:1] if changing else jnp.ones((1, 0), x.dtype)
    logged, linear = (verdicts.sizes(own, before, tally.nets, spreads) for own in (lognormal, law))
    sizes = jnp.where(in_logs, logged, linear)
    lead = jnp.minimum(found.move[:, 0], sizes.shape[-1] - 1)
    sizes = jnp.take_along_axis(sizes[:, :, 0], lead[:, None, None], axis=-1)[..., 0]
    kind = jnp.where(lead <= NOISE, lead, KINDS.index("effect") + (lead > NOISE + len(changing)))

    probable = (tally.probability >= threshold) & (windows.first < n) & ~drawn.overflowed
    scatter = scaled.unit * drawn.scatter[jnp.minimum(found.index, n - 1), None]
    listed = probable & ~verdicts.is_slight(
        ballot,
        found,
        tally.nets,
        voters,
        scatter,
        probable,
        verdicts.less_line(x, scaled.unit * drawn.predictors.mean(axis=0)[:, None]),
    )
    order = jnp.argsort(~listed, stable=True)

    def column(values: AnyArray, unused: float = 0) -> Array:
        return jnp.where(listed[order].reshape(-1, *[1] * (values.ndim - 1)), values[order], unused)

    sizing = voters & (sizes != 0)
    changes = Changes(
        count=listed.sum(),
        index=column(found.index, n),
        end=column(found.end, n),
        kind=column(jnp.where(found.is_ramp, KINDS.index("ramp"), kind), -1),
        probability=column(tally.probability),
        interval=column(jnp.stack([found.lower, found.upper], axis=-1), n),
        size=column(mean_of(sizes, sizing)),
        size_interval=column(jnp.stack(interval_of(sizes, sizing), axis=-1)),
    )
    probability = jnp.zeros(n, x.dtype).at[drawn.starts].add(1, mode="drop") / total
    mean = curve_of(drawn.predictors).mean(axis=0)
    return Analysis(mean, probability, picks.log_bayes_factor, changes, in_logs, drawn.overflowed)


def _span(x: Float[Array, "n"]) -> Scalar:
    return jnp.where(x[-1] > x[0], x[-1] - x[0], 1)


def _scaled(outline: Any, data: Data, in_logs: Flag) -> _Scaled:
    """What `Standardisation` and `fineness` do on the host."""
    dtype = jnp.result_type(data.x, data.y, float)
    x, y, extras = jnp.asarray(data.x, dtype), jnp.asarray(data.y, dtype), dict(data.extras or {})
    outline = cast(outline, dtype)
    seasons = tuple(replace(own, period=own.period / _span(x)) for own in outline.seasons)
    outline, x = replace(outline, seasons=seasons), (x - x[0]) / _span(x)
    zero = jnp.zeros((), dtype)
    if outline.law().noise is None:
        return _Scaled(outline, Data(x, y, None, extras), zero, zero + 1, zero)
    # Values that were rounded are known no more finely for having their logarithms taken.
    steps = abs(jnp.diff(y, prepend=jnp.nan))
    y = jnp.where(in_logs, jnp.log(y), y)
    steps = steps * jnp.where(in_logs, jnp.exp(-jnp.nanmean(y)), 1)
    summary = summarise(as_points(x, y, None, extras)[0], tame=True)
    log_jacobian = jnp.nansum(jnp.where(in_logs, y, 0 * y) + jnp.log(summary.spread))
    y = (y - summary.centre) / summary.spread
    if outline.law().resolution is not None:
        steps = steps / summary.spread
        floor = 12**0.5 * jnp.finfo(dtype).eps ** 0.5
        step = jnp.minimum(
            jnp.where(steps > floor, steps, jnp.inf).min(), jnp.sqrt(6 * jnp.nansum(steps**2) / len(y))
        )
        repeat_sd = jnp.sqrt(jnp.maximum((summary.noise / summary.spread) ** 2 - step**2, 0))
        resolution = replace(outline.resolution, step=jnp.maximum(step, floor), repeat_sd=repeat_sd)
        outline, extras["repeated"] = replace(outline, resolution=resolution), (steps == 0).astype(dtype)
    return _Scaled(outline, Data(x, y, None, extras), summary.centre, summary.spread, log_jacobian)


@meshless
def _best_scale(
    key: Key,
    outline: Any,
    data: Data,
    *,
    chances: tuple[float, ...],
    changing: tuple[int, ...],
    scales: tuple[bool, ...],
    effort: Effort,
) -> tuple[_Scaled, Picks, Flag]:
    """The better search. Logarithms that are not finite, or that cannot matter, are skipped."""
    prior = np.array(chances)
    logs = jnp.log(jnp.where(jnp.isnan(data.y), 1.0, data.y)) * 1.0
    seen = ~jnp.isnan(data.y)
    scatter = jnp.where(seen, (logs - logs.sum() / seen.sum()) ** 2, 0).sum()
    is_possible = (len(scales) == 1) | (scatter > -math.log(tuned.RIVAL))

    def search(to_beat: Scalar, in_logs: Flag) -> tuple[Scalar, tuple[Scalar, _Scaled, Picks]]:
        is_tried = ~in_logs | is_possible
        scaled = _scaled(outline, data, in_logs & is_tried)
        x, y, _, extras = scaled.data
        points = as_points(x, y, jnp.broadcast_to(is_tried, np.shape(x)), extras, BLOCK)[0]
        starts = switches.starts(prior, np.size(x))
        space = OneSeries.of(
            scaled.outline,
            points,
            jnp.asarray(prior, points.x.dtype),
            switches.parts_of(prior),
            changing,
        )
        shift = jnp.where(in_logs, math.log(tuned.RIVAL), 0).astype(points.x.dtype) - scaled.log_jacobian
        picks = pick(
            key,
            space,
            points,
            starts._replace(on=jnp.asarray(starts.on), sizes=jnp.asarray(starts.sizes, points.x.dtype)),
            jnp.asarray(np.isin(switches.Switches._fields, ["jumps"])),
            jnp.where(is_tried, to_beat - shift, jnp.inf),
            Effort(*map(jnp.int32, effort)),
        )
        score = jnp.where(is_tried, picks.log_marginal + shift, -jnp.inf)
        return score, (score, scaled, picks)

    nothing = jnp.full((), -jnp.inf, jnp.result_type(data.x, data.y, float))
    scores, *found = lax.scan(search, nothing, jnp.array(scales))[1]
    best = jnp.argmax(scores)
    scaled, picks = jax.tree.map(lambda leaf: leaf[best], found)
    return scaled, picks, jnp.array(scales)[best]


class _Drawn(NamedTuple):
    """All the draws, in the engine's units.

    Attributes:
        predictors: Each one's at each point.
        starts: Its changes, and then n. `moves` and `before` are as `Readout.moves` gives them.
        scatter: As for a `Readout`.
    """

    predictors: Float[Array, "draws n"]
    starts: Int[Array, "draws max_changes"]
    moves: Float[Array, "draws max_changes moves"]
    before: Float[Array, "draws max_changes"]
    scatter: Float[Array, "n"]
    overflowed: Flag


def _draws(key: Key, models: Any, data: Data, *, each: int, max_segments: int) -> _Drawn:
    """So many from each model."""
    x = jnp.asarray(data.x)
    n = len(x)

    def from_one(inputs: tuple[Key, Any]) -> _Drawn:
        key, model = inputs
        filter_key, smooth_key = jax.random.split(key)
        settings = settings_for(model, default_capacity(model) // 2, SOR(), n)
        filtered = run_filter(filter_key, model, data, settings=settings)
        drawn = smooth_some(smooth_key, model, filtered, each, draws=each, max_segments=max_segments)
        assert drawn.paths is not None
        paths, starts, kinds = drawn.paths[:, :n, : model.terms], drawn.starts[:, 1:], drawn.kinds[:, 1:]
        at = jnp.minimum(starts, n - 1)
        after, before = (jnp.take_along_axis(paths, point[..., None], axis=1) for point in (at, at - 1))
        before = jnp.stack(algebra.shift(list(jnp.moveaxis(before, -1, 0)), x[at] - x[at - 1]), axis=-1)
        moves = jnp.concatenate(
            [(after - before)[..., : SLOPE + 1], jnp.diff(drawn.segment_noise_sd)[..., None]], axis=-1
        )
        # Drift moves the state between any two points, but is no shock.
        shocks = jnp.array(
            [(own.step is not None, own.carries <= SLOPE, bool(own.fresh_noise)) for own in model.kinds]
        )
        moves = jnp.where(shocks[kinds], moves, 0)
        segments = jax.vmap(lambda own: jnp.searchsorted(own, jnp.arange(n), side="right"))(starts)
        predictors = paths[..., LEVEL]
        if drawn.effects is not None and drawn.effects.size:
            moves = jnp.concatenate([moves, jnp.diff(drawn.effects, axis=1)], axis=-1)
            design = model.coefficients().design(x, data.extras)
            predictors = predictors + (
                jnp.take_along_axis(drawn.effects, segments[..., None], axis=1) * design[None]
            ).sum(axis=-1)
        scatter = jnp.take_along_axis(drawn.segment_noise_sd, segments, axis=1).mean(axis=0)
        if (law := model.law()).noise is None:
            curve = law.inverse_link(predictors.mean(axis=0))
            scatter = scatter * jnp.median(
                law.observation_sd(curve, data.extras) / law.inverse_link_gradient(curve)
            )
        moves = jnp.where((starts < n)[..., None] & ~drawn.overflowed, moves, 0)
        return _Drawn(predictors, starts, moves, before[..., LEVEL], scatter, drawn.overflowed)

    *by_draw, scatter, overflowed = lax.map(from_one, (jax.random.split(key, len(models.level)), models))
    return _Drawn(
        *(table.reshape(-1, *table.shape[2:]) for table in by_draw), scatter.mean(axis=0), overflowed.any()
    )  # type: ignore[call-arg]
