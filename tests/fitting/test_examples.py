"""The examples in the public docstrings run, and print what they say."""

import doctest
import inspect

import pytest

import jaxcp

WITH_EXAMPLES = [name for name in jaxcp.__all__ if ">>>" in (inspect.getdoc(getattr(jaxcp, name)) or "")]


def test_the_main_names_have_one():
    main = {"fit", "fit_many", "Fit", "Stream", "Detector", "PiecewisePolynomial", "log_evidence", "learn"}
    assert main <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(jaxcp, name)), {}, name, None, None)
    assert not doctest.DocTestRunner().run(example).failed
