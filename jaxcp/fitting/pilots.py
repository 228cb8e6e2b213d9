"""A pilot sample: a few draws from a candidate, and what its residuals say to the search."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import NEARBY
from jaxcp.data.covariates import changing_columns
from jaxcp.fitting import redrawing, screening
from jaxcp.fitting.problem import Candidate, Problem
from jaxcp.fitting.stages import Sample
from jaxcp.models.blocks.season import Seasons
from jaxcp.posterior import offsets, stability
from jaxcp.posterior.readout import Readout

#: The places at which a normal density is summed across the values that round to one.
_ACROSS = (np.arange(16) + 0.5) / 16 - 0.5

#: The σ of the values before they were rounded is tried at these shares of the σ that was fitted.
_SHARES = (0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """A candidate of `auto`, and a sample from it."""

    problem: Problem
    candidate: Candidate
    sample: Sample

    @property
    def outliers(self) -> np.ndarray:
        return np.zeros(self.problem.n) if self.sample.outliers is None else self.sample.outliers

    @property
    def scores(self) -> np.ndarray:
        """The standardised residuals."""
        return Readout(self.sample.posterior, self.problem.series, self.outliers, literal=False).scores()

    def instability(self) -> stability.Instability:
        series = self.problem.series
        changing = changing_columns(series, self.problem.options.fixed_effects)
        model = self.sample.posterior.sources[0].model
        return stability.instability(model, series, self.scores, self.outliers, changing)

    def refined_seasons(self) -> Seasons:
        """The candidate's seasons, with the amplitudes that suit its changes and its noise."""
        posterior = self.sample.posterior
        model = posterior.sources[0].model
        regression = offsets.Regression(posterior, self.problem.series, model, ["seasons"], self.outliers)
        steps = regression.correction().reshape(-1, 2) / self.problem.standardisation.units.y_scale
        seasons = self.candidate.seasons
        parts = np.split(steps, np.cumsum([season.harmonics for season in seasons]))
        return Seasons(
            replace(season, amplitudes=season.amplitudes + part)
            for season, part in zip(seasons, parts, strict=False)
        )

    @property
    def width(self) -> float:
        """Of the range of values that round to one whole number; or to one step, if those are coarser."""
        return max(
            self.candidate.model.resolution.step * abs(self.problem.standardisation.units.y_scale), 1.0
        )

    @property
    def log_widths(self) -> float:
        """From a log density of the values to their log probability, if it is flat across each `width`."""
        return np.count_nonzero(self.problem.series.observed) * math.log(self.width)

    def log_mass_gain(self) -> float:
        """From the candidate's log evidence, in the user's units, to the log probability of whole numbers.

        The filter's density for a rounded value is only a lower bound on its probability. This replaces it
        at each point by the normal's mass over the values that round to it, about the fitted curve. A long
        run of one value that the noise could not give, as when a machine is off, is certain: so it would be
        for counts, if the value were 0.
        """
        problem = self.problem
        unit = abs(problem.standardisation.units.y_scale)
        resolution = self.candidate.model.resolution
        counted = problem.series.observed & (self.outliers < 0.5)
        sd = self.sample.posterior.mean_noise_sd()[counted]
        scores = self.scores[counted]
        blur = (resolution.variance(problem.extras.get("repeated", np.zeros(problem.n))) * unit**2)[counted]
        width = self.width
        fitted = -np.sum(np.log(sd) + (scores**2 + blur / sd**2) / 2)

        is_noisy = ~(_in_long_runs(problem.series.y)[counted] & (sd > width))

        # Rounding can have added no more than this to σ².
        least = np.sqrt(np.maximum(sd**2 - width**2, (width / len(_ACROSS)) ** 2))

        def log_mass(share: float) -> float:
            narrower = np.maximum(share * sd, least)
            logs = -0.5 * ((scores * sd + width * _ACROSS[:, None]) / narrower) ** 2
            masses = np.logaddexp.reduce(logs) - np.log(len(_ACROSS) * narrower)
            return float(np.where(is_noisy, masses, math.log(math.sqrt(2 * math.pi) / width)).sum())

        return max(map(log_mass, _SHARES)) - fitted + self.log_widths


def _in_long_runs(y: np.ndarray) -> np.ndarray:
    runs = np.cumsum(np.diff(y, prepend=np.nan) != 0)
    return np.bincount(runs)[runs] >= NEARBY


def draw_pilots(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, Pilot]:
    """A pilot sample from each series' candidate."""
    samples = redrawing.redraw(backend, screening.few_draws(backend, candidates))
    return {problem: Pilot(problem, candidates[problem], sample) for problem, sample in samples.items()}
