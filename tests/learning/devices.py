"""Run by `test_devices`: as one process with several devices, or as one of two hosts."""

import json
import sys

import jax
import numpy as np

import jaxcp
from jaxcp.backend import xla
from tests.staircase import Staircase


def answers(mesh):
    x = np.linspace(0, 1, 64)
    ys = np.random.default_rng(0).normal(size=(5, 64)) + 4 * (x > 0.5)
    model = jaxcp.PiecewisePolynomial((1.0,), jaxcp.Geometric(0.1))
    key = np.array([0, 0], np.uint32)

    def evidence(y):
        return jaxcp.log_evidence(key, model, x, y, 16)

    each = jax.vmap(evidence) if mesh is None else jaxcp.sharded(evidence, mesh)
    pooled = jaxcp.learn(key, model, x, ys, mesh=mesh).model
    # The hosts are told of different limits, and must still agree on the size of a batch.
    memory = 8e7 * (1 + 9 * jax.process_index())
    # A constraint holds empty arrays, which XLA cannot always split.
    given = Staircase(4.0, 1.0, jaxcp.Constrained(jaxcp.Geometric(0.1)))
    with jax.set_mesh(mesh):
        fits = jaxcp.fit_many(ys, model=given, learn=False, particles=32, mesh=mesh, memory=memory)
    parts = each(ys), pooled.scales, pooled.lengths.p, [fit.mean for fit in fits]
    return np.concatenate([np.ravel(np.array(part)) for part in parts]).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    xla._CPU_OPTIONS.clear()
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    print(json.dumps([jax.device_count(), answers(jax.make_mesh((4,), ("series",)))]))
