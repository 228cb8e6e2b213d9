import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from tests.online.test_stream import MODEL

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_fit_and_a_model_come_back_whole(step_fit, tmp_path):
    step_fit.save(tmp_path / "fit")
    back = jaxcp.load(tmp_path / "fit")
    np.testing.assert_array_equal(back.curves(), step_fit.curves())
    assert (back.summary(), back.changepoints()) == (step_fit.summary(), step_fit.changepoints())
    assert back.diagnostics.device == "cpu"
    law = jaxcp.Constrained(jaxcp.NegativeBinomial(0.1), 3, [5.0])
    model = jaxcp.PiecewisePolynomial(
        (1, 2), law, drift=[1], outliers=jaxcp.Outliers(), seasons=jaxcp.Season(7)
    )
    jaxcp.save(model, tmp_path / "model")
    assert jax.tree.all(jax.tree.map(np.array_equal, jaxcp.load(tmp_path / "model"), model))


def test_a_stream_killed_in_mid_save_resumes_from_the_save_before(step, tmp_path, monkeypatch):
    stream, path = jaxcp.Stream(MODEL), tmp_path / "state"
    stream.update(step[:123])
    stream.save(path)
    rest = stream.update(step[123:])

    def killed(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", killed)
    with pytest.raises(KeyboardInterrupt):
        stream.save(path)
    resumed = jaxcp.load(path)
    again = resumed.update(step[123:])
    np.testing.assert_array_equal(again.level, rest.level)
    assert (resumed.log_evidence, again.alarms) == (stream.log_evidence, [])
    assert list(tmp_path.iterdir()) == [path]


def test_truncated_foreign_and_newer_files_are_told_apart(tmp_path):
    path, whole = tmp_path / "file", (FIXTURES / "fit-v1.jaxcp").read_bytes()
    damaged = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    cases = [(whole[:size], "truncated") for size in (0, 20, 3000, -1)] + [
        (damaged, "damaged"),
        (b"x,y\n1,2\n", "not a jaxcp"),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(jaxcp.InputError, match=message):
            jaxcp.load(path)
    for member, message in (("jaxcp.json", "version 99, from a newer"), ("other.json", "not a jaxcp")):
        with zipfile.ZipFile(path, "w") as bundle:
            bundle.writestr(member, json.dumps({"format": "jaxcp", "version": 99}))
        with pytest.raises(jaxcp.InputError, match=message):
            jaxcp.load(path)
