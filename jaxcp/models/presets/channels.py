"""The default model for several channels: each has its own background, and they share their changes."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core import tuned
from jaxcp.core.arrays import Field, Scalar
from jaxcp.core.pytree import cast, pytree, replace
from jaxcp.models.channels.family import Channels
from jaxcp.models.channels.structure import stacked
from jaxcp.models.families.linear import Linear
from jaxcp.models.kinds import Kind, rescaled, with_steps
from jaxcp.models.presets import switches
from jaxcp.models.presets.settings import Setting, Space, between, count_at, with_counts
from jaxcp.models.presets.switches import Switches, has_room_for, switches_of
from jaxcp.models.records import Point


class _Sizes(NamedTuple):
    """The first coordinates. After them each kind has one for its count, and one for its participation."""

    outliers: Scalar
    outlier_scale: Scalar
    correlation: Scalar
    slope: Scalar
    ramp_length: Scalar
    faint_step: Scalar


def first_setting(model: Channels) -> Setting:
    """The one start of a search: shared changes, and nothing added to the channels' own backgrounds."""
    on = np.isin(Switches._fields, ["jumps", "noise_changes", "effect_changes", "season_changes"])
    return Setting(on[None], np.zeros((1, len(_Sizes._fields) + 2 * len(model.kinds))))


@pytree
class SharedChanges(Space):
    """The settings of what some channels share.

    That is how often each kind of change comes, and how many take part. It is also outliers, correlation and
    slopes that are too faint to show in one channel, but that in many would pass for a faint change.

    Attributes:
        outline: What `joined` gave.
    """

    outline: Channels
    n: Scalar
    span: Scalar
    chances: Float[Array, "switches"]

    @classmethod
    def of(cls, outline: Any, points: Point, chances: Array) -> Self:
        span = points.x[-1] - points.x[0]
        return cls(
            outline,
            jnp.maximum(points.live.sum(dtype=span.dtype), 1),
            jnp.where(span > 0, span, 1),
            chances,
        )

    def _kinds_on(self, on: Switches) -> Bool[Array, "kinds"]:
        named = on._asdict()
        return jnp.array(
            [
                jnp.array([named[name] for name in switches_of(kind)]).any()
                for kind in self.outline.models.kinds
            ]
        )

    def in_use(self, on: Bool[Array, "switches"]) -> Bool[Array, "sizes"]:
        is_on = Switches(*on)
        first = _Sizes(
            is_on.outliers,
            is_on.outliers,
            is_on.autoregression,
            is_on.slope | is_on.kinks,
            is_on.ramps,
            is_on.jumps,
        )
        return jnp.concatenate([jnp.array(first), *[self._kinds_on(is_on)] * 2])

    def model(self, setting: Setting) -> Channels:
        model, rows, on = self.outline, self.outline.models, Switches(*setting.on)
        u = _Sizes(*setting.sizes[: len(_Sizes._fields)])
        in_counts, in_participation = jnp.split(setting.sizes[len(u) :], 2)
        owners = [switches_of(kind)[0] for kind in rows.kinds]
        counts = (
            self._kinds_on(on) * count_at(in_counts) / np.array([owners.count(own) for own in owners]) ** 0.5
        )
        pace = self.n / between(4, jnp.hypot(self.n / 10, 10), u.ramp_length)
        kinds = [
            replace(kind, probability=count, pace=None if kind.pace is None else pace)
            for kind, count in zip(model.kinds, counts, strict=True)
        ]
        # A plain jump is expected in a channel or two, a faint one in nearly all, and the rest in between.
        few = np.log(1.5 / (model.channels - 0.5))
        log_odds = np.array([few, *[few / 2] * (len(kinds) - 2), tuned.MOST_TAKE_PART])

        fields: dict[str, Any] = {}
        if model.models.terms > 1:
            slope = (on.slope | on.kinks) * between(3, 30, u.slope) * rows.kinds[-1].step / self.span
            fields["scales"] = rows.scales.at[:, 1].max(slope)
        if (noise := rows.autoregression) is not None and rows.law().noise is not None:
            shared = on.autoregression & (noise.share == 0)
            correlation = jnp.tanh(between(0.05, 0.5, u.correlation))
            fields["autoregression"] = replace(
                noise,
                correlation=jnp.where(shared, correlation, noise.correlation),
                share=jnp.where(shared, 0.9, noise.share),
            )
        chance = on.outliers * jax.nn.sigmoid(jnp.log(between(0.003, 0.1, u.outliers)))
        if isinstance(rows, Linear):
            fields["outliers"] = jnp.maximum(rows.outliers, chance)
        elif (own := rows.outliers) is not None:
            shared = own.probability < chance
            fields["outliers"] = replace(
                own,
                probability=jnp.where(shared, chance, own.probability),
                scale=jnp.where(shared, between(1, 10, u.outlier_scale), own.scale),
            )
        model = replace(
            with_counts(model, kinds, self.n),
            models=replace(rows, **fields),
            participation=jax.nn.sigmoid(log_odds + 1.5 * in_participation),
            step_factors=model.step_factors.at[-1].set(jnp.exp(u.faint_step / 2)),
        )
        return cast(model, setting.sizes.dtype)


def with_only(model: Channels, parts: Collection[str]) -> Channels:
    """As for one series."""
    kept = np.array([has_room_for(kind, parts) for kind in model.models.kinds])
    return replace(
        model,
        models=switches.with_only(model.models, parts),
        kinds=tuple(kind for kind, keeps in zip(model.kinds, kept, strict=True) if keeps),
        participation=model.participation[kept],
        step_factors=model.step_factors[kept],
    )


def alike(model: Any, count: int) -> Channels:
    """A user's model of so many channels: itself, or one of a single series for each."""
    return model if isinstance(model, Channels) else Channels([model] * count)


def joined(
    models: Sequence[Field],
    loadings: Float[np.ndarray, "channels factors"],
    own_shares: Float[np.ndarray, "channels"],
    least_steps: Sequence[float],
) -> Channels:
    """The channels together.

    Args:
        models: That of each channel alone, all in one structure.
        loadings: Of standard normal factors in the noise, in the channels' units.
        own_shares: The share of each channel's noise variance that those leave.
        least_steps: For each, the scale below which a step in it alone would be too small to see.

    Returns:
        A model with one more kind, the last: a jump that is faint in each channel and in nearly all of them.
        Its steps together are as large as the least that one series has.
    """
    faint = [Kind("jump", step=least / len(models) ** 0.5) for least in least_steps]
    rows = [*map(_with_own_noise, models, own_shares)]
    rows += [
        _factor(models, column**2 * (1 - own_shares) / (loadings**2).sum(axis=1).clip(1e-300))
        for column in loadings.T
    ]
    faint += faint[:1] * loadings.shape[1]
    rows = [replace(row, kinds=(*row.kinds, own)) for row, own in zip(rows, faint, strict=True)]
    return Channels(rows, loadings=loadings if loadings.size else None)


def _with_own_noise(model: Field, share: float) -> Field:
    """The model whose noise has only this share of the variance, and whose curve moves as it did."""
    if model.law().noise is None:
        return model
    noise = replace(model.noise, gamma=model.noise.gamma * share)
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
