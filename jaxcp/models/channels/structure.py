"""The fields of `Channels`, their checks, and the model of each channel alone."""

import dataclasses
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Field
from jaxcp.core.checks import FINITE, POSITIVE, Range, check_field, set_field
from jaxcp.core.pytree import held, hyperparameter, is_traced, pytree, replace, static
from jaxcp.core.words import plural
from jaxcp.errors import InputError
from jaxcp.models.gaussian.blocks.season import Season
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, normalised
from jaxcp.models.lengths import geometric_hazard, with_hazard_at_most
from jaxcp.models.protocols import Family, LengthLaw
from jaxcp.models.records import Extras, Units

_CHANCE = Range(lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")


def stacked(models: Sequence[PiecewisePolynomial]) -> PiecewisePolynomial:
    """Models of one structure as one, whose every number has a first axis with an entry for each."""
    xp: Any = jnp if is_traced(models) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *models)


def row_of(models: PiecewisePolynomial, row: int) -> PiecewisePolynomial:
    return jax.tree.map(operator.itemgetter(row), models)


def seasons_at(
    seasons: Sequence[Sequence[Season]], x: Float[AnyArray, "n"], extras: Extras
) -> Float[AnyArray, "n channels"] | float:
    """The sum of each channel's seasons, on the host or traced."""
    if not any(seasons):
        return 0.0
    columns = [sum((season.offset(x, extras) for season in own), 0 * x) for own in seasons]
    return x.__array_namespace__().stack(columns, axis=1)


class ChannelSeasons(tuple[Sequence[Season], ...]):
    """Each channel's seasons, held apart from a model as `Seasons` are."""

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n channels"] | float:
        return seasons_at(self, x, extras)


@pytree
class ChannelStructure(Family):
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

    @property
    def rows(self) -> int:
        """The channels, and then the factors."""
        return self.models.level.shape[-1]

    @property
    def channels(self) -> int:
        return self.rows if self.loadings is None else self.loadings.shape[-2]

    @property
    def takes_wild_values(self) -> bool:
        return self.models.takes_wild_values

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> Float[AnyArray, "n channels"] | float:
        return seasons_at(self.seasons, x, extras)

    def stepping(self) -> PiecewisePolynomial:
        """The `models`, with their steps times the `step_factors`."""
        kinds = (
            kind if kind.step is None else replace(kind, step=kind.step * self.step_factors[number])
            for number, kind in enumerate(self.models.kinds)
        )
        return replace(self.models, kinds=tuple(kinds))

    def loaded(self, values: ArrayT, power: int = 1) -> ArrayT:
        """On a last axis of rows: each channel's value, plus the factors' times a power of its loadings."""
        if self.loadings is None:
            return values
        return values[..., : self.channels] + values[..., self.channels :] @ (self.loadings**power).T

    def marginals(self) -> PiecewisePolynomial:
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

        own = jax.tree.map(lambda leaf: leaf[: self.channels], models)
        kinds = tuple(
            replace(
                kind,
                step=scale(whole.step),
                scales=scale(whole.scales),
                mean_step=None if whole.mean_step is None else self.loaded(whole.mean_step),
            )
            for kind, whole in zip(own.kinds, models.kinds, strict=True)
        )
        return replace(
            own,
            level=self.loaded(models.level),
            noise=replace(own.noise, gamma=own.noise.nu * total),
            scales=scale(models.scales),
            drift=scale(models.drift),
            kinds=kinds,
            autoregression=jax.tree.map(mean, models.autoregression),
            cycle=jax.tree.map(mean, models.cycle),
        )

    def own_shares(self) -> Float[np.ndarray, "channels"]:
        """The share of each channel's noise variance that is not the factors', by the priors."""
        variances = self.models.noise.gamma / self.models.noise.nu
        return variances[: self.channels] / self.loaded(variances, 2)

    def each_channel(self) -> list[PiecewisePolynomial]:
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
            seasons = self.seasons[channel] if self.seasons else ()
            found.append(replace(model, lengths=lengths, kinds=normalised(kinds), seasons=seasons))
        return found

    def in_units(self, units: Units) -> Self:
        """`y_origin` and `y_scale` may have an entry for each channel. The factors have no unit."""
        origins, scales = (np.broadcast_to(each, self.channels) for each in units[2:])
        own = [
            units._replace(y_origin=origin, y_scale=scale)
            for origin, scale in zip(origins, scales, strict=True)
        ]
        own += [Units(*units[:2])] * (self.rows - self.channels)
        return replace(
            self,
            models=stacked([row_of(self.models, row).in_units(own[row]) for row in range(self.rows)]),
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
        if not models or not all(isinstance(model, PiecewisePolynomial) for model in models):
            raise InputError("Channels: models must be a list with a PiecewisePolynomial for each channel")
        for model in models:
            _check_row(model)
        bare = [replace(model, seasons=()) for model in models]
        if len(set(map(_structure, bare))) > 1:
            raise InputError(
                "Channels: the models must differ only in their numbers and their seasons: where one lacks a "
                "slope, drift or correlation, give it one of size 0"
            )
        set_field(self, "models", stacked(bare))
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
        if any(model.seasons for model in models[self.channels :]):
            raise InputError("Channels: a factor cannot have seasons: give them to the channels")
        seasons = tuple(model.seasons for model in models[: self.channels])
        set_field(self, "seasons", seasons if any(seasons) else ())
        set_field(self, "names", tuple(map(str, self.names)))
        if self.names and not len(set(self.names)) == len(self.names) == self.channels:
            raise InputError(f"Channels: names must hold {self.channels} different names, or none")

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
        if np.ndim(value := getattr(self, name)) == 0:
            set_field(self, name, value * np.ones(len(self.kinds)))
        check_field(self, name, allowed, ndim=1)
        if len(getattr(self, name)) != len(self.kinds):
            raise InputError(
                f"Channels: {name} must be one number, or one for each of the {len(self.kinds)} kinds"
            )


def _structure(model: PiecewisePolynomial) -> tuple:
    leaves, structure = jax.tree.flatten(model)
    return structure, *map(np.shape, leaves)


def _check_row(model: PiecewisePolynomial) -> None:
    model.noise.require_proper("Channels")
    drifts = any(season.drift is not None for season in model.seasons)
    if drifts or model.effects is not None or model.transitions is not None:
        raise InputError("Channels: a model cannot have effects, transitions, or a season that drifts")


def _shared(kind: Kind) -> Kind:
    """What the channels have in common of a kind. A step breaks the level, whatever else it carries."""
    carries = kind.carries if kind.step is None else 0
    return replace(kind, carries=carries, scales=None, step=None, mean_step=None)
