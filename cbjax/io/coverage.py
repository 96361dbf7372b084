"""Telling a period without claims from one that was not observed.

A ledger has a row for each claim, so a period without a row had none. A panel has a row for each
period that was observed, so a period without a row is unknown. Rows of zeros alone do not make a
panel, since a ledger has them too, for claims that were closed without payment.
"""

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.io.entries import Entries
from cbjax.io.spacing import DAY, Period, are_business_days, possible_dates

# The share of rows that directly follow the one before: at least this in a panel,
_UNBROKEN = 0.85
# and at most this in a ledger whose dates never repeat.
_SCATTERED = 0.35
_SHORTEST_GAP_IN_DAYS = 28


def check_not_policies(entries: Entries, distinct: np.ndarray, spacing: Period) -> None:
    """Policy-years summed into periods would make every claim probability wrong."""
    if entries.risks is not None or len(distinct) > 0.98 * len(entries.days):
        return
    usual_nil_share = 0.5 if spacing == DAY else 0.2
    too_many_nil = entries.without_claim.sum() > max(usual_nil_share * len(entries.days), 1)
    if spacing.code == "Y" or too_many_nil:
        summing = f"freq={spacing.code!r} (--freq)" if spacing.code else "absent='zero' (--absent)"
        raise DataError(
            f"{len(entries.days):,} rows share {len(distinct):,} {spacing.name}, and look like "
            "records such as policy-years. If they are, give date=False (--no-date) to keep a row "
            f"a record. If they are claims, give {summing} to sum them by period."
        )


def _steps(entries: Entries, distinct: np.ndarray, spacing: Period) -> np.ndarray:
    """The number of periods from each of a risk's dates to its next."""
    days = distinct if entries.risks is None else entries.days
    if spacing == DAY and are_business_days(distinct):
        numbers = np.busday_count(distinct[0], days)
    else:
        numbers = spacing.number(days)
    if entries.risks is None:
        return np.diff(numbers)
    order = np.lexsort((numbers, entries.risks))
    same_risk = np.diff(entries.risks[order]) == 0
    return np.diff(numbers[order])[same_risk]


def _zeros_are_observations(steps: np.ndarray, nil_share: float, spacing: Period) -> bool:
    """Whether rows of zeros mark quiet periods of a panel, and not nil claims of a ledger."""
    if not len(steps):
        return False
    unbroken = np.mean(steps == 1)
    mostly_nil = nil_share > 0.5
    has_one_break = (steps > 1).sum() == 1 and len(steps) > 2
    if unbroken >= _UNBROKEN or has_one_break or (unbroken >= 0.5 and mostly_nil):
        return True
    if unbroken <= _SCATTERED and not mostly_nil:
        return False
    raise DataError(
        f"Some rows hold only zeros, and some {spacing.name} have no row. If the file lists "
        "claims, some of them closed at 0, give absent='zero' (--absent). If it lists the "
        f"{spacing.name} that were observed, give absent='missing'."
    )


def _is_long_panel(entries: Entries, distinct: np.ndarray, spacing: Period) -> bool:
    assert entries.risks is not None
    cells = len(distinct) * len(entries.names)
    nil_share = float(np.mean(entries.amounts == 0))
    if len(entries.days) > cells or nil_share < 0.2:
        return False
    cell = entries.days.astype(np.int64) * len(entries.names) + entries.risks
    if pd.Index(cell).has_duplicates:
        return False
    filled_share = len(entries.days) / cells
    if len(entries.names) > 1 and filled_share >= 0.9:
        return True
    steps = _steps(entries, distinct, spacing)
    if filled_share < 0.7:
        # Most dates lack some risks. In a panel, that is because risks join or leave.
        return len(steps) >= 5 and bool(np.mean(steps == 1) >= _UNBROKEN)
    return _zeros_are_observations(steps, nil_share, spacing)


def _is_wide_panel(entries: Entries, distinct: np.ndarray, spacing: Period) -> bool:
    nil_share = float(entries.without_claim.mean())
    steps = _steps(entries, distinct, spacing)
    if len(distinct) < len(entries.days):
        few_repeat = len(distinct) > 0.98 * len(entries.days)
        if nil_share > 0.05 and few_repeat and np.mean(steps == 1) > _SCATTERED:
            repeated = pd.Index(entries.days).duplicated().argmax()
            raise DataError(
                f"The file seems to have a row a period, but row {entries.row_numbers[repeated]} "
                f"repeats {entries.days[repeated]}. Remove it if it is a copy. To sum such rows, "
                "say whether periods without a row are absent='zero' or 'missing' (--absent)."
            )
        return False
    gaps = np.diff(distinct).astype(int) - 1
    long_runs = not gaps.any() or (gaps[gaps > 0].mean() >= 7 and np.mean(gaps > 0) < 1 / 7)
    if long_runs or spacing != DAY:
        return True
    return nil_share > 0 and _zeros_are_observations(steps, nil_share, spacing)


def is_panel(entries: Entries, distinct: np.ndarray, spacing: Period) -> bool:
    """Whether the file has a row for each period that was observed. It asks if it cannot tell."""
    if entries.risks is None:
        return _is_wide_panel(entries, distinct, spacing)
    return _is_long_panel(entries, distinct, spacing)


def _is_off_season(distinct: np.ndarray, before: np.datetime64, after: np.datetime64) -> bool:
    """Whether the middle of a gap is a time of year at which the other years are quiet too."""
    if distinct[-1] - distinct[0] < np.timedelta64(600, "D"):
        return False
    margin = (after - before) // 4
    middle = pd.DatetimeIndex(np.arange(before + margin, after - margin))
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
        "end= (--start, --end)."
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
        parts.append(f"{edges[0]} to {edges[1] - 1} has rows only from {distinct[0]}")
        bounds.append(f"start='{edges[1]}'")
    if check_last and is_cut(too_late, last_period, remaining):
        parts.append(f"{edges[-2]} to {edges[-1] - 1} has rows only until {distinct[-1]}")
        bounds.append(f"end='{edges[-2] - 1}'")
    if not parts:
        return []
    any_whole = len(edges) - 1 > len(parts)
    remedy = f"Leave them out with {' and '.join(bounds)}, or use" if any_whole else "Use"
    return [
        f"Part periods count as whole ones, so their sums are too low: {', and '.join(parts)}. "
        f"{remedy} a freq= (--freq) that fits the dates."
    ]
