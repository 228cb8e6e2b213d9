"""A progress bar that stays out of the way of short work and of programs."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxcp.backend import notices

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


@contextlib.contextmanager
def progress_bar(total: int | None, show: bool | None) -> Iterator["Bar"]:
    """A tqdm bar over `total` series, or a clock with a stage's name. It says when something compiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook without widgets falls back to text.
        from tqdm.auto import tqdm

    if show is None:
        show = notices.is_watched()
    layout = "{desc} [{elapsed}{postfix}]" if total is None else None
    bar = tqdm(
        total=total,
        desc="fitting",
        unit=" series",
        bar_format=layout,
        disable=not show,
        delay=1,
        leave=False,
        miniters=0,
    )
    done = threading.Event()

    def tick() -> None:
        while not done.wait(0.5):
            bar.update(0)

    if show:
        threading.Thread(target=tick, daemon=True).start()
    compiling: list[str] = []

    def tell(words: str | None) -> None:
        # Two threads may be compiling at once.
        if words:
            compiling.append(words)
        else:
            compiling.pop()
        if show:
            bar.set_postfix_str("".join(compiling[:1]), refresh=bool(words))

    try:
        with notices.told_to(tell):
            yield bar
    finally:
        done.set()
        bar.close()
