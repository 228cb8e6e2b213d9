"""Learning that pauses, goes on and gives up."""

import inspect

import jax
import numpy as np
import pytest
from scipy import signal

import jaxcp
from jaxcp.backend import devices
from jaxcp.backend.calls import OneAtATime
from jaxcp.data.series import read_series
from jaxcp.fitting import stages
from jaxcp.fitting.interface import read_choice
from jaxcp.fitting.options import read_options

#: The paper's model takes many steps to come to terms with correlated noise.
Y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=1500))


@pytest.fixture
def learn():
    keywords = {name: jaxcp.fit.__kwdefaults__[name] for name in inspect.signature(read_options).parameters}
    problem, outline = read_choice("paper").prepare(read_series(Y, None, {}), read_options(**keywords))
    context = devices.Context.here(devices.host(), "float64")
    backend = OneAtATime(context, None, lambda _: None)

    def run(start=None, to_reach=None, **options):
        starts = {problem: start} if start else stages.scale(backend, {problem: outline})
        return stages.learn(backend, starts, to_reach=to_reach and {problem: to_reach}, **options)[problem]

    with context.entered():
        yield run


def test_learning_that_paused_ends_where_it_would_have(learn):
    whole, paused = learn(), learn(pause=3)
    assert (len(paused.trace), paused.converged, len(whole.trace) > 8) == (3, False, True)
    resumed = learn(learn(paused, pause=5))
    assert (resumed.converged, resumed.paused, resumed.score) == (True, None, whole.score)
    np.testing.assert_array_equal(resumed.trace, whole.trace)
    jax.tree.map(np.testing.assert_array_equal, resumed.model, whole.model)


def test_a_candidate_gives_up_only_on_what_is_out_of_its_reach(learn):
    whole = learn()
    best = whole.trace.max()
    within, beyond = (learn(to_reach=best + margin) for margin in (-10, 1000))
    assert (within.converged, beyond.converged, len(beyond.trace)) == (True, False, 4)
    assert within.trace[-1] == pytest.approx(best, abs=3)


def test_auto_spends_its_steps_on_the_winner(monkeypatch, learn):
    steps = {}
    original = stages.learn

    def counted(*arguments, **options):
        learnt = original(*arguments, **options)
        steps.update({found.name: len(found.trace) for found in learnt.values()})
        return learnt

    alone = len(learn().trace)
    monkeypatch.setattr(stages, "learn", counted)
    fit = jaxcp.fit(Y, draws=100)
    shares = fit.diagnostics.candidates
    assert (shares["paper"] + shares["lines"], fit.diagnostics.converged) == (0, True)
    assert steps["paper"] < alone
