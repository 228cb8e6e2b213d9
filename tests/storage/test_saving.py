import dataclasses
import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.storage import archive
from jaxcp.storage.schemas import SCHEMAS
from tests.data.test_typed import npy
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


def test_the_draws_of_several_models_still_go_on_under_their_own(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "fit")
    back = jaxcp.load(tmp_path / "fit")
    np.testing.assert_array_equal(back.predict([130]).curves(), mixed_fit.predict([130]).curves())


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


def document(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    with zipfile.ZipFile(path) as bundle:
        return json.loads(bundle.read("jaxcp.json"), parse_constant=refuse)


def rewritten(path, change):
    """The same file, once `change` has been at the fields of its outermost record."""
    content = document(path)
    change(content["content"]["fields"])
    with zipfile.ZipFile(path) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    with zipfile.ZipFile(path, "w") as bundle:
        for name, data in (members | {"jaxcp.json": json.dumps(content)}).items():
            bundle.writestr(name, data)
    return path


def test_the_json_is_strict_and_still_keeps_what_is_not_finite(tmp_path):
    path = tmp_path / "file"
    jaxcp.Stream(MODEL).save(path)
    assert document(path)["content"]["fields"]["reading"] == [{"float": "nan"}] * 4
    assert np.isnan(jaxcp.load(path).level).all()
    jaxcp.save(jax.tree.map(lambda leaf: -np.inf, MODEL), path)
    assert (document(path)["version"], jaxcp.load(path).level) == (6, -np.inf)


def test_a_batch_of_models_comes_back_whole(tmp_path):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), MODEL)
    jaxcp.save(batch, tmp_path / "batch")
    assert jax.tree.all(jax.tree.map(np.array_equal, jaxcp.load(tmp_path / "batch"), batch))


@pytest.mark.parametrize("name", SCHEMAS)
def test_no_class_has_a_field_that_its_schema_would_lose(name):
    cls, fields = SCHEMAS[name]
    held = [field.name for field in dataclasses.fields(cls) if field.init or field.name in fields]
    assert sorted(held) == sorted(fields)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.pop("window"), "a Stream needs the field window"),
        (lambda fields: fields.update(colour=1), "a Stream has no field colour"),
        (lambda fields: fields.update(count="many"), "Stream.count must be a whole number"),
        (lambda fields: fields.update(particles=10**8), "100,000,000 particles, and arrays for"),
        (lambda fields: fields.update(model={"what": 1}), "stands for nothing"),
        (lambda fields: fields["belief"].pop(), "particles do not have the shape"),
    ],
)
def test_a_file_that_breaks_its_schema_says_where(change, message, tmp_path):
    jaxcp.Stream(MODEL).save(tmp_path / "file")
    with pytest.raises(jaxcp.InputError, match=f"damaged .*{message}"):
        jaxcp.load(rewritten(tmp_path / "file", change))


def test_a_users_class_may_gain_a_field_that_has_a_default(tmp_path):
    def law(**more):
        fields = [("p", float), *((name, float, *default) for name, default in more.items())]
        return dataclasses.make_dataclass(
            "Mine", fields, namespace={"hazard": lambda self, age, point: self.p}
        )

    jaxcp.save(jaxcp.PiecewisePolynomial((1,), law()(0.25)), tmp_path / "model")
    assert vars(jaxcp.load(tmp_path / "model", classes=[law(q=[2.0])]).lengths) == {"p": 0.25, "q": 2.0}
    with pytest.raises(jaxcp.InputError, match="Mine has no q: give that field a default"):
        jaxcp.load(tmp_path / "model", classes=[law(q=[])])


@pytest.mark.parametrize("name", ["wander", "regression", "counts", "channels"])
def test_fits_of_version_5_open_with_the_answers_that_they_had(name):
    had = json.loads((FIXTURES / "answers-v5.json").read_text())[name]
    fit = jaxcp.load(FIXTURES / f"{name}-v5.jaxcp")
    assert fit.log_evidence == had["log_evidence"]
    # The draws are what is stored, and today's rule may list more of them.
    assert {*map(tuple, had["changes"])} <= {(change.index, change.kind) for change in fit.changepoints()}
    np.testing.assert_allclose(fit.curves()[0], had["first_curve"], atol=1e-7)


def test_a_stream_of_version_5_goes_on_as_it_would_have():
    had = json.loads((FIXTURES / "answers-v5.json").read_text())["stream"]
    stream = jaxcp.load(FIXTURES / "stream-v5.jaxcp")
    stream.update([0.5, 9.0, 9.2, 8.8])
    assert stream.log_evidence == pytest.approx(had["log_evidence"], abs=1e-8)


def with_members(path, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    with zipfile.ZipFile(path, "w", compression) as bundle:
        for name, data in (members | change).items():
            bundle.writestr(name, data)
    return path


@pytest.mark.parametrize("name", ["wander-v1", "wander-v5", "regression-v5", "channels-v5", "stream-v5"])
def test_any_array_of_another_length_is_found_before_one_is_read(name, tmp_path, monkeypatch):
    path = tmp_path / "file"
    with zipfile.ZipFile(FIXTURES / f"{name}.jaxcp") as bundle:
        arrays = {member: np.load(bundle.open(member)) for member in bundle.namelist()[1:]}
    # The short ones are the models' own and the trace of learning.
    long = {member: array for member, array in arrays.items() if len(array) > 13}
    assert len(long) > 5
    monkeypatch.setattr(archive, "_array", lambda *_: pytest.fail("an array was read"))
    for member, array in long.items():
        shutil.copy(FIXTURES / f"{name}.jaxcp", path)
        with pytest.raises(jaxcp.InputError, match="damaged"):
            jaxcp.load(with_members(path, {member: npy(array[:-1])}))


@pytest.mark.parametrize("field", ["offsets", "starts", "kinds"])
def test_an_index_that_points_nowhere(field, tmp_path):
    path = shutil.copy(FIXTURES / "counts-v5.jaxcp", tmp_path / "file")
    member = document(path)["content"]["fields"]["posterior"]["fields"][field]["array"]
    with zipfile.ZipFile(path) as bundle:
        array = np.load(bundle.open(member))
    array[3] = 30_000
    with pytest.raises(jaxcp.InputError, match="damaged"):
        jaxcp.load(with_members(path, {member: npy(array)}))


def test_sizes_that_a_file_only_declares(tmp_path, monkeypatch):
    path = tmp_path / "file"
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    bare = json.dumps({"format": "jaxcp", "version": 5, "content": {"array": "0.npy"}})
    monkeypatch.setattr(archive, "_MOST_UNPACKED", 10**6)
    for change, message in (
        ({"0.npy": header.getvalue()}, "declares float64 of shape"),
        ({"0.npy": npy(np.zeros(10**6))}, "limit of"),
        ({"jaxcp.json": bare}, "holds no fit"),
        ({"jaxcp.json": " " * 2**25}, "limit of 16 MB"),
    ):
        jaxcp.Stream(MODEL).save(path)
        with pytest.raises(jaxcp.InputError, match=message):
            jaxcp.load(with_members(path, change, zipfile.ZIP_DEFLATED))
    with pytest.raises(jaxcp.InputError, match="limit of 1,000,000 particles"):
        jaxcp.Stream(MODEL, particles=10**8)
