"""Kinds of change: what a new segment keeps of the one before."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import AnyArray, Field
from jaxcp.core.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    check_field,
    set_field,
    whole_number,
)
from jaxcp.core.pytree import hyperparameter, is_traced, pytree, replace, static
from jaxcp.errors import InputError

#: More coefficients than any segment has.
EVERYTHING = 99

#: The kinds that move the covariates' effects, and the seasons.
EFFECT = "effect"
SEASON = "season"

#: The kinds that a name alone describes, and how many coefficients each carries.
BUILT_IN = {
    "jump": 0,
    "kink": 1,
    "bend": 2,
    "noise": EVERYTHING,
    "shift": 1,
    EFFECT: EVERYTHING,
    SEASON: EVERYTHING,
}

#: What results call several changes that together make one gradual move of the level.
RAMP = "ramp"


@pytree
class Kind:
    """One kind of change.

    Attributes:
        name: What results call it. Several kinds may share a name, and are then reported as one.
            `"jump"`, `"kink"`, `"bend"`, `"noise"`, `"shift"`, `"effect"` and `"season"` imply the fields
            below.
        probability: Its prior weight among the kinds.
        carries: How many of the lowest coefficients are continuous: 0 for a jump, 1 for a kink,
            2 for a bend.
        scales: Prior scales for the coefficients that it draws afresh, in place of the model's.
            Give one for every coefficient; those of the carried ones are not used.
        fresh_noise: Whether it draws the noise variance afresh.
        pace: A factor on the odds that the segment it starts ends at each point.
        step: If given, the level moves from where it was by a normal step of this many noise standard
            deviations, and is not drawn afresh. By default all else is then carried.
        mean_step: The mean of that step, in units of y, for steps that tend one way.
        effect_step: If given, coefficients of the covariates each take a normal step of this size, in the
            units of the model's `effect_scale`. It is 1 by default for an `"effect"`.
        covariates: The columns whose coefficients take that step; by default all.
        season_step: Likewise for the amplitude of each wave of the seasons; by default 1 for a `"season"`.
        relative: Whether the coefficients that it does not carry move from where they were, by normal steps
            of its own `scales`, and are not drawn afresh. Such a kink adds to the slope.
        closing: If given, the probability that it is what ends a segment of a kind that has a `pace`. All
            that can follow otherwise is that kind again. After other segments it has its `probability`. So a
            ramp is one or more steep, brief kinks and then a closing one.
    """

    name: str = static()
    probability: Float[Field, ""] = hyperparameter("weights", width=1.0, default=1.0)
    carries: int = static(default=None)
    scales: Float[Field, "terms"] = hyperparameter("positive", default=None)
    fresh_noise: bool = static(default=None)
    pace: Float[Field, ""] = hyperparameter("positive", width=1.0, default=None)
    step: Float[Field, ""] = hyperparameter("positive", width=1.5, default=None)
    mean_step: Float[Field, ""] = hyperparameter("real", width=math.inf, default=None)
    effect_step: Float[Field, ""] = hyperparameter("positive", width=1.5, default=None)
    covariates: tuple[int, ...] | None = static(default=None)
    season_step: Float[Field, ""] = hyperparameter("positive", width=1.5, default=None)
    relative: bool = static(default=False)
    closing: Float[Field, ""] = hyperparameter("probability", width=1.0, default=None)

    @property
    def moves_effects(self) -> bool:
        """Whether it moves a coefficient of the covariates, or the seasons."""
        return self.effect_step is not None or self.season_step is not None

    def __post_init__(self) -> None:
        self._check_effects()
        if self.step is not None:
            self._check_step()
        elif self.mean_step is not None:
            raise InputError("Kind: mean_step is the mean of a step, so give step= too")
        if self.carries is None:
            if self.name not in BUILT_IN:
                raise InputError(
                    f"unknown kind {self.name!r}: use one of {', '.join(BUILT_IN)}, "
                    "or a Kind that says what it carries"
                )
            set_field(self, "carries", BUILT_IN[self.name])
        if self.fresh_noise is None:
            set_field(self, "fresh_noise", self.name == "noise")
        whole_number("Kind: carries", self.carries, least=0)
        check_field(self, "probability", NON_NEGATIVE)
        if self.scales is not None:
            check_field(self, "scales", NON_NEGATIVE, ndim=1)
        elif self.relative:
            raise InputError("Kind: a relative kind steps by its own scales, so give scales= too")
        if self.pace is not None:
            check_field(self, "pace", POSITIVE)
        if self.closing is not None:
            check_field(self, "closing", PROBABILITY)
            if self.pace is not None:
                raise InputError("Kind: one that is closing cannot have a pace itself")

    def _check_effects(self) -> None:
        for name, field in ((EFFECT, "effect_step"), (SEASON, "season_step")):
            if getattr(self, field) is None and self.name == name:
                set_field(self, field, 1.0)
            if getattr(self, field) is not None:
                check_field(self, field, POSITIVE)
        if self.covariates is None:
            return
        if self.effect_step is None or not isinstance(self.covariates, Iterable):
            raise InputError("Kind: covariates must list the columns that take an effect_step")
        columns = (whole_number("Kind: each of covariates", column, least=0) for column in self.covariates)
        set_field(self, "covariates", tuple(columns))

    def _check_step(self) -> None:
        check_field(self, "step", POSITIVE)
        if self.mean_step is not None:
            check_field(self, "mean_step", FINITE)
        if self.carries is None:
            set_field(self, "carries", EVERYTHING)
        if self.carries == 0:
            raise InputError("Kind: a step starts from the level before it, so carries must be 1 or more")


def as_kinds(kinds: Mapping[str, float] | Sequence[Kind]) -> tuple[Kind, ...]:
    """Expand the shorthand `{name: probability}`, and make the probabilities sum to 1."""
    if isinstance(kinds, Mapping):
        kinds = [Kind(name, probability) for name, probability in kinds.items()]
    if not (isinstance(kinds, Sequence) and kinds and all(isinstance(kind, Kind) for kind in kinds)):
        raise InputError(
            "kinds must be a dict such as {'jump': 0.5, 'kink': 0.5} or a sequence of Kind "
            f"objects, with at least one entry, not {kinds!r}"
        )
    if sum(kind.closing is not None for kind in kinds) > 1:
        raise InputError("kinds: only one can be closing")
    total = sum(kind.probability for kind in kinds)
    if not is_traced(total) and total == 0:
        raise InputError("kinds: at least one probability must be above 0")
    return normalised(kinds)


def normalised(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    """The kinds, with probabilities that sum to 1."""
    total = sum(kind.probability for kind in kinds)
    return tuple(replace(kind, probability=kind.probability / total) for kind in kinds)


def rescaled(kinds: Sequence[Kind], factor: Float[AnyArray, "terms"] | float) -> tuple[Kind, ...]:
    """The kinds, with the scales of those that have their own multiplied by a factor."""
    return tuple(
        kind if kind.scales is None else replace(kind, scales=kind.scales * factor) for kind in kinds
    )


def with_steps(kinds: Sequence[Kind], factor: Field = 1.0, mean_factor: Field = 1.0) -> tuple[Kind, ...]:
    """The kinds, with each step in the level, the effects or the seasons, and each mean, times a factor."""

    def times(value: Field, by: Field) -> Field:
        return None if value is None else value * by

    return tuple(
        replace(
            kind,
            step=times(kind.step, factor),
            effect_step=times(kind.effect_step, factor),
            season_step=times(kind.season_step, factor),
            mean_step=times(kind.mean_step, mean_factor),
        )
        for kind in kinds
    )


def broken_order(kind: Kind, terms: int) -> int:
    """The lowest derivative that a kind breaks in a curve of so many terms; -1 for only the noise."""
    if kind.step is not None or kind.moves_effects:
        return 0
    if kind.carries < terms:
        return kind.carries
    return -1 if kind.fresh_noise else 0


def check_kind(kind: str | None, names: Sequence[str]) -> None:
    """Check a kind that the user asks about.

    A built-in kind that the model lacks is allowed, since `auto` may have left it out.
    """
    allowed = dict.fromkeys([*names, *BUILT_IN, RAMP])
    if kind is not None and kind not in allowed:
        raise InputError(f"unknown kind {kind!r}: use one of {', '.join(allowed)}, or None for any")


def stepping_kinds(kinds: Sequence[Kind], terms: int, seen: Sequence[str]) -> Bool[np.ndarray, "kinds"]:
    """The kinds that make a step: in the effects or the seasons if that was `seen`, or else in the level.

    A model that has none gives all its kinds.
    """
    possible = np.array([kind.probability > 0 for kind in kinds])
    moves = np.array([kind.moves_effects or kind.name in (EFFECT, SEASON) for kind in kinds])
    in_effects = moves & [kind.name in seen for kind in kinds]
    in_level = ~moves & [broken_order(kind, terms) == 0 for kind in kinds]
    return next((possible & each for each in (in_effects, in_level) if (possible & each).any()), possible)
