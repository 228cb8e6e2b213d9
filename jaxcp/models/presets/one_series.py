"""The default model's prior for one series: each part's size, scaled to the series.

Most sizes are log-normal, from about the least that would show to the most that the series leaves room for.
`docs/priors.md` sets them out.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core import tuned
from jaxcp.core.arrays import Scalar
from jaxcp.core.pytree import cast, pytree, replace, static
from jaxcp.models.families import offsets
from jaxcp.models.families.linear import Linear
from jaxcp.models.kinds import EFFECT, EVERYTHING, SEASON, Kind
from jaxcp.models.points import deseasonalised_points
from jaxcp.models.presets.settings import Setting, Space, between, count_at, with_counts
from jaxcp.models.presets.switches import SLOPING, Sizes, Switches, with_implied, with_only
from jaxcp.models.records import Point, Summary
from jaxcp.models.summary import summarise

#: The length of a series at which arcs have half their probability.
_SHOWS_ARCS = 400


class _Background(NamedTuple):
    """What lies between the changes, and the units that it gives to their sizes.

    Attributes:
        model: The outline, with its drift, its correlated noise and any cycle.
        sd: The typical standard deviation of the noise, in the predictor.
        unit: What that counts as in the model's scales. A law with a σ counts them in σ and the error bar.
        local: How far the series strays within a few points, in units of `sd`; and likewise the steps of the
            `walk` and of the `slope_drift`.
        wander: What those two add to the square of `local`.
        room: How far a log rate or log odds can move, since zeros set no limit. None for a law with a σ.
    """

    model: Any
    sd: Scalar
    unit: Scalar
    local: Scalar
    walk: Scalar
    slope_drift: Scalar
    wander: Scalar
    room: Scalar | None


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
        is_on = with_implied(on)
        model = self.outline
        owners = is_on._asdict() | {
            "noise": True,
            **dict.fromkeys(["noisy_jumps", "noisy_step"], is_on.noise_changes & is_on.jumps),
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
            **dict.fromkeys(["ramp_length", "ramp_height", "ramp_end"], is_on.ramps),
            **dict.fromkeys(["step", "breaks", "large_step"], is_on.jumps),
            **dict.fromkeys(["period", "coherence", "swing"], model.cycle is not None),
            **dict.fromkeys(["season_size", "season_timing"], any(own.wanders for own in model.seasons)),
        }
        return jnp.array([owners[name] for name in Sizes._fields])

    def model(self, setting: Setting) -> Any:
        on, u = with_implied(setting.on), Sizes(*setting.sizes)
        background = self._background(on, u)
        scales, kinds = self._changes(on, u, background)
        model = replace(background.model, scales=scales, **self._law(on, u, background))
        if isinstance(model, Linear):
            factor = background.unit / background.sd
            model = replace(
                model,
                effect_scale=jnp.hypot(model.effect_scale * factor, scales[0] / 3),
                season_scale=jnp.hypot(model.season_scale * factor, scales[0] / 3),
            )
        model = with_counts(model, kinds, self.summary.n, on.regular * between(0.3, 1.5, u.regular))
        return cast(with_only(model, self.parts), setting.sizes.dtype)

    def _background(self, on: Switches, u: Sizes) -> _Background:
        summary, model = self.summary, self.outline
        n, spacing = summary.n, summary.span / summary.n
        correlation = on.autoregression * jnp.tanh(0.7 + 0.6 * u.correlation)
        share = on.autoregression / (1 + jnp.exp(-2 + 1.5 * u.white) * (1 - correlation**2))
        walk = on.walk * jnp.hypot(3 / n**0.5, between(1 / n**0.5, 30, u.walk))
        slope_drift = on.slope_drift * between(10 / n**1.5, 5, u.slope_drift)
        wander = walk**2 + 4 * slope_drift**2
        local = jnp.sqrt(1 - share * correlation**4 + wander)
        # The summary's noise is that of the second differences, to which each part adds.
        rough = 1 - share * correlation * (4 - correlation) / 3 + walk**2 / 3 + slope_drift**2 / 9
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

        drift = jnp.stack([walk, slope_drift])
        if model.law().noise is not None:
            sd, unit, room = summary.noise / jnp.sqrt(rough), self.error_bar, None
            drift = drift * unit
        else:
            # One count or one trial may be far noisier than any likely change in its logarithm.
            sd = unit = jnp.minimum(summary.noise, tuned.UNIT_IN_LOGS) / jnp.sqrt(rough)
            noise, room = _at_setting(sd, u), 4 * jnp.hypot(summary.spread, 0.75)
            drift = drift * noise / jnp.sqrt(1 + (drift * noise / room) ** 2 * jnp.stack([n, n**3 / 3]))
            # The share is then a variance in the predictor.
            share = share * noise**2 / (1 + share * noise**2)
        model = replace(
            model,
            drift=drift / jnp.stack([spacing**0.5, spacing**1.5]),
            autoregression=replace(model.autoregression, correlation=correlation, share=share),
            cycle=cycle,
        )
        if not isinstance(model, Linear):
            model = replace(
                model, seasons=tuple(_drifting(own, sd, summary.span, u) for own in model.seasons)
            )
        return _Background(model, sd, unit, local, walk, slope_drift, wander, room)

    def _law(self, on: Switches, u: Sizes, background: _Background) -> dict[str, Any]:
        """The fields of the outliers; and of σ, or else of the dispersion."""
        summary, model = self.summary, self.outline
        outliers = on.outliers * jax.nn.sigmoid(jnp.log(between(0.003, 0.1, u.outliers)))
        if not isinstance(model, Linear):
            outliers = replace(
                model.outliers,
                probability=outliers,
                scale=between(2, 20, u.outlier_scale) * background.local * background.unit,
                persistence=on.outliers * jax.nn.sigmoid(-2.5 + 1.5 * u.persistence),
            )
        if model.law().noise is None:
            variance = (
                between(0.03, 1.5, u.dispersion) * jnp.minimum(summary.noise, 3 * tuned.UNIT_IN_LOGS) ** 2
            )
            return {"outliers": outliers, "dispersion": on.dispersion * model.dispersion_for(variance)}
        noise = replace(
            model.noise,
            nu=tuned.NOISE_RESIDUALS,
            gamma=tuned.NOISE_RESIDUALS * (_at_setting(background.sd, u) / background.unit) ** 2,
            growth=on.noise_growth * u.noise_growth / summary.span,
        )
        # An uneven pace is the curve's. Where the noise outweighs its steps, that says little of σ.
        wander = background.wander
        share = jnp.where(on.uneven & (wander > 0), wander / (1 + wander), on.noise_drift)
        drift = jnp.maximum(on.noise_growth * 0.1, share * between(0.3, 2, u.noise_drift))
        return {"outliers": outliers, "noise": noise, "noise_drift": drift / summary.n**0.5}

    def _changes(self, on: Switches, u: Sizes, background: _Background) -> tuple[Array, list[Kind]]:
        """The scales of the first segment, and the kinds with their expected counts."""
        model, sd, unit, local, walk, slope_drift, _, room = background
        n, spacing, spread = self.summary.n, self.summary.span / self.summary.n, self.summary.spread / sd
        ramps, turns = on.ramps * count_at(u.ramps), on.kinks * 1.5 * count_at(u.kinks)
        # Kinks that are evenly spaced make a zigzag, and so are several.
        fresh_kinks = (on.kinks | on.arcs) * (1 + 4 * on.regular) * count_at(u.fresh_kinks)

        length = n / (1 + turns + fresh_kinks)
        run = length * spacing
        least_rise = 3 * jnp.sqrt(local**2 + walk**2 * length + slope_drift**2 * length**3 / 3)
        rise = functools.partial(
            _within, room, least_rise * unit, jnp.hypot(5 * spread, 3 * least_rise) * unit
        )
        level, slope = 3 * jnp.hypot(spread, local) * unit, _has_slope(on) * rise(u.slope) / run
        curvature, arcs = on.curvature * rise(u.curvature) / run**2, on.arcs * rise(u.arcs) / run**2
        first = jnp.stack([level, slope, curvature])
        afresh = jnp.stack([level, slope, curvature + arcs])
        turn = jnp.stack([0 * run, rise(u.turn) / run, 0 * run])

        least_step = jnp.hypot(0.7, 12 / n**0.5) * local * unit
        small = functools.partial(between, least_step, jnp.hypot(2 * spread, 6 * local) * unit)
        least, most = 5 * local * unit, jnp.hypot(4 * spread, 20 * local) * unit
        large_step = between(*((least, most) if room is None else (room / 3, 1.5 * room)), u.large_step)
        ramp_length = between(4, jnp.hypot(n / (1 + ramps + turns + fresh_kinks) / 10, 8), u.ramp_length)
        height = _within(room, jnp.hypot(least, 5 * walk * ramp_length**0.5 * unit), most, u.ramp_height)
        ramp_run = ramp_length * spacing
        steep = jnp.stack([0 * run, height / ramp_run, on.arcs * height / ramp_run**2])
        # Counts and proportions also have outages.
        breaks = on.jumps * (0.3 if room is None else 0.6) * count_at(u.breaks)
        # A staircase has steps that mostly go one way.
        lean = on.staircase * self.direction * jnp.exp(0.3 + u.lean / 2)

        kinds = [
            _kind(
                "jump",
                on.jumps * count_at(u.jumps),
                carries=1,
                relative=True,
                scales=turn * on.kinks * jax.nn.sigmoid(2 * u.step_turn - 1),
                step=small(u.step) / jnp.cosh(lean),
                mean_step=small(u.step) * jnp.tanh(lean) * sd / unit,
            ),
            _kind("jump", breaks, carries=1, step=large_step, scales=afresh),
            _kind("kink", turns, carries=1, relative=True, scales=turn),
            # A ramp is a kink into a segment that is steep and brief, and then one to a fresh slope.
            _kind("kink", ramps, carries=1, relative=True, scales=steep, pace=n / ramp_length),
            _kind("kink", fresh_kinks, carries=1, closing=jax.nn.sigmoid(1.5 + u.ramp_end), scales=afresh),
            _kind("noise", on.noise_changes * count_at(u.noise_changes), fresh_noise=True),
            _kind(
                "jump",
                on.noise_changes * on.jumps * 0.2 * count_at(u.noisy_jumps),
                carries=1,
                step=between(least_step, most, u.noisy_step),
                fresh_noise=True,
            ),
        ]
        if isinstance(model, Linear):
            kinds += _in_coefficients(
                model,
                self.changing,
                on.effect_changes * count_at(u.effect_changes),
                small(u.effect_step),
                on.season_changes * count_at(u.season_changes),
                small(u.season_step),
                on.noise_changes if room is None else None,
            )
        return first, kinds


def _at_setting(sd: Scalar, u: Sizes) -> Scalar:
    return sd * jnp.exp(0.6 * u.noise)


def _within(room: Scalar | None, least: Scalar, most: Scalar, coordinate: Scalar) -> Scalar:
    if room is not None:
        least, most = jnp.minimum(least, room / 3), jnp.minimum(most, room)
    return between(least, most, coordinate)


def _has_slope(on: Switches) -> Array:
    return functools.reduce(jnp.logical_or, (getattr(on, name) for name in sorted(SLOPING)))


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


def most_kinds(outline: Any, changing: tuple[int, ...]) -> int:
    """How many kinds of change the default model can have in a structure."""
    has_waves = isinstance(outline, Linear) and bool(outline.coefficients().waves)
    return 7 + len(changing) + bool(changing) + 3 * has_waves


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
