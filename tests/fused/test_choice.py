"""When the fused path is taken, when it is not, and that the user is told."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import devices, programs
from jaxcp.backend.batches import Batched
from jaxcp.backend.calls import Call, OneAtATime
from jaxcp.backend.fused import cuda, translate, trial
from jaxcp.backend.kernel import as_outer_kernel
from jaxcp.backend.spreading import series_mesh
from tests.fused.compare import run
from tests.helpers import KEY, paper_model
from tests.staircase import Staircase

pytestmark = pytest.mark.usefixtures("x64")
V = np.linspace(1, 2, 40)


class Card:
    compute_capability = "9.0"
    client = jax.devices()[0].client


def loop(step=jnp.sin):
    def function(a, v):
        return jax.lax.scan(lambda v, _: (step(a * v) + v / v.sum(), None), v, length=3)[0].sum()

    return function, as_outer_kernel(
        function, 40, lambda random, *_: [(random.random(), 1 + random.random(40))]
    )


def test_a_kernel_is_built_and_tried_once_for_any_batch(host_threads):
    plain, fused = loop()
    for size in (2, 3):
        found, kernel = run(jax.vmap(fused, (0, None)), V[:size], V)
        np.testing.assert_allclose(found, [plain(a, V) for a in V[:size]])
    assert (kernel, len(host_threads.kernels), host_threads.launches) == ("fused", 1, [trial.SERIES, 2, 3])


def test_a_gradient_is_fused_and_a_higher_derivative_is_still_right(host_threads):
    plain, fused = loop()
    assert run(jax.grad(fused), 0.5, V) == (pytest.approx(jax.grad(plain)(0.5, V)), "fused")
    assert run(jax.jacfwd(fused), 0.5, V)[0] == pytest.approx(jax.grad(plain)(0.5, V))
    assert run(jax.hessian(fused), 0.5, V)[0] == pytest.approx(jax.hessian(plain)(0.5, V))


def test_an_unknown_primitive_falls_back_with_a_warning(host_threads):
    plain, fused = loop(jnp.sort)
    with pytest.warns(UserWarning, match="does not know the primitive `sort`"):
        assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "portable")


@pytest.mark.parametrize(
    ("transform", "right", "wrong", "message"),
    [
        (lambda f: f, "= sin(", "= tan(", "results differ"),
        (jax.grad, " >= 0; ", " > 0; ", "results differ"),
        (lambda f: f, "= sin(", "= nonsense(", "could not be built"),
    ],
    ids=["value", "backward sweep", "compiler"],
)
def test_a_faulty_kernel_is_caught_by_its_trial(transform, right, wrong, message, host_threads, monkeypatch):
    compile_source = host_threads.compile

    def damaged(kernel):
        return compile_source(dataclasses.replace(kernel, source=kernel.source.replace(right, wrong)))

    monkeypatch.setattr(host_threads, "compile", damaged)
    plain, fused = map(transform, loop())
    with pytest.warns(UserWarning, match=message):
        assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "portable")


def test_a_kernel_too_large_to_compile_falls_back_with_a_warning(host_threads, monkeypatch):
    monkeypatch.setattr(translate, "_MOST_LINES", 50)
    plain, fused = loop()
    with pytest.warns(UserWarning, match="too large to compile in reasonable time"):
        assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "portable")
    assert not host_threads.kernels


def test_more_threads_are_tried_before_a_kernel_is_called_too_large(monkeypatch):
    jaxpr = jax.make_jaxpr(loop()[0])(0.5, np.ones(128))
    monkeypatch.setattr(translate, "_thread_count", lambda *_: 32)
    lines = translate.translate(jaxpr, 128).source.count("\n")
    monkeypatch.setattr(translate, "_MOST_LINES", lines - 1)
    assert translate.translate(jaxpr, 128).threads == 64


def test_scratch_space_beyond_the_free_memory_falls_back_with_a_warning(host_threads, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda device: 0)
    plain, fused = loop()
    with pytest.warns(UserWarning, match="it would run out of memory: 1 series need"):
        assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "portable")


def exhausted(*_):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")


def test_running_out_of_memory_in_a_trial_falls_back_and_is_not_held_against_the_kernel(host_threads):
    plain, fused = loop()
    no_room = mock.patch.object(host_threads, "launch", exhausted)
    with no_room, pytest.warns(UserWarning, match="ran out of memory in its trial"):
        assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "portable")
    assert run(fused, 0.5, V) == (pytest.approx(plain(0.5, V)), "fused")


def looped(active, source, value):
    return loop()[1](value, V), None


@pytest.mark.parametrize("in_batches", [False, True])
def test_running_out_of_memory_in_a_launch_falls_back_with_a_warning(in_batches, host_threads, monkeypatch):
    monkeypatch.setenv("JAXCP_SINGLE_KERNEL", "0")
    call = programs.Program.__call__
    monkeypatch.setattr(
        programs.Program,
        "__call__",
        lambda self, *a: (exhausted if self.kernel == "fused" else call)(self, *a),
    )
    shared = devices.Context.here(devices.host(), "float64"), None, print
    backend = Batched(*shared, series_mesh([devices.host()]), 2, 1e9) if in_batches else OneAtATime(*shared)
    with pytest.warns(UserWarning, match="the cpu ran out of memory with it"):
        outcomes = dict(backend.run([Call(looped, (a,), {}, bytes_needed=100) for a in V[:3]]))
    for number, a in enumerate(V[:3]):
        assert outcomes[number].report == pytest.approx(loop()[0](a, V))
        assert outcomes[number].kernel == "portable"


def test_another_compiler_or_driver_is_never_served_an_old_kernel(host_threads, monkeypatch):
    key = programs._key(programs.Request(looped, (V,), {}, None), is_native=False)
    monkeypatch.setattr(programs, "_is_ours", lambda _: True)
    monkeypatch.delenv("JAXCP_CACHE")
    before = programs._entry(key)
    monkeypatch.setattr(host_threads, "toolchain", lambda: ("c++", "newer"))
    assert None is not before != programs._entry(key)


@pytest.mark.parametrize("part", ["_version", "_driver_version", "_nvidia_packages", "_driver_build"])
def test_a_cards_toolchain_has_the_versions_of_its_compiler_and_driver(part, monkeypatch):
    monkeypatch.setattr(cuda, "_nvrtc", lambda major: mock.Mock())
    before = cuda.Cuda([Card]).toolchain()
    monkeypatch.setattr(cuda, part, lambda *_: (99, 9))
    assert cuda.Cuda([Card]).toolchain() != before


def test_one_source_serves_every_length(host_threads):
    def lower(n):
        shape = jax.ShapeDtypeStruct((n,), np.float64)
        jax.jit(jaxcp.log_evidence, static_argnums=4).lower(KEY, paper_model(0.1, (1.0,)), shape, shape, 8)

    lower(200)
    lower(5000)
    assert len(host_threads.kernels) == 1


def test_the_launch_names_its_grid_and_its_results():
    kernel = translate.translate(jax.make_jaxpr(jnp.cumsum)(V), 40)

    def launch(v):
        return cuda.Cuda([Card]).launch(kernel, 'a "b"\n', 7, [v, v], [jax.ShapeDtypeStruct((7,), "f8")] * 2)

    text = jax.jit(launch).trace(V).lower(lowering_platforms=("cuda",)).as_text()
    for part in (
        cuda.LAUNCH_TARGET,
        "grid_x = 7",
        "block_x = 32",
        "output_indices = [2, 3]",
        "b\\\\22\\\\0A",
    ):
        assert part in text


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_batch_of_fits_runs_fused_and_says_so(host_threads, step):
    ys = [step[80:], -step[100:140]]
    options = {
        "model": Staircase(5.0, 1.0, jaxcp.Geometric(0.01)),
        "learn": False,
        "particles": 16,
        "draws": 20,
    }
    fits = jaxcp.fit_many(ys, batch_size=2, **options)
    assert [(fit.diagnostics.kernel, fit.changepoints()[0].index) for fit in fits] == [
        ("fused", 40),
        ("fused", 20),
    ]
    assert set(host_threads.launches) == {trial.SERIES, 2}


def test_on_a_gpu_batches_go_there_and_single_fits_do_not(gpu, step):
    alone = jaxcp.fit(step)
    assert (alone.diagnostics.device, alone.diagnostics.kernel) == ("cpu", "portable")
    for fit in (jaxcp.fit(step, device="gpu"), *jaxcp.fit_many([step, step], batch_size=2)):
        assert (gpu.device_kind in fit.diagnostics.device, fit.diagnostics.kernel) == (True, "fused")
        np.testing.assert_allclose(fit.mean, alone.mean, atol=1e-6)
