"""Counts, proportions and regressions: level or sloping segments, a moving background, and no change."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import HOPELESS, MANY_GENTLE
from jaxcp.data.covariates import changing_columns, check_independent
from jaxcp.data.series import Series
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.candidates import run_dropping_failures
from jaxcp.fitting.choices import OnePreset
from jaxcp.fitting.options import Options
from jaxcp.fitting.penalties import PARAMETERS_OF_A_PERIOD
from jaxcp.fitting.pilots import draw_pilots
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem, each
from jaxcp.learning import coordinates
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.presets import sizing
from jaxcp.posterior.draws import rows_of
from jaxcp.posterior.residuals import departures

Candidates = Mapping[Problem, Candidate]

#: Standard errors in the residuals at which correlated or changing noise is tried. That costs only time, and
#: false changes and outliers can take up most of either, so a hint is enough.
_HINT = 1.0


@dataclasses.dataclass(frozen=True)
class LinearSearch(OnePreset):
    """A preset whose effects and seasons may change."""

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        problem, start = super().prepare(series, options)
        check_independent(series)
        return problem, start

    def candidates(self, backend: Backend, starts: Candidates) -> dict[Problem, list[Candidate]]:
        return self.search(
            backend, each(lambda problem, _: seasons.outlines(problem, may_change=True), starts)
        )

    def search(
        self,
        backend: Backend,
        patterns: Mapping[Problem, Seasons],
        to_beat: Mapping[Problem, float] | None = None,
    ) -> dict[Problem, list[Candidate]]:
        """Learn and score the candidates.

        Args:
            backend: What makes the calls.
            patterns: The seasons of each series. If they were searched for, they must prove their worth.
            to_beat: The score of a candidate under another law. Learning ends if that is out of reach.

        Returns:
            The candidates, scored as those of `auto` are.
        """
        bars = {problem: to_beat[problem] if to_beat else -np.inf for problem in patterns}
        found = self.variants(backend, patterns, bars)
        if not all(problem.options.learn for problem in patterns):
            return found
        searched = {
            problem: Seasons(patterns[problem][:-1])
            for problem in found
            if patterns[problem] and problem.options.periods is None
        }
        if searched:
            bars = {problem: max(bars[problem], best(found[problem]).score) for problem in searched}
            for problem, plain in self.search(backend, searched, bars).items():
                found[problem] = max(found[problem], plain, key=lambda own: best(own).score)
        return {problem: own for problem, own in found.items() if problem.error is None}

    def variants(
        self, backend: Backend, patterns: Mapping[Problem, Seasons], bars: Mapping[Problem, float]
    ) -> dict[Problem, list[Candidate]]:
        """The candidates with just these seasons. Each learns while it might come near its series' bar."""
        sloped = each(self._sized, patterns)
        level = each(lambda _, own: dataclasses.replace(own, model=sizing.without_slope(own.model)), sloped)
        if not all(problem.options.learn for problem in patterns):
            return {problem: [own] for problem, own in level.items()}
        found: dict[Problem, list[Candidate]] = {problem: [] for problem in level}

        def enter(starts: Candidates, variant: str | None) -> dict[Problem, Candidate]:
            name = variant and f"{variant} {self.preset.name}"
            starts = each(lambda _, own: dataclasses.replace(own, variant=name), starts)
            needed = {
                problem: max([bars[problem], *(own.score for own in found[problem])]) for problem in starts
            }
            learnt = _learnt(backend, starts, needed)
            for problem, own in learnt.items():
                found[problem].append(own)
            return learnt

        def correlated(problem: Problem, leader: Candidate) -> Candidate:
            start = (sloped if leader.model.scales[1] else level)[problem]
            return dataclasses.replace(
                start, model=sizing.with_correlation(start.model, typical_exposure(problem))
            )

        def wandering(problem: Problem, start: Candidate) -> Candidate:
            spacing = problem.standardisation.length_in(problem.series.spacing)
            return dataclasses.replace(
                start, model=sizing.with_drift(start.model, typical_exposure(problem), spacing)
            )

        def volatile(problem: Problem, leader: Candidate) -> Candidate:
            start = correlated(problem, leader)
            if leader.model.drift is not None and leader.model.drift.any():
                start = wandering(problem, start)
            return dataclasses.replace(start, model=sizing.with_changing_noise(start.model))

        enter(level, None)
        enter(sloped, "trending")
        hints = _hints(backend, each(lambda _, own: best(own), found))
        moving = each(
            correlated, {problem: best(found[problem]) for problem, own in hints.items() if own.correlation}
        )
        enter(moving, "correlated")
        enter(each(wandering, moving), "wandering")
        enter(
            each(volatile, {problem: best(found[problem]) for problem, own in hints.items() if own.spread}),
            "volatile",
        )
        unchanging = _scored(backend, each(lambda _, own: best(own).without_changes(), found))
        return {problem: [*found[problem], own] for problem, own in unchanging.items()}

    def _sized(self, problem: Problem, patterns: Seasons) -> Candidate:
        observed = problem.series.observed
        changing = changing_columns(problem.series, problem.options.fixed_effects)
        data = problem.x[observed], problem.y[observed], rows_of(problem.extras, observed)
        outline = self.preset.outline(problem.extras)
        model = sizing.sized(outline, *data, patterns, changing, problem.options.dtype)
        problem.check_room_to_start(model)
        return Candidate(model, self.preset)


def best(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


class _Hints(NamedTuple):
    """Whether a model's residuals suggest that the noise is correlated, and that its spread changes."""

    correlation: bool
    spread: bool


def _hints(backend: Backend, leaders: Candidates) -> dict[Problem, _Hints]:
    """Changes can take either up, and so many of them are a hint of both."""
    found = {}
    for problem, pilot in run_dropping_failures(draw_pilots, backend, leaders).items():
        posterior = pilot.sample.posterior
        changes = len(posterior.starts) / posterior.draws - 1
        usual = departures(pilot.scores[problem.series.observed & (pilot.outliers < 0.5)], 3 * changes + 1)
        has_noise_scale = leaders[problem].model.model_traits().has_noise_scale
        is_busy = changes > MANY_GENTLE
        found[problem] = _Hints(
            is_busy or usual.correlation.score > _HINT,
            has_noise_scale and (is_busy or usual.spread.score > _HINT),
        )
    return found


def typical_exposure(problem: Problem) -> float:
    """The typical exposure or number of trials."""
    return 1.0 if problem.series.sizes is None else float(np.median(problem.series.sizes))


def _penalty(problem: Problem, candidate: Candidate) -> float:
    """As `penalties.penalty`. The effects have a prior, so the evidence has already paid for them."""
    model = candidate.model
    learnt = np.count_nonzero(coordinates.values(model)[candidate.free(())])
    learnt += candidate.variant == NO_CHANGE_NAME
    periods = len(model.seasons) * (problem.options.periods is None)
    width = sizing.log_prior_width(model, typical_exposure(problem))
    return np.log(learnt) + 0.5 * PARAMETERS_OF_A_PERIOD * periods * np.log(problem.n) - width


def _learnt(backend: Backend, starts: Candidates, bars: Mapping[Problem, float]) -> dict[Problem, Candidate]:
    needed = each(lambda problem, start: bars[problem] - HOPELESS + _penalty(problem, start), starts)
    return _scored(backend, stages.learn(backend, starts, to_reach=needed))


def _scored(backend: Backend, candidates: Candidates) -> dict[Problem, Candidate]:
    scored = {}
    for problem, evidence in stages.log_evidences(backend, candidates).items():
        own = candidates[problem]
        scored[problem] = dataclasses.replace(own, score=evidence + own.log_prior - _penalty(problem, own))
    return scored
