"""Every code block in the docs runs, each page in a folder and a namespace of its own."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxcp
from jaxcp.cli.main import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, request):
    if page.stem == "learning":  # Its sampler runs for longer than it compiles.
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(jaxcp.__file__).parent / "data" / "example.csv", "demand.csv")
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for line in code.splitlines():
                command, *arguments = shlex.split(line)
                assert (command, main(arguments)) == ("jaxcp", 0)
    plt.close("all")
