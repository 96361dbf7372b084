"""From a ledger's rows to its claims: which risks, which days, and what amounts."""

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import Account, money
from cbjax.read.applying.claims import join_rows_of_claims
from cbjax.read.applying.periods import Span
from cbjax.read.applying.reports import last_day_covered, last_known_day
from cbjax.read.applying.rows import IF_NO_RISK
from cbjax.read.applying.strays import strays
from cbjax.read.applying.sums import leave_out_sum_columns
from cbjax.read.cells.dates import as_day
from cbjax.read.cells.text import find, tidy
from cbjax.read.doubts.multiples import multiple_notes
from cbjax.read.doubts.units import check_not_debit_and_credit
from cbjax.read.proposing.names import names_loss_dates
from cbjax.read.schema import Layout


def _choose_risks(account: Account) -> None:
    entries, columns = account.entries, account.options.columns
    if columns is not None:
        known = pd.DataFrame(columns=entries.names)
        wanted = [entries.names.index(find(known, name, "columns")) for name in columns]
        chosen = entries.of_risks(wanted)._replace(names=list(map(tidy, columns)))
        account.change("Left out: risks that columns= does not name", chosen)
    elif entries.risks is None:
        check_not_debit_and_credit(entries.names)
        leave_out_sum_columns(account)
    if entries.risks is None:
        account.notes += multiple_notes(account.entries)


def _keep_to_span(account: Account, start: np.datetime64 | None, end: np.datetime64 | None) -> None:
    if start is not None and end is not None and start > end:
        raise DataError(f"start, {start}, is after end, {end}. Swap them.")
    days = account.entries.days
    outside = (days < (days if start is None else start)) | (days > (days if end is None else end))
    if outside.all():
        dates = f"the dates run from {days.min()} to {days.max()}"
        raise DataError(f"No row lies between start and end: {dates}.")
    account.leave_out(outside, "dated outside start and end")
    message = (
        "Row {row} is dated {day}, which stands apart from the other rows, as a slip or a "
        "placeholder does. Correct it, or set the span with start= and end=."
    )
    account.refuse(strays(days[~outside], start is None, end is None), "a stray date", message)


def _settle_negatives(account: Account, columns: list[str]) -> None:
    options, entries = account.options, account.entries
    values = entries.amounts
    negative = values < 0
    if negative.sum() > max((values > 0).sum(), 2) and np.nansum(values) < 0:
        raise DataError(
            f"Most amounts are negative ({negative.sum():,} of them), as if payments were booked "
            "as outgoings. Reverse the signs, so that claims are positive."
        )
    if negative.any() and options.negatives == "error":
        row, column = np.argwhere(negative)[0]
        raise DataError(
            f"{'The claim in row' if options.claim else 'Row'} {entries.row_numbers[row]} has the "
            f"negative amount {values[row, column]:g} in {columns[column]!r} ({negative.sum():,} "
            f"in all).{IF_NO_RISK * (len(columns) > 1)} For recoveries, use negatives='net' to set "
            "them against the period's claims, or negatives='ignore'."
            + " To set them against their own claims, give claim=."
            * (options.claim is None)
        )
    if negative.any() and options.negatives == "ignore":
        total = money(values[negative].sum())
        account.notes.append(
            f"Left out {negative.sum():,} negative amounts, which add up to {total}."
        )
        account.change("Left out: negative amounts", entries._replace(amounts=values.clip(0)))


def _ask_about_blanks(account: Account, columns: list[str]) -> None:
    values = account.entries.amounts
    blank = np.isnan(values)
    # A row of a ledger is a claim, so its blank amount is unknown rather than nil.
    doubtful = blank.any(0) & ~(values == 0).any(0) & (account.entries.risks is None)
    if doubtful.any():
        raise DataError(
            f"There are blanks and no zeros in {listing(np.array(columns)[doubtful])}, "
            "so a blank may mean no claim. Say which with blanks='zero' or blanks='missing'."
        )
    if count := blank.sum():
        note = f"{count:,} blank amounts leave their periods missing. Override with blanks='zero'."
        account.notes.append(note)


def settle(account: Account, layout: Layout) -> Span:
    """Leave one entry for each claim that counts, and return the days that they cover."""
    options = account.options
    as_at = last_known_day(account.entries, options, account.notes)
    if options.blanks == "zero":
        account.entries = account.entries._replace(amounts=np.nan_to_num(account.entries.amounts))
    # A claim's risk and date are settled first, since they decide whether it is wanted.
    if options.claim is not None:
        join_rows_of_claims(account, names_loss_dates(layout.dates.get("date")))
    _choose_risks(account)
    start = as_day("start", options.start)
    end = as_day("end", options.end, last=True)
    if layout.dates:
        _keep_to_span(account, start, end)
    if as_at is not None:
        if end is not None and end == as_day("as_at", options.as_at, last=True):
            end = min(end, as_at)  # It moves with as_at to the last batch.
        end = last_day_covered(account.entries, end, as_at, account.notes)
    columns = account.entries.names if layout.risk is None else [" + ".join(layout.amounts)]
    _settle_negatives(account, columns)
    if options.blanks is None:
        _ask_about_blanks(account, columns)
    return Span(start, end, as_at)
