"""A preset's model that was learnt on a quiet stretch, made ready for changes that it has not seen."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import replace
from jaxcp.models.channels.structure import row_of, stacked
from jaxcp.models.kinds import Kind, normalised, rescaled, with_steps
from jaxcp.models.lengths import with_hazard_at_most
from jaxcp.models.protocols import Joint

Scales = Float[np.ndarray, "3"]

#: A jump that comes with a fresh σ is this many times larger than others.
_VAST = 20.0

#: The least step in a log rate or in log odds.
_LEAST_STEP_IN_LOGS = 1.0


def for_monitoring(model: Any, least_scales: Scales, hazard: float, watches_all: bool) -> Any:
    """The model for a stream.

    Args:
        model: The learnt model, in the user's units.
        least_scales: The least prior scale of the level, the slope and the curvature.
        hazard: The most frequent that changes of that size may be.
        watches_all: Whether to expect kinks and changes in the noise, whatever the stretch had.
    """
    if isinstance(model, Joint):
        rows = [_row(row_of(model.models, number), least_scales) for number in range(model.rows)]
        return _at_hazard(replace(model, models=stacked(rows)), hazard)
    if model.law().noise is not None:
        # No growth goes on for ever. The drift that comes with it follows σ from here.
        model = replace(model, noise=replace(model.noise, growth=None))
    if model.law().noise is None or model.coefficients() is not None:
        return _at_hazard(_with_least_sizes(model, least_scales), hazard)
    if watches_all and model.terms == 1:
        model = replace(model, scales=np.append(model.scales, 0.0))
    model = _with_least_sizes(model, least_scales)
    # One with transitions needs its own hazard to follow the curve.
    return (
        model
        if model.transitions is not None
        else _at_hazard(_with_every_kind(model) if watches_all else model, hazard)
    )


def _at_hazard(model: Any, hazard: float) -> Any:
    """On quiet data the evidence cannot tell rare changes from frequent, tiny ones. So a learnt hazard does
    not survive a rise in the scales.
    """
    return replace(model, lengths=with_hazard_at_most(model.lengths, hazard))


def _row(model: Any, least_scales: Scales) -> Any:
    """A channel is made ready as one series is, but for the faint jumps, which stay faint."""
    *kinds, faint = model.kinds
    ready = _with_least_sizes(replace(model, kinds=tuple(kinds)), least_scales)
    return replace(ready, kinds=(*ready.kinds, faint))


def _with_least_sizes(model: Any, least_scales: Scales) -> Any:
    if model.law().noise is None:
        least_scales = least_scales * _LEAST_STEP_IN_LOGS / least_scales[0]
    if model.coefficients() is not None:
        # Every step grows by as much as the level's must to reach its least.
        return replace(model, kinds=with_steps(model.kinds, max(least_scales[0] / model.kinds[0].step, 1)))
    scales = np.maximum(model.scales, least_scales[: model.terms])
    factors = np.where(model.scales > 0, scales / np.where(model.scales > 0, model.scales, 1), 1)
    kinds = (_with_least_step(kind, least_scales[0]) for kind in rescaled(model.kinds, factors))
    return replace(model, scales=scales, kinds=tuple(kinds))


def _with_least_step(kind: Kind, least: float) -> Kind:
    """A fresh σ can explain any value, so the step that comes with one must outbid it on the largest."""
    if kind.step is None:
        return kind
    return replace(kind, step=max(kind.step, least * (_VAST if kind.fresh_noise else 1)))


def _with_every_kind(model: Any) -> Any:
    """The model with kinks and changes in the noise, each as likely as its likeliest kind."""
    names = {kind.name for kind in model.kinds if kind.pace is None and kind.probability > 0}
    likeliest = max(sum(kind.probability for kind in model.kinds if kind.name == name) for name in names)
    added = [Kind(name, likeliest) for name in ("kink", "noise") if name not in names]
    if not model.state_space().noise_changes:
        vast = model.scales * np.where(np.arange(model.terms) == 0, _VAST, 1)
        added.append(Kind("jump", likeliest / _VAST, scales=vast, fresh_noise=True))
    return replace(model, kinds=normalised((*model.kinds, *added)))
