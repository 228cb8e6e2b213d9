"""The picture and the output at the head of each guide: python -m experiments.pictures [PAGE ...]."""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

from experiments.harness import DOCS, Run

#: The guides, and the name of each one's picture.
GUIDES = {"index": "example"} | {
    name: name
    for name in (
        *("level", "trend", "volatility", "counts", "proportions", "regression", "seasons"),
        *("channels", "panels", "study", "online", "extending"),
    )
}


def redraw(page: Path, picture: str) -> None:
    """Run the code above a page's picture. Save its figure, and show what it prints between the markers."""
    head, link, rest = page.read_text().partition(f"(figures/{picture}.png)")
    namespace = {"__name__": "__main__"}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for code in re.findall(r"```python\n(.*?)```", head, re.DOTALL):
            exec(code, namespace)
    Run(DOCS).figure(picture, plt.gcf())
    output = f"<!-- output -->\n\n```text\n{printed.getvalue()}```\n\n<!-- end -->"
    head = re.sub(r"<!-- output -->.*?<!-- end -->", lambda _: output, head, flags=re.DOTALL)
    page.write_text(head + link + rest)


if __name__ == "__main__":
    for name in sys.argv[1:] or GUIDES:
        redraw(DOCS / f"{name}.md", GUIDES[name])
