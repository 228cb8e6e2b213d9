"""The analysis of a batch of series, from a model or a preset to a `Fit` for each."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.data import standardisation as bars
from jaxcp.data.series import Series
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting import auto, propagation, stages
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Candidate, Problem, standard_units, systematic
from jaxcp.fitting.seasons import outlines
from jaxcp.fitting.stages import Run, Sample
from jaxcp.models import presets
from jaxcp.models.gaussian.polynomial import PiecewisePolynomial
from jaxcp.models.protocols import Units
from jaxcp.posterior.diagnostics import Diagnostics, misfit, tolerable_evidence_sd, turbulent
from jaxcp.posterior.draws import Posterior
from jaxcp.results.fit import Fit

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

#: Where that error is too large, an open capacity grows once, by this factor.
_GROWTH = 4

#: A model's level is too far when it lies this many of the data's standard deviations from their mean.
_FAR = 30


def preset_name(model: Any) -> str | None:
    """The name of a preset, or None for a model object."""
    if not (model in presets.NAMES if isinstance(model, str) else hasattr(model, "collapse")):
        raise InputError(
            f"unknown model {model!r:.60}: use one of {', '.join(presets.NAMES)}, or a model object"
        )
    return model if isinstance(model, str) else None


def check_extras(model: Any, names: Any) -> None:
    if unread := [name for name in names if name not in model.reads]:
        remedy = "use model='counts'" if unread[0] == "exposure" else "use a PiecewisePolynomial"
        raise InputError(f"{type(model).__name__} has no use for {unread[0]}: {remedy}, or leave it out")


def prepare(series: Series, model: Any, options: Options) -> tuple[Problem, Any]:
    """The problem, and the model to start from in its units. Raises for all that can be refused at once."""
    preset = isinstance(model, str)
    if preset:
        if model == "auto" and options.learn and options.fixed:
            raise InputError(
                "fixed= names the hyperparameters of one model, and auto tries several: choose a preset or a "
                "model"
            )
        if options.periods and model == "counts":
            raise InputError("the counts model has no seasons: put the pattern into exposure instead")
        model = presets.outline("paper" if model == "auto" else model, series.extras)
    elif options.periods:
        raise InputError("period= is for presets: give a model object its own seasons=")
    check_extras(model, series.extras)
    model.check(series.y)
    units, bar = standard_units(series), bars.unit(series, model)
    model = model if preset else bars.divided(jax.device_get(model), bar)
    inner = model.in_units(units.inverse())
    problem, model = (
        (Problem(series, Units(), bar, options), model)
        if inner is None
        else (Problem(series, units, bar, options), inner)
    )
    problem.check_memory(model, problem.capacity(model))
    if options.periods:
        model = replace(model, seasons=outlines(problem, options.periods))
    model.regression(problem.x, series.extras)  # Raises if the covariates do not match.
    if not preset:
        _check_identified(problem, model)
        _check_level(problem, model)
    return problem, model


def analyse(backend: Backend, models: Mapping[Problem, Any], preset: str | None) -> dict[Problem, Fit]:
    """Fit each series from the model that `prepare` gave. One that fails is left out, with its `error`."""
    options = next(iter(models)).options
    if preset == "auto" and options.learn:
        tried = auto.choose(backend, {p: replace(model, seasons=()) for p, model in models.items()})
    else:
        starts = {problem: Candidate(preset or "model", model) for problem, model in models.items()}
        starts = stages.scale(backend, starts) if preset else starts
        starts = stages.learn(backend, starts) if options.learn else starts
        tried = {problem: [candidate] for problem, candidate in starts.items()}

    # Draw from the candidates in proportion to their weights, and report on the best.
    ranked = {p: sorted(found, key=lambda candidate: -candidate.score) for p, found in tried.items()}
    runs = _settled_filters(backend, {p: candidates[0] for p, candidates in ranked.items()})
    sources = {p: list(zip(ranked[p], auto.shares(ranked[p]), strict=True)) for p in runs}
    if options.propagate:
        for p, spread in propagation.around(backend, {p: run.candidate for p, run in runs.items()}).items():
            best_share = sources[p][0][1]
            sources[p][:1] = [(candidate, share * best_share) for candidate, share in spread]
    samples = _draw(backend, sources, runs)
    return stages.each(
        lambda p, run: _conclude(p, ranked[p], run, samples[p], bool(preset), backend.device), runs
    )


def _check_identified(problem: Problem, model: Any) -> None:
    if hasattr(model, "noise") and model.noise.nu == 0:
        residuals = problem.y - model.regression(problem.x, problem.series.extras) - model.level
        if not np.nan_to_num(residuals).any():
            raise InputError(
                "every y equals the model's level, so NoisePrior(0, 0) leaves σ undefined: give a proper "
                "prior"
            )


def _check_level(problem: Problem, model: Any) -> None:
    """Every jump draws its level around the model's, so one far from the data makes jumps too dear."""
    if isinstance(model, PiecewisePolynomial):
        y = (problem.y - model.regression(problem.x, problem.series.extras))[problem.series.observed]
        if len(y) >= 10 and abs(y.mean() - model.level) > _FAR * y.std() > 0:
            warnings.warn(
                "the data lie far from the model's level, which can hide jumps: give the model a level= "
                "near their mean",
                FitWarning,
                stacklevel=4,
            )


def _evidence_sd(run: Run) -> float:
    return float(np.std(run.repeats, ddof=1))


def _settled_filters(backend: Backend, candidates: Mapping[Problem, Candidate]) -> dict[Problem, Run]:
    runs = stages.filter(backend, candidates, _REPEATS)
    noisy = {
        problem: run.candidate
        for problem, run in runs.items()
        if problem.options.particles is None and _evidence_sd(run) > tolerable_evidence_sd(problem.n)
    }
    return runs | stages.filter(backend, noisy, _REPEATS, _GROWTH)


def _draw(
    backend: Backend,
    sources: Mapping[Problem, Sequence[tuple[Candidate, float]]],
    runs: Mapping[Problem, Run],
) -> dict[Problem, list[Sample]]:
    """Share each series' draws among its sources: every series' first source, then its second, and so on."""
    counts = {
        problem: np.bincount(systematic(np.array([share for _, share in found]), problem.options.draws, 0.5))
        for problem, found in sources.items()
    }
    samples: dict[Problem, list[Sample]] = {problem: [] for problem in sources}
    for number in range(max(map(len, counts.values()), default=0)):
        wanted = {p: int(each[number]) for p, each in counts.items() if number < len(each) and each[number]}
        ready = {p: runs[p] for p in wanted if sources[p][number][0] is runs[p].candidate}
        others = stages.filter(backend, {p: sources[p][number][0] for p in wanted if p not in ready})
        for problem, sample in stages.smooth(backend, ready | others, wanted, number).items():
            samples[problem].append(sample)
        del others  # The next turn's filters need the room.
    return samples


def _conclude(
    problem: Problem, candidates: list[Candidate], run: Run, samples: list[Sample], preset: bool, device: str
) -> Fit:
    """Pool the draws, and take the best candidate and its filter's run back to the user's units."""
    options, series = problem.options, problem.series
    best, shares = candidates[0], auto.shares(candidates)
    posterior = Posterior.pooled([sample.posterior for sample in samples])
    portions = np.array([sample.posterior.draws for sample in samples]) / options.draws
    flagged = [
        p * sample.outliers
        for p, sample in zip(portions, samples, strict=True)
        if sample.outliers is not None
    ]

    # Under an improper prior the first terms are conditioned on, and have no unit.
    terms = run.log_predictive[: problem.n][series.observed]
    jacobian = (len(terms) - np.argmax(np.append(terms, 1) != 0)) * np.log(abs(problem.units.y_scale))
    model = jax.tree.map(lambda leaf: np.array(leaf, float), best.model)
    model = replace(model, seasons=best.seasons) if best.seasons else model
    model = bars.divided(model.in_units(problem.units) or model, 1 / problem.bar)
    diagnostics = Diagnostics(
        converged=best.converged,
        ess=float(portions @ [sample.ess for sample in samples]),
        evidence_sd=_evidence_sd(run),
        reweighted=bool(options.reweight),
        changes=len(posterior.starts) / posterior.draws - 1,
        particles=run.capacity,
        trace=best.trace - jacobian,
        gave_way=run.gave_way,
        candidates={
            candidate.name: float(share) for candidate, share in zip(candidates, shares, strict=True)
        },
        misfit=(),
        device=device,
        kernel="portable" if "portable" in problem.kernels else "fused",
    )
    fit = Fit(
        series,
        posterior,
        jax.tree.map(
            lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf),
            presets.trimmed(model) if preset else model,
        ),
        run.repeats[0] - float(jacobian) + options.reweight * samples[0].log_correction,
        diagnostics,
        np.sum(flagged, axis=0) if flagged else None,
        options.seed,
    )
    if isinstance(model, PiecewisePolynomial) and not model.noise_changes:
        fit.diagnostics = dataclasses.replace(diagnostics, misfit=_misfit(fit, series))
    return fit


def _misfit(fit: Fit, series: Series) -> tuple[str, ...]:
    scores = (series.y - fit.mean) / series.extras.get("yerr", 1) / fit.noise_sd.mean()
    found = misfit(scores[series.observed & (fit.outliers < 0.1)], fit.model.autoregression is not None)
    if share := turbulent(fit.outliers).mean():
        found += (
            f"the noise is much larger in {share:.0%} of the series, whose points all count as outliers; "
            "if it grows with the level, fit the logarithm",
        )
    return found
