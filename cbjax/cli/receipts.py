"""Which files are simulations that cbjax wrote, and may therefore replace.

A CSV file has no place for a mark, and nothing in the look of its numbers tells simulated claims
from real ones. So the user's cache keeps a digest of each simulation, under a digest of its path.
"""

import contextlib
import hashlib
from pathlib import Path

import platformdirs

from cbjax.runtime.files import Output
from cbjax.years.parquet import holds_scenarios


def _receipt(path: Path) -> Path:
    name = hashlib.sha256(bytes(path.expanduser().resolve())).hexdigest()
    return platformdirs.user_cache_path("cbjax") / "simulations" / name


def _digest(path: Path) -> bytes:
    with path.expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _is_unchanged_simulation(path: Path) -> bool:
    has_receipt = _receipt(path).is_file() and _receipt(path).read_bytes() == _digest(path)
    return has_receipt or holds_scenarios(path)


SIMULATION = Output("a simulation that cbjax wrote there", _is_unchanged_simulation)


def keep_receipt(path: Path) -> None:
    """Note that cbjax wrote this file. Without a writable cache, it is never replaced."""
    with contextlib.suppress(OSError):
        _receipt(path).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        _receipt(path).write_bytes(_digest(path))
