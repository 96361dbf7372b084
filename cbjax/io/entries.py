"""The dates, risks and amounts of a file's rows, before any are summed."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Entries(NamedTuple):
    """One entry for each row of a file that holds claims.

    Attributes:
        days: Each entry's date, of shape (entries,).
        amounts: Shape (entries, 1) if a column names each entry's risk, else (entries, risks).
            NaN is an unknown amount, and infinity one that could not be read.
        risks: Each entry's position in `names`, or None if each risk has a column.
        names: The names of the risks.
        row_numbers: Each entry's row in the file, as a user would count it.
    """

    days: np.ndarray
    amounts: np.ndarray
    risks: np.ndarray | None
    names: list[str]
    row_numbers: pd.Index

    def where(self, keep: np.ndarray) -> "Entries":
        if keep.all():
            return self
        risks = None if self.risks is None else self.risks[keep]
        return Entries(
            self.days[keep], self.amounts[keep], risks, self.names, self.row_numbers[keep]
        )

    @property
    def without_claim(self) -> np.ndarray:
        """Which entries have no known amount but 0."""
        return ~(np.nan_to_num(self.amounts) != 0).any(1)
