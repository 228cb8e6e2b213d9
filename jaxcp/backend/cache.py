"""A cache of compiled programs that outlives the process."""

import os
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

_chosen: list[Path] = []


def folder() -> Path | None:
    """The cache's folder, or None while it is off."""
    return _chosen[-1] if _chosen else None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes start at once.

    This also turns on JAX's persistent cache, for the whole process. The entries are machine code:
    use a folder that only you can write to.

    Args:
        folder: Where to keep it. By default $JAXCP_CACHE_DIR, or else the user's cache folder.
            If the folder cannot be written, what it already holds is still used.

    Returns:
        The folder.
    """
    path = Path(folder or os.environ.get("JAXCP_CACHE_DIR") or platformdirs.user_cache_dir("jaxcp"))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        least_seconds = 0.0
    except OSError:
        least_seconds = float("inf")
        if not path.is_dir():
            return path
    _chosen.append(path)
    # An entry cut short by a killed process costs one compilation, which needs no warning.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    return path
