"""How long a new process takes to give its first answer."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.harness import Run
from experiments.timing import duration

_BARE = "import jax.numpy as j; (j.ones(2) + j.ones(2)).block_until_ready()"
_FIT = (
    "import jaxcp, numpy as np; e = np.random.default_rng({seed}).normal(size={n}); fit = jaxcp.fit({y}); "
    "fit.summary(); print([change.index for change in fit.changepoints()])"
)
_STEP, _WALK = "e + 5 * (np.arange(len(e)) >= len(e) // 2)", "e.cumsum()"

#: `auto` tries most of its models on these: counts with a season, whose rate drifts.
_COUNTS = "np.round(1000 * np.exp(0.2 * np.sin(np.arange(len(e)) * np.pi / 6) + 0.03 * e.cumsum()))"


def _process(cache: str, program: str) -> tuple[float, str]:
    """How long it takes, and what it prints."""
    start = time.perf_counter()
    environment = os.environ | {"JAXCP_CACHE_DIR": cache}
    done = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start, done.stdout.decode().strip()


def _one_seed(seed: int, quick: bool) -> dict[str, float | str]:
    def fit(cache: str, y: str, n: int) -> float:
        return _process(cache, _FIT.format(seed=seed, n=n, y=y))[0]

    with tempfile.TemporaryDirectory() as folder:
        cache, other, third = (str(Path(folder, name)) for name in "abc")
        bare = {"bare": min(_process(cache, _BARE)[0] for _ in range(1 if quick else 3))}
        if quick:
            program = _FIT.format(seed=seed, n=400, y=_STEP)
            seconds, listed = _process(os.environ.get("JAXCP_CACHE_DIR", cache), program)
            return bare | {"the next process": seconds, "listed": listed}
        return bare | {
            "400 points with a step, empty cache": fit(cache, _STEP, 400),
            "the next process": fit(cache, _STEP, 400),
            "then one with 5,000 points": fit(cache, _STEP, 5000),
            "400 points of a random walk, empty cache": fit(other, _WALK, 400),
            "400 drifting, seasonal counts, empty cache": fit(third, _COUNTS, 400),
        }


def main(run: Run) -> None:
    seeds = [run.cached(f"waiting {seed}", _one_seed, seed, run.quick) for seed in range(run.size(5, 1))]
    run.answers(["Listed"], ([each["listed"]] for each in seeds))
    times = {name: np.array([each[name] for each in seeds]) for name in seeds[0] if name != "listed"}
    times["only importing JAX and adding two arrays"] = times.pop("bare")
    run.table(
        "waiting",
        ["Process", "Median time", "Longest"],
        [[name, duration(np.median(own)), duration(own.max())] for name, own in times.items()],
    )
