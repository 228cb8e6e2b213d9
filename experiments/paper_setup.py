"""The paper's simulation set-up, as batched calls to the functional core."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcp
from experiments.harness import Arrays, Run

SCALES = np.array([1.0, 10.0, 40.0])

#: Every n is padded to this, so that each program compiles once.
LENGTH = 1024
DRAWS, WINDOW = 500, 16


def true_model(n: int) -> jaxcp.PiecewisePolynomial:
    return jaxcp.PiecewisePolynomial(SCALES, jaxcp.Geometric(4 / n))


def default_start(n: int, p: float = 1, variance: float = 1, family: Any = jaxcp.PiecewisePolynomial) -> Any:
    """The paper's start, with factors on p and on D0."""
    return family(SCALES * np.sqrt(variance * np.array([10, 100, 1000])), jaxcp.Geometric(p / n))


def datasets(run: Run, n: int, cubic: float = 0.0) -> Arrays:
    """Simulated series, padded: y, curve and kinds, each (sets, LENGTH); and the shared x and mask."""
    model = jaxcp.PiecewisePolynomial([*SCALES, cubic], jaxcp.Geometric(4 / n))
    x = np.arange(LENGTH) / (n - 1)
    with jax.enable_x64(True):
        data = jax.device_get(
            _simulate(jax.random.split(jax.random.key(n + int(cubic)), run.size(400, 2)), model, x)
        )
    return {"y": data.y, "curve": data.curve, "kinds": data.kinds, "x": x, "mask": np.arange(LENGTH) < n}


_simulate = jax.jit(jax.vmap(jaxcp.simulate, (0, None, None)))


@functools.cache
def _mapped(function: Callable[..., Any], options: tuple) -> Callable[..., Any]:
    def batch(keys: Array, models: Any, rows: Arrays, x: Array, mask: Array) -> Any:
        # On a CPU a loop beats vmap, under which every series waits for the slowest to converge.
        size = None if jax.default_backend() == "cpu" else len(keys)
        return jax.lax.map(
            lambda each: function(*each, x, mask, **dict(options)), (keys, models, rows), batch_size=size
        )

    return jax.jit(batch)


def over(
    function: Callable[..., Any], models: Any, data: Arrays, seed: int = 0, **options: Any
) -> tuple[Any, float]:
    """function(key, model, row, x, mask) for each data set, and the seconds that each took."""
    count = len(data["y"])
    if np.ndim(models.level) == 0:
        models = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), models)
    with jax.enable_x64(True):
        arguments = (
            jax.random.split(jax.random.key(seed), count),
            models,
            {name: data[name] for name in ("y", "curve", "search") if name in data},
            data["x"],
            data["mask"],
        )
        program = _mapped(function, tuple(options.items())).lower(*arguments).compile()
        start = time.perf_counter()
        result = jax.device_get(program(*arguments))
    return result, (time.perf_counter() - start) / count


def by_gradient(key: Array, model: Any, row: Arrays, x: Array, mask: Array) -> jaxcp.Learnt:
    return jaxcp.learn(key, model, x, row["y"], mask=mask, search=row["search"])


def by_empirical_bayes(key: Array, model: Any, row: Arrays, x: Array, mask: Array, **options: Any) -> Any:
    return jaxcp.empirical_bayes(key, model, x, row["y"], mask=mask, max_segments=128, **options)


def score(key: Array, model: Any, row: Arrays, x: Array, mask: Array, **options: Any) -> dict[str, Array]:
    """How the posterior stands to the truth. An overflowed table makes the MSE NaN."""
    filter_key, smooth_key = jax.random.split(key)
    filtered = jaxcp.filter(filter_key, model, x, row["y"], mask=mask, **options)
    draws = jaxcp.smooth(smooth_key, model, filtered, DRAWS, max_segments=128)
    curves, weights = draws.curves(x), jax.nn.softmax(draws.log_weights)
    quantiles = (curves < row["curve"]).mean(axis=0)
    windows = (
        jnp.zeros((DRAWS, 3, LENGTH // WINDOW + 1))
        .at[jnp.arange(DRAWS)[:, None], draws.kinds, draws.starts // WINDOW]
        .set(1)
    )
    return {
        "mse": jnp.mean((curves.mean(axis=0) - row["curve"]) ** 2, where=mask),
        "coverage": jnp.mean((quantiles >= 0.05) & (quantiles < 0.95), where=mask),
        "quantiles": quantiles,
        "noise_quantile": (draws.noise_sd < 1).mean(),
        "window_probabilities": windows.mean(axis=0)[:2, :-1],
        "log_evidence": filtered.log_evidence,
        "ess": 1 / (DRAWS * (weights**2).sum()),
        "gave_way": filtered.gave_way,
    }


def gradient_scores(data: Arrays, start: Any, search: bool = True) -> Arrays:
    learnt, seconds = over(by_gradient, start, data | {"search": np.full(len(data["y"]), search)})
    return over(score, learnt.model, data, 1)[0] | {
        "seconds": seconds,
        "steps": learnt.steps,
        "converged": learnt.converged,
    }


def empirical_scores(data: Arrays, start: Any, passes: int = 1, **options: Any) -> Arrays:
    models, total = start, 0.0
    for number in range(passes):
        models, seconds = over(by_empirical_bayes, models, data, 2 + number, **options)
        total += seconds
    return over(score, models, data, 1, **options)[0] | {"seconds": total}
