"""Gradient learning against the paper's empirical Bayes, from its default start and its bad ones."""

from experiments import paper_setup
from experiments.harness import Run

_STARTS = {"default": (1, 1), "p × 10": (10, 1), "p × 20": (20, 1), "D0 × 10": (1, 10), "D0 × 100": (1, 100)}


def main(run: Run) -> None:
    data, rows = paper_setup.datasets(run, 256), []
    starts = dict(list(_STARTS.items())[: run.size(None, 2)])
    data |= {name: data[name][:100] for name in ("y", "curve")}
    methods = {
        "gradient": lambda start: paper_setup.gradient_scores(data, start),
        "gradient, no search": lambda start: paper_setup.gradient_scores(data, start, search=False),
        "empirical Bayes, 1 pass": lambda start: paper_setup.empirical_scores(data, start),
        "empirical Bayes, 3 passes": lambda start: paper_setup.empirical_scores(data, start, 3),
    }
    for method, compute in methods.items():
        results = [
            run.cached(f"{method} from {name}", compute, paper_setup.default_start(256, *factors))
            for name, factors in starts.items()
        ]
        cells = [
            f"{r['mse'].mean():.4f}, {r['log_evidence'].mean():.1f}, {1e3 * r['seconds']:.0f} ms"
            for r in results
        ]
        rows.append([method, *cells])
    run.table("starts", ["Method", *starts], rows)
