"""The analysis of a batch of series: from candidates, through draws, to a `Fit` for each."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.fitting import propagation, redrawing, stages
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.problem import Candidate, Problem, Weighted, each
from jaxcp.fitting.stages import Run, Sample
from jaxcp.models.description import traits
from jaxcp.posterior import listing, residuals
from jaxcp.posterior.diagnostics import Diagnostics, tolerable_evidence_sd
from jaxcp.posterior.draws import Posterior
from jaxcp.results.fit import Fit

#: A candidate with less of the weight than this is left out of the average.
_LEAST_SHARE = 0.1

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

#: Where that error is too large, an open capacity grows once, by this factor.
_GROWTH = 4


def analyse(backend: Backend, choice: Choice, starts: Mapping[Problem, Candidate]) -> dict[Problem, Fit]:
    """Draw from each series' candidates in proportion to their weights, and report on the best.

    Args:
        backend: What makes the calls.
        choice: How the series get their candidates.
        starts: What `choice.prepare` gave for each.

    Returns:
        The fits. A series that fails is left out, and has its `error`.
    """
    ranked = {problem: _ranked(found) for problem, found in choice.candidates(backend, starts).items()}
    runs = _accurate_filters(backend, {problem: found[0].candidate for problem, found in ranked.items()})
    mixtures = {problem: ranked[problem] for problem in runs}
    uncertain = {problem: ranked[problem][0] for problem in runs if problem.options.propagate}
    for problem, around_best in propagation.spread(backend, uncertain).items():
        mixtures[problem] = [*around_best, *ranked[problem][1:]]
    samples = _draw(backend, mixtures, runs)
    return each(
        lambda problem, run: _fit(problem, ranked[problem], run, samples[problem], backend.device), runs
    )


def _ranked(candidates: Sequence[Candidate]) -> list[Weighted]:
    """The candidates with their shares of the draws, the best first."""
    candidates = sorted(candidates, key=lambda candidate: -candidate.score)
    scores = np.array([candidate.score for candidate in candidates])
    weights = np.exp(scores - scores.max())
    weights *= weights >= _LEAST_SHARE * weights.sum()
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
    backend: Backend, mixtures: Mapping[Problem, Sequence[Weighted]], runs: Mapping[Problem, Run]
) -> dict[Problem, list[Sample]]:
    """Share each series' draws among its candidates: every series' first, then its second, and so on."""
    counts = {}
    for problem, found in mixtures.items():
        running = np.cumsum([weighted.share for weighted in found])
        totals = np.floor(running / running[-1] * problem.options.draws + 0.5)
        counts[problem] = np.trim_zeros(np.diff(totals, prepend=0), "b")
    samples: dict[Problem, list[Sample]] = {problem: [] for problem in mixtures}
    for turn in range(max(map(len, counts.values()), default=0)):
        wanted = {problem: int(own[turn]) for problem, own in counts.items() if turn < len(own) and own[turn]}
        candidates = {problem: mixtures[problem][turn].candidate for problem in wanted}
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
    problem: Problem, ranked: Sequence[Weighted], run: Run, samples: Sequence[Sample], device: str
) -> Fit:
    """Pool the draws, and take the best candidate's run back to the user's units."""
    options = problem.options
    best = run.candidate
    model = best.for_user(problem.standardisation)
    others = [other.for_user(problem.standardisation) for other, share in ranked[1:] if share]
    posterior = Posterior.pooled([sample.posterior for sample in samples])
    shares = [sample.posterior.draws / options.draws for sample in samples]
    outliers = [
        share * sample.outliers
        for share, sample in zip(shares, samples, strict=True)
        if sample.outliers is not None
    ]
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
        candidates={candidate.name: share for candidate, share in ranked},
        misfit=(),
        device=device,
        kernel="portable" if "portable" in problem.kernels else "fused",
    )
    fit = Fit(
        _series=problem.series,
        _posterior=posterior,
        model=model,
        log_evidence=run.log_evidences[0] - log_jacobian + log_correction,
        diagnostics=diagnostics,
        _outliers=np.sum(outliers, axis=0) if outliers else None,
        _seed=options.seed,
        _moving_background=listing.has_moving_background([model, *others], posterior),
    )
    if (found := traits(model)).normal_residuals:
        scores = residuals.standardised(problem.series, fit.mean, fit.noise_sd.mean())
        fit.diagnostics = dataclasses.replace(
            diagnostics, misfit=residuals.misfit(scores, fit.outliers, found)
        )
    return fit


def _values_in_evidence(problem: Problem, run: Run) -> int:
    """Under an improper prior the first values are conditioned on. Their terms are 0, and have no unit."""
    terms = run.log_predictive[: problem.n][problem.series.observed]
    return len(np.trim_zeros(terms, "f"))
