import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxcp
from tests.helpers import KEY, paper_model

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_interface():
    """A line for each public function, class, method and field."""
    built_by_users = ("models.", "resampling", "stream", "estimator")
    for name in sorted(jaxcp.__all__):
        thing = getattr(jaxcp, name)
        if not inspect.isclass(thing):
            yield name + signature(thing)
            continue
        is_model = name not in ("Family", "LengthLaw") and hasattr(thing, "in_units")
        is_built = any(part in thing.__module__ for part in built_by_users) and name not in (
            "Family",
            "LengthLaw",
        )
        yield name + (signature(thing) if is_built else "")
        fields = (
            [field.name for field in dataclasses.fields(thing) if field.repr]
            if dataclasses.is_dataclass(thing)
            else []
        )
        members = (
            {}
            if is_model or name in ("SOR", "SRC", "NoisePrior", "Season", "Outliers", "Autoregression")
            else vars(thing)
        )
        for member in sorted({*fields, *members}):
            if not member.startswith("_"):
                value = getattr(thing, member, None)
                yield f"{name}.{member}" + (
                    signature(value) if inspect.isroutine(value) and callable(value) else ""
                )


def test_the_public_names_and_signatures_are_pinned():
    assert list(public_interface()) == PINNED.read_text().splitlines()


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert sorted(
        line.removeprefix("::: jaxcp.") for line in page.splitlines() if line.startswith(":::")
    ) == sorted(jaxcp.__all__)


def test_importing_changes_no_jax_setting():
    code = """
import sys, jaxcp
assert "jax" not in sys.modules
import os, jax
before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
from jaxcp import *
assert ({name: jax.config.values[name] for name in before[0]}, os.environ.get("XLA_FLAGS")) == before
assert "matplotlib" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_compiled_filter_stays_small_and_its_gradient_lean(x64, cpu):
    """Speed without timing: two single-kernel loops, few fusions, and little memory for each point."""
    model, y = paper_model(0.01), jax.ShapeDtypeStruct((2**20,), np.float64)
    text = jax.jit(jaxcp.log_evidence).lower(KEY, model, y, y).compile().as_text()
    assert sum(" call(" in line and "xla_cpu_small_call" in line for line in text.splitlines()) >= 2
    assert text.count(" fusion(") < 250
    gradient = jax.jit(jax.grad(jaxcp.log_evidence, argnums=1)).lower(KEY, model, y, y).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 400 * 2**20
