"""Counts, proportions and regressions: level segments against sloping ones, and against no change."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import HOPELESS
from jaxcp.data.covariates import changing_columns, check_independent
from jaxcp.data.series import Series
from jaxcp.fitting import seasons, stages
from jaxcp.fitting.choices import OnePreset
from jaxcp.fitting.options import Options
from jaxcp.fitting.penalties import PARAMETERS_OF_A_PERIOD
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem, each
from jaxcp.learning import coordinates
from jaxcp.models.gaussian.blocks.season import Seasons
from jaxcp.models.linear import sizing
from jaxcp.models.linear.presets import COUNTS
from jaxcp.posterior.draws import rows_of

Candidates = Mapping[Problem, Candidate]

#: What `fixed=` called the hyperparameters of `"counts"` when that was a `PiecewiseRate`.
_RATE_NAMES = {"rate": "scales[0]", "shape": "scales[0]", "stiffness": "kinds[0].step"}


@dataclasses.dataclass(frozen=True)
class LinearSearch(OnePreset):
    """A preset of the linear families."""

    def prepare(self, series: Series, options: Options) -> tuple[Problem, Candidate]:
        if self.preset is COUNTS:
            names = [options.fixed] if isinstance(options.fixed, str) else options.fixed
            options = dataclasses.replace(options, fixed=[_RATE_NAMES.get(name, name) for name in names])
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
            to_beat: The score of a rival from another family. Learning ends if that is out of reach.

        Returns:
            The candidates, scored as those of `auto` are.
        """
        sloped = each(self._sized, patterns)
        level = each(lambda _, own: dataclasses.replace(own, model=sizing.without_slope(own.model)), sloped)
        if not all(problem.options.learn for problem in patterns):
            return {problem: [own] for problem, own in level.items()}
        bars = {problem: to_beat[problem] if to_beat else -np.inf for problem in patterns}
        level = _learnt(backend, level, bars)
        bars = {problem: max(bars[problem], own.score) for problem, own in level.items()}
        trending = f"trending {self.preset.name}"
        sloped = _learnt(
            backend,
            {problem: dataclasses.replace(sloped[problem], variant=trending) for problem in level},
            bars,
        )
        found = {problem: [level[problem], own] for problem, own in sloped.items()}
        unchanging = _scored(backend, each(lambda _, own: best(own).without_changes(), found))
        found = {problem: [*found[problem], own] for problem, own in unchanging.items()}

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


def _penalty(problem: Problem, candidate: Candidate) -> float:
    """As `penalties.penalty`. The effects have a prior, so the evidence has already paid for them."""
    model = candidate.model
    learnt = np.count_nonzero(coordinates.values(model)[candidate.free(())])
    learnt += candidate.variant == NO_CHANGE_NAME
    periods = len(model.seasons) * (problem.options.periods is None)
    sizes = problem.series.sizes
    width = sizing.log_prior_width(model, 1.0 if sizes is None else float(np.median(sizes)))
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
