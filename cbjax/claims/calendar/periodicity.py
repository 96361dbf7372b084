"""Which calendar the dates of a table keep."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import are_shifted_midnights, as_midnights, stored_dates
from cbjax.claims.calendar.rows import (
    DAY,
    DAYS_A_MONTH,
    LEAST_FILLED,
    MONDAY_TO_FRIDAY,
    MOST_DAYS_ADRIFT,
    BusinessDays,
    Calendar,
    Dated,
    Irregular,
    Months,
    RoughlyEven,
    dated_in,
)

_MOST_PERIODS_A_ROW = 50
# Rows whose dates repeat more often than this are records, and not periods.
_MOST_REPEATED = 0.02


def _in_months(distinct: np.ndarray, common: dict[str, Any]) -> Months | None:
    """A calendar of months, if each date has a month of its own and about the same place in it."""
    days = distinct.astype("M8[D]")
    months = distinct.astype("M8[M]")
    month_gaps = np.diff(months).astype(int)
    day_gaps = np.diff(days).astype(int)
    if (
        month_gaps.min() < 1
        or np.abs(day_gaps - DAYS_A_MONTH * month_gaps).max() > MOST_DAYS_ADRIFT
    ):
        return None
    step = int(np.gcd.reduce(month_gaps))
    usual_day = int(np.bincount((days - months).astype(int)).argmax()) + 1
    for roll in (None, "backward", "forward"):
        for day in (31, usual_day, 1):
            if (dated_in(months, day, roll) == days).all():
                return Months(step, day=day, roll=roll, **common)
    in_whole_weeks = not (day_gaps % 7).any() and np.ptp(day_gaps) == 0
    return None if in_whole_weeks else Months(step, day=usual_day, **common)


def _working_week(days: np.ndarray) -> str | None:
    """The days of the week that these sorted dates keep to, unless they use them all."""
    used = set(pd.DatetimeIndex(days).day_of_week)
    weekmask = "".join("1" if day in used else "0" for day in range(7))
    is_filled = len(days) >= LEAST_FILLED * np.busday_count(days[0], days[-1], weekmask)
    if len(used) < 7 and is_filled:
        return weekmask
    return MONDAY_TO_FRIDAY if np.is_busday(days).all() else None


def _of_distinct_dates(distinct: np.ndarray, common: dict[str, Any]) -> Dated | None:
    """The calendar that two or more sorted dates keep, if they keep one."""
    if months := _in_months(distinct, common):
        return months
    gaps = np.diff(distinct).astype(np.int64)
    step = int(np.gcd.reduce(gaps))
    has_gaps = step == DAY and len(gaps) > 20 and gaps.max() > DAY
    if has_gaps and gaps.min() == DAY and (weekmask := _working_week(distinct.astype("M8[D]"))):
        return BusinessDays(1, weekmask=weekmask, **common)
    if gaps.min() <= 3 * step and gaps.mean() <= _MOST_PERIODS_A_ROW * step:
        return Dated(step, **common)
    multiples = gaps / np.median(gaps)
    counts = np.round(multiples)
    if counts.min() >= 1 and np.abs(multiples - counts).max() < 0.3:
        return RoughlyEven(round(gaps.sum() / counts.sum()), **common)
    return None


def calendar_of(index: pd.Index) -> Calendar:
    """The calendar that the rows of this index keep."""
    stored = stored_dates(index)
    if stored is None:
        return Calendar()
    shifted = are_shifted_midnights(stored)
    clock = stored.tz_localize(None).as_unit("s")
    distinct = np.unique((as_midnights(clock) if shifted else clock).to_numpy())
    common = {"first": str(distinct[0]), "last": str(distinct[-1]), "shifted_midnights": shifted}
    if len(distinct) == 1:
        return Dated(DAY, **common) if len(index) == 1 else Calendar()  # type: ignore[arg-type]
    periods = _of_distinct_dates(distinct, common)
    if periods is not None and len(distinct) >= (1 - _MOST_REPEATED) * len(index):
        return periods
    seconds = float((distinct[-1] - distinct[0]).astype(np.int64))
    seconds += 0.0 if periods is None else periods.days * DAY  # The last period counts in full.
    return Irregular(max(round(seconds / len(index)), 1), **common)  # type: ignore[arg-type]
