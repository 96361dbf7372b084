"""Stretches of a ledger that count as free of claims, though they may not have been covered."""

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periods import ONE_DAY, Period, possible_dates

_SHORTEST_GAP_IN_DAYS = 28


def _is_off_season(distinct: np.ndarray, before: np.datetime64, after: np.datetime64) -> bool:
    """Whether the middle of a gap is a time of year at which the other years are quiet too."""
    if distinct[-1] - distinct[0] < np.timedelta64(600, "D"):
        return False
    margin = (after - before) // 4
    middle = pd.DatetimeIndex(np.arange(before + margin, after - margin, ONE_DAY))
    in_season = pd.DatetimeIndex(distinct).day_of_year.isin(middle.day_of_year)
    return bool(in_season.mean() < 0.1 * len(middle) / 365)


def gap_notes(distinct: np.ndarray, spacing: Period) -> list[str]:
    """A warning of stretches without a row that are far too long for a ledger this busy."""
    steps = np.diff(spacing.number(distinct))
    if len(steps) < 20:
        return []
    # Waits between claims are roughly exponential. Their 95% quantile is then three times their
    # mean, and the longest of n exceeds log(n) + c means with a chance of exp(-c).
    mean_wait = np.quantile(steps, 0.95, method="lower") / 3
    longest_likely = mean_wait * (np.log(len(steps)) + 12)
    too_long = (steps > longest_likely) & ((steps - 1) * spacing.mean_days >= _SHORTEST_GAP_IN_DAYS)
    gaps = [
        f"between {distinct[place]} and {distinct[place + 1]}"
        for place in np.flatnonzero(too_long)
        if not _is_off_season(distinct, distinct[place], distinct[place + 1])
    ]
    if not gaps:
        return []
    return [
        f"There is no row {', or '.join(gaps[:3])}{', among others' * (len(gaps) > 3)}: a gap far "
        "longer than is usual in this ledger. It counts as zeros. If claims are missing there, "
        "add them, set those rows of the table to NaN, or read one side of the gap with start= or "
        "end=."
    ]


def _is_too_quiet(stretch: np.ndarray, usual: np.ndarray, has_row: np.ndarray) -> bool:
    """Whether a stretch without rows has under a 1% chance, at the rate of the `usual` dates."""
    rate = has_row[usual].sum() / (usual.sum() + 1)
    return bool((1 - rate) ** stretch.sum() < 0.01)


def part_period_notes(
    distinct: np.ndarray, spacing: Period, edges: np.ndarray, check_first: bool, check_last: bool
) -> list[str]:
    """A warning if a ledger seems to start late in its first period, or stop early in its last.

    `edges` holds the first day of each period, and the day after the last period.
    """
    dates = possible_dates(spacing, distinct, edges)
    has_row = np.isin(spacing.units(dates), spacing.units(distinct))
    if not has_row.any():
        return []
    period = np.searchsorted(edges, dates, side="right") - 1
    last_period = len(edges) - 2
    elapsed = dates - edges[period]
    remaining = edges[period + 1] - dates
    too_early = dates < dates[has_row][0]
    too_late = dates > dates[has_row][-1]
    inner = (period > 0) & (period < last_period)

    def is_cut(stretch: np.ndarray, own: int, distance: np.ndarray) -> bool:
        share = stretch.sum() / max((period == own).sum(), 1)
        # A few days off a month are holidays as likely as not.
        if share < 0.05 or (share < 0.25 and stretch.sum() * spacing.mean_days < 7):
            return False
        # The same part of the inner periods is the yardstick, since claims may be seasonal.
        same_part = inner & (distance <= distance[stretch].max())
        return _is_too_quiet(stretch, same_part if inner.any() else ~too_early & ~too_late, has_row)

    parts = []
    bounds = []
    if check_first and is_cut(too_early, 0, elapsed):
        parts.append(f"{edges[0]} to {edges[1] - ONE_DAY} has rows only from {distinct[0]}")
        bounds.append(f"start='{edges[1]}'")
    if check_last and is_cut(too_late, last_period, remaining):
        parts.append(f"{edges[-2]} to {edges[-1] - ONE_DAY} has rows only until {distinct[-1]}")
        bounds.append(f"end='{edges[-2] - ONE_DAY}'")
    if not parts:
        return []
    any_whole = len(edges) - 1 > len(parts)
    remedy = f"Leave them out with {' and '.join(bounds)}, or use" if any_whole else "Use"
    return [
        f"Part periods count as whole ones, so their sums are too low: {', and '.join(parts)}. "
        f"{remedy} a freq= that fits the dates."
    ]
