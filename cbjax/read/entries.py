"""The dates, risks and amounts of a file's rows, before any are summed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Entries(NamedTuple):
    """One entry for each row of a file that holds claims.

    Attributes:
        days: Each entry's date, of shape (entries,). Without dates, they mean nothing.
        amounts: Shape (entries, 1) if a column names each entry's risk, else (entries, risks).
            NaN is an unknown amount, and infinity one that could not be read.
        risks: Each entry's position in `names`, or None if each risk has a column.
        names: The names of the risks.
        row_numbers: Each entry's row in the file, as a user would count it.
        claim_numbers: Each entry's claim, as text, if the user named their column.
        valued: If the rows are snapshots, a number that orders each claim's valuations.
        reported: The day on which each became known, if the user named that column.
    """

    days: np.ndarray
    amounts: np.ndarray
    risks: np.ndarray | None
    names: list[str]
    row_numbers: pd.Index
    claim_numbers: np.ndarray | None = None
    valued: np.ndarray | None = None
    reported: np.ndarray | None = None

    def _by_entry(self) -> dict[str, Any]:
        """The fields that have a value for each entry."""
        fields = self._asdict().items()
        return {name: value for name, value in fields if name != "names" and value is not None}

    @staticmethod
    def joined(parts: Sequence["Entries"]) -> "Entries":
        """Entries of the same risks, one lot after another."""
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._by_entry()
        }
        fields["row_numbers"] = pd.Index(fields["row_numbers"])
        return parts[0]._replace(**fields)

    def where(self, keep: np.ndarray) -> "Entries":
        if keep.all():
            return self
        return self._replace(**{name: value[keep] for name, value in self._by_entry().items()})

    def of_risks(self, kept: Sequence[int]) -> "Entries":
        """The entries of the risks at these positions, in that order."""
        names = [self.names[place] for place in kept]
        if names == self.names:
            return self
        if self.risks is None:
            return self._replace(amounts=self.amounts[:, kept], names=names)
        risks = pd.Index(kept).get_indexer(pd.Index(self.risks))
        return self._replace(risks=risks, names=names).where(risks >= 0)

    @property
    def total(self) -> float:
        """The sum of the amounts that are known."""
        return float(np.sum(self.amounts, where=np.isfinite(self.amounts)))

    @property
    def without_claim(self) -> np.ndarray:
        """Which entries have no known amount but 0."""
        return ~(np.nan_to_num(self.amounts) != 0).any(1)
