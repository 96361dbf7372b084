"""JAX's persistent compilation cache, kept in the user's cache folder."""

import os
import tempfile

import platformdirs


def use_compilation_cache() -> None:
    """Call before JAX is imported. A folder that cannot be written means no cache, not an error."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("cbjax") / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
