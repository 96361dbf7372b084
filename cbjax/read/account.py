"""The account of a reading: where each row and amount went, and what the user is told."""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.cells.text import tidy
from cbjax.read.entries import Entries
from cbjax.read.options import Options

IN_THE_FILE = "In the file"


class Remark(str):
    """A note that follows from what the user asked for. It is kept, but gives no warning."""


class Line(NamedTuple):
    """A line of the reconciliation: the rows and the amount that a step added or took away."""

    step: str
    rows: int
    amount: float


def money(amount: float) -> str:
    return f"{amount + 0:,.10g}" if abs(amount) < 1e9 else f"{amount:,.0f}"


def rows_in_words(numbers: pd.Index) -> str:
    """Such as "rows 4, 9 and 31 more"."""
    more = f" and {len(numbers) - 4:,} more" if len(numbers) > 4 else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:4]))}{more}"


def in_words(entries: Entries) -> str:
    return f"{rows_in_words(entries.row_numbers)}, with an amount of {money(entries.total)}"


@dataclass
class Account:
    """The entries while they are read. Rows and amounts change only here, so the lines add up.

    Attributes:
        options: What the user asked for.
        cells: The raw table.
        entries: Its rows that still count.
        notes: What was assumed, and what is in doubt.
        lines: The reconciliation so far.
        dropped: The cells of each bad row, with its number and the reason.
    """

    options: Options
    cells: pd.DataFrame
    entries: Entries
    notes: list[str]
    lines: list[Line]
    dropped: list[dict[Hashable, object]] = field(default_factory=list)

    def rows(self, names: list[str]) -> pd.DataFrame:
        """Some columns as they are written, with a row for each entry."""
        table, numbers = self.cells[names], self.entries.row_numbers
        return table if len(table) == len(numbers) else table.loc[numbers]

    def column(self, name: str) -> pd.Series:
        return self.rows([name])[name]

    def change(self, step: str, entries: Entries) -> None:
        """Replace the entries, and enter any difference."""
        before, self.entries = self.entries, entries
        amount = entries.total - before.total
        amount = amount if abs(amount) > 1e-12 * abs(before.total) else 0.0  # More than rounding
        if (rows := len(entries.days) - len(before.days)) or amount:
            self.lines.append(Line(step, rows, amount))

    def leave_out(self, marked: np.ndarray, reason: str) -> None:
        """Leave out some rows, with a note if they hold any amount."""
        if not marked.any():
            return
        gone = self.entries.where(marked)
        if not gone.without_claim.all():
            self.notes.append(f"Left out {in_words(gone)}: {reason}.")
        self.entries = self.entries.where(~marked)
        self.lines.append(Line(f"Left out: {reason}", -len(gone.days), -gone.total))

    def refuse(
        self, bad: np.ndarray, reason: str, message: str, *columns: str, may_drop: bool = True
    ) -> None:
        """Refuse bad rows, or drop them on the user's word. `may_drop` suggests doing that.

        The message may name the first one's {row} and {day}, and its {cell} in the {column}.
        """
        if not bad.any():
            return
        rows = self.entries.where(bad)
        cells = self.cells.loc[rows.row_numbers]
        if self.options.bad_rows == "error" or bad.all():
            count = f"{bad.sum():,} such rows" if bad.sum() > 1 else "it"
            if may_drop and not bad.all():
                message += f" To leave {count} out, give bad_rows='drop'."
            cell = " ".join(map(tidy, cells[list(columns)].iloc[0])).strip()
            where = {"row": cells.index[0], "day": rows.days[0], "column": listing(columns)}
            raise DataError(message.format(cell=repr(cell), **where))
        for number, row in cells.to_dict("index").items():
            plain = {name: cell if _is_figure(cell) else tidy(cell) for name, cell in row.items()}
            number = number if isinstance(number, int) else str(number)
            self.dropped.append(plain | {"row": number, "reason": reason})
        self.change(f"Dropped: rows with {reason}", self.entries.where(~bad))

    def note_dropped(self) -> None:
        if lines := [line for line in self.lines if line.step.startswith("Dropped")]:
            counts = Counter(row["reason"] for row in self.dropped)
            reasons = ", ".join(
                f"{count:,} with {reason}" for reason, count in counts.most_common()
            )
            self.notes.append(
                f"Dropped {len(self.dropped):,} bad rows ({reasons}), whose known amounts add up "
                f"to {money(-sum(line.amount for line in lines))}. They are in attrs['dropped']."
            )


def _is_figure(cell: object) -> bool:
    return isinstance(cell, int | float) and bool(np.isfinite(cell))


@contextmanager
def speaking_of(label: str, notes: list[str]) -> Iterator[None]:
    """Make errors and new notes name the file or sheet, where there are several."""

    def labelled(text: str) -> str:
        return type(text)(f"In {label}: {text.replace(f' of {label}', '')}") if label else text

    known = len(notes)
    try:
        yield
    except DataError as error:
        raise DataError(labelled(str(error))) from None
    notes[known:] = map(labelled, notes[known:])
