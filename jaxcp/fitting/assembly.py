"""From the filter runs of one series to its `Fit`. `joint/assembly.py` does the same for channels."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.arrays import PerPoint
from jaxcp.core.keys import OFFSETS
from jaxcp.data.covariates import changing_columns
from jaxcp.fitting import redrawing, stages
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.problem import Candidate, Problem, Weighted
from jaxcp.fitting.stages import Run, Sample
from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family
from jaxcp.posterior import offsets, residuals
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior, rows_of
from jaxcp.results.fit import Fit, Refit


def draw(
    backend: Backend, runs: Mapping[Problem, Run], wanted: Mapping[Problem, int], number: int
) -> dict[Problem, Sample]:
    """A whole sample from each run. The arguments are those of `stages.smooth`."""
    return redrawing.redraw(backend, stages.smooth(backend, runs, wanted, number, stages.sample))


def fit(
    problem: Problem,
    choice: Choice,
    ranked: Sequence[Weighted],
    run: Run,
    samples: Sequence[Sample],
    device: str,
    refit: Refit,
) -> Fit:
    """Pool the draws, and take the best candidate's run back to the user's units."""
    options = problem.options
    best = run.candidate
    model = best.for_user(problem.standardisation)
    posterior, outliers = pooled(samples)
    posterior = with_offset_draws(problem, best, model, posterior, outliers)
    log_jacobian = problem.standardisation.log_jacobian(_values_in_evidence(problem, run))
    log_evidence, diagnostics = account(problem, ranked, run, samples, posterior, log_jacobian, device)
    fit = Fit(
        _series=problem.series,
        _posterior=posterior,
        model=model,
        log_evidence=log_evidence,
        diagnostics=diagnostics,
        _outliers=outliers,
        _seed=options.seed,
        _literal=best.preset is None or (best.preset.literal and not choice.searches),
        _refit=refit,
    )
    scores = fit._readout.scores()
    misfit = residuals.misfit(
        problem.series, scores, fit.outliers, diagnostics.changes, model, choice.searches
    )
    changing = changing_columns(problem.series, options.fixed_effects)
    misfit += residuals.unsteady(model, problem.series, scores, fit.outliers, changing)
    fit.diagnostics = dataclasses.replace(diagnostics, misfit=misfit)
    return fit


def pooled(samples: Sequence[Sample]) -> tuple[Posterior, PerPoint | None]:
    """All the draws, and each point's probability of being an outlier if any model has those."""
    posterior = Posterior.pooled([sample.posterior for sample in samples])
    outlying = [
        sample.posterior.draws / posterior.draws * sample.outliers
        for sample in samples
        if sample.outliers is not None
    ]
    return posterior, np.sum(outlying, axis=0) if outlying else None


def account(
    problem: Problem,
    ranked: Sequence[Weighted],
    run: Run,
    samples: Sequence[Sample],
    posterior: Posterior,
    log_jacobian: float,
    device: str,
) -> tuple[float, Diagnostics]:
    """The log evidence in the user's units, and how the fit went but for any misfit."""
    options = problem.options
    best = run.candidate
    shares = [sample.posterior.draws / options.draws for sample in samples]
    log_correction = samples[0].log_correction if options.reweight else 0.0
    diagnostics = Diagnostics(
        converged=best.converged,
        ess=float(np.dot(shares, [sample.ess for sample in samples])),
        evidence_sd=run.evidence_sd,
        reweighted=bool(options.reweight),
        changes=len(posterior.starts) / posterior.draws - 1,
        particles=run.capacity,
        trace=best.trace - log_jacobian,
        gave_way=run.resampling_fallbacks,
        candidates={
            candidate.name: share for candidate, share in ranked if share or candidate.variant is None
        },
        misfit=(),
        device=device,
        kernel="portable" if "portable" in problem.kernels else "fused",
        lost_precision=problem.fineness.lost,
        dropped=dict(problem.dropped),
    )
    return run.log_evidences[0] - log_jacobian - problem.log_excess + log_correction, diagnostics


def with_offset_draws(
    problem: Problem, best: Candidate, model: Family, posterior: Posterior, outliers: PerPoint | None
) -> Posterior:
    """The draws, with the uncertainty of the effects and seasons that lie outside the particles."""
    options = problem.options
    series = problem.series
    if best.preset is None and not options.learn:
        return posterior
    fixed = [options.fixed] if isinstance(options.fixed, str) else options.fixed
    # `propagate` has already spread the draws over whatever was learnt by gradient.
    spread = {"effects", *([] if best.seasons else ["seasons"])} if options.propagate else set()
    fields = [
        field
        for field in offset_columns(model, series.x[:1], rows_of(series.extras, slice(1)))
        if field not in spread and not any(name.startswith(field) for name in fixed)
    ]
    if not fields:
        return posterior
    normals = np.random.default_rng(problem.key(OFFSETS))
    sign = np.sign(problem.standardisation.units.y_scale)
    outliers = np.zeros(problem.n) if outliers is None else outliers
    drawn = offsets.draw(posterior, series, model, fields, outliers, normals, sign)
    return dataclasses.replace(posterior, offset_draws=drawn)


def _values_in_evidence(problem: Problem, run: Run) -> int:
    """Under an improper prior the first values are conditioned on. Their terms are 0, and have no unit."""
    terms = run.log_predictive[: problem.n][problem.series.observed]
    return len(np.trim_zeros(terms, "f"))
