"""The default model: every part behind a switch, with a prior on its size that is scaled to the series.

Most sizes are log-normal, from about the least that would show to the most that the series leaves room for.
`docs/priors.md` sets them out.
"""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core import tuned
from jaxcp.core.arrays import AnyArray, Scalar
from jaxcp.core.pytree import cast, pytree, replace, static
from jaxcp.models.families import offsets
from jaxcp.models.families.linear import Linear
from jaxcp.models.families.structural import Structural
from jaxcp.models.kinds import EFFECT, EVERYTHING, SEASON, Kind
from jaxcp.models.points import deseasonalised_points
from jaxcp.models.presets.settings import Setting, Space, between, coordinate_of, count_at, with_counts
from jaxcp.models.records import Point, Summary
from jaxcp.models.summary import summarise

T = TypeVar("T")


class Switches(NamedTuple, Generic[T]):
    """Something for each switch, in the order in which a search tries them."""

    outliers: T
    dispersion: T
    noise_growth: T
    noise_drift: T
    uneven: T
    noise_changes: T
    autoregression: T
    walk: T
    slope_drift: T
    staircase: T
    curvature: T
    arcs: T
    ramps: T
    kinks: T
    slope: T
    effect_changes: T
    season_changes: T
    regular: T
    jumps: T


class Sizes(NamedTuple, Generic[T]):
    """Something for each size."""

    noise: T
    outliers: T
    outlier_scale: T
    persistence: T
    dispersion: T
    noise_growth: T
    noise_drift: T
    noise_changes: T
    noisy_jumps: T
    correlation: T
    white: T
    walk: T
    slope_drift: T
    lean: T
    curvature: T
    arcs: T
    ramps: T
    ramp_length: T
    ramp_height: T
    kinks: T
    turn: T
    fresh_kinks: T
    slope: T
    effect_changes: T
    effect_step: T
    season_changes: T
    season_step: T
    jumps: T
    step: T
    step_turn: T
    breaks: T
    large_step: T
    regular: T
    # Of a cycle, or of a season that drifts. A structure has those or not, and so they have no switch.
    period: T
    coherence: T
    swing: T
    season_size: T
    season_timing: T


#: Any of these gives the segments a slope.
SLOPING = frozenset(["slope", "kinks", "arcs", "curvature", "slope_drift"])

_ALWAYS = "jumps effect_changes season_changes outliers dispersion"
_EVERY_CHANGE = f"{_ALWAYS} kinks ramps slope noise_growth noise_changes"

#: The switches that are on at each start, and any coordinates that are not 0. The first is the plain one, and
#: will try each background at a faint size. The last two have evenly spaced
#: changes, which a walk or a slope would hide: a few kinks, and then many like steps.
_STARTS: dict[str, dict[str, float]] = {
    _EVERY_CHANGE: {"walk": -1, "slope_drift": -1, "correlation": -0.5},
    f"{_EVERY_CHANGE} autoregression walk": {"walk": -1},
    f"{_EVERY_CHANGE} walk": {},
    f"{_EVERY_CHANGE} slope_drift": {},
    f"{_ALWAYS} kinks arcs regular": {"fresh_kinks": 0.7, "regular": 0.5},
    "jumps staircase regular outliers dispersion": {"lean": 0.3},
}

#: The points between those steps, at the start.
_TREAD = 12

#: The length of a series at which arcs have half their probability.
_SHOWS_ARCS = 200


def starts(
    chances: Float[np.ndarray, "switches"], n: int, first: Setting | None = None, alone: bool = False
) -> Setting:
    """The table of starts, with no switch in a state that has no chance.

    Args:
        chances: The probability of each switch.
        n: The length of the series.
        first: A table of one setting to put first, such as the mode of a like structure.
        alone: Whether that is to be the only one. It then fills every row.
    """
    # The last row is kept for `first`. Without that it repeats the plain start, and so is not climbed.
    rows = [*_STARTS, _EVERY_CHANGE]
    on = np.array([np.isin(Switches._fields, row.split()) for row in rows])
    table = Setting(on, np.array([[_STARTS[row].get(name, 0.0) for name in Sizes._fields] for row in rows]))
    table.sizes[-2, Sizes._fields.index("jumps")] = coordinate_of(n / _TREAD)
    if first is not None:
        table = jax.tree.map(
            lambda own, rest: own.repeat(len(on), 0) if alone else np.vstack([rest[:-1], own]), first, table
        )
    return table._replace(on=(table.on & (chances > 0)) | (chances == 1))


def chances_of(
    prior: Mapping[str, float], outline: Structural, changing: Collection[int], extras: Collection[str]
) -> Float[np.ndarray, "switches"]:
    """The probability of each switch, with 0 for a part that a model or its data have no place for."""
    coefficients = outline.coefficients()
    absent = {
        "effect_changes": not changing,
        "season_changes": coefficients is None or not coefficients.waves,
        # Error bars describe independent noise, so with them the drift alone carries any correlation.
        "autoregression": "yerr" in extras,
    }
    return np.array([0.0 if absent.get(name) else prior.get(name, 0.0) for name in Switches._fields])


def parts_of(on: AnyArray) -> frozenset[str]:
    """The names of the switches that are on, or that have a chance to be."""
    return frozenset(name for name, own in zip(Switches._fields, on, strict=True) if own)


@pytree
class OneSeries(Space):
    """The settings of the default model for one series.

    Attributes:
        outline: Its class, with its level, and with any seasons, effects and cycle.
        summary: The series' rough sizes, on the scale of the predictor, less any seasons and effects.
        error_bar: The typical one; 1 if there are none.
        direction: The sign of the series' trend. A staircase the other way would have no weight.
        parts: The switches that can be on. Its models have room for no others.
        changing: The covariates whose effects may change.
    """

    outline: Any
    summary: Summary
    error_bar: Scalar
    direction: Scalar
    chances: Float[Array, "switches"]
    parts: frozenset[str] = static()
    changing: tuple[int, ...] = static()

    @classmethod
    def of(
        cls,
        outline: Any,
        points: Point,
        chances: Array,
        parts: frozenset[str],
        changing: tuple[int, ...],
    ) -> Self:
        """Scale the prior to a series."""
        law = outline.law()
        values = points._replace(y=jnp.where(points.observed, law.link(points.y, points.extras), 0))
        if isinstance(outline, Linear):
            outline, values = _with_first_estimates(outline, values)
        values = deseasonalised_points(outline, values)
        summary = summarise(values, tame="outliers" in parts)
        sides = jnp.where(points.observed, jnp.sign(values.y - summary.centre), 0)
        direction = jnp.sign(sides @ (points.x - (points.x[0] + points.x[-1]) / 2))
        if law.noise is None:
            # Where most counts are 0, the link of each says little. That of their total does not fail so.
            total = jnp.where(points.observed, points.y, 0).sum()
            seen = points.observed.sum(dtype=total.dtype)
            centre = law.link(total, {law.per: seen * summary.exposure})
            error = replace(outline, level=centre, autoregression=None).standard_error(summary.exposure)
            summary = summary._replace(centre=centre, noise=jnp.maximum(summary.noise, error))
        elif law.resolution is not None:
            summary = summary._replace(noise=jnp.maximum(summary.noise, law.resolution.variance(1.0) ** 0.5))
        bars = jnp.where(points.observed, points.extras.get("yerr", jnp.ones_like(points.x)), 1)
        error_bar = jnp.exp(jnp.log(bars).sum() / jnp.maximum(points.observed.sum(dtype=bars.dtype), 1))
        # In few points a curved piece cannot be told from a kink, and straight pieces say more.
        is_arcs = np.array(Switches._fields) == "arcs"
        chances = jnp.where(is_arcs, chances * summary.n / (summary.n + _SHOWS_ARCS), chances)
        return cls(
            replace(outline, level=summary.centre), summary, error_bar, direction, chances, parts, changing
        )

    def in_use(self, on: Bool[Array, "switches"]) -> Bool[Array, "sizes"]:
        is_on = Switches(*on)
        model = self.outline
        owners = is_on._asdict() | {
            "noise": True,
            "noisy_jumps": is_on.noise_changes & is_on.jumps,
            "noise_drift": _has_noise_drift(is_on),
            "step_turn": is_on.kinks & is_on.jumps,
            "lean": is_on.staircase & is_on.jumps,
            "slope": _has_slope(is_on),
            **dict.fromkeys(["kinks", "turn"], is_on.kinks),
            "fresh_kinks": is_on.kinks | is_on.arcs,
            "effect_step": is_on.effect_changes,
            "season_step": is_on.season_changes,
            **dict.fromkeys(
                ["outlier_scale", "persistence"], is_on.outliers & (not isinstance(model, Linear))
            ),
            **dict.fromkeys(["correlation", "white"], is_on.autoregression),
            **dict.fromkeys(["ramp_length", "ramp_height"], is_on.ramps),
            **dict.fromkeys(["step", "breaks", "large_step"], is_on.jumps),
            **dict.fromkeys(["period", "coherence", "swing"], model.cycle is not None),
            **dict.fromkeys(["season_size", "season_timing"], any(own.wanders for own in model.seasons)),
        }
        return jnp.array([owners[name] for name in Sizes._fields])

    def model(self, setting: Setting) -> Any:
        on, u = Switches(*setting.on), Sizes(*setting.sizes)
        summary, model = self.summary, self.outline
        has_noise_scale = model.law().noise is not None
        n, spacing = summary.n, summary.span / summary.n

        # The background, in units of the noise's standard deviation and from one point to the next.
        correlation = on.autoregression * jnp.tanh(0.7 + 0.6 * u.correlation)
        share = on.autoregression / (1 + jnp.exp(-2 + 1.5 * u.white) * (1 - correlation**2))
        walk = on.walk * jnp.hypot(3 / n**0.5, between(1 / n**0.5, 30, u.walk))
        slope_drift = on.slope_drift * between(10 / n**1.5, 5, u.slope_drift)
        # The summary's noise is that of the second differences, to which each part adds.
        rough = 1 - share * correlation * (4 - correlation) / 3 + walk**2 / 3 + slope_drift**2 / 9
        local = jnp.sqrt(1 - share * correlation**4 + walk**2 + 4 * slope_drift**2)
        if (cycle := model.cycle) is not None:
            cycle = replace(
                cycle,
                period=cycle.period * jnp.exp(u.period / 5),
                coherence=jnp.exp(u.coherence),
                share=jax.nn.sigmoid(2 + 1.5 * u.swing),
            )
            turn, decay = 2 * math.pi * spacing / cycle.period, spacing / (cycle.period * cycle.coherence)
            at_lags = [jnp.exp(-lag * decay) * jnp.cos(lag * turn) for lag in (1, 2)]
            rough = rough - cycle.share * (4 * at_lags[0] - at_lags[1]) / 3
        # One count or one trial may be far noisier than any likely change in its logarithm.
        sd = (
            summary.noise if has_noise_scale else jnp.minimum(summary.noise, tuned.UNIT_IN_LOGS)
        ) / jnp.sqrt(rough)
        noise = sd * jnp.exp(0.6 * u.noise)
        spread = summary.spread / sd
        # A law with a σ counts every size in that.
        unit, background = (self.error_bar, self.error_bar) if has_noise_scale else (sd, noise)

        drift = jnp.stack([walk, slope_drift]) * background
        # A log rate may fall far at once, however precise the counts. Zeros set no limit, so this does.
        room = jnp.inf if has_noise_scale else 4 * jnp.hypot(summary.spread, 0.75)
        if not has_noise_scale:
            drift = drift / jnp.sqrt(1 + (drift / room) ** 2 * jnp.stack([n, n**3 / 3]))

        # The changes
        ramps = on.ramps * count_at(u.ramps)
        turns = on.kinks * 1.5 * count_at(u.kinks)
        # Kinks that are evenly spaced make a zigzag, and so are several.
        fresh_kinks = (on.kinks | on.arcs) * (1 + 4 * on.regular) * count_at(u.fresh_kinks)
        kinks = turns + fresh_kinks
        length = n / (1 + kinks)
        drifted = walk**2 * length + slope_drift**2 * length**3 / 3
        least_rise = jnp.sqrt((3 * local) ** 2 + 3**2 * drifted)
        rise = functools.partial(between, least_rise * unit, jnp.hypot(5 * spread, 3 * least_rise) * unit)
        small = functools.partial(
            between,
            jnp.hypot(0.7, 12 / n**0.5) * local * unit,
            jnp.hypot(2 * spread, 6 * local) * unit,
        )
        large = functools.partial(_within, room, 5 * local * unit, jnp.hypot(4 * spread, 20 * local) * unit)
        run = length * spacing
        scales = [
            3 * jnp.hypot(spread, local) * unit,
            _has_slope(on) * rise(u.slope) / run,
            on.curvature * rise(u.curvature) / run**2,
        ]
        # What a change draws afresh may be curved, though the first segment is not.
        afresh = jnp.stack([*scales[:2], on.arcs * rise(u.arcs) / run**2 + scales[2]])
        turn = jnp.stack([0 * run, rise(u.turn) / run, 0 * run])
        step, large_step = small(u.step), large(u.large_step)
        if not has_noise_scale:
            large_step = between(room / 3, 1.5 * room, u.large_step)
        # A staircase has steps that mostly go one way.
        lean = on.staircase * self.direction * jnp.exp(0.3 + u.lean / 2)
        ramp_length = between(4, jnp.hypot(n / (1 + ramps + kinks) / 10, 8), u.ramp_length)
        steep = large(u.ramp_height) / (ramp_length * spacing)
        kinds = [
            _kind(
                "jump",
                on.jumps * count_at(u.jumps),
                carries=1,
                relative=True,
                scales=turn * on.kinks * jax.nn.sigmoid(2 * u.step_turn - 1),
                step=step / jnp.cosh(lean),
                mean_step=step * jnp.tanh(lean) * sd / unit,
            ),
            _kind("jump", on.jumps * 0.3 * count_at(u.breaks), carries=1, step=large_step, scales=afresh),
            _kind(
                "kink",
                turns,
                carries=1,
                relative=True,
                scales=turn,
            ),
            # A ramp is a kink into a segment that is steep and brief, and then one to a fresh slope.
            _kind(
                "kink",
                ramps,
                carries=1,
                relative=True,
                scales=jnp.stack([0 * steep, steep, on.arcs * steep / (ramp_length * spacing)]),
                pace=n / ramp_length,
            ),
            _kind("kink", fresh_kinks, carries=1, closing=True, scales=afresh),
            _kind("noise", on.noise_changes * count_at(u.noise_changes), fresh_noise=True),
            _kind(
                "jump",
                on.noise_changes * on.jumps * 0.2 * count_at(u.noisy_jumps),
                carries=1,
                step=large_step,
                fresh_noise=True,
            ),
        ]
        outliers = on.outliers * jax.nn.sigmoid(jnp.log(between(0.003, 0.1, u.outliers)))
        fields: dict[str, Any] = {}
        if isinstance(model, Linear):
            kinds += _in_coefficients(
                model,
                self.changing,
                on.effect_changes * count_at(u.effect_changes),
                small(u.effect_step),
                on.season_changes * count_at(u.season_changes),
                small(u.season_step),
                on.noise_changes if has_noise_scale else None,
            )
            fields |= {
                name: jnp.hypot(vars(model)[name] * unit / sd, scales[0] / 3)
                for name in ("effect_scale", "season_scale")
            }
        else:
            outliers = replace(
                model.outliers,
                probability=outliers,
                scale=between(2, 20, u.outlier_scale) * local * unit,
                persistence=on.outliers * jax.nn.sigmoid(-2.5 + 1.5 * u.persistence),
            )
            fields["seasons"] = tuple(_drifting(own, sd, summary.span, u) for own in model.seasons)
        if has_noise_scale:
            fields["noise"] = replace(
                model.noise,
                nu=tuned.NOISE_RESIDUALS,
                gamma=tuned.NOISE_RESIDUALS * (noise / unit) ** 2,
                growth=on.noise_growth * u.noise_growth / summary.span,
            )
            fields["noise_drift"] = (
                jnp.maximum(on.noise_growth * 0.1, _has_noise_drift(on) * between(0.3, 2, u.noise_drift))
                / n**0.5
            )
        else:
            # The share is then a variance in the predictor.
            share = share * noise**2 / (1 + share * noise**2)
            fields["dispersion"] = on.dispersion * model.dispersion_for(
                between(0.03, 1.5, u.dispersion) * jnp.minimum(summary.noise, 3 * tuned.UNIT_IN_LOGS) ** 2
            )
        model = replace(
            model,
            scales=jnp.stack(scales),
            drift=drift / jnp.stack([spacing**0.5, spacing**1.5]),
            autoregression=replace(model.autoregression, correlation=correlation, share=share),
            cycle=cycle,
            outliers=outliers,
            **fields,
        )
        return cast(
            with_only(with_counts(model, kinds, n, on.regular * between(0.3, 1.5, u.regular)), self.parts),
            setting.sizes.dtype,
        )


def _within(room: Scalar | float, least: Scalar, most: Scalar, coordinate: Scalar) -> Scalar:
    return between(jnp.minimum(least, room / 3), jnp.minimum(most, room), coordinate)


def _has_slope(on: Switches) -> Array:
    return functools.reduce(jnp.logical_or, (getattr(on, name) for name in sorted(SLOPING)))


def _has_noise_drift(on: Switches) -> Array:
    """A curve that wanders often does so at an uneven pace, and σ sets that pace."""
    return on.noise_drift | (on.uneven & (on.walk | on.slope_drift))


def _kind(name: str, count: Scalar, **fields: Any) -> Kind:
    """A kind whose probability is for now its expected count. Unless it says so, it carries everything."""
    return replace(Kind("jump"), **{"name": name, "probability": count, "carries": EVERYTHING} | fields)


def _in_coefficients(
    model: Linear,
    changing: tuple[int, ...],
    effects: Scalar,
    effect_step: Scalar,
    seasons: Scalar,
    season_step: Scalar,
    noise_changes: Array | None,
) -> list[Kind]:
    """Changes in one coefficient and in all; and in the seasons: alone, with the level, and with σ too."""
    # A coefficient may turn its line about 0 as well as about the covariate's centre, and so move the level.
    levers = jnp.hypot(model.centres / model.spreads, 1e-3)
    kinds = [
        _kind(
            EFFECT,
            effects / 2 / len(changing),
            step=effect_step * levers[column],
            effect_step=effect_step,
            covariates=(column,),
        )
        for column in changing
    ]
    if changing:
        in_level = effect_step * jnp.sqrt(1 + jnp.mean(levers[np.array(changing)] ** 2))
        kinds.append(
            _kind(
                EFFECT,
                effects / 2,
                step=in_level,
                effect_step=effect_step / len(changing) ** 0.5,
                covariates=changing,
            )
        )
    if waves := model.coefficients().waves:
        each = season_step * (2 / waves) ** 0.5
        kinds += [_kind(SEASON, seasons / 2, step=step, season_step=each) for step in (None, season_step)]
        if noise_changes is not None:
            kinds.append(replace(kinds[-1], probability=noise_changes * seasons / 4, fresh_noise=True))
    return kinds


def _drifting(season: Any, sd: Scalar, span: Scalar, u: Sizes) -> Any:
    """Over the series, a season that drifts does so by up to its own size."""
    if not season.wanders:
        return season
    size = jnp.sqrt(1 + jnp.sum(season.amplitudes**2) / 2 / sd**2)
    size = size / season.harmonics**0.5 if season.reshapes else size
    coordinates = jnp.stack([u.season_size, u.season_timing][: len(season.drift)])
    drift = between(0.1, 1.5, coordinates) * size / span**0.5
    return replace(season, drift=drift, spread=size)


def _with_first_estimates(model: Linear, points: Point) -> tuple[Linear, Point]:
    """The model with prior means for its coefficients, and their typical sizes; and what those leave."""
    columns = model.effects.shape[-1]
    if columns:
        weights = (points.observed / jnp.maximum(points.observed.sum(), 1)).astype(points.y.dtype)
        centres = weights @ points.extras["covariates"]
        spreads = jnp.sqrt(weights @ (points.extras["covariates"] - centres[None]) ** 2)
        model = replace(model, centres=centres, spreads=jnp.where(spreads > 0, spreads, 1))
    seasons, effects = offsets.estimate(model.seasons, model.effects if columns else None, points)
    model = replace(model, seasons=seasons, effects=model.effects if effects is None else effects)
    if not (coefficients := model.coefficients()).size:
        return model, points
    means = coefficients.prior_mean()
    sizes = [jnp.sqrt(jnp.sum(part**2) / max(len(part), 1)) for part in jnp.split(means, [columns])]
    left = points.y - coefficients.design(points.x, points.extras) @ means
    return replace(model, effect_scale=sizes[0], season_scale=sizes[1]), points._replace(y=left)


def switches_of(kind: Kind) -> list[str]:
    """The switches, any of which calls for a kind of the default model."""
    if kind.moves_effects:
        return [f"{kind.name}_changes"]
    if kind.fresh_noise:
        return ["noise_changes"]
    if kind.name == "kink":
        return ["kinks", "arcs", "ramps"] if kind.closing else ["kinks"] if kind.pace is None else ["ramps"]
    return ["jumps"]


def has_room_for(kind: Kind, parts: Collection[str]) -> bool:
    """Every structure has room for jumps, since a model must have some kind."""
    return any(name in parts or name == "jumps" for name in switches_of(kind))


def with_only(model: Any, parts: Collection[str]) -> Any:
    """A model of the default's form, with no room for any part but these. The others must be at 0."""
    terms = (
        3
        if {"arcs", "curvature"} & set(parts)
        else 2
        if "ramps" in parts or SLOPING.intersection(parts)
        else 1
    )
    drifting = 2 if "slope_drift" in parts else 1 if "walk" in parts else 0
    leans = "staircase" in parts
    kinds = [
        replace(
            kind,
            scales=None if kind.scales is None else kind.scales[..., :terms],
            mean_step=kind.mean_step if leans else None,
        )
        for kind in model.kinds
        if has_room_for(kind, parts)
    ]
    fields = {
        "scales": model.scales[..., :terms],
        "lengths": model.lengths if "regular" in parts else replace(model.lengths, refractory=None),
        "kinds": tuple(kinds),
        "drift": model.drift[..., :drifting] if drifting else None,
        "autoregression": model.autoregression if "autoregression" in parts else None,
    }
    if not isinstance(model, Linear) and "outliers" not in parts:
        fields["outliers"] = None
    # A σ that may change has a drift too, if only of 0. The collapse then expects a fresh σ near the old one.
    is_uneven = "uneven" in parts and drifting
    if model.law().noise is not None and not (
        is_uneven or {"noise_growth", "noise_drift", "noise_changes"} & set(parts)
    ):
        fields["noise_drift"] = None
    if model.law().noise is not None and "noise_growth" not in parts:
        fields["noise"] = replace(model.noise, growth=None)
    return replace(model, **fields)
