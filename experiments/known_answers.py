"""What the defaults list in real series whose history is known."""

import json

import numpy as np
import pandas as pd
from statsmodels.datasets import elnino, macrodata, sunspots

import jaxcp
from experiments.harness import Run
from jaxcp.data.files.reading import read_file
from jaxcp.data.files.request import Request


def _series(run: Run) -> dict[str, pd.Series]:
    gdp = macrodata.load_pandas().data["realgdp"]
    growth = 400 * np.log(gdp).diff().set_axis(pd.date_range("1959", periods=len(gdp), freq="QS"))
    series = {"US real GDP growth": growth}
    if run.brent is not None:
        (prices,), *_ = read_file(str(run.brent), Request())
        prices = prices.sort_index()
        series["Daily Brent log returns, 2007 to 2010"] = np.log(prices).diff()["2007":"2010"]
        series["Weekly Brent prices"] = prices.resample("W").last()
        series["Daily Brent prices"] = prices
    if run.data is not None and (path := run.data / "datasets/run_log/run_log.json").exists():
        series["`run_log`, pace"] = pd.Series(json.loads(path.read_text())["series"][0]["raw"])
    if run.data is not None and (path := run.data / "datasets/jfk_passengers/jfk_passengers.json").exists():
        series["`jfk_passengers`"] = pd.Series(json.loads(path.read_text())["series"][0]["raw"])
    if run.bai_perron is not None:
        (series["US real interest rate"],), *_ = read_file(str(run.bai_perron / "realint.csv"), Request())
    if not run.quick:
        series["Sunspots"] = sunspots.load_pandas().data.set_index("YEAR")["SUNACTIVITY"]
        series["El Niño, monthly"] = pd.Series(elnino.load_pandas().data.to_numpy()[:, 1:].ravel())
    return series


def _phillips(run: Run, table: pd.DataFrame) -> None:
    covariates = table[["dp1", "du", "u1"]]
    fit = jaxcp.fit(table["dw"], model="regression", covariates=covariates, fixed_effects=["du", "u1"])
    rows = [
        [
            f"{row.start:.0f} to {row.end:.0f}",
            f"{fit.probability()[row['index']]:.2f}" if row["index"] else "",
            f"{row.coefficient_dp1:.2f} ({row.coefficient_dp1_lower:.2f} to {row.coefficient_dp1_upper:.2f})",
        ]
        for _, row in fit.segments().iterrows()
    ]
    run.table("phillips", ["Years", "Probability of a change in the first", "Coefficient of `dp1`"], rows)


def _background(fit: jaxcp.Fit) -> str:
    """Seasons and cycles, and outliers if there are any of those."""
    model = fit.model
    words = [
        phrase
        for part in (*model.seasons, getattr(model, "cycle", None))
        if part
        for phrase in part.in_words("", True)
    ]
    return "; ".join(words + [f"{(fit.outliers > 0.5).sum()} outliers"] * bool(words))


def main(run: Run) -> None:
    rows = []
    series = _series(run)
    for name, fit in zip(series, jaxcp.fit_many(list(series.values())), strict=True):
        shown = fit.changepoints(top=10)
        words = [
            f"{str(change.x)[:7].removesuffix('.0')} {change.kind} {change.size:+.2g}" for change in shown
        ]
        more = len(fit.changepoints()) - len(shown)
        rows.append([name, "; ".join(words + [f"and {more} more"] * bool(more)) or "none", _background(fit)])
    run.table("known_answers", ["Series", "Listed", "Seasons and cycles"], rows)
    if run.bai_perron is not None:
        _phillips(run, pd.read_csv(run.bai_perron / "phillips.csv", index_col="year"))
