"""The paper's Tables 1 and 2, and Table 1 again without this project's departures."""

import jax.numpy as jnp
from jax import Array

import jaxcp
from experiments import paper_setup, wavelets
from experiments.harness import Arrays, Run, with_error
from jaxcp.models.statespace.belief import Belief

#: (n, cubic scale): the paper's MSE, coverage, and MSE of BAYES.THR and cthresh.
_PAPER = {
    "table1": {
        (256, 0): (0.056, 0.87, 0.215, 0.15),
        (512, 0): (0.027, 0.87, 0.138, 0.093),
        (1024, 0): (0.014, 0.89, 0.087, 0.056),
    },
    "table2": {
        (256, 100): (0.06, 0.86, 0.34, 0.16),
        (256, 200): (0.07, 0.86, 0.69, 0.17),
        (256, 400): (0.11, 0.84, 2.45, 0.18),
    },
}


@jaxcp.pytree
class AsPublished(jaxcp.PiecewisePolynomial):
    """Jumps and kinks, with the paper's η and τ, which leave out the weighting by 1 / σ²."""

    def collapse(self, belief: Belief, weights: Array) -> Belief:
        born, kink = super().collapse(belief, weights), jnp.array([False, True])
        old, new = belief.state, born.state
        eta = (weights[0] * old.mean[0]).sum()
        tau = (weights[0] * (old.cov[0][0] + (old.mean[0] - eta) ** 2)).sum()
        first_row = (jnp.where(kink, tau, new.cov[0][0]), *new.cov[0][1:])
        mean = (jnp.where(kink, eta, new.mean[0]), *new.mean[1:])
        return born._replace(state=new._replace(mean=mean, cov=(first_row, *new.cov[1:])))


def _as_published(data: Arrays, n: int, particles: int) -> Arrays:
    return paper_setup.empirical_scores(
        data,
        paper_setup.default_start(n, family=AsPublished),
        particles=particles,
        resampling=jaxcp.SRC(1e-6),
    )


def _cells(scores: Arrays) -> list[str]:
    return [with_error(scores["mse"]), with_error(scores["coverage"], 3)]


def main(run: Run) -> None:
    departures = []
    for table, settings in _PAPER.items():
        rows = []
        for (n, cubic), (mse, coverage, *quoted) in list(settings.items())[: run.size(None, 1)]:
            data, name, start = (
                paper_setup.datasets(run, n, cubic),
                f"{n} {cubic}",
                paper_setup.default_start(n),
            )
            gradient = run.cached(f"gradient {name}", paper_setup.gradient_scores, data, start)
            empirical = run.cached(f"empirical {name}", paper_setup.empirical_scores, data, start)
            rivals = [
                wavelets.mse(run, name, method, data["y"][:, :n], data["curve"][:, :n], figure)
                for method, figure in zip(("BAYES.THR", "cthresh"), quoted, strict=True)
            ]
            rows.append([cubic or n, mse, coverage, *_cells(gradient), *_cells(empirical), *rivals])
            if not cubic:
                published = run.cached(f"published {name}", _as_published, data, n, run.size(1024, 64))
                difference = with_error(published["mse"] - empirical["mse"], 5)
                departures.append(
                    [n, *_cells(published), difference, f"{(published['gave_way'] > 0).mean():.0%}"]
                )
        columns = [
            f"{who}: {what}"
            for who in ("Paper", "Gradient", "Empirical Bayes")
            for what in ("MSE", "coverage")
        ]
        run.table(
            table, ["n" if table == "table1" else "Cubic scale", *columns, "`BAYES.THR`", "`cthresh`"], rows
        )
    run.table(
        "departures",
        ["n", "MSE", "Coverage", "MSE less ours, paired", "Sets where SRC reached 1,024 particles"],
        departures,
    )
