"""From the models of one series to its `Fit`. `joint/assembly.py` does the same for channels."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcp.core.arrays import PerPoint
from jaxcp.core.keys import OFFSETS
from jaxcp.data.covariates import changing_columns
from jaxcp.fitting import pipeline
from jaxcp.fitting.problem import Candidate, Mixture, Problem
from jaxcp.fitting.stages import Run, Sample
from jaxcp.fitting.work import Work
from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family
from jaxcp.posterior import offsets, residuals
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior, rows_of
from jaxcp.results.fit import Fit, Refit


def fit(mixture: Mixture, searched: bool, device: str, refit: Refit) -> Work[Fit]:
    """Draw, pool the draws, and take the best model's run back to the user's units.

    Args:
        mixture: The models.
        searched: Whether `auto` chose them.
        device: Where the work runs, in words.
        refit: What the fit is to call for `change_at`.
    """
    problem = mixture.problem
    options = problem.options
    run, samples = yield from pipeline.share_draws(mixture, pipeline.draw)
    model = mixture.reported.for_user(problem.standardisation)
    posterior, outliers = pooled([sample for _, sample in samples])
    posterior = with_offset_draws(mixture, problem, model, posterior, outliers)
    log_jacobian = problem.standardisation.log_jacobian(_values_in_evidence(problem, run))
    log_evidence, diagnostics = account(mixture, run, samples, posterior, log_jacobian, device)
    fit = Fit(
        _series=problem.series,
        _posterior=posterior,
        model=model,
        log_evidence=log_evidence,
        diagnostics=diagnostics,
        _outliers=outliers,
        _seed=options.seed,
        _literal=mixture.literal,
        _averaged_log_bayes_factor=mixture.log_bayes_factor,
        _refit=refit,
    )
    scores = fit._readout.scores()
    misfit = residuals.misfit(problem.series, scores, fit.outliers, posterior, searched)
    if not searched:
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
    mixture: Mixture,
    run: Run,
    samples: Sequence[tuple[Candidate, Sample]],
    posterior: Posterior,
    log_jacobian: float,
    device: str,
) -> tuple[float, Diagnostics]:
    """The log evidence in the user's units, and how the fit went but for any misfit."""
    problem = mixture.problem
    options = problem.options
    log_jacobian += problem.log_excess
    draws: dict[str, int] = collections.Counter()
    for candidate, sample in samples:
        draws[candidate.name] += sample.posterior.draws
    diagnostics = Diagnostics(
        converged=mixture.converged,
        ess=float(sum(sample.posterior.draws * sample.ess for _, sample in samples) / options.draws),
        evidence_sd=run.evidence_sd,
        reweighted=bool(options.reweight),
        changes=len(posterior.starts) / posterior.draws - 1,
        particles=run.capacity,
        trace=mixture.trace - log_jacobian,
        gave_way=run.resampling_fallbacks,
        candidates={
            name: draws[name] / options.draws for name in sorted(draws, key=lambda name: -draws[name])
        },
        misfit=(),
        device=device,
        kernel="portable" if "portable" in problem.log.kernels else "fused",
        lost_precision=problem.fineness.lost,
        dropped=dict(problem.log.dropped),
    )
    log_correction = samples[0][1].log_correction if options.reweight else 0.0
    return run.log_evidences[0] - log_jacobian + log_correction, diagnostics


def with_offset_draws(
    mixture: Mixture, problem: Problem, model: Family, posterior: Posterior, outliers: PerPoint | None
) -> Posterior:
    """The draws of a series or a channel, with the uncertainty of effects and seasons that are offsets."""
    options = problem.options
    series = problem.linked
    if mixture.reported.name == Candidate.name and not options.learn:
        return posterior
    fixed = [options.fixed] if isinstance(options.fixed, str) else options.fixed
    # `propagate` has already spread the draws over whatever was learnt by gradient.
    if options.propagate and mixture.log_bayes_factor is None:
        return posterior
    fields = [
        field
        for field in offset_columns(model, series.x[:1], rows_of(series.extras, slice(1)))
        if not any(name.startswith(field) for name in fixed)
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
