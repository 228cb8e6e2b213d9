import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from tests.helpers import KEY, paper_model
from tests.learning import devices

pytestmark = pytest.mark.thorough


def test_two_hosts_with_two_devices_each_equal_one_device(x64, cpu):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, "-m", "tests.learning.devices", address]
    root = Path(__file__).parents[2]
    hosts = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, env=environment, cwd=root)
        for rank in "01"
    ]
    try:
        expected = devices.answers(None)
        for host in hosts:
            count, answers = json.loads(host.communicate(timeout=300)[0].splitlines()[-1])
            assert count == 4
            np.testing.assert_allclose(answers, expected, rtol=1e-9)
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.skipif(not shutil.which("c++"), reason="running CUDA source on a CPU needs a C++ compiler")
def test_the_users_meshes_shardings_and_default_device_are_respected():
    command = [sys.executable, "-m", "tests.learning.meshes"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    assert (
        subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], timeout=600).returncode == 0
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_core_lowers_for_cuda_with_no_host_callback(dtype):
    def study(x, y):
        model = jaxcp.learn(KEY, paper_model(0.1), x, y).model
        return jaxcp.smooth(KEY, model, jaxcp.filter(KEY, model, x, y), 100).curves(x)

    shape = jax.ShapeDtypeStruct((8, 256), dtype)
    with jax.enable_x64(dtype == "float64"):
        exported = jax.export.export(jax.jit(jax.vmap(study)), platforms=["cuda"])(shape, shape)
    assert exported.out_avals[0].dtype == dtype
    assert "custom_call" not in exported.mlir_module()
