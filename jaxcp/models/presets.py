"""Presets: models that scale themselves to the data. They work in the engine's units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import cast, replace
from jaxcp.errors import InputError
from jaxcp.models.counts import PiecewiseRate
from jaxcp.models.gaussian.blocks.autoregression import Autoregression
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.gaussian.noise import NoisePrior
from jaxcp.models.gaussian.outliers import Outliers
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, rescaled
from jaxcp.models.lengths import Constrained, Geometric, with_hazard_at_most
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras, Summary

Model = TypeVar("Model", bound=Family)

#: The noise prior is worth this many residuals of the size that the data suggest.
_NOISE_RESIDUALS = 2.0

#: How much steeper each tier of the `curves` model is than the one before, at the start.
_TIER_RATIO = 5.0

#: And how much less likely a move to the next tier is than a stay.
_TIER_SWITCH = 0.15

#: Any hazard will do in an outline, since `scaled` replaces it.
_ANY_LENGTHS = Geometric(0.01)


@dataclasses.dataclass(frozen=True)
class Preset(Generic[Model]):
    """A named model. Its methods are the steps of its life, and by default they do the least.

    Attributes:
        name: What `model=` calls it.
        build: From whether the data have error bars, to the model's structure.
    """

    name: str
    build: Callable[[bool], Model] = dataclasses.field(repr=False)

    def outline(self, extras: Extras) -> Model:
        """The structure that suits data with these extras. `scaled` has yet to set its numbers."""
        return _built(self.build, "yerr" in extras)

    def check_takes_seasons(self) -> None:
        """Raise if `with_seasons` can add none."""
        raise InputError(f"the {self.name} model has no seasons: put the pattern into exposure instead")

    def with_seasons(self, model: Model, seasons: Seasons) -> Model:
        """The model with these seasons as part of it."""
        if seasons:
            self.check_takes_seasons()
        return model

    @classmethod
    def scaled(cls, model: Model, summary: Summary) -> Model:
        """An outline with hyperparameters that are typical of a series. It compiles once for a class."""
        return cast(model.typical(summary), summary.noise.dtype)

    def trimmed(self, model: Model) -> Model:
        """The learnt model as the user gets it, without the parts that were held at 0."""
        return model

    def for_monitoring(self, model: Model, least_scales: Float[np.ndarray, "3"], hazard: float) -> Model:
        """A model that was learnt on a quiet stretch, made ready for changes that it has not seen.

        Args:
            model: The learnt model, in the user's units.
            least_scales: The least prior scale of the level, the slope and the curvature.
            hazard: The most frequent that changes of that size may be.

        Returns:
            The model for a stream.
        """
        return model


@dataclasses.dataclass(frozen=True)
class PolynomialPreset(Preset[PiecewisePolynomial]):
    """A preset with Gaussian noise.

    Attributes:
        always_kinks: Whether a stream is to expect kinks even if its warm-up was level.
    """

    always_kinks: bool = False

    def outline(self, extras: Extras) -> PiecewisePolynomial:
        model = super().outline(extras)
        if "covariates" not in extras:
            return model
        return replace(model, effects=np.zeros(extras["covariates"].shape[1]))

    def check_takes_seasons(self) -> None:
        return

    def with_seasons(self, model: PiecewisePolynomial, seasons: Seasons) -> PiecewisePolynomial:
        return replace(model, seasons=tuple(seasons)) if seasons else model

    @classmethod
    def scaled(cls, model: PiecewisePolynomial, summary: Summary) -> PiecewisePolynomial:
        noise = NoisePrior(_NOISE_RESIDUALS, _NOISE_RESIDUALS * summary.noise**2)
        return super().scaled(replace(model, level=summary.centre, noise=noise), summary)

    def trimmed(self, model: PiecewisePolynomial) -> PiecewisePolynomial:
        if model.transitions is not None:
            return model
        terms = int(np.flatnonzero(model.scales).max(initial=0)) + 1
        noise = model.autoregression
        return replace(
            model,
            scales=model.scales[:terms],
            kinds=tuple(kind for kind in model.kinds if kind.probability > 0),
            drift=model.drift[:terms] if model.drift is not None and model.drift.any() else None,
            autoregression=noise if noise and noise.share else None,
            outliers=model.outliers if model.outliers and model.outliers.probability else None,
        )

    def for_monitoring(
        self, model: PiecewisePolynomial, least_scales: Float[np.ndarray, "3"], hazard: float
    ) -> PiecewisePolynomial:
        if self.always_kinks and model.terms == 1:
            model = replace(model, scales=np.append(model.scales, 0.0), kinds=LINES.outline({}).kinds)
        scales = np.maximum(model.scales, least_scales[: model.terms])
        kinds = rescaled(model.kinds, scales / np.where(model.scales > 0, model.scales, 1))
        model = replace(model, scales=scales, kinds=kinds)
        if model.transitions is not None:
            return model  # It needs its own hazard to follow the curve.
        # On quiet data the evidence cannot tell rare changes from frequent, tiny ones, so a learnt
        # hazard does not survive a rise in the scales.
        return replace(model, lengths=with_hazard_at_most(model.lengths, hazard))


@functools.cache
def _built(build: Callable[[bool], Model], error_bars: bool) -> Model:
    """Checking a model takes longer than all else that is done for each series of a batch."""
    return build(error_bars)


def _polynomial(terms: int) -> Callable[[bool], PiecewisePolynomial]:
    return lambda error_bars: PiecewisePolynomial(np.ones(terms), _ANY_LENGTHS)


def _wander(error_bars: bool) -> PiecewisePolynomial:
    return PiecewisePolynomial(
        scales=(1.0, 1.0),
        lengths=Constrained(_ANY_LENGTHS),
        drift=(1.0, 1.0),
        # Error bars describe independent noise, so with them the drift alone carries any correlation.
        autoregression=None if error_bars else Autoregression(0.3, 0.5),
        outliers=Outliers(),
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


PAPER = PolynomialPreset("paper", _polynomial(3))
STEPS = PolynomialPreset("steps", _polynomial(1))
LINES = PolynomialPreset("lines", _polynomial(2))
CURVES = PolynomialPreset("curves", _curves)
WANDER = PolynomialPreset("wander", _wander)
COUNTS = Preset("counts", lambda error_bars: PiecewiseRate(1.0, _ANY_LENGTHS))

#: Where the search among the others starts. If nothing is to be learnt, it also ends there.
AUTO = PolynomialPreset("auto", PAPER.build, always_kinks=True)

PRESETS: dict[str, Preset] = {
    preset.name: preset for preset in (AUTO, PAPER, STEPS, LINES, CURVES, WANDER, COUNTS)
}
