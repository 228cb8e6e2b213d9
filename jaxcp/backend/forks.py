"""A process that was forked after JAX started has none of JAX's threads, and would wait for them for ever."""

import os

_started_in: list[int] = []


def check() -> None:
    """Note that JAX is in use in this process, or refuse if it was in use in the one that forked this."""
    if not _started_in:
        _started_in.append(os.getpid())
    elif _started_in[0] != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had already run jaxcp, and JAX would hang in it: start "
            'workers with multiprocessing.get_context("spawn") or "forkserver", or use jaxcp.fit_many, '
            "which runs on every core"
        )
