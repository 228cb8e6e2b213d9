"""Every experiment gives sound tables in its quick mode, and every notebook runs."""

import json
from pathlib import Path

import numpy as np
import pytest

from experiments.__main__ import GROUPS, main
from experiments.harness import DOCS, Run
from tests.experiments import expectations

NOTEBOOKS = sorted((Path(__file__).parents[2] / "experiments").glob("*.ipynb"))


@pytest.fixture(scope="module")
def data(tmp_path_factory, step):
    """A made-up series, laid out as the public data are."""
    folder = tmp_path_factory.mktemp("data")
    (series := folder / "datasets" / "well_log").mkdir(parents=True)
    np.savetxt(series / "well_log.txt", 110_000 + 2000 * step)
    (series / "well_log.json").write_text(json.dumps({"name": "well_log", "series": [{"raw": list(step)}]}))
    (folder / "annotations.json").write_text(json.dumps({"well_log": {"1": [120], "2": []}}))
    np.savez(folder / "series.npz", one=step)
    (folder / "labels.json").write_text(json.dumps({"one": [30, 120]}))
    (pump := folder / "pump").mkdir()
    np.savez(pump / "series.npz", one=np.column_stack([step, np.random.default_rng(1).normal(size=(200, 2))]))
    (pump / "labels.json").write_text((folder / "labels.json").read_text())
    return folder


#: The GPU report has tests of its own.
PARTS = [part for group in GROUPS.values() for part in group if part != "gpu"]


@pytest.mark.thorough
@pytest.mark.parametrize("part", PARTS)
def test_part(part, tmp_path, data):
    folders = {"--work": tmp_path, "--data": data, "--latency": data, "--skab": data / "pump"}
    main([part, "--quick", "--host-threads", *(f"{flag}={folder}" for flag, folder in folders.items())])
    paths = list((tmp_path / "quick").glob("*.md"))
    assert not any("nan" in path.read_text() for path in paths)
    getattr(expectations, part)(**{path.stem: expectations.read(path) for path in paths})
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    assert all(f"<!-- table: {path.stem} -->" in manual for path in paths if path.stem != "answers")


def test_a_finished_piece_is_not_computed_again(tmp_path):
    calls = []

    def compute():
        calls.append(1)
        return {"value": [len(calls)]}

    assert [Run(tmp_path).cached("a piece", compute)["value"].tolist() for _ in range(2)] == [[1], [1]]


@pytest.mark.thorough
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    nbclient = pytest.importorskip("nbclient", reason="the notebooks need the dev extra")
    notebook = pytest.importorskip("nbformat").read(path, as_version=4)
    for stage in ("as committed", "as run"):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        if stage == "as committed":
            nbclient.execute(notebook, cwd=tmp_path, timeout=900)
