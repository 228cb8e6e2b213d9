"""Counts, proportions, regressions and changing seasons: what is found, false alarms, and calibration."""

from collections.abc import Sequence

import jax
import numpy as np

import jaxcp
from experiments.family_scenarios import FAMILIES, Case, case
from experiments.harness import Arrays, Run
from experiments.judge import FIRST_SEED, PLAIN, matches


def fitted(cases: Sequence[dict], model: "str | jaxcp.Family", **options: object) -> list[jaxcp.Fit]:
    """Fit series that all have the same keywords."""
    columns = {name: [each[name] for each in cases] for name in cases[0]}
    return jaxcp.fit_many(columns.pop("y"), model=model, **columns, **options)


def _covered(band: tuple[np.ndarray, np.ndarray], truth: np.ndarray) -> list[float]:
    return [np.mean((band[0] <= truth) & (truth <= band[1]))] if truth.size else []


def _verdicts(true: Case, fit: jaxcp.Fit) -> dict[str, list]:
    listed = fit.changepoints()
    pairs = matches(true.changes, [change.index for change in listed], len(fit.y))
    found = [(listed[said], true.changes[real], true.columns[real]) for said, real in pairs.items()]
    named = [(said, real, column) for said, real, column in found if said.kind == real.kind]
    return {
        "Precision": [number in pairs for number in range(len(listed))],
        "Recall if clear": [
            k in pairs.values() for k, real in enumerate(true.changes) if real.score >= PLAIN
        ],
        "Kind right": [said.kind == real.kind for said, real, _ in found],
        "Covariate right": [said.covariate == column for said, _, column in named if column >= 0],
        "Place covered": [said.interval[0] <= real.index <= said.interval[1] for said, real, _ in found],
        "Size covered": [
            said.size_interval[0] <= real.size <= said.size_interval[1] for said, real, _ in named
        ],
        "Curve covered": _covered(fit.band(), true.curve),
        "Coefficients covered": _covered(fit.coefficient_band(), true.coefficients),
    }


def judged(name: str, seeds: range, longest: int) -> Arrays:
    """A flag or a share for each claim that the preset makes."""
    cases = [case(name, seed, longest=longest) for seed in seeds]
    verdicts = list(map(_verdicts, cases, fitted([each.data for each in cases], FAMILIES[name].model)))
    claims = {
        claim: np.array([flag for each in verdicts for flag in each[claim]], float) for claim in verdicts[0]
    }
    return claims | {"Changes": np.array(sum(len(each.changes) for each in cases))}


def alarms(name: str, model: str, seeds: range, longest: int) -> Arrays:
    """Whether each series with no change has one listed, and whether its family was taken for Gaussian."""
    # An exposure would settle the family for `auto`.
    cases = [case(name, seed, True, longest, even=model == "auto").data for seed in seeds]
    fits = fitted(cases, model)
    return {
        "any": np.array([bool(fit.changepoints()) for fit in fits]),
        "gaussian": np.array([isinstance(fit.model, jaxcp.PiecewisePolynomial) for fit in fits]),
    }


def _models(n: int) -> dict[str, tuple["jaxcp.Family", dict[str, np.ndarray]]]:
    """Models to simulate from, each with its extras."""
    random = np.random.default_rng(0)
    lengths = jaxcp.Geometric(0.015)
    covariates = random.normal(size=(n, 2))

    def kinds(step: float) -> list[jaxcp.Kind]:
        return [
            jaxcp.Kind("jump", step=step),
            *(jaxcp.Kind("effect", effect_step=step / 2, covariates=[k]) for k in (0, 1)),
        ]

    effects = {"effects": (0, 0), "effect_scale": 0.3}
    season = jaxcp.Season(12.0, 2, [[1, 2], [0.5, 0]])
    drifting = jaxcp.Season(12.0, 2, season.amplitudes, drift=(0.1, 0.05))
    noise = jaxcp.NoisePrior(8.0, 8.0)
    return {
        "regression": (
            jaxcp.PiecewiseRegression((3,), lengths, kinds(3), noise=noise, **effects),
            {"covariates": covariates},
        ),
        "counts": (
            jaxcp.PiecewiseCounts((1,), lengths, kinds(0.8), level=1, dispersion=0.1, **effects),
            {"covariates": covariates, "exposure": random.uniform(0.5, 2, n)},
        ),
        "proportions": (
            jaxcp.PiecewiseProportions((1,), lengths, kinds(0.8), dispersion=0.02, **effects),
            {"covariates": covariates, "trials": random.integers(5, 50, n) * 1.0},
        ),
        "0/1 outcomes": (jaxcp.PiecewiseProportions((1,), lengths, [jaxcp.Kind("jump", step=1.5)]), {}),
        "a season that changes at once": (
            jaxcp.PiecewiseRegression((3,), lengths, seasons=season, season_scale=1.0, noise=noise),
            {},
        ),
        "a season that drifts": (jaxcp.PiecewisePolynomial((3,), lengths, seasons=drifting, noise=noise), {}),
        "a cycle": (jaxcp.PiecewisePolynomial((3,), lengths, cycle=jaxcp.Cycle(11.0), noise=noise), {}),
    }


def calibrated(name: str, count: int, n: int) -> Arrays:
    """On a model's own data: the band's coverage, and P(a change) in each run of 10 points."""
    model, extras = _models(n)[name]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(FIRST_SEED), count)
        data = jax.device_get(
            jax.vmap(lambda key: jaxcp.simulate(key, model, np.arange(n) * 1.0, None, extras=extras))(keys)
        )
    fits = jaxcp.fit_many(data.y, model=model, learn=False, **extras)
    return {
        "covered": np.array(
            [_covered(fit.band(), curve)[0] for fit, curve in zip(fits, data.curve, strict=True)]
        ),
        "said": np.array([fit.probability_between(low, low + 9) for fit in fits for low in range(0, n, 10)]),
        "real": data.changes.reshape(-1, 10).any(axis=1),
    }


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.2f}" if values.size else ""


def main(run: Run) -> None:
    count, longest = run.size((100, 1000), (20, 200))
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    names = run.size(list(FAMILIES), ["negative binomial counts", "binomial", "regression, 1 covariate"])
    found = {name: run.cached(f"family {name}", judged, name, seeds, longest) for name in names}
    claims = [claim for claim in found[names[0]] if claim != "Changes"]
    rows = [[name, own["Changes"], *(_mean(own[claim]) for claim in claims)] for name, own in found.items()]
    run.table("families", ["", "Changes", *claims], rows)

    rows = []
    for name in names:
        own, auto = (
            run.cached(f"family alarms {name} {model}", alarms, name, model, seeds, longest)
            for model in (FAMILIES[name].model, "auto")
        )
        by_preset = "" if FAMILIES[name].model == "auto" else f"{own['any'].mean():.0%}"
        rows.append([name, by_preset, f"{auto['any'].mean():.0%}", f"{auto['gaussian'].mean():.0%}"])
    run.table("family_alarms", ["", "Its preset", "`auto`", "Share that `auto` fits with polynomials"], rows)

    rows = []
    count, n = run.size((200, 200), (40, 100))
    for name in run.size(list(_models(n)), ["0/1 outcomes"]):
        own = run.cached(f"family calibration {name}", calibrated, name, count, n)
        bins = np.digitize(own["said"], [0.1, 0.5, 0.9])
        cells = [
            f"{_mean(own['said'][bins == k])}, {_mean(own['real'][bins == k])}".strip(", ") for k in range(4)
        ]
        rows.append([name, f"{own['covered'].mean():.3f}", *cells])
    run.table("family_calibration", ["", "90% band", "Below 0.1", "To 0.5", "To 0.9", "Above"], rows)
