"""The time, the memory and the saved file of a default fit to a long series with correlated noise."""

from experiments.harness import Run
from experiments.timing import duration, in_own_process


def main(run: Run) -> None:
    rows = []
    for n in run.size((100_000, 300_000, 1_000_000), (300,)):
        found = run.cached(f"long series {n}", in_own_process, "correlated", n)
        run.answers(["MSE"], [[found["mse"]]])
        sizes = f"{found['bytes'] / 1e9:.2f} GB", f"{found['saved'] / 1e6:.3g} MB"
        rows.append([f"{n:,}", duration(found["seconds"]), *sizes])
    run.table("long_series", ["Points", "Time", "Peak memory", "Saved file"], rows)
