"""Writing a file whole or not at all, and never over a file of another kind."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cbjax.errors import DataError

_HEAD_BYTES = 2**16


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
    if kind is not None and is_other:
        raise DataError(
            f"{path} exists and is not {kind.name}, so it is left as it is. Choose another path, "
            "or remove the file yourself."
        )
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], kind: Output | None = None) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only if all goes well."""
    target = check_writable(path, kind)
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        partial.unlink(missing_ok=True)
