"""Where a table's claims came from, as its `attrs` carry it from the reader to a report."""

from typing import NamedTuple

import pandas as pd

ORIGIN = "origin"  # The key in `attrs`


class Origin(NamedTuple):
    """It holds plain values alone, since pandas writes `attrs` into a Parquet file as JSON."""

    files: dict[str, str]  # Each file's name, and its SHA-256
    call: str  # What reads them again in the same way
    lines: list[tuple[str, int, float]]  # From their rows and amount to those that were read

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Origin | None":
        saved = table.attrs.get(ORIGIN)
        return cls(**saved) if isinstance(saved, dict) and saved.keys() == {*cls._fields} else None
