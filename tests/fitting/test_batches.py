"""Stages over a whole batch, as an accelerator runs them, and the choice of device."""

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import batches, devices, programs
from jaxcp.backend.batches import Batched
from jaxcp.backend.calls import Call, OneAtATime
from jaxcp.backend.machine import threads
from jaxcp.backend.spreading import series_mesh
from jaxcp.fitting import stages
from tests.fitting.test_many import assert_equal_fits
from tests.online.test_stream import MODEL

pytestmark = pytest.mark.usefixtures("cpu")


@pytest.mark.thorough
def test_auto_in_batches_equals_single_fits_and_compiles_nothing_for_other_data(step):
    t = np.arange(200)
    first = [step, step[100:], np.ones(40), step + 2 * np.sin(2 * np.pi * t / 12), -step[:150]]
    assert_equal_fits(jaxcp.fit_many(first, batch_size=4, draws=200), first, draws=200)
    before = len(programs._compiled)
    others = [step[::-1], step[50:], step + 3 * (t % 7 == 0) + np.cos(2 * np.pi * t / 7)]
    fits = jaxcp.fit_many(others, batch_size=4, draws=200)
    assert (len(programs._compiled), fits[2].model.seasons[0].period) == (before, pytest.approx(7))
    assert (fits[0].diagnostics.device, fits[0].diagnostics.kernel) == ("cpu", "portable")


@pytest.mark.thorough
def test_a_series_that_fails_in_a_batch_spoils_nothing(step, monkeypatch):
    sample = stages.sample

    def fail_on_the_short_one(problem, *others):
        if problem.n == 150:
            raise problem.failure("a posterior draw")
        return sample(problem, *others)

    monkeypatch.setattr(stages, "sample", fail_on_the_short_one)
    ys = [step, step[:150], step[40:]]
    first, bad, last = jaxcp.fit_many(ys, batch_size=4, errors="keep")
    assert "a posterior draw is not finite" in bad.error
    assert_equal_fits([first, last], ys[::2])
    with pytest.raises(jaxcp.NumericalError, match="series 1: a posterior draw"):
        jaxcp.fit_many(ys, batch_size=4)


def double(active, source, value):
    return 2 * value + (0 if source is None else source), 10 * value


def batched(most, memory=1e9):
    device = devices.host()
    return Batched(devices.Context.here(device, "float32"), None, print, series_mesh([device]), most, memory)


def calls(count):
    return [Call(double, (np.float32(value),), {}, bytes_needed=100, keep=True) for value in range(count)]


def test_what_is_kept_stays_on_the_device_and_reaches_the_right_series(monkeypatch):
    monkeypatch.setattr(batches, "_PART_BYTES", 8)
    backend = batched(4)
    kept = {number: outcome.kept for number, outcome in backend.run(calls(6))}
    assert all(isinstance(each.arrays, jax.Array) for each in kept.values())
    later = [call._replace(source=kept[number]) for call, number in zip(calls(4), (5, 0, 3, 4), strict=True)]
    assert {number: outcome.report for number, outcome in backend.run(later)} == {0: 50, 1: 2, 2: 34, 3: 46}


def test_free_memory_sets_the_size_of_a_batch(monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda device: 1500)
    mesh = series_mesh([devices.host()])
    assert [batches.batch_memory(mesh, limit) for limit in (1e9, 300)] == [750, 300]
    (_, outcome), *_ = batched(512, memory=750).run(calls(9))
    assert outcome.kept.arrays.shape == (4,)


@pytest.mark.parametrize("room", [2, 0])
def test_running_out_of_memory_halves_the_batch_and_at_last_says_so(room, monkeypatch):
    run = programs.Program.__call__

    def call(program, *arguments):
        if np.size(arguments[1]) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(program, *arguments)

    monkeypatch.setattr(programs.Program, "__call__", call)
    for backend in (batched(8), OneAtATime(batched(8).context, None, print)):
        outcomes = [outcome for _, outcome in backend.run(calls(5))]
        if room:
            assert [outcome.report for outcome in outcomes] == [0, 2, 4, 6, 8]
        else:
            assert ["ran out of memory" in str(error) for error in outcomes] == [True] * 5


def test_the_users_settings_reach_worker_threads_and_the_cache_key():
    def promotes(active, source, value):
        return value + value[None], None

    work = [Call(promotes, (np.ones(2, "f4"),), {}, 1)] * 2
    with threads(2) as helpers:

        def run():
            return list(OneAtATime(devices.Context.here(devices.host(), "float32"), helpers, print).run(work))

        assert len(run()) == 2
        with jax.no_tracing(True):
            assert len(run()) == 2
        with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
            run()


@pytest.mark.thorough
def test_strict_promotion_another_key_type_and_a_mesh_change_no_answer(step):
    def answers():
        stream = jaxcp.Stream(MODEL)
        stream.update(step)
        (fit,) = jaxcp.fit_many([step], model=MODEL, learn=False)
        return [fit.mean, fit.predict([150, 210]).observations(), stream.predict([210]).mean]

    expected = answers()
    mesh = jax.make_mesh((1,), ("mine",), devices=[devices.host()])
    with jax.numpy_rank_promotion("raise"), jax.default_prng_impl("rbg"), jax.set_mesh(mesh):
        for found, wanted in zip(answers(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "quantum"}, "no 'quantum' device here: use 'cpu'"),
        ({"device": 0}, "must be 'cpu', 'gpu' or a JAX device"),
        ({"mesh": "all"}, "must be a jax.sharding.Mesh"),
        ({"mesh": series_mesh([devices.host()]), "device": "cpu"}, "not both"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
    ],
)
def test_a_bad_place_to_run_is_named(options, message, step):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.fit_many([step], **options)
