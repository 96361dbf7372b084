"""From a ledger's rows to its claims: which risks, which days, and what amounts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import aggregates, signs
from cbjax.io.choices import Choices
from cbjax.io.claims import first_reported, latest_snapshots, netted
from cbjax.io.columns import find
from cbjax.io.dates import as_day
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import tidy
from cbjax.io.multiples import note_multiples
from cbjax.io.overlaps import overlap_notes
from cbjax.io.records import Records, if_no_risk
from cbjax.io.reports import last_day_covered, last_known_day
from cbjax.io.rows import BadRows
from cbjax.io.strays import strays


def _wide_entries(entries: Entries, choices: Choices, notes: list[str]) -> Entries:
    if choices.columns is not None:
        entries = entries._replace(names=[tidy(name) for name in choices.columns])
    else:
        signs.check_not_debit_and_credit(entries.names)
        risks = aggregates.true_risks(entries.amounts, entries.names, False, notes)
        if len(risks) < len(entries.names):
            names = [entries.names[place] for place in risks]
            entries = entries._replace(amounts=entries.amounts[:, risks], names=names)
    note_multiples(entries, notes)
    return entries


def _wanted_risks(entries: Entries, choices: Choices) -> Entries:
    if choices.columns is None:
        return entries
    known = pd.DataFrame(columns=entries.names)
    wanted = [entries.names.index(find(known, name, "columns")) for name in choices.columns]
    risks = pd.Index(wanted).get_indexer(pd.Index(entries.risks))
    names = [tidy(name) for name in choices.columns]
    return entries._replace(risks=risks, names=names).where(risks >= 0)


def _by_claim(entries: Entries, choices: Choices, notes: list[str]) -> Entries:
    if choices.claim is None:
        return entries
    if choices.blanks == "zero":  # Or one blank row would hide the rest of its claim.
        entries = entries._replace(
            amounts=np.where(np.isnan(entries.amounts), 0.0, entries.amounts)
        )
    entries = first_reported(entries)
    return (netted if choices.valued is None else latest_snapshots)(entries, notes)


def _within_span(
    entries: Entries,
    start: np.datetime64 | None,
    end: np.datetime64 | None,
    bad: BadRows,
    notes: list[str],
) -> Entries:
    if start is not None and end is not None and start > end:
        raise DataError(f"start, {start}, is after end, {end}. Swap them.")
    inside = np.ones(len(entries.days), bool)
    inside &= True if start is None else entries.days >= start
    inside &= True if end is None else entries.days <= end
    if not inside.any():
        raise DataError(
            f"No row lies between start and end: the dates run from {entries.days.min()} to "
            f"{entries.days.max()}."
        )
    if not inside.all():
        notes.append(f"Left out {(~inside).sum():,} rows dated outside start and end.")
    kept = entries.where(inside)

    def message(number: Hashable) -> str:
        day = kept.days[kept.row_numbers.get_loc(number)]
        return (
            f"Row {number} is dated {day}, which stands apart from "
            "the other rows, as a slip or a placeholder does. Correct it, or set the span with "
            "start= and end= (--start, --end)."
        )

    return bad.without(kept, strays(kept.days, start is None, end is None), "a stray date", message)


def _settle_amounts(
    entries: Entries, columns: list[str], choices: Choices, notes: list[str]
) -> None:
    """Apply the rules for negative and blank amounts, in place."""
    values = entries.amounts
    negative = values < 0
    blank = np.isnan(values)
    if negative.sum() > max((values > 0).sum(), 2) and np.nansum(values) < 0:
        raise DataError(
            f"Most amounts are negative ({negative.sum():,} of them), as if payments were booked "
            "as outgoings. Reverse the signs, so that claims are positive."
        )
    if negative.any() and choices.negatives == "error":
        row, column = np.argwhere(negative)[0]
        no_risk = if_no_risk(columns)
        by_claim = " To set them against their own claims, give claim= (--claim)."
        by_claim *= choices.claim is None
        whose = "Row" if choices.claim is None else "The claim in row"
        whose += f" {entries.row_numbers[row]}"
        raise DataError(
            f"{whose} has the negative amount {values[row, column]:g} in "
            f"{columns[column]!r} ({negative.sum():,} in all).{no_risk} For recoveries, use "
            "negatives='net' to set them against the period's claims, or negatives='ignore' "
            f"(--negatives).{by_claim}"
        )
    if choices.negatives == "ignore" and negative.any():
        notes.append(
            f"Left out {negative.sum():,} negative amounts, which add up to "
            f"{values[negative].sum():,.10g}."
        )
        values[negative] = 0.0
    if choices.blanks == "zero":
        values[blank] = 0.0
    elif choices.blanks is None and blank.any():
        # A row of a ledger is a claim, so its blank amount is unknown rather than nil.
        doubtful = blank.any(0) & ~(values == 0).any(0) & (entries.risks is None)
        if doubtful.any():
            raise DataError(
                f"There are blanks and no zeros in {listing(np.array(columns)[doubtful])}, "
                "so a blank may mean no claim. Say which with blanks='zero' or blanks='missing' "
                "(--blanks)."
            )
        notes.append(
            f"{blank.sum():,} blank amounts leave their periods missing. Override with "
            "blanks='zero' (--blanks)."
        )


def settled(records: Records, choices: Choices, notes: list[str]) -> Records:
    """The records with one entry for each claim that counts."""
    entries = records.entries
    if records.dated:
        others = records.others
        if len(entries.row_numbers) < len(others):
            others = others.loc[entries.row_numbers]
        notes += overlap_notes(entries, others, choices)
    if choices.valued is not None and records.bad_rows.dropped:
        notes.append("Where a dropped row was a claim's latest, its earlier valuation now counts.")
    as_at = last_known_day(entries, choices, notes)
    # A claim's risk and date are settled first, since they decide whether it is wanted.
    entries = _by_claim(entries, choices, notes)
    if entries.risks is None:
        entries = _wide_entries(entries, choices, notes)
    else:
        entries = _wanted_risks(entries, choices)
    start = as_day("start", choices.start)
    end = as_day("end", choices.end, last=True)
    if records.dated:
        entries = _within_span(entries, start, end, records.bad_rows, notes)
    if as_at is not None:
        end = last_day_covered(entries, end, as_at, notes)
    columns = entries.names if entries.risks is None else [" + ".join(records.columns)]
    _settle_amounts(entries, columns, choices, notes)
    return records._replace(entries=entries, start=start, end=end, as_at=as_at)
