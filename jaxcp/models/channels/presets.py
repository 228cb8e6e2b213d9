"""The preset for several channels: the single-series presets' kinds, each in some channels, and one more."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcp.core.pytree import replace
from jaxcp.core.tuned import LEAST_STEP, MOST_TAKE_PART, QUIETEST
from jaxcp.models.channels.family import Channels
from jaxcp.models.channels.structure import row_of, stacked
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, normalised, rescaled, with_steps
from jaxcp.models.lengths import with_hazard_at_most
from jaxcp.models.preset import Preset
from jaxcp.models.presets import VARIANCE, WANDER
from jaxcp.models.protocols import Family


@dataclasses.dataclass(frozen=True)
class ChannelPreset(Preset[Channels]):
    """A preset that `joined` builds, from a model of each channel.

    Attributes:
        each: The preset whose structure every channel has.
    """

    each: Preset = VARIANCE

    def with_seasons(self, model: Channels, seasons: Sequence[Any]) -> Channels:
        return replace(model, seasons=tuple(map(tuple, seasons))) if any(seasons) else model

    def held_in(self, model: Family) -> tuple[str, ...]:
        """These were set from each channel alone. That cannot tell its own wander from the factors'."""
        assert isinstance(model, Channels)
        steps = [f"step_factors[{number}]" for number in range(len(model.kinds) - 1)]
        if model.loadings is None or model.models.drift is None:
            return "models", *steps
        fields = "scales", "lengths", "kinds", "noise_drift", "outliers"
        return *(f"models.{field}" for field in fields), *steps

    def for_monitoring(
        self, model: Channels, least_scales: Float[np.ndarray, "3"], hazard: float
    ) -> Channels:
        """Each row is made ready as one series is, but for the faint jumps, which stay faint."""
        rows = []
        for row in (row_of(model.models, number) for number in range(model.rows)):
            *kinds, faint = row.kinds
            ready = WANDER.for_monitoring(replace(row, kinds=tuple(kinds)), least_scales, 1.0)
            rows.append(replace(ready, noise=row.noise, kinds=(*ready.kinds, faint)))
        return replace(model, models=stacked(rows), lengths=with_hazard_at_most(model.lengths, hazard))


def _no_outline(error_bars: bool) -> Channels:
    raise NotImplementedError("its structure depends on the channels")


LEVEL_CHANNELS = ChannelPreset("level channels", _no_outline, hyperprior="sparse", each=VARIANCE)
SLOPING_CHANNELS = ChannelPreset("sloping channels", _no_outline, hyperprior="sparse", each=WANDER)
WANDERING_CHANNELS = dataclasses.replace(SLOPING_CHANNELS, name="wandering channels")


def joined(
    models: Sequence[PiecewisePolynomial],
    prior: PiecewisePolynomial,
    loadings: Float[np.ndarray, "channels factors"],
    own_shares: Float[np.ndarray, "channels"],
) -> Channels:
    """The channels together.

    Args:
        models: That of each channel alone.
        prior: The model whose lengths, and whose kinds' probabilities and paces, they are to share.
        loadings: Of standard normal factors in the noise, in the channels' units.
        own_shares: The share of each channel's noise variance that those leave.

    Returns:
        A model with one more kind, the last: a jump that is faint in each channel and in nearly all of them.
        Its steps together are as large as the least that one series has. Of the others, a plain jump is
        expected in a channel or two, and the rest in between.
    """
    count = len(models)
    rows = [*map(_with_own_noise, models, own_shares)]
    rows += [
        _factor(models, column**2 * (1 - own_shares) / (loadings**2).sum(axis=1).clip(1e-300))
        for column in loadings.T
    ]
    faint = Kind("jump", max(kind.probability for kind in prior.kinds), step=LEAST_STEP / count**0.5)

    def with_shared(row: PiecewisePolynomial) -> PiecewisePolynomial:
        kinds = [
            replace(own, probability=shared.probability, pace=shared.pace)
            for own, shared in zip(row.kinds, prior.kinds, strict=True)
        ]
        return replace(row, lengths=prior.lengths, kinds=normalised([*kinds, faint]))

    few = 1.5 / (count + 1)
    participation = [few, *[(few / 2) ** 0.5] * (len(prior.kinds) - 1), MOST_TAKE_PART]
    return Channels(list(map(with_shared, rows)), participation, loadings=loadings if loadings.size else None)


def _with_own_noise(model: PiecewisePolynomial, share: float) -> PiecewisePolynomial:
    """The model whose noise has only this share of the variance, and whose curve moves as it did.

    Its σ is expected to be the typical one. One series expects a quieter σ, but among many some always start
    quietly by chance, and would seem to share a change.
    """
    factor = share**-0.5
    return replace(
        model,
        noise=replace(model.noise, gamma=model.noise.gamma * share / QUIETEST**2),
        scales=model.scales * factor,
        kinds=with_steps(rescaled(model.kinds, factor), factor),
        drift=None if model.drift is None else model.drift * factor,
    )


def _factor(
    models: Sequence[PiecewisePolynomial], weights: Float[np.ndarray, "channels"]
) -> PiecewisePolynomial:
    """A factor of unit variance, each of whose numbers is the weighted median of the channels'."""

    def median(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values, axis=0)
        middle = (np.cumsum(weights[order], axis=0) >= weights.sum() / 2).argmax(axis=0)
        return np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)[0]

    model = jax.tree.map(median, stacked(models))
    resolution = model.resolution and replace(model.resolution, step=0.0, repeat_sd=0.0)
    noise = replace(model.noise, gamma=model.noise.nu)
    return replace(model, level=0.0, noise=noise, resolution=resolution)
