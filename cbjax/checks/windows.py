"""Which windows a trial of forecasts covers, and which risks have the history for it."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.checks.forecasts import Windows
from cbjax.data.tables import LEAST_CLAIMS
from cbjax.data.timeline import dates_of
from cbjax.errors import DataError, check_count


def _first_row(table: pd.DataFrame, start: Any, window: int) -> int:
    if start is None:
        return len(table) // window // 2 * window
    if isinstance(start, float) and 0 < start < 1:
        return int(start * len(table))
    dates = dates_of(table.index)
    if isinstance(start, int | np.integer | float) or dates is None:
        return check_count("start", start)
    try:
        return int((dates < pd.Timestamp(start)).sum())
    except (ValueError, TypeError):
        raise DataError(
            f"start must be a date, a row's position or a share of the rows, not {start!r}."
        ) from None


def windows_of(table: pd.DataFrame, window: int, start: Any, refits: int) -> Windows:
    window = check_count("window", window)
    refits = check_count("refits", refits)
    dates = dates_of(table.index)
    if dates is not None and not dates.is_monotonic_increasing:
        raise DataError(
            "Forecasts need the rows in order of date. Sort them, with claims.sort_index()."
        )
    first = _first_row(table, start, window)
    firsts = np.arange(first, len(table) - window + 1, window)
    if not first or not len(firsts):
        raise DataError(
            f"{len(table):,} rows leave no window of {window:,} with a history before it. Use a "
            "shorter window."
        )
    return Windows(np.array_split(firsts, min(refits, len(firsts))), window)


def with_history(table: pd.DataFrame, windows: Windows, least: int = LEAST_CLAIMS) -> pd.Index:
    """The risks that have enough distinct claims before the first window."""
    earlier = table.iloc[: windows.groups[0][0]]
    enough = ((earlier > 0).sum() >= least) & (earlier.where(earlier > 0).nunique() >= LEAST_CLAIMS)
    if not enough.any():
        raise DataError(f"No risk has {least} claims before the first window. Give more history.")
    return table.columns[enough]


def usual_window(rows: int) -> int:
    """30 rows, or fewer where that would leave too few windows to judge."""
    return int(np.clip(rows // 50, 1, 30))
