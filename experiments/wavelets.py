"""R's wavelet smoothers, when R and its wavethresh package are present."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from experiments.harness import Arrays, Run, with_error

_SCRIPT = """
suppressMessages(library(wavethresh))
given <- commandArgs(TRUE)
y <- matrix(scan(given[1], quiet = TRUE), ncol = as.integer(given[3]), byrow = TRUE)
write(apply(y, 1, function(row) Re(match.fun(given[2])(row))), given[1])
"""


@functools.cache
def available() -> bool:
    check = ["Rscript", "-e", "library(wavethresh)"]
    return (
        bool(shutil.which("Rscript"))
        and subprocess.run(check, capture_output=True, check=False).returncode == 0
    )


def _errors(method: str, ys: np.ndarray, truth: np.ndarray) -> Arrays:
    with tempfile.TemporaryDirectory() as folder:
        script, values = Path(folder, "smooth.R"), Path(folder, "values.txt")
        script.write_text(_SCRIPT)
        np.savetxt(values, ys)
        subprocess.run(["Rscript", script, values, method, str(ys.shape[1])], check=True, capture_output=True)
        estimates = np.array(values.read_text().split(), float).reshape(ys.shape)
    return {"mse": ((estimates - truth) ** 2).mean(axis=1)}


def mse(
    run: Run, name: str, method: str, ys: np.ndarray, truth: np.ndarray, quoted: float | None = None
) -> str:
    """A table's cell: the method's MSE on these data, or else the paper's figure, marked as such."""
    n = ys.shape[1]
    if available() and not n & (n - 1):
        return with_error(run.cached(f"{method} {name}", _errors, method, ys, truth)["mse"], 3)
    return "" if quoted is None else f"{quoted} (quoted)"
