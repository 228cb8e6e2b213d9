"""Run by `test_devices`, as one process with two devices. It fails by raising."""

import os

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcp
from experiments.host_threads import HostThreads
from jaxcp.backend import devices, programs
from jaxcp.backend.fused import build, trial

X = np.linspace(0, 1, 64)
YS = np.random.default_rng(0).normal(size=(4, 64)) + 4 * (X > 0.5)
MODEL = jaxcp.PiecewisePolynomial(np.ones(1), jaxcp.Geometric(0.1))
SPLIT = PartitionSpec("mine")


def evidence(model, y):
    return jaxcp.log_evidence(jax.random.key(0, impl="rbg"), model, X, y, 8)


def each(ys):
    return jax.vmap(evidence, (None, 0))(MODEL, ys)


def check_meshes(expected):
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("mine",), (kind,))
        ys = jax.device_put(YS, NamedSharding(mesh, SPLIT))
        np.testing.assert_allclose(jaxcp.sharded(lambda y: evidence(MODEL, y))(ys), expected)
        with jax.set_mesh(mesh):
            np.testing.assert_allclose(jax.jit(each)(ys), expected)


def check_gradients(expected):
    mesh = jax.make_mesh((2,), ("mine",))

    def by_our_map(model, ys):
        return jaxcp.sharded(lambda y: evidence(model, y), mesh)(ys).sum()

    def by_the_users(model, ys):
        batch = jax.vmap(evidence, (None, 0))
        return jax.shard_map(batch, in_specs=(PartitionSpec(), SPLIT), out_specs=SPLIT)(model, ys).sum()

    with jax.set_mesh(mesh):
        for total in (by_our_map, by_the_users):
            slopes = jax.jit(jax.grad(total))(MODEL, jax.device_put(YS, SPLIT))
            np.testing.assert_allclose(slopes.scales, expected)


def check_default_device():
    second = jax.devices()[1]
    with jax.default_device(second):
        assert devices.choose(None) == second
        assert programs.compiled(jax.numpy.negative, (X,), {})(X).devices() == {second}
        stream = jaxcp.Stream(MODEL, 8)
    assert programs.compiled(jax.numpy.negative, (X,), {})(X).devices() == {jax.devices()[0]}
    stream.update(1.0)
    assert stream._packed.floats.devices() == {second}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    # Only XLA's programs belong to one device among a CPU's.
    os.environ["JAXCP_SINGLE_KERNEL"] = "0"
    check_default_device()
    del os.environ["JAXCP_SINGLE_KERNEL"]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(evidence), (None, 0)))(MODEL, YS)
    launcher = HostThreads()
    build.LAUNCHERS["cpu"] = lambda: launcher
    check_gradients(slopes.scales.sum(axis=0))
    # Each device launched its own two series.
    assert set(launcher.launches) == {trial.SERIES, 2}
    del build.LAUNCHERS["cpu"]
    check_meshes(values)
