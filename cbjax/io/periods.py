"""Summing rows into periods, and telling a period without claims from one that was not observed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError

MOST_CELLS = 200_000_000
UNITS = {"D": "days", "W": "weeks", "M": "months", "Q": "quarters", "Y": "years"}
# What systems write for a date that they do not know: their own day 0, or the end of time.
_PLACEHOLDERS = np.array(
    [
        "0001-01-01",
        "1753-01-01",
        "1800-01-01",
        "1899-12-30",
        "1899-12-31",
        "1900-01-01",
        "1900-01-02",
        "1901-01-01",
        "1904-01-01",
        "1960-01-01",
        "1969-12-31",
        "1970-01-01",
        "2099-01-01",
        "2099-12-31",
        "2999-12-31",
        "9999-01-01",
        "9999-12-31",
    ],
    "datetime64[D]",
)
# How many weekdays of a period may be absent from a panel of business days, as holidays.
_HOLIDAYS = {"D": 0, "W": 2, "M": 4, "Q": 7, "Y": 16}


class Entries(NamedTuple):
    """Rows of a file: (rows, 1) amounts with a risk each, or (rows, d) amounts and no `risks`."""

    days: np.ndarray
    amounts: np.ndarray
    risks: np.ndarray | None
    names: list[str]
    lines: pd.Index

    def where(self, keep: np.ndarray) -> "Entries":
        if keep.all():
            return self
        risks = None if self.risks is None else self.risks[keep]
        return Entries(self.days[keep], self.amounts[keep], risks, self.names, self.lines[keep])


def _period(days: np.ndarray, freq: str) -> np.ndarray:
    """Weeks run from Monday, and 1970-01-01 was a Thursday."""
    if freq == "W":
        return (days.astype(np.int64) + 3) // 7
    if freq == "Q":
        return _period(days, "M") // 3
    return days.astype(f"datetime64[{freq}]").astype(np.int64)


def _first_day(periods: np.ndarray, freq: str) -> np.ndarray:
    if freq == "W":
        return (7 * periods - 3).astype("datetime64[D]")
    if freq == "Q":
        return _first_day(3 * periods, "M")
    return periods.astype(f"datetime64[{freq}]").astype("datetime64[D]")


def _distinct(days: np.ndarray) -> np.ndarray:
    return np.sort(pd.unique(days.astype(np.int64))).astype("datetime64[D]")


def strays(days: np.ndarray, check_early: bool, check_late: bool) -> np.ndarray:
    """Which dates lie far from the others, or are placeholders that stand apart or pile up."""
    numbers = days.astype(np.int64)
    sample = numbers[:: max(len(days) // 10_000, 1)]
    sample = sample[~np.isin(sample, _PLACEHOLDERS.astype(np.int64))]
    if not len(sample):
        return np.zeros(len(days), bool)
    middle = np.quantile(sample, 0.5, method="lower")
    reach = max(30 * np.median(np.abs(sample - middle)), 15 * 365)
    stray = check_early & (numbers < middle - reach) | check_late & (numbers > middle + reach)
    for placeholder in _PLACEHOLDERS[(days.min() <= _PLACEHOLDERS) & (days.max() >= _PLACEHOLDERS)]:
        marked = days == placeholder
        if marked.any():
            others, counts = np.unique(days[~np.isin(days, _PLACEHOLDERS)], return_counts=True)
            usual = np.quantile(np.diff(others).astype(int), 0.9) if len(others) > 1 else 366
            apart = np.abs(others - placeholder).min().astype(int) > np.clip(3 * usual, 60, 1500)
            apart &= (check_early and placeholder < others[0]) or (
                check_late and placeholder > others[-1]
            )
            stray |= marked & (apart or marked.sum() >= max(5, 3 * counts.max()))
    return stray


def _spacing(distinct: np.ndarray) -> str:
    """The period that each date stands for, if the dates keep to a calendar."""
    dates = pd.DatetimeIndex(distinct)
    at_ends = dates.is_month_start.all() or dates.is_month_end.all()
    if len(dates) < (3 if at_ends else 4):
        return (
            "Y"
            if len(dates) == 2 and (dates.is_year_start.all() or dates.is_year_end.all())
            else "D"
        )
    if dates.day.nunique() == 1 or at_ends:
        return (
            "Y" if dates.month.nunique() == 1 else "Q" if (dates.month % 3).nunique() == 1 else "M"
        )
    return "W" if dates.day_of_week.nunique() == 1 else "D"


def _rows_expected(edges: np.ndarray, distinct: np.ndarray, spacing: str, freq: str) -> np.ndarray:
    """How many rows of a panel make each period between these `edges` whole."""
    if spacing == "W":
        weekday = pd.Timestamp(distinct[0]).day_name()[:3]
        return np.busday_count(edges[:-1], edges[1:], weekday)
    if spacing == "D" and len(distinct) >= 10 and np.is_busday(distinct).all():
        return np.busday_count(edges[:-1], edges[1:]) - _HOLIDAYS[freq]
    return np.diff(_period(edges, spacing))


def _check_not_records(entries: Entries, distinct: np.ndarray, spacing: str) -> None:
    """Policy-years summed into periods would make every claim probability wrong."""
    if entries.risks is not None or len(distinct) > 0.98 * len(entries.days):
        return
    quiet = ~(np.nan_to_num(entries.amounts) != 0).any(1)
    if spacing == "Y" or quiet.sum() > max(0.2 * len(quiet), 1):
        raise DataError(
            f"{len(entries.days):,} rows share {len(distinct):,} {UNITS[spacing]}, and look like "
            "records such as policy-years. To keep a row a record, give date=False (--no-date). "
            f"To sum them by period, give freq={spacing!r} (--freq)."
        )


def _is_panel(entries: Entries, distinct: np.ndarray, spacing: str) -> bool:
    """A panel has a row for each period that was observed, with or without a claim."""
    if entries.risks is not None:
        if (
            len(entries.days) > len(distinct) * len(entries.names)
            or np.mean(entries.amounts == 0) < 0.2
        ):
            return False
        return not pd.Index(
            entries.days.astype(np.int64) * len(entries.names) + entries.risks
        ).has_duplicates
    quiet = np.mean(~(np.nan_to_num(entries.amounts) != 0).any(1))
    gaps = np.diff(distinct).astype(int) - 1
    if len(distinct) < len(entries.days):
        if quiet > 0.05 and len(distinct) > 0.98 * len(entries.days):
            repeated = pd.Index(entries.days).duplicated().argmax()
            raise DataError(
                f"The file has a row a period, but row {entries.lines[repeated]} repeats "
                f"{entries.days[repeated]}. Remove it, or give absent='zero' or 'missing' "
                "(--absent) to sum such rows."
            )
        return False
    long_runs = not gaps.any() or (gaps[gaps > 0].mean() >= 7 and np.mean(gaps > 0) < 1 / 7)
    return bool(quiet > 0 or long_runs or spacing != "D")


class Calendar(NamedTuple):
    """What the user said of the periods. `unit` is what each of the file's dates names."""

    freq: str | None
    unit: str | None
    start: np.datetime64 | None
    end: np.datetime64 | None
    absent: str | None


def _frequency(calendar: Calendar, spacing: str, panel: bool, notes: list[str]) -> str:
    """Weeks, months, quarters and years are never spread over shorter periods."""
    freq = calendar.freq
    order = list(UNITS)
    if spacing == "D" or (freq is not None and order.index(freq) >= order.index(spacing)):
        return freq or spacing
    if calendar.unit is None and (freq == "D" or (panel and freq is None)):
        return "D"  # The rows keep the dates that they were given.
    if freq is not None or calendar.unit is None:
        notes.append(f"The dates stand for {UNITS[spacing]}, so those are the periods.")
    return spacing


def into_periods(
    entries: Entries, calendar: Calendar, notes: list[str]
) -> tuple[pd.DataFrame, Callable[[], pd.Index]]:
    """A row a period, labelled by its first day; and a function for each entry's label.

    A sum with an unknown part is unknown.
    """
    distinct = _distinct(entries.days)
    _, _, start, end, absent = calendar
    spacing = calendar.unit or _spacing(distinct)
    dim = len(entries.names)
    if calendar.freq is None and absent is None:
        _check_not_records(entries, distinct, spacing)
    panel = _is_panel(entries, distinct, spacing) if absent is None else absent == "missing"
    freq = _frequency(calendar, spacing, panel, notes)
    unit = UNITS[freq]
    bounds = np.array(
        [distinct[0] if start is None else start, distinct[-1] if end is None else end]
    )
    first, last = _period(bounds, freq)
    count = int(last - first + 1)
    if count * dim > MOST_CELLS:
        raise DataError(
            f"{count:,} {unit} by {dim:,} risks is over the limit of {MOST_CELLS:,} cells. "
            "Check the risk column, use a longer freq= (--freq), or narrow start= and end=."
        )
    rows = _period(entries.days, freq) - first

    def add(weights: np.ndarray) -> np.ndarray:
        if entries.risks is not None:
            return np.bincount(rows * dim + entries.risks, weights[:, 0], count * dim).reshape(
                count, dim
            )
        return np.stack([np.bincount(rows, column, count) for column in weights.T], axis=1)

    sums = add(entries.amounts)
    edges = _first_day(np.arange(first, last + 2), freq)
    present = np.bincount(rows, minlength=count) > 0
    if panel:
        expected = _rows_expected(edges, distinct, spacing, freq)
        partial = add(np.ones_like(entries.amounts)) < np.maximum(np.reshape(expected, (-1, 1)), 1)
        sums[partial] = np.nan
        lacking = np.busday_count(distinct[0], distinct[-1]) + 1 - len(distinct)
        if (
            spacing == "D" != freq
            and lacking
            and len(distinct) >= 10
            and np.is_busday(distinct).all()
        ):
            notes.append(
                f"These are business days: up to {_HOLIDAYS[freq]} absent ones a period count as "
                "holidays."
            )
        if partial[present].any():
            notes.append(
                f"{partial[present].sum():,} cells of partly observed {unit} are missing, not "
                "summed."
            )
    else:
        if (start is not None and start != edges[0]) or (end is not None and end != edges[-1] - 1):
            notes.append(
                f"start or end cuts the first or last of the {unit} short. Its sums are partial."
            )
        if spacing != "D" and freq == "D":
            notes.append(
                f"The dates look like {UNITS[spacing]}, but are summed by day. Give "
                f"freq={spacing!r} (--freq)."
            )
    if absent is None and not present.all() and not (panel and spacing != "D" and freq == "D"):
        shape, meaning, other = (
            ("a panel", "unobserved, and left out", "zero")
            if panel
            else ("a ledger", "zeros", "missing")
        )
        notes.append(
            f"Read as {shape}: {(~present).sum():,} {unit} without a row are {meaning}. Override "
            f"with absent={other!r} (--absent)."
        )
    table = pd.DataFrame(
        sums, pd.DatetimeIndex(edges[:-1].astype("datetime64[s]"), name="date"), entries.names
    )
    return table[present] if panel else table, lambda: table.index[rows]
