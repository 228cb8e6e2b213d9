"""Every code block in the docs runs, each page in a folder and a namespace of its own."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxcp
from jaxcp.cli.main import main
from tests.helpers import with_thorough

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text())]


#: These pages compile models of their own.
SLOW = {"channels", "counts", "learning", "panels", "proportions", "regression", "seasons", "study"}


@pytest.mark.parametrize(
    "page", with_thorough(PAGES, [page for page in PAGES if page.stem in SLOW]), ids=lambda page: page.stem
)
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


def anchors(page):
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings} | set(
        re.findall(r'<a id="(.*?)"', text)
    )


def test_every_link_leads_somewhere_and_the_readme_leads_to_every_page():
    links = [
        (page, (page.parent / path).resolve() if path else page, anchor)
        for page in MANUAL
        for path, anchor in re.findall(r"\]\((?!https:)([\w./]*)#?([\w.-]*)\)", page.read_text())
    ]
    broken = [
        (page.name, target.name, anchor)
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken
    assert {target for page, target, _ in links if page == MANUAL[0]} >= set(MANUAL[1:])
