"""The dates on which claims were reported: their checks, and the times that a fit takes."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from cbjax.data.periodicity import calendar_of
from cbjax.errors import DataError
from cbjax.io.choices import Choices
from cbjax.io.dates import as_day, parse_dates
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import tidy
from cbjax.io.rows import BadRows

# The latest days are taken to be covered, though they have no claim, if this share of delays is
# as long as they are.
_SLOW = 0.1


def with_reports(
    entries: Entries, column: pd.Series, choices: Choices, bad: BadRows, notes: list[str]
) -> Entries:
    """The entries whose report date can be right."""
    cells = column.loc[entries.row_numbers]
    days = parse_dates(cells, choices.dayfirst, choices.date_format, choices.timezone, notes).days
    # A row without an amount is no claim, and need never have been reported.
    days = np.where(np.isnat(days) & (entries.amounts == 0).all(1), entries.days, days)
    entries = entries._replace(reported=days)

    def written(number: Hashable) -> str:
        return f"Row {number} has {tidy(column.loc[number])!r} in {column.name!r}"

    def missing(number: Hashable) -> str:
        return f"{written(number)}, so its report date is missing. Fill it in."

    def too_early(number: Hashable) -> str:
        day = entries.days[entries.row_numbers.get_loc(number)]
        return f"{written(number)}, which is before its claim on {day}. Correct one of them."

    def too_late(number: Hashable) -> str:
        return f"{written(number)}, which is after as_at, {as_at}. Correct one of them."

    entries = bad.without(entries, np.isnat(days), "no report date", missing)
    assert entries.reported is not None
    early = entries.reported < entries.days
    entries = bad.without(entries, early, "a report before the claim", too_early)
    if (as_at := as_day("as_at", choices.as_at, last=True)) is not None:
        entries = bad.without(
            entries, np.greater(entries.reported, as_at), "a report after as_at", too_late
        )
    if re.search(r"(?i)settl|clos|paid|pay|final", str(column.name)):
        notes.append(
            f"{column.name!r} stands for the report date. That assumes that every claim will be "
            "settled, that the file has each one that has been, and that settling keeps its pace."
        )
    return entries


def last_known_day(entries: Entries, choices: Choices) -> np.datetime64 | None:
    """The option `as_at`, or else the last report."""
    if entries.reported is None:
        return None
    stated = as_day("as_at", choices.as_at, last=True)
    return entries.reported.max() if stated is None else stated


def last_day_covered(
    entries: Entries, end: np.datetime64 | None, as_at: np.datetime64, notes: list[str]
) -> np.datetime64 | None:
    """The latest days have few claims yet, or none, and are covered all the same."""
    assert entries.reported is not None
    if end is not None:
        if end > as_at:
            raise DataError(f"end, {end}, is after as_at, {as_at}. Nothing is known of those days.")
        return end
    days = np.unique(entries.days)
    usual_wait = np.diff(days).max(initial=0) + np.quantile(
        entries.reported - entries.days, 1 - _SLOW
    )
    if as_at - days[-1] <= usual_wait:
        return as_at
    notes.append(
        f"The last claim is dated {days[-1]}, long before {as_at}, so the cover is taken to end "
        "there. If it went on, give end= (--end)."
    )
    return None


def _stand_for_months(days: np.ndarray) -> bool:
    months = days.astype("M8[M]")
    return bool((days == months).all() or (days + 1 == months + 1).all())


class Clock:
    """Counts a ledger's dates in days, or in months if they all stand for those."""

    def __init__(self, days: np.ndarray, reported: np.ndarray) -> None:
        self.unit = "M" if _stand_for_months(days) and _stand_for_months(reported) else "D"
        self.per_year = 12.0 if self.unit == "M" else 365.25

    def ticks(self, days: np.ndarray | np.datetime64) -> np.ndarray:
        """Dates as whole numbers."""
        return np.asarray(days).astype(f"M8[{self.unit}]").astype(np.int64)

    def moments(self, index: pd.Index, days: np.ndarray, rows: np.ndarray) -> pd.Series:
        """The times at which a claim can occur in each period, from the claims' days and rows."""
        starts = self.ticks(index.to_numpy())
        if (self.ticks(days) == starts[rows]).all():  # A date then stands for its whole period.
            return pd.Series(starts, index)
        after_last = self.ticks(calendar_of(index).following(0, np.arange(1)).to_numpy())
        lengths = np.diff(starts, append=after_last)
        lengths = np.minimum(lengths, int(1.2 * lengths.min()) + 1)  # Periods may be absent.
        within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        return pd.Series(np.repeat(starts, lengths) + within, index.repeat(lengths))
