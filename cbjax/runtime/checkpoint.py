"""The replicas that a bootstrap has finished, kept on disk so that a stopped run can resume."""

import hashlib
import json
import os

import jax
import numpy as np

from cbjax.errors import DataError
from cbjax.runtime.files import check_writable, failing_clearly, replacing

FORMAT = "cbjax bootstrap checkpoint"
VERSION = 1
_FLOAT = np.dtype("<f8")
_CHECKSUM_BYTES = 8


def _stable_bytes(array: np.ndarray) -> bytes:
    if array.dtype.kind != "f" or not array.size:
        return np.ascontiguousarray(array).tobytes()
    # Eight digits: a refit on other hardware may differ in the last few.
    return str([f"{x:.7e}" for x in array.ravel()]).encode()


def fingerprint(description: str, arrays: object) -> str:
    """A digest of a description and a pytree of arrays, by which a run knows its checkpoint."""
    digest = hashlib.sha256(description.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(_stable_bytes(np.asarray(leaf)))
    return digest.hexdigest()


class Checkpoint:
    """One line of JSON, then a record a replica: little-endian float64s and an 8-byte checksum.

    Records are only ever appended, so a kill can at worst tear the last, which is then dropped.

    Args:
        path: the file.
        identity: the run's `fingerprint`.
        width: how many numbers a replica has.
    """

    def __init__(self, path: str | os.PathLike[str], identity: str, width: int) -> None:
        self.path = check_writable(path)
        self.width = width
        self.header = {"format": FORMAT, "version": VERSION, "identity": identity, "width": width}
        # Every host reads the file, so it must be on storage that they share. One writes it.
        self.writes = jax.process_index() == 0

    def _record(self, index: int, row: np.ndarray) -> bytes:
        values = row.astype(_FLOAT).tobytes()
        checksum = hashlib.blake2b(values, digest_size=_CHECKSUM_BYTES, salt=index.to_bytes(8))
        return values + checksum.digest()

    @property
    def _record_bytes(self) -> int:
        return _FLOAT.itemsize * self.width + _CHECKSUM_BYTES

    def _check_header(self, header: object) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise DataError(f"{self.path} is not a bootstrap checkpoint. Choose another path.")
        if header.get("version") != VERSION:
            raise DataError(
                f"{self.path} was written by a newer cbjax. Upgrade, or choose another path."
            )
        if header != self.header:
            raise DataError(
                f"{self.path} is the checkpoint of another model, key or dtype. "
                "Use the same ones, or choose another path."
            )

    def _intact_rows(self, body: bytes) -> list[np.ndarray]:
        """The rows before the first record that is torn or fails its checksum."""
        size = self._record_bytes
        rows = []
        for index in range(len(body) // size):
            record = body[index * size : (index + 1) * size]
            row = np.frombuffer(record[:-_CHECKSUM_BYTES], _FLOAT)
            if record != self._record(index, row):
                break
            rows.append(row)
        return rows

    def resume(self) -> np.ndarray:
        """The finished rows, (replicas, width). Starts the file if there is none."""
        if not self.path.exists():
            if self.writes:
                with replacing(self.path) as partial:
                    partial.write_text(json.dumps(self.header) + "\n")
            return np.zeros((0, self.width))
        try:
            line, _, body = self.path.read_bytes().partition(b"\n")
            header = json.loads(line)
        except (OSError, ValueError):
            header = None
        self._check_header(header)
        rows = self._intact_rows(body)
        if self.writes:
            header_bytes = len(line) + 1
            os.truncate(self.path, header_bytes + self._record_bytes * len(rows))
        return np.array(rows).reshape(-1, self.width)

    def append(self, first: int, rows: np.ndarray) -> None:
        """Record these rows, which are the replicas from number `first` on."""
        if self.writes:
            records = [self._record(index, row) for index, row in enumerate(rows, start=first)]
            with failing_clearly(self.path), self.path.open("ab") as file:
                file.write(b"".join(records))
