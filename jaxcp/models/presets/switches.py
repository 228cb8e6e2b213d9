"""The parts of the default model that can be on or off, their sizes, and where a search starts."""

from collections.abc import Collection, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray
from jaxcp.core.pytree import replace
from jaxcp.models.families.linear import Linear
from jaxcp.models.families.structural import Structural
from jaxcp.models.kinds import EVERYTHING, Kind
from jaxcp.models.presets.settings import Setting, coordinate_of

T = TypeVar("T")


class Switches(NamedTuple, Generic[T]):
    """Something for each switch, in the order in which a search tries them."""

    outliers: T
    dispersion: T
    noise_growth: T
    noise_drift: T
    uneven: T
    noise_changes: T
    walk: T
    autoregression: T
    slope_drift: T
    staircase: T
    curvature: T
    arcs: T
    ramps: T
    kinks: T
    slope: T
    effect_changes: T
    season_changes: T
    regular: T
    jumps: T


class Sizes(NamedTuple, Generic[T]):
    """Something for each size."""

    noise: T
    outliers: T
    outlier_scale: T
    persistence: T
    dispersion: T
    noise_growth: T
    noise_drift: T
    noise_changes: T
    noisy_jumps: T
    noisy_step: T
    correlation: T
    white: T
    walk: T
    slope_drift: T
    lean: T
    curvature: T
    arcs: T
    ramps: T
    ramp_length: T
    ramp_height: T
    ramp_end: T
    kinks: T
    turn: T
    fresh_kinks: T
    slope: T
    effect_changes: T
    effect_step: T
    season_changes: T
    season_step: T
    jumps: T
    step: T
    step_turn: T
    breaks: T
    large_step: T
    regular: T
    # Of a cycle, or of a season that drifts. A structure has those or not, and so they have no switch.
    period: T
    coherence: T
    swing: T
    season_size: T
    season_timing: T


#: Any of these gives some segments a curvature; and any of the next gives all of them a slope.
CURVING = frozenset(["arcs", "curvature"])
SLOPING = CURVING | {"slope", "kinks", "slope_drift"}

#: Any of these lets σ vary.
VOLATILE = frozenset(["noise_growth", "noise_drift", "noise_changes"])

_ALWAYS = "jumps effect_changes season_changes outliers dispersion"
_EVERY_CHANGE = f"{_ALWAYS} kinks ramps slope noise_growth noise_changes"

#: The switches that are on at each start, and any coordinates that are not 0. The first is the plain one, and
#: will try each background at a faint size. The last two have evenly spaced changes, which a walk or a
#: slope would hide: a few kinks, and then many like steps.
_STARTS: dict[str, dict[str, float]] = {
    _EVERY_CHANGE: {"walk": -1, "slope_drift": -1, "correlation": -0.5},
    f"{_EVERY_CHANGE} autoregression": {"walk": -1},
    f"{_EVERY_CHANGE} autoregression walk": {"walk": -1},
    f"{_EVERY_CHANGE} walk": {},
    f"{_EVERY_CHANGE} slope_drift": {},
    f"{_EVERY_CHANGE} noise_drift": {"noise_drift": 1},
    f"{_ALWAYS} kinks arcs regular": {"fresh_kinks": 0.7, "regular": 0.5},
    "jumps staircase regular outliers dispersion": {"lean": 0.3},
}

#: The points between those steps, at the start.
_TREAD = 12


def starts(
    chances: Float[np.ndarray, "switches"], n: int, first: Setting | None = None, alone: bool = False
) -> Setting:
    """The table of starts, with no switch in a state that has no chance.

    Args:
        chances: The probability of each switch.
        n: The length of the series.
        first: A table of one setting to put first, such as the mode of a like structure.
        alone: Whether that is to be the only one. It then fills every row.
    """
    # The last row is kept for `first`. Without that it repeats the plain start, and so is not climbed.
    rows = [*_STARTS, _EVERY_CHANGE]
    on = np.array([np.isin(Switches._fields, row.split()) for row in rows])
    table = Setting(on, np.array([[_STARTS[row].get(name, 0.0) for name in Sizes._fields] for row in rows]))
    table.sizes[-2, Sizes._fields.index("jumps")] = coordinate_of(n / _TREAD)
    if first is not None:
        table = jax.tree.map(
            lambda own, rest: own.repeat(len(on), 0) if alone else np.vstack([rest[:-1], own]), first, table
        )
    return table._replace(on=(table.on & (chances > 0)) | (chances == 1))


def chances_of(
    prior: Mapping[str, float], outline: Structural, changing: Collection[int], extras: Collection[str]
) -> Float[np.ndarray, "switches"]:
    """The probability of each switch, with 0 for a part that a model or its data have no place for."""
    coefficients = outline.coefficients()
    absent = {
        "effect_changes": not changing,
        "season_changes": coefficients is None or not coefficients.waves,
        # Error bars describe independent noise, so with them the drift alone carries any correlation.
        "autoregression": "yerr" in extras,
    }
    return np.array([0.0 if absent.get(name) else prior.get(name, 0.0) for name in Switches._fields])


def with_implied(switches: AnyArray) -> Switches:
    """A curve that wanders often does so at an uneven pace, as prices do: σ sets it, and there are runs."""
    on = Switches(*switches)
    is_uneven = on.uneven & (on.walk | on.slope_drift)
    return on._replace(noise_drift=on.noise_drift | is_uneven, ramps=on.ramps | is_uneven)


def parts_of(on: AnyArray) -> frozenset[str]:
    """The names of the parts that are on, or that have a chance to be."""
    return frozenset(name for name, own in with_implied(np.asarray(on) > 0)._asdict().items() if own)


def switches_of(kind: Kind) -> list[str]:
    """The switches, any of which calls for a kind of the default model."""
    if kind.moves_effects:
        return [f"{kind.name}_changes"]
    if kind.fresh_noise:
        return ["noise_changes"]
    if kind.closing is not None:
        return ["kinks", "arcs", "ramps"]
    if kind.name == "kink":
        return ["kinks"] if kind.pace is None else ["ramps"]
    return ["jumps"]


def has_room_for(kind: Kind, parts: Collection[str]) -> bool:
    """Every structure has room for jumps, since a model must have some kind."""
    return any(name in parts or name == "jumps" for name in switches_of(kind))


def _kind_with_only(kind: Kind, parts: Collection[str], terms: int) -> Kind:
    """A kind keeps scales of its own only for the part that needs them."""
    if "staircase" not in parts:
        kind = replace(kind, mean_step=None)
    if kind.relative and kind.name == "jump" and "kinks" not in parts:
        return replace(kind, carries=EVERYTHING, relative=False, scales=None)
    has_own = kind.scales is not None and (kind.relative or "arcs" in parts)
    return replace(kind, scales=kind.scales[..., :terms] if has_own else None)


def with_only(model: Any, parts: Collection[str]) -> Any:
    """A model of the default's form, with no room for any part but these. The others must be at 0."""
    is_sloping = "ramps" in parts or not SLOPING.isdisjoint(parts)
    terms = 1 + is_sloping if CURVING.isdisjoint(parts) else 3
    drifting = 2 if "slope_drift" in parts else 1 if "walk" in parts else 0
    kinds = [_kind_with_only(kind, parts, terms) for kind in model.kinds if has_room_for(kind, parts)]
    fields = {
        "scales": model.scales[..., :terms],
        "lengths": model.lengths if "regular" in parts else replace(model.lengths, refractory=None),
        "kinds": tuple(kinds),
        "drift": model.drift[..., :drifting] if drifting else None,
        "autoregression": model.autoregression if "autoregression" in parts else None,
    }
    if not isinstance(model, Linear) and "outliers" not in parts:
        fields["outliers"] = None
    # A σ that may change has a drift too, if only of 0. The collapse then expects a fresh σ near the old one.
    if model.law().noise is not None and VOLATILE.isdisjoint(parts):
        fields["noise_drift"] = None
    if model.law().noise is not None and "noise_growth" not in parts:
        fields["noise"] = replace(model.noise, growth=None)
    return replace(model, **fields)
