"""What every experiment needs: results that survive an interruption, and a place in the docs."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxcp.core.atomic import replacing

DOCS = Path(__file__).parents[1] / "docs"

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Run:
    """One run's settings. A quick run is tiny, and leaves the docs alone."""

    work: Path
    quick: bool = False
    data: Path | None = None
    well_log: Path | None = None
    latency: Path | None = None
    brent: Path | None = None
    bai_perron: Path | None = None
    skab: Path | None = None
    host_threads: bool = False

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def cached(self, name: str, compute: Callable[..., dict[str, Any]], *arguments: Any) -> Arrays:
        """The arrays that `compute` gives, from the work folder if they are already there."""
        path = self.work / (re.sub(r"[^\w.]+", "-", name) + ".npz")
        if not path.exists():
            arrays = compute(*arguments)
            with replacing(path) as file:
                np.savez(file, **arrays)
        with np.load(path) as saved:
            return dict(saved)

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], show: bool = True
    ) -> None:
        """Print a table, and put it between its markers in the docs."""
        text = "\n".join(
            "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
        )
        if show:
            print(f"\n{name}\n{text}", flush=True)
        (self.work / f"{name}.md").write_text(text + "\n")
        marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in [] if self.quick else DOCS.glob("*.md"):
            if marked.search(content := page.read_text()):
                page.write_text(marked.sub(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", content))

    def answers(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """What the measured work found. A quick run keeps it for the tests, which do not judge times."""
        if self.quick:
            self.table("answers", header, rows)

    def figure(self, name: str, figure: Any) -> None:
        folder = self.work if self.quick else DOCS / "figures"
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=100)
        plt.close(figure)


def with_error(values: np.ndarray, digits: int = 4) -> str:
    """A mean and its standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"
