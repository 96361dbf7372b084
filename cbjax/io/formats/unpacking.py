"""A file's bytes, decompressed within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from cbjax.errors import DataError, listing

MOST_BYTES = 2**31
_KEPT_BYTES = 2**28
_STEP = 2**24
_OPENERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def check_bytes(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path.name} holds more than the limit of {MOST_BYTES / 2**30:g} GiB once unpacked. "
            "Sum it by day first, or read it in parts and use cb.aggregate_claims."
        )


def _stream(opener: Callable[..., io.BufferedIOBase], path: Path) -> bytes:
    with opener(path) as stream:
        start = stream.read(min(_KEPT_BYTES, MOST_BYTES))
        size = len(start)
        # Measure the rest without keeping it, in case it is a bomb.
        while piece := stream.read(_STEP):
            check_bytes(size := size + len(piece), path)
        if size == len(start):
            return start
        stream.seek(0)
        return stream.read()


def _unzip(content: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path)
        names = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content  # A workbook
        if len(names) != 1:
            raise DataError(
                f"{path.name} holds {len(names)} files ({listing(names)}). Unpack the one to read."
            )
        return archive.read(names[0])


def unpack(path: Path) -> bytes:
    """Compression is recognised by content, whatever the file is called."""
    try:
        check_bytes(path.stat().st_size, path)
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        for magic, opener in _OPENERS.items():
            if content.startswith(magic):
                return _stream(opener, path)
        return _unzip(content, path) if content.startswith(b"PK\x03\x04") else content
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"Cannot unpack {path.name} ({error}). Export or copy it again.") from None
