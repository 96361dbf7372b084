"""A file's bytes, decompressed within a limit."""

import io
import zipfile
from pathlib import Path

from xopen import xopen

from cbjax.errors import DataError, listing

MOST_BYTES = 2**31


def check_bytes(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path.name} holds more than the limit of {MOST_BYTES / 2**30:g} GiB once unpacked. "
            "Sum it by day first, or read it in parts and use cb.aggregate_claims."
        )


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
    """The file itself, or the one file that it holds."""
    try:
        with xopen(path, "rb", threads=0) as stream:
            content = stream.read(MOST_BYTES + 1)
        check_bytes(len(content), path)
        return _unzip(content, path) if content.startswith(b"PK\x03\x04") else content
    except (DataError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:  # Each kind of compression has errors of its own.
        raise DataError(f"Cannot unpack {path.name} ({error}). Export or copy it again.") from None
