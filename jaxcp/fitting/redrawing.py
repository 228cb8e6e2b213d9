"""The stage that draws the paths of wandering curves, and keeps only their summaries."""

import dataclasses

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.fitting.problem import Problem
from jaxcp.fitting.stages import Sample
from jaxcp.fitting.work import Stage, Work
from jaxcp.models.records import Sweep
from jaxcp.posterior.draws import NoisePath, Wander
from jaxcp.posterior.wander import Changes, Report, Windows


class _Summaries:
    """What is read off one sample's paths as they pass, in the engine's units."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        assert sample.recipe is not None
        self._problem = problem
        self._sample = sample
        self._recipe = sample.recipe
        posterior = sample.posterior
        self.windows = Windows(sample.recipe, Changes(posterior.offsets, posterior.starts, posterior.kinds))
        self._traits = sample.recipe.model.model_traits()
        hidden = self._traits.hidden - self._traits.coefficients
        self._total = np.zeros((posterior.terms + hidden * self._traits.hidden_in_curve, problem.n))
        self._outliers: PerPoint | None = None
        self._at_starts = np.zeros_like(posterior.coefficients)
        self._before_starts = np.zeros_like(posterior.coefficients)
        self._last = np.zeros((posterior.draws, posterior.terms + hidden))
        self._noise_total = np.zeros(problem.n)
        self._noise_at_starts = np.zeros_like(posterior.noise_sd)
        self._noise_before_starts = np.zeros_like(posterior.noise_sd)
        self._last_noise = np.zeros(posterior.draws)

    def take(self, reports: list[Report]) -> None:
        """Read the reports of the windows' next step."""
        windows = self.windows
        window, sweep = windows.steps[windows.made]
        windows.take(windows.made, reports)
        if sweep != Sweep.DRAW:
            return
        points = windows.points(window)
        count = points.stop - points.start
        terms = self._sample.posterior.terms
        rows, inside = windows.segments(window)
        for group, report in enumerate(reports):
            draws = windows.draws(group)
            cells = np.nonzero(inside[draws])
            self._total[:, points] += report.total[: len(self._total), :count]
            if report.outliers is not None:
                self._outliers = np.zeros(self._problem.n) if self._outliers is None else self._outliers
                self._outliers[points] += report.outliers[:count]
            self._at_starts[rows[draws][cells]] = report.at_starts[cells][:, :terms]
            self._before_starts[rows[draws][cells]] = report.before_starts[cells][:, :terms]
            self._last[draws] = report.last[: draws.stop - draws.start]
            if (noise := report.noise) is not None:
                self._noise_total[points] += noise.total[:count]
                self._noise_at_starts[rows[draws][cells]] = noise.at_starts[cells]
                self._noise_before_starts[rows[draws][cells]] = noise.before_starts[cells]
                self._last_noise[draws] = noise.last[: draws.stop - draws.start]

    def finished(self) -> Sample:
        """The sample with its curves, in the user's units."""
        if not (np.isfinite(self._total).all() and np.isfinite(self._last).all()):
            raise self._problem.failure("a posterior draw")
        units = self._problem.standardisation
        posterior = self._sample.posterior
        terms = posterior.terms
        wander = None
        # A trend that does not drift is a polynomial in each segment, whatever the noise does.
        if any(self._traits.drift_rates) or self._traits.hidden_in_curve:
            mean = self._total.T / posterior.draws
            wander = Wander(
                recipe=self._recipe,
                units=tuple(units.units),
                mean=units.coefficients_out(mean[:, :terms]),
                before_starts=units.coefficients_out(self._before_starts),
                last=units.coefficients_out(self._last[:, :terms]),
                hidden_mean=units.deviations_out(mean[:, terms:]) if self._traits.hidden_in_curve else None,
            )
            wander.windows = self.windows
        noise = None
        if self._noise_total.any():
            at_ends = np.roll(self._noise_before_starts, -1)
            at_ends[posterior.last_segments] = self._last_noise
            noise = NoisePath(
                units.noise_sd_out(self._noise_total / posterior.draws), units.noise_sd_out(at_ends)
            )
            posterior = dataclasses.replace(posterior, noise_sd=units.noise_sd_out(self._noise_at_starts))
        (source,) = posterior.sources
        kept = source.model.model_traits()
        paths = units.deviations_out(self._last[:, terms:])[:, : kept.hidden - kept.coefficients]
        hidden = np.hstack([paths, source.hidden])
        posterior = dataclasses.replace(
            posterior,
            coefficients=units.coefficients_out(self._at_starts),
            sources=(dataclasses.replace(source, hidden=hidden, wander=wander, noise=noise),),
        )
        outliers = None if self._outliers is None else self._outliers / posterior.draws
        return self._sample._replace(posterior=posterior, outliers=outliers, recipe=None)


def redraw(problem: Problem, sample: Sample, alike: int = 1) -> Work[Sample]:
    """Finish a sample that has only its changes and a recipe. Any other stays as it is."""
    if sample.recipe is None:
        return sample
    summaries = _Summaries(problem, sample)
    are_open = problem.sizes(sample.recipe.model).are_open
    for step in summaries.windows.steps:
        calls = [call._replace(alike=call.alike * alike) for call in summaries.windows.calls(are_open, step)]
        summaries.take([outcome.report for outcome in (yield from problem.call(Stage.DRAWING, calls))])
    return summaries.finished()
