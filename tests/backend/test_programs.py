"""The cache of compiled programs."""

import dataclasses
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import cache, notices, programs
from jaxcp.backend.native import code, llvm

ONES = np.ones(3, "f4")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", [tmp_path])
    return tmp_path


@pytest.fixture(params=["native", "XLA"])
def compiler(request, monkeypatch):
    if request.param == "XLA":
        monkeypatch.setenv("JAXCP_SINGLE_KERNEL", "0")


@pytest.fixture
def in_a_new_process(monkeypatch):
    """Runs a program as a process would that has only the cache."""

    def run(program, *arguments):
        monkeypatch.setattr(programs, "_compiled", {})
        monkeypatch.setattr(code, "_compiled", {})
        return programs.run(program, *arguments).tolist()

    return run


@pytest.fixture
def is_traced(in_a_new_process):
    """Whether a new process has to trace one small program, which must give the right answer."""
    traces = []

    def double(values):
        traces.append(values)
        return 2 * values

    def run():
        traces.clear()
        assert in_a_new_process(double, ONES) == [2] * 3
        return bool(traces)

    return run


@pytest.mark.usefixtures("compiler")
@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?!" + b[101:]])
def test_a_kept_program_is_not_traced_again_and_a_damaged_one_is(folder, is_traced, damage):
    assert (is_traced(), is_traced()) == (True, False)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (is_traced(), is_traced()) == (True, False)


def test_another_source_version_processor_or_setting_is_never_served_an_old_program(folder, is_traced):
    assert is_traced()
    changes = [
        (cache, "_SOURCE", "edited"),
        (cache, "_OPTAX", "99"),
        (jax, "__version__", "99"),
        (llvm, "target", lambda target=llvm.target(): (*target[:3], (99,))),  # noqa: B008
    ]
    for change in changes if llvm.is_on() else changes[:-1]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(*change)
            assert is_traced()
    # Only `jax.config` reaches this one.
    jax.config.update("jax_random_seed_offset", 1)
    try:
        assert is_traced()
    finally:
        jax.config.update("jax_random_seed_offset", 0)
    assert not is_traced()


def test_a_users_class_is_traced_in_every_process_so_that_an_edit_shows(folder, in_a_new_process):
    @jaxcp.pytree
    class Mine:
        value: float

    def call(mine):
        return mine.method()

    for factor in (2, 3, 3):
        Mine.method = lambda self, factor=factor: factor * self.value
        assert in_a_new_process(call, Mine(ONES)) == [factor] * 3
    # Its machine code is kept all the same, under its own text.
    assert [entry.name[:5] for entry in folder.iterdir()] == ["code-"] * 2 * llvm.is_on()


def test_a_users_class_among_the_static_values_is_noticed_too():
    @dataclasses.dataclass(frozen=True)
    class Rule(jaxcp.SOR):
        pass

    assert [programs._is_ours((("rule", rule),)) for rule in (jaxcp.SOR(), Rule())] == [True, False]


def test_a_program_with_a_library_call_is_not_kept(folder):
    programs.compiled(jax.numpy.linalg.cholesky, (np.eye(2, dtype="f4"),), {})
    assert not list(folder.iterdir())


def test_one_switch_turns_it_off(folder, is_traced, monkeypatch):
    assert is_traced()
    monkeypatch.setenv("JAXCP_CACHE", "0")
    assert is_traced()
    cache.write(cache.entry_name("other", ""), b"")
    assert len(list(folder.iterdir())) == 1


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="modes and owners are POSIX's")
def test_it_is_private_and_trusts_nothing_that_others_can_change(folder, monkeypatch, caplog):
    monkeypatch.setattr(cache, "_chosen", [own := folder / "new"])
    name, other = (cache.entry_name("a", key) for key in "12")
    cache.write(name, b"code")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (own, own / name)] == [0o700, 0o600]
    assert cache.read(name) == b"code"

    os.link(own / name, own / other)
    assert cache.read(other) is None
    (own / name).chmod(0o660)
    assert cache.read(name) is None
    (own / name).chmod(0o600)
    for mode in (0o770, 0o707):
        own.chmod(mode)
        assert (cache.read(name), "other users can write" in caplog.text) == (None, True)
    assert not cache._is_private(os.stat_result((0o600, 0, 0, 1, os.getuid() + 1, 0, 0, 0, 0, 0)), 0)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="modes and owners are POSIX's")
@pytest.mark.parametrize(
    ("exposed", "mode"),
    [("above/own", 0o775), ("above", 0o777), ("above", 0o775), ("above/own/f-cache", 0o666)],
)
def test_jaxs_own_cache_is_not_put_where_others_can_change_it(exposed, mode, folder, monkeypatch, caplog):
    monkeypatch.setattr(cache, "_is_personal_group", lambda _: False)
    monkeypatch.setattr(jax.config, "update", (updates := {}).__setitem__)
    (own := folder / "above" / "own").mkdir(parents=True)
    (own / "f-cache").touch(0o644)
    own.parent.chmod(0o755)
    own.chmod(0o755)
    jaxcp.enable_cache(own)
    assert updates.pop("jax_compilation_cache_dir") == str(own.resolve())

    (folder / exposed).chmod(mode)
    jaxcp.enable_cache(own)
    assert ("jax_compilation_cache_dir" in updates, "other users can" in caplog.text) == (False, True)


def test_the_entries_longest_unused_go_when_it_is_full_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 3500)
    (folder / "notes.txt").write_bytes(bytes(9000))
    names = [cache.entry_name("a", key) for key in "0123"]
    for age, name in enumerate(names[:3]):
        cache.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    cache.read(names[0])
    cache.write(names[3], bytes(1000))
    assert {path.name for path in folder.iterdir()} == {"notes.txt", names[0], names[2], names[3]}


def test_writers_and_readers_at_once_see_whole_entries_or_none(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 250_000)

    def use(turn):
        name = cache.entry_name("a", str(turn % 3))
        cache.write(name, content := bytes([turn % 3]) * 100_000)
        return {None: "none", content: "whole"}[cache.read(name)]

    with ThreadPoolExecutor(6) as pool:
        assert "whole" in set(pool.map(use, range(60)))


def test_a_cache_folder_that_cannot_be_made_is_no_error(folder, monkeypatch, is_traced, caplog):
    (folder / "file").touch()
    jaxcp.enable_cache(folder / "file" / "cache")
    assert cache.folder() == folder
    assert jax.config.jax_compilation_cache_dir == os.environ["JAXCP_CACHE_DIR"]
    monkeypatch.setattr(cache, "_chosen", [folder / "file" / "cache"])
    assert (is_traced(), is_traced(), caplog.text.count("cannot keep compiled programs")) == (True, True, 1)


def test_a_watcher_is_told_once_of_compiling_and_not_of_loading(folder, is_traced, monkeypatch, capsys):
    monkeypatch.setattr(notices, "_printed", set())
    monkeypatch.setattr(notices, "is_watched", lambda: False)
    programs.run(lambda a: a + 1, ONES)
    is_traced()
    monkeypatch.setattr(notices, "is_watched", lambda: True)
    is_traced()
    assert not capsys.readouterr().err
    for length in (1, 2):
        programs.run(lambda a: a + 2, ONES[:length])
    assert capsys.readouterr().err.count("happens once on this machine") == 1


def test_a_later_process_compiles_nothing_unasked_and_no_setting_changes(step_fit):
    """This process has left the programs of `step_fit` in the folder that the environment names."""
    script = """
import logging, sys, jax, jaxcp, numpy as np
logging.basicConfig()
logging.getLogger("jaxcp").setLevel("INFO")
jax.config.update("jax_disable_most_optimizations", True)
before = dict(jax.config.values)
fit = jaxcp.fit(np.random.default_rng(0).normal(size=700) + 6 * (np.arange(700) >= 300))
unchanged = all(jax.config.values[name] == before[name] for name in before)
print(fit, unchanged, {"optax", "scipy.special"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, "compiling" in done.stderr) == ("<Fit: 700 points, 1 jump> True set()\n", False)
