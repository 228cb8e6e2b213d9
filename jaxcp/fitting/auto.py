"""`model="auto"`: a table of candidates, each of which is learnt if the data give reason to try it.

The plain presets get a short pilot run each. The others learn only for as long as they could still win, and
then the plain ones go on if they could.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import HOPELESS, MANY_CHANGES, MOSTLY, PILOT_STEPS
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.fitting import other_laws, periodic, seasons, stages
from jaxcp.fitting.candidates import (
    Tried,
    alive,
    enter,
    leaders,
    learn_while_competitive,
    run_dropping_failures,
)
from jaxcp.fitting.choices import OnePreset
from jaxcp.fitting.comparing import compare
from jaxcp.fitting.linear import LinearSearch
from jaxcp.fitting.options import Options
from jaxcp.fitting.penalties import crowding, is_busy
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.fitting.screening import Verdict, mean_changes, screen
from jaxcp.learning.stopping import MOST_STEPS
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.description import coefficients_of
from jaxcp.models.presets import variants
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.linear import COUNTS, PROPORTIONS
from jaxcp.models.presets.polynomial import (
    AUTO,
    CURVES,
    LINES,
    PAPER,
    STAIRS_DOWN,
    STAIRS_UP,
    STEPS,
    VARIANCE,
    WANDER,
    preset_for,
)
from jaxcp.models.protocols import Family
from jaxcp.models.records import Extras


class Entry(NamedTuple):
    """A row of the table of candidates.

    Attributes:
        wanted: Whether what has been tried so far gives reason to try it.
        simplifies: A preset whose learnt model it starts from, and the Taylor coefficients that it drops.
    """

    preset: Preset
    wanted: Callable[[Problem, Tried], bool] = lambda problem, tried: True
    simplifies: tuple[Preset, tuple[int, ...]] | None = None


def _climbs(sign: int) -> Callable[[Problem, Tried], bool]:
    """Whether the series mostly goes this way, and a line beats steps: it may be a staircase."""

    def wanted(problem: Problem, tried: Tried) -> bool:
        observed = problem.series.observed
        ranks = pd.Series(problem.y[observed]).rank().to_numpy()
        # Their correlation with the order of the points, were there no ties.
        rise = 12 * np.cov(np.arange(len(ranks)), ranks, ddof=0)[0, 1] / len(ranks) ** 2
        return bool(
            sign * rise > MOSTLY and tried.score(LINES) > max(tried.score(STEPS), tried.score() - HOPELESS)
        )

    return wanted


def _may_be_curved(problem: Problem, tried: Tried) -> bool:
    """Whether curvature helped, or else slopes did and even `wander` must spend many changes on them."""
    if WANDER.name not in tried:
        return False
    if tried.score(PAPER) > max(tried.score(LINES), tried.score() - HOPELESS):
        return True
    busy = problem.n / variants.segment_length(tried[WANDER.name].model) > MANY_CHANGES
    return busy and tried.score(WANDER, LINES) > tried.score(VARIANCE, STEPS) + HOPELESS


#: These share one compiled model.
_PLAIN = (
    Entry(PAPER),
    Entry(LINES, simplifies=(PAPER, (2,))),
    Entry(STEPS, lambda _, tried: tried.score(LINES) > tried.score() - HOPELESS, (LINES, (1, 2))),
)

#: For a series in which the plain ones leave something to explain.
_FLEXIBLE = (Entry(VARIANCE), Entry(WANDER), Entry(STAIRS_UP, _climbs(1)), Entry(STAIRS_DOWN, _climbs(-1)))

#: The costliest, which is tried once any false season has been found out.
_CURVED = Entry(CURVES, _may_be_curved)


@dataclasses.dataclass(frozen=True)
class Search(OnePreset):
    """`model="auto"`. Candidates can be compared only once learnt, so without learning it is one preset.

    Attributes:
        stays_gaussian: Whether to try no other family, unless an exposure or trials call for one.
    """

    preset: Preset = AUTO
    stays_gaussian: bool = False

    @property
    def searches(self) -> bool:
        return True

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if options.learn and options.fixed:
            raise InputError(
                "fixed= names the hyperparameters of one model, and auto tries several: "
                "choose a preset or a model"
            )
        if (preset := preset_for(series.extras)) is not AUTO:
            return LinearSearch(preset).prepare(series, options)
        return super().prepare(series, options)

    def models(self, start: Family, extras: Extras) -> list[Family]:
        return [start, WANDER.outline(extras), CURVES.outline(extras)]

    def candidates(
        self, backend: Backend, starts: Mapping[Problem, Candidate]
    ) -> dict[Problem, list[Candidate]]:
        found: other_laws.Found = {}
        for preset in (COUNTS, PROPORTIONS):
            own = {problem: start for problem, start in starts.items() if start.preset is preset}
            found |= LinearSearch(preset).candidates(backend, own)
        starts = {problem: start for problem, start in starts.items() if start.preset is self.preset}
        if not all(problem.options.learn for problem in starts):
            return found | super().candidates(backend, starts)
        gaussian, unsteady = _search(backend, starts)
        return found | (
            gaussian if self.stays_gaussian else other_laws.compare_laws(backend, gaussian, unsteady)
        )

    def for_monitoring(self, model: Family, least_scales: Float[np.ndarray, "3"], hazard: float) -> Family:
        # The linear presets all make ready in the same way.
        preset = self.preset if coefficients_of(model) is None else COUNTS
        return preset.for_monitoring(model, least_scales, hazard)  # type: ignore[arg-type]


def _search(backend: Backend, outlines: Mapping[Problem, Candidate]) -> tuple[other_laws.Found, set[Problem]]:
    """Find each series' seasons, and learn the Gaussian candidates.

    Args:
        backend: What makes the calls.
        outlines: The outline of `AUTO` for each series.

    Returns:
        Every candidate that was tried, scored by its evidence less a penalty on its freedom; and the series
        whose effects or seasons seem to change.
    """
    tried = each(lambda problem, outline: Tried(seasons.estimated(problem, outline.model)), outlines)
    _explore(backend, tried)
    tried |= _without_false_seasons(backend, tried)
    tried |= _without_false_seasons(backend, _try_curves(backend, tried))
    periodic.drop_weak_seasons(backend, tried)
    unsteady = periodic.check_offsets(backend, tried)
    periodic.try_cycles(
        backend, {problem: found for problem, found in alive(tried).items() if found.is_doubtful}
    )
    compare(backend, alive(tried))
    return each(_candidates, tried), unsteady


def _candidates(problem: Problem, tried: Tried) -> list[Candidate]:
    if not tried:
        raise problem.failure("every model's evidence")
    return list(tried.values())


def _is_plain(candidate: Candidate) -> bool:
    return any(candidate.preset is entry.preset for entry in _PLAIN)


def _explore(backend: Backend, tried: Mapping[Problem, Tried]) -> None:
    """Add the plain presets to those `tried`, and the flexible ones where those leave something over."""
    for entry in _PLAIN:
        _enter(backend, entry, tried, PILOT_STEPS)
    # Slight changes count here too, hence the margin. Beyond it, draws would be costly and could only agree.
    sparse = {
        problem: own
        for problem, own in leaders(tried).items()
        if _is_plain(own) and problem.n / variants.segment_length(own.model) <= MANY_CHANGES**2
    }
    verdicts = run_dropping_failures(screen, backend, sparse)
    doubtful = {
        problem: found for problem, found in tried.items() if verdicts.get(problem) is not Verdict.PLAIN
    }
    for found in doubtful.values():
        found.is_doubtful = True
        for name in [name for name, own in found.items() if _is_plain(own) and is_busy(own)]:
            found.set_aside(name)
    # Of the flexible ones, `wander` is the likeliest to be drawn from, and the slowest to compile.
    if first := next((problem for problem in doubtful if problem.error is None), None):
        stages.compile_drawing_ahead(backend, first, first.outline(WANDER, doubtful[first].seasons))
    for entry in _FLEXIBLE:
        _enter(backend, entry, doubtful)

    for name in (entry.preset.name for entry in _PLAIN):
        of_preset = {problem: found[name] for problem, found in tried.items() if name in found}
        learn_while_competitive(
            backend, {problem: own for problem, own in of_preset.items() if own.paused}, tried
        )
        # The evidence can hardly tell an outlier from a pair of jumps, but a level takes three points.
        for problem in (problem for problem in of_preset if verdicts.get(problem) is Verdict.SPIKY):
            tried[problem].mark_down(name, HOPELESS)


def _enter(backend: Backend, entry: Entry, tried: Mapping[Problem, Tried], pause: int = MOST_STEPS) -> None:
    """Learn one row of the table, on the series that want it and have not had it."""
    preset = entry.preset
    wanting = {
        problem: found
        for problem, found in tried.items()
        if problem.error is None and preset.name not in found and entry.wanted(problem, found)
    }
    if entry.simplifies is None:
        enter(backend, preset, wanting, pause)
        return
    source, orders = entry.simplifies
    starts = {
        problem: Candidate(variants.without_orders(found[source.name].model, orders), preset, found.seasons)
        for problem, found in wanting.items()
        if source.name in found
    }
    learn_while_competitive(backend, starts, tried, search=False, pause=pause)


def _try_curves(backend: Backend, tried: Mapping[Problem, Tried]) -> dict[Problem, Tried]:
    """Add `curves`, and give the series in which it leads."""
    _enter(backend, _CURVED, tried)
    leading = {problem: own for problem, own in leaders(tried).items() if own.preset is CURVES}
    # How often it changes depends on how it moves among its tiers, which only its draws show.
    for problem, changes in run_dropping_failures(mean_changes, backend, leading).items():
        own = leading[problem]
        length = problem.n / (changes + 1)
        tried[problem].mark_down(CURVES.name, crowding(problem.n, own, length) - crowding(problem.n, own))
        if is_busy(own, length):
            tried[problem].set_aside(CURVES.name)
    return {problem: tried[problem] for problem in leading if tried[problem].best.preset is CURVES}


def _without_false_seasons(backend: Backend, tried: Mapping[Problem, Tried]) -> dict[Problem, Tried]:
    """A season that was searched for must beat the same model without it. If not, the search starts again."""
    plain = {}
    comparisons = {}
    for problem, best in leaders(tried).items():
        if best.seasons and problem.options.periods is None and best.preset is not None:
            plain[problem] = problem.outline(PAPER if _is_plain(best) else best.preset)
            comparisons[problem] = Tried(Seasons(), seasonal=best)
    learn_while_competitive(backend, stages.scale(backend, plain), comparisons)
    winners = {problem: found for problem, found in comparisons.items() if not found.best.seasons}
    for found in winners.values():
        del found["seasonal"]
    _explore(backend, winners)
    return winners
