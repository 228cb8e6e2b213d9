"""The well log: the paper's models A and B on cleaned data, and `auto` on the raw data."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcp
from experiments import paper_setup
from experiments.harness import Arrays, Run

_HALF_WINDOW = 0.001


def _analyse(raw: np.ndarray, cleaned: np.ndarray, x: np.ndarray) -> Arrays:
    a = jaxcp.fit(cleaned, x=x, model="paper")
    fits = {
        "A": a,
        "B": jaxcp.fit(cleaned, x=x, model=dataclasses.replace(a.model, kinds={"jump": 1.0, "kink": 0.0})),
    }
    results = {}
    for name, fit in fits.items():
        results[f"{name} window"] = _window(fit, x)
        results[f"{name} count"] = fit.probability("jump").sum()
        results[f"{name} evidence"] = fit.log_evidence
    for name, y in (("raw", raw), ("cleaned", cleaned)):
        fit = jaxcp.fit(y)
        results[name] = [change.index for change in fit.changepoints() if change.order == 0]
        results[f"{name} outliers"] = fit.outliers
    return results


def _after_one_pass(cleaned: np.ndarray, x: np.ndarray) -> Arrays:
    """The number of jumps and the evidence, with hyperparameters chosen as the paper chose them."""
    results = {}
    for name, kink in (("A", 1.0), ("B", 0.0)):
        start = paper_setup.default_start(len(x))
        start = dataclasses.replace(start, level=np.nanmean(cleaned), kinds={"jump": 1.0, "kink": kink})
        with jax.enable_x64(True):
            model = jaxcp.empirical_bayes(jax.random.key(0), start, x, cleaned, max_segments=128)
        fit = jaxcp.fit(cleaned, x=x, model=model, learn=False)
        results[name] = [fit.probability("jump").sum(), len(_peaks(_window(fit, x))), fit.log_evidence]
    return results


def _window(fit: jaxcp.Fit, x: np.ndarray) -> np.ndarray:
    """The probability of a jump in the window around each point."""
    return np.array([fit.probability_between(t - _HALF_WINDOW, t + _HALF_WINDOW, "jump") for t in x])


def _peaks(window: np.ndarray) -> np.ndarray:
    """The middle of each run of points whose window holds a jump with probability above a half."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], window > 0.5, [0]])))
    return (edges[::2] + edges[1::2]) // 2


def main(run: Run) -> None:
    path = run.well_log or (run.data and run.data / "datasets" / "well_log" / "well_log.txt")
    if not (path and path.exists()):
        print("well_log: skipped; give the file with --well-log")
        return
    raw = np.loadtxt(path)[: run.size(None, 300)]
    wild = abs(raw - pd.Series(raw).rolling(65, center=True, min_periods=1).median().to_numpy()) > 8000
    x, cleaned = np.linspace(0, 1, len(raw)), np.where(wild, np.nan, raw)
    results = run.cached("well log", _analyse, raw, cleaned, x)

    figure, axes = plt.subplots(
        4, sharex=True, figsize=(11, 8), height_ratios=[2.5, 1, 1, 2.5], layout="constrained"
    )
    axes[0].plot(x[~wild], raw[~wild], ".", color="0.5", markersize=1.5)
    axes[0].set_title(
        f"Cleaned of {wild.sum()} points, with the jumps of model A (solid) and model B (dotted)"
    )
    rows = []
    for ax, name, colour, style in ((axes[1], "A", "#D55E00", "-"), (axes[2], "B", "#0072B2", ":")):
        peaks = _peaks(results[f"{name} window"])
        axes[0].vlines(
            x[peaks],
            0,
            1,
            transform=axes[0].get_xaxis_transform(),
            color=colour,
            linestyle=style,
            linewidth=1,
        )
        ax.plot(x, results[f"{name} window"], color=colour, linewidth=0.8)
        ax.set_ylabel(f"P(jump), {name}")
        rows.append(
            [name, f"{results[f'{name} count']:.1f}", len(peaks), f"{results[f'{name} evidence']:.1f}"]
        )
    if not run.quick:
        once = run.cached("well log, one pass", _after_one_pass, cleaned, x)
        for name, (count, marked, evidence) in once.items():
            rows.append([f"{name}, empirical Bayes", f"{count:.1f}", f"{marked:.0f}", f"{evidence:.1f}"])
    flagged = results["raw outliers"] > 0.5
    axes[3].plot(x[~flagged], raw[~flagged], ".", color="0.5", markersize=1.5)
    axes[3].plot(x[flagged], raw[flagged], "kx", markersize=3)
    axes[3].vlines(
        x[results["raw"].astype(int)],
        0,
        1,
        transform=axes[3].get_xaxis_transform(),
        color="#D55E00",
        linewidth=1,
    )
    axes[3].set(title="Raw, with the jumps and outliers (crosses) that auto finds", xlabel="time")
    run.figure("well_log", figure)
    run.table("well_log", ["Model", "Posterior mean number of jumps", "Jumps marked", "Log evidence"], rows)
    shared = sum(abs(results["cleaned"] - index).min(initial=99) <= 5 for index in results["raw"])
    header = [
        "Jumps and ramps, raw",
        "Jumps and ramps, cleaned",
        "Shared, within 5 points",
        "Outliers found",
        "Of the points that cleaning drops",
    ]
    run.table(
        "strata",
        header,
        [
            [
                len(results["raw"]),
                len(results["cleaned"]),
                shared,
                flagged.sum(),
                f"{(flagged & wild).sum()} of {wild.sum()}",
            ]
        ],
    )
