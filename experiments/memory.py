"""The peak memory of `fit_many` on 10,000 series of 512 points."""

from experiments.harness import Run
from experiments.timing import in_own_process


def main(run: Run) -> None:
    many = run.cached("ten thousand", in_own_process, "many", 512, 128, run.size(10_000, 2))
    run.answers(["MSE"], [[many["mse"]]])
    run.table(
        "ten_thousand", ["Series", "Peak memory"], [[f"{many['fits']:,}", f"{many['bytes'] / 1e9:.2f} GB"]]
    )
