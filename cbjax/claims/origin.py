"""Where a table's claims came from, as its `attrs` carry it from the reader to a report."""

from collections.abc import Iterable
from typing import Any, NamedTuple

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


def plain_lines(lines: Iterable[tuple[str, int, float]]) -> list[tuple[str, int, float]]:
    """A reconciliation's lines, without NumPy's types."""
    return [(step, int(rows), float(amount)) for step, rows, amount in lines]


def with_step(
    attrs: dict[Any, Any], call: str, lines: Iterable[tuple[str, int, float]], note: str
) -> dict[Any, Any]:
    """A table's `attrs` after one more method of its ledger, with all the `lines` so far."""
    origin = attrs[ORIGIN] | {
        "call": f"{attrs[ORIGIN]['call']}.{call}",
        "lines": plain_lines(lines),
    }
    return attrs | {ORIGIN: origin, "notes": [*attrs["notes"], note]}


def as_typed(value: object) -> str:
    """An argument as it is written in a call, or three dots for one as large as a table."""
    text = repr(value)
    return text if len(text) < 400 and text.isprintable() else "..."
