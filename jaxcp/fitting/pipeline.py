"""The analysis of a batch of series: from candidates, through draws, to a `Fit` for each."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.arrays import PerPoint
from jaxcp.core.keys import OFFSETS
from jaxcp.core.tuned import LEAST_SHARE
from jaxcp.data.covariates import changing_columns
from jaxcp.fitting import propagation, redrawing, stages
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.problem import NO_CHANGE_NAME, Candidate, Problem, Weighted
from jaxcp.fitting.stages import Run, Sample
from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family
from jaxcp.posterior import offsets, residuals
from jaxcp.posterior.diagnostics import Diagnostics, tolerable_evidence_sd
from jaxcp.posterior.draws import Posterior, rows_of
from jaxcp.results.fit import Fit, Refit

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

#: Where that error is too large, an open capacity grows once, by this factor.
_GROWTH = 4


def analyse(
    backend: Backend, choice: Choice, starts: Mapping[Problem, Candidate], refit: Refit
) -> dict[Problem, Fit]:
    """Draw from each series' candidates in proportion to their weights, and report on the best.

    Args:
        backend: What makes the calls.
        choice: How the series get their candidates.
        starts: What `choice.prepare` gave for each.
        refit: What each fit is to call for `change_at`.

    Returns:
        The fits. A series that fails is left out, and has its `error`.
    """
    waiting = choice.candidates(backend, starts)
    fits: dict[Problem, Fit] = {}
    while waiting:
        ranked = {problem: _ranked(found) for problem, found in waiting.items()}
        # The candidate that each series is at work on, and so the one to blame if it fails.
        busy = {problem: found[0].candidate for problem, found in ranked.items()}
        runs = _accurate_filters(backend, busy)
        mixtures = {problem: ranked[problem] for problem in runs}
        uncertain = {problem: ranked[problem][0] for problem in runs if problem.options.propagate}
        for problem, around_best in propagation.spread(backend, uncertain).items():
            mixtures[problem] = [*around_best, *ranked[problem][1:]]
        samples = _draw(backend, mixtures, runs, busy)
        for problem in (problem for problem in runs if problem.error is None):
            fits[problem] = _fit(
                problem, choice, ranked[problem], runs[problem], samples[problem], backend.device, refit
            )
        others = {
            problem: [other for other in found if other.name != busy[problem].name]
            for problem, found in waiting.items()
        }
        waiting = {
            problem: found
            for problem, found in others.items()
            if any(other.variant != NO_CHANGE_NAME for other in found) and problem.forgives(busy[problem])
        }
    return fits


def _ranked(candidates: Sequence[Candidate]) -> list[Weighted]:
    """The candidates with their shares of the draws. The first is the best that allows for changes."""
    candidates = sorted(
        candidates, key=lambda candidate: (candidate.variant == NO_CHANGE_NAME, -candidate.score)
    )
    scores = np.array([candidate.score for candidate in candidates])
    weights = np.exp(scores - scores.max())
    weights[1:] *= weights[1:] >= LEAST_SHARE * weights.sum()
    return list(map(Weighted, candidates, (weights / weights.sum()).tolist()))


def _accurate_filters(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, Run]:
    """Filter, and again with more particles where pruning errs too much, if the user and memory allow."""
    runs = stages.filter(backend, candidates, _REPEATS)
    noisy = {
        problem: run.candidate
        for problem, run in runs.items()
        if problem.options.particles is None
        and run.evidence_sd > tolerable_evidence_sd(problem.n)
        and problem.memory_needed(run.candidate.model, _GROWTH * run.capacity) <= problem.options.memory
    }
    return runs | stages.filter(backend, noisy, _REPEATS, _GROWTH)


def _draw(
    backend: Backend,
    mixtures: Mapping[Problem, Sequence[Weighted]],
    runs: Mapping[Problem, Run],
    busy: dict[Problem, Candidate],
) -> dict[Problem, list[Sample]]:
    """Share each series' draws among its candidates: every series' first, then its second, and so on."""
    counts = {}
    for problem, found in mixtures.items():
        running = np.cumsum([weighted.share for weighted in found])
        totals = np.floor(running / running[-1] * problem.options.draws + 0.5)
        # The reported model's sample comes first, and is never empty.
        totals = np.maximum(totals, 1)
        counts[problem] = np.trim_zeros(np.diff(totals, prepend=0), "b")
    samples: dict[Problem, list[Sample]] = {problem: [] for problem in mixtures}
    for turn in range(max(map(len, counts.values()), default=0)):
        wanted = {problem: int(own[turn]) for problem, own in counts.items() if turn < len(own) and own[turn]}
        candidates = {problem: mixtures[problem][turn].candidate for problem in wanted}
        busy |= {problem: candidate for problem, candidate in candidates.items() if problem.error is None}
        ready = {
            problem: runs[problem] for problem in wanted if candidates[problem] is runs[problem].candidate
        }
        others = stages.filter(
            backend, {problem: candidates[problem] for problem in wanted if problem not in ready}
        )
        drawn = stages.smooth(backend, ready | others, wanted, turn)
        del others  # The next turn's filters need the room.
        for problem, sample in redrawing.redraw(backend, drawn).items():
            samples[problem].append(sample)
    return samples


def _fit(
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
    posterior = Posterior.pooled([sample.posterior for sample in samples])
    shares = [sample.posterior.draws / options.draws for sample in samples]
    outlying = [
        share * sample.outliers
        for share, sample in zip(shares, samples, strict=True)
        if sample.outliers is not None
    ]
    outliers = np.sum(outlying, axis=0) if outlying else None
    posterior = _with_offset_draws(problem, best, model, posterior, outliers)
    log_jacobian = problem.standardisation.log_jacobian(_values_in_evidence(problem, run))
    log_correction = samples[0].log_correction if options.reweight else 0.0
    diagnostics = Diagnostics(
        converged=best.converged,
        ess=float(np.dot(shares, [sample.ess for sample in samples])),
        evidence_sd=run.evidence_sd,
        reweighted=bool(options.reweight),
        changes=len(posterior.starts) / posterior.draws - 1,
        particles=run.capacity,
        trace=best.trace - log_jacobian,
        gave_way=run.gave_way,
        candidates={
            candidate.name: share for candidate, share in ranked if share or candidate.variant is None
        },
        misfit=(),
        device=device,
        kernel="portable" if "portable" in problem.kernels else "fused",
        lost_precision=problem.fineness.lost,
        dropped=dict(problem.dropped),
    )
    fit = Fit(
        _series=problem.series,
        _posterior=posterior,
        model=model,
        log_evidence=run.log_evidences[0] - log_jacobian - problem.log_excess + log_correction,
        diagnostics=diagnostics,
        _outliers=outliers,
        _seed=options.seed,
        _literal=best.preset is None or (best.preset.literal and not choice.searches),
        _refit=refit,
    )
    scores = residuals.standardised(problem.series, fit.mean, fit._readout.noise)
    misfit = residuals.misfit(
        problem.series, scores, fit.outliers, diagnostics.changes, model, choice.searches
    )
    changing = changing_columns(problem.series, options.fixed_effects)
    misfit += residuals.unsteady(model, problem.series, scores, fit.outliers, changing)
    fit.diagnostics = dataclasses.replace(diagnostics, misfit=misfit)
    return fit


def _with_offset_draws(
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
