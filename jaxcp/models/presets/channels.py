"""The preset for several channels: the single-series presets' kinds, each in some channels, and one more."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import Field
from jaxcp.core.pytree import hyperparameters, replace
from jaxcp.core.tuned import LEAST_STEP, MOST_TAKE_PART, QUIETEST
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.channels.family import Channels
from jaxcp.models.channels.structure import row_of, stacked
from jaxcp.models.families.linear import Linear
from jaxcp.models.kinds import Kind, normalised, rescaled, with_steps
from jaxcp.models.lengths import with_hazard_at_most
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.linear import COUNTS, PROPORTIONS, REGRESSION
from jaxcp.models.presets.polynomial import VARIANCE, WANDER
from jaxcp.models.presets.sizing import with_changing_noise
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
        learnt = []
        if (
            model.loadings is not None
            and model.models.drift is not None
            and not isinstance(model.models, Linear)
        ):
            learnt += ["drift", "autoregression"]
        if model.constant_effects is not None:
            learnt += ["effects"]
            steps += [f"models.effects[{factor}]" for factor in range(model.channels, model.rows)]
        return *(f"models.{name}" for name in hyperparameters(model.models) if name not in learnt), *steps

    def for_monitoring(
        self, model: Channels, least_scales: Float[np.ndarray, "3"], hazard: float
    ) -> Channels:
        """Each row is made ready as one series is, but for the faint jumps, which stay faint."""
        rows = []
        for row in (row_of(model.models, number) for number in range(model.rows)):
            *kinds, faint = row.kinds
            ready = self.each.for_monitoring(replace(row, kinds=tuple(kinds)), least_scales, 1.0)
            ready = replace(ready, kinds=(*ready.kinds, faint))
            rows.append(ready if row.law().noise is None else replace(ready, noise=row.noise))
        return replace(model, models=stacked(rows), lengths=with_hazard_at_most(model.lengths, hazard))


def _no_outline(error_bars: bool) -> Channels:
    raise NotImplementedError("its structure depends on the channels")


LEVEL_CHANNELS = ChannelPreset("level channels", _no_outline, hyperprior="sparse", each=VARIANCE)
SLOPING_CHANNELS = ChannelPreset("sloping channels", _no_outline, hyperprior="sparse", each=WANDER)
WANDERING_CHANNELS = dataclasses.replace(SLOPING_CHANNELS, name="wandering channels")

#: For each linear preset, that of several channels.
LINEAR_CHANNELS: dict[Preset, ChannelPreset] = {
    each: ChannelPreset(f"channels of {each.name}", _no_outline, hyperprior="sparse", each=each)
    for each in (COUNTS, PROPORTIONS, REGRESSION)
}


def alike(model: Any, count: int) -> Channels:
    """A user's model of so many channels: itself, or one of a single series for each."""
    return model if isinstance(model, Channels) else Channels([model] * count)


def side_by_side(models: Sequence[Any]) -> Channels:
    """Models of one structure as channels, with nothing in common but their changes."""
    return Channels(list(models))


def joined_linear(
    models: Sequence[Field],
    loadings: Float[np.ndarray, "channels factors"],
    own_shares: Float[np.ndarray, "channels"],
    exposures: Sequence[float],
) -> Channels:
    """`joined`, for models of a linear preset. The loadings are in units of each channel's σ.

    Each gets every block that any has, at a size of 0 if it lacked it.
    """
    if any(model.autoregression is not None for model in models):
        absent = {"autoregression": Autoregression(0.0, 0.0), "drift": np.zeros(1)}
        models = [replace(model, **absent) if model.autoregression is None else model for model in models]
    if quiet := any(changing := [model.state_space().noise_changes for model in models]):
        models = [
            model if own else with_changing_noise(model) for model, own in zip(models, changing, strict=True)
        ]
    if loadings.size:
        sds = np.sqrt([[model.noise.gamma / model.noise.nu] for model in models])
        loadings = loadings * sds / (QUIETEST if quiet else 1)
    least = [model.least_step(np.array(own)) for model, own in zip(models, exposures, strict=True)]
    # The last kind is the kink, which only a channel with a slope has.
    prior = max(models, key=lambda model: model.kinds[-1].probability)
    return joined(models, prior, loadings, own_shares, float(np.median(least)))


def joined(
    models: Sequence[Field],
    prior: Field,
    loadings: Float[np.ndarray, "channels factors"],
    own_shares: Float[np.ndarray, "channels"],
    least_step: float = LEAST_STEP,
) -> Channels:
    """The channels together.

    Args:
        models: That of each channel alone.
        prior: The model whose lengths, and whose kinds' probabilities and paces, they are to share.
        loadings: Of standard normal factors in the noise, in the channels' units.
        own_shares: The share of each channel's noise variance that those leave.
        least_step: The scale, over σ, below which a step in one series would be too small to see.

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
    faint = Kind("jump", max(kind.probability for kind in prior.kinds), step=least_step / count**0.5)

    def with_shared(row: Field) -> Field:
        kinds = [
            replace(own, probability=shared.probability, pace=shared.pace)
            for own, shared in zip(row.kinds, prior.kinds, strict=True)
        ]
        return replace(row, lengths=prior.lengths, kinds=normalised([*kinds, faint]))

    few = 1.5 / (count + 1)
    participation = [few, *[(few / 2) ** 0.5] * (len(prior.kinds) - 1), MOST_TAKE_PART]
    return Channels(list(map(with_shared, rows)), participation, loadings=loadings if loadings.size else None)


def _with_own_noise(model: Field, share: float) -> Field:
    """The model whose noise has only this share of the variance, and whose curve moves as it did.

    Its σ is expected to be the typical one. One series expects a quieter σ, but among many some always start
    quietly by chance, and would seem to share a change.
    """
    if model.law().noise is None:
        return model
    quietest = QUIETEST if model.state_space().noise_changes else 1
    noise = replace(model.noise, gamma=model.noise.gamma * share / quietest**2)
    factor = share**-0.5
    model = replace(
        model,
        noise=noise,
        scales=model.scales * factor,
        kinds=with_steps(rescaled(model.kinds, factor), factor),
        drift=None if model.drift is None else model.drift * factor,
    )
    if not isinstance(model, Linear):
        return model
    return replace(model, effect_scale=model.effect_scale * factor, season_scale=model.season_scale * factor)


def _factor(models: Sequence[Field], weights: Float[np.ndarray, "channels"]) -> Field:
    """A factor of unit variance, each of whose numbers is the weighted median of the channels'."""

    def median(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values, axis=0)
        middle = (np.cumsum(weights[order], axis=0) >= weights.sum() / 2).argmax(axis=0)
        return np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)[0]

    model = jax.tree.map(median, stacked(models))
    effects = None if model.effects is None else 0 * model.effects
    model = replace(model, level=0.0, effects=effects, noise=replace(model.noise, gamma=model.noise.nu))
    if not isinstance(model, Linear):
        return replace(
            model, resolution=model.resolution and replace(model.resolution, step=0.0, repeat_sd=0.0)
        )
    # Each channel has coefficients of its own, and so a factor needs none.
    seasons = tuple(replace(season, amplitudes=0 * season.amplitudes) for season in model.seasons)
    still = zip(model.kinds, with_steps(model.kinds, 0.0), strict=True)
    kinds = tuple(replace(none, step=kind.step) for kind, none in still)
    return replace(model, effect_scale=0.0, season_scale=0.0, seasons=seasons, kinds=kinds)
