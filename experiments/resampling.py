"""The cost and the error of pruning."""

import timeit

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcp
from experiments import paper_setup
from experiments.harness import Arrays, Run

_RULES = {"SOR": jaxcp.SOR(), "SOR(1)": jaxcp.SOR(1.0), "SRC": jaxcp.SRC()}


def _evidence(n: int, length: int, count: int, particles: int, rule: str) -> Arrays:
    """The evidence of each simulated series, and the least time that one took."""
    x, model, mask = np.arange(length) / (n - 1), paper_setup.true_model(n), np.arange(length) < n
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), count)
        ys = [jaxcp.simulate(key, model, x).y for key in keys]

        def evidence(row: int) -> float:
            return float(
                jaxcp.log_evidence(
                    jax.random.key(row), model, x, ys[row], particles, mask=mask, resampling=_RULES[rule]
                )
            )

        return {
            "values": [evidence(row) for row in range(count)],
            "seconds": min(timeit.repeat(lambda: evidence(0), number=1, repeat=3)),
        }


def main(run: Run) -> None:
    lengths, capacities = run.size((256, 1024, 4096), (128,)), run.size((32, 64, 128, 256, 1024), (16,))

    def result(n: int, particles: int, rule: str) -> Arrays:
        return run.cached(
            f"pruning {n} {particles} {rule}", _evidence, n, lengths[-1], run.size(30, 2), particles, rule
        )

    figure, (cost, error) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    rows = []
    for n, style in zip(lengths[-2:], ("--", "-"), strict=False):
        for number, rule in enumerate(_RULES):
            errors = [
                np.sqrt(np.mean((result(n, k, rule)["values"] - result(n, 2 * n, "SOR")["values"]) ** 2))
                for k in capacities
            ]
            error.loglog(
                capacities, errors, style, marker="osv"[number], color=f"C{number}", label=f"{rule}, n = {n}"
            )
            rows.append([n, rule, *(f"{value:.2g}" for value in errors)])
    for rule, particles, marker in (
        ("SOR", capacities[len(capacities) // 2], "o"),
        ("SRC", capacities[-1], "v"),
        ("SOR", None, "x"),
    ):
        label = "no pruning" if particles is None else f"{rule}, K = {particles}"
        cost.loglog(
            lengths,
            [result(n, particles or 2 * n, rule)["seconds"] for n in lengths],
            marker=marker,
            label=label,
        )
    cost.set_xticks(lengths, map(str, lengths))
    cost.set_xticks([], minor=True)
    cost.set(xlabel="n", ylabel="seconds for the log evidence")
    error.set(xlabel="capacity K", ylabel="RMS error of the log evidence")
    cost.legend()
    error.legend(fontsize="small")
    run.figure("resampling", figure)
    run.table("resampling", ["n", "Rule", *(f"K = {k}" for k in capacities)], rows)
