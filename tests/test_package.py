import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.native import llvm
from tests.helpers import KEY, paper_model

PINNED = Path(__file__).with_name("public_api.txt")
ALIASES = {"Belief", "Value", "NO_CHANGE"}
PARTS = {
    *("PiecewisePolynomial", "PiecewiseRate", "NoisePrior", "Season", "Outliers", "Autoregression"),
    *("Geometric", "NegativeBinomial", "Tabulated", "PerUnit", "Constrained", "Resolution", "SOR", "SRC"),
    *("PiecewiseRegression", "PiecewiseCounts", "PiecewiseProportions", "Cycle", "Channels"),
}
BUILT_BY_USERS = {
    *PARTS,
    *("Kind", "Point", "Segments", "Curves", "Simulated", "Summary", "Units", "Traits", "Stream", "Detector"),
}


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name):
    """A public class's fields and methods. A model's methods are those of its protocol, or private."""
    cls = getattr(jaxcp, name)
    fields = (
        [field.name for field in dataclasses.fields(cls) if field.repr]
        if dataclasses.is_dataclass(cls)
        else []
    )
    if name in PARTS:
        return sorted(fields)
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxcp")]
    return sorted(
        member for member in {*fields, *(key for base in bases for key in vars(base))} if member[0] != "_"
    )


def public_interface():
    """A line for each public function, class, method and field."""
    for name in sorted(jaxcp.__all__):
        thing = getattr(jaxcp, name)
        if name in ALIASES:
            yield name
        elif not inspect.isclass(thing):
            yield name + signature(thing)
        else:
            yield name + (signature(thing) if name in BUILT_BY_USERS else "")
            for member in members(name):
                value = getattr(thing, member, None)
                yield f"{name}.{member}" + (
                    signature(value) if inspect.isroutine(value) and callable(value) else ""
                )


def documented(thing, *sections):
    """The names that these sections of a docstring describe."""
    blocks = re.findall(
        rf"^(?:{'|'.join(sections)}):\n((?: +.*\n?)+)", inspect.getdoc(thing) or "", re.MULTILINE
    )
    return set(re.findall(r"^    \**(\w+):", "\n".join(blocks), re.MULTILINE))


def undocumented(label, function, inherited=frozenset()):
    found = inspect.signature(function)
    missing = set(found.parameters) - {"self"} - documented(function, "Args") - inherited
    if found.return_annotation is not None and "Returns:" not in (inspect.getdoc(function) or ""):
        missing.add("result")
    return [f"{label}: {name}" for name in sorted(missing)]


def test_every_public_name_documents_its_arguments_results_and_fields():
    missing = []
    for name in set(jaxcp.__all__) - ALIASES:
        thing = getattr(jaxcp, name)
        if not inspect.isclass(thing):
            missing += undocumented(
                name, thing, documented(jaxcp.fit, "Args") if name == "fit_many" else set()
            )
            continue
        described = documented(thing, "Args", "Attributes")
        if "those of `PiecewiseRegression`" in (inspect.getdoc(thing) or ""):
            described |= documented(jaxcp.PiecewiseRegression, "Attributes")
        for member in members(name):
            value = getattr(thing, member, None)
            if inspect.isroutine(value) and callable(value):
                missing += undocumented(f"{name}.{member}", value)
            elif member not in described and not (isinstance(value, property) and value.__doc__):
                missing.append(f"{name}.{member}")
    assert not missing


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


@pytest.mark.skipif(not llvm.is_on(), reason="XLA compiles for this CPU")
def test_the_compiled_filter_stays_small_and_its_gradient_lean(x64, cpu):
    """Speed without timing: one call to our own code, few fusions, and little memory for each point."""
    model, y = paper_model(0.01), jax.ShapeDtypeStruct((2**20,), np.float64)
    text = jax.jit(jaxcp.log_evidence).lower(KEY, model, y, y).compile().as_text()
    assert text.count('custom_call_target="jaxcp_code_') >= 1
    assert text.count(" fusion(") < 60
    gradient = jax.jit(jax.grad(jaxcp.log_evidence, argnums=1)).lower(KEY, model, y, y).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 400 * 2**20
