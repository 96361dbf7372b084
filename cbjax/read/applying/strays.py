"""Dates that are slips or placeholders."""

import numpy as np

# What systems write for a date that they do not know: their own day 0, or the end of time.
_FIRST_DAYS = ["0001", "1753", "1800", "1900", "1901", "1904", "1960", "1970", "2099", "9999"]
_LAST_DAYS = [f"{year}-12-31" for year in (1899, 1969, 2099, 2999, 9999)]
_PLACEHOLDERS = np.array([*_FIRST_DAYS, *_LAST_DAYS, "1899-12-30", "1900-01-02"], "datetime64[D]")


def _far_off(days: np.ndarray, check_early: bool, check_late: bool) -> np.ndarray:
    """Beyond 15 years and 30 median deviations from the median date."""
    numbers = days.astype(np.int64)
    sample = numbers[:: max(len(days) // 10_000, 1)]
    sample = sample[~np.isin(sample, _PLACEHOLDERS.astype(np.int64))]
    if not len(sample):
        return np.zeros(len(days), bool)
    middle = np.quantile(sample, 0.5, method="lower")
    reach = max(30 * np.median(np.abs(sample - middle)), 15 * 365)
    return check_early & (numbers < middle - reach) | check_late & (numbers > middle + reach)


def strays(days: np.ndarray, check_early: bool, check_late: bool) -> np.ndarray:
    """Which dates lie far from the others, or are placeholders that stand apart or pile up."""
    stray = _far_off(days, check_early, check_late)
    for placeholder in _PLACEHOLDERS[(days.min() <= _PLACEHOLDERS) & (days.max() >= _PLACEHOLDERS)]:
        marked = days == placeholder
        if not marked.any():
            continue
        others, counts = np.unique(days[~np.isin(days, _PLACEHOLDERS)], return_counts=True)
        if not len(others):
            break
        usual_gap = np.quantile(np.diff(others).astype(int), 0.9) if len(others) > 1 else 366
        is_far = np.abs(others - placeholder).min().astype(int) > np.clip(3 * usual_gap, 60, 1500)
        is_first = check_early and placeholder < others[0]
        is_last = check_late and placeholder > others[-1]
        piles_up = marked.sum() >= max(5, 3 * counts.max())
        if piles_up or (is_far and (is_first or is_last)):
            stray |= marked
    return stray
