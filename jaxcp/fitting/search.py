"""Which structures of the default model are searched for a series. The best marginal likelihood wins.

The spectrum and the residuals only propose a structure. Whether it is taken is for its evidence to say.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxcp.core import tuned
from jaxcp.core.pytree import replace
from jaxcp.data.covariates import changing_columns
from jaxcp.data.spectrum import cycle_period
from jaxcp.errors import InputError
from jaxcp.fitting import pipeline, seasons
from jaxcp.fitting.averaging import Curved, Searched, Structure, search
from jaxcp.fitting.problem import Problem
from jaxcp.fitting.sizes import FEW_DRAWS
from jaxcp.fitting.stages import Sample
from jaxcp.fitting.structures import outline_of, problem_for, structure_of, with_refined_offsets
from jaxcp.fitting.work import Work
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Season, Seasons
from jaxcp.models.kinds import SEASON
from jaxcp.models.lengths import expected_changes
from jaxcp.models.presets import curves
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.named import AUTO, COUNTS, CURVES, PROPORTIONS, REGRESSION
from jaxcp.models.presets.settings import Setting
from jaxcp.models.presets.switches import CURVING, Switches, parts_of
from jaxcp.posterior import stability
from jaxcp.posterior.readout import Readout

_LOG_RIVAL = math.log(tuned.RIVAL)


class Search:
    """The structures that have been searched for one series.

    Attributes:
        weighs: Whether settings are weighed, or else only the modes are wanted.
        pilots: For those that have offsets, a few draws from the mode.
    """

    def __init__(self, weighs: bool = True) -> None:
        self.weighs = weighs
        self.found: list[Searched] = []
        self.pilots: dict[Structure, Sample] = {}

    @property
    def best(self) -> Searched:
        return max(self.found, key=lambda own: own.score)

    def _lead(self) -> Setting | None:
        """The best mode so far, with the changes in coefficients that its own structure may have lacked."""
        switched = [own for own in self.found if not isinstance(own.structure, Curved)]
        if not switched:
            return None
        on, sizes = max(switched, key=lambda own: own.score).mode
        return Setting(on | np.isin(Switches._fields, ["effect_changes", "season_changes"]), sizes)

    def _scored(self, structure: Structure, mode: Setting | None = None) -> Work[Searched]:
        """Search from one mode; or else from the usual starts, and from the best mode so far."""
        # A lone start may be far from its mode, and is cheap to follow there.
        bar = max((own.score for own in self.found if mode is None), default=-np.inf)
        found = yield from search(structure, bar, mode or self._lead(), mode is not None, self.weighs)
        if np.isfinite(found.score):
            self.found.append(found)
        else:
            structure.problem.log.dropped[structure.name] = "its evidence is not finite"
        return found._replace(score=found.score if np.isfinite(found.score) else -np.inf)

    def with_seasons(
        self, problem: Problem, preset: Preset, finds_seasons: bool, log_prior: float = 0.0
    ) -> Work[None]:
        """Search one law. Seasons that the spectrum proposed are also left out, from the weakest up."""
        searched = finds_seasons and problem.options.periods is None
        patterns = Seasons()
        if searched or problem.options.periods:
            patterns = seasons.outlines(problem, may_change=problem.model.coefficients() is not None)
        patterns = Seasons(map(self._with_harmonics, patterns))
        # A regression on nothing is a structure that has been searched already.
        fewest = int(preset is REGRESSION and bool(self.found) and not problem.series.covariates)
        for count in range(len(patterns), fewest - 1, -1) if searched else [len(patterns)]:
            # Laplace's approximation, for a frequency that is determined to about n^(-3/2).
            in_periods = -1.5 * math.log(problem.n) * count * searched
            structure = structure_of(problem, preset, Seasons(patterns[:count]), log_prior + in_periods)
            yield from self.with_offsets(structure)

    def _with_harmonics(self, season: Season) -> Season:
        """With as many as the best structure so far found it worth. x spans about 1."""
        known = self.best.structure.seasons if self.found else ()
        same = [own.harmonics for own in known if abs(1 / own.period - 1 / season.period) < 1]
        return Season(season.period, max([season.harmonics, *same]))

    def with_offsets(self, structure: Structure) -> Work[Searched]:
        """Constant seasons and effects are refined given the mode's changes, and are integrated out."""
        if structure.effects is None and not structure.seasons:
            return (yield from self._scored(structure))
        problem = structure.problem
        rough = yield from search(structure, first=self._lead(), weighs=False)
        if not np.isfinite(rough.score):
            return (yield from self._scored(structure))
        pilot = yield from pipeline.pilot(problem, rough.candidate(), min(FEW_DRAWS, problem.options.draws))
        refined = with_refined_offsets(structure, pilot)
        self.pilots[refined] = pilot
        return (yield from self._scored(refined, mode=rough.mode))

    def with_changing_offsets(self) -> Work[None]:
        """Try effects or seasons that change. A season that was left out may have lost by being constant."""
        piloted = [own for own in self.found if own.structure in self.pilots]
        if not piloted:
            return
        structure = max(piloted, key=lambda own: own.score).structure
        problem, pilot = structure.problem, self.pilots[structure]
        model: Any = pilot.posterior.sources[0].model
        scores = Readout(pilot.posterior, problem.series, pilot.outlying).scores()
        changing = changing_columns(problem.series, problem.options.fixed_effects)
        found = stability.instability(model, problem.series, scores, pilot.outlying, changing)
        if found.in_seasons > tuned.SUSPICIOUS:
            yield from self._scored(_with_drifting_season(structure, scores, in_shape=False))
        if max(found.in_effects, found.in_seasons) > tuned.SUSPICIOUS or _may_follow_a_season(pilot):
            for in_logs in sorted({own.structure.problem.standardisation.in_logs for own in self.found}):
                yield from self.rival(problem, REGRESSION, in_logs, _LOG_RIVAL * (1 + in_logs))
        if structure.seasons and _changes_in_seasons(self.best) > tuned.BRIEF:
            reshaping = _with_drifting_season(structure, scores, in_shape=True)
            if 1 < reshaping.outline.seasons[0].harmonics <= tuned.MOST_RESHAPING:
                yield from self._scored(reshaping)

    def beyond_switches(self) -> Work[None]:
        """Try what the structures so far suggest: effects or seasons that change, a cycle, and curves."""
        leader = self.best
        structure = leader.structure
        problem = structure.problem
        yield from self.with_changing_offsets()
        if (cycling := _with_cycle(structure)) is not None:
            yield from self.with_offsets(cycling)
        if _may_be_curved(leader):
            outline = outline_of(problem, CURVES)
            curved = Curved(
                problem,
                CURVES.name,
                outline,
                {},
                # It is another way for the slope to drift, and is no likelier.
                structure.log_prior + math.log(tuned.CHANCES["slope_drift"]),
                structure.seasons,
                structure.effects,
            )
            yield from self._scored(curved, curves.first_setting())

    def rival(self, problem: Problem, preset: Preset, in_logs: bool, log_prior: float) -> Work[None]:
        """Search another law, if the series is one that it can take."""
        try:
            own = problem_for(problem.series, problem.options, preset, in_logs, problem.log)
        except InputError as error:
            problem.log.dropped[preset.name] = str(error).partition(":")[0]
        else:
            yield from self.with_seasons(own, preset, True, log_prior)


def best_of(problem: Problem, preset: Preset, tries_counts: bool) -> Work[Searched]:
    """The search for a preset. Only `auto` looks beyond its own law."""
    found = Search()
    yield from found.with_seasons(problem, preset, preset is AUTO or problem.model.coefficients() is not None)
    if preset is AUTO and problem.options.scale is None and _log_scale_could_matter(problem):
        yield from found.rival(problem, AUTO, True, _LOG_RIVAL)
    if preset is AUTO and found.found:
        yield from found.beyond_switches()
    if preset is AUTO and tries_counts and (discrete := _discrete_preset(problem)):
        yield from found.rival(problem, discrete, False, -_log_mass_over_density(problem))
    if not found.found:
        raise problem.failure("the evidence")
    return found.best


def _may_be_curved(leader: Searched) -> bool:
    """Whether it follows the series by bending at every turn, or by many slopes of its own."""
    on = parts_of(leader.mode.on[0])
    changes = expected_changes(leader.candidate().model.lengths, leader.structure.problem.n)
    return "slope_drift" in on or (changes > tuned.MANY_CHANGES and not on.isdisjoint(CURVING | {"ramps"}))


def _may_follow_a_season(pilot: Sample) -> bool:
    """Whether a segment is shorter than a period. Its own line can then hide a change in the pattern."""
    posterior = pilot.posterior
    lengths = posterior.x[posterior.ends - 1] - posterior.x[posterior.starts]
    model: Any = posterior.sources[0].model
    period = max((own.period for own in model.seasons), default=0)
    return int((lengths < period).sum()) > posterior.draws / 2


def _changes_in_seasons(found: Searched) -> float:
    """How many sudden ones its mode expects. Several may be following a slow change of shape."""
    model = found.candidate().model
    share = sum(kind.probability for kind in model.kinds if kind.name == SEASON)
    return float(share * expected_changes(model.lengths, found.structure.problem.n))


def _with_drifting_season(structure: Structure, scores: np.ndarray, in_shape: bool) -> Structure:
    """The structure in which the least steady season drifts: in size and timing, or else in every wave."""
    x = structure.problem.x
    drifting = max(
        structure.seasons, key=lambda own: stability.unsteadiness(np.asarray(own.waves(x)), scores)
    )
    drifting_one = replace(drifting, drift=np.ones(2 - in_shape))
    return dataclasses.replace(
        structure,
        name="evolving season",
        outline=replace(structure.outline, seasons=(drifting_one,)),
        prior={**structure.prior, **dict.fromkeys(CURVING, 0.0)},
        # The filter integrates out what drifts, and so that is not paid for twice.
        log_prior=structure.log_prior + _LOG_RIVAL + drifting_one.size * structure.coefficient_cost,
        seasons=Seasons(own for own in structure.seasons if own is not drifting),
    )


def _with_cycle(structure: Structure) -> Structure | None:
    """If the spectrum has a broad peak, the structure with a cycle in place of any season found there."""
    problem = structure.problem
    periods = problem.options.periods
    # Error bars describe independent noise, and `period=[]` says that nothing comes round again.
    if "yerr" in problem.extras or periods == ():
        return None
    observed = problem.series.observed
    y = problem.y - structure.seasons.regression(problem.x, {})
    y = y if structure.effects is None else y - problem.extras["covariates"] @ structure.effects
    if (period := cycle_period(problem.x[observed], y[observed])) is None:
        return None
    kept = Seasons(
        own
        for own in structure.seasons
        if periods or abs(np.log(own.period / period)) > np.log(tuned.CYCLE_BAND)
    )
    log_prior = _LOG_RIVAL * (1 + problem.standardisation.in_logs) - 1.5 * math.log(problem.n) * len(kept) * (
        not periods
    )
    # Here it is the swings that may be uneven, and σ sets their size.
    uneven = {"uneven": 0.0, "noise_drift": tuned.CHANCES["uneven"]}
    return dataclasses.replace(
        structure,
        name="cycle",
        outline=replace(structure.outline, cycle=Cycle(period)),
        prior={**structure.prior, **dict.fromkeys([*CURVING, "autoregression"], 0.0), **uneven},
        log_prior=log_prior,
        seasons=kept,
    )


def _log_scale_could_matter(problem: Problem) -> bool:
    """If the noise goes with the level, the log scale gains about n times the variance of the logarithms."""
    y = problem.series.y[problem.series.observed]
    return "yerr" not in problem.extras and y.min() > 0 and len(y) * np.log(y).var() > -_LOG_RIVAL


def _discrete_preset(problem: Problem) -> Preset | None:
    """The family that the values may belong to. Counts vary at least as much as Poisson's do."""
    y = problem.series.y[problem.series.observed]
    if "yerr" in problem.extras or y.min() < 0 or y.max() > 2**53 or (y % 1).any() or np.ptp(y) == 0:
        return None
    if problem.options.scale == "linear":
        return None
    if y.max() == 1:
        return PROPORTIONS
    return COUNTS if np.mean(np.diff(y) ** 2) / 2 > tuned.UNDERDISPERSED * y.mean() else None


def _log_mass_over_density(problem: Problem) -> float:
    """From the log density that a normal law gives to whole numbers, to about their log probability.

    Each value stands for a range as wide as their step. And the filter adds the variance of that range to its
    squared error, which lowers the density: at most by as much as a normal law misses a uniform one.
    """
    observed = problem.series.observed
    found = problem.fineness
    y = problem.y[observed]
    blur = found.step**2 / 12 + found.repeat_sd**2 * np.mean(np.diff(y) == 0)
    lowered = np.log(min(1 + 2 * blur / np.mean(np.diff(y) ** 2), 2 * np.pi * np.e / 12)) / 2
    step = (
        np.diff(np.unique(problem.series.y[observed])).min()
        if found.step * abs(problem.standardisation.units.y_scale) > 1
        else 1
    )
    return float(
        len(y)
        * (lowered + np.log(min(step, max(found.step * abs(problem.standardisation.units.y_scale), 1))))
    )
