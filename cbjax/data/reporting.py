"""When a ledger's claims occurred, and when they became known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Reporting:
    """Times are whole ticks: days, or months if every date stands for one.

    It is of the whole ledger, however few of its periods or risks are being fitted.

    Attributes:
        occurred: each claim's time.
        reported: when each became known.
        risks: each claim's risk.
        amounts: each claim's amount.
        as_at: the last time whose reports are in.
        per_year: the ticks in a year.
        moments: the times at which a claim can occur, indexed by the labels of their periods.
        spans: the ticks that each of those stands for, as where claims are dated by their years.
    """

    occurred: np.ndarray
    reported: np.ndarray
    risks: pd.Categorical
    amounts: np.ndarray
    as_at: int
    per_year: float
    moments: pd.Series
    spans: np.ndarray

    def known_at(self, time: int) -> "Reporting":
        """As it stood at an earlier time."""
        known = self.reported <= time
        return replace(
            self,
            occurred=self.occurred[known],
            reported=self.reported[known],
            risks=self.risks[known],
            amounts=self.amounts[known],
            as_at=min(time, self.as_at),
        )

    def by_period(self, values: np.ndarray, index: pd.Index) -> np.ndarray:
        """The means in these periods, of values (k, moments)."""
        return (
            pd.DataFrame(values.T, self.moments.index).groupby(level=0).mean().loc[index].T.values
        )
