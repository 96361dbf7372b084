"""JAX's persistent compilation cache, kept in the user's cache folder."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def _folder() -> Path:
    return platformdirs.user_cache_path("cbjax") / "compiled"


def use_compilation_cache() -> None:
    """Call before JAX is imported. A folder that cannot be written means no cache, not an error."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=_folder()).close()
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_folder())
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def heals(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry in our own cache, which is then removed.

    JAX never writes over an entry, so one that a kill cut short would stay damaged for good. The
    warning comes before JAX compiles and stores the program afresh.
    """
    damaged = _UNREADABLE.match(warning)
    if not damaged or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(_folder()):
        return False
    for entry in _folder().glob(f"{damaged[1]}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
