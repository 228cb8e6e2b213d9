"""The memory of a large cube, of which only the summaries are kept."""

import subprocess
import sys
import warnings

import numpy as np
import xarray

import jaxcp
from experiments.harness import Arrays, Run
from experiments.timing import peak_bytes

_POINTS = 200

#: The series, and the keywords of `fit_many`.
_SETTINGS = {
    '`model="paper"`, `learn=False`, 100 draws': (100_000, {"model": "paper", "learn": False, "draws": 100}),
    "the defaults": (1_000, {}),
}


def _in_this_process(name: str, series: int) -> None:
    """A third of the pixels step up by 4 σ."""
    random = np.random.default_rng(0)
    values = random.normal(size=(_POINTS, series // 10, 10))
    values[_POINTS // 2 :, ::3] += 4
    with warnings.catch_warnings(action="ignore", category=jaxcp.FitWarning):
        found = jaxcp.fit_cube(xarray.DataArray(values, dims=("time", "y", "x")), **_SETTINGS[name][1])
    right = (abs(found["largest_index"][::3] - _POINTS // 2) <= 2).mean()
    print(peak_bytes(), float(right))


def _measured(name: str, series: int) -> Arrays:
    command = [sys.executable, "-m", "experiments.cube", name, str(series)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return {"figures": np.array(output.split(), float)}


def main(run: Run) -> None:
    rows = []
    for name, (series, _) in run.size(list(_SETTINGS.items()), list(_SETTINGS.items())[:1]):
        series = run.size(series, 10)
        peak, right = run.cached(f"cube {name}", _measured, name, series)["figures"]
        rows.append([f"{series:,}", name, f"{peak / 1e9:.2f} GB", f"{right:.1%}"])
    run.table("cube", ["Series", "Settings", "Peak memory", "Steps found within 2 points"], rows)


if __name__ == "__main__":
    _in_this_process(sys.argv[1], int(sys.argv[2]))
