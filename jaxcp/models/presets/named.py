"""The presets that have a name. All but two are settings of the default model's switches."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxcp.core import tuned
from jaxcp.core.pytree import cast, replace
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.families import defaults
from jaxcp.models.families.linear import PiecewiseCounts, PiecewiseProportions, PiecewiseRegression
from jaxcp.models.families.polynomial import PiecewisePolynomial
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.lengths import Constrained, Geometric
from jaxcp.models.points import deseasonalised_points
from jaxcp.models.presets import curves
from jaxcp.models.presets.base import Preset
from jaxcp.models.records import Extras, Point
from jaxcp.models.summary import summarise

#: Any hazard will do in an outline.
_ANY_LENGTHS = Geometric(0.01)


def _with_every_part(family: Any, min_length: int = tuned.BRIEF + 1, **fields: Any) -> Any:
    lengths = Constrained(_ANY_LENGTHS, min_length=min_length)
    return family(np.ones(3), lengths, drift=(1.0, 1.0), autoregression=Autoregression(), **fields)


def _normal(min_length: int = tuned.BRIEF + 1) -> PiecewisePolynomial:
    return _with_every_part(
        PiecewisePolynomial,
        min_length,
        outliers=Outliers(heavy=True),
        noise=NoisePrior(1, 1),
        noise_drift=0.0,
    )


def _lognormal() -> PiecewiseRegression:
    return _with_every_part(PiecewiseRegression, noise_drift=0.0, scale="log")


#: With no outliers to explain a spike, a segment may be as short as one.
_plain = functools.partial(_normal, 1)


def _prior(free: str, on: str = "") -> dict[str, float]:
    """Some switches with their usual chances, and some that are always on."""
    return {name: tuned.CHANCES[name] for name in free.split()} | dict.fromkeys(on.split(), 1.0)


_TREND = "jumps regular staircase slope kinks ramps walk slope_drift autoregression outliers"
_NOISE = " noise_changes noise_growth noise_drift uneven"
_COEFFICIENTS = " effect_changes season_changes"
_DISCRETE = _prior(_TREND + _COEFFICIENTS + " dispersion") | {"autoregression": tuned.SWINGING_RATE}

PAPER = Preset("paper", lambda: PiecewisePolynomial(np.ones(3), _ANY_LENGTHS), literal=True)
CURVES = Preset("curves", curves.outline)
AUTO = Preset("auto", _normal, _prior(_TREND + _NOISE + " arcs curvature"))
STEPS = Preset("steps", _plain, _prior("regular staircase", "jumps"))
LINES = Preset("lines", _plain, _prior("jumps regular", "slope kinks"))
VARIANCE = Preset(
    "variance", _normal, _prior("jumps staircase outliers noise_growth noise_drift", "noise_changes")
)
WANDER = Preset(
    "wander", _normal, _prior("jumps kinks ramps slope_drift autoregression outliers" + _NOISE, "slope walk")
)
REGRESSION = Preset(
    "regression",
    functools.partial(_with_every_part, PiecewiseRegression, noise_drift=0.0),
    _prior(_TREND + _NOISE + _COEFFICIENTS),
)
COUNTS, PROPORTIONS = (
    Preset(name, functools.partial(_with_every_part, family), _DISCRETE)
    for name, family in (("counts", PiecewiseCounts), ("proportions", PiecewiseProportions))
)

PRESETS = {
    preset.name: preset
    for preset in (AUTO, PAPER, STEPS, LINES, CURVES, VARIANCE, WANDER, COUNTS, PROPORTIONS, REGRESSION)
}


def preset_for(extras: Extras) -> Preset:
    """Where `auto` starts. Trials or an exposure settle the family."""
    return PROPORTIONS if "trials" in extras else COUNTS if "exposure" in extras else AUTO


@functools.cache
def for_channel(preset: Preset, count: int, scale: str | None) -> Preset:
    """The preset with which each of so many channels is first searched alone.

    Of many channels some will seem to wander by chance, so each is less likely to than one series is.
    """
    prior = {
        name: chance / count**0.5
        if chance < 1
        and name in ("walk", "slope_drift", "autoregression", "noise_drift", "slope", "kinks", "ramps")
        else chance
        for name, chance in preset.prior.items()
        if name not in ("curvature", "arcs", "regular", "staircase", "noise_growth")
    }
    in_logs = scale == "log" and not preset.build().law().has_link
    return dataclasses.replace(preset, build=_lognormal if in_logs else preset.build, prior=prior)


def scaled(outline: PiecewisePolynomial, points: Point) -> PiecewisePolynomial:
    """The outline of a preset that has no switches, with hyperparameters that are typical of a series."""
    model = outline.aligned(points)
    summary = summarise(deseasonalised_points(model, points))
    nu = tuned.NOISE_RESIDUALS
    noise = NoisePrior(nu, nu * defaults.noise_of(model, summary) ** 2)
    return cast(replace(model, level=summary.centre, noise=noise).typical(summary), points.y.dtype)
