"""Summing rows into periods, and telling a period without claims from one that was not observed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError

MOST_CELLS = 200_000_000
UNITS = {"D": "days", "W": "weeks", "M": "months", "Y": "years"}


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
    return days.astype(f"datetime64[{freq}]").astype(np.int64)


def _first_day(periods: np.ndarray, freq: str) -> np.ndarray:
    if freq == "W":
        return (7 * periods - 3).astype("datetime64[D]")
    return periods.astype(f"datetime64[{freq}]").astype("datetime64[D]")


def check_strays(entries: Entries, check_early: bool, check_late: bool) -> None:
    days = entries.days.astype(np.int64)
    sample = days[:: max(len(days) // 10_000, 1)]
    middle = np.quantile(sample, 0.5, method="lower")
    reach = max(30 * np.median(np.abs(sample - middle)), 15 * 365)
    stray = check_early & (days < middle - reach) | check_late & (days > middle + reach)
    if stray.any():
        row = int(np.argmax(stray))
        raise DataError(
            f"Row {entries.lines[row]} is dated {entries.days[row]}, far from the other rows, "
            f"which centre on {np.datetime64(int(middle), 'D')}. Correct it, or set the span with "
            "start= and end= (--start, --end)."
        )


def _spacing(distinct: np.ndarray) -> str:
    """The period that each date stands for, if the dates keep to a calendar."""
    if len(distinct) < 4:
        return "D"
    dates = pd.DatetimeIndex(distinct)
    if dates.day.nunique() == 1 or dates.is_month_end.all():
        return "Y" if dates.month.nunique() == 1 else "M"
    return "W" if dates.day_of_week.nunique() == 1 else "D"


def _is_panel(entries: Entries, distinct: np.ndarray) -> bool:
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
    return bool(quiet > 0 or long_runs or _spacing(distinct) != "D")


def into_periods(
    entries: Entries,
    freq: str,
    start: np.datetime64 | None,
    end: np.datetime64 | None,
    absent: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """A row a period, labelled by its first day. A sum with an unknown part is unknown."""
    distinct = np.sort(pd.unique(entries.days.astype(np.int64))).astype("datetime64[D]")
    spacing, dim, unit = _spacing(distinct), len(entries.names), UNITS[freq]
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
    panel = _is_panel(entries, distinct) if absent is None else absent == "missing"
    rows = _period(entries.days, freq) - first

    def add(weights: np.ndarray) -> np.ndarray:
        if entries.risks is not None:
            return np.bincount(rows * dim + entries.risks, weights[:, 0], count * dim).reshape(
                count, dim
            )
        return np.stack([np.bincount(rows, column, count) for column in weights.T], axis=1)

    sums, edges = add(entries.amounts), _first_day(np.arange(first, last + 2), freq)
    present = np.bincount(rows, minlength=count) > 0
    if panel:
        expected = (
            np.diff(_period(edges, spacing))
            if spacing in "DM" and (spacing, freq) != ("M", "W")
            else 1
        )
        partial = add(np.ones_like(entries.amounts)) < np.maximum(np.reshape(expected, (-1, 1)), 1)
        sums[partial] = np.nan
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
    return table[present] if panel else table
