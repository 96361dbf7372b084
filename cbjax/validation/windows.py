"""Which windows a backtest covers, and which risks have the history for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.ledger.reporting import COMPLETE
from cbjax.claims.source import Source
from cbjax.errors import DataError, Finding, check_count
from cbjax.hints import FirstWindow
from cbjax.margins.base import LEAST_CLAIMS

TOO_LITTLE_HISTORY = "history"  # The kind of a finding
_WITHOUT_A_BACKTEST = (
    "Give more history, or do without a backtest: use cb.fit with tail_prior=True and drift=True."
)


class _Default(int):
    """A number that can be told from the same number when a user gives it."""


USUAL_WINDOW = _Default(30)


class Windows(NamedTuple):
    """Windows of `length` rows, by their first rows. A model is refitted before each group."""

    groups: list[np.ndarray]
    length: int
    complete: np.ndarray  # The rows whose claims are all in. No other is scored.

    @property
    def first_row(self) -> int:
        """The first row of the first window. No fit has seen it, or any later row, by then."""
        return int(self.groups[0][0])

    @property
    def total(self) -> int:
        """How many windows there are."""
        return sum(map(len, self.groups))


def _first_row(
    rows: int, dates: pd.DatetimeIndex | None, start: FirstWindow | None, window: int
) -> int:
    if start is None:
        return rows // window // 2 * window
    if isinstance(start, float) and 0 < start < 1:
        return int(start * rows)
    if isinstance(start, int | np.integer | float) or dates is None:
        return check_count("start", start)
    try:
        return int((dates < pd.Timestamp(start).tz_localize(None)).sum())
    except (ValueError, TypeError):
        raise DataError(
            f"start must be a date, a row's position or a share of the rows, not {start!r}."
        ) from None


def _check_order(index: pd.Index, dates: pd.DatetimeIndex | None) -> None:
    """Numbers that count down, as years do with the newest first, are out of order too."""
    counts_down = (
        index.dtype.kind in "iuf" and index.is_monotonic_decreasing and index.nunique() > 1
    )
    if counts_down or (dates is not None and not dates.is_monotonic_increasing):
        raise DataError(
            "Forecasts need the rows in order of date, the oldest first. Sort them by their dates, "
            "as with claims.sort_index() for a DatetimeIndex."
        )


def windows_of(
    source: Source, window: int, start: FirstWindow | None, refits: int, most: int | None = None
) -> Windows:
    """The windows of `cb.backtest`. With `most`, they are the latest of the second half."""
    complete = source.complete_periods()
    if not complete.any():
        message = (
            f"No period has {COMPLETE:.0%} of its claims reported, so no forecast can be scored."
        )
        raise DataError(Finding(TOO_LITTLE_HISTORY, message, _WITHOUT_A_BACKTEST))
    table = source.table.iloc[: np.flatnonzero(complete)[-1] + 1]
    window = check_count("window", window)
    refits = check_count("refits", refits)
    dates = calendar_of(table.index).dates(table.index)
    _check_order(table.index, dates)
    if most is not None:
        start = max(len(table) // 2, len(table) - most * window)
    first = _first_row(len(table), dates, start, window)
    firsts = np.arange(first, len(table) - window + 1, window)
    if not first or not len(firsts):
        message = f"{len(table):,} rows leave no window of {window:,} with a history before it."
        kind = "remark" if complete.all() else TOO_LITTLE_HISTORY
        raise DataError(Finding(kind, message, "Use a shorter window."))
    return Windows(np.array_split(firsts, min(refits, len(firsts))), window, complete)


def with_history(source: Source, windows: Windows, least: int = LEAST_CLAIMS) -> pd.Index:
    """The risks that have enough distinct claims before the first window."""
    earlier = source.known_before(windows.first_row).table
    enough = ((earlier > 0).sum() >= least) & (earlier.where(earlier > 0).nunique() >= LEAST_CLAIMS)
    if not enough.any():
        first = str(source.table.index[windows.first_row]).removesuffix(" 00:00:00")
        message = (
            f"No risk has claims in {least} periods before the first window, which starts at "
            f"{first}: the most is {(earlier > 0).sum().max()}."
        )
        if not windows.complete.all():
            message += (
                f" Only {windows.complete.sum():,} of the {len(windows.complete):,} periods have "
                f"{COMPLETE:.0%} of their claims reported, and the windows must lie among those."
            )
        raise DataError(Finding(TOO_LITTLE_HISTORY, message, _WITHOUT_A_BACKTEST))
    return earlier.columns[enough]


def usual_window(rows: int) -> int:
    """30 rows, or fewer where that would leave too few windows to judge."""
    return int(np.clip(rows // 50, 1, USUAL_WINDOW))
