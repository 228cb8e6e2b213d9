"""The fields of `Channels`, their checks, and the model of each channel alone."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Field, PerPoint
from jaxcp.core.checks import FINITE, POSITIVE, Range, check_field, set_field
from jaxcp.core.pytree import held, hyperparameter, is_traced, pytree, replace, static
from jaxcp.core.words import plural
from jaxcp.errors import InputError
from jaxcp.models.blocks.coefficients import check_columns
from jaxcp.models.blocks.season import ChannelSeasons, Season
from jaxcp.models.families.linear import Linear
from jaxcp.models.families.structural import Structural
from jaxcp.models.kinds import Kind, normalised, with_steps
from jaxcp.models.lengths import geometric_hazard, with_hazard_at_most
from jaxcp.models.protocols import Joint, LengthLaw
from jaxcp.models.records import Extras, Units, in_channel

Model = TypeVar("Model", bound=Structural)

_CHANCE = Range(lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")


def stacked(models: Sequence[Model]) -> Model:
    """Models of one structure as one, whose every number has a first axis with an entry for each."""
    xp: Any = jnp if is_traced(models) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *models)


def row_of(models: Model, row: int) -> Model:
    return jax.tree.map(operator.itemgetter(row), models)


@pytree
class ChannelStructure(Joint):
    """See `Channels` for the fields."""

    models: Field
    participation: Float[Field, "kinds"] = hyperparameter("probability", width=1.5, default=0.5)
    _: dataclasses.KW_ONLY
    loadings: Float[Field, "channels factors"] = None
    step_factors: Float[Field, "kinds"] = hyperparameter("positive", width=1.0, default=1.0)
    names: tuple[str, ...] = static(default=())
    lengths: LengthLaw = dataclasses.field(init=False)
    kinds: tuple[Kind, ...] = dataclasses.field(init=False)
    seasons: tuple[tuple[Season, ...], ...] = held(init=False, repr=False)

    #: As in the models of one series.
    lacks_level = False

    @property
    def rows(self) -> int:
        """The channels, and then the factors."""
        return self.models.level.shape[-1]

    @property
    def channels(self) -> int:
        return self.rows if self.loadings is None else self.loadings.shape[-2]

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self.models.reads if name != "yerr")

    @property
    def constant_effects(self) -> Float[Field, "rows covariates"] | None:
        """The covariates' effects, if those are offsets and no part of the state."""
        return None if isinstance(self.models, Linear) else self.models.effects

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n channels"] | float:
        check_columns(0 if self.models.effects is None else self.models.effects.shape[-1], extras)
        seasons = ChannelSeasons(self.seasons).regression(x, extras)
        if (effects := self.constant_effects) is None or not effects.size:
            return seasons
        return seasons + self.loaded(extras["covariates"] @ effects.T)

    def stepping(self) -> Field:
        """The `models`, with their steps times the `step_factors`."""
        kinds = (with_steps([kind], self.step_factors[k])[0] for k, kind in enumerate(self.models.kinds))
        return replace(self.models, kinds=tuple(kinds))

    def loaded(self, values: ArrayT, power: int = 1) -> ArrayT:
        """On a last axis of rows: each channel's value, plus the factors' times a power of its loadings."""
        if self.loadings is None:
            return values
        return values[..., : self.channels] + values[..., self.channels :] @ (self.loadings**power).T

    def marginals(self) -> Field:
        """For each channel, a model with the variances that its own part and its factors have together."""
        models = self.stepping()
        if self.loadings is None:
            return models
        variances = models.noise.gamma / models.noise.nu
        total = self.loaded(variances, 2)

        def mean(values: Field) -> Field:
            shape = (1,) * (values.ndim - 1) + (-1,)
            return (self.loaded(values.T * variances.reshape(shape), 2) / total.reshape(shape)).T

        def scale(values: Field) -> Field:
            return None if values is None else mean(values**2) ** 0.5

        def summed(values: Field) -> Field:
            return None if values is None else self.loaded(values.T).T

        own = jax.tree.map(lambda leaf: leaf[: self.channels], models)
        if isinstance(models, Linear):
            seasons = zip(own.seasons, models.seasons, strict=True)
            own = replace(
                own,
                effect_scale=scale(models.effect_scale),
                season_scale=scale(models.season_scale),
                seasons=tuple(replace(each, amplitudes=summed(whole.amplitudes)) for each, whole in seasons),
            )
        kinds = tuple(
            replace(
                kind,
                step=scale(whole.step),
                scales=scale(whole.scales),
                effect_step=scale(whole.effect_step),
                season_step=scale(whole.season_step),
                mean_step=summed(whole.mean_step),
            )
            for kind, whole in zip(own.kinds, models.kinds, strict=True)
        )
        return replace(
            own,
            level=summed(models.level),
            effects=summed(models.effects),
            noise=replace(own.noise, gamma=own.noise.nu * total),
            scales=scale(models.scales),
            drift=scale(models.drift),
            kinds=kinds,
            autoregression=jax.tree.map(mean, models.autoregression),
            cycle=jax.tree.map(mean, models.cycle),
        )

    def own_shares(self) -> Float[np.ndarray, "channels"]:
        """The share of each channel's noise variance that is not the factors', by the priors."""
        if self.loadings is None:
            return np.ones(self.channels)
        variances = self.models.noise.gamma / self.models.noise.nu
        return variances[: self.channels] / self.loaded(variances, 2)

    def each_channel(self) -> list[Structural]:
        """On the host, the model of each channel alone, which has only the changes that it takes part in."""
        chances = np.array([kind.probability for kind in self.kinds]) * self.participation
        lengths = with_hazard_at_most(self.lengths, float(geometric_hazard(self.lengths) * chances.sum()))
        marginals = self.marginals()
        found = []
        for channel in range(self.channels):
            model = row_of(marginals, channel)
            kinds = [
                replace(own, probability=chance, pace=shared.pace)
                for own, shared, chance in zip(model.kinds, self.kinds, chances, strict=True)
            ]
            seasons = self.seasons[channel] if self.seasons else model.seasons
            found.append(replace(model, lengths=lengths, kinds=normalised(kinds), seasons=seasons))
        return found

    def in_units(self, units: Units) -> Self | None:
        """`y_origin` and `y_scale` may have an entry for each channel. The factors have no unit."""
        origins, scales = (np.broadcast_to(each, self.channels) for each in units[2:])
        own = [
            units._replace(y_origin=origin, y_scale=scale)
            for origin, scale in zip(origins, scales, strict=True)
        ]
        own += [Units(*units[:2])] * (self.rows - self.channels)
        rows = [row_of(self.models, row).in_units(own[row]) for row in range(self.rows)]
        if None in rows:
            return None
        return replace(
            self,
            models=stacked(rows),
            loadings=None if self.loadings is None else self.loadings * scales[:, None],
            lengths=self.lengths.in_units(units),
            seasons=tuple(
                tuple(season.in_units(each) for season in seasons)
                for seasons, each in zip(self.seasons, own, strict=False)
            ),
        )

    # Checks

    def __post_init__(self) -> None:
        models = list(self.models) if isinstance(self.models, Iterable) else []
        if not models or not all(isinstance(model, Structural) for model in models):
            raise InputError(
                "Channels: models must be a list with a PiecewisePolynomial for each channel; or likewise "
                "with a PiecewiseRegression, a PiecewiseCounts or a PiecewiseProportions"
            )
        if len(classes := dict.fromkeys(type(model).__name__ for model in models)) > 1:
            raise InputError(f"Channels: the models must be of one class, not {' and '.join(classes)}")
        for model in models:
            _check_row(model)
        # Seasons that are offsets are held apart, so that each channel may have its own.
        apart = [() if isinstance(model, Linear) else model.seasons for model in models]
        bare = [
            replace(model, seasons=()) if own else model for model, own in zip(models, apart, strict=True)
        ]
        if len(set(map(_structure, bare))) > 1:
            raise InputError(
                "Channels: the models must differ only in their numbers, and in the seasons of a "
                "PiecewisePolynomial: where one lacks a slope, drift or correlation, give it one of size 0"
            )
        set_field(self, "models", stacked(bare))
        set_field(self, "lacks_level", all(model.lacks_level for model in models))
        set_field(self, "lengths", models[0].lengths)
        set_field(self, "kinds", tuple(map(_shared, models[0].kinds)))
        self._check_for_each_kind("participation", _CHANCE)
        self._check_for_each_kind("step_factors", POSITIVE)
        if self.loadings is not None:
            check_field(self, "loadings", FINITE, ndim=2)
            if sum(self.loadings.shape) != len(models) or not self.loadings.size:
                raise InputError(
                    f"Channels: loadings of shape {self.loadings.shape} need a model for each row and "
                    f"then for each column, and there are {len(models)} models"
                )
            _check_factors(bare)
        if any(apart[self.channels :]):
            raise InputError("Channels: a factor cannot have seasons: give them to the channels")
        set_field(self, "seasons", tuple(apart[: self.channels]) if any(apart) else ())
        set_field(self, "names", tuple(map(str, self.names)))
        if self.names and not len(set(self.names)) == len(self.names) == self.channels:
            raise InputError(f"Channels: names must hold {self.channels} different names, or none")

    def check(self, y: PerPoint) -> None:
        self._check_each(lambda channel: self.models.check(y[:, channel]))

    def check_extras(self, y: PerPoint, extras: Extras) -> None:
        on_host = {name: np.asarray(values) for name, values in extras.items()}
        self._check_each(
            lambda channel: self.models.check_extras(y[:, channel], in_channel(on_host, channel))
        )

    def _check_each(self, check: Callable[[int], None]) -> None:
        # Any value may be normal.
        for channel in range(self.channels if self.models.law().has_link else 0):
            try:
                check(channel)
            except InputError as error:
                label = self.names[channel] if self.names else channel
                raise InputError(f"in channel {label!r}, {error}") from None

    def check_names(self, count: int, names: Sequence[str]) -> None:
        """Refuse data with so many columns, of these names if they have any, unless those are the model's."""
        if count != self.channels:
            raise InputError(
                f"y has {plural(count, 'column')}, and the model has {plural(self.channels, 'channel')}"
            )
        if names and self.names and tuple(names) != self.names:
            raise InputError(
                f"y has the columns {', '.join(names)}, and the model is of {', '.join(self.names)}: "
                "give those, in that order"
            )

    def _check_for_each_kind(self, name: str, allowed: Range) -> None:
        if np.ndim(value := vars(self)[name]) == 0:
            set_field(self, name, value * np.ones(len(self.kinds)))
        check_field(self, name, allowed, ndim=1)
        if len(vars(self)[name]) != len(self.kinds):
            raise InputError(
                f"Channels: {name} must be one number, or one for each of the {len(self.kinds)} kinds"
            )


def _structure(model: Structural) -> tuple:
    leaves, structure = jax.tree.flatten(model)
    return structure, *map(np.shape, leaves)


def _check_row(model: Structural) -> None:
    if (noise := model.law().noise) is not None:
        noise.require_proper("Channels")
    if model.law().has_link and not isinstance(model, Linear):
        raise InputError("Channels: on the log scale, give each channel a PiecewiseRegression")
    drifts = not isinstance(model, Linear) and any(season.wanders for season in model.seasons)
    if drifts or model.transitions is not None:
        raise InputError(
            "Channels: a model cannot have transitions, nor a PiecewisePolynomial a drifting season"
        )


def _check_factors(models: Sequence[Structural]) -> None:
    """A channel is the sum of its own series and the factors', so their states must mean the same."""
    if models[0].law().has_link:
        raise InputError("Channels: loadings add factors to the values, and so are only for normal noise")
    if any(season.wanders for season in models[0].seasons):
        raise InputError("Channels: with loadings, a season cannot drift")
    designs = [
        np.hstack([own.centres, own.spreads, *((each.period, each.origin) for each in own.seasons)])
        for own in models
        if isinstance(own, Linear) and not is_traced(own)
    ]
    if designs and np.ptp(designs, axis=0).any():
        raise InputError("Channels: with loadings, the models must share their centres, spreads and periods")


def _shared(kind: Kind) -> Kind:
    """What the channels have in common of a kind. A step breaks the level, whatever else it carries."""
    carries = kind.carries if kind.step is None and not kind.moves_effects else 0
    sizes = dict.fromkeys(("scales", "step", "mean_step", "effect_step", "season_step", "covariates"))
    return replace(kind, carries=carries, relative=False, **sizes)
