"""A filter's kernel passes its trial if it is sound, and fails it with a fault planted."""

import dataclasses
import re

import jax
import pytest

import jaxcp
from experiments.preset_models import typical_model
from jaxcp.backend.fused import build, trial
from jaxcp.core.pytree import cast
from tests.helpers import KEY, paper_model, with_thorough

VALUE, FORWARD, BACKWARD = range(3)

#: The kernel, a pattern in its source, and what takes its place.
FAULTS = {
    "all the series read the first one's data": (VALUE, r"(operand\d+ \+= .*)blockIdx\.x", r"\g<1>0"),
    "it stops after two stretches": (VALUE, r"< sizes\[0\];", "< 2;"),
    "a tie counts as a gap": (VALUE, r"(v\d+ = \S*operand.*\n.* = v\d+) > ", r"\1 >= "),
    "a missing value counts as seen": (VALUE, r"(const bool v\d+ = )\(\(\(operand9 .*;", r"\1true;"),
    "pruning stops short of its threshold": (VALUE, r"while \(true\)", "while (false)"),
    "pruning's walk rounds up": (VALUE, r"(= lesser\(.*\n.* = )floor\(", r"\1ceil("),
    "survivors get the wrong weight": (VALUE, r"(= table\[v\d+\];\n}\n.* = )log\(", r"\1log2("),
    "a running sum misses a thread": (VALUE, r"lane >= distance", "lane > distance"),
    "the exponential is off by a hundredth": (VALUE, r"= exp\(", "= 1.01f * exp("),
    "the forward sweep's series share their residuals": (
        FORWARD,
        r"(result([3-9]|\d\d) \+= .*)blockIdx\.x",
        r"\g<1>0",
    ),
    "the backward sweep misses the first stretch": (BACKWARD, r"(sizes\[0\] - 1; v\d+) >= 0;", r"\1 > 0;"),
    "the backward sweep misses a point of each block": (BACKWARD, r"(= 8 - 1; v\d+) >= 0;", r"\1 > 0;"),
}

pytestmark = pytest.mark.usefixtures("cpu")


def kernels(launcher, model, dtype, particles):
    """The value's kernel and the gradient's two, not yet compiled."""
    found = []

    def note(loop, kernel, launcher, platform):
        found.append(build.Fused(loop, kernel, launcher, None))
        return found[-1]

    def evidence(model, x, y):
        return jaxcp.log_evidence(KEY, model, x, y, particles)

    shape = jax.ShapeDtypeStruct((450,), dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "_tried", note)
        for function in (evidence, jax.grad(evidence)):
            jax.jit(function).lower(cast(model, dtype), shape, shape)
    assert len(found) == 3
    return found


def passes(fused, cases, source):
    kernel = dataclasses.replace(fused.kernel, source=source)
    return build._passes(dataclasses.replace(fused, code=fused.launcher.compile(kernel)), cases)


#: For each kernel that has passed: it, and the series of its trial.
_sound = {}


@pytest.mark.parametrize("fault", with_thorough(FAULTS, [f for f in FAULTS if FAULTS[f][0] != VALUE]))
def test_a_planted_fault_is_rejected(fault, host_threads):
    which, pattern, replacement = FAULTS[fault]
    if which not in _sound:
        fused = kernels(host_threads, paper_model(0.1, (1.0,)), "f4", 16)[which]
        cases = trial.cases(fused.loop)
        assert passes(fused, cases, fused.kernel.source)
        _sound[which] = fused, cases
    fused, cases = _sound[which]
    source, count = re.subn(pattern, replacement, fused.kernel.source)
    assert count
    assert not passes(fused, cases, source)


@pytest.mark.thorough
def test_sound_kernels_pass_in_float32_at_the_default_capacity(host_threads):
    for fused in kernels(host_threads, typical_model("paper"), "f4", 128):
        assert passes(fused, trial.cases(fused.loop), fused.kernel.source)
