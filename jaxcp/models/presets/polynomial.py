"""The presets with polynomial segments, and the table of all that have a name."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcp.core import tuned
from jaxcp.core.pytree import replace
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.families import defaults
from jaxcp.models.families.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, normalised, rescaled
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.laws.resolution import Resolution
from jaxcp.models.lengths import Constrained, Geometric, with_hazard_at_most
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.linear import COUNTS, PROPORTIONS, REGRESSION
from jaxcp.models.presets.variants import with_steady_noise, without_drift
from jaxcp.models.records import Extras, Summary

#: The noise prior is worth this many residuals of the size that the data suggest.
_NOISE_RESIDUALS = 2.0

#: How much steeper each tier of the `curves` model is than the one before, at the start.
_TIER_RATIO = 5.0

#: And how much less likely a move to the next tier is than a stay.
_TIER_SWITCH = 0.15

#: In a stream, a jump that comes with a fresh σ is this many times larger than others.
_VAST = 20.0

#: Any hazard will do in an outline, since `scaled` replaces it.
_ANY_LENGTHS = Geometric(0.01)

#: And any resolution, since `with_resolution` replaces that.
_ANY_RESOLUTION = Resolution(1.0, 1.0)


@dataclasses.dataclass(frozen=True)
class PolynomialPreset(Preset[PiecewisePolynomial]):
    """A preset with Gaussian noise.

    Attributes:
        watches_all: Whether a stream is to expect kinks and changes in the noise, whatever its warm-up had.
    """

    watches_all: bool = False

    def outline(self, extras: Extras) -> PiecewisePolynomial:
        model = replace(super().outline(extras), resolution=_ANY_RESOLUTION)
        if "covariates" not in extras:
            return model
        return replace(model, effects=np.zeros(extras["covariates"].shape[1]))

    def with_seasons(self, model: PiecewisePolynomial, seasons: Seasons) -> PiecewisePolynomial:
        return replace(model, seasons=(*model.seasons, *seasons)) if seasons else model

    def with_resolution(
        self, model: PiecewisePolynomial, step: float, repeat_sd: float
    ) -> PiecewisePolynomial:
        return replace(model, resolution=replace(_ANY_RESOLUTION, step=step, repeat_sd=repeat_sd))

    @classmethod
    def scaled(cls, model: PiecewisePolynomial, summary: Summary) -> PiecewisePolynomial:
        sd = defaults.noise_of(model, summary) * (tuned.QUIETEST if model.state_space().noise_changes else 1)
        noise = NoisePrior(_NOISE_RESIDUALS, _NOISE_RESIDUALS * sd**2)
        if model.noise_drift is not None:
            model = replace(model, noise_drift=model.noise_drift / summary.n**0.5)
        return super().scaled(replace(model, level=summary.centre, noise=noise), summary)

    def trimmed(self, model: PiecewisePolynomial) -> PiecewisePolynomial:
        if model.transitions is not None:
            return model
        terms = int(np.flatnonzero(model.scales).max(initial=0)) + 1
        noise = model.autoregression
        return replace(
            model,
            scales=model.scales[:terms],
            kinds=tuple(
                replace(kind, mean_step=kind.mean_step or None)
                for kind in model.kinds
                if kind.probability > 0
            ),
            drift=model.drift[:terms] if model.drift is not None and model.drift.any() else None,
            autoregression=noise if noise and noise.share else None,
            outliers=model.outliers if model.outliers and model.outliers.probability else None,
        )

    def for_monitoring(
        self, model: PiecewisePolynomial, least_scales: Float[np.ndarray, "3"], hazard: float
    ) -> PiecewisePolynomial:
        # A drift in σ that no evidence called for would only hide the changes that are watched for.
        model = model if self.watches_all else with_steady_noise(model)
        if self.watches_all and model.terms == 1:
            model = replace(model, scales=np.append(model.scales, 0.0))
        scales = np.maximum(model.scales, least_scales[: model.terms])
        kinds = rescaled(model.kinds, scales / np.where(model.scales > 0, model.scales, 1))
        model = replace(
            model, scales=scales, kinds=tuple(_with_least_step(kind, least_scales[0]) for kind in kinds)
        )
        if model.noise_drift is not None:
            # The noise is now known, and a fresh σ is expected near it.
            model = replace(model, noise=replace(model.noise, gamma=model.noise.gamma / tuned.QUIETEST**2))
        model = _with_every_kind(model) if self.watches_all else model
        if model.transitions is not None:
            return model  # It needs its own hazard to follow the curve.
        # On quiet data the evidence cannot tell rare changes from frequent, tiny ones, so a learnt
        # hazard does not survive a rise in the scales.
        return replace(model, lengths=with_hazard_at_most(model.lengths, hazard))


def _with_least_step(kind: Kind, least: float) -> Kind:
    """A fresh σ can explain any value, so the step that comes with one must outbid it on the largest."""
    if kind.step is None:
        return kind
    return replace(kind, step=max(kind.step, least * (_VAST if kind.fresh_noise else 1)))


def _with_every_kind(model: PiecewisePolynomial) -> PiecewisePolynomial:
    """The model with kinks and changes in the noise, each as likely as its likeliest kind."""
    likeliest = max(kind.probability for kind in model.kinds)
    names = {kind.name for kind in model.kinds}
    added = [Kind(name, likeliest) for name in ("kink", "noise") if name not in names]
    if not model.state_space().noise_changes:
        vast = model.scales * np.where(np.arange(model.terms) == 0, _VAST, 1)
        added.append(Kind("jump", likeliest / _VAST, scales=vast, fresh_noise=True))
    transitions = model.transitions
    if transitions is not None:
        transitions = np.pad(transitions, (0, len(added)), "mean")
    return replace(model, kinds=normalised((*model.kinds, *added)), transitions=transitions)


def _polynomial(terms: int) -> Callable[[bool], PiecewisePolynomial]:
    return lambda error_bars: PiecewisePolynomial(np.ones(terms), _ANY_LENGTHS)


def _with_changing_noise(
    scales: Sequence[float], kinds: Sequence[Kind], **fields: Any
) -> PiecewisePolynomial:
    """A model with these kinds, whose noise may also change: alone, with the curve, or slowly.

    No kind carries the slope. The collapse of a slope that may just have turned is far too wide to be of use.
    """
    with_noise = Kind("noise", carries=1), Kind("jump", carries=1, fresh_noise=True, step=1.0)
    return PiecewisePolynomial(
        scales=scales,
        lengths=Constrained(_ANY_LENGTHS, min_length=tuned.BRIEF + 1),
        kinds=(*kinds, *with_noise),
        noise=NoisePrior(_NOISE_RESIDUALS, _NOISE_RESIDUALS),
        outliers=Outliers(heavy=True),
        noise_drift=tuned.NOISE_DRIFT,
        **fields,
    )


def _variance(error_bars: bool) -> PiecewisePolynomial:
    return _with_changing_noise([1.0], [Kind("jump", 2.0, step=1.0, mean_step=0.0)])


def _stairs(direction: float) -> Callable[[bool], PiecewisePolynomial]:
    """Steps whose mean has this sign. The last kind stays, for a change that is none of those."""

    def build(error_bars: bool) -> PiecewisePolynomial:
        model = with_steady_noise(_variance(error_bars))
        step, noise, other = model.kinds
        kinds = replace(step, mean_step=direction), replace(noise, probability=0.0), other
        return replace(model, kinds=normalised(kinds))

    return build


def _wander(error_bars: bool) -> PiecewisePolynomial:
    # A ramp is a kink into a segment that is steep and brief, and then an ordinary kink.
    ramp = Kind("kink", scales=(0.0, tuned.RAMP_STEEPNESS), pace=tuned.RAMP_STEEPNESS)
    return _with_changing_noise(
        scales=[1.0, 1.0],
        kinds=[Kind("jump", 2.0, carries=1, step=1.0), Kind("kink", 2.0), ramp],
        drift=(1.0, 1.0),
        # Error bars describe independent noise, so with them the drift alone carries any correlation.
        autoregression=None if error_bars else Autoregression(0.3, 0.5),
    )


def _curves(error_bars: bool) -> PiecewisePolynomial:
    """Jumps, and kinks and bends in three tiers of steepness and pace that tend to persist."""
    layout = [("jump", 0), *((name, tier) for name in ("kink", "bend") for tier in (-1, 0, 1))]
    kinds = [
        Kind(name, scales=_TIER_RATIO ** (tier * np.arange(3)), pace=_TIER_RATIO**tier)
        for name, tier in layout
    ]
    tiers = np.array([tier for _, tier in layout])
    transitions = _TIER_SWITCH ** abs(tiers[:, None] - tiers[None])
    return PiecewisePolynomial(np.ones(3), _ANY_LENGTHS, kinds, transitions=transitions)


PAPER = PolynomialPreset("paper", _polynomial(3), literal=True)
STEPS = PolynomialPreset("steps", _polynomial(1), held=("kinds",))
LINES = PolynomialPreset("lines", _polynomial(2))
CURVES = PolynomialPreset("curves", _curves)
VARIANCE = PolynomialPreset(
    "variance", _variance, held=("noise_drift", "kinds[0].mean_step"), hyperprior="sparse"
)
WANDER = PolynomialPreset("wander", _wander, held=("noise_drift",), hyperprior="sparse")

# Only `auto` tries these. They share the compiled code of `variance` and `wander`.
STAIRS_UP = PolynomialPreset("stairs", _stairs(1.0), hyperprior="sparse")
STAIRS_DOWN = PolynomialPreset("stairs", _stairs(-1.0), hyperprior="sparse")
CORRELATED = dataclasses.replace(WANDER, name="correlated", build=lambda bars: without_drift(_wander(bars)))

# Nor can these be named. `auto` gives the one a cycle in place of AR noise, and the other a drifting season.
CYCLING = dataclasses.replace(WANDER, name="cycle", build=lambda bars: _wander(error_bars=True))
EVOLVING = dataclasses.replace(WANDER, name="evolving season", held=("noise_drift", "seasons[0].amplitudes"))

#: Where the search among the others starts. If nothing is to be learnt, it also ends there.
AUTO = PolynomialPreset("auto", PAPER.build, watches_all=True)

PRESETS: dict[str, Preset] = {
    preset.name: preset
    for preset in (AUTO, PAPER, STEPS, LINES, CURVES, VARIANCE, WANDER, COUNTS, PROPORTIONS, REGRESSION)
}


def preset_for(extras: Extras) -> Preset:
    """Where `auto` starts. Trials or an exposure settle the family."""
    return PROPORTIONS if "trials" in extras else COUNTS if "exposure" in extras else AUTO
