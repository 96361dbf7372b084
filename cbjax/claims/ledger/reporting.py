"""When a ledger's claims occurred, and when they became known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.calendar.periods import CALENDAR, Period
from cbjax.claims.ledger.batches import within_batches
from cbjax.claims.singles import SingleClaims

COMPLETE = 0.97  # The share of its claims with which a period counts as fully reported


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

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        claims: SingleClaims,
        days: np.ndarray,
        reported: np.ndarray,
        as_at: np.datetime64,
        batch_days: float | None,
    ) -> "Reporting":
        """Count the claims' dates in ticks. Any batches of reports are `batch_days` apart."""
        tick = CALENDAR["M" if stand_for_months(days) and stand_for_months(reported) else "D"]
        per_year = 365.25 / tick.mean_days
        occurred, known, last = (tick.units(np.asarray(each)) for each in (days, reported, as_at))
        if batch_days:
            known = within_batches(occurred, known, int(last), batch_days / tick.mean_days)
        risks = pd.Categorical.from_codes(claims.risks, table.columns)
        moments = _moments(tick, table.index, occurred, claims.rows)
        return cls(occurred, known, risks, claims.amounts, int(last), per_year, *moments)

    def known_at(self, time: int) -> "Reporting":
        """The reports as they stood at an earlier time."""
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


def stand_for_months(days: np.ndarray) -> bool:
    """Whether the dates are all the first days of their months, or all the last."""
    next_days = days + np.timedelta64(1, "D")
    return any((each == each.astype("M8[M]")).all() for each in (days, next_days))


def _moments(
    tick: Period, index: pd.Index, occurred: np.ndarray, rows: np.ndarray
) -> tuple[pd.Series, np.ndarray]:
    """When claims can be dated in each period, and the ticks that each such date stands for."""
    starts = tick.units(index.to_numpy())
    after_last = tick.units(calendar_of(index).following(0, np.arange(1)).to_numpy())
    lengths = np.diff(starts, append=after_last).clip(1)
    lengths = np.minimum(lengths, int(1.2 * lengths.min()) + 1)  # Periods may be absent.
    if (occurred == starts[rows]).all():
        return pd.Series(starts, index), lengths
    within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    moments = pd.Series(np.repeat(starts, lengths) + within, index.repeat(lengths))
    return moments, np.ones(len(moments), int)
