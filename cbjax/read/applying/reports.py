"""The dates on which claims were reported, and the last day whose reports are in."""

import re

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periods import ONE_DAY, Period, distinct_days, spacing_of
from cbjax.claims.ledger.reporting import stand_for_months
from cbjax.errors import DataError
from cbjax.read.account import Account
from cbjax.read.cells.dates import as_day
from cbjax.read.entries import Entries
from cbjax.read.options import Options

# Days without a claim are not covered, if so many of their claims should have been reported.
_CLEARLY_MISSING = 6
_LEAST_SILENCE = 7  # days


def read_reports(account: Account, name: str, reported: np.ndarray) -> None:
    """Give the entries their report dates from this column, and refuse those that must be wrong."""
    entries = account.entries
    days = entries.days
    # A row without an amount is no claim, and need never have been reported.
    reported = np.where(np.isnat(reported) & (entries.amounts == 0).all(1), days, reported)
    if entries.claim_numbers is not None:  # Then one of a claim's rows is enough.
        firsts = pd.Series(reported).groupby(entries.claim_numbers).transform("min")
        reported = np.where(np.isnat(reported), firsts.to_numpy().astype(days.dtype), reported)
    in_its_month = (reported < days) & (reported.astype("M8[M]") == days.astype("M8[M]"))
    if in_its_month.sum() > 2 and any(stand_for_months(x[~np.isnat(x)]) for x in (days, reported)):
        raise DataError(
            f"{in_its_month.sum():,} reports come before their claims in the same month, since one "
            "of the two dates stands for a whole month. Date both by the first of their months."
        )
    account.entries = entries._replace(reported=reported)
    as_at = as_day("as_at", account.options.as_at, last=True)
    is_late = reported > (reported if as_at is None else as_at)
    faults = {
        "no report date": (np.isnat(reported), "so its report date is missing"),
        "a report before the claim": (reported < days, "which is before its claim on {day}"),
        "a report after as_at": (is_late, f"which is after as_at, {as_at}"),
    }
    for reason, (bad, words) in faults.items():
        is_left = entries.row_numbers.isin(account.entries.row_numbers) if bad.any() else bad
        message = f"Row {{row}} has {{cell}} in {{column}}, {words}. Correct it."
        account.refuse(bad[is_left], reason, message, name)
    if re.search(r"(?i)settl|clos|paid|pay|final", name):
        account.notes.append(
            f"{name!r} stands for the report date. That assumes that every claim will be settled, "
            "that the file has each one that has been, and that settling keeps its pace."
        )


def batch_days(days: np.ndarray, reported: np.ndarray) -> float | None:
    """The days between reports, if those come in batches and the claims are dated more finely."""
    batches, occurred = distinct_days(reported), distinct_days(days)
    if len(batches) < 3:
        return None
    length = spacing_of(batches).mean_days
    if length == 1 and len(occurred) > 3 * len(batches):  # As on each month's last Friday
        length = np.median(np.diff(batches) / ONE_DAY)
    return length if length > 2 * spacing_of(occurred).mean_days else None


def _end_of_its_period(as_at: np.datetime64, reported: np.ndarray) -> np.datetime64:
    """Report dates may stand for months, quarters or years, and the last must then be whole."""
    months = reported.astype("M8[M]")
    step = int(np.gcd.reduce(np.diff(months).astype(int)))
    are_starts = reported[0] == months[0]
    first = reported[0] + (0 if are_starts else 1) * ONE_DAY
    period = Period("M", step if step in (3, 12) else 1).starting_at(first)
    start, after = period.first_day(period.number(np.asarray(as_at)) + np.arange(2))
    if as_at == start and not are_starts:
        return start - ONE_DAY
    if as_at not in (start, after - ONE_DAY):
        raise DataError(
            f"The report dates stand for whole periods, and as_at, {as_at}, cuts the last short. "
            f"Give as_at='{start - ONE_DAY}' with bad_rows='drop'."
        )
    return after - ONE_DAY


def last_known_day(entries: Entries, options: Options, notes: list[str]) -> np.datetime64 | None:
    """The option `as_at`, or else the last report."""
    if entries.reported is None:
        return None
    reported = np.unique(entries.reported)
    if len(reported) == 1 and len(np.unique(entries.days)) > 1:
        raise DataError(
            f"Every claim was reported on {reported[0]}, which looks like the date of the extract. "
            "Give reported= the column of each claim's own, or leave it out."
        )
    stated = as_day("as_at", options.as_at, last=True)
    as_at = reported[-1] if stated is None else stated
    batch = batch_days(entries.days, reported)
    are_batches_on_the_first = batch and reported[0] == reported[0].astype("M8[M]")
    if len(reported) > 2 and stand_for_months(reported) and not are_batches_on_the_first:
        as_at = _end_of_its_period(as_at, reported)
    elif batch:
        as_at = reported[-1]
    if stated is not None and as_at < stated:
        notes.append(f"The reports come in batches, so as_at is that of the last, {as_at}.")
    recent_gaps = np.diff(reported[len(reported) // 2 :]).astype(int)
    usual_silence = np.timedelta64(int(recent_gaps.max(initial=_LEAST_SILENCE)), "D")
    if as_at - reported[-1] > 2 * usual_silence:
        notes.append(
            f"Nothing is reported from {reported[-1] + ONE_DAY} to as_at, {as_at}. If the extract "
            "is older than that, correct as_at, or the claims will seem to have stopped."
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
    silence = (as_at - days[-1] - np.diff(days, prepend=days[:1]).max()).astype(int)
    delays = (entries.reported - entries.days).astype(int)
    missing = (silence - delays).clip(0).sum() / ((days[-1] - days[0]).astype(int) + 1)
    if missing < _CLEARLY_MISSING:
        return as_at
    notes.append(
        f"The last claim is dated {days[-1]}, long before {as_at}, so the cover is taken to end "
        "there. If it went on, give end=."
    )
    return None
