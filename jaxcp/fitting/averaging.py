"""The stage that searches one structure of the default model, and the mixture that it gives."""

import dataclasses
import operator
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.calls import Call
from jaxcp.core.arrays import Flag, Key, Scalar
from jaxcp.core.keys import LEARN
from jaxcp.core.pytree import replace
from jaxcp.data.covariates import changing_columns
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.stages import masked
from jaxcp.fitting.work import Stage, Work
from jaxcp.inference.merging import BLOCK, Ladder
from jaxcp.learning.picking import Effort, Picks, pick
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.points import Data, as_points, deseasonalised_points
from jaxcp.models.presets import switches
from jaxcp.models.presets.channels import SharedChanges
from jaxcp.models.presets.curves import Curves
from jaxcp.models.presets.one_series import OneSeries, most_kinds
from jaxcp.models.presets.settings import Setting, Space
from jaxcp.models.protocols import Joint

#: A setting that has none of these is drawn from in a structure with no room for them, which is far quicker.
_COSTLY = switches.VOLATILE | {"autoregression", "walk", "slope_drift", "outliers"}

#: Room for these costs nothing. The reported model keeps it, so that streams and forecasts seldom compile.
_FREE = frozenset(["regular", "staircase"])

#: What a setting is called: for the first of these that it has. The names are those of the presets.
_NAMES = {
    "walk": ("wander", "wandering"),
    "slope_drift": ("wander", "wandering"),
    "autoregression": ("correlated", "correlated"),
    "noise_changes": ("variance", "volatile"),
    "noise_drift": ("variance", "volatile"),
    "noise_growth": ("variance", "volatile"),
    "curvature": ("paper", "trending"),
    "arcs": ("paper", "trending"),
    "kinks": ("lines", "trending"),
    "slope": ("lines", "trending"),
    "staircase": ("stairs", ""),
}

#: The switches of the kinds of change.
CHANGES = switches.CURVING | {"jumps", "kinks", "ramps", "noise_changes", "effect_changes", "season_changes"}


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What no switch can turn on, since it decides the arrays' shapes: a law, its seasons and the like.

    Attributes:
        problem: The series, in the units of that law.
        name: That of its preset, or else what sets it apart.
        outline: Its class, and what it has besides the parts that are switched.
        prior: The probability of each switch.
        log_prior: Its own log prior odds, and the cost of any numbers in it that were estimated.
        seasons: Constant seasons, which are taken out of y.
        effects: Constant effects of the covariates, likewise.
        coefficient_cost: What each of their coefficients has taken from `log_prior`, on average.
    """

    problem: Problem
    name: str
    outline: Any
    prior: Mapping[str, float]
    log_prior: float = 0.0
    seasons: Seasons = dataclasses.field(default_factory=Seasons)
    effects: np.ndarray | None = None
    coefficient_cost: float = 0.0

    @property
    def changing(self) -> tuple[int, ...]:
        """The covariates whose effects may change."""
        if self.outline.coefficients() is None:
            return ()
        return tuple(changing_columns(self.problem.series, self.problem.options.fixed_effects))

    @property
    def chances(self) -> np.ndarray:
        return switches.chances_of(self.prior, self.outline, self.changing, self.problem.extras)

    @property
    def effort(self) -> Effort:
        return Effort.of(self.problem.y.size, self.problem.options.draws)

    @property
    def in_mode(self) -> list[str]:
        """The reported model allows for jumps in any case, so that a stream or `change_at` can use it."""
        return ["jumps"]

    def room_for(self, on: frozenset[str]) -> frozenset[str]:
        """The parts of the structure in which a setting is drawn from. Few structures serve all settings."""
        parts = switches.parts_of(self.chances)
        return parts if on & _COSTLY else parts - _COSTLY

    def data(self) -> Data:
        """What the search sees. With the offsets out, one compiled program serves for any of them."""
        problem = self.problem
        length = problem.sizes(self.outline).points(problem.n, BLOCK)
        if self.effects is None:
            return problem.data(self.seasons, length)
        extras = dict(problem.extras)
        y = problem.y - extras.pop("covariates") @ self.effects
        return replace(problem, y=y, extras=extras).data(self.seasons, length)

    def candidate(self, model: Any, on: Collection[str], room: Collection[str]) -> Candidate:
        """A setting's model, which has these parts on, in a structure with room for those."""
        model = switches.with_only(model, room)
        model = model if self.effects is None else replace(model, effects=self.effects)
        return Candidate(model, self.name_of(on), self.seasons)

    def name_of(self, on: Collection[str]) -> str:
        gaussian, adjective = next((_NAMES[part] for part in _NAMES if part in on), ("steps", ""))
        if CHANGES.isdisjoint(on):
            return "no change"
        if self.outline.coefficients() is not None:
            return f"{adjective} {self.name}".strip()
        return gaussian if self.name == "auto" else self.name


class Curved(Structure):
    """The structure of `curves`, which has no switches."""

    def candidate(self, model: Any, on: Collection[str], room: Collection[str]) -> Candidate:
        return Candidate(
            model if self.effects is None else replace(model, effects=self.effects), self.name, self.seasons
        )


class Searched(NamedTuple):
    """A structure, its settings, and its log marginal likelihood plus its log prior, in the user's units."""

    structure: Structure
    picks: Picks
    score: float

    @property
    def mode(self) -> Setting:
        return jax.tree.map(lambda column: column[:1], self.picks.settings)

    def candidate(self, row: int = 0, room: Collection[str] | None = None) -> Candidate:
        """One of the picks; by default in a structure that it shares with many others."""
        on = switches.parts_of(self.picks.settings.on[row])
        room = room or self.structure.room_for(on)
        return self.structure.candidate(jax.tree.map(operator.itemgetter(row), self.picks.models), on, room)

    def mixture(self) -> Mixture:
        problem, picks = self.structure.problem, self.picks
        count, parts = self.structure.effort.picked, switches.parts_of(self.structure.chances)
        return Mixture(
            problem,
            [self.candidate(row) for row in range(count)],
            [1 / count] * count,
            self.candidate(room=switches.parts_of(picks.settings.on[0]) | (parts & _FREE)),
            trace=np.array(picks.trace[np.isfinite(picks.trace)], float),
            converged=bool(picks.converged),
            log_bayes_factor=float(picks.log_bayes_factor),
        )


def _search_program(
    active: Flag,
    _: None,
    key: Key,
    outline: Any,
    data: Data,
    chances: Array,
    starts: Setting,
    in_mode: Flag,
    to_beat: Scalar,
    effort: Effort,
    *,
    parts: frozenset[str],
    changing: tuple[int, ...],
) -> tuple[Picks, None]:
    points = as_points(*masked(active, data))[0]
    if isinstance(outline, Joint):
        space: Space = SharedChanges.of(outline, points, chances)
    elif outline.transitions is not None:
        space = Curves.of(outline, points, chances)
    else:
        space = OneSeries.of(outline, points, chances, frozenset(parts), changing)
    # Filler is hopeless at once.
    to_beat = jnp.where(active, to_beat, jnp.inf)
    return pick(key, space, deseasonalised_points(outline, points), starts, in_mode, to_beat, effort), None


def search(
    structure: Structure,
    to_beat: float = -np.inf,
    first: Setting | None = None,
    alone: bool = False,
    weighs: bool = True,
) -> Work[Searched]:
    """Search a structure.

    Args:
        structure: The structure.
        to_beat: The score of the best other. It is given up if it cannot come near that.
        first: As for `switches.starts`.
        alone: Likewise.
        weighs: Whether to weigh settings, or else only to find the mode.
    """
    problem, chances = structure.problem, structure.chances
    dtype = problem.options.dtype
    starts = switches.starts(chances, problem.n, first, alone)
    shift = structure.log_prior - problem.log_jacobian()
    weighed, picked = structure.effort
    in_mode = np.isin(switches.Switches._fields, structure.in_mode) & (chances > 0)
    arguments = (
        problem.key(LEARN),
        problem.cast(
            structure.outline if structure.effects is None else replace(structure.outline, effects=None)
        ),
        structure.data(),
        chances.astype(dtype),
        starts._replace(sizes=starts.sizes.astype(dtype)),
        in_mode,
        np.asarray(to_beat - shift, dtype),
        Effort(np.int32(weighed * weighs), np.int32(picked)),
    )
    static: dict[str, Hashable] = {
        "parts": tuple(sorted(switches.parts_of(chances))),
        "changing": structure.changing,
    }
    slots = Ladder.of(most_kinds(structure.outline, structure.changing)).slots
    memory = problem.footprint(structure.outline, problem.sizes(structure.outline)).search(slots)
    (outcome,) = yield from problem.call(Stage.LEARNING, [Call(_search_program, arguments, static, memory)])
    picks = outcome.report
    return Searched(structure, picks, float(picks.log_marginal) + shift)
