"""How much is compiled, and how often. Nothing here is timed."""

import logging

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import programs
from jaxcp.backend.native import llvm
from jaxcp.fitting import progress
from jaxcp.fitting.sizes import padded_length
from tests.helpers import with_thorough

pytestmark = [
    pytest.mark.usefixtures("cpu"),
    pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles for each of a few lengths"),
    pytest.mark.filterwarnings("ignore::jaxcp.FitWarning"),
]
#: Every preset, and one with all the options that have programs of their own.
SETTINGS = {
    name: {"model": name} for name in ("paper", "steps", "lines", "variance", "wander", "curves", "counts")
}
SETTINGS["counts"]["period"] = []  # The segments below come round like a season.
SETTINGS["regression"] = {"model": "paper", "period": 7, "propagate": True, "reweight": True}


def use(name, n, segments, draws, seed, growth=1, watched=None):
    """A stream has the parts of one fit's mode, and so goes on from the `watched` fit if there is one."""
    random = np.random.default_rng(seed)
    rate = np.where(np.arange(n) * segments // n % 2, 90, 30) * np.geomspace(1, growth, n)
    y = random.poisson(rate).astype(float)

    def extras(size):
        return {"covariates": random.normal(size=size)} if name == "regression" else {}

    fit = jaxcp.fit(y, draws=draws, seed=seed, particles=128, **SETTINGS[name], **extras(n))
    fit.band()
    fit.predict(np.arange(n - segments, n + segments), **extras(2 * segments)).observations()
    stream = jaxcp.Stream.from_fit(watched or fit, seed=seed)
    stream.update(y[-1:], **extras(1))
    stream.predict(2000 + np.arange(segments), draws=draws, **extras(segments)).observations()
    return fit


@pytest.mark.parametrize("name", with_thorough(SETTINGS, set(SETTINGS) - {"lines", "wander"}))
def test_a_new_length_number_of_draws_or_segments_or_seed_compiles_nothing(name, caplog):
    first = use(name, 90, 2, 20, 0)
    if name == "counts":
        use(name, 90, 2, 20, 0, growth=8)  # A forecast with a slope is another structure.
    before = len(programs._compiled)
    with caplog.at_level(logging.INFO), jax.log_compiles():
        assert use(name, 1500, 75, 70, 1, watched=first).diagnostics.changes > 64
        use(name, 30, 3, 1100, 2, watched=first)
    assert (len(programs._compiled), "ompiling" in caplog.text) == (before, False)


@pytest.mark.thorough
def test_no_program_outgrows_its_budget_or_is_left_to_xla(monkeypatch):
    """In lines of LLVM's text, which is what the time to compile follows."""
    # Only these settings' own programs are looked at. Those that are already compiled come from the disk.
    monkeypatch.setattr(programs, "_compiled", {})
    sizes = {}
    for setting in SETTINGS:
        before = set(programs._compiled)
        use(setting, 90, 2, 20, 0)
        for key in programs._compiled.keys() - before:
            program, name = programs._compiled[key], key.program.__name__
            assert (key.is_native, program is None) == (True, False), key.program
            if (setting, name) == ("counts", "_window_program"):
                name = "a window with quadrature"
            sizes[name] = max(sizes.get(name, 0), program.executable.code.lines)
    budgets = {
        "_search_program": 60_000,
        "_learn_program": 23_000,
        "_smooth_program": 14_000,
        "_curvature_program": 10_000,
    }
    budgets["a window with quadrature"] = 8000
    assert budgets.keys() <= sizes.keys()
    assert {name: size for name, size in sizes.items() if size > budgets.get(name, 7500)} == {}


@pytest.mark.parametrize("show", [True, False])
def test_a_bar_that_is_shown_says_that_compiling_happens_once(show, capsys, monkeypatch):
    monkeypatch.setenv("JAXCP_CACHE", "0")
    with progress.progress_bar(None, show):
        programs.run(lambda a: a - 3, np.ones(2, "f4"))
    assert ("happens once in this process" in capsys.readouterr().err) == show


def test_where_lengths_compile_a_long_series_is_padded_by_at_most_a_quarter():
    lengths = np.unique(np.geomspace(2**16, 2**28, 500).astype(int))
    padded = np.array([padded_length(int(n)) for n in lengths])
    assert ((lengths <= padded) & (padded <= 1.25 * lengths) & (padded % 128 == 0)).all()
