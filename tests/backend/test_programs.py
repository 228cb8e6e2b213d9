import os

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import cache, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", [tmp_path])
    return tmp_path


def test_a_kept_program_is_not_traced_again_and_a_damaged_one_is(folder, monkeypatch):
    traces, ones = [], np.ones(3, "f4")

    def double(values):
        traces.append(values)
        return 2 * values

    def in_a_new_process():
        monkeypatch.setattr(programs, "_compiled", {})
        return programs.compiled(double, (ones,), {})(ones).tolist()

    assert (in_a_new_process(), in_a_new_process(), len(traces)) == ([2] * 3, [2] * 3, 1)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert (in_a_new_process(), len(traces)) == ([2] * 3, 2)


def test_programs_with_a_users_class_or_a_library_call_are_not_kept(folder):
    @jaxcp.pytree
    class Mine:
        value: float

    programs.compiled(lambda mine: mine.value, (Mine(np.float32(1)),), {})
    programs.compiled(jax.numpy.linalg.cholesky, (np.eye(2, dtype="f4"),), {})
    assert not list(folder.iterdir())


def test_a_cache_folder_that_cannot_be_made_is_no_error(folder):
    (folder / "file").touch()
    jaxcp.enable_cache(folder / "file" / "cache")
    assert cache.folder() == folder
    assert jax.config.jax_compilation_cache_dir == os.environ["JAXCP_CACHE_DIR"]
