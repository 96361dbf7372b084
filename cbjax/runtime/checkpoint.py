"""The replicas that a bootstrap has finished, kept on disk so that a stopped run can resume."""

import hashlib
import json
import os
from typing import Any

import jax
import numpy as np

from cbjax.errors import DataError
from cbjax.runtime.files import check_writable, replacing

FORMAT = "cbjax bootstrap checkpoint"
VERSION = 1


def fingerprint(description: str, arrays: Any) -> str:
    digest = hashlib.sha256(description.encode())
    for leaf in map(np.asarray, jax.tree.leaves(arrays)):
        # Eight digits: a refit on other hardware may differ in the last few.
        rounded = [f"{x:.7e}" for x in leaf.ravel()] if leaf.dtype.kind == "f" else None
        digest.update(str(rounded).encode() if rounded else np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """One line of JSON, then a record a replica: little-endian float64s and an 8-byte checksum.

    Records are only ever appended, so a kill can at worst tear the last, which is then dropped.
    """

    def __init__(self, path: str | os.PathLike[str], identity: str, width: int) -> None:
        self.path = check_writable(path)
        self.width = width
        self.header = {"format": FORMAT, "version": VERSION, "identity": identity, "width": width}
        # Every host reads the file, so it must be on storage that they share. One writes it.
        self.writes = jax.process_index() == 0

    def _record(self, index: int, row: np.ndarray) -> bytes:
        values = row.astype("<f8").tobytes()
        return values + hashlib.blake2b(values, digest_size=8, salt=index.to_bytes(8)).digest()

    def resume(self) -> np.ndarray:
        """The finished rows. Starts the file if there is none."""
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
        size = 8 * self.width + 8
        rows = []
        for index in range(len(body) // size):
            record = body[index * size : (index + 1) * size]
            row = np.frombuffer(record[:-8], "<f8")
            if record != self._record(index, row):
                break
            rows.append(row)
        if self.writes:
            os.truncate(self.path, len(line) + 1 + size * len(rows))
        return np.array(rows).reshape(-1, self.width)

    def append(self, first: int, rows: np.ndarray) -> None:
        if self.writes:
            with self.path.open("ab") as file:
                file.write(b"".join(self._record(first + k, row) for k, row in enumerate(rows)))
