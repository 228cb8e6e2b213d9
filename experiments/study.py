"""A whole simulation study as one program: data sets are simulated, learnt, smoothed and scored."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcp
from experiments.harness import Run, with_error
from experiments.paper_setup import default_start, true_model
from jaxcp.backend import devices, xla
from jaxcp.backend.fused import build


def replicate(key: Array, n: int, draws: int) -> dict[str, Array]:
    """One data set from the paper's model, fitted from the paper's start and scored against the truth."""
    x = jnp.linspace(0, 1, n)
    simulate_key, learn_key, filter_key, smooth_key = jax.random.split(key, 4)
    data = jaxcp.simulate(simulate_key, true_model(n), x)
    learnt = jaxcp.learn(learn_key, default_start(n), x, data.y)
    filtered = jaxcp.filter(filter_key, learnt.model, x, data.y)
    drawn = jaxcp.smooth(smooth_key, learnt.model, filtered, draws)
    curves = drawn.curves(x)
    below = (curves < data.curve[None]).mean(axis=0)
    return {
        "mse": jnp.mean((curves.mean(axis=0) - data.curve) ** 2),
        "coverage": jnp.mean((below >= 0.05) & (below < 0.95)),
        "converged": learnt.converged,
        "sound": learnt.finite & ~drawn.overflowed,
    }


def _every_replicate(keys: Array, *, n: int, draws: int) -> dict[str, Array]:
    one = functools.partial(replicate, n=n, draws=draws)
    # A CPU gains nothing from a batch, and holds one data set's draws at a time in its cache.
    return jax.lax.map(one, keys) if _is_plain_cpu() else jax.vmap(one)(keys)


def _is_plain_cpu() -> bool:
    return devices.choose(None, batch=True).platform == "cpu" and "cpu" not in build.LAUNCHERS


def compiled(count: int, n: int, draws: int) -> tuple[Callable[[], dict[str, np.ndarray]], str | None]:
    """What gives the scores, in float32 on JAX's default device; and how its filters run."""
    keys = jax.random.split(jax.random.key(0), count)
    # Traced here, so that a change to this file is never hidden by a program kept on disk.
    lowered = jax.jit(functools.partial(_every_replicate, n=n, draws=draws)).lower(keys)
    program = lowered.compile()
    return lambda: jax.device_get(program(keys)), xla.kernel_of(lowered.as_text())


def measure(count: int, n: int, draws: int) -> dict[str, Any]:
    """The scores, how they ran, and how long that took."""
    start = time.perf_counter()
    call, kernel = compiled(count, n, draws)
    compiling = time.perf_counter() - start
    seconds = []
    # A GPU loads its kernels at the first call.
    for _ in range(1 if devices.choose(None, batch=True).platform == "cpu" else 3):
        start = time.perf_counter()
        scores = call()
        seconds.append(time.perf_counter() - start)
    return scores | {"kernel": kernel, "compiling": compiling, "seconds": min(seconds)}


def main(run: Run) -> None:
    device = devices.choose(None, batch=True)
    count, n, draws = run.size((512, 512, 1000), (2, 64, 64))
    found = run.cached(f"study on {device.platform}", measure, count, n, draws)
    # A gradient that was not finite, or a table of segments that overflowed, leaves no curves to score.
    scored = found["sound"]
    columns = {
        "Device": devices.describe([device]),
        "Kernel": found["kernel"],
        "Compiling": f"{found['compiling']:.0f} s",
        "Running": f"{found['seconds']:.3g} s",
        "Converged": f"{np.sum(found['converged'])} of {count}",
        "Scored": f"{np.sum(scored)} of {count}",
        "MSE": with_error(found["mse"][scored]),
        "Coverage of the 90% band": with_error(found["coverage"][scored], 3),
    }
    run.table(f"study_{device.platform}", list(columns), [list(columns.values())])
