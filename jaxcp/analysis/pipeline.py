"""The analysis of one series, from a model or a preset to a `Fit`."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxcp.analysis import auto, bars, presets, propagation
from jaxcp.analysis.diagnostics import Diagnostics, misfit, tolerable_evidence_sd, turbulent
from jaxcp.analysis.options import Options
from jaxcp.analysis.posterior import Posterior
from jaxcp.analysis.problem import Candidate, Problem, Sample, standard_units, systematic
from jaxcp.analysis.result import Fit
from jaxcp.analysis.running import Job
from jaxcp.analysis.seasons import outlines
from jaxcp.core.pytree import replace
from jaxcp.errors import FitWarning, InputError
from jaxcp.inference.filtering import Filtered
from jaxcp.io.series import Series
from jaxcp.models.polynomial import PiecewisePolynomial
from jaxcp.models.protocols import Units

#: Filter runs, each with its own key, from which the pruning's error is estimated.
_REPEATS = 4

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


def analyse(problem: Problem, outline: Any, preset: str | None) -> Job[Fit]:
    if preset == "auto" and problem.options.learn:
        candidates = yield from auto.choose(problem, replace(outline, seasons=()))
    else:
        model = presets.scaled(*(yield from problem.summary(outline))) if preset else outline
        candidate = Candidate(preset or "model", model)
        candidates = [(yield from problem.learn(candidate)) if problem.options.learn else candidate]
    return (yield from _conclude(problem, candidates, bool(preset)))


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


def _settled_filter(problem: Problem, candidate: Candidate) -> Job[tuple[Filtered, float]]:
    """A filter run and the spread of the evidence. An open capacity grows once if that is large."""
    capacity = problem.capacity(candidate.model)
    for last_try in (problem.options.particles is not None, True):
        values = []
        for repeat in reversed(range(_REPEATS)):
            filtered = yield from problem.filter(
                candidate, capacity, repeat, repeat - 1 if repeat % 2 else None
            )
            values.append(float(filtered.log_evidence))
        spread = float(np.std(values, ddof=1))
        if last_try or spread <= tolerable_evidence_sd(problem.n):
            break
        capacity *= 4
    return filtered, spread


def _conclude(problem: Problem, candidates: list[Candidate], preset: bool) -> Job[Fit]:
    """Draw from the candidates in proportion to their weights, and report on the best."""
    options, series = problem.options, problem.series
    candidates = sorted(candidates, key=lambda candidate: -candidate.score)
    best, shares = candidates[0], auto.shares(candidates)
    filtered, evidence_sd = yield from _settled_filter(problem, best)

    sources = list(zip(candidates, shares, strict=True))
    if options.propagate:
        sources[:1] = [
            (each, share * shares[0]) for each, share in (yield from propagation.around(problem, best))
        ]
    counts = np.bincount(systematic(np.array([share for _, share in sources]), options.draws, 0.5))
    samples: list[Sample] = []
    for number in np.flatnonzero(counts):
        candidate = sources[number][0]
        run = (
            filtered
            if candidate is best
            else (yield from problem.filter(candidate, problem.capacity(candidate.model)))
        )
        samples.append((yield from problem.smooth(candidate, run, int(counts[number]), int(number))))
    posterior = Posterior.pooled([sample.posterior for sample in samples])
    portions = counts[counts > 0] / options.draws
    flagged = [
        p * sample.outliers
        for p, sample in zip(portions, samples, strict=True)
        if sample.outliers is not None
    ]

    # Under an improper prior the first terms are conditioned on, and have no unit.
    terms = np.asarray(filtered.log_predictive)[: problem.n][series.observed]
    jacobian = (len(terms) - np.argmax(np.append(terms, 1) != 0)) * np.log(abs(problem.units.y_scale))
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), best.model)
    model = replace(model, seasons=best.seasons) if best.seasons else model
    model = bars.divided(model.in_units(problem.units) or model, 1 / problem.bar)
    diagnostics = Diagnostics(
        converged=best.converged,
        ess=float(portions @ [sample.ess for sample in samples]),
        evidence_sd=evidence_sd,
        reweighted=bool(options.reweight),
        changes=len(posterior.starts) / posterior.draws - 1,
        particles=filtered.settings.capacity,
        trace=best.trace - jacobian,
        gave_way=int(filtered.gave_way),
        candidates={
            candidate.name: float(share) for candidate, share in zip(candidates, shares, strict=True)
        },
        misfit=(),
    )
    fit = Fit(
        series,
        posterior,
        jax.tree.map(
            lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf),
            presets.trimmed(model) if preset else model,
        ),
        float(filtered.log_evidence) - float(jacobian) + options.reweight * samples[0].log_correction,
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
