"""What the defaults list in real series whose history is known."""

import json

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import jaxcp
from experiments.harness import Run
from jaxcp.data.files.columns import Request, read_file


def _series(run: Run) -> dict[str, pd.Series]:
    gdp = macrodata.load_pandas().data["realgdp"]
    growth = 400 * np.log(gdp).diff().set_axis(pd.date_range("1959", periods=len(gdp), freq="QS"))
    series = {"US real GDP growth": growth}
    if run.brent is not None:
        (prices,), _ = read_file(str(run.brent), Request())
        prices = prices.sort_index()
        series["Daily Brent log returns, 2007 to 2010"] = np.log(prices).diff()["2007":"2010"]
        series["Weekly Brent prices"] = prices.resample("W").last()
        series["Daily Brent prices"] = prices
    if run.data is not None and (path := run.data / "datasets/run_log/run_log.json").exists():
        series["`run_log`, pace"] = pd.Series(json.loads(path.read_text())["series"][0]["raw"])
    return series


def main(run: Run) -> None:
    rows = []
    series = _series(run)
    for name, fit in zip(series, jaxcp.fit_many(list(series.values())), strict=True):
        shown = fit.changepoints(top=10)
        words = [
            f"{str(change.x)[:7].removesuffix('.0')} {change.kind} {change.size:+.2g}" for change in shown
        ]
        more = len(fit.changepoints()) - len(shown)
        rows.append([name, "; ".join(words + [f"and {more} more"] * bool(more))])
    run.table("known_answers", ["Series", "Listed"], rows)
