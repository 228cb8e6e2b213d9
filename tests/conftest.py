import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import jaxcp
from experiments.host_threads import HostThreads
from jaxcp.backend import programs
from jaxcp.backend.fused import build
from jaxcp.backend.native import llvm, trial

pytest.register_assert_rewrite("tests.experiments.expectations", "tests.helpers")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
matplotlib.use("agg")


def pytest_configure(config):
    # Several processes share a GPU, if there is one.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Compiling is most of the run, so the workers and the commands that they start share a cache.
    if "JAXCP_CACHE_DIR" not in os.environ:
        folder = os.environ["JAXCP_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxcp-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    elif not hasattr(config, "workerinput"):
        # Apart from the user's own entries, since `_quickly_compiled` makes slower code.
        os.environ["JAXCP_CACHE_DIR"] = str(Path(os.environ["JAXCP_CACHE_DIR"], "tests"))
    jaxcp.enable_cache()
    # Now, so that it falls in no test that counts the cache's entries or breaks the compiler.
    trial.is_trusted()
    # Most programs here run once on a few points, so optimising them costs more than it saves.
    jax.config.update("jax_disable_most_optimizations", True)
    # The processes that tests start find the cache's entries only if their settings are the same.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # Tracing leaves millions of live objects, which the collector would keep looking over.
    gc.set_threshold(100_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep the tests that share compiled programs on one worker."""
    for item in items:
        through_fit = item.path.parent.name in (
            "backend",
            "fitting",
            "online",
            "posterior",
            "results",
            "storage",
            "cli",
        )
        own = item.path.parent.name if item.path.parent.name in ("families", "channels") else item.path.stem
        item.add_marker(pytest.mark.xdist_group("fit" if through_fit else own))


@pytest.fixture(autouse=True, scope="module")
def _quickly_compiled(request):
    """Spare LLVM its optimiser for the programs behind `fit` too, which set their own level.

    The compiler's own tests keep that level, and so do the processes that tests start.
    """
    compile_text = llvm.compile_text
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("native", "backend", "core", "inference", "models"):
            patch.setattr(llvm, "compile_text", lambda text, optimise: compile_text(text, False))
        yield


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def cpu():
    """For a test of what a CPU does, on a machine that may have a GPU."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


@pytest.fixture
def gpu():
    try:
        return jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        pytest.skip("JAX has no NVIDIA GPU here")


@pytest.fixture
def host_threads(monkeypatch, cpu):
    """Give the CPU fused kernels, which run the CUDA source on threads."""
    if not shutil.which("c++"):
        pytest.skip("running CUDA source on a CPU needs a C++ compiler")
    launcher = HostThreads()
    monkeypatch.setitem(build.LAUNCHERS, "cpu", lambda: launcher)
    monkeypatch.setattr(build, "_built", {})
    monkeypatch.setattr(programs, "_compiled", {})
    monkeypatch.setenv("JAXCP_CACHE", "0")
    return launcher


def _untried(loop, kernel, launcher, platform):
    return build.Fused(loop, kernel, launcher, launcher.compile(kernel))


@pytest.fixture(params=["host threads", "gpu"])
def fused_device(request, monkeypatch):
    """Compute where kernels are fused. On threads they are spared the trial, which is what the tests do."""
    if request.param == "gpu":
        with jax.default_device(request.getfixturevalue("gpu")):
            yield
        return

    request.getfixturevalue("host_threads")
    monkeypatch.setattr(build, "_tried", _untried)
    yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def step():
    """200 points of unit noise with a step of 6 at index 120."""
    y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
    y.flags.writeable = False
    return y


@pytest.fixture(scope="session")
def step_fit(step):
    return jaxcp.fit(step)


@pytest.fixture(scope="session")
def mixed_fit(step):
    """Two level stretches, too short to rule out slopes: most draws are of steps, and some are not."""
    fit = jaxcp.fit(step[100:160], x=np.arange(40, 100))
    shares = fit.diagnostics.candidates
    assert next(iter(shares)) == "steps"
    assert shares["steps"] < 1
    return fit
