"""Writing a file whole or not at all, and never over a file of another kind."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cbjax.errors import DataError

_HEAD_BYTES = 2**16
_THIS_RUN = uuid.uuid4().hex[:8]


class Output(NamedTuple):
    """A kind of file that cbjax writes, and how to know one by a mark that cbjax left."""

    name: str
    recognises: Callable[[Path], bool]


def head_of(path: Path) -> bytes:
    """The first bytes of a file."""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def check_writable(path: str | os.PathLike[str], kind: Output | None = None) -> Path:
    """The path with `~` and links resolved. A file there must be empty, or of this `kind`."""
    try:
        target = Path(path).expanduser().resolve()
        if target.exists() and not target.is_file():
            raise DataError(f"{path} is not an ordinary file. Give a file name.")
        is_taken = target.exists() and target.stat().st_size > 0
        is_other = kind is not None and is_taken and not kind.recognises(target)
    except (OSError, RuntimeError, TypeError) as error:
        raise DataError(f"Cannot write {path!r} ({error}). Give another path.") from None
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise DataError(f"Cannot write {path}: its folder is absent or read-only. Choose another.")
    # The superuser may write to anything, so the file's own mode counts too.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise DataError(f"{path} is read-only, so it is left as it is. Choose another path.")
    if kind is not None and is_other:
        raise DataError(
            f"{path} exists and is not {kind.name}, so it is left as it is. Choose another path, "
            "or remove the file yourself."
        )
    return target


@contextmanager
def failing_clearly(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's errors in writing to this path into a `DataError`."""
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


@contextmanager
def replacing(path: str | os.PathLike[str], kind: Output | None = None) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only if all goes well."""
    target = check_writable(path, kind)
    prefix = f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"
    partial = target.with_name(f"{prefix}{_THIS_RUN}-{uuid.uuid4().hex[:8]}.partial")
    with failing_clearly(path):
        for left in target.parent.glob(f"{prefix}*.partial"):
            if _THIS_RUN not in left.name:  # A run that was killed could not remove its own.
                left.unlink(missing_ok=True)
        try:
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
