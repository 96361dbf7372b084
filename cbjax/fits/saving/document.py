"""The file that holds a saved fit: its header, its checksum, and reading it safely."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from cbjax import __version__
from cbjax.errors import DataError
from cbjax.hints import FilePath
from cbjax.runtime.files import Output, head_of, replacing

FORMAT = "cbjax fit"
VERSION = 4
_MOST_BYTES = 2**28


def _is_saved_fit(path: Path) -> bool:
    return re.match(rb'\s*\{\s*"format":\s*"cbjax fit"', head_of(path)) is not None


SAVED_FIT = Output("a saved fit", _is_saved_fit)


def _checksum(document: dict[str, Any]) -> str:
    content = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write_document(content: dict[str, Any], path: FilePath) -> None:
    """Write the content under a header, with a checksum."""
    header = {"format": FORMAT, "version": VERSION, "written_by": f"cbjax {__version__}"}
    document = json.loads(json.dumps(header | content, allow_nan=False))
    document["checksum"] = _checksum(document)
    with replacing(path, SAVED_FIT) as partial:
        partial.write_text(json.dumps(document, indent=1) + "\n", encoding="ascii")


def read_document(path: FilePath) -> dict[str, Any]:
    """The content of a file that is whole, and of a version that this release knows."""
    file = Path(path).expanduser()
    try:
        document = json.loads(file.read_bytes()) if file.stat().st_size <= _MOST_BYTES else None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise DataError(
            f"{path} is not complete JSON: it is truncated, or no saved fit. Save the fit again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved cbjax fit. Make one with fit.save.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than this cbjax reads ({VERSION}). "
            "Upgrade cbjax."
        )
    if document.get("checksum") != _checksum(document):
        raise DataError(
            f"{path} was edited or damaged after it was saved: its checksum is wrong. Save the "
            "fit again."
        )
    return document
