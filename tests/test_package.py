import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from experiments import reference
from experiments.reference import ALIASES, BUILT_BY_USERS, is_method, members, signature
from jaxcp.backend.native import llvm
from tests.helpers import KEY, paper_model

PINNED = Path(__file__).with_name("public_api.txt")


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
            for member in sorted(members(name)):
                value = getattr(thing, member, None)
                yield f"{name}.{member}" + (signature(value) if is_method(value) else "")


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
            if is_method(value):
                missing += undocumented(f"{name}.{member}", value)
            elif member not in described and not (isinstance(value, property) and value.__doc__):
                missing.append(f"{name}.{member}")
    assert not missing


def test_the_public_names_and_signatures_are_pinned():
    assert list(public_interface()) == PINNED.read_text().splitlines()


def test_the_reference_is_that_of_the_docstrings_and_has_every_public_name():
    page = reference.PAGE.read_text()
    assert page == reference.page(), "run python -m experiments.reference"
    assert sorted(re.findall(r"^### `(\w+)`", page, re.MULTILINE)) == sorted(jaxcp.__all__)


def test_the_citation_and_the_page_of_changes_name_this_version():
    root = Path(__file__).parents[1]
    assert f"\nversion: {jaxcp.__version__}\n" in (root / "CITATION.cff").read_text()
    assert f"\n## {jaxcp.__version__}\n" in (root / "docs" / "changes.md").read_text()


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
