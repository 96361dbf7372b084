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

# Days without a claim are not covered, if so many of their claims should have been reported.
_CLEARLY_MISSING = 6
_LEAST_SILENCE = 7  # days


def _stand_for_months(days: np.ndarray) -> bool:
    months = days.astype("M8[M]")
    return bool((days == months).all() or (days + 1 == months + 1).all())


def _check_alike(days: np.ndarray, reported: np.ndarray) -> None:
    """A report may seem to come first because only one of the two dates is rounded to its month."""
    in_its_month = (reported < days) & (reported.astype("M8[M]") == days.astype("M8[M]"))
    if in_its_month.sum() > 2 and (_stand_for_months(days) or _stand_for_months(reported)):
        raise DataError(
            f"{in_its_month.sum():,} reports come before their claims in the same month, since one "
            "of the two dates stands for a whole month. Date both by the first of their months."
        )


def with_reports(
    entries: Entries, column: pd.Series, choices: Choices, bad: BadRows, notes: list[str]
) -> Entries:
    """The entries whose report date can be right."""
    cells = column.loc[entries.row_numbers]
    days = parse_dates(cells, choices.dayfirst, choices.date_format, choices.timezone, notes).days
    # A row without an amount is no claim, and need never have been reported.
    days = np.where(np.isnat(days) & (entries.amounts == 0).all(1), entries.days, days)
    if entries.claim_numbers is not None:  # Then one of a claim's rows is enough.
        firsts = pd.Series(days).groupby(entries.claim_numbers).transform("min")
        days = np.where(np.isnat(days), firsts.to_numpy().astype(days.dtype), days)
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
    _check_alike(entries.days, entries.reported)
    early = entries.reported < entries.days
    entries = bad.without(entries, early, "a report before the claim", too_early)
    if (as_at := as_day("as_at", choices.as_at, last=True)) is not None:
        assert entries.reported is not None
        entries = bad.without(entries, entries.reported > as_at, "a report after as_at", too_late)
    if re.search(r"(?i)settl|clos|paid|pay|final", str(column.name)):
        notes.append(
            f"{column.name!r} stands for the report date. That assumes that every claim will be "
            "settled, that the file has each one that has been, and that settling keeps its pace."
        )
    return entries


def _end_of_its_period(as_at: np.datetime64, reported: np.ndarray) -> np.datetime64:
    """Report dates may stand for months, quarters or years, and the last must then be whole."""
    months = reported.astype("M8[M]")
    step = int(np.gcd.reduce(np.diff(months).astype(int)))
    step = step if step in (3, 12) else 1
    first_month = months[0] if reported[0] == months[0] else months[0] + 1 - step
    start = as_at.astype("M8[M]")
    start -= int((start - first_month).astype(int)) % step
    end = (start + step).astype("M8[D]") - 1
    if as_at != end and as_at != start:
        raise DataError(
            f"The report dates stand for whole periods, and as_at, {as_at}, cuts the last short. "
            f"Give as_at='{start.astype('M8[D]') - 1}' with bad_rows='drop' (--as-at, --bad-rows)."
        )
    return end


def last_known_day(entries: Entries, choices: Choices, notes: list[str]) -> np.datetime64 | None:
    """The option `as_at`, or else the last report."""
    if entries.reported is None:
        return None
    reported = np.unique(entries.reported)
    if len(reported) == 1 and len(np.unique(entries.days)) > 1:
        raise DataError(
            f"Every claim was reported on {reported[0]}, which looks like the date of the extract. "
            "Give reported= (--reported) the column of each claim's own, or leave it out."
        )
    stated = as_day("as_at", choices.as_at, last=True)
    as_at = reported[-1] if stated is None else stated
    if len(reported) > 2 and _stand_for_months(reported):
        as_at = _end_of_its_period(as_at, reported)
    recent_gaps = np.diff(reported[len(reported) // 2 :]).astype(int)
    usual_silence = np.timedelta64(int(recent_gaps.max(initial=_LEAST_SILENCE)), "D")
    if as_at - reported[-1] > 2 * usual_silence:
        notes.append(
            f"Nothing is reported from {reported[-1] + 1} to as_at, {as_at}. If the extract is "
            "older than that, correct as_at, or the claims will seem to have stopped."
        )
    return as_at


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
    # Beyond the longest gap so far, each earlier day would have brought its quick claims.
    silence = (as_at - days[-1] - np.diff(days).max(initial=0)).astype(int)
    delays = (entries.reported - entries.days).astype(int)
    missing = (silence - delays).clip(0).sum() / ((days[-1] - days[0]).astype(int) + 1)
    if missing < _CLEARLY_MISSING:
        return as_at
    notes.append(
        f"The last claim is dated {days[-1]}, long before {as_at}, so the cover is taken to end "
        "there. If it went on, give end= (--end)."
    )
    return None


class Clock:
    """Counts a ledger's dates in days, or in months if they all stand for those."""

    def __init__(self, days: np.ndarray, reported: np.ndarray) -> None:
        self.unit = "M" if _stand_for_months(days) and _stand_for_months(reported) else "D"
        self.per_year = 12.0 if self.unit == "M" else 365.25

    def ticks(self, days: np.ndarray | np.datetime64) -> np.ndarray:
        """Dates as whole numbers."""
        return np.asarray(days).astype(f"M8[{self.unit}]").astype(np.int64)

    def moments(
        self, index: pd.Index, days: np.ndarray, rows: np.ndarray
    ) -> tuple[pd.Series, np.ndarray]:
        """When claims can be dated in each period, and the ticks that each such date stands for."""
        starts = self.ticks(index.to_numpy())
        after_last = self.ticks(calendar_of(index).following(0, np.arange(1)).to_numpy())
        lengths = np.diff(starts, append=after_last).clip(1)
        lengths = np.minimum(lengths, int(1.2 * lengths.min()) + 1)  # Periods may be absent.
        if (self.ticks(days) == starts[rows]).all():
            return pd.Series(starts, index), lengths
        within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        moments = pd.Series(np.repeat(starts, lengths) + within, index.repeat(lengths))
        return moments, np.ones(len(moments), int)
