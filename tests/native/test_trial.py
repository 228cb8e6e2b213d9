"""The trial of the CPU's compiler, and XLA's taking over when it fails."""

import threading

import numpy as np
import pytest

from jaxcp.backend import cache, programs
from jaxcp.backend.native import code, llvm, trial

pytestmark = [
    pytest.mark.usefixtures("cpu"),
    pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles here"),
]


@pytest.fixture
def start_a_process(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", [tmp_path])

    def start():
        monkeypatch.setattr(trial, "_tried", threading.Event())
        monkeypatch.setattr(llvm, "_refusals", [])
        monkeypatch.setattr(code, "_compiled", {})
        monkeypatch.setattr(programs, "_compiled", {})

    start()
    return start


def with_versions(monkeypatch, *versions):
    target = (*llvm.target()[:3], versions)
    monkeypatch.setattr(llvm, "target", lambda: target)


def assert_xla_takes_over(reason):
    with pytest.warns(UserWarning, match=f"XLA compiles for this CPU.*{reason}"):
        assert programs.run(lambda a: 1.5 * a - 7, np.array([4.0], "f4")).tolist() == [-1]
    assert not trial.is_trusted()


def test_a_pass_is_kept_for_the_machine_and_its_versions(start_a_process, monkeypatch):
    assert trial.is_trusted()
    monkeypatch.setattr(trial, "_passes", lambda: False)
    start_a_process()
    assert trial.is_trusted()
    start_a_process()
    with_versions(monkeypatch, 99)
    assert_xla_takes_over("wrong results in its trial")


@pytest.mark.parametrize(
    ("right", "wrong"), [("fsub", "fadd"), ("fdiv", "fmul"), ("lshr", "ashr"), ("llvm.floor", "llvm.ceil")]
)
def test_a_compiler_that_gives_wrong_results_is_not_used(
    right, wrong, start_a_process, tmp_path, monkeypatch
):
    compile_text = llvm.compile_text
    # Code is loaded under a name that holds the versions.
    with_versions(monkeypatch, right)
    monkeypatch.setattr(
        llvm, "compile_text", lambda text, level: compile_text(text.replace(right, wrong), level)
    )
    assert_xla_takes_over("wrong results in its trial")
    assert not list(tmp_path.glob("trial-*")) + list(tmp_path.glob("code-*"))


def test_a_compiler_that_cannot_read_our_text_is_not_used(start_a_process, monkeypatch):
    compile_text = llvm.compile_text
    monkeypatch.setattr(llvm, "compile_text", lambda text, level: compile_text("nonsense " + text, level))
    assert_xla_takes_over("failed its trial.*parsing error")


def test_an_old_llvmlite_is_not_used(start_a_process, monkeypatch):
    monkeypatch.setattr("llvmlite.__version__", "0.44.0")
    assert_xla_takes_over("llvmlite 0.44.0 is too old: install 0.50 or later")
