import shutil

import jax
import pytest

from jaxcp.backend import programs
from jaxcp.backend.fused import build
from tests.fused.host import HostThreads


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


@pytest.fixture(params=["host threads", "gpu"])
def fused_device(request, monkeypatch):
    """Compute where kernels are fused. On threads they are spared the trial, which is what the tests do."""
    if request.param == "gpu":
        with jax.default_device(request.getfixturevalue("gpu")):
            yield
        return

    request.getfixturevalue("host_threads")
    monkeypatch.setattr(build, "_build", lambda loop, kernel, launcher, platform: launcher.compile(kernel))
    yield
