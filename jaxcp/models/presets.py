"""Models that scale themselves to the data, in the engine's units."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcp.core.pytree import cast, replace
from jaxcp.models.counts import PiecewiseRate
from jaxcp.models.gaussian.noise import NoisePrior
from jaxcp.models.gaussian.outliers import Autoregression, Outliers
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, rescaled
from jaxcp.models.lengths import Constrained, Geometric
from jaxcp.models.protocols import Summary

NAMES = ("auto", "paper", "steps", "lines", "curves", "wander", "counts")

#: The noise prior is worth this many residuals of the size that the data suggest.
_NOISE_RESIDUALS = 2.0

#: How much steeper each level of the `curves` model is than the one before, at the start.
_LEVEL_RATIO = 5.0


def outline(name: str, extras: Mapping[str, np.ndarray]) -> Any:
    """A preset's structure, with hyperparameters that `scaled` has yet to set."""
    covariates = extras["covariates"].shape[1] if "covariates" in extras else None
    return _outline(name, covariates, "yerr" in extras)


@functools.cache
def _outline(name: str, covariates: int | None, error_bars: bool) -> Any:
    if name == "counts":
        return PiecewiseRate(1.0, Geometric(0.01))
    law = Geometric(0.01)
    effects = None if covariates is None else np.zeros(covariates)
    if name == "wander":
        # Error bars describe independent noise, so with them the drift alone carries any correlation.
        correlated = None if error_bars else Autoregression(0.3, 0.5)
        parts: dict[str, Any] = {"autoregression": correlated, "outliers": Outliers()}
        return PiecewisePolynomial((1.0, 1.0), Constrained(law), drift=(1.0, 1.0), effects=effects, **parts)
    if name == "curves":
        return PiecewisePolynomial(np.ones(3), law, effects=effects, **_levels())
    return PiecewisePolynomial(np.ones({"steps": 1, "lines": 2, "paper": 3}[name]), law, effects=effects)


def _levels() -> dict[str, Any]:
    """Jumps, and kinks and bends at three levels of steepness and pace that tend to persist."""
    layout = [("jump", 0), *((name, level) for name in ("kink", "bend") for level in (-1, 0, 1))]
    kinds = [
        Kind(name, scales=_LEVEL_RATIO ** (level * np.arange(3)), pace=_LEVEL_RATIO**level)
        for name, level in layout
    ]
    levels = np.array([level for _, level in layout])
    return {"kinds": kinds, "transitions": 0.15 ** abs(levels[:, None] - levels[None])}


def scaled(model: Any, summary: Summary) -> Any:
    """An outline with typical hyperparameters for a series, and a weak proper noise prior."""
    if isinstance(model, PiecewisePolynomial):
        noise = NoisePrior(_NOISE_RESIDUALS, _NOISE_RESIDUALS * summary.noise**2)
        model = replace(model, level=summary.centre, noise=noise)
    return cast(model.typical(summary), summary.noise.dtype)


def expected_changes(model: Any, n: int) -> float:
    """The prior mean number of changes, roughly, for a geometric law; 0 for any other."""
    law = getattr(model.lengths, "law", model.lengths)
    return n * float(law.p) if isinstance(law, Geometric) else 0.0


def without(model: PiecewisePolynomial, orders: Sequence[int]) -> PiecewisePolynomial:
    """The model with some coefficients held at 0. It keeps its shape, and so its compiled code."""
    kept = np.array([order not in orders for order in range(model.terms)])
    kinds = tuple(
        replace(kind, probability=kind.probability * kept[kind.carries :].any()) for kind in model.kinds
    )
    drift = None if model.drift is None else model.drift * kept[: len(model.drift)]
    return replace(model, scales=model.scales * kept, kinds=kinds, drift=drift)


def with_slopes(model: PiecewisePolynomial) -> PiecewisePolynomial:
    """A model of steps as one of lines, whose slopes have yet to be given a scale."""
    if model.terms > 1:
        return model
    return replace(model, scales=np.append(model.scales, 0.0), kinds=outline("lines", {}).kinds)


def watchful(model: PiecewisePolynomial, least: np.ndarray, hazard: float) -> PiecewisePolynomial:
    """The model with each scale raised to at least `least`, and changes no more frequent than `hazard`.

    On quiet data the evidence cannot tell rare changes from frequent, tiny ones, so a learnt hazard
    does not survive a rise in the scales. A model with transitions needs its own to follow the curve.
    """
    scales = np.maximum(model.scales, least[: model.terms])
    factor = scales / np.where(model.scales > 0, model.scales, 1)
    kinds = rescaled(model.kinds, factor)
    lengths: Any = model.lengths
    if model.transitions is None:
        law = Geometric(min(float(getattr(lengths, "law", lengths).p), hazard))
        lengths = replace(lengths, law=law) if isinstance(lengths, Constrained) else law
    return replace(model, scales=scales, kinds=kinds, lengths=lengths)


def trimmed(model: Any) -> Any:
    """The same model without the coefficients, kinds and parts that are held at 0."""
    if not isinstance(model, PiecewisePolynomial) or model.transitions is not None:
        return model
    terms = int(np.flatnonzero(model.scales).max(initial=0)) + 1
    return replace(
        model,
        scales=model.scales[:terms],
        kinds=tuple(kind for kind in model.kinds if kind.probability > 0),
        drift=model.drift[:terms] if model.drift is not None and model.drift.any() else None,
        autoregression=model.autoregression if model.autoregression and model.autoregression.share else None,
        outliers=model.outliers if model.outliers and model.outliers.probability else None,
    )
